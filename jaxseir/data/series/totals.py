"""Whether one label of a column is the total of the others."""

import re
from itertools import pairwise

import numpy as np

from jaxseir.data.messages import quoted
from jaxseir.data.parse import names

_ONLY_TOTAL = re.compile(
    r"(grand )?total[esn]*|totaal|alle?|all (ages|sexes|persons|groups|regions|states)|overall"
    r"|(ins)?gesamt|sum(me)?"
)


def is_total(label: str) -> bool:
    return label in names.TOTALS or label in ("0+", "00+")


def total_label(
    texts: list[str], index: np.ndarray, values: np.ndarray, cell: np.ndarray
) -> int | None:
    """The label that is a total beyond doubt. The rows of one `cell` differ only in their label.

    It equals the sum of several others, or it is named as nothing but a total and is the largest.
    """
    sizes = np.bincount(index, np.nan_to_num(values))
    used = np.unique(index)
    named = [at for at in used[:5000].tolist() if _ONLY_TOTAL.fullmatch(names.words(texts[at]))]
    for label in dict.fromkeys([*named[:5], int(sizes.argmax())]):
        share = _shares(index == label, values, cell)
        several = is_total(texts[label]) or (len(used) > 2 and len(share) > 2)
        if share.size and several and np.mean(np.abs(share - 1) < 1e-3) > 0.8:
            return label
        if share.size and label in named and sizes[label] == sizes.max():
            return label
    return None


def total_among(labels: list[str], table: np.ndarray) -> list[str]:
    """Any column of a table that is the total of the others."""
    cell, index = np.indices(table.shape).reshape(2, -1)
    found = total_label(labels, index, table.ravel(), cell)
    return [] if found is None else [labels[found]]


def sign_of_total(
    texts: list[str],
    index: np.ndarray,
    values: np.ndarray,
    slot: np.ndarray,
    tells_apart: bool,
    by_size: bool,
) -> str:
    """Any reason to think that one label holds others. Only a name counts in a spare column."""
    used = [texts[at] for at in np.unique(index)[:5000]]
    for text in used:
        if is_total(text) or (tells_apart and not text):
            return f"{quoted(text) if text else 'the blank label'} may be a total of others"
    if not tells_apart:
        return ""
    if wide := _overlapping_ages(used):
        return f"{quoted(wide)} overlaps another range, so it may be a total of others"
    largest = np.bincount(index, np.nan_to_num(values)).argmax()
    share = _shares(index == largest, values, slot)
    # Where the rest are split two or three ways over, the total is a half or a third of them.
    signs = (share > 0.9, np.abs(2 * share - 1) < 0.02, np.abs(3 * share - 1) < 0.02)
    if by_size and share.size and max(map(np.mean, signs)) > 0.8:
        return f"{quoted(texts[largest])} is large enough to be a total that holds the others"
    return ""


def _shares(own: np.ndarray, values: np.ndarray, slot: np.ndarray) -> np.ndarray:
    """Some rows over the rest, in each slot that has both."""
    mine, rest = (np.bincount(slot, np.nan_to_num(values) * side) for side in (own, ~own))
    both = (np.bincount(slot, own & ~np.isnan(values)) > 0) & (rest > 0)
    return mine[both] / rest[both]


def _overlapping_ages(labels: list[str]) -> str | None:
    found = [
        re.fullmatch(r"\D{0,5}(\d{1,3}) ?(?:\+|(?:[-–_]|to) ?\D?(\d{1,3}))\D*", t) for t in labels
    ]
    ranges = sorted((int(m[1]), -int(m[2] or 999), m[0]) for m in found if m)
    return next((one[2] for one, after in pairwise(ranges) if after[0] < -one[1]), None)
