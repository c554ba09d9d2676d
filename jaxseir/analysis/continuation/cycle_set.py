"""Find the branches of cycles in one value: from Hopf points, from runs, and from each other."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from jaxseir.analysis.continuation.arclength import End, Traced, distance, follow, trace
from jaxseir.analysis.continuation.branch_set import MovingRegion
from jaxseir.analysis.continuation.crossings import Crossing
from jaxseir.analysis.continuation.cycle_crossings import CycleCrossing, Switch, crossings, doubled
from jaxseir.analysis.continuation.cycles import OrbitPath, Sample, between, leaving
from jaxseir.analysis.continuation.detection import kept, root
from jaxseir.analysis.equilibria.search import balance, distinct, draw_starts, newton
from jaxseir.analysis.equilibria.system import TIME
from jaxseir.analysis.orbits.collocation import closed
from jaxseir.analysis.orbits.forcing import with_members
from jaxseir.analysis.orbits.orbit import Family, Orbit
from jaxseir.analysis.orbits.search import MAX_TURNS, close, constant, first_part, guesses
from jaxseir.core.display import number

MAX_BRANCHES = 32
_TRIES = 4
RUNS = 9
"""The values at which the model is run, to find cycles that no known branch leads to."""


class CycleSet:
    """The branches of cycles that are known so far."""

    def __init__(self, region: MovingRegion) -> None:
        self.system, self.axis, self.region = region.system, region.axis, region
        self.family = Family(
            self.system, partial(self.axis.settings, self.system), self.axis.length
        )
        self.traced: list[Traced[Sample]] = []
        self.found: list[CycleCrossing] = []
        self.notes: list[str] = []
        self._hopf: list[Orbit] = []
        self._alive: Callable[[], None] = lambda: None

    def explore(self, points: list[Crossing], advance: Callable[[int], None]) -> None:
        """Advances by `RUNS + 1` in all."""
        self._alive = partial(advance, 0)
        born = [self._at_hopf(point) for point in points if point.kind == "hopf"]
        self._hopf = [orbit for orbit, _ in born]
        for orbit, way in born:
            if first := leaving(orbit, way):
                self._leave(first, orbit, End.HOPF)
            else:
                self._note("No cycle could be started from the Hopf point at", orbit)
        advance(1)
        for seed, along in enumerate(np.linspace(0.002, 0.998, RUNS) * self.axis.length):
            tried: list[Orbit] = []
            for guess in self._guesses(seed, float(along)):
                # A chaotic run gives a new guess each time, so only a few of a length are tried.
                gaps = [_gap(guess, [k]) for k in tried if k.mesh.turns == guess.mesh.turns]
                if min(gaps, default=np.inf) > 1 and np.isfinite(gaps).sum() < _TRIES:
                    tried.append(guess)
                    self._seed(guess)
            advance(1)
        self._alive = lambda: None

    def branches(self) -> list[Traced[Sample]]:
        return [
            run
            for whole in self.traced
            for run in kept(whole, [*map(self._allowed, whole.samples)], End.REGION)
        ]

    def points(self) -> list[CycleCrossing]:
        unique: list[CycleCrossing] = []
        for point in self.found:
            mark = point.sample.orbit
            alike = (each.sample.orbit for each in unique if each.kind == point.kind)
            if self._allowed(point.sample) and not any(_gap(mark, [k]) < 1e-3 for k in alike):
                unique.append(point)
        return unique

    def value(self, orbit: Orbit) -> float:
        return float(self.axis.values(np.array(orbit.along)))

    def _at_hopf(self, point: Crossing) -> tuple[Orbit, np.ndarray]:
        """The equilibrium as an orbit, and the way that a small cycle differs from it."""
        assert point.frequency
        state, along = point.sample.state, float(point.sample.place[-1])
        orbit = constant(self.family, state, along, 2 * np.pi / point.frequency)
        jacobian = balance(self.system, state[None], self.family.setting(along)).jacobian[0]
        rates, vectors = np.linalg.eig(jacobian[np.ix_(orbit.face.present, orbit.face.present)])
        vector = vectors[:, np.abs(rates - 1j * point.frequency).argmin()] / orbit.face.slopes(
            state
        )
        way = np.real(vector * np.exp(2j * np.pi * orbit.mesh.phases[..., None]))
        return orbit, np.append(way, [0, 0])

    def _guesses(self, seed: int, along: float) -> list[Orbit]:
        """Equilibria under the rates of a few instants, and runs from beside them and from afar."""
        system, family, setting = self.system, self.family, self.family.setting(along)
        starts = draw_starts(system, self.region.at(along), 32, seed)
        phases = np.arange(len(starts)) // 4 % 4 / 4 * (system.model.period is not None)
        period = family.schedule(along).period if family.forced else 0
        frozen = with_members(setting, {TIME: system.at + phases * period})
        found = newton(family.system, starts, frozen)
        rest = distinct(system, found, setting)[-12:]
        beside = rest * np.exp(0.2 * np.random.default_rng(seed).normal(size=rest.shape))
        beside += 1e-3 * system.size * system.signed
        initial = system.local(starts[:1], setting).initial
        beside = system.onto_totals(np.vstack([beside, starts[:6]]), system.laws @ initial[0])
        starts = np.vstack([initial, beside])
        runs = guesses(family, starts, np.full(len(starts), along), self._alive)
        still = [np.where(system.infected, 0, system.disease_free), *rest] if family.forced else []
        runs = [*runs, *(constant(family, state, along) for state in still)]
        runs = [guess for guess in runs if guess.levels.size and np.isfinite(guess.levels).all()]
        # Short orbits first, so that a doubled one is followed from where it begins.
        return sorted(runs, key=lambda guess: (guess.mesh.turns, guess.face.present.sum()))

    def _seed(self, guess: Orbit) -> None:
        self._alive()
        if self._has(guess) or not (orbit := close(guess)) or self._has(orbit):
            return
        if orbit.jumps():
            self._note("A cycle that crosses a jump in the rates is left out, at", orbit)
        elif not _is_isolated(orbit):
            if orbit.swing.max() > 1e-6:
                self.notes.append("Cycles that lie in a family of others are left out.")
        elif (first := closed(orbit)) and self._has_room():
            self._add(trace(*OrbitPath.through(*first), self._alive))

    def _leave(self, first: Switch, point: Orbit | None, start: End, fork: bool = False) -> None:
        """Follow the branch from `point`. The sides of a `fork` are too near to tell at first."""
        if not 0 < first[0].along < self.axis.length:
            return
        if (fork or not self._has(first[0])) and self._has_room():
            samples, end = follow(*OrbitPath.through(*first), self._alive)
            if not (fork and self._has(samples[len(samples) // 2].orbit)):
                self._add(Traced(samples, (start, end)), point)

    def _add(self, branch: Traced[Sample], origin: Orbit | None = None) -> None:
        samples, points = crossings(branch.samples)
        tips = [origin, None]
        for side, end in zip((0, -1), branch.ends, strict=True):
            if end is End.HOPF and tips[side] is None:
                near = (k for k in self._hopf if _gap(k, [samples[side].orbit]) < 0.5)
                tips[side] = min(near, key=lambda k: _gap(k, [samples[side].orbit]), default=None)
        before, after = ([Sample.of(tip)] if tip else [] for tip in tips)
        self.traced.append(Traced(before + samples + after, branch.ends))
        for point in points:
            self._switch(point)
        for side, end in zip((0, -1), branch.ends, strict=True):
            if end is End.HALVED:
                self._seed(first_part(samples[side].orbit, 2))

    def _switch(self, point: CycleCrossing) -> None:
        orbit = point.sample.orbit
        if not point.kind:
            self._note("A multiplier passes 1, with no fold or other branch to be found, at", orbit)
            return
        self.found.append(point)
        if point.kind != "period-doubling":
            fork = len(point.switches) == 2
            for first in point.switches:
                self._leave(
                    first, orbit if fork else None, End.JOINS if fork else End.BOUNDARY, fork
                )
        elif 2 * orbit.mesh.turns > MAX_TURNS:
            self.notes.append(f"Cycles of more than {MAX_TURNS} turns are not followed.")
        elif point.switches:
            self._leave(point.switches[0], doubled(orbit), End.HALVED)
        else:
            self._note("The doubled cycle could not be started at", orbit)

    def _has(self, orbit: Orbit) -> bool:
        known = ([sample.orbit for sample in samples] for samples, _ in self.traced)
        return any(_gap(orbit, orbits) < 0.15 for orbits in known)

    def _has_room(self) -> bool:
        if len(self.traced) >= MAX_BRANCHES:
            self.notes.append(f"Only the first {MAX_BRANCHES} branches of cycles are followed.")
        return len(self.traced) < MAX_BRANCHES

    def _allowed(self, sample: Sample) -> bool:
        region, states = self.region.at(sample.orbit.along), sample.orbit.states[:, -1]
        # A cycle that keeps a total at its limit does so only to the mesh's accuracy.
        return bool(np.all(region.allows(states * (1 - 1e-6)) | region.allows(states * (1 + 1e-6))))

    def _note(self, text: str, orbit: Orbit) -> None:
        self.notes.append(f"{text} {self.axis.name} = {number(self.value(orbit))}.")


def samples_at(branch: list[Sample], along: float) -> Iterator[Sample]:
    """Each time that a branch passes this place, solved afresh."""
    distinct = branch[1:] if branch[0] is branch[-1] else branch
    yield from (each for each in distinct if each.orbit.along == along)
    for a, b in itertools.pairwise(branch):
        if (a.orbit.along - along) * (b.orbit.along - along) < 0:
            near = root(between, a, b, lambda sample: sample.orbit.along - along, 1e-10)
            exact = closed(replace(near.orbit, along=along))
            yield Sample.of(exact[0]) if exact and _gap(exact[0], [near.orbit]) < 1e-3 else near


def _gap(orbit: Orbit, line: list[Orbit]) -> float:
    """How far an orbit is from a branch, in fair steps."""
    if not np.array_equal(orbit.face.present, line[0].face.present):
        return np.inf
    return distance([each.signature for each in line], orbit.signature)


def _is_isolated(orbit: Orbit) -> bool:
    """Not so for the states of a closed population without infection, or round a centre."""
    return bool(np.all(np.abs(Sample.of(orbit).floquet.inside) > 1e-7))
