"""Contact matrices and population vectors, with or without labels.

They come from the same kinds of file as counts, up to 50 MB. One row or one column is a vector. A
last row or a column of totals is left out, and labelled columns are put in the order of the rows.
Every value must be a number.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import DataError
from jaxseir.data.io.sources import read_grids
from jaxseir.data.messages import quoted, some
from jaxseir.data.parse import names
from jaxseir.data.parse.grid import RECOMPUTE, UNCOMPUTED, Column
from jaxseir.data.parse.numbers import is_missing, is_number, mostly, number, read_numbers
from jaxseir.data.series.layout import Sheet, find_tables

MAX_BYTES = 50_000_000
_AGES = re.compile(r"\d+ ?(\+|[-–] ?\d+)|[<>≥]=? ?\d+")
_TOTALS = ("total", "totals", "sum", "all", "all ages", "grand total", "gesamt", "summe")


class Table(NamedTuple):
    """A vector or a matrix. A vector's labels are `row_labels`, however it lies in the file.

    Labels are None where the file has none, or only numbers its rows from 0 or 1.
    """

    values: np.ndarray
    row_labels: tuple[str, ...] | None
    column_labels: tuple[str, ...] | None


def read_table(source: object) -> Table:
    """Read a file whose every value is a number. Titles, footnotes and totals are left out."""
    sheets = find_tables(read_grids(source, max_bytes=MAX_BYTES))
    if len(sheets) > 1:
        raise DataError(f"several sheets hold a table ({some(sheets)}). Save the one as CSV")
    [sheet] = sheets.values()
    header, rows = sheet.header, np.arange(len(sheet.codes))
    cells = [[sheet.grid.cells[code] for code in row] for row in sheet.codes.tolist()]
    if not any(header) and _is_header(cells):
        header, rows = cells[0], rows[1:]
    if len(rows) > 1 and any(names.words(cell) in _TOTALS for cell in cells[rows[-1]]):
        rows = rows[:-1]
    columns = [[cells[row][at] for row in rows] for at in range(len(header))]
    label_at, numeric = _roles(header, columns)
    if not numeric:
        raise DataError(f"{sheet.grid.name} has no column of numbers")
    values, _ = needed_numbers(sheet, rows, numeric)
    down = None if label_at is None else _labels(columns[label_at], sheet)
    if len(numeric) == 1:
        alone = label_at is None and len(rows) > 3 and sheet.grid.codes.shape[1] > 1
        if alone and _counts_up(columns[numeric[0]]):
            raise DataError(f"{sheet.grid.name} numbers its rows, but has no values beside them")
        return Table(values[:, 0], down, None)
    across = _labels([header[at] for at in numeric], sheet)
    if len(rows) == 1:
        return Table(values[0], across, None)
    keys = [header[at] for at in numeric], [] if label_at is None else columns[label_at]
    order = _order(*keys)
    return Table(values, down, across) if order is None else Table(values[:, order], down, down)


def _counts_up(texts: list[str]) -> bool:
    """Whether cells are 0, 1, 2... or 1, 2, 3..."""
    values = [number(text) if number(text) is not None else number(text, ",") for text in texts]
    return any(values == list(range(first, first + len(texts))) for first in (0, 1))


def _are_ages(texts: list[str]) -> bool:
    """Whether cells are the rising lower ends of age bands, as in 0, 5, 10, 75+."""
    found = [re.fullmatch(r"(\d{1,3})(?:[.,]0*)?\+?", text) for text in texts]
    ages = [int(age[1]) for age in found if age]
    return len(ages) == len(texts) > 2 and ages[0] == 0 and bool((np.diff(ages) > 0).all())


def _is_header(cells: list[list[str]]) -> bool:
    """Whether a first row of numbers names the columns."""
    (corner, *rest), down = cells[0], [row[0] for row in cells[1:]]
    if not (rest and down):
        return False
    if is_number(corner):
        counts_from_0 = corner == "0" and _counts_up(cells[0])
        return len(down) in (1, len(cells[0])) and (
            _are_ages(cells[0]) or (counts_from_0 and len(down) > 1)
        )
    numbered = _counts_up(rest) and (not corner or len(rest) == len(down) > 1)
    return rest == down or _are_ages(rest) or numbered


def _roles(header: list[str], columns: list[list[str]]) -> tuple[int | None, list[int]]:
    """The column of labels, and those of numbers."""
    height = len(columns[0])
    written = {names.words(text) for texts in columns for text in texts if not is_number(text)}
    kept = [
        at
        for at, texts in enumerate(columns)
        if (any(texts) or (header[at] and names.words(header[at]) in written))
        and not (names.words(header[at]) in _TOTALS and len(columns) > 2)
    ]

    def holds_values(texts: list[str]) -> bool:
        banded = any(_AGES.fullmatch(text) for text in texts)
        return not banded and (mostly(is_number, texts) or all(map(is_missing, texts)))

    numeric = [at for at in kept if holds_values(columns[at])]
    words = [at for at in kept if at not in numeric]
    label = max(words, key=lambda at: len(set(columns[at]) - {""}), default=None)
    if label is not None and height > 1 and len(set(columns[label]) - {""}) < 2:
        label = None
    for at in (numeric[0], numeric[-1]) if len(numeric) > 1 and height > 1 else ():
        texts, name = columns[at], header[at]
        counting = _counts_up(texts) or _are_ages(texts)
        said = name in names.IDENTIFIERS and "pop" not in name.lower() if name else any(header)
        # Two rows of two may be a matrix, unless the other column is of people.
        other = columns[numeric[0] + numeric[-1] - at]
        people = height > 2 or all((number(text) or 0) >= 100 for text in other)
        one_too_many, pair = len(numeric) == height + 1, len(numeric) == 2
        by_content = counting and (one_too_many or (pair and people))
        by_name = said and at == numeric[0] and (counting or pair or one_too_many)
        if by_content or by_name:
            numeric.remove(at)
            return at if label is None else label, numeric
    return label, numeric


def needed_numbers(
    sheet: Sheet, rows: np.ndarray, columns: list[int]
) -> tuple[np.ndarray, list[str]]:
    """Columns that are written alike and may lack no value, and notes on any guess."""
    codes = sheet.codes[rows][:, columns]
    column = Column.of("", codes, sheet.lines[rows], sheet.grid)
    remedy = "Save it with decimal points and no thousands separators"
    numbers = read_numbers(column, remedy=remedy)
    values = numbers.at(np.arange(len(rows)))
    # 30% may be meant as 30 or as 0.3.
    percent = np.array([text.endswith("%") for text in column.texts])[column.index]
    for row, at in np.argwhere(np.isnan(values) | percent)[:1]:
        text = sheet.grid.cells[codes[row, at]]
        raise DataError(
            f"{column.place(row)}: {quoted(sheet.names[columns[at]])} has "
            f"{quoted(text) if text else 'a blank'} where a {'plain ' * int(percent[row, at])}"
            f"number is needed{f'. {RECOMPUTE}' * (text == UNCOMPUTED)}"
        )
    return values, numbers.notes if numbers.guessed else []


def _labels(texts: list[str], sheet: Sheet) -> tuple[str, ...] | None:
    numbered = [re.sub(r"^(V|X\.*)(?=\d+$)", "", text) for text in texts]  # R's own names
    if not any(texts) or _counts_up(numbered):
        return None
    if twice := [text for text in dict.fromkeys(texts) if texts.count(text) > 1 or not text]:
        raise DataError(
            f"{sheet.grid.name}: the label {quoted(twice[0])} is blank or comes more than once. "
            "A matrix has one row and one column for each group"
        )
    return tuple(texts)


def _order(across: list[str], down: list[str]) -> list[int] | None:
    """Where each row's label is among the columns, if they have the same labels."""

    def key(label: str) -> str:
        return re.sub(r"^x(?=\d)", "", names.words(label))

    for same in (str, key):
        places = {same(label): at for at, label in enumerate(across)}
        if len(places) == len(across) == len(down) and places.keys() == set(map(same, down)):
            return [places[same(label)] for label in down]
    return None
