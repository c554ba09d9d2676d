"""Which of a table's columns tell the time, and the time of each row."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import DataError
from jaxseir.data.messages import AmbiguousDataError, choose_one, flag, option_error, quoted, some
from jaxseir.data.parse import dates, names
from jaxseir.data.parse.dates import MONTHS, Calendar, Times, are_seasons, stamp, time_number
from jaxseir.data.parse.grid import Column
from jaxseir.data.parse.numbers import is_number, mostly, read_numbers
from jaxseir.data.series import spans
from jaxseir.data.series.layout import Sheet

_DAYS_IN = {"day": 1, "week": 7, "month": 31, None: 366}
_PART_RANGES = {"year": (1000, 2200), "month": (0, 12), "week": (0, 53), "day": (0, 31)}
_PART_RANGES["yday"] = (1, 366)
_KINDS = {"day": "date", "yday": "ordinal", "week": "week"}
_TWO_DIGITS = re.compile(r"\d\d")


class Clock(NamedTuple):
    """What the user said of the times: the columns that hold them, and how they are written."""

    columns: Sequence[str]
    calendar: Calendar
    decimal: str | None


def find_timeline(sheet: Sheet, clock: Clock, taken: Collection[int]) -> Times:
    """`taken` are the columns that the user gave another use."""
    hints = "\n".join(sheet.titles + sheet.header[:100])
    calendar = replace(clock.calendar, hints=hints, date1904=sheet.grid.date1904)
    finder = _Finder(sheet, calendar, clock.decimal)
    return spans.stated(sheet, _found(finder, clock.columns, taken), finder.single, calendar)


def _found(finder: "_Finder", time: Sequence[str], taken: Collection[int]) -> Times:
    sheet = finder.sheet
    if time:
        # With dates as columns, a name can only be that of the row which holds them.
        in_corner = len(time) == 1 and sheet.matching(time[0]) in ([], [0])
        dated = sum(bool(stamp(name)) for name in sheet.header)
        wide = in_corner and dated > 1 and not holds_dates(sheet.column(0))
        return (finder.across() if wide else None) or finder.named(time)
    free = [at for at in range(len(sheet.names)) if at not in taken]
    found = finder.across() or finder.dated(free) or finder.parts(range(len(sheet.names)))
    return found or finder.numbers(free, taken)


def holds_seasons(column: Column) -> bool:
    named = column.name in names.SEASONS and not names.time_role(column.name)
    return named or are_seasons(column.texts)


def holds_dates(column: Column) -> bool:
    sample = column.sample()
    if holds_seasons(column):
        return False
    if mostly(stamp, sample):
        return True
    numbers = np.array([time_number(text) for text in sample], float)
    return mostly(is_number, sample) and bool(
        dates.coded_dates(numbers[np.isfinite(numbers)], column.name)
    )


@dataclass(frozen=True)
class _Finder:
    sheet: Sheet
    calendar: Calendar
    decimal: str | None

    def named(self, time: Sequence[str]) -> Times:
        if len(time) == 1 and not self.sheet.matching(time[0]):
            time = time[0].split(",")
        columns = [self.sheet.find(name, "time") for name in time]
        if len(columns) == 2 and self._are_ends(*columns):
            return spans.joined(self.sheet, *map(self.single, columns))
        if len(columns) > 1:
            roles = {2: ("year", "week"), 3: ("year", "month", "day")}.get(len(columns))
            if roles is None:
                raise option_error(
                    "time", "give one column, start and end, year and week, or year, month and day"
                )
            if found := self.parts(columns, every=True):
                return found
            if len(columns) == 2:
                roles = ("year", self._part_of_year(*columns))
            return self._joined(dict(zip(roles, columns, strict=True)))
        found = self.single(columns[0])
        if found.unit is None and (role := self._role(columns[0])) not in (None, "year"):
            above = ("year",) if role in ("week", "month") else ("year", "month")
            others = [at for at in range(len(self.sheet.names)) if self._role(at) in above]
            whole = self.parts(columns + others)
            return whole if whole and columns[0] in whole.columns else found
        return found

    def across(self) -> Times | None:
        """Dates as the names of columns."""
        header = self.sheet.header
        columns = [at for at, name in enumerate(header) if stamp(name)]
        if len(columns) < 2 or are_seasons(header):
            columns = [at for at, name in enumerate(header) if time_number(name) is not None]
            labels = set(range(len(header))) - set(columns)
            if len(columns) < 3 or any(self._tells_time(at) for at in labels):
                return None
        texts = [header[at] for at in columns]
        numbers = np.array([time_number(text) for text in texts], float)
        times = dates.read_times(
            texts, numbers, "date", self.calendar, lambda _: self.sheet.grid.name
        )
        if np.isnan(times.values).any():
            bad = texts[np.isnan(times.values).argmax()]
            raise DataError(f"{self.sheet.grid.name}: the column {quoted(bad)} is not a valid date")
        if times.unit is None and all(map(dates.is_week_number, texts)):
            times = _running_weeks(times, f"the columns from {quoted(texts[0])}")
        note = "read the times from the names of columns"
        return replace(times, columns=columns, across=True).noting(note)

    def dated(self, free: Sequence[int]) -> Times | None:
        dated = [at for at in free if holds_dates(self.sheet.column(at))]
        # A date that never changes, or is named as an update, says when the file was made.
        changing = [at for at in dated if len(self.sheet.column(at).texts) > 1]
        columns = [at for at in changing if self.sheet.names[at] not in names.BOOKKEEPING]
        if not columns and not any(self._role(at) for at in free if at not in dated):
            columns = changing or dated
        if not columns:
            return None
        plain = [at for at in columns if names.words(self.sheet.names[at]) == "date"]
        columns = plain if len(plain) == 1 else columns
        try:
            found = [self.single(at) for at in columns]
        except AmbiguousDataError:
            if len(columns) > 1:
                raise self._which(columns) from None
            if (parts := self.parts(free)) and parts.unit == "day":
                return parts
            raise
        finest = min(found, key=lambda one: _DAYS_IN[one.unit])
        if finest.unit != "day" and (parts := self.parts(free)) and parts.unit == "day":
            return parts
        # A week or a month beside a date adds nothing, if it is that date's own.
        for one in found:
            apart = np.abs(_finite(one.values - finest.values))
            if one.unit != finest.unit and np.median(apart) > 2 * _DAYS_IN[one.unit]:
                raise self._which(columns)
        return self._one_of([one for one in found if one.unit == finest.unit], dated)

    def parts(self, columns: Sequence[int], every: bool = False) -> Times | None:
        """A year with a week, or with a month and perhaps a day. `every` column may be needed."""
        by_role: dict[str, list[int]] = {role: [] for role in _PART_RANGES}
        for at in columns:
            role = "day" if self._role(at) == "date" else self._role(at)
            role = "yday" if self.sheet.header[at] in names.DAYS_OF_YEAR else role
            short = role == "year" and mostly(_TWO_DIGITS.fullmatch, self.sheet.column(at).texts)
            if role is not None and (short or self._within(at, *_PART_RANGES[role])):
                by_role[role].append(at)
        for roles in (
            ("year", "month", "day"),
            ("year", "yday"),
            ("year", "week"),
            ("year", "month"),
        ):
            if not all(by_role[role] for role in roles) or (every and len(roles) < len(columns)):
                continue
            # Where a file numbers its weeks both ways, year and week must be of one kind.
            mmwr = {self.sheet.names[at] in names.MMWR for at in by_role["week"]} == {True}
            system = names.MMWR if mmwr or self.calendar.weeks == "mmwr" else names.ISO
            titles = self.sheet.names
            chosen = {
                role: max(
                    by_role[role], key=lambda at: (titles[at] in system, titles[at] in names.ENDS)
                )
                for role in roles
            }
            used = " and ".join(quoted(self.sheet.names[at]) for at in chosen.values())
            found = self._joined(chosen)
            for at in by_role[roles[-1]]:
                if names.are_start_and_end(titles[at], titles[chosen[roles[-1]]]):
                    starts = self._joined(chosen | {roles[-1]: at})
                    found = replace(found, spans=spans.joined(self.sheet, starts, found).spans)
            return found if every else found.noting(f"took the times from {used}")
        return None

    def numbers(self, free: Sequence[int], taken: Collection[int]) -> Times:
        """Day numbers and the like, or failing those the rows' own order."""
        sheet = self.sheet
        numeric = [at for at in free if mostly(_is_time_number, sheet.column(at).sample())]
        named = [at for at in numeric if self._role(at)]
        named = [at for at in named if len(sheet.column(at).texts) > 1] or named
        if named:
            return self._one_of([self.single(at) for at in named], named)
        for at in free:
            if self._role(at) and sheet.codes[:, at].any():
                raise unreadable_times(sheet.column(at))
        unknown = [at for at in numeric if sheet.names[at] not in names.COUNTS]
        if len(sheet.names) > 1 and (len(numeric) > 1 or taken):
            even = [at for at in unknown if _is_even(self._plain(sheet.column(at)))]
            if not even and unknown[:1] == [0] and _is_ordered(self._plain(sheet.column(0))):
                even = [0]
            if even:
                found = self._one_of([self.single(at) for at in even], [])
                return found.noting(f"took the times from {quoted(sheet.names[found.columns[0]])}")
        if len(sheet.names) == 1 or all(name in names.COUNTS for name in sheet.names):
            # A blank line in a bare column is a missing day.
            rows = sheet.lines - sheet.lines[0]
            times = 1.0 + rows / max(np.gcd.reduce(rows), 1)
            return Times(times, None, ["there are no times, so rows are numbered from 1"])
        raise AmbiguousDataError(
            f"{sheet.grid.name} has no column that is clearly of dates or times. Name it with "
            f"{flag('time')}: the columns are {some(map(quoted, sheet.names), 20)}",
            "time",
            sheet.names,
        )

    def _role(self, at: int) -> str | None:
        return names.time_role(self.sheet.header[at])

    def _are_ends(self, first: int, second: int) -> bool:
        """Whether two columns that the user named are a period's start and end."""
        one, other = self.sheet.column(first), self.sheet.column(second)
        named = one.name in names.STARTS and other.name in names.ENDS
        return named or (holds_dates(one) and holds_dates(other))

    def _part_of_year(self, year: int, part: int) -> str:
        """What a column counts if its name does not say: weeks, unless each year ends sooner."""
        column = self.sheet.column(part)
        last = max(map(_part, column.texts))
        years = sum(_part(text) > 0 for text in self.sheet.column(year).texts)
        if self._role(part) == "week":
            return "week"
        if column.name in names.DAYS_OF_YEAR:
            return "yday"
        if column.name in names.QUARTERS or (years > 1 and last == 4):
            raise option_error(
                "time",
                f"{quoted(column.name)} seems to hold quarters, which are not read. "
                "Save each quarter's last day in a column",
            )
        spelt = mostly(lambda text: names.words(text) in MONTHS, column.sample())
        monthly = spelt or self._role(part) == "month" or (years > 1 and last == 12)
        return "month" if monthly else "week"

    def _tells_time(self, at: int) -> bool:
        return bool(self._role(at)) or holds_dates(self.sheet.column(at))

    def _within(self, at: int, low: int, high: int) -> bool:
        return mostly(lambda text: low <= _part(text) <= high, self.sheet.column(at).sample())

    def _plain(self, column: Column) -> np.ndarray:
        """The number in each distinct cell."""
        if not mostly(_is_time_number, column.sample()):
            return np.array([time_number(text) for text in column.texts], float)
        values = read_numbers(column, self.decimal).distinct
        for at in np.flatnonzero(np.isnan(values)):
            values[at] = np.nan if (found := time_number(column.texts[at])) is None else found
        return np.where(np.isfinite(values), values, np.nan)

    def single(self, at: int) -> Times:
        column = self.sheet.column(at)
        numbers = self._plain(column)
        times = dates.read_times(column.texts, numbers, column.name, self.calendar, column.place_of)
        # Large numbers under the name of a date are dates in some code, not model times.
        coded = times.unit is None and self._role(at) == "date" and _finite(numbers).min() > 80_000
        if coded or np.isnan(times.values).all() or are_seasons(column.texts):
            raise unreadable_times(column)
        times = replace(times, values=times.values[column.index])
        if times.unit is None and self._role(at) == "week":
            if (_finite(numbers) % 1).any() and _finite(numbers).min() > 1800:
                raise unreadable_times(column, "a week such as 2020-W09")
            times = _running_weeks(times, quoted(column.name))
        return replace(times, columns=[at])

    def _joined(self, roles: dict[str, int]) -> Times:
        columns = [self.sheet.column(at) for at in roles.values()]
        parts = [np.array([_part(text) for text in c.texts])[c.index] for c in columns]
        distinct, first, index = np.unique(np.transpose(parts), True, True, axis=0)
        kind = next((_KINDS[role] for role in _KINDS if role in roles), "month")
        notes = []
        if kind == "week" and columns[1].name in names.FORTNIGHTS and distinct[:, 1].max() <= 27:
            distinct[:, 1] *= 2
            notes.append(f"read {quoted(columns[1].name)} as fortnights, so 1 is weeks 1 and 2")
        whole = {at: tuple(row) for at, row in enumerate(distinct.tolist()) if min(row) >= 0}
        whole = dates.full_years(whole, notes, past=True)
        stamps = [dates.Stamp(kind, whole[at]) if at in whole else None for at in range(len(first))]
        texts = [" ".join(map(str, row)) for row in distinct.tolist()]
        if not any(stamps):
            raise unreadable_times(columns[0])
        name = " ".join(column.name for column in columns)
        times = dates.from_stamps(
            stamps, texts, name, self.calendar, lambda at: columns[0].place(first[at])
        )
        times = replace(times, values=times.values[index.ravel()], columns=list(roles.values()))
        return times.noting(*notes)

    def _one_of(self, found: list[Times], columns: Sequence[int]) -> Times:
        """Columns that differ only as a period's start and end do are one. The later is used."""
        best = found[0]
        if len(found) == 2 and (pair := spans.in_order(self.sheet, *found)):
            return spans.joined(self.sheet, *pair)
        if len(found) > 1 and not _same_periods(found):
            raise self._which([one.columns[0] for one in found])
        if best.unit:
            best = max(found, key=lambda one: np.nanmax(one.values))
        if others := [self.sheet.names[at] for at in columns if at != best.columns[0]]:
            used = quoted(self.sheet.names[best.columns[0]])
            return best.noting(f"took the times from {used}, not {some(map(quoted, others))}")
        return best

    def _which(self, columns: Sequence[int]) -> AmbiguousDataError:
        problem = f"{self.sheet.grid.name} has several columns of times"
        return choose_one(problem, "time", [self.sheet.names[at] for at in columns])


def unreadable_times(
    column: Column, wanted: str = "a day's number, or a date with its year such as 2020-03-31"
) -> DataError:
    at = next((at for at, text in enumerate(column.texts) if text), 0)
    return DataError(
        f"{column.place_of(at)}: {quoted(column.texts[at])} in {quoted(column.name)} is not "
        f"{wanted}. If the times are in another column, name it with {flag('time')}"
    )


def _is_time_number(text: str) -> bool:
    return is_number(text) or time_number(text) is not None


def _part(text: str) -> int:
    """A year, month, week or day as a whole number, or -1."""
    found = time_number(text.strip("第年月週周日년월주일*"))
    if found is None:
        return MONTHS.get(names.words(text), -1)
    return int(found) if 0 <= found < 10_000 and found % 1 == 0 else -1


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.arange(2)


def _same_periods(columns: list[Times]) -> bool:
    """Whether columns are in step, and if they are dates, within one period of each other."""
    table = np.array([times.values for times in columns])
    if not any(np.ptp(_finite(row - table[0])) for row in table):
        gaps = np.diff(np.unique(_finite(table[0])))
        return not columns[0].unit or np.ptp(np.nanmax(table, 1)) < gaps.min(initial=32)
    return False


def _is_even(values: np.ndarray) -> bool:
    gaps = np.diff(np.unique(_finite(values)))
    return len(gaps) > 1 and bool(np.allclose(gaps, gaps[0]))


def _is_ordered(values: np.ndarray) -> bool:
    gaps = np.diff(_finite(values))
    return bool((gaps > 0).all() or (gaps < 0).all())


def _running_weeks(times: Times, source: str) -> Times:
    """Week numbers with no year are model times. Those of a season count on past the new year."""
    notes = [f"the times are the week numbers of {source}, so a model's rates are per week"]
    weeks, first = np.unique(_finite(times.values), return_index=True)
    if len(weeks) > 1 and weeks[0] in (1, 2) and weeks[-1] in (51, 52, 53):
        gaps, drops = np.diff(weeks), np.flatnonzero(np.diff(first) < 0)
        rises = np.flatnonzero(np.diff(first) > 0)
        turn = int(gaps.argmax()) if gaps.max() > 4 * np.median(gaps) else None
        if len(drops) == 1 and first[-1] < first[0] and len(rises):
            turn = int(drops[0])
        elif len(rises) == 1 and first[-1] > first[0] and len(drops):
            turn = int(rises[0])
        elif not len(drops):
            turn = None
        if turn is not None:
            year = max(52, weeks[-1])
            notes.append(f"counted on past the new year, so week 1 is time {year + 1:g}")
            return Times(times.values + year * (times.values <= weeks[turn]), None, notes)
    return Times(times.values, None, notes)
