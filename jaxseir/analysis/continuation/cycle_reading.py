"""From orbits on their meshes to the cycles, branches and points of a diagram."""

from collections.abc import Sequence

import numpy as np

from jaxseir.analysis.continuation.arclength import Traced
from jaxseir.analysis.continuation.cycle_results import Cycle, CycleBranch
from jaxseir.analysis.continuation.cycle_set import CycleSet, samples_at
from jaxseir.analysis.continuation.cycles import Sample
from jaxseir.analysis.continuation.diagram import Branch, Point
from jaxseir.analysis.orbits.orbit import Orbit
from jaxseir.runtime.mapping import Arrays


class CycleReader:
    """With forcing, a branch whose orbits do not move is one of `equilibria`."""

    def __init__(self, found: CycleSet, infected: Sequence[str]) -> None:
        self.found, self.system, system = found, found.system, found.system
        names = [name for name in system.model.compartments if name in system.names]
        each = system.as_values(np.eye(len(system.indices)), 0.0)
        self._shapes = {name: each[name].shape[1:] for name in names}
        rows = {name: each[name].reshape(len(system.indices), -1).T for name in names}
        self._entries = np.vstack([*rows.values()])
        self._sums = {name: row.sum(0) for name, row in rows.items()}
        if len(infected) > 1:
            self._sums[" + ".join(infected)] = np.sum([self._sums[name] for name in infected], 0)
        self.moving, self.still = [], []
        for branch in found.branches():
            still = all(sample.orbit.swing.max(initial=0) < 1e-9 for sample in branch.samples)
            (self.still if still else self.moving).append(branch)

    @property
    def has_disease_free(self) -> bool:
        faces = (branch.samples[0].orbit.face for branch in self.found.traced)
        return any(not face.present[self.system.infected].any() for face in faces)

    def at(self, value: float) -> list[Cycle]:
        along = self.found.axis.place(value)
        samples = [each for branch in self.moving for each in samples_at(branch.samples, along)]
        return [self._cycle(sample, value) for sample in samples]

    def cycles(self) -> list[CycleBranch]:
        return [*map(self._cycle_branch, self.moving)]

    def equilibria(self) -> list[Branch]:
        return [*map(self._branch, self.still)]

    def points(self) -> list[Point]:
        return [
            Point(
                kind,
                self.found.value(sample.orbit),
                self.system.as_values(sample.orbit.state),
                direction,
                frequency,
                period=sample.orbit.period,
                ranges=self._ranges(sample.orbit),
            )
            for kind, sample, frequency, direction, _ in self.found.points()
        ]

    def _cycle(self, sample: Sample, value: float) -> Cycle:
        system, orbit, word = self.system, sample.orbit, _stability(sample)
        kind, absent = self._named(orbit)
        extremes = self._extremes(orbit)
        low, high = (
            {name: each[..., end][()] for name, each in extremes.items()} for end in (0, 1)
        )
        path = system.as_values(orbit.states.reshape(-1, len(system.indices)))
        return Cycle(
            *(kind, value, orbit.period, sample.floquet.multipliers, word, word == "stable"),
            *(low, high, absent, system.as_values(orbit.state)),
            times=system.at + np.maximum.accumulate(orbit.times.ravel()),
            states={name: path[name] for name in self._shapes},
        )

    def _cycle_branch(self, branch: Traced[Sample]) -> CycleBranch:
        orbits = [sample.orbit for sample in branch.samples]
        words, (kind, absent) = tuple(map(_stability, branch.samples)), self._named(orbits[0])
        extremes, ranges = (_stacked([*map(f, orbits)]) for f in (self._extremes, self._ranges))
        return CycleBranch(
            kind,
            np.array([*map(self.found.value, orbits)]),
            np.array([orbit.period for orbit in orbits]),
            np.array([sample.floquet.multipliers for sample in branch.samples]),
            words,
            np.array(words) == "stable",
            {name: each[..., 0] for name, each in extremes.items()},
            {name: each[..., 1] for name, each in extremes.items()},
            ranges,
            absent,
            tuple(map(str, branch.ends)),
        )

    def _branch(self, branch: Traced[Sample]) -> Branch:
        orbits, words = [each.orbit for each in branch.samples], [*map(_stability, branch.samples)]
        states = np.array([orbit.state for orbit in orbits])
        return Branch(
            self.system.kind(np.abs(states).max(0)),
            np.array([*map(self.found.value, orbits)]),
            self.system.as_values(states),
            np.array(words) == "stable",
            tuple(words),
            np.array([each.floquet.growth / each.orbit.period for each in branch.samples]),
            self._named(orbits[0])[1],
            ends=tuple(map(str, branch.ends)),
        )

    def _named(self, orbit: Orbit) -> tuple[str, tuple[str, ...]]:
        present = 1.0 * orbit.face.present
        kind = self.system.kind(present)
        return "cycle" if kind == "equilibrium" else kind, self.system.absent(present)

    def _extremes(self, orbit: Orbit) -> Arrays:
        sizes = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = zip(
            self._shapes.items(), np.split(orbit.extremes(self._entries), sizes), strict=False
        )
        return {name: part.reshape(*shape, 2) for (name, shape), part in parts}

    def _ranges(self, orbit: Orbit) -> Arrays:
        return dict(zip(self._sums, orbit.extremes(np.array([*self._sums.values()])), strict=True))


def _stability(sample: Sample) -> str:
    if not abs(growth := sample.floquet.growth) > sample.resolution:
        return "marginal"
    return "stable" if growth < 0 else "unstable"


def _stacked(rows: list[Arrays]) -> Arrays:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
