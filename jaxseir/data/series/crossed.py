"""Tables with years down one side and their months or weeks along the other, made a row a cell."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import DataError
from jaxseir.data.messages import quoted
from jaxseir.data.parse import names
from jaxseir.data.parse.dates import MONTHS, is_week_number, time_number
from jaxseir.data.parse.numbers import mostly
from jaxseir.data.series.layout import Sheet


class Crossing(NamedTuple):
    """The column `down` and the names of the columns `across` together date each cell."""

    down: int
    across: list[int]
    roles: tuple[str, str]


def find_crossing(sheet: Sheet) -> Crossing | None:
    def headed(test: Callable[[str], object]) -> list[int]:
        return [at for at, name in enumerate(sheet.header) if test(name)]

    def holding(test: Callable[[str], object], role: str) -> list[int]:
        named = headed(lambda name: not name or names.time_role(name) == role)
        return [at for at in named if mostly(test, sheet.column(at).sample())]

    months, years = headed(_month), headed(_is_year)
    weeks = headed(lambda name: is_week_number(name) or re.fullmatch(r"\d\d?", name))
    # Fewer bare numbers may be months, days or ages, and W1 to W4 may be waves.
    weeks = weeks if len(weeks) in (52, 53) else headed(is_week_number)
    weeks = weeks if any((time_number(sheet.header[at]) or 0) > 12 for at in weeks) else []
    for across, role in ((months, "month"), (weeks, "week")):
        if len(across) > 2 and len(down := holding(_is_year, "year")) == 1:
            return Crossing(down[0], across, ("year", role))
    if len(years) > 1 and len(down := holding(_month, "month")) == 1:
        return Crossing(down[0], years, ("month", "year"))
    return None


def unfolded(sheet: Sheet, crossing: Crossing, name: str) -> Sheet:
    """A row for each cell that is not blank. The last columns are its time's two, and `name`."""
    down, across, roles = crossing
    headings = [sheet.header[at] for at in across]
    if roles[0] == "year":
        _refuse_seasons(sheet, headings)
    else:
        column = sheet.column(down)
        _refuse_seasons(sheet, [column.texts[at] for at in dict.fromkeys(column.index.tolist())])
    table, cells = sheet.codes[:, across], sheet.grid.cells
    rows, columns = np.nonzero(table)
    if not len(rows):
        raise DataError(f"{sheet.grid.name} has no value under any {roles[1]}")
    labels = [at for at in range(len(sheet.names)) if at != down and at not in across]
    kept = sheet.codes[:, [*labels, down]][rows]
    note = f"read the columns {quoted(headings[0])} to {quoted(headings[-1])} as one series"
    return Sheet(
        replace(sheet.grid, cells=cells + headings),
        header=[*(sheet.header[at] for at in labels), *roles, name],
        names=[*(sheet.names[at] for at in (*labels, down)), roles[1], name],
        codes=np.c_[kept, len(cells) + columns, table[rows, columns]],
        lines=sheet.lines[rows],
        titles=[*sheet.titles, sheet.header[down]],
        notes=[*sheet.notes, note],
    )


def _refuse_seasons(sheet: Sheet, parts: list[str]) -> None:
    """A year that runs from July to June may be named after its start or its end."""
    numbers = [found for part in parts if (found := _month(part) or time_number(part))]
    if (np.diff(numbers) <= 0).any():
        raise DataError(
            f"{sheet.grid.name} has years that begin with {quoted(parts[0])} or are out of order, "
            "so a cell's calendar year is not known. Save a column of dates beside the values"
        )


def _month(text: str) -> int | None:
    return MONTHS.get(names.words(text))


def _is_year(text: str) -> bool:
    return bool(re.fullmatch(r"(?:1[5-9]|2[01])\d\d\*?", text))
