"""What a table states of its rows' periods: a start and an end, or that a date is a first day."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from epiweeks import Week

from jaxseir.core.errors import DataError
from jaxseir.data.messages import AmbiguousDataError, choose_one, flag, quoted, some
from jaxseir.data.parse import dates, names
from jaxseir.data.parse.dates import Calendar, Times
from jaxseir.data.parse.numbers import mostly, number
from jaxseir.data.series.layout import Sheet

SUNDAY, MONDAY = 3, 4  # of days since 1970, modulo 7


def stated(sheet: Sheet, times: Times, read: Callable[[int], Times], calendar: Calendar) -> Times:
    """Adds what the times' own cells, their name or another column says. `read` reads one."""
    if times.spans is not None:
        return times
    if times.across:
        texts, index = [sheet.header[at] for at in times.columns], slice(None)
    elif len(times.columns) == 1:
        column = sheet.column(times.columns[0])
        texts, index = column.texts, column.index
    else:
        return times
    sample = texts[:: 1 + len(texts) // 200]
    if times.unit and mostly(dates.span_start, sample):
        starts = list(map(dates.span_start, texts))
        # The ends are read along, since they may show the order of day and month.
        blank = np.full(2 * len(texts), np.nan)
        both = dates.read_times(starts + texts, blank, "", calendar, lambda _: sheet.grid.name)
        firsts = _first_days(replace(both, values=both.values[: len(texts)][index]))
        return replace(times, spans=np.c_[firsts, times.values])
    if times.unit == "day" and mostly(dates.is_week_start, sample):
        return replace(times, first_days=True)
    if times.across:
        return times
    for other in _possible_partners(sheet, times.columns[0]):
        with suppress(DataError):
            if pair := in_order(sheet, times, read(other)):
                return replace(times, spans=joined(sheet, *pair).spans)
    return replace(times, first_days=times.unit == "day" and _are_first_days(sheet, times))


def _possible_partners(sheet: Sheet, at: int) -> list[int]:
    name, header = sheet.header[at], sheet.header[:200]
    if name not in names.STARTS and name not in names.ENDS and names.time_role(name) != "date":
        return []
    either = (other for other, own in enumerate(header) if own in names.STARTS or own in names.ENDS)
    return [other for other in either if other != at][:8]


def _are_first_days(sheet: Sheet, times: Times) -> bool:
    """A name may say so. So may week numbers beside them: no numbered week ends on a Monday."""
    name = sheet.header[times.columns[0]]
    if name in names.STARTS or name in names.ENDS:
        return name not in names.ENDS
    weeks = [at for at, own in enumerate(sheet.header[:200]) if names.time_role(own) == "week"]
    rows = np.flatnonzero(np.isfinite(times.values))
    weekdays = set(times.values[rows] % 7)
    if weekdays != {SUNDAY}:
        return weekdays == {MONDAY} and bool(weeks)
    # A Sunday begins an MMWR week and ends an ISO week, and their numbers mostly differ.
    day = np.datetime64(int(times.values[rows[0]]), "D").item()
    mmwr, iso = Week.fromdate(day).week, day.isocalendar().week
    return any(
        number(sheet.grid.cells[sheet.codes[rows[0], at]]) == mmwr
        and (mmwr != iso or sheet.header[at] in names.MMWR)
        for at in weeks
    )


def in_order(sheet: Sheet, one: Times, other: Times) -> tuple[Times, Times] | None:
    """Two columns as a start and an end, if their names say so or their periods follow on."""
    for start, end in ((one, other), (other, one)):
        if start.unit != end.unit:
            return None
        first, second = (sheet.header[times.columns[0]] for times in (start, end))
        if names.are_start_and_end(first, second):
            return start, end
        pairs = np.c_[_first_days(start), end.values]
        pairs = np.unique(pairs[np.isfinite(pairs).all(1)], axis=0)
        if start.unit and len(pairs) > 1 and (pairs[:, 0] <= pairs[:, 1]).all():
            gaps = pairs[1:, 0] - pairs[:-1, 1]
            # A day and the next are more likely an event and its report.
            if np.mean(gaps == 1) >= 0.5 and (gaps > 0).all() and np.diff(pairs).max() > 1:
                return start, end
    return None


def joined(sheet: Sheet, start: Times, end: Times) -> Times:
    """The times of the ends, with their spans."""
    first, second = (quoted(sheet.names[times.columns[0]]) for times in (start, end))
    if bool(start.unit) != bool(end.unit):
        raise DataError(f"{first} and {second} must both hold dates, or both numbers")
    found = replace(end, spans=np.c_[_first_days(start), end.values])
    return found.noting(f"took the times from {second}, and the periods' starts from {first}")


def _first_days(times: Times) -> np.ndarray:
    """Weeks and months were dated by their last day."""
    if times.unit == "month":
        months = np.nan_to_num(times.values).astype(int).astype("M8[D]").astype("M8[M]")
        return np.where(np.isnan(times.values), np.nan, months.astype("M8[D]").astype(float))
    return times.values - 6 * (times.unit == "week")


def refuse_overlap(sheet: Sheet, times: Times) -> None:
    """In a list of cases, a start and an end are two events of each, and either may be meant."""
    if times.spans is not None:
        pairs = np.unique(times.spans[np.isfinite(times.spans).all(1)], axis=0)
        if (pairs[1:, 0] < pairs[:-1, 1]).any():
            named = [name for name in sheet.names if name in names.STARTS or name in names.ENDS]
            raise choose_one(f"{sheet.grid.name} has several columns of times", "time", named)


def by_time(sheet: Sheet, times: Times, rows: np.ndarray, last: bool) -> np.ndarray | None:
    """The stated first and last day for each distinct time of some rows, which must agree."""
    if times.spans is None:
        return None
    if times.across:
        rows, lines = np.arange(len(times.values)), np.full(len(times.values), sheet.lines[0] - 1)
    else:
        lines = sheet.lines[rows]
    spans, slot = times.spans[rows], np.unique(times.values[rows], return_inverse=True)[1]
    if (wrong := spans[:, 0] > spans[:, 1]).any():
        raise DataError(f"{sheet.grid.place(lines[wrong][0])}: the period ends before it starts")
    if np.isnan(spans).any(1).all():
        return None
    kept = np.empty((slot.max() + 1, 2))
    kept[slot] = spans
    if not last and (differ := (abs(kept[slot] - spans) > 0).any(1)).any():
        raise AmbiguousDataError(
            f"{sheet.grid.name} has rows of one time whose periods differ in length (lines "
            f"{some(lines[slot == slot[differ][0]])}). Select one kind with {flag('where')}",
            "where",
        )
    return kept
