"""Several rows for one time. They are summed unasked only when nothing suggests otherwise."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxseir.data.messages import AmbiguousDataError, counted, flag, moment, quoted, some
from jaxseir.data.options import COMBINE
from jaxseir.data.parse import names
from jaxseir.data.parse.grid import Column
from jaxseir.data.parse.numbers import is_number, mostly
from jaxseir.data.series.layout import Sheet
from jaxseir.data.series.selection import is_label
from jaxseir.data.series.timeline import holds_dates, holds_seasons


class Observations(NamedTuple):
    """A column's values, each with its time and the row of the sheet that it is in."""

    name: str
    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray


class Policy(NamedTuple):
    """What may be done with several rows for one time.

    Attributes:
        combine: What the user asked for, if anything.
        may_sum: Whether the rows are within a selection, so that a sum is likely to be meant.
        listed: The columns in which the user chose several labels.
        spare: The columns that have no other use, and so may tell rows apart too.
    """

    combine: str | None
    may_sum: bool
    listed: list[int]
    spare: list[int]


def one_a_time(
    sheet: Sheet, seen: Observations, policy: Policy
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The distinct times, a value for each, and notes."""
    times, slot, rows_a_time = np.unique(seen.times, return_inverse=True, return_counts=True)
    last = np.empty(len(times))
    last[slot] = seen.values
    if rows_a_time.max() == 1:
        return times, last, []
    if policy.combine == "last":
        repeated = counted((rows_a_time > 1).sum(), "time")
        return times, last, [f"kept the last of several rows for {repeated}"]
    if policy.combine is None and _are_copies(sheet, seen, slot, len(times)):
        copies = counted(len(slot) - len(times), "row")
        return times, last, [f"left out {copies} that copied another"]

    listed = [sheet.column(at) for at in policy.listed]
    labels, most = [], rows_a_time.max()
    for at in policy.spare:
        distinct = len(np.unique(sheet.column(at).index[seen.rows]))
        # A serial number tells rows apart whatever they are. A few recurring numbers are codes.
        serial, coded = most < distinct == len(slot), distinct == most < len(slot) / 1.5
        if distinct > 1 and not serial and (coded or is_label(sheet, at)):
            labels.append(sheet.column(at))
    labels = listed + sorted(labels, key=lambda column: mostly(is_number, column.sample()))
    key = _key(labels, seen.rows, slot)
    if policy.combine is None:
        doubt = _doubt(labels, key, listed, seen, slot)
        if doubt or not policy.may_sum:
            raise _refusal(sheet, seen, key, times[rows_a_time.argmax()], doubt)
    return times, *_combined(seen, slot, key, policy.combine == "mean")


def _are_copies(sheet: Sheet, seen: Observations, slot: np.ndarray, times: int) -> bool:
    """Whether the rows of each time are the same in every cell, as when downloads overlap."""
    kept = np.empty(times, int)
    kept[slot] = np.arange(len(slot))
    if not np.array_equal(seen.values, seen.values[kept[slot]], equal_nan=True):
        return False
    # Rows that all say 1 are cases, not copies.
    if len(np.unique(seen.values)) < 3:
        return False
    others = seen.rows[kept[slot]]
    return all((codes[seen.rows] == codes[others]).all() for codes in sheet.codes.T)


def _identities(columns: list[Column], rows: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct combination of `start` and the columns' labels."""
    for column in columns:
        start = np.unique(start * len(column.texts) + column.index[rows], return_inverse=True)[1]
    return start


def _key(labels: list[Column], rows: np.ndarray, slot: np.ndarray) -> list[Column]:
    """The fewest columns that tell a time's rows apart, the earlier by preference. None may do."""

    def tells_apart(columns: list[Column]) -> bool:
        return bool(columns) and _identities(columns, rows, slot).max() + 1 == len(rows)

    key = labels
    if not tells_apart(key):
        return []
    for column in reversed(key):
        if tells_apart(fewer := [other for other in key if other != column]):
            key = fewer
    return key


def _doubt(
    labels: list[Column],
    key: list[Column],
    listed: list[Column],
    seen: Observations,
    slot: np.ndarray,
) -> str:
    """Why a sum might count someone twice or mean nothing, if there is any sign of that."""
    if not key:
        return "nothing tells them apart, so they may be parts, revisions or single cases"
    for column in key:
        if column.name in names.MEASURES or holds_dates(column):
            return f"{quoted(column.name)} may tell different measures or revisions apart"
        if column not in listed and (column.name in names.DISEASES or holds_seasons(column)):
            return f"{quoted(column.name)} may tell different diseases or seasons apart"
    for column in labels:
        in_key = column in key
        texts = [column.texts[at] for at in np.unique(column.index[seen.rows])[:5000]]
        for text in texts:
            if is_total(text) or (in_key and not text):
                return f"{quoted(text) if text else 'the blank label'} may be a total of others"
        if in_key and (wide := _overlapping_ages(texts)):
            return f"{quoted(wide)} overlaps another range, so it may be a total of others"
    for column in key:
        # One of a few labels that the user listed may well be the largest by far.
        if column not in listed and (largest := _holding_the_rest(column, seen, slot)):
            return f"{quoted(largest)} is large enough to be a total that holds the others"
    if (seen.values % 1 > 0).any():
        return "they are not whole numbers, so they may be rates, which do not add up"
    if seen.name in names.RATES:
        return f"{quoted(seen.name)} is named as a rate, and rates do not add up"
    return ""


def is_total(label: str) -> bool:
    return label in names.TOTALS or label in ("0+", "00+")


def _overlapping_ages(labels: list[str]) -> str | None:
    found = [
        re.fullmatch(r"\D{0,5}(\d{1,3}) ?(?:\+|(?:[-–_]|to) ?\D?(\d{1,3}))\D*", t) for t in labels
    ]
    ranges = sorted((int(m[1]), -int(m[2] or 999), m[0]) for m in found if m)
    return next((one[2] for one, after in pairwise(ranges) if after[0] < -one[1]), None)


def _holding_the_rest(column: Column, seen: Observations, slot: np.ndarray) -> str | None:
    """The largest label, if it nearly always matches or exceeds the rest together."""
    values, index = np.nan_to_num(seen.values), column.index[seen.rows]
    largest = np.bincount(index, values).argmax()
    own, rest = (np.bincount(slot, values * side) for side in (index == largest, index != largest))
    both = (np.bincount(slot, index == largest) > 0) & (rest > 0)
    share = own[both] / rest[both]
    # Where the rest are split two or three ways over, the total is a half or a third of them.
    signs = (share > 0.9, np.abs(2 * share - 1) < 0.02, np.abs(3 * share - 1) < 0.02)
    return column.texts[largest] if both.any() and max(map(np.mean, signs)) > 0.8 else None


def _refusal(
    sheet: Sheet,
    seen: Observations,
    key: list[Column],
    time: np.float64 | np.datetime64,
    doubt: str,
) -> AmbiguousDataError:
    rows = seen.rows[seen.times == time]
    lines = some(sheet.lines[rows], 3)
    problem = f"{sheet.grid.name} has {len(rows):,} rows for {moment(time)} (lines {lines})"
    cases = f", or give {flag('count_rows')} if each row is one case"
    if not key:
        yearly = isinstance(time, float) and 1800 < time < 2200
        weeks = f". If a column holds weeks, give {flag('time')} its name after the year's"
        return AmbiguousDataError(
            f"{problem}, and {doubt}. Select rows with {flag('where')}, give {flag('combine')} as "
            f"sum, mean or last{cases}{weeks if yearly else ''}",
            "combine",
            COMBINE.choices,
        )
    labels = {c.name: [c.texts[at] for at in np.unique(c.index[seen.rows])[:500]] for c in key}
    apart = " and ".join(f"{quoted(n)} ({some(map(quoted, own), 6)})" for n, own in labels.items())
    why = f", and {doubt}" if doubt else ""
    counts = seen.name in names.COUNTS or seen.name in names.RATES
    return AmbiguousDataError(
        f"{problem}, which differ in {apart}{why}. Select one with "
        f"{flag('where')}, or add them up with {flag('combine')} as sum{'' if counts else cases}",
        "where",
        [f"{name}={label}" for name, own in labels.items() for label in own],
    )


def _combined(
    seen: Observations, slot: np.ndarray, key: list[Column], mean: bool
) -> tuple[np.ndarray, list[str]]:
    """A sum with a missing part is missing, but a part that never has a value is no part."""
    part = _identities(key, seen.rows, np.zeros(len(slot), int))
    reported = np.bincount(part, ~np.isnan(seen.values)) > 0
    counts = reported[part]
    present = np.bincount(slot, counts)
    totals = np.bincount(slot, np.where(counts, seen.values, 0))
    totals[present == 0] = np.nan
    totals = totals / np.maximum(present, 1) if mean else totals
    over = f" over {' and '.join(quoted(column.name) for column in key)}" if key else ""
    notes = [f"{'averaged' if mean else 'summed'} up to {present.max():,.0f} rows a time{over}"]
    if gaps := np.isnan(totals).sum():
        notes.append(f"{counted(gaps, 'time')} left missing, since a part has no value")
    if key and (short := (present < reported.sum()).sum()):
        notes.append(
            f"at {counted(short, 'time')}, some parts have no row, and only the rest count"
        )
    return totals, notes
