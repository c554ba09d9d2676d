"""One place's filter under one variant: what it was asked, and what it has found so far."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field
from jaxseir.data.series.counts import Counts
from jaxseir.inference.filtering.drift import factor_of
from jaxseir.inference.filtering.ensemble import Checkpoint
from jaxseir.inference.filtering.options import FEW_PEOPLE
from jaxseir.inference.filtering.schedule import Schedule, filled
from jaxseir.inference.filtering.space import Settings, StateSpace
from jaxseir.inference.observation.series import Rows, Series
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch, resolved
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import START


class Variant(NamedTuple):
    """A model, with the values and the priors that set it apart from the others of a track."""

    model: Model
    values: Mapping[str, object]
    priors: Mapping[str, object]


@dataclass(eq=False)
class Filter:
    """Filters with the same `space` and `schedule` can run as one bank.

    Attributes:
        observed: The data, with blank rows in their gaps.
        fixed: Each value by key, as it is if it has no prior and no drift.
        kept: What was known at the end of some legs, by their numbers.
        history: For each series, the fields of `Update` but the last, by row and column.
        given: The keys of the values that the user gave.
        failure: Why the filter could not go on.
    """

    space: StateSpace
    schedule: Schedule
    observed: Observed
    fixed: Arrays
    given: frozenset[str]
    kept: dict[int, Checkpoint] = field(default_factory=dict)
    history: Arrays = field(default_factory=dict)
    failure: str | None = None

    def __post_init__(self) -> None:
        self.history = {r.name: np.full((3, *r.y.shape), np.nan) for r in self.observed.rows}

    @property
    def last_leg(self) -> int:
        return len(self.schedule.ends) - 1

    def inherit(self, other: "Filter") -> None:
        """Take over what a filter of the same question found, up to where the data differ."""
        ours, theirs = self.schedule, other.schedule
        alike = (
            (ours.window, self.observed.clock) == (theirs.window, other.observed.clock)
            and self.space.candidates == other.space.candidates
            and self.space.uncertain.keys() == other.space.uncertain.keys()
            and self.space.step == other.space.step
        )
        if not alike:
            return
        differs = [
            _differs(a, a, b) for a, b in ((ours.ends, theirs.ends), (ours.grid, theirs.grid))
        ]
        for new, old in zip(self.observed.rows, other.observed.rows, strict=True):
            ends = np.append(new.ends, old.ends[len(new.ends) :])
            differs += [
                _differs(ends, *pair) for pair in zip(_by_row(new), _by_row(old), strict=True)
            ]
            differs += [] if _alike(new) == _alike(old) else [-math.inf]
            shared = min(len(new.ends), len(old.ends))
            self.history[new.name][:, :shared] = other.history[old.name][:, :shared]
        until = min(differs) - ours.rounding
        self.kept |= {
            leg: each
            for leg, each in other.kept.items()
            if leg <= self.last_leg and theirs.ends[leg] < until
        }


class Maker:
    """Makes filters, which share their state space and their schedule wherever they can."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._spaces: dict[Hashable, StateSpace] = {}
        self._schedules: dict[Hashable, Schedule] = {}

    def filter(
        self,
        variant: Variant,
        series: Mapping[str, Series],
        values: Mapping[str, object],
        last: np.ndarray,
    ) -> Filter:
        """`last` is the time that it runs to, whether or not its own rows reach so far."""
        observed = Observed(variant.model, series)
        model = observed.model
        for rows in observed.rows:
            _check_period(rows, series[rows.name].counts)
        with in_field("values"):
            given = observed.by_key({**values, **variant.values})
        start = given.pop(START, self.settings.start)
        seasonal = start is None and model.start_date and model.period is not None and model.drift
        start = observed.begin(observed.first if seasonal else start)
        observed.last = max(observed.last, float(observed.clock.numbers(last)))
        observed.rows = [filled(rows, observed.last) for rows in observed.rows]
        observed.last = max(rows.ends[-1] for rows in observed.rows)

        batch = as_batch(model, {k: v for k, v in given.items() if k in observed.model_keys})
        if batch.shape:
            message = "a track takes one value for each name, not a batch. See js.track_many"
            raise InputError(message, code=Code.WRONG_SHAPE, field="values")
        own = {f"{rows.name}.reporting": np.ones(()) for rows in observed.rows}
        own |= {k: observed.own_value(k, v) for k, v in given.items() if k not in batch.members}
        noises = [rows.family.dispersion_key(rows.name) for rows in observed.rows]
        sizes = {key: float(own.pop(key)) for key in noises if key in own}
        initial = resolved(model, batch, model.compartments)
        discrete = self._discrete(observed, sum(float(level.sum()) for level in initial.values()))

        series_kinds = tuple(map(_alike, observed.rows))
        key = id(variant), *sorted(given), *sizes.items(), series_kinds, observed.observer, discrete
        if key not in self._spaces:
            question = observed, variant.priors, given, sizes
            self._spaces[key] = StateSpace(*question, self.settings, discrete)
        space = self._spaces[key]
        if unknown := observed.lags.keys() - {*own, *space.uncertain}:
            message = f"give {min(unknown)!r}, which is in a delay, a value or a prior"
            raise InputError(message, code=Code.MISSING, field="priors")
        for rows in observed.rows:
            if f"{rows.name}.weekday" in {*own, *space.uncertain} and rows.spacing != 1:
                raise DataError(f"weekday effects need daily rows, which {rows.name!r} lacks")
        fixed = batch.members | {name: initial[name] for name in space.guessed if name in initial}
        factors = {*map(factor_of, space.drifting)} & layout_of(space.model).defaults.keys()
        fixed |= {key: value[None] for key, value in own.items()} | dict.fromkeys(
            factors, np.ones(1)
        )
        return Filter(space, self._schedule(observed, start), observed, fixed, frozenset(given))

    def _schedule(self, observed: Observed, start: float) -> Schedule:
        timing = (
            (*_alike(rows), *(array.tobytes() for array in _timing(rows))) for rows in observed.rows
        )
        key = observed.clock, start, *timing
        if key not in self._schedules:
            self._schedules[key] = Schedule(observed.rows, observed.clock, start)
        return self._schedules[key]

    def _discrete(self, observed: Observed, people: float) -> bool:
        if not people > 0:
            raise InputError(
                "the model starts with nobody in it. Check its population", field="values"
            )
        if self.settings.method != "auto":
            return self.settings.method == "particle"
        counted = all(rows.family.counts for rows in observed.rows)
        return counted and bool(observed.model.flows) and 10 <= people <= FEW_PEOPLE


def _check_period(rows: Rows, counts: Counts) -> None:
    unknown = counts.dated and len(counts) == 1 and counts.period is None and counts.spans is None
    if unknown and not rows.level:
        message = f"{rows.name!r} has one row, which does not show how many days it counts"
        raise DataError(f"{message}. Give its period, as in js.Counts(dates, values, period=7)")


def _timing(rows: Rows) -> list[np.ndarray]:
    """What each row has of its own, but for what was observed."""
    waited = np.minimum((math.inf if rows.as_of is None else rows.as_of) - rows.ends, rows.lags[-1])
    begins = rows.ends - rows.spacing if rows.level else rows.begins
    return [begins, rows.ends, waited, *([] if rows.trials is None else [rows.trials])]


def _by_row(rows: Rows) -> list[np.ndarray]:
    limits = np.full((*rows.y.shape, 2), np.nan) if rows.censored is None else rows.censored
    return [rows.y, limits, *_timing(rows)]


def _alike(rows: Rows) -> tuple[Hashable, ...]:
    """What the rows of a series have in common."""
    arrays = rows.mix, rows.lags, rows.probabilities, *([rows.of.mix] if rows.of else [])
    kind = rows.name, rows.output, rows.family, rows.level, rows.delay, rows.reporting
    how = rows.spacing, rows.columns, rows.as_of is None, rows.of and rows.of.output
    return *kind, *how, *(array.tobytes() for array in arrays)


def _differs(times: np.ndarray, new: np.ndarray, old: np.ndarray) -> float:
    """The first of the `times` at which two arrays differ, or at which only one has a row."""
    shared = min(len(new), len(old))
    same = (new[:shared] == old[:shared]) | (np.isnan(new[:shared]) & np.isnan(old[:shared]))
    first = np.argmin(np.append(same.reshape(shared, -1).all(1), False))
    return float(np.append(times, math.inf)[first])
