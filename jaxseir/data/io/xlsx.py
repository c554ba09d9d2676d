"""What an .xlsx file's XML tells, and the reader of its cells does not.

That is its size, which is needed before it is opened; its date system; and which of its cells
hold an error or a formula with no stored value, since the reader gives those as blank.
"""

import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.parsers import expat

from jaxseir.core.errors import DataError
from jaxseir.data.messages import too_large
from jaxseir.data.parse.grid import UNCOMPUTED, check_size

BYTES_PER_CELL = 32  # what the reader takes for each cell of a sheet's rectangle, filled or not

Faults = dict[tuple[int, int], str]
"""The text for some cells, by row and column from 0."""


def survey(archive: zipfile.ZipFile, name: str, max_bytes: int) -> tuple[bool, dict[str, Faults]]:
    """Whether dates count from 1904, and each sheet's faults. Refuses a file past the limit."""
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
    faults = {
        title: extent.faults.get(extent.parts.get(key, ""), {})
        for title, key in extent.keys.items()
    }
    return extent.date1904, faults


def _blocks(part: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: part.read(2**20), b"")


class _Extent:
    """Follows a workbook's XML for how far its values reach, and how often each string is used."""

    def __init__(self, name: str, max_cells: int) -> None:
        self.name, self.cells_left = name, max_cells
        self.string_lengths: list[int] = []
        self.uses: dict[int, int] = {}
        self.date1904 = False
        self.keys: dict[str, str] = {}  # A sheet's title leads to a key, and that to its part.
        self.parts: dict[str, str] = {}
        self.faults: dict[str, Faults] = {}

    def read(self, part: IO[bytes]) -> None:
        self.row = self.column = self.height = self.width = 0
        self.in_strings, self.tag, self.kind = False, "", ""
        self.part = part.name.lower()
        self.found = self.faults[self.part] = {}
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
        self.previous, self.tag = self.tag, tag
        if tag == "c":
            self.column, self.kind = self.column + 1, attributes.get("t", "")
            if place := re.fullmatch(r"\$?([A-Z]+)\$?(\d+)", attributes.get("r", "").upper()):
                self.row, self.column = int(place[2]), 0
                for letter in place[1][:8]:
                    self.column = 26 * self.column + ord(letter) - 64
        elif tag in ("v", "is", "f"):
            self._content(tag)
        elif tag == "row":
            self.row, self.column = int(attributes.get("r", self.row + 1)), 0
        elif tag == "si":
            self.in_strings = True
            self.string_lengths.append(0)
        elif tag == "workbookPr" and "date1904" in attributes:
            self.date1904 = attributes["date1904"] in ("1", "true")
        elif tag == "sheet":
            keys = [key for name, key in attributes.items() if name.endswith(":id")]
            self.keys[attributes.get("name", "")] = "".join(keys[:1])
        elif tag == "Relationship" and self.part.endswith("/workbook.xml.rels"):
            target = attributes.get("Target", "").lower()
            self.parts[attributes.get("Id", "")] = (
                target[1:] if target[:1] == "/" else f"xl/{target}"
            )

    def _content(self, tag: str) -> None:
        # Rules of validation, below the cells, have formulas too.
        if tag == "f" and self.previous != "c":
            return
        if self.row > self.height or self.column > self.width:
            self.height, self.width = max(self.height, self.row), max(self.width, self.column)
            check_size(self.name, self.height, self.width, self.cells_left)
        if tag == "f" and min(self.row, self.column) > 0:
            self.found[self.row - 1, self.column - 1] = UNCOMPUTED
        elif self.kind in ("str", "inlineStr"):  # Text may well be empty.
            self.found.pop((self.row - 1, self.column - 1), None)

    def _text(self, text: str) -> None:
        if self.in_strings:
            self.string_lengths[-1] += len(text)
            return
        if self.kind == "s" and text.strip().isdecimal():
            self.uses[int(text)] = self.uses.get(int(text), 0) + 1
        if self.tag == "v" and text.strip():
            self.found.pop(place := (self.row - 1, self.column - 1), None)
            if self.kind == "e" and min(place) >= 0:
                self.found[place] = text[:20]
