"""A table and the user's choices to series. Columns are parsed once, however many series come."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core.errors import DataError
from jaxseir.data.messages import counted, flag, option_error, quoted, some, too_large
from jaxseir.data.parse import names
from jaxseir.data.parse.dates import stamp
from jaxseir.data.parse.grid import RECOMPUTE, UNCOMPUTED, Column
from jaxseir.data.parse.numbers import Numbers, is_missing, is_number, read_numbers
from jaxseir.data.series import selection, spans
from jaxseir.data.series.counts import Counts, Kind, NoValuesError, Reading
from jaxseir.data.series.crossed import find_crossing, unfolded
from jaxseir.data.series.layout import Sheet
from jaxseir.data.series.periods import Dating, dated
from jaxseir.data.series.repeats import Observations, Policy, one_a_time
from jaxseir.data.series.timeline import Clock, find_timeline
from jaxseir.data.series.totals import is_total, total_among

MAX_VALUES = 20_000_000

Series = tuple[np.ndarray, np.ndarray, list[str]]


class Choices(NamedTuple):
    """The arguments of `read_counts` that apply once a table is found."""

    value: list[str]
    missing: list[str]
    clock: Clock
    dating: Dating
    where: dict[str, list[object]]
    by: str | None
    groups: str | None
    combine: str | None
    count_rows: bool | None


class Extraction:
    """Settles the times, the values and the selected `rows`. `counts` then makes a series."""

    def __init__(self, sheet: Sheet, choices: Choices) -> None:
        sheet, choices = _uncrossed(sheet, choices)
        self.sheet, self.choices, self.notes = sheet, choices, list(sheet.notes)
        splits = {"by": choices.by, "groups": choices.groups}
        labels = [sheet.find(name, option) for option, name in splits.items() if name is not None]
        labels += [sheet.find(name, "where") for name in choices.where]
        named = [at for name in choices.value for at in sheet.matching(name)]
        self.notes += selection.fill_years(sheet)
        self.timeline = find_timeline(sheet, choices.clock, labels + named)
        self.notes += self.timeline.notes
        if not self.timeline.across:
            for at in labels:
                self.notes += selection.fill_down(sheet, at, self.timeline.columns)
        self.rows = selection.selected_rows(sheet, choices.where)
        self.may_sum = bool(labels)
        taken = {*labels, *self.timeline.columns}
        self.numbers = self._across() if self.timeline.across else self._down(taken)
        if not self.numbers and not choices.clock.columns:
            spans.refuse_overlap(sheet, self.timeline)
        several = [name for name, wanted in choices.where.items() if len(wanted) > 1]
        self.policy = Policy(
            choices.combine,
            self.may_sum,
            listed=[sheet.find(name, "where") for name in several],
            spare=[at for at in range(len(sheet.names)) if at not in taken],
        )
        self.reading = Reading(
            sheet.grid.name,
            tuple(name for name in sheet.names if not stamp(name)),
            tuple(sheet.names[at] for at in self.timeline.columns if not self.timeline.across),
            tuple(numbers.column.name for numbers in self.numbers),
        )

    def _read(self, column: Column) -> Numbers:
        return read_numbers(column, self.choices.clock.decimal, self.choices.missing)

    def _down(self, taken: set[int]) -> list[Numbers]:
        """The columns of values, of which a list of cases has none."""
        sheet, choices = self.sheet, self.choices
        columns = [sheet.find(name, "value") for name in choices.value]
        if set(columns) & set(self.timeline.columns):
            raise option_error("value", "the same column cannot give both the times and the values")
        if not columns and not choices.count_rows:
            found = selection.value_column(sheet, taken, self.timeline.values)
            if found is not None:
                columns, self.may_sum = [found], self.may_sum and sheet.names[found] in names.COUNTS
                if len(sheet.names) > 2:
                    self.notes.append(f"took the values from {quoted(sheet.names[found])}")
            elif choices.count_rows is False:
                raise option_error("value", f"{sheet.grid.name} has no column of values")
        for column in map(sheet.column, columns):
            if UNCOMPUTED in column.texts and not any(map(is_number, column.texts)):
                problem = f"{quoted(column.name)} holds formulas with no stored value"
                raise option_error("value", f"{problem}. {RECOMPUTE}")
            if not any(map(is_number, column.texts)) and any(column.texts):
                raise option_error(
                    "value",
                    f"{quoted(column.name)} holds no numbers, but "
                    f"{some(map(quoted, filter(None, column.texts)), 3)}. If each row is one case, "
                    f"give {flag('count_rows')} instead",
                )
        taken.update(columns)
        return [self._read(sheet.column(at)) for at in columns]

    def _across(self) -> list[Numbers]:
        """With dates as columns, `value` can only be the label of a row."""
        sheet, dates, name = self.sheet, self.timeline.columns, "value"
        if self.choices.count_rows or len(self.choices.value) > 1:
            raise DataError(
                f"{sheet.grid.name} has dates as columns: choose rows with {flag('where')}"
            )
        for name in self.choices.value:
            labels = sorted({*range(len(sheet.names))} - {*dates})
            if labelled := selection.rows_labelled(sheet, labels, name):
                self.rows = selection.selected_rows(sheet, self.choices.where | labelled)
                self.may_sum = True
            else:
                self.notes.append(_only_a_name(name))
        return [self._read(Column.of(name, sheet.codes[:, dates], sheet.lines, sheet.grid))]

    def counts(self, rows: np.ndarray, kind: Kind | None) -> Counts:
        """The series in some of the selected rows."""
        rows, notes = self._timed(rows)
        parts = self._parts(rows)
        series = [self._series(*part) for part in parts.values()]
        notes = self.notes + notes + [note for _, _, own in series for note in own]

        unit = self.timeline.unit
        dating = self.choices.dating
        times = np.unique(np.concatenate([own for own, _, _ in series]))
        if not self.numbers:
            if kind not in (None, "incidence"):
                problem = f"each row is one case, which gives incidence, not {kind}"
                raise option_error("kind", problem)
            period = dating.period or (7 if unit == "week" else None)
            times, kind = _every_period(times, period, unit), "incidence"
            notes.append(
                f"counted each of {len(rows):,} rows as one case, and a time with none as 0"
            )
        absent = np.nan if self.numbers and not dating.zeros else 0.0
        table = _side_by_side(times, [(own, v[:, 0], []) for own, v, _ in series], absent)
        if self.choices.groups is not None:
            totals = [*filter(is_total, parts)] or total_among(list(parts), table)
            notes += [f"the group {quoted(label)} may be a total of others" for label in totals]
        name = next(iter(self.reading.value), "cases") if len(self.numbers) < 2 else "value"
        grouped = self.choices.groups is not None or len(parts) > 1
        values, groups = (table, tuple(parts)) if grouped else (table[:, 0], ())
        counts = Counts(times, values, dating.period, kind, notes, name, groups, self.reading)
        if kind != "cumulative" and any(np.isfinite(v[:, 1:]).any() for _, v, _ in series):
            counts = _with_limits(counts, series)
        if not self.numbers:
            return replace(counts, period=dating.period or (7 if unit == "week" else None))
        last = self.choices.combine == "last"
        stated = None if kind == "level" else spans.by_time(self.sheet, self.timeline, rows, last)
        return dated(counts, self.timeline, stated, dating)

    def _parts(self, rows: np.ndarray) -> dict[str, tuple[np.ndarray, Numbers | None]]:
        """The rows and the values of each group."""
        if self.choices.groups is not None:
            column = self.sheet.column(self.sheet.find(self.choices.groups, "groups"))
            numbers = self.numbers[0] if self.numbers else None
            labelled = selection.split_rows(column, rows)
            return {label: (own, numbers) for label, own in labelled.items()}
        if not self.numbers:
            return {"cases": (rows, None)}
        return {numbers.column.name: (rows, numbers) for numbers in self.numbers}

    def _timed(self, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Leaves out totals, footnotes and undated cases, but refuses a value's mistyped date."""
        if self.timeline.across or not (lost := np.isnan(self.timeline.values[rows])).any():
            return rows, []
        columns = [self.sheet.column(at) for at in self.timeline.columns]
        dropped = rows[lost]
        cells, first = np.unique([c.index[dropped] for c in columns], axis=1, return_index=True)
        texts = [
            " ".join(c.texts[at] for c, at in zip(columns, row, strict=True)).strip()
            for row in cells.T
        ]
        for text, at in zip(texts, first, strict=True):
            valued = any(np.isfinite(numbers.at(dropped[at])) for numbers in self.numbers)
            if valued and UNCOMPUTED in text:
                raise DataError(
                    f"{columns[0].place(dropped[at])}: the time is {UNCOMPUTED}. {RECOMPUTE}"
                )
            mistyped = re.search(r"\d", text) and len(text) < 40
            if mistyped and valued and not (is_total(text) or is_missing(text)):
                unit = self.timeline.unit or "number"
                raise DataError(
                    f"{columns[0].place(dropped[at])}: {quoted(text)} in "
                    f"{' and '.join(quoted(c.name) for c in columns)} is not a valid "
                    f"{'date' if unit == 'day' else unit}. Correct it, or blank it to skip the row"
                )
        if lost.all():
            raise NoValuesError(f"none of the chosen rows of {self.sheet.grid.name} has a time")
        shown = some(quoted(text) if text else "blank" for text in texts)
        what = "date" if self.timeline.unit else "time"
        where = f"line{'s' * (len(dropped) > 1)} {some(self.sheet.lines[dropped], 3)}"
        return rows[~lost], [
            f"left out {counted(len(dropped), 'row')} with no {what} ({shown}): {where}"
        ]

    def _series(self, rows: np.ndarray, numbers: Numbers | None) -> Series:
        times = self.timeline.values
        times = np.tile(times, len(rows)) if self.timeline.across else times[rows]
        if self.timeline.unit:
            times = times.astype(int).astype("M8[D]")
        if numbers is None:
            times, cases = np.unique(times, return_counts=True)
            return times, cases[:, None], []
        notes = numbers.check(rows)
        of_row = rows.repeat(len(times) // len(rows))
        censored = numbers.censored[numbers.column.index[rows]].reshape(-1, 2)
        seen = Observations(numbers.column.name, times, numbers.at(rows).ravel(), of_row, censored)
        times, values, more = one_a_time(self.sheet, seen, self.policy)
        return times, values, notes + more + self._flags(rows)

    def _flags(self, rows: np.ndarray) -> list[str]:
        """A column of True and False often marks rows whose zeros are not real."""
        notes = []
        for column in map(self.sheet.column, self.policy.spare):
            truths = len(column.texts) == 2 and {*map(str.lower, column.texts)} == {"true", "false"}
            if truths and np.ptp(column.index[rows]):
                notes.append(
                    f"{quoted(column.name)} is False in some rows. If they were not observed, "
                    f"select the others with {flag('where')}"
                )
        return notes


def _uncrossed(sheet: Sheet, choices: Choices) -> tuple[Sheet, Choices]:
    """A table of years by months is one series, unless the user names a column as the values."""
    crossing = find_crossing(sheet)
    if crossing is None or choices.count_rows or any(map(sheet.matching, choices.value)):
        return sheet, choices
    named = map(sheet.matching, choices.clock.columns)
    if len(choices.value) > 1 or any(columns != [crossing.down] for columns in named):
        return sheet, choices
    sheet = unfolded(sheet, crossing, next(iter(choices.value), "value"))
    *labels, down, across, value = sheet.names
    labelled = selection.rows_labelled(sheet, range(len(labels)), value) if choices.value else {}
    if choices.value and not labelled:
        sheet.notes.append(_only_a_name(value))
    clock = choices.clock._replace(columns=[down, across])
    return sheet, choices._replace(value=[value], clock=clock, where=choices.where | labelled)


def _only_a_name(value: str) -> str:
    return f"no row is labelled {quoted(value)}, so that only names the values"


def _with_limits(counts: Counts, series: list[Series]) -> Counts:
    ends = [
        _side_by_side(counts.times, [(own, v[:, at], []) for own, v, _ in series], np.nan)
        for at in (1, 2)
    ]
    return replace(counts, censored=np.stack(ends, -1).reshape(*counts.values.shape, 2))


def _side_by_side(times: np.ndarray, series: list[Series], absent: float) -> np.ndarray:
    """A column for each series. A value goes to the first of `times` that is not before its own."""
    if len(times) * len(series) > MAX_VALUES:
        raise too_large(f"that makes more than {MAX_VALUES:,} values, the limit")
    table = np.full((len(times), len(series)), absent)
    for group, (own, values, _) in enumerate(series):
        rows = np.searchsorted(times, own)
        table[rows, group] = np.bincount(rows, values)[rows]
    return table


def _every_period(times: np.ndarray, period: float | None, unit: str | None) -> np.ndarray:
    """The ends of the periods that cover a list of cases. The last ends with the last case."""
    if unit == "month" and period is None:
        first, last = times[[0, -1]].astype("M8[M]")
        month, day = np.timedelta64(1, "M"), np.timedelta64(1, "D")
        return (np.arange(first, last + month, month) + month).astype("M8[D]") - day
    step: Any = np.timedelta64(max(int(period or 1), 1), "D") if unit else period or 1.0
    steps = int((times[-1] - times[0]) // step)
    if steps > MAX_VALUES // 20:
        raise too_large(f"the cases span {steps:,} periods, too many to count them in")
    return times[-1] - step * np.arange(steps, -1, -1)
