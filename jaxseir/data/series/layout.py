"""Where a grid's table is: below titles, under its names, and above footnotes.

It may have comments, a row of units, two rows of names or none, blank rows, totals, merged labels,
any order of rows and columns, and dates as columns. Names and labels match in any letter case, and
failing that without accents, or as numbers (`6` finds `06`). `NA` is a label like any other.

A row a year with a column a month or a week, or a row a month with a column a year, is one series.
Name one of those columns as `value` to get it alone. Rows are counted as cases if dates repeat and
the only numbers are such as identifiers and ages.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import Code, DataError, suggestion
from jaxseir.data.io.delimited import ALIGNED, SPACES
from jaxseir.data.messages import AmbiguousDataError, counted, flag, option_error, quoted, some
from jaxseir.data.parse import names
from jaxseir.data.parse.dates import is_week_number, stamp, time_number
from jaxseir.data.parse.grid import RECOMPUTE, UNCOMPUTED, Column, Grid, tidy
from jaxseir.data.parse.numbers import is_missing, is_number

ROWS_SEARCHED = 300
_PROSE = re.compile(r"[:*#©]\s*\w|\w:|\w{3} \w+ \w|.{25}")
BLANK, WORD, NUMBER, DATE = range(4)
_SPOILT = re.compile(r"[+-]?inf(inity)?|\D+ \d[\d.,]{4,}", re.I)  # a value, not a name


@dataclass(frozen=True)
class Sheet:
    """A table's rows and the names of its columns. `header` is as written, and may be blank."""

    grid: Grid
    header: list[str]
    names: list[str]
    codes: np.ndarray
    lines: np.ndarray
    titles: list[str]
    notes: list[str]
    _columns: dict[int, Column] = field(default_factory=dict)

    def column(self, at: int) -> Column:
        if at not in self._columns:
            self._columns[at] = Column.of(self.names[at], self.codes[:, at], self.lines, self.grid)
        return self._columns[at]

    def replace_column(self, at: int, codes: np.ndarray) -> None:
        self.codes[:, at] = codes
        self._columns.pop(at, None)

    def matching(self, name: object) -> list[int]:
        """The columns of this name: as spelled, or else in any case, or with any punctuation."""
        wanted = tidy(str(name))
        for key in (str, names.folded, lambda text: names.words(text).replace(" ", "")):
            for known in (self.names, self.header):
                found = [at for at, own in enumerate(known) if key(own) == key(wanted) != ""]
                if found:
                    return found
        return []

    def find(self, name: object, option: str) -> int:
        found = self.matching(name)
        if len(found) > 1:
            candidates = [self.names[at] for at in found]
            raise AmbiguousDataError(
                f"{self.grid.name} has several columns like {quoted(name)}. Give {flag(option)} "
                f"one of {some(map(quoted, candidates), 12)}",
                option,
                candidates,
            )
        if not found:
            hint = suggestion(name, [own for own in self.names if not stamp(own)])
            problem = f"{self.grid.name} has no column {quoted(name)}. {hint}"
            raise option_error(option, problem, Code.UNKNOWN_NAME)
        return found[0]


def find_tables(grids: Mapping[str, Grid]) -> dict[str, Sheet]:
    """The table of each sheet that has one. If none has, the largest sheet's error is raised."""
    tables, errors = {}, []
    for title, grid in grids.items():
        try:
            tables[title] = _find_table(grid)
        except DataError as error:
            errors.append((grid.codes.size, error))
    if not tables:
        raise max(errors, key=lambda pair: pair[0])[1] if errors else DataError("there is no sheet")
    return tables


def _find_table(grid: Grid) -> Sheet:
    if len(grid.codes) <= grid.headed:
        raise DataError(f"{grid.name} is empty")
    notes = list(grid.notes)
    if grid.headed:
        return _sheet(grid, grid.row(0), slice(1, None), [], notes)
    kinds = _kinds(grid, grid.codes[:ROWS_SEARCHED])
    usual = _usual_kinds(kinds)
    data = _is_data(kinds, usual)
    head = int(data.argmax())
    numbered = data.sum() > 1 and _names_by_number(grid.row(head), usual)
    data[head] &= not numbered
    if numbered and (kinds[head + 1, usual == NUMBER] == DATE).sum() > len(usual) / 2:
        head += 1  # week numbers, over the dates that they stand for
    if not data.any():
        if UNCOMPUTED in grid.cells:
            raise DataError(f"{grid.name} has formulas with no stored value. {RECOMPUTE}")
        start = quoted(" ".join(grid.row(0)))
        raise DataError(f"{grid.name} has no rows of numbers or dates. It begins {start}")
    # A stray date or number among the titles is not yet the table.
    steady = data & np.append(data[1:], True) & np.append(data[2:], [True, True])[: len(data)]
    top = int((steady if steady.any() else data).argmax())
    head = head if numbered else _header_row(grid, kinds, usual, top)
    if head is None:
        while top and _is_spoilt_data(grid, kinds, top - 1):
            top -= 1
    first = top if head is None else head + 1
    while first < top and not (kinds[first, usual > BLANK] > WORD).any() and _is_units(grid, first):
        notes.append(f"left out line {grid.lines[first]}, below the column names")
        first += 1
    header = [""] * len(usual) if head is None else _header(grid, head)
    titles = [tidy(" ".join(grid.row(at))) for at in range(top if head is None else head)]
    if titles:
        notes.append(
            f"left out {counted(len(titles), 'line')} above the table: {quoted(titles[0])}"
        )
    end = _end(grid, usual, top)
    if end < len(grid.codes):
        below = counted(len(grid.codes) - end, "line")
        notes.append(f"left out {below} below the table: {quoted(tidy(' '.join(grid.row(end))))}")
    if head is not None:
        _refuse_second_table(grid, head, slice(first, end - 1), usual)
    header = _lined_up(grid, header, slice(first, end), usual)
    return _sheet(grid, header, slice(first, end), titles, notes)


def _kinds(grid: Grid, codes: np.ndarray) -> np.ndarray:
    def kind(text: str) -> int:
        if is_number(text):
            return NUMBER
        if grid.words and names.folded(text) in grid.words:
            return WORD
        if is_missing(text):
            return BLANK
        return DATE if stamp(text) else WORD if time_number(text) is None else NUMBER

    used, index = np.unique(codes, return_inverse=True)
    return np.array([kind(grid.cells[code]) for code in used], int)[index.reshape(codes.shape)]


def _usual_kinds(kinds: np.ndarray) -> np.ndarray:
    """NUMBER or DATE for the columns that mostly hold such, and BLANK for the others."""
    rows = kinds[(kinds > WORD).any(1)]
    words, numbers, dates = ((rows == kind).sum(0) for kind in (WORD, NUMBER, DATE))
    return np.where(numbers + dates > words, np.where(dates > numbers, DATE, NUMBER), BLANK)


def _is_data(kinds: np.ndarray, usual: np.ndarray) -> np.ndarray:
    kinds, usual = kinds[:, usual > BLANK], usual[usual > BLANK]
    fitting = ((kinds == usual) | (kinds == NUMBER)).sum(1)
    return fitting > (kinds > BLANK).sum(1) - fitting


def _names_by_number(cells: list[str], usual: np.ndarray) -> bool:
    """Whether a row is names such as `week, 2019, 2020` or `place, 1, 2, 3...`"""
    if len(cells) < 3 or not any(cell.isalpha() for cell in names.words(cells[0]).split()[-1:]):
        return False
    if usual[0] > BLANK and names.time_role(cells[0]) and not stamp(cells[0]):
        return True
    numbered = [cell for cell in cells[1:] if time_number(cell) is not None]
    steps = np.array([time_number(cell) for cell in numbered], float)
    if len(numbered) > 2 and all(map(is_week_number, numbered)):
        return True
    fewest = 2 if names.time_role(cells[0]) == "month" else 3
    if len(steps) < fewest or (np.diff(steps) != 1).any():
        return False
    return 1500 < steps[0] < 2200 or not is_number(numbered[0]) or len(steps) > 6


def _is_spoilt_data(grid: Grid, kinds: np.ndarray, at: int) -> bool:
    """Whether a row is filled like the data below it, with some value or what is left of one."""
    if ((grid.codes[at] > 0) != (grid.codes[at + 1] > 0)).any():
        return False
    cells = np.array(grid.row(at), object)[kinds[at + 1] > WORD]
    return any(is_number(c) or stamp(c) or is_missing(c) or _SPOILT.fullmatch(c) for c in cells)


def _is_units(grid: Grid, at: int) -> bool:
    """Whether a row holds only such as `(persons)`, `-` and `#date`."""
    cells = grid.row(at)
    return UNCOMPUTED not in cells and all(is_missing(cell) or cell[0] in "([#" for cell in cells)


class _Fit(NamedTuple):
    """How well a row would do as the names of the columns, the weightiest sign first."""

    not_units: bool
    mostly_covers: bool
    names_time: bool
    columns_named: int
    wordy: bool


def _header_row(grid: Grid, kinds: np.ndarray, usual: np.ndarray, top: int) -> int | None:
    """The row above the data that best names its columns."""
    used = (grid.codes[top : top + 50] > 0).any(0)
    best, best_fit = None, None
    for at in range(top):
        cells, filled = grid.row(at), grid.codes[at] > 0
        timed = any(names.time_role(cell) for cell in cells[:50] if len(cell) < 40)
        named = np.isin(kinds[at], (WORD, DATE)) & (kinds[at] != usual) & (usual > BLANK)
        numbers = (kinds[at] == NUMBER) & (usual == NUMBER)
        said = [cells[column] for column in np.flatnonzero(named)]
        if ((kinds[at] == DATE) & (usual == DATE)).any() or all(map(_SPOILT.fullmatch, said)):
            continue
        if best is not None and cells == grid.row(best):  # downloads that were joined
            continue
        covered = int((filled & used).sum())
        if covered < min(2, used.sum()) and not (filled[used][-1] and used.sum() == 2):
            continue
        if named.sum() > numbers.sum() or (timed and named.any() and numbers.sum() < 3):
            units = sum(cell[:1] in ("(", "[", "#") for cell in cells) > covered / 2
            beyond = int((filled & ~used).sum()) if grid.separator in (SPACES, ALIGNED) else 0
            plain = not all(re.search(r"\d", cell) for cell in said)
            fit = _Fit(
                not_units=not units,
                mostly_covers=2 * covered >= used.sum(),
                names_time=timed and not beyond,
                columns_named=covered - beyond,
                wordy=plain or len(said) > 1,
            )
            # Of two rows that fit alike, the upper names groups of columns, unless it has the time.
            if best_fit is None or fit >= best_fit or (at == top - 1 and _spans(grid, best, at)):
                best, best_fit = at, fit
    return best


def _spans(grid: Grid, upper: int | None, lower: int) -> bool:
    """Whether the lower row fills gaps that the upper one leaves."""
    return upper == lower - 1 and bool(((grid.codes[lower] > 0) > (grid.codes[upper] > 0)).any())


def _header(grid: Grid, at: int) -> list[str]:
    """Names that are blank or repeated are completed from the row above."""
    header = grid.row(at)
    header[0] = re.sub(r"^#+ *(?=\w)", "", header[0])
    if at and grid.lines[at - 1] == grid.lines[at] - 1 and (grid.codes[at - 1, 1:] > 0).any():
        seen, group = Counter(header), ""
        for column, upper in enumerate(grid.row(at - 1)):
            group, own = upper or group, header[column]
            if not own and grid.separator in (SPACES, ALIGNED):
                break  # the rest of a longer title
            header[column] = f"{group} {own}".strip() if own and seen[own] > 1 else own or upper
    return header


def _end(grid: Grid, usual: np.ndarray, top: int) -> int:
    """The row after the last that has a number or a date where the table has them."""
    start = max(top, len(grid.codes) - ROWS_SEARCHED)
    kinds = _kinds(grid, grid.codes[start:])
    valued = np.count_nonzero(kinds[:, usual > BLANK] > WORD, axis=1) > 0
    # A row that follows on with no value, and is no sentence, is a row of the table all the same.
    follows = np.diff(grid.lines[start:], prepend=0) == 1
    brief = [not any(map(_is_prose, grid.row(at))) for at in range(start, len(grid.codes))]
    if grid.separator in (SPACES, ALIGNED):
        rows = _is_data(kinds, usual)
    else:
        rows = valued | (brief & follows & np.append(True, valued[:-1]))
        if UNCOMPUTED in grid.cells:
            rows |= brief & follows & (grid.codes[start:] == grid.cells.index(UNCOMPUTED)).any(1)
    return start + int(np.flatnonzero(rows)[-1]) + 1 if rows.any() else len(grid.codes)


def _is_prose(cell: str) -> bool:
    return bool(_PROSE.search(cell)) and not is_missing(cell)


def _refuse_second_table(grid: Grid, head: int, body: slice, usual: np.ndarray) -> None:
    """Names may come again, where downloads were joined, but not other names or another order."""
    header, rows = grid.codes[head], grid.codes[body]
    worded = _kinds(grid, header[None])[0] == WORD
    for at in np.flatnonzero(worded & (usual > BLANK))[:50]:
        for row in np.flatnonzero(rows[:, at] == header[at])[:ROWS_SEARCHED] + body.start:
            if [*map(names.words, grid.row(row))] != [*map(names.words, grid.row(head))]:
                raise DataError(
                    f"{grid.place(grid.lines[row])} begins another table, with other columns. "
                    "Save each table as a file of its own"
                )


def _lined_up(grid: Grid, header: list[str], body: slice, usual: np.ndarray) -> list[str]:
    """Refuses rows whose fields are not under their names."""
    if grid.separator is None:
        return header
    filled = grid.codes[body] > 0
    reach = filled.shape[1] - filled[:, ::-1].argmax(1)
    common = int(np.bincount(reach).argmax())
    named = max((at + 1 for at, name in enumerate(header) if name), default=common)
    spaced = grid.separator in (SPACES, ALIGNED)
    if common == named + 1 == reach.min() and _has_row_names(grid, body, usual):
        return ["", *header[:-1]]
    if not spaced and not any(header) and common == 1:
        return header
    if spaced and named != common:  # names with spaces in them
        named, header = common, [""] * len(header)
    for row in np.flatnonzero(reach != named if spaced else reach > named)[:ROWS_SEARCHED]:
        own = _kinds(grid, grid.codes[body][row : row + 1])
        # What stands well apart from the table is a remark in the margin.
        spilt = spaced or (
            (own[0, named - 1 : named + 1] == NUMBER).any()
            and own[0, named] != WORD
            and filled[row, named : named + 2].any()
        )
        if spilt and _is_data(own, usual)[0]:
            remedy = (
                "Where spaces separate, write a blank as NA, and quote a label of two words"
                if spaced
                else f"Put quotes round any number or label that has {grid.separator!r} in it"
            )
            raise DataError(
                f"{grid.place(grid.lines[body][row])} has {counted(reach[row], 'field')}, but the "
                f"table has {named}. {remedy}"
            )
    return header


def _has_row_names(grid: Grid, body: slice, usual: np.ndarray) -> bool:
    """R writes no name over its column of row names."""
    first = [grid.cells[code] for code in grid.codes[body][:ROWS_SEARCHED, 0]]
    counting = first == [str(at + 1) for at in range(len(first))]
    return usual[0] == BLANK or (counting and (grid.separator != "," or usual[1] != NUMBER))


def _sheet(
    grid: Grid, header: list[str], body: slice, titles: list[str], notes: list[str]
) -> Sheet:
    codes = grid.codes[body]
    kept = [at for at, filled in enumerate(codes.max(0)) if filled or header[at]]
    header = [header[at] for at in kept]
    total, seen, unique = Counter(header), Counter(), []
    for at, name in enumerate(header, 1):
        seen[name] += 1
        distinct = f"{name} ({seen[name]})" if total[name] > 1 else name
        unique.append(distinct if name else f"column {at}")
    codes = codes if len(kept) == codes.shape[1] else codes[:, kept]
    return Sheet(grid, header, unique, codes, grid.lines[body], titles, notes)
