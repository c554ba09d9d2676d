"""Cells to times: dates in any usual spelling, ISO and MMWR weeks, months, and plain numbers.

Dates may be ISO, day first or month first (with points, day first), `20200331` or `31032020`, with
month names in seven languages, serial from 1900 or 1904, Unix times, or in columns of year, month
and day, or of year and day of the year. Years of two digits are 1969 to 2068, unless that splits
their run or puts a column of years far in the future. A time stamp keeps the day that it states.

Weeks and months may be `2020-W05`, `202005`, `2020-03`, `Mar-20`, or a year column with a week,
fortnight or month column. Each is dated by its last day: Sunday for ISO weeks, Saturday for MMWR
weeks. Weeks are MMWR weeks if only that system has the file's week 53, or if a title or a column's
name points to it (MMWR, epiweek, SE, CDC, ILI).

Day numbers, and week numbers with no year, are model times, and a bare column is numbered from 1.
Of several columns of times, one named just `date` is used. One that never changes, or is named as
an update or a release, gives way to the others.
"""

import re
from calendar import monthrange
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Literal, NamedTuple

import numpy as np
from epiweeks import Week

from jaxseir.core.errors import DataError
from jaxseir.data.messages import AmbiguousDataError, flag, option_error, quoted
from jaxseir.data.parse import names
from jaxseir.data.parse.grid import as_text
from jaxseir.data.parse.numbers import number

_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_EPOCH = date(1899, 12, 30).toordinal() - _EPOCH
_SERIAL_1904 = date(1904, 1, 1).toordinal() - _EPOCH
_MONTH_NAMES = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, spellings in enumerate(_MONTH_NAMES, 1)
    for name in spellings.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:t|,? |_|(?<=[a-z]\d{4}):)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
    r" ?(?:[ap]m)? ?[a-z]{0,4} ?(?:[+-][\d:]+)?$"
)
_FILLER = re.compile(
    r"^(?:w/?[ce]|week (?:ending|ended|commencing|beginning|of)|year|vuosi) "
    r"|^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |x(?=\d))"
    r"|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de) |\*+$"
)
_WEEK = r"(?:w|wk|kw|ew|se?|week|woche|semana|semaine|vecka|viikko) ?"
_S = r"[-/._ ,]"
# Each form gives the kind of its cells, and the places of year, month or week, and day.
_FORMS = [
    (re.compile(pattern), kind, places)
    for pattern, kind, places in (
        (r"(\d{4}) ?[-/._ 年년] ?(\d\d?) ?[-/._ 月월] ?(\d\d?)[.日일]?", "date", (1, 2, 3)),
        (r"(\d\d?)\. ?(\d\d?)\. ?(\d{4}|\d\d)\.?", "dotted", (1, 2, 3)),
        (r"(\d\d?)[-/_](\d\d?)[-/_](\d{4}|\d\d)", "unordered", (1, 2, 3)),
        (rf"(\d\d?){_S}*([a-z]{{3,}}){_S}*(\d{{4}}|\d\d)", "date", (3, 2, 1)),
        (rf"([a-z]{{3,}}){_S}*(\d\d?){_S}+(\d{{4}}|\d\d)", "date", (3, 1, 2)),
        (rf"(\d{{4}}){_S}*([a-z]{{3,}}){_S}*(\d\d?)", "date", (1, 2, 3)),
        (rf"(\d{{4}}){_S}*{_WEEK}-?(\d\d?)", "week", (1, 2)),
        (rf"{_WEEK}(\d\d?){_S}+(\d{{4}})", "week", (2, 1)),
        (r"(\d{4}) ?[年년] ?第?(\d\d?)[週周주]", "week", (1, 2)),
        (r"(\d{4})-?w(\d\d)-?([1-7])", "weekday", (1, 2, 3)),
        (rf"([a-z]{{3,}}){_S}*(\d{{4}})", "month", (2, 1)),
        (r"([a-z]{3,})[-'](\d\d)", "month", (2, 1)),
        (r"(\d{4})[m年](\d\d?)月?", "month", (1, 2)),
        (rf"(\d{{4}}){_S}+([a-z]{{3,}})", "month", (1, 2)),
        (r"((?:1[89]|20)\d\d)[-/_](\d\d?)", "pair", (1, 2)),
        (r"(\d\d?)[-/]((?:1[89]|20)\d\d)", "pair", (2, 1)),
    )
]
_SPAN = re.compile(r"(.{8,}?)(?: to | bis | - | ?[–~] ?|/(?=\d{4}-))(.{8,})")
_COUNTED = re.compile(
    r"(?:day|d|tag|dia|jour|t|week|wk|w|kw|ew|se|semana|semaine|woche|vecka|viikko)[ _.=]?(-?\d+)"
)
_SEASON = re.compile(r"((?:19|20)\d\d)[-/_](?:19|20)?(\d\d)")
Parts = dict[int, tuple[int, ...]]
"""The numbers in some cells, by the cell's index."""
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Stamp(NamedTuple):
    """A cell's form and its numbers, which are in the order written if it is not yet known."""

    kind: str
    parts: tuple[int, ...]


@dataclass(frozen=True)
class Calendar:
    """The user's choices, and the text (names and titles) that may hint at a kind of week."""

    date_order: str | None = None
    weeks: str | None = None
    hints: str = ""
    date1904: bool = False


@dataclass(frozen=True)
class Times:
    """Model times, or days since 1970 if `unit` is "day", "week" or "month". NaN is unreadable.

    In a table they come from `columns`: one for each row, or if `across`, for each column's name.
    `spans` holds each one's first and last day, as written, where the file states both.
    `first_days` is whether the file says that each is the first day of its period.
    """

    values: np.ndarray
    unit: str | None = None
    notes: list[str] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    across: bool = False
    spans: np.ndarray | None = None
    first_days: bool = False

    def noting(self, *notes: str) -> "Times":
        return replace(self, notes=[*notes, *self.notes])


def stamp(text: str) -> Stamp | None:
    """What kind of date a cell looks like, if any. A span of dates stands for its end."""
    if not 5 < len(text) < 60 or text.isdecimal():
        return None
    if (span := _SPAN.fullmatch(text)) and stamp(span[1]):
        return stamp(span[2])
    text = _FILLER.sub("", _CLOCK.sub("", names.folded(text)))
    for pattern, kind, places in _FORMS:
        if found := pattern.fullmatch(text):
            parts = [int(p) if p.isdecimal() else MONTHS.get(p, -1) for p in found.group(*places)]
            if -1 not in parts:
                return Stamp(kind, tuple(parts))
    return None


def span_start(text: str) -> str:
    """The first date of a cell such as `2020-03-02 to 2020-03-08`, or nothing."""
    return span[1] if (span := _SPAN.fullmatch(text)) and stamp(span[1]) else ""


def is_week_start(text: str) -> bool:
    """Whether a cell is such as `w/c 2 March 2020`."""
    return bool(re.match(r"w/?c |week (?:commencing|beginning|of) ", text, re.I))


def are_seasons(texts: Iterable[str]) -> bool:
    """Whether cells such as 2009-10 and 2010-11 each span two years, and so are no months."""
    found = [span for text in set(texts) if (span := _SEASON.fullmatch(text))]
    return len(found) > 1 and all((int(span[1]) + 1) % 100 == int(span[2]) for span in found)


def time_number(text: str) -> float | None:
    """A number, also as in `Day 3`."""
    counted = _COUNTED.fullmatch(names.folded(text[:20]))
    return float(counted[1]) if counted else number(text)


def is_week_number(text: str) -> bool:
    """Whether a cell is such as `Week 3`."""
    weekly = re.fullmatch(rf"{_WEEK}[_.]?\d\d?", names.folded(text))
    return bool(weekly) and time_number(text) is not None


def read_times(
    texts: Sequence[str],
    numbers: np.ndarray,
    name: str,
    calendar: Calendar,
    place: Callable[[int], str],
) -> Times:
    """The times of a column's distinct cells, given those that read as plain `numbers`."""
    stamps = [stamp(text) for text in texts]
    plain = np.isfinite(numbers)
    notes: list[str] = []
    if 2 * sum(map(bool, stamps)) < plain.sum() or not any(stamps):
        coded = coded_dates(numbers[plain], name, calendar.date1904)
        if coded is None:
            return Times(numbers)
    else:
        coded = coded_dates(numbers[plain & (numbers > 20_000)], "date", calendar.date1904)
        plain &= numbers > 20_000
    if coded is not None:
        for at, found in zip(np.flatnonzero(plain), coded[0], strict=True):
            stamps[at] = found
        notes.append(f"read numbers such as {quoted(texts[int(plain.argmax())])} as {coded[1]}")
    return from_stamps(stamps, texts, name, calendar, place).noting(*notes)


def coded_dates(
    numbers: np.ndarray, name: str, date1904: bool = False
) -> tuple[list[Stamp], str] | None:
    """Dates that are written as one number, and what that code is called."""
    if not numbers.size:
        return None
    role, low, high = names.time_role(name), numbers.min(), numbers.max()
    if 1800_00_00 < low <= high < 2200_00_00 and name not in names.COUNTS:
        parts = [(n // 10_000, n // 100 % 100, n % 100) for n in numbers.astype(int).tolist()]
        if all(1 <= month <= 12 and 1 <= day <= 31 for _, month, day in parts):
            return [Stamp("date", part) for part in parts], "year, month and day"
    if 1_00_0000 < low <= high < 32_00_0000 and role == "date":
        parts = [(n // 10**6, n // 10_000 % 100, n % 10_000) for n in numbers.astype(int).tolist()]
        if all(1800 < year < 2200 for *_, year in parts):
            return [Stamp("unordered", part) for part in parts], "dates with the year last"
    if 1800_00 < low <= high < 2200_00 and (role in ("week", "month") or _are_pairs(numbers, name)):
        kind = role if role in ("week", "month") else "pair"
        stamps = [Stamp(kind, divmod(int(n), 100)) for n in numbers]
        return stamps, f"year and {'week or month' if kind == 'pair' else kind}"
    if (role == "date" and 2200 < low <= high < 80_000) or (role and 35_000 < low <= high < 55_000):
        days = numbers + (_SERIAL_1904 if date1904 else _SERIAL_EPOCH)
        code = "a spreadsheet's serial dates" + ", which count from 1904" * date1904
    elif role in ("date", "day") and (1e8 < low <= high < 5e9 or 1e11 < low <= high < 5e12):
        days, code = numbers / (864e2 if high < 5e9 else 864e5), "Unix times, in UTC"
    else:
        return None
    dates = [date.fromordinal(_EPOCH + int(day // 1)) for day in days]
    return [Stamp("date", (day.year, day.month, day.day)) for day in dates], code


def _are_pairs(numbers: np.ndarray, name: str) -> bool:
    """Whether numbers such as 202011 are a year and its week or month, though no name says so."""
    numbers = np.unique(numbers)
    years, parts = np.divmod(numbers, 100)
    if not name or name in names.COUNTS or len(parts) < 3 or not 1 <= min(parts) <= max(parts) < 54:
        return False
    short_dates = 12 < parts.max() <= 31 and (years % 100 <= 12).all()  # 200331, the 31st of March
    either = parts.max() <= 12 and years[0] == years[-1]
    return not (short_dates or either) and np.mean(np.diff(numbers) == 1) >= 0.5


def from_stamps(
    stamps: Sequence[Stamp | None],
    texts: Sequence[str],
    name: str,
    calendar: Calendar,
    place: Callable[[int], str],
) -> Times:
    """Weeks and months are dated by their last day, since a row ends the period that it counts."""
    kinds: dict[str, Parts] = {}
    for at, found in enumerate(stamps):
        if found:
            kinds.setdefault(found.kind, {})[at] = found.parts
    if pairs := kinds.pop("pair", None):
        weekly = names.time_role(name) == "week" or any(n > 12 for _, n in pairs.values())
        kinds.setdefault("week" if weekly else "month", {}).update(pairs)
    weeks, months = kinds.pop("week", {}), kinds.pop("month", {})
    notes: list[str] = []
    if sum(map(len, kinds.values())) >= max(len(weeks), len(months)):
        unit, days = "day", _days(kinds, texts, calendar, place, notes)
    elif len(weeks) >= len(months):
        unit, days = "week", _week_ends(full_years(weeks, notes), texts, name, calendar, notes)
    else:
        unit, days = (
            "month",
            {at: _month_end(*parts) for at, parts in full_years(months, notes).items()},
        )
        notes.append("dated each month by its last day")
        # Mar-20 is a month if others come soon after, but Mar-01, Mar-02 are days with no year.
        near = np.diff(np.unique([*days.values()])) < 100
        if all(year < 100 for year, _ in months.values()) and 2 * near.sum() <= len(near):
            days = {}
    values = np.full(len(stamps), np.nan)
    values[list(days)] = list(days.values())
    return Times(values, unit, notes)


def full_years(cells: Parts, notes: list[str], past: bool = False) -> Parts:
    """Years of two digits are 1969 to 2068, unless that splits a run of them.

    With `past`, nor may it put them far in the future.
    """
    short = np.unique([year for year, *_ in cells.values() if year < 100])
    if not short.size:
        return cells
    usual = _in_century(short, 1969)
    first = 1900 + int(short[np.diff(short, prepend=short[-1] - 100).argmax()])
    split = np.ptp(usual) > np.ptp(_in_century(short, first))
    first = first if split or (past and usual.max() > date.today().year + 10) else 1969
    notes.append(f"read years of two digits as {first} to {first + 99}")
    return {
        at: (year if year > 99 else int(_in_century(year, first)), *rest)
        for at, (year, *rest) in cells.items()
    }


def _in_century(years: int | np.ndarray, first: int) -> np.ndarray:
    return first + np.mod(years - first, 100)


def _day(year: int, *rest: int, make: Callable[..., date] = date) -> float:
    try:
        year = year if year > 99 else int(_in_century(year, 1969))
        return make(year, *rest).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan


def _day_of_year(year: int, day: int) -> date:
    found = date(year, 1, 1) + timedelta(day - 1)
    if found.year != year:
        raise ValueError(f"{year} has no day {day}")
    return found


def _month_end(year: int, month: int) -> float:
    return _day(year, month, make=lambda y, m: date(y, m, monthrange(y, m)[1]))


def _days(
    kinds: dict[str, Parts],
    texts: Sequence[str],
    calendar: Calendar,
    place: Callable[[int], str],
    notes: list[str],
) -> dict[int, float]:
    known, ordered = kinds.get("date", {}), {}
    if unordered := kinds.get("unordered", {}) | kinds.get("dotted", {}):
        order = calendar.date_order or _order(unordered, "unordered" not in kinds, texts, place)
        ordered = {at: tuple(parts[i] for i in _ORDERS[order]) for at, parts in unordered.items()}
        if not calendar.date_order:
            notes.append(f"read dates such as {quoted(texts[min(ordered)])} {_ORDER_NAMES[order]}")
    days = {at: _day(*parts) for at, parts in full_years(known | ordered, notes).items()}
    days |= {at: _day(*p, make=date.fromisocalendar) for at, p in kinds.get("weekday", {}).items()}
    days |= {at: _day(*p, make=_day_of_year) for at, p in kinds.get("ordinal", {}).items()}
    if ordered and len(known) > 2 and all(p[2] > 12 for p in ordered.values()):
        days |= _unswapped(known, [days[at] for at in ordered], notes)
    return days


def _unswapped(known: Parts, others: list[float], notes: list[str]) -> dict[int, float]:
    """A spreadsheet set to the other order swaps day and month, but only where it can."""
    swapped = {at: _day(year, day, month) for at, (year, month, day) in known.items()}
    as_written = [_day(*parts) for parts in known.values()]
    if not 2 * np.ptp([*swapped.values(), *others]) < np.ptp([*as_written, *others]):
        return {}
    notes.append(
        f"swapped day and month back in {len(known):,} dates, which a spreadsheet seems to have "
        "read the wrong way round: only so do they fit among those that it left as text"
    )
    return swapped


def _order(cells: Parts, dotted: bool, texts: Sequence[str], place: Callable[[int], str]) -> str:
    def read(order: str) -> np.ndarray:
        return np.array([_day(*(parts[i] for i in _ORDERS[order])) for parts in cells.values()])

    readings = {order: read(order) for order in _ORDERS}
    valid = {order: np.isfinite(days) for order, days in readings.items()}
    day_first, month_first, at = valid["dmy"], valid["mdy"], list(cells)
    # 20-03-01 is also a date in 2001, but a column read so jumps by years.
    span = {order: np.ptp(days) for order, days in readings.items() if valid[order].all()}
    if "ymd" in span and all(10 * span["ymd"] < span[o] for o in span if o != "ymd"):
        return "ymd"
    if (day_first > month_first).any() and (month_first > day_first).any():
        one, other = at[(day_first > month_first).argmax()], at[(month_first > day_first).argmax()]
        raise DataError(
            f"{place(other)}: {quoted(texts[other])} has the month first, but {quoted(texts[one])} "
            "has the day first. Write the dates one way, best as YYYY-MM-DD"
        )
    if (month_first > day_first).any():
        return "mdy"
    differ = np.abs(readings["dmy"] - readings["mdy"]) > 0
    if (day_first > month_first).any() or dotted or not differ.any():
        return "dmy"
    row = int(differ.argmax())
    either = [np.datetime64(int(readings[order][row]), "D") for order in ("dmy", "mdy")]
    raise AmbiguousDataError(
        f"{place(at[row])}: the dates read as well day first as month first, so "
        f"{quoted(texts[at[row]])} may be {either[0]} or {either[1]}. "
        f"Give {flag('date_order')} as dmy or mdy",
        "date_order",
        ("dmy", "mdy"),
    )


def _week_ends(
    cells: Parts, texts: Sequence[str], name: str, calendar: Calendar, notes: list[str]
) -> dict[int, float]:
    def read(system: Literal["iso", "cdc"]) -> dict[int, float]:
        def end(year: int, week: int) -> date:
            return Week(year, week, system).enddate()

        return {at: _day(*parts, make=end) for at, parts in cells.items()}

    readings = {"iso": read("iso"), "mmwr": read("cdc")}
    iso, mmwr = (np.isfinite(list(days.values())).sum() for days in readings.values())
    written_as_iso = "-w" in texts[min(cells)].casefold() or name in names.ISO
    if calendar.weeks:
        system, why = calendar.weeks, ""
    elif iso != mmwr:
        system, why = "iso" if iso > mmwr else "mmwr", ", since only they have its week 53"
    else:
        hinted = name in names.MMWR or (not written_as_iso and _hints_at_mmwr(calendar.hints))
        system = "mmwr" if hinted else "iso"
        why = f". If they are not, give {flag('weeks')} as {'iso' if hinted else 'mmwr'}"
    last_day = "Sunday" if system == "iso" else "Saturday"
    notes.append(f"read {system.upper()} weeks, each dated by the {last_day} that ends it{why}")
    return readings[system]


def _hints_at_mmwr(hints: str) -> bool:
    lines = hints.splitlines()
    mmwr, iso = (any(line in words for line in lines) for words in (names.MMWR, names.ISO))
    return mmwr and not iso


def given_times(cells: Sequence[object], name: str = "times") -> np.ndarray:
    """Times that are handed over in a list: numbers, dates, or the text of either."""
    texts = [as_text(getattr(cell, "end_time", cell), set()).strip() for cell in cells]
    numbers = np.array([number(text) for text in texts], float)
    times = read_times(texts, numbers, "", Calendar(), lambda _: name)
    if (unread := np.isnan(times.values)).any():
        problem = f"{quoted(texts[unread.argmax()])} is not a date such as 2020-03-31"
        problem += ", as the others are" if times.unit and not unread.all() else " or a number"
        raise option_error(name, problem)
    return times.values.astype(int).astype("M8[D]") if times.unit else times.values
