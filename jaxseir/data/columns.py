"""Tables with a column for each named value, such as the members of an ensemble."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import Code, DataError, suggestion, warn
from jaxseir.data.io.plain import plain_columns
from jaxseir.data.io.sources import grids_of, read_content
from jaxseir.data.long import LongTable, matched
from jaxseir.data.messages import quoted, some
from jaxseir.data.parse import names
from jaxseir.data.parse.numbers import is_number, mostly, read_numbers
from jaxseir.data.series.layout import Sheet, find_tables
from jaxseir.data.tables import needed_numbers

MAX_BYTES = 2 * 2**30
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average", "gesamt", "summe")
_SERIALS = ("id", "member", "run", "row", "index", "no", "unnamed 0", "x")

Columns = dict[str, np.ndarray]


def read_columns(source: object, known: Collection[str]) -> tuple[Columns, list[str]]:
    """The numbers under each of the `known` names that a file has, and notes on what was guessed.

    Columns of remarks are left out. One of numbers is refused, since its name may be mistyped.
    """
    raw, name, encoding = read_content(source, MAX_BYTES)
    if (columns := plain_columns(raw, MAX_BYTES)) and columns.keys() <= set(known):
        return columns, []
    # Under a lone name, a comma is part of a number.
    lone = raw[:200].partition(b"\n")[0].decode("utf-8-sig", "replace").strip() in known
    grids = grids_of(raw, name, None, "tab" if lone else None, encoding, MAX_BYTES, list(known))
    words = frozenset(map(names.folded, known))
    sheets = find_tables({title: replace(grid, words=words) for title, grid in grids.items()})
    named = {t: s for t, s in sheets.items() if words & set(map(names.folded, s.header))} or sheets
    if len(named) > 1:
        raise DataError(f"several sheets hold a table ({some(named)}). Save the one as CSV")
    [sheet] = named.values()
    notes = list(sheet.notes)
    rows = _rows(sheet, words, notes)
    columns = {}
    for own, at in _named_columns(sheet, rows, known, notes).items():
        columns[own], said = needed_numbers(sheet, rows, [at])
        notes += said
    return {own: column[:, 0] for own, column in columns.items()}, notes


def read_each(
    source: object,
    labels: Collection[str],
    by: str,
    columns: Mapping[str, str],
    max_bytes: int = MAX_BYTES,
) -> tuple[dict[str, dict[str, float]], dict[str, str]]:
    """Each label's own values from a table with a row for each, and why any label has none.

    `columns` maps each value's name to its column. The labels are in the column `by`, or else in
    the one that has the most of them.
    """
    table = LongTable(source, list(columns.values()), max_bytes)
    sheet, rows = table.sheet, table.rows
    keys = [
        sheet.column(at) for at in dict.fromkeys([*sheet.matching(by), *range(len(sheet.names))])
    ]
    key, found = max(((k, matched(labels, set(k.texts))) for k in keys), key=lambda p: len(p[1]))
    if not found:
        message = f"no column of {table.name} has the labels of {quoted(by)}: {some(labels)}"
        raise DataError(message, code=Code.UNKNOWN_NAME)
    places = {text: at for at, text in enumerate(key.texts)}
    own_rows = {label: rows[key.index[rows] == places[own]] for label, own in found.items()}
    failed = {label: f"{table.name} has no row for it" for label in labels if label not in found}
    each: dict[str, dict[str, float]] = {label: {} for label in found}
    for name, title in columns.items():
        column = sheet.column(sheet.find(title, "each"))
        numbers = read_numbers(column, remedy="Save it with no thousands separators")
        for note in numbers.notes if numbers.guessed else ():
            warn(f"{table.name}: {note}")
        for label, at in own_rows.items():
            texts, values = [column.texts[i] for i in column.index[at]], np.unique(numbers.at(at))
            if len(values) == 1 and np.isfinite(values[0]) and "%" not in texts[0]:
                each[label][name] = float(values[0])
            else:
                given = some(quoted(text) if text else "a blank" for text in texts)
                where = f"{column.place(at[0])}: {quoted(column.name)}"
                failed[label] = f"{where} has {given} where one plain number is needed"
    return {label: values for label, values in each.items() if label not in failed}, failed


def _rows(sheet: Sheet, words: frozenset[str], notes: list[str]) -> np.ndarray:
    """All but the names again, where files were joined, and a last row of totals."""
    cells, rows = sheet.grid.cells, np.arange(len(sheet.codes))
    for at, name in enumerate(sheet.header):
        if names.folded(name) in words and name in cells:
            rows = rows[sheet.codes[rows, at] != cells.index(name)]
            break
    last = [cells[code] for code in sheet.codes[rows[-1]]]
    if len(rows) > 1 and (label := [cell for cell in last if names.words(cell) in _SUMMARIES]):
        notes.append(f"left out the last row, {quoted(label[0])}")
        return rows[:-1]
    return rows


def _named_columns(
    sheet: Sheet, rows: np.ndarray, known: Collection[str], notes: list[str]
) -> dict[str, int]:
    """Where each known name is. Letter case counts only where it tells two names apart."""
    found: dict[str, int] = {}
    for at, name in enumerate(sheet.header):
        alike = [own for own in known if own == name]
        alike = alike or [own for own in known if names.folded(own) == names.folded(name)]
        if len(alike) == 1 and (alike[0] == name or alike[0] not in sheet.header):
            if found.setdefault(alike[0], at) != at:
                raise DataError(f"{sheet.grid.name} has two columns of one name, {quoted(name)}")
            if alike[0] != name:
                notes.append(f"read the column {quoted(name)} as {quoted(alike[0])}")
            continue
        column = sheet.column(at)
        # pandas and R write the rows' numbers in a first column with no name. In a data frame
        # of one column, they were taken for its times.
        unnamed = not name or (sheet.grid.headed and name == "time" and len(sheet.header) == 2)
        if unnamed and at == 0 and any(sheet.header):
            continue
        serial = names.words(name) in _SERIALS and len(column.texts) >= len(rows)
        if mostly(is_number, column.sample()) and not (serial and "." not in column.texts[-1]):
            problem = f"unknown name {quoted(name)}" if name else f"column {at + 1} has no name"
            message = f"{sheet.grid.name}: {problem}. {suggestion(name, known)}"
            raise DataError(message, code=Code.UNKNOWN_NAME)
        notes.append(f"left out the column {quoted(sheet.names[at])}")
    if not found:
        raise DataError(f"{sheet.grid.name} has no column named as one of {some(known, 12)}")
    return found
