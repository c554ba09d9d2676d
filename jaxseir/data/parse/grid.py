"""Any file's cells as text. Each distinct text is kept, and later parsed, only once."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import chain, count, islice

import numpy as np

from jaxseir.data.messages import too_large

Index = int | np.integer | np.ndarray
MAX_COLUMNS = 20_000
UNCOMPUTED = "a formula with no stored value"
"""The text of such a cell, as programs write into workbooks."""
RECOMPUTE = "Open the workbook in a spreadsheet program and save it, which stores the values"
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00\ufeff\u200b\u200e\u200f\u00ad]")


@dataclass(frozen=True)
class Grid:
    """The rows that hold anything.

    Attributes:
        name: The file, and the sheet if there are several.
        cells: The distinct texts. The first is blank.
        codes: For each row and column, an index into `cells`.
        lines: Each row's line in the file, from 1.
        exact: The texts that came from stored numbers, so that their point is a decimal point.
        separator: What separated the fields, in a text file.
        headed: Whether the first row is known to hold the names.
        words: Names that are looked for, in lower case, though they may look like `x` or `d1`.
        date1904: Whether serial dates count from 1904, as in some workbooks.
    """

    name: str
    cells: list[str]
    codes: np.ndarray
    lines: np.ndarray
    exact: set[str] = field(default_factory=set)
    separator: str | None = None
    headed: bool = False
    notes: tuple[str, ...] = ()
    words: frozenset[str] = frozenset()
    date1904: bool = False

    def row(self, at: int) -> list[str]:
        return [self.cells[code] for code in self.codes[at].tolist()]

    def place(self, line: Index) -> str:
        if self.headed:
            return f"{self.name}, row {line - 1}"
        return f"{self.name}, {'row' if self.separator is None else 'line'} {line}"


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `texts[index[i]]`. Columns that are read as one give `index` a second axis."""

    name: str
    texts: list[str]
    index: np.ndarray
    lines: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, name: str, codes: np.ndarray, lines: np.ndarray, grid: Grid) -> "Column":
        used, index = np.unique(codes, return_inverse=True)
        texts = [grid.cells[code] for code in used.tolist()]
        return cls(name, texts, index.reshape(codes.shape), lines, grid)

    def sample(self, size: int = 200) -> list[str]:
        """Some of the distinct texts, from all through the column."""
        return self.texts[:: 1 + len(self.texts) // size]

    def place(self, row: Index) -> str:
        return self.grid.place(self.lines[row])

    def place_of(self, text: Index) -> str:
        """Where the text with this index first comes."""
        return self.place(np.argwhere(self.index == text)[0, 0])


def check_size(name: str, rows: int, columns: int, max_cells: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > max_cells:
        raise too_large(
            f"{name} is too large, with {rows:,} rows or more of {columns:,} columns. The limits "
            f"are {MAX_COLUMNS:,} columns and {max_cells:,} cells"
        )


def grid_of(name: str, rows: Iterable[tuple[int, Sequence[str]]], max_cells: int) -> Grid:
    """From (line, fields), which may differ in length."""
    known: dict[str, int] = defaultdict(count(1).__next__, {"": 0})
    lines, lengths, codes = [], [], []
    height, width, rows = 0, 0, iter(rows)
    while block := list(islice(rows, 2000)):
        numbers, fields = zip(*block, strict=True)
        height, width = height + len(block), max(width, *map(len, fields))
        check_size(name, height, width, max_cells)
        lines.append(np.array(numbers, np.int32))
        lengths.append(np.fromiter(map(len, fields), np.int32))
        codes.append(np.fromiter(map(known.__getitem__, chain.from_iterable(fields)), np.int32))
    table = np.zeros((height, width), np.int32)
    if height:
        table[np.arange(width) < np.concatenate(lengths)[:, None]] = np.concatenate(codes)
    return tidied(name, list(known), table, np.concatenate([np.zeros(0, np.int32), *lines]))


def tidied(name: str, texts: list[str], codes: np.ndarray, lines: np.ndarray) -> Grid:
    """Texts that differ only in spaces or in unseen characters become one, and blank rows go."""
    known: dict[str, int] = defaultdict(count(1).__next__, {"": 0})
    codes = np.fromiter((known[tidy(text)] for text in texts), np.int32)[codes]
    filled = codes.any(1)
    return Grid(name, list(known), codes[filled], lines[filled])


def tidy(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _UNSEEN.sub("", text))
    if text.startswith('="') and text.endswith('"'):  # how exports keep Excel off a leading zero
        text = text[2:-1]
    return " ".join(text.split())


def as_text(cell: object, exact: set[str]) -> str:
    """A stored value as text. That of a fraction is added to `exact`."""
    if isinstance(cell, str):
        return cell
    if cell is None:
        return ""
    if isinstance(cell, date):
        return cell.isoformat()[:10]
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace")
    text = str(cell)
    if not isinstance(cell, bool) and hasattr(cell, "as_integer_ratio"):
        text = text.removesuffix(".0")
        if "." in text:
            exact.add(text)
    return text
