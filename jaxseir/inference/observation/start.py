"""When a run starts if the user does not say, and the delayed rows that come too early for it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import DataError
from jaxseir.data.series.counts import GraveNote
from jaxseir.inference.observation.rows import Clock, Rows
from jaxseir.model.model import Model


def starts_on_its_date(model: Model) -> bool:
    """A seasonal model with drift is for any year, and its date only sets the calendar."""
    return model.start_date is not None and not (model.period is not None and model.drift)


def default_start(series: Sequence[Rows], first: float) -> float:
    """`first`, where the first row begins. A delay leaves it there, since the seed belongs to it.

    Only if every series reports something from before then is it earlier, by the shortest delay.
    """
    if all(np.any(rows.y[_too_early(rows, first)] > 0) for rows in series):
        return first - min(rows.least_lag for rows in series)
    return first


def since(rows: Rows, start: float, clock: Clock, grave: bool = False) -> Rows:
    """Without the rows that report what happened before the start, which no run could explain.

    If that is `grave`, the note is a warning.
    """
    early = _too_early(rows, start)
    if not np.any(rows.rough[early] > 0):
        return rows
    before = f"what happened before the start, {clock.words(start)}"
    if early.all():
        message = f"all of {rows.name!r} reports {before}. Give an earlier start"
        raise DataError(message, field="start")
    last = clock.words(rows.ends[early][-1])
    note = f"left out the rows up to {last}, which report {before}. An earlier start would use them"
    note = GraveNote(note) if grave and early.sum() > 1 else note
    return replace(rows.without(early), notes=(*rows.notes, note))


def _too_early(rows: Rows, start: float) -> np.ndarray:
    happened = rows.ends - rows.least_lag
    return happened < start if rows.level else happened <= start
