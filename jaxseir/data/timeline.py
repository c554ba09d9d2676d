"""Which of a table's columns tell the time, and the time of each row."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxseir.data import names
from jaxseir.data.dates import (
    MONTHS,
    Calendar,
    Stamp,
    Times,
    coded_dates,
    from_stamps,
    read_times,
    stamp,
    time_number,
)
from jaxseir.data.grid import Column
from jaxseir.data.layout import Sheet
from jaxseir.data.numbers import is_number, mostly, read_numbers
from jaxseir.data.wording import AmbiguousDataError, flag, quoted, some
from jaxseir.errors import DataError

_FINEST_FIRST = ("day", "week", "month")


@dataclass(frozen=True)
class Timeline:
    """`times.values` has a time for each row, or, if `across`, for each of `columns`."""

    times: Times
    columns: list[int]
    across: bool = False


def find_timeline(
    sheet: Sheet,
    time: Sequence[str],
    taken: Collection[int],
    calendar: Calendar,
    decimal: str | None,
) -> Timeline:
    """`taken` are the columns that the user gave another use."""
    calendar = replace(calendar, hints="\n".join(sheet.titles + sheet.header[:100]))
    finder = _Finder(sheet, calendar, decimal)
    if time:
        # With dates as columns, a name can only be that of the row which holds them.
        in_corner = len(time) == 1 and sheet.matching(time[0]) in ([], [0])
        wide = (
            in_corner
            and sum(map(bool, map(stamp, sheet.header))) > 1
            and not holds_dates(sheet.column(0))
        )
        return (finder.across() if wide else None) or finder.named(time)
    free = [at for at in range(len(sheet.names)) if at not in taken]
    found = finder.across() or finder.dates(free) or finder.parts(range(len(sheet.names)))
    return found or finder.numbers(free, taken)


def holds_dates(column: Column) -> bool:
    sample = column.sample()
    if mostly(stamp, sample):
        return True
    numbers = np.array([time_number(text) for text in sample], float)
    return mostly(is_number, sample) and bool(
        coded_dates(numbers[np.isfinite(numbers)], column.name)
    )


def _noted(found: Timeline, note: str) -> Timeline:
    return replace(found, times=replace(found.times, notes=[note, *found.times.notes]))


@dataclass(frozen=True)
class _Finder:
    sheet: Sheet
    calendar: Calendar
    decimal: str | None

    def named(self, time: Sequence[str]) -> Timeline:
        if len(time) == 1 and not self.sheet.matching(time[0]):
            time = time[0].split(",")
        columns = [self.sheet.find(name, "time") for name in time]
        if len(columns) > 1:
            roles = {2: ("year", "week"), 3: ("year", "month", "day")}.get(len(columns))
            if roles is None:
                raise DataError("time: give one column, or year and week, or year, month and day")
            return self.parts(columns, every=True) or self._joined(
                dict(zip(roles, columns, strict=True))
            )
        found = self._single(columns[0])
        if found.times.unit is None and self._role(columns[0]) in ("week", "month"):
            years = [at for at in range(len(self.sheet.names)) if self._role(at) == "year"]
            return self.parts(columns + years) or found
        return found

    def across(self) -> Timeline | None:
        """Dates as the names of columns."""
        header = self.sheet.header
        columns = [at for at, name in enumerate(header) if stamp(name)]
        if len(columns) < 2:
            columns = [at for at, name in enumerate(header) if time_number(name) is not None]
            labels = set(range(len(header))) - set(columns)
            if len(columns) < 3 or any(self._tells_time(at) for at in labels):
                return None
        texts = [header[at] for at in columns]
        numbers = np.array([time_number(text) for text in texts], float)
        times = read_times(texts, numbers, "date", self.calendar, lambda _: self.sheet.grid.name)
        if np.isnan(times.values).any():
            bad = texts[np.isnan(times.values).argmax()]
            raise DataError(f"{self.sheet.grid.name}: the column {quoted(bad)} is not a valid date")
        return _noted(Timeline(times, columns, True), "read the times from the names of columns")

    def dates(self, free: Sequence[int]) -> Timeline | None:
        columns = [at for at in free if holds_dates(self.sheet.column(at))]
        # A date that never changes says when the file was made.
        changing = [at for at in columns if len(self.sheet.column(at).texts) > 1]
        if changing or any(self._role(at) for at in free if at not in columns):
            columns = changing
        plain = [at for at in columns if names.words(self.sheet.names[at]) == "date"]
        if not columns:
            return None
        try:
            found = [self._single(at) for at in (plain if len(plain) == 1 else columns)]
        except AmbiguousDataError:
            if len(columns) > 1 and len(plain) != 1:
                raise self._which(columns) from None
            parts = self.parts(free)
            if parts is None or parts.times.unit != "day":
                raise
            return parts
        unit = min((one.times.unit or "month" for one in found), key=_FINEST_FIRST.index)
        found = [one for one in found if (one.times.unit or "month") == unit]
        if unit != "day" and (parts := self.parts(free)) and parts.times.unit == "day":
            return parts
        return self._one_of(found, columns)

    def parts(self, columns: Sequence[int], every: bool = False) -> Timeline | None:
        """A year with a week, or with a month and perhaps a day."""
        by_role: dict[str | None, list[int]] = {}
        for at in columns:
            by_role.setdefault(self._role(at), []).append(at)
        by_role["year"] = [at for at in by_role.get("year", []) if self._within(at, 1000, 2200)]
        for role, most in (("month", 12), ("week", 53), ("day", 31)):
            by_role[role] = [at for at in by_role.get(role, []) if self._within(at, 0, most)]
        for roles in (("year", "month", "day"), ("year", "week"), ("year", "month")):
            if all(by_role[role] for role in roles) and not (every and len(roles) < len(columns)):
                chosen = {role: min(by_role[role], key=self._preference) for role in roles}
                used = " and ".join(quoted(self.sheet.names[at]) for at in chosen.values())
                found = self._joined(chosen)
                return found if every else _noted(found, f"took the times from {used}")
        return None

    def numbers(self, free: Sequence[int], taken: Collection[int]) -> Timeline:
        """Day numbers and the like, or failing those the rows' own order."""
        sheet = self.sheet
        numeric = [at for at in free if mostly(_is_time_number, sheet.column(at).sample())]
        named = [at for at in numeric if self._role(at)]
        named = [at for at in named if len(sheet.column(at).texts) > 1] or named
        if named:
            return self._one_of([self._single(at) for at in named], named)
        for at in free:
            if self._role(at) and sheet.codes[:, at].any():
                raise unreadable_times(sheet.column(at))
        unknown = [at for at in numeric if sheet.names[at] not in names.COUNTS]
        if len(sheet.names) > 1 and (len(numeric) > 1 or taken):
            even = [at for at in unknown if _is_even(self._plain(sheet.column(at)))]
            if not even and unknown[:1] == [0] and _is_ordered(self._plain(sheet.column(0))):
                even = [0]
            if even:
                found = self._one_of([self._single(at) for at in even], [])
                return _noted(found, f"took the times from {quoted(sheet.names[found.columns[0]])}")
        if len(sheet.names) == 1 or all(name in names.COUNTS for name in sheet.names):
            # A blank line in a bare column is a missing day.
            rows = sheet.lines - sheet.lines[0]
            times = 1.0 + rows / max(np.gcd.reduce(rows), 1)
            return Timeline(
                Times(times, None, ["there are no times, so rows are numbered from 1"]), []
            )
        raise AmbiguousDataError(
            f"{sheet.grid.name} has no column that is clearly of dates or times. Name it with "
            f"{flag('time')}: the columns are {some(map(quoted, sheet.names), 20)}",
            "time",
            sheet.names,
        )

    def _role(self, at: int) -> str | None:
        return names.time_role(self.sheet.header[at])

    def _tells_time(self, at: int) -> bool:
        return bool(self._role(at)) or holds_dates(self.sheet.column(at))

    def _preference(self, at: int) -> bool:
        """Where a file numbers its weeks both ways, year and week must be of one kind."""
        wanted = names.MMWR if self.calendar.weeks == "mmwr" else names.ISO
        return self.sheet.names[at] not in wanted

    def _within(self, at: int, low: int, high: int) -> bool:
        def fits(text: str) -> bool:
            return low <= _part(text) <= high

        return mostly(fits, self.sheet.column(at).sample())

    def _plain(self, column: Column) -> np.ndarray:
        """The number in each distinct cell."""
        if not mostly(_is_time_number, column.sample()):
            return np.array([time_number(text) for text in column.texts], float)
        values = read_numbers(column, self.sheet.grid, self.decimal).distinct
        for at in np.flatnonzero(np.isnan(values)):
            values[at] = np.nan if (found := time_number(column.texts[at])) is None else found
        return np.where(np.isfinite(values), values, np.nan)

    def _single(self, at: int) -> Timeline:
        column = self.sheet.column(at)
        numbers = self._plain(column)
        times = read_times(column.texts, numbers, column.name, self.calendar, column.place_of)
        if np.isnan(times.values).all():
            raise unreadable_times(column)
        times = replace(times, values=times.values[column.index])
        if times.unit is None and self._role(at) == "week":
            times = _running_weeks(times, column.name)
        elif times.unit == "day" and column.name in names.STARTS and self._role(at) != "day":
            times.notes.append(
                f"the dates of {quoted(column.name)} are kept as written, though a row is taken "
                "to count the period that ends with its date"
            )
        return Timeline(times, [at])

    def _joined(self, roles: dict[str, int]) -> Timeline:
        columns = [self.sheet.column(at) for at in roles.values()]
        parts = [np.array([_part(text) for text in c.texts])[c.index] for c in columns]
        distinct, first, index = np.unique(np.transpose(parts), True, True, axis=0)
        kind = "date" if "day" in roles else "week" if "week" in roles else "month"
        stamps = [Stamp(kind, tuple(row)) if min(row) >= 0 else None for row in distinct.tolist()]
        texts = [" ".join(map(str, row)) for row in distinct.tolist()]
        if not any(stamps):
            raise unreadable_times(columns[0])
        name = " ".join(column.name for column in columns)
        times = from_stamps(
            stamps, texts, name, self.calendar, lambda at: columns[0].place(first[at])
        )
        return Timeline(replace(times, values=times.values[index.ravel()]), list(roles.values()))

    def _one_of(self, found: list[Timeline], columns: Sequence[int]) -> Timeline:
        """Columns that differ only as a week's start and end do are one, and the later is used."""
        if any(np.ptp(_finite(one.times.values - found[0].times.values)) for one in found):
            raise self._which([one.columns[0] for one in found])
        best = found[0]
        if best.times.unit and len(found) > 1:
            ends = [np.nanmax(one.times.values) for one in found]
            gaps = np.diff(np.unique(_finite(best.times.values)))
            if np.ptp(ends) >= gaps.min(initial=32):
                raise self._which([one.columns[0] for one in found])
            best = found[np.argmax(ends)]
        if others := [self.sheet.names[at] for at in columns if at != best.columns[0]]:
            used = quoted(self.sheet.names[best.columns[0]])
            return _noted(best, f"took the times from {used}, not {some(map(quoted, others))}")
        return best

    def _which(self, columns: Sequence[int]) -> AmbiguousDataError:
        candidates = [self.sheet.names[at] for at in columns]
        return AmbiguousDataError(
            f"{self.sheet.grid.name} has several columns of times: "
            f"{some(map(quoted, candidates), 12)}. Choose one with {flag('time')}",
            "time",
            candidates,
        )


def unreadable_times(column: Column) -> DataError:
    at = next((at for at, text in enumerate(column.texts) if text), 0)
    return DataError(
        f"{column.place_of(at)}: {quoted(column.texts[at])} in {quoted(column.name)} is not a "
        f"number, or a date with its year such as 2020-03-31. If the times are in another "
        f"column, name it with {flag('time')}"
    )


def _is_time_number(text: str) -> bool:
    return is_number(text) or time_number(text) is not None


def _part(text: str) -> int:
    """A year, month, week or day as a whole number, or -1."""
    found = time_number(text)
    if found is None:
        return MONTHS.get(names.words(text), -1)
    return int(found) if 0 <= found < 10_000 and found % 1 == 0 else -1


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.arange(2)


def _is_even(values: np.ndarray) -> bool:
    gaps = np.diff(np.unique(_finite(values)))
    return len(gaps) > 1 and bool(np.allclose(gaps, gaps[0]))


def _is_ordered(values: np.ndarray) -> bool:
    gaps = np.diff(_finite(values))
    return bool((gaps > 0).all() or (gaps < 0).all())


def _running_weeks(times: Times, name: str) -> Times:
    """Week numbers with no year are model times. Those of a season count on past the new year."""
    notes = [f"the times are the week numbers of {quoted(name)}, so a model's rates are per week"]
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
