"""Excel workbooks, measured before they are opened: a small file can describe a vast sheet."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, TYPE_CHECKING
from xml.parsers import expat

from jaxseir.core.errors import DataError, Error, suggestion
from jaxseir.data.messages import file_error, option_error, too_large
from jaxseir.data.parse.grid import Grid, as_text, check_size, grid_of
from jaxseir.data.parse.names import folded
from jaxseir.data.parse.numbers import is_number

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

BYTES_PER_CELL = 32  # what the reader takes for each cell of a sheet's rectangle, filled or not


def read_sheets(raw: bytes, name: str, sheet: str | int | None, max_bytes: int) -> dict[str, Grid]:
    """The chosen sheet, or else every visible one."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if raw.startswith(b"PK"):
            _measure(zipfile.ZipFile(io.BytesIO(raw)), name, max_bytes)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        titles = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            titles = [_chosen(sheet, [s.name for s in sheets], name)]
        grids, cells_left = {}, max_bytes // BYTES_PER_CELL
        for title in titles:
            label = f"{name}, sheet {title!r}" if len(sheets) > 1 else name
            grids[title] = _grid(book.get_sheet_by_name(title), label, cells_left)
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


def _grid(sheet: "CalamineSheet", name: str, max_cells: int) -> Grid:
    bottom, right = sheet.end or (0, 0)
    check_size(name, bottom + 1, right + 1, max_cells)
    exact: set[str] = set()
    rows = [[as_text(cell, exact) for cell in row] for row in sheet.to_python(False)]
    # A label that is merged down over several rows belongs to each of them.
    budget = max_cells
    for (top, left), (last, _) in sheet.merged_cell_ranges or ():
        label = rows[top][left] if top < len(rows) and left < len(rows[top]) else ""
        if label and not is_number(label) and (budget := budget - abs(last - top)) > 0:
            for row in rows[top : last + 1]:
                row[left] = label
    return replace(grid_of(name, enumerate(rows, 1), max_cells), exact=exact)


def _measure(archive: zipfile.ZipFile, name: str, max_bytes: int) -> None:
    error = too_large(f"{name} unpacks to more than {max_bytes:,} bytes, the limit")
    if sum(member.file_size for member in archive.infolist()) > max_bytes:
        raise error
    extent = _Extent(name, max_bytes // BYTES_PER_CELL)
    for member in archive.infolist():
        # Python stops at the stated size, and fails on the checksum if that was false.
        with archive.open(member) as part:
            extent.read(part)
            for _ in _blocks(part):
                pass
    lengths = extent.string_lengths
    if sum(uses * lengths[at] for at, uses in extent.uses.items() if at < len(lengths)) > max_bytes:
        raise error


def _blocks(part: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: part.read(2**20), b"")


class _Extent:
    """Follows a workbook's XML for how far its values reach, and how often each string is used."""

    def __init__(self, name: str, max_cells: int) -> None:
        self.name, self.cells_left = name, max_cells
        self.string_lengths: list[int] = []
        self.uses: dict[int, int] = {}

    def read(self, part: IO[bytes]) -> None:
        self.row = self.column = self.height = self.width = 0
        self.shared = self.in_strings = False
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.CharacterDataHandler = self._start, self._text
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        try:
            for block in _blocks(part):
                parser.Parse(block)
        except expat.ExpatError:
            if self.row or self.in_strings or re.search(r"\.(xml|rels)$", part.name, re.I):
                raise
        self.cells_left -= self.height * self.width

    def _refuse_doctype(self, kind: str, *_: object) -> None:
        if kind != "svg":
            raise DataError(f"{self.name} declares XML entities, which no workbook does")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            self.column, self.shared = self.column + 1, attributes.get("t") == "s"
            if place := re.fullmatch(r"\$?([A-Z]+)\$?(\d+)", attributes.get("r", "").upper()):
                self.row, self.column = int(place[2]), 0
                for letter in place[1][:8]:
                    self.column = 26 * self.column + ord(letter) - 64
        elif tag in ("v", "is") and (self.row > self.height or self.column > self.width):
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            check_size(self.name, self.height, self.width, self.cells_left)
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif tag == "si":
            self.in_strings = True
            self.string_lengths.append(0)

    def _text(self, text: str) -> None:
        if self.in_strings:
            self.string_lengths[-1] += len(text)
        elif self.shared and text.strip().isdecimal():
            self.uses[int(text)] = self.uses.get(int(text), 0) + 1
