"""A bank of filters: all their members go through each leg as one batch."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxseir.core.machine import check_memory
from jaxseir.inference.filtering import drift, kalman, resampling
from jaxseir.inference.filtering.ensemble import Checkpoint, Ensemble, Members, gathered
from jaxseir.inference.filtering.filters import Filter
from jaxseir.inference.filtering.legs import Legs
from jaxseir.inference.filtering.likelihoods import Observation, Update
from jaxseir.inference.filtering.space import MEMBER
from jaxseir.model.spec import layout_of
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.stochastic import rounded_at_random

MOST_MEMBERS = 100_000
KEPT_BYTES, FEWEST_KEPT = 100e6, 5
"""A bank keeps its latest ensembles up to this size. Earlier ones are found again when needed."""


class Bank:
    """Filters of one state space and one schedule, for different places.

    `more` names outputs that the members follow besides those that were observed.
    """

    def __init__(self, filters: Sequence[Filter], more: Sequence[str] = ()) -> None:
        first = filters[0]
        self.filters, self.space, self.schedule = filters, first.space, first.schedule
        self.candidates, observed = len(first.space.candidates), first.observed
        outputs = tuple(dict.fromkeys([*observed.observer.outputs, *more]))
        self.legs = Legs(self.space, observed, self.schedule.ends[0], outputs)
        self._failures: dict[int, str] = {}
        fixed = {key: np.concatenate([each.fixed[key] for each in filters]) for key in first.fixed}
        self._fixed = {key: a[:1] if (a == a[0]).all() else a for key, a in fixed.items()}
        self._of_members = self.fixed(self.candidates * self.space.size)
        by_series = zip(*(each.observed.rows for each in filters), strict=True)
        self._seen = [
            (
                self._stacked([rows.y for rows in own]),
                self._stacked([rows.censored for rows in own]),
            )
            for own in by_series
        ]

    def fixed(self, members: int) -> Arrays:
        """The values that have no prior, for so many members of each place."""
        fixed = {key: a if len(a) == 1 else a.repeat(members, 0) for key, a in self._fixed.items()}
        return fixed | {MEMBER: np.arange(members * len(self.filters))}

    def run(self, advance: Callable[[int], None]) -> None:
        """Go on from what the filters have kept, to the last row."""
        last = self.filters[0].last_leg
        advance(len(self.filters) * (self._kept(last) + 1))
        for leg, ensemble in self.ensembles(range(self._kept(last) + 1, last + 1), record=True):
            size = sum(array.nbytes for array in jax.tree.leaves(ensemble))
            stale = leg - max(int(KEPT_BYTES / size), FEWEST_KEPT)
            for place, each in enumerate(self.filters):
                each.kept[leg] = Checkpoint(ensemble, place)
                each.kept.pop(stale, None)
            advance(len(self.filters))
        ((_, final),) = self.ensembles([last])
        lost = np.isinf(final.evidence).reshape(-1, self.candidates).all(1)
        for place in np.flatnonzero(lost).tolist():
            self.filters[place].failure = self._failures.get(place, "no member could give the rows")

    def ensembles(
        self, legs: Iterable[int], record: bool = False
    ) -> Iterator[tuple[int, Ensemble]]:
        """What is known at the end of each of these legs, which rise."""
        now, ensemble = -1, None
        for leg in legs:
            if (kept := self._kept(leg)) > now:
                checkpoints = [each.kept[kept] for each in self.filters]
                now, ensemble = kept, gathered(checkpoints, self.candidates)
            while ensemble is None or now < leg:
                now += 1
                with np.errstate(all="ignore"):
                    ensemble = self._updated(self._predicted(ensemble, now), now, record)
            yield leg, ensemble

    def _stacked(self, arrays: Sequence[np.ndarray | None]) -> Any:
        """Each place's, for each of its filters."""
        return None if arrays[0] is None else np.array(arrays).repeat(self.candidates, 0)

    def _kept(self, leg: int) -> int:
        """The latest leg up to this one that every filter has kept, or -1."""
        if self.legs.outputs != self.legs.observed.observer.outputs:
            return -1
        earlier = (at for at in range(leg, -1, -1) if at in self.filters[0].kept)
        return next((at for at in earlier if all(at in each.kept for each in self.filters)), -1)

    def _prior(self) -> Ensemble:
        filters, space = len(self.filters) * self.candidates, self.space
        numbers = layout_of(space.model).size() + self.schedule.window
        check_memory(100.0 * filters * space.size * numbers, "the filter's members")
        noise = {name: np.tile(each.log_prior, (filters, 1)) for name, each in space.noise.items()}
        members = space.first_members(len(self.filters))
        return Ensemble(
            self._steadied(members) if space.steady else members, noise, np.zeros(filters)
        )

    def _steadied(self, members: Members) -> Members:
        """Centre the level of the `steady` candidates' rate where the first Rt is `STEADY_RT`."""
        space, places, (name,) = self.space, len(self.filters), self.space.drifting
        pair = jax.tree.map(lambda array: 0 * array[:: self.candidates, :2], members)
        pair.points[name][:, 1] = 1
        values, start = space.values(self.fixed(2), pair), self.schedule.ends[:1].repeat(2)
        rt = replace(self.legs, outputs=("Rt",)).solved(pair, values, start).outputs["Rt"]
        as_given, raised = np.log(rt).reshape(places, 2, 1, 1).swapaxes(0, 1)
        level = (np.log(drift.STEADY_RT) - as_given) / (raised - as_given)
        points = members.points[name].reshape(places, self.candidates, -1).copy()
        own = points[:, -space.steady :]
        # A rate that Rt hardly depends on stays at its guess.
        matters = np.isfinite(level) & (np.abs(raised - as_given) > 0.25)
        own[:] = np.where(matters, level + own * drift.STEADY_SD / space.guessed[name], own)
        return members._replace(points=members.points | {name: points.reshape(-1, space.size)})

    def _predicted(self, ensemble: Ensemble | None, leg: int) -> Ensemble:
        space, rng = self.space, self.space.generator(1, leg)
        members, noise, evidence = ensemble or self._prior()
        if leg:
            which = np.arange(len(evidence))[:, None] % self.candidates
            members = space.drifted(members, which, self.schedule.length(leg), rng)
        values = space.values(self._of_members, members)
        members, _, lost = self.legs.advanced(members, values, self.schedule, leg, rng)
        if space.discrete and not leg:
            members = members._replace(state=_whole(members.state, rng))
        for at, why in lost.items():
            self._failures.setdefault(at // self.candidates, why)
        if lost:
            evidence = np.where(np.isin(np.arange(len(evidence)), [*lost]), -np.inf, evidence)
        return Ensemble(members, noise, evidence)

    def _updated(self, ensemble: Ensemble, leg: int, record: bool) -> Ensemble:
        observations, places, space = [], [], self.space
        values = space.series_values(self._of_members, ensemble.members)
        for at, row, means in self.legs.expected(ensemble.members, values, self.schedule, leg):
            sensor, (y, limits) = self.legs.observed.observer.series[at], self._seen[at]
            trials, sizes = self.schedule.series[at].trials, space.noise[sensor.name].sizes
            for column in range(y.shape[2]):
                own = y[:, row, column], None if limits is None else limits[:, row, column]
                tested = None if trials is None else trials[row, column]
                if tested is None or tested > 0:
                    observations.append(
                        Observation(sensor, *own, tested, means[..., column], sizes)
                    )
                    places.append((sensor.name, row, column))
        if not observations:
            return ensemble
        if space.discrete:
            after, updates = resampling.updated(ensemble, observations, space.generator(2, leg))
        else:
            after, updates = kalman.updated(space.model, ensemble, observations)
        after = after._replace(evidence=np.where(np.isnan(after.evidence), -np.inf, after.evidence))
        if record:
            self._record(zip(places, updates, strict=True), after.weights(self.candidates))
        return after

    def _record(
        self, updates: Iterable[tuple[tuple[str, int, int], Update]], weights: np.ndarray
    ) -> None:
        for (name, row, column), update in updates:
            found = np.array(update[:3]).reshape(3, *weights.shape)
            mixed = np.where(weights > 0, weights * found, 0).sum(2)
            for each, own in zip(self.filters, mixed.T, strict=True):
                each.history[name][:, row, column] = own


def banks(filters: Iterable[Filter]) -> list[Bank]:
    """A stochastic path depends on its place in the batch, so particle filters run apart."""
    alike: dict[tuple[int, int], list[Filter]] = {}
    for each in filters:
        alike.setdefault((id(each.space), id(each.schedule)), []).append(each)
    found = []
    for group in alike.values():
        space = group[0].space
        most = 1 if space.discrete else max(MOST_MEMBERS // (space.size * len(space.candidates)), 1)
        found += [Bank(group[at : at + most]) for at in range(0, len(group), most)]
    return found


def _whole(state: Arrays, rng: np.random.Generator) -> Arrays:
    shape = next(iter(state.values())).shape[:2]
    members = {name: array.reshape(-1, *array.shape[2:]) for name, array in state.items()}
    rounded = rounded_at_random(members, rng.random(shape).ravel())
    return {name: rounded[name].reshape(array.shape) for name, array in state.items()}
