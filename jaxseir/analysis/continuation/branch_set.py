"""Find every branch of equilibria in one value, and the points on them."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxseir.analysis.continuation.arclength import End, Traced, distance, trace
from jaxseir.analysis.continuation.crossings import Crossing, crossings, resolution
from jaxseir.analysis.continuation.detection import kept
from jaxseir.analysis.continuation.diagram import Branch
from jaxseir.analysis.continuation.equilibria import (
    Axis,
    Curve,
    DiseaseFreeCurve,
    FaceCurve,
    Sample,
)
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import distinct, draw_starts, isolated, newton, start_count
from jaxseir.analysis.equilibria.system import System
from jaxseir.model.parts import Values

SEARCHES = 32


class MovingRegion:
    """The region along an axis, where a limit such as A/μ may follow the value."""

    def __init__(self, system: System, axis: Axis, given: Values | None) -> None:
        self.system, self.axis, self.given, self.middle = system, axis, given, Region(system, given)
        elsewhere = map(self._at, np.linspace(0, axis.length, 9))
        self.moves = any(each.describe() != self.middle.describe() for each in elsewhere)

    def at(self, along: float) -> Region:
        return self._at(along) if self.moves else self.middle

    def _at(self, along: float) -> Region:
        setting = self.axis.settings(self.system, np.array([along]))
        return Region(self.system.under(setting), self.given)


class BranchSet:
    """The branches that are known so far. Equilibria are sought at `searches` values."""

    def __init__(self, region: MovingRegion, searches: int = SEARCHES) -> None:
        self.system, self.axis, self.region = region.system, region.axis, region
        self.searches, self.notes = searches, list[str]()
        self.curves: list[tuple[Curve, Traced[Sample]]] = []
        self.found: list[Crossing] = []
        self.forks: list[Sample] = []
        self.sides: list[tuple[Curve, Traced[Sample]]] = []

    def explore(self, advance: Callable[[int], None]) -> None:
        system, axis = self.system, self.axis
        seeds = list(self._seeds(advance))
        resting = DiseaseFreeCurve(system, axis)
        resting.whole_totals = any(state[system.infected].any() for state, _ in seeds)
        if system.model.infected:
            samples = resting.at(np.arange(axis.length + 1.0))
            whole = Traced(samples, (End.SPAN, End.SPAN))  # pyright: ignore[reportArgumentType]
            for run in kept(whole, [each is not None for each in samples], End.RESTLESS):
                self._add(resting, run)
            if not self.curves:
                self.notes.append("There is no disease-free equilibrium in this span.")
        for state, along in seeds:
            free = system.kind(state) == "disease-free"
            known = resting.at(np.array([along]))[0] if free else None
            if known and np.allclose(known.state, state, 1e-6, 1e-9 * system.size):
                continue
            face = FaceCurve(system, axis, state != 0)
            place = face.place(state, along)
            if not self._has(face, place) and (
                first := face.correct(place, np.eye(len(place))[-1])
            ):
                self._add(face, trace(face, *first, lambda: advance(0)))
        for point in self.found:  # It grows as new branches are followed.
            if len(point.switches) == 2:
                self._fork(point)
                continue
            for switch in point.switches:
                if not self._has(switch.curve, switch.sample.place, point):
                    self._add(switch.curve, trace(*switch, lambda: advance(0)))
            if point.kind == "pitchfork" and not system.infected.any():
                self.notes.append(
                    "A pitchfork's other side is below 0. To follow it, lift that state's `bounds`."
                )

    def branches(self) -> list[Branch]:
        return [
            self._branch(curve, run)
            for curve, whole in self.curves
            for run in kept(whole, [*map(self._allowed, whole.samples)], End.REGION)
        ]

    def points(self) -> list[Crossing]:
        unique: list[Crossing] = []
        for point in sorted(self.found, key=lambda point: point.sample.value):
            alike = (other.sample for other in unique if other.kind == point.kind)
            repeated = any(self._near(point.sample, other, 1e-6) for other in alike)
            if self._allowed(point.sample) and not repeated:
                unique.append(point)
        return unique

    def _fork(self, point: Crossing) -> None:
        """Follow each side of a pitchfork. A curve from afar can slip there, so it gives way."""
        if any(self._near(point.sample, other, 1e-6) for other in self.forks):
            return
        self.forks.append(point.sample)
        for face, first, tangent in point.switches:
            side = face.away_from(point.sample, first, tangent)
            if any(_overlap(face, side, *other) for other in self.sides):
                continue
            self.curves = [other for other in self.curves if not _overlap(face, side, *other)]
            self._add(face, side)
            self.sides.append((face, side))

    def _seeds(self, advance: Callable[[int], None]) -> Iterator[tuple[np.ndarray, float]]:
        """Equilibria from searches all along the span, of which several make a batch."""
        system, count = self.system, start_count(self.system) // 2
        places = np.linspace(0.002, 0.998, self.searches) * self.axis.length
        batches = min(2 if len(system.indices) < 32 else 16, self.searches)
        for seed, batch in enumerate(np.array_split(places, batches)):
            settings = self.axis.settings(system, batch)
            starts = draw_starts(system, self.region.middle, count * len(batch), seed)
            owner = np.arange(len(starts)) * len(batch) // len(starts)
            found = newton(system, starts, settings.take(owner))
            for at, along in enumerate(batch):
                setting = settings.take(np.array([at]))
                for state in distinct(system, found[owner == at], setting):
                    if isolated(system, state, setting):
                        yield state, along
                    else:
                        self.notes.append("Equilibria that lie on a line of others are left out.")
            advance(len(batch))

    def _add(self, curve: Curve, branch: Traced[Sample]) -> None:
        samples, points = crossings(curve, branch.samples)
        self.curves.append((curve, Traced(samples, branch.ends)))
        self.found += points

    def _has(self, face: FaceCurve, place: np.ndarray, source: Crossing | None = None) -> bool:
        """Whether a known branch passes through `place`, or ends at the point that it leaves."""
        for curve, (samples, _) in self.curves:
            if isinstance(curve, FaceCurve) and np.array_equal(curve.present, face.present):
                ends = (samples[0], samples[-1]) if source else ()
                arrives = source and any(self._near(end, source.sample, 1e-3) for end in ends)
                if arrives or distance([each.place for each in samples], place) < 0.06:
                    return True
        return False

    def _near(self, a: Sample, b: Sample, tolerance: float) -> bool:
        size = np.abs(b.state).max(initial=self.system.size)
        close = np.abs(a.state - b.state).max() <= tolerance * size
        return close and abs(a.place[-1] - b.place[-1]) < 10 * tolerance

    def _allowed(self, sample: Sample) -> bool:
        return bool(self.region.at(sample.place[-1]).allows(sample.state[None])[0])

    def _branch(self, curve: Curve, branch: Traced[Sample]) -> Branch:
        first, last = (branch.samples[end].state[self.system.infected].sum() for end in (0, -1))
        way = -1 if last < first else 1
        samples, ends = branch.samples[::way], branch.ends[::way]
        states = np.array([sample.state for sample in samples])
        growth = np.array([np.real(each.eigenvalues).max(initial=-np.inf) for each in samples])
        resolved = np.abs(growth) > [resolution(curve, sample) for sample in samples]
        words = np.where(resolved, np.where(growth < 0, "stable", "unstable"), "marginal")
        highest = np.abs(states).max(0)
        return Branch(
            self.system.kind(highest),
            np.array([sample.value for sample in samples]),
            self.system.as_values(states),
            words == "stable",
            tuple(words.tolist()),
            growth,
            self.system.absent(highest),
            ends=tuple(map(str, ends)),
        )


def _overlap(face: FaceCurve, side: Traced[Sample], curve: Curve, other: Traced[Sample]) -> bool:
    """Whether another curve passes where `side` is furthest in its states from where it began."""
    places = np.array([sample.place for sample in side.samples])
    far = places[np.abs(places - places[0])[:, :-1].sum(1).argmax()]
    alike = isinstance(curve, FaceCurve) and np.array_equal(curve.present, face.present)
    return alike and distance([each.place for each in other.samples], far) < 0.01
