"""Excel workbooks, measured before they are opened: a small file can describe a vast sheet."""

import io
import zipfile
from dataclasses import replace
from typing import TYPE_CHECKING

from jaxseir.core.errors import Error, suggestion
from jaxseir.data.io.xlsx import BYTES_PER_CELL, Faults, survey
from jaxseir.data.messages import file_error, option_error
from jaxseir.data.parse.grid import Grid, as_text, check_size, grid_of
from jaxseir.data.parse.names import folded
from jaxseir.data.parse.numbers import is_number

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# In an .xls file, the record of the date system and the start of the one that follows it.
_XLS_1904 = b"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00"


def read_sheets(raw: bytes, name: str, sheet: str | int | None, max_bytes: int) -> dict[str, Grid]:
    """The chosen sheet, or else every visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if raw.startswith(b"PK"):
            date1904, faults = survey(zipfile.ZipFile(io.BytesIO(raw)), name, max_bytes)
        else:
            date1904, faults = _XLS_1904 in raw, {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        titles = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            titles = [_chosen(sheet, [s.name for s in sheets], name)]
        grids, cells_left = {}, max_bytes // BYTES_PER_CELL
        for title in titles:
            label = f"{name}, sheet {title!r}" if len(sheets) > 1 else name
            grid = _grid(book.get_sheet_by_name(title), label, cells_left, faults.get(title, {}))
            grids[title] = replace(grid, date1904=date1904)
            cells_left -= grids[title].codes.size
        return grids
    except (Error, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the reader's Rust is not an Exception
        raise file_error(f"{name} cannot be opened as a workbook: {error}") from None


def _chosen(sheet: str | int, titles: list[str], name: str) -> str:
    by_name = {str(at): title for at, title in enumerate(titles, 1)}
    by_name |= {folded(title): title for title in titles}
    if folded(str(sheet)) not in by_name:
        raise option_error(
            "sheet", f"{name} has no sheet {sheet!r:.60}. {suggestion(sheet, titles)}"
        )
    return by_name[folded(str(sheet))]


def _grid(sheet: "CalamineSheet", name: str, max_cells: int, faults: Faults) -> Grid:
    bottom, right = sheet.end or (0, 0)
    check_size(name, bottom + 1, right + 1, max_cells)
    exact: set[str] = set()
    rows = [[as_text(cell, exact) for cell in row] for row in sheet.to_python(False)]
    for (row, column), text in faults.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    # A label that is merged down over several rows belongs to each of them.
    budget = max_cells
    for (top, left), (last, _) in sheet.merged_cell_ranges or ():
        label = rows[top][left] if top < len(rows) and left < len(rows[top]) else ""
        if label and not is_number(label) and (budget := budget - abs(last - top)) > 0:
            for row in rows[top : last + 1]:
                row[left : left + 1] = [label] if left < len(row) else []
    return replace(grid_of(name, enumerate(rows, 1), max_cells), exact=exact)
