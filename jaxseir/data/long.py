"""Long tables, as forecast hubs keep them: columns are found by name, and labels stay text."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import Code, DataError
from jaxseir.data.io.sources import read_grids
from jaxseir.data.messages import quoted, some
from jaxseir.data.parse.dates import Calendar, read_times
from jaxseir.data.parse.grid import Column
from jaxseir.data.parse.numbers import is_missing, number, read_numbers
from jaxseir.data.series.layout import find_tables


class LongTable:
    """A file or a data frame. Each method takes the names that a column may have, best first.

    Attributes:
        rows: Those that are read. Narrow it to pass over the rest, whatever they hold.
        dated: Whether the times that were read are dates, and None before any is.
    """

    def __init__(self, source: object, expected: Sequence[str], max_bytes: int) -> None:
        grids = read_grids(source, max_bytes=max_bytes, expected=expected)
        sheets = find_tables({t: replace(g, words=frozenset(expected)) for t, g in grids.items()})
        named = {t: s for t, s in sheets.items() if any(map(s.matching, expected))}
        # A first row with a word for its number may have been taken for a part of the names.
        headed = {
            t: replace(grids[t], headed=True) for t in sheets if {*grids[t].row(0)} & {*expected}
        }
        named = named or (find_tables(headed) if headed else sheets)
        if len(named) > 1:
            raise DataError(f"several sheets hold a table ({some(named)}). Save the one as CSV")
        [self.sheet] = named.values()
        self.name, self.rows = self.sheet.grid.name, np.arange(len(self.sheet.codes))
        self.dated: bool | None = None
        if (first := self._column(expected)) is not None:  # Files that were joined repeat it.
            self.rows = self.rows[self.labels(expected) != first.name]

    def has(self, names: Iterable[str]) -> bool:
        return any(map(self.sheet.matching, names))

    def require(self, names: Sequence[str], advice: str = "") -> None:
        if not self.has(names):
            wanted, own = " or ".join(map(repr, names[:3])), some(map(quoted, self.sheet.names), 12)
            message = f"{self.name} has no column {wanted}, only {own}{advice}"
            raise DataError(message, code=Code.MISSING)

    def labels(self, names: Sequence[str], default: str = "") -> np.ndarray:
        if (column := self._column(names)) is None:
            return np.full(len(self.rows), default, object)
        return np.array(column.texts, object)[column.index]

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """NaN where a cell is missing, or the whole column is."""
        if (column := self._column(names)) is None:
            return np.full(len(self.rows), np.nan)
        decimal = "." if self.sheet.grid.separator == "," else None
        numbers = read_numbers(column, decimal, remedy="Save it with decimal points")
        self._refuse(column, np.isnan(numbers.distinct) | numbers.unreadable, "a finite number")
        return numbers.distinct[column.index]

    def times(self, names: Sequence[str]) -> np.ndarray:
        """As `numbers`. Dates count days from 1970."""
        if (column := self._column(names)) is None or all(map(is_missing, column.texts)):
            return np.full(len(self.rows), np.nan)
        plain = np.array([number(text) for text in column.texts], float)
        calendar = Calendar(date1904=column.grid.date1904)
        times = read_times(column.texts, plain, column.name, calendar, column.place_of)
        self._refuse(column, np.isnan(times.values), "a date such as 2025-01-11")
        if self.dated not in (None, bool(times.unit)):
            raise DataError(f"{self.name} has dates in one column and numbers as times in another")
        self.dated = bool(times.unit)
        return times.values[column.index]

    def _column(self, names: Sequence[str]) -> Column | None:
        sheet, rows = self.sheet, self.rows
        for name in names:
            if len(found := sheet.matching(name)) > 1:
                raise DataError(f"{self.name} has two columns of one name, {quoted(name)}")
            if found and len(rows):
                [at] = found
                return Column.of(
                    sheet.names[at], sheet.codes[rows, at], sheet.lines[rows], sheet.grid
                )
        return None

    def _refuse(self, column: Column, unread: np.ndarray, wanted: str) -> None:
        for at in np.flatnonzero(unread):
            if not is_missing(text := column.texts[at]):
                where = f"{column.place_of(at)}: {quoted(text)} in {quoted(column.name)}"
                raise DataError(f"{where} is not {wanted}")


def matched(labels: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """For each label, the known one that it is, but for letter case or the zero of `06`."""

    def key(label: str) -> str:
        return label.lstrip("0") if label.isdecimal() else label.casefold()

    alike: dict[str, list[str]] = {}
    for own in known:
        alike.setdefault(key(own), []).append(own)
    found = {label: [label] if label in known else alike.get(key(label), []) for label in labels}
    return {label: own[0] for label, own in found.items() if len(own) == 1 and (label or "" in own)}


def as_days(times: np.ndarray) -> np.ndarray:
    """Times as `LongTable.times` gives them."""
    times = np.asarray(times)
    return (times.astype("M8[D]") if times.dtype.kind == "M" else times).astype(float)


def from_days(days: np.ndarray | float, dated: bool | None) -> np.ndarray:
    return np.round(days).astype(int).astype("M8[D]") if dated else np.asarray(days, float)[()]
