"""Several rows for one time. They are summed unasked only when nothing suggests otherwise.

That is within a selection, such as the provinces of the country that `where` names, and only if no
row may be a total. These suggest one: a label such as `Total`, `All` or a blank; age bands that
overlap; one unlisted label that matches or exceeds the rest together; a column of different
measures, diseases or seasons; and values that are not whole or are named as rates. A sum with a
missing part is missing.

`combine="sum"` never adds a sure total to its parts, but takes it in their place. A sure total
equals the sum of the other labels, whatever its name, or is named as a total and is the largest. A
label with a weaker sign is summed, and named in the notes.
"""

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
from jaxseir.data.series.totals import sign_of_total, total_label


class Observations(NamedTuple):
    """A column's values, each with its time and the row of the sheet that it is in.

    `censored` holds the least and the most that a suppressed value may be.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    censored: np.ndarray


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
    """The distinct times, for each its value and the two limits of a censored one, and notes."""
    times, slot, rows_a_time = np.unique(seen.times, return_inverse=True, return_counts=True)
    last = np.empty((len(times), 3))
    last[slot] = np.c_[seen.values, seen.censored]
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
        if 1 < distinct < most and sheet.names[at] not in names.COUNTS:
            # Beside other labels, codes are fewer than a time's rows, but come at every time.
            pairs = _identities([sheet.column(at)], seen.rows, slot).max() + 1
            coded = pairs >= 0.8 * distinct * len(times) and len(times) > 1
        if distinct > 1 and not serial and (coded or is_label(sheet, at)):
            labels.append(sheet.column(at))
    labels = listed + sorted(labels, key=lambda column: mostly(is_number, column.sample()))
    key = _key(labels, seen.rows, slot)
    if policy.combine is None:
        doubt = _doubt(labels, key, listed, seen, slot)
        if doubt or not policy.may_sum:
            raise _refusal(sheet, seen, key, times[rows_a_time.argmax()], doubt)
    settled: dict[Column, str] = {}
    if policy.combine == "sum" and key:
        kept, settled = _without_parts(seen, slot, key)
        seen, slot = Observations(seen.name, *(part[kept] for part in seen[1:])), slot[kept]
    notes = list(settled.values())
    unsettled = [column for column in labels if column not in settled]
    if policy.combine and (sign := _total_sign(unsettled, key, listed, seen, slot)):
        notes.append(
            f"{sign}, and was {'summed' if policy.combine == 'sum' else 'averaged'} with them"
        )
    values, said = _combined(seen, slot, key, policy.combine == "mean", whole=not settled)
    return times, values, notes + said


def _without_parts(
    seen: Observations, slot: np.ndarray, key: list[Column]
) -> tuple[np.ndarray, dict[Column, str]]:
    """The rows to sum, and notes. A total that is beyond doubt stands for its parts."""
    kept, notes = np.arange(len(slot)), {}
    for column in key:
        rows, values = seen.rows[kept], seen.values[kept]
        cell = _identities([other for other in key if other != column], rows, slot[kept])
        if (label := total_label(column.texts, column.index[rows], values, cell)) is not None:
            total = column.index[rows] == label
            given = np.bincount(cell, total & ~np.isnan(values)) > 0
            alone = np.bincount(cell, ~total) == 0
            kept = kept[total == (given | alone)[cell]]
            notes[column] = (
                f"{quoted(column.texts[label])} in {quoted(column.name)} is the total of the other "
                "rows, so it was taken in their place, and not added to them"
            )
    return kept, notes


def _total_sign(
    labels: list[Column],
    key: list[Column],
    listed: list[Column],
    seen: Observations,
    slot: np.ndarray,
) -> str:
    for column in labels:
        # One of a few labels that the user listed may well be the largest by far.
        own = column.texts, column.index[seen.rows], seen.values, slot
        if sign := sign_of_total(*own, column in key, by_size=column not in listed):
            return sign
    return ""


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
    if sign := _total_sign(labels, key, listed, seen, slot):
        return sign
    if (seen.values % 1 > 0).any():
        return "they are not whole numbers, so they may be rates, which do not add up"
    if seen.name in names.RATES:
        return f"{quoted(seen.name)} is named as a rate, and rates do not add up"
    return ""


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
    seen: Observations, slot: np.ndarray, key: list[Column], mean: bool, whole: bool
) -> tuple[np.ndarray, list[str]]:
    """A sum with a missing part is missing, but a part that never has a value is no part."""
    part = _identities(key, seen.rows, np.zeros(len(slot), int))
    reported = np.bincount(part, ~np.isnan(seen.values)) > 0
    counts = reported[part]
    present = np.bincount(slot, counts)
    columns = seen.values, *np.where(np.isnan(seen.values), seen.censored.T, seen.values)
    table = np.transpose([np.bincount(slot, np.where(counts, each, 0)) for each in columns])
    table[present == 0] = np.nan
    table = table / np.maximum(present, 1)[:, None] if mean else table
    totals = table[:, 0]
    table[~np.isnan(totals), 1:] = np.nan
    over = f" over {' and '.join(quoted(column.name) for column in key)}" if key else ""
    notes = [f"{'averaged' if mean else 'summed'} up to {present.max():,.0f} rows a time{over}"]
    notes = notes if whole or present.max() > 1 else []
    if gaps := np.isnan(totals).sum():
        notes.append(f"{counted(gaps, 'time')} left missing, since a part has no value")
    if key and whole and (short := (present < reported.sum()).sum()):
        notes.append(
            f"at {counted(short, 'time')}, some parts have no row, and only the rest count"
        )
    return table, notes
