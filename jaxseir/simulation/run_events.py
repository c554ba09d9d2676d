"""What was triggered in a run, as a table and as text."""

from collections.abc import Mapping
from datetime import date

import numpy as np

from jaxseir.core.calendar import time_text
from jaxseir.core.display import columns, number

EVENTS_SHOWN = 20

Log = Mapping[str, np.ndarray]
"""A row for each event: `member`, a flat index; `name`, `kind`, `time`; any `group`."""


def as_log(stored: Mapping[str, object]) -> Log:
    kinds = {"member": int, "name": object, "kind": object, "time": float}
    empty = dict.fromkeys(kinds, ())
    return {k: np.asarray(v, kinds.get(k, object)) for k, v in (empty | dict(stored)).items()}


def event_columns(log: Log, members: Mapping[str, int]) -> dict[str, np.ndarray]:
    """With a column for each axis of `members`, which gives their lengths."""
    places = np.unravel_index(log["member"], (*members.values(),)) if members else ()
    return dict(zip(members, places, strict=True)) | {k: log[k] for k in log if k != "member"}


def event_lines(log: Log, members: tuple[int, ...], start_date: date | None) -> list[str]:
    """Each event of a single run, or for a batch of the shape `members` how often each came."""
    if not len(log["time"]):
        return ["Nothing was triggered"]
    if members:
        return ["", _by_rule(log, int(np.prod(members)), start_date)]
    table = {"triggered": log["name"]} | {k: log[k] for k in ("group", "kind", "time") if k in log}
    rows = [
        (*row, *([time_text(start_date, row[-1])] if start_date else []))
        for row in zip(*(column[:EVENTS_SHOWN] for column in table.values()), strict=True)
    ]
    more = len(log["time"]) - len(rows)
    header = [*table, *(["date"] if start_date else [])]
    return ["", columns(header, rows), *([f"and {more:,} more in run.events"] if more else [])]


def _by_rule(log: Log, count: int, start_date: date | None) -> str:
    rows = []
    for name in dict.fromkeys(log["name"]):
        begun = (log["name"] == name) & (log["kind"] != "end")
        members, first = np.unique(log["member"][begun], return_index=True)
        if members.size:
            median = time_text(start_date, np.median(log["time"][begun][first]))
            rows.append(
                (name, f"{number(100 * members.size / count, 4)}%", begun.sum() / count, median)
            )
    return columns(("triggered", "in members", "mean count", "median first time"), rows)
