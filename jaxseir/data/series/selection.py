"""Which rows are wanted, and which column holds the values."""

import re
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise

import numpy as np

from jaxseir.core.errors import suggestion
from jaxseir.data.messages import AmbiguousDataError, flag, option_error, quoted, some
from jaxseir.data.parse import names
from jaxseir.data.parse.grid import UNCOMPUTED, Column, as_text, tidy
from jaxseir.data.parse.numbers import is_number, mostly, number
from jaxseir.data.series.layout import Sheet
from jaxseir.data.series.timeline import holds_dates

_TRUTHS = dict.fromkeys(("true", "1", "yes", "t", "y", "wahr"), True)
_TRUTHS |= dict.fromkeys(("false", "0", "no", "f", "n", "falsch"), False)


def fill_down(sheet: Sheet, at: int, time_columns: list[int]) -> list[str]:
    """A pivot table gives a label once, to the left of the first of its rows."""
    codes = sheet.codes[:, at]
    given = np.flatnonzero(codes)
    once_each = codes[0] and len(set(codes[given].tolist())) == len(given) <= len(codes) / 2
    return _filled(sheet, at) if once_each and at < min(time_columns, default=0) else []


def fill_years(sheet: Sheet) -> list[str]:
    """A printed table gives each year once, to the left of its first week or month."""
    for at, roles in enumerate(pairwise(map(names.time_role, sheet.header))):
        codes = sheet.codes[:, at]
        beside = roles[0] == "year" and roles[1] in ("week", "month")
        if beside and codes[0] and np.count_nonzero(codes) <= len(codes) / 2:
            return _filled(sheet, at)
    return []


def _filled(sheet: Sheet, at: int) -> list[str]:
    codes = sheet.codes[:, at]
    given = np.flatnonzero(codes)
    sheet.replace_column(at, codes[given].repeat(np.diff(given, append=len(codes))))
    return [f"gave each label of {quoted(sheet.names[at])} to the blank cells below it"]


def selected_rows(sheet: Sheet, where: Mapping[str, list[object]]) -> np.ndarray:
    """The rows that have one of the wanted labels in each of the named columns."""
    kept = np.ones(len(sheet.codes), bool)
    for name, wanted in where.items():
        column = sheet.column(sheet.find(name, "where"))
        matches = [at for label in wanted for at in _matching(column, label)]
        before, kept = kept, kept & np.isin(column.index, matches)
        if not kept.any():
            left = [column.texts[at] for at in np.unique(column.index[before])]
            raise option_error(
                "where",
                f"no row of {sheet.grid.name} meets every condition. With the others, "
                f"{quoted(column.name)} is {some(map(quoted, left), 12)}",
            )
    return np.flatnonzero(kept)


def rows_labelled(sheet: Sheet, columns: Iterable[int], label: str) -> dict[str, list[object]]:
    """The condition for the rows that have this label in one of the columns, if any has it."""
    holding = [
        at for at in columns if label.casefold() in map(str.casefold, sheet.column(at).texts)
    ]
    if len(holding) > 1:
        raise option_error("value", f"several columns have {quoted(label)}. Use {flag('where')}")
    return {sheet.names[at]: [label] for at in holding}


def _bare(label: str) -> str:
    """A label without its letter case, spaces, footnote marks and any markup left in it."""
    return re.sub(r"</?[a-z][^<>]{0,200}>|&nbsp;|[*`†‡ ]", "", label.casefold()) or label


def _matching(column: Column, label: object) -> list[int]:
    """Labels match in any letter case; failing that without accents, or as numbers (06 and 6)."""
    wanted = tidy(as_text(label, set()))
    for key in (_bare, names.folded, number, lambda text: _TRUTHS.get(text.lower())):
        if (goal := key(wanted)) is not None:
            found = [at for at, text in enumerate(column.texts) if key(text) == goal]
            if found:
                return found
    hint = suggestion(wanted, [text[:100] for text in column.texts[:20_000] if text])
    if "," in wanted:
        hint += " For several labels, give a list, or repeat --where."
    if column.grid.notes and not wanted.isascii():  # the note on a guessed encoding
        hint += f" Note that {column.grid.notes[0]}."
    raise option_error("where", f"no row has {quoted(wanted)} in {quoted(column.name)}. {hint}")


def split_rows(column: Column, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The rows of each label, with `5-9` before `10-14`. Letter case makes no new label."""
    first: dict[str, int] = {}
    same = np.array([first.setdefault(_bare(text), at) for at, text in enumerate(column.texts)])
    index = same[column.index[rows]]
    order = np.argsort(index, kind="stable")
    labels, starts = np.unique(index[order], return_index=True)
    parts = zip(labels, np.split(rows[order], starts[1:]), strict=True)

    def natural(label: str) -> list[int | str]:
        pieces = re.split(r"(\d{1,18})", names.folded(label))
        return [label[:1] != "<", *(int(p) if at % 2 else p for at, p in enumerate(pieces))]

    return dict(sorted(((column.texts[at], own) for at, own in parts), key=lambda p: natural(p[0])))


def is_label(sheet: Sheet, at: int) -> bool:
    """Whether a column says what a row is about, rather than how much."""
    column = sheet.column(at)
    if not _is_numeric(column) or holds_dates(column):
        return True
    if column.name in names.IDENTIFIERS and column.name not in names.COUNTS:
        return True
    padded = any(re.fullmatch(r"0\d+", text) for text in column.sample())
    return padded and column.name not in names.COUNTS


def value_column(sheet: Sheet, taken: Collection[int], times: np.ndarray) -> int | None:
    """The one column that could hold the values, or None for a list of cases."""
    free = [at for at in range(len(sheet.names)) if at not in taken]
    numeric = [at for at in free if _is_numeric(sheet.column(at))]
    amounts = [
        at for at in numeric if not (is_label(sheet, at) or names.time_role(sheet.header[at]))
    ]
    amounts = [at for at in amounts if not _numbers_the_rows(sheet, at)] or amounts
    rows_a_time = np.unique(times[np.isfinite(times)], return_counts=True)[1]
    if rows_a_time.max(initial=0) > 1:
        amounts = [at for at in amounts if not _numbers_the_cases(sheet.column(at))]
    if len(amounts) == 1:
        return amounts[0]
    if not amounts and rows_a_time.max(initial=0) == 1 and len(numeric) == 1 == len(free):
        return numeric[0]
    uneven = len(set(rows_a_time)) > 1
    if not amounts:
        # A column that is named as counts, but is blank or unreadable, makes no list of cases.
        spoilt = [at for at in free if sheet.names[at] in names.COUNTS and not _is_words(sheet, at)]
        if uneven and not spoilt:
            return None
        if len(spoilt) == 1 and any(map(is_number, sheet.column(spoilt[0]).texts)):
            return spoilt[0]
    candidates = [sheet.names[at] for at in amounts or numeric]
    shown = some(map(quoted, candidates), 24)
    problem = (
        f"has several columns that could be the values: {shown}. Choose one"
        if amounts
        else "has no column that is clearly of values. Name it"
    )
    counting = f", or give {flag('count_rows')} if each row is one case"
    counting = counting if uneven or not amounts else ""
    raise AmbiguousDataError(
        f"{sheet.grid.name} {problem} with {flag('value')}{counting}", "value", candidates
    )


def _is_numeric(column: Column) -> bool:
    return mostly(is_number, column.sample()) or {*column.sample()} - {""} == {UNCOMPUTED}


def _is_words(sheet: Sheet, at: int) -> bool:
    return mostly(lambda text: not re.search(r"\d", text), sheet.column(at).sample())


def _numbers_the_cases(column: Column) -> bool:
    if column.name in names.COUNTS or not all(text.isdecimal() for text in column.texts):
        return False
    serials = np.array([number(text) for text in column.texts], float)[column.index]
    return bool((np.diff(serials) > 0).all() and np.median(np.diff(serials)) == 1)


def _numbers_the_rows(sheet: Sheet, at: int) -> bool:
    """The unnamed first column that pandas and R write."""
    unnamed = at == 0 and sheet.header[0] in ("", "X", "#") and any(sheet.header)
    return unnamed and len(sheet.column(at).texts) >= len(sheet.codes) - 1
