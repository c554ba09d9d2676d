"""Cells to numbers, whatever their decimal mark and thousands separator.

Thousands may be set off by commas, points, spaces or apostrophes. A mark after a number, as in
`12*`, `12 p` or `12%`, is left out. A blank, `NA`, `-`, `>100`, a word, `#REF!` and a formula with
no stored value are NaN.

`<5`, `<=5` and `≤5` are NaN too, but keep their limits. Among whole numbers `<5` is 0 to 4, or 1 to
4 if the column shows zeros but nothing from 1 to 4. Among fractions it is 0 to 5. A sum of rows has
the sums of their limits, and a fit leaves a range of over 128 counts missing. A suppressed
cumulative count, or a mark listed in `missing`, has no limits.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxseir.core.errors import DataError
from jaxseir.data.messages import AmbiguousDataError, counted, flag, quoted, some
from jaxseir.data.parse import names
from jaxseir.data.parse.grid import RECOMPUTE, UNCOMPUTED, Column

_PLAIN = str.maketrans("．，＋－−–‐’٫", ".,+----'.")
_SWAPPED = str.maketrans(".,", ",.")
_GROUPED = r"[1-9]\d{0,2}(?:(?:,\d{3})+|(?:[ ']\d{3})+)|[1-9]\d?(?:,\d\d)+,\d{3}"
_NUMBER = re.compile(rf"[+-]?(?=\.?\d)(?:{_GROUPED}|\d*)(?:\.\d*)?(?:[eE][+-]?\d+)?")
_FOOTNOTE = re.compile(r" ?(?:[*†‡§%¹²³⁰-⁹]+|\[\w{1,2}\]|\([a-zA-Z*]\)| [ep])$")
_CENSORED = re.compile(r"([<>≤≥]=?) ?(\d+(?:[.,]\d+)?)")
_NO_VALUE = re.compile(
    rf"[\W_]*|n[./]? ?[ad]\.?|nan|nat|null|none|x|<na>|#[\w/]+[!?]?|missing|{UNCOMPUTED}", re.I
)
_GIVE_MARK = f"Give the decimal mark with {flag('decimal')}, '.' or ','"
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.I)


def number(text: str, mark: str = ".") -> float | None:
    """The number that a cell holds, if it holds one with this decimal mark."""
    if len(text) > 60:
        return None
    if text.isdecimal():
        return float(text)
    text = _FOOTNOTE.sub("", text).translate(_PLAIN)
    if mark == ",":
        text = text.translate(_SWAPPED)
    return float(re.sub("[, ']", "", text)) if _NUMBER.fullmatch(text) else None


def is_number(text: str) -> bool:
    return number(text) is not None or number(text, ",") is not None


def is_missing(text: str) -> bool:
    """Whether a cell is blank, or a usual mark for no value."""
    return "∞" not in text and bool(_NO_VALUE.fullmatch(text) or _CENSORED.fullmatch(text))


def limits(texts: Sequence[str], values: np.ndarray, mark: str = ".") -> np.ndarray:
    """The least and the most that each cell such as `<5` may be, and NaN for the other cells.

    Among whole numbers, `<5` is at most 4. It is at least 1 if zeros are shown, and only they.
    """
    found, shown = np.full((len(texts), 2), np.nan), values[np.isfinite(values)]
    for at in np.flatnonzero(np.isnan(values)).tolist():
        if (cell := _CENSORED.fullmatch(texts[at].strip())) and cell[1][0] in "<≤":
            most = number(cell[2], mark) or number(cell[2], ".,".replace(mark, "")) or 0.0
            whole = not (most % 1 or (shown % 1).any())
            most -= whole and cell[1] == "<"
            zeros = whole and most > 0 and {*shown[shown <= most]} == {0}
            found[at] = (zeros, most) if most >= 0 else np.nan
    return found


def mostly(test: Callable[[str], object], texts: Iterable[str]) -> bool:
    """Whether at least half of the cells that hold anything pass a test."""
    passed = [bool(test(text)) for text in texts if not is_missing(text)]
    return 2 * sum(passed) >= len(passed) > 0


@dataclass(frozen=True)
class Numbers:
    """A column, and the number for each of its distinct texts. NaN is missing or unreadable.

    `guessed` is whether a cell such as 1,234 was read as thousands with no proof in its column.
    `censored` holds the `limits` of each text.
    """

    column: Column
    distinct: np.ndarray
    unreadable: np.ndarray
    notes: list[str]
    guessed: bool
    censored: np.ndarray

    def at(self, rows: np.ndarray) -> np.ndarray:
        return self.distinct[self.column.index[rows]]

    def check(self, rows: np.ndarray) -> list[str]:
        """Refuses an unreadable cell among `rows`. Gives notes on the rest."""
        index, texts = self.column.index[rows], self.column.texts
        if (bad := np.argwhere(self.unreadable[index])).size:
            raise DataError(
                f"{self.column.place(rows[bad[0, 0]])}: {quoted(texts[index[tuple(bad[0])]])} in "
                f"{quoted(self.column.name)} is not a finite number. Correct it, or list it in "
                f"{flag('missing')}"
            )
        notes, absent = list(self.notes), np.isnan(self.distinct[index])
        if absent.any():
            marks = some(
                quoted(texts[at]) if texts[at] else "blank" for at in np.unique(index[absent])
            )
            notes.append(
                f"{counted(absent.sum(), 'value')} of {quoted(self.column.name)} left missing, "
                f"not zero ({marks})"
            )
            if UNCOMPUTED in texts and (index == texts.index(UNCOMPUTED)).any():
                notes[-1] += f". {RECOMPUTE}"
            dashes = "-" in texts and (index == texts.index("-")).sum() > 1
            if dashes and not (self.distinct == 0).any():
                notes.append("no value is 0, so '-' may stand for it. If so, write 0 in its place")
        if marked := [texts[at] for at in np.unique(index[~absent]) if _FOOTNOTE.search(texts[at])]:
            notes.append(f"left out the marks after numbers such as {quoted(marked[0])}")
        return notes


def read_numbers(
    column: Column,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    remedy: str = _GIVE_MARK,
) -> Numbers:
    """Words are missing values, but a cell with digits that is no number is unreadable.

    `remedy` is what to advise if the decimal mark is in doubt.
    """
    texts = column.texts
    typed = np.array([text in column.grid.exact for text in texts])
    point, comma = _both_ways(texts)
    comma[typed] = point[typed]
    marks = {mark.casefold() for mark in missing}
    absent = np.array([text.casefold() in marks for text in texts])
    absent |= np.isin(point, [n for mark in marks if (n := number(mark)) is not None])
    point[absent] = comma[absent] = np.nan

    if decimal is not None:
        usual = decimal == "."
        values = point if usual else comma
    else:
        usual = _mark(column, point, comma, remedy) == "."
        first, second = (point, comma) if usual else (comma, point)
        values = np.where(np.isnan(first), second, first)
    unreadable = np.isinf(values)
    for at in np.flatnonzero(np.isnan(values) & ~absent):
        suspect = re.search(r"\d", texts[at]) or _INFINITE.fullmatch(texts[at])
        unreadable[at] = bool(suspect) and not is_missing(texts[at])
    notes = []
    punctuated = np.flatnonzero(np.isfinite(values) & (point != comma))
    example = next((at for at in punctuated if "," in texts[at] or values[at] != point[at]), None)
    if example is None and punctuated.size and not _shown_marks(point, comma):
        example = punctuated[0]
    if example is not None and decimal is None:
        notes.append(f"read numbers such as {quoted(texts[example])} as {values[example]:.12g}")
    guessed = bool((abs(values) > np.fmin(abs(point), abs(comma))).any())
    guessed = guessed and not _shown_marks(point, comma)
    values = np.where(unreadable, np.nan, values)
    censored = np.where(absent[:, None], np.nan, limits(texts, values, "." if usual else ","))
    return Numbers(column, values, unreadable, notes, guessed, censored)


def _both_ways(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    point, comma = (np.array([number(text, mark) for text in texts], float) for mark in ".,")
    return point, comma


def _shown_marks(point: np.ndarray, comma: np.ndarray) -> dict[str, int]:
    """How many cells can be read with only the one decimal mark."""
    only = {".": np.isnan(comma) & ~np.isnan(point), ",": np.isnan(point) & ~np.isnan(comma)}
    return {mark: int(cells.sum()) for mark, cells in only.items() if cells.any()}


def _mark(column: Column, point: np.ndarray, comma: np.ndarray, remedy: str) -> str:
    """The decimal mark, which matters only for cells such as 1.234 and 1,234."""
    doubtful = np.isfinite(point) & np.isfinite(comma) & (point != comma)
    if not doubtful.any():
        return "."
    marks = _shown_marks(point, comma)
    if 5 * sum(marks.values()) < doubtful.sum():
        marks = _likely_marks(column, point, comma, doubtful)
    if len(marks) == 1:
        return next(iter(marks))
    first = int(doubtful.argmax())
    small, large = sorted((point[first], comma[first]), key=abs)
    cell = quoted(column.texts[first]) + (f" in {quoted(column.name)}" if column.name else "")
    problem = f"{column.place_of(first)}: {cell} may be {small:.12g} or {large:.12g}"
    raise AmbiguousDataError(f"{problem}. {remedy}", "decimal", ".,")


def _likely_marks(
    column: Column, point: np.ndarray, comma: np.ndarray, doubtful: np.ndarray
) -> set[str]:
    """The decimal marks that anything speaks for, where the column's own cells hardly do."""
    grid, texts = column.grid, [column.texts[at] for at in np.flatnonzero(doubtful)]
    written, other = (",", ".") if "," in texts[0] else (".", ",")
    others = [text for text in grid.cells[:20_000] if text not in grid.exact]
    shown = set(_shown_marks(point, comma) or _shown_marks(*_both_ways(others)))

    runs_on = _runs_on(np.fmax(abs(point), abs(comma))[column.index], doubtful[column.index])
    always, ever = runs_on.size and runs_on.mean() >= 0.9, runs_on.size and runs_on.mean() > 0.1
    if written == "." and grid.separator == ",":
        # Thousands set off by points are so rare among commas that they need every sign.
        if always and len(texts) > 2:
            return shown | {","}
        return shown or ({".", ","} if ever else {"."})
    # Beside a plain 12, a decimal would not be written 1.200.
    if always or (ever and any(text.endswith("0") for text in texts)):
        return shown | {other}
    if shown:
        return shown
    if _among_whole_numbers(column, point, doubtful, written):
        return {other}
    if grid.separator == ",":
        return {"."} if ever or runs_on.size < 4 else {".", ","}
    if grid.separator == ";":
        return {","} if written == "," and runs_on.size > 1 and not ever else {".", ","}
    return {"."} if written == "." and not ever else {".", ","}


def _among_whole_numbers(
    column: Column, point: np.ndarray, doubtful: np.ndarray, written: str
) -> bool:
    """Whether a few cells such as 1,340 stand among whole numbers, all too small to be grouped."""
    plain = np.isfinite(point) & ~doubtful
    if plain[column.index].sum() <= doubtful[column.index].sum():
        return False
    if (point[plain] % 1).any() or abs(point[plain]).max() >= 1000:
        return False
    # The mark that is usual for decimals with this separator needs a further sign.
    if written != ("," if column.grid.separator == ";" else "."):
        return True
    padded = any(column.texts[at].endswith("0") for at in np.flatnonzero(doubtful))
    return padded and column.name in names.COUNTS and column.name not in names.RATES


def _runs_on(thousands: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
    """For each doubtful cell beside a plain one, whether it is nearer to that read as thousands.

    So 990 then 1.120 runs on as thousands, and 1 then 1.250 does not.
    """
    sizes, doubtful = thousands.ravel(), doubtful.ravel()
    sizes, doubtful = sizes[sizes > 0], doubtful[sizes > 0]
    meets = np.flatnonzero(doubtful[1:] != doubtful[:-1])
    marked, plain = meets + doubtful[meets + 1], meets + doubtful[meets]
    return sizes[marked] < math.sqrt(1000) * sizes[plain]
