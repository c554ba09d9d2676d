"""`js.bifurcation`: every branch of equilibria as one value varies, and the points on them."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jaxseir.analysis.arguments import as_span, as_time
from jaxseir.analysis.continuation import arclength as continuation
from jaxseir.analysis.continuation.arclength import Axis, Curve, DiseaseFreeCurve, FaceCurve, Sample
from jaxseir.analysis.continuation.crossings import Crossing, crossings, resolution
from jaxseir.analysis.continuation.diagram import Branch, Diagram, Point
from jaxseir.analysis.continuation.thresholds import threshold_notes
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import distinct, draw_starts, isolated, newton, start_count
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.reproduction.carriers import carriers_note
from jaxseir.analysis.structure import is_periodic, sliding_notes, time_notes
from jaxseir.core.errors import Code, InputError
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.parts import Values
from jaxseir.runtime.batches import as_mapping

SEARCHES = 32


def bifurcation(
    model: ModelLike,
    parameter: str,
    span: Sequence[float],
    values: Values | None = None,
    *,
    at: float | None = None,
    region: Values | None = None,
    progress: Progress = False,
) -> Diagram:
    """Follow every equilibrium as `parameter`, or an initial value, runs over `span`.

    Branches are found by searches all along the span, so they need not meet the disease-free one.
    The other arguments are those of `analyze`.
    """
    model, time = load_model(model), as_time(at)
    axis = Axis(parameter, *as_span(model, parameter, span))
    if is_periodic(model):
        raise InputError(
            f"{model.name} is periodic, so it has cycles and no equilibria to follow. js.r0 and "
            "js.parameter_map give its threshold over a range",
            code=Code.UNSUPPORTED,
            field="model",
        )
    middle = axis.values(np.array(axis.length * (0.5 if axis.low * axis.high > 0 else 0.9)))
    system = System(model, as_mapping(values) | {parameter: middle}, time)
    system.survey(axis.settings(system, np.linspace(0.02, 0.98, SEARCHES) * axis.length))
    found = _BranchSet(
        system, axis, region, time_notes(model, time) + carriers_note(model, system.model)
    )
    with tracking(progress, "following branches", SEARCHES) as advance:
        found.explore(advance)
    return Diagram(
        name=model.name,
        parameter=parameter,
        span=(axis.low, axis.high),
        infected=tuple(model.infected),
        branches=found.branches(),
        points=found.points(),
        notes=tuple(dict.fromkeys(found.notes + sliding_notes(model))),
    )


class _BranchSet:
    """The branches that are known so far."""

    def __init__(self, system: System, axis: Axis, region: Values | None, notes: list[str]) -> None:
        self.system, self.axis, self.given, self.notes = system, axis, region, notes
        self.region = Region(system, region)
        elsewhere = map(self._region_at, np.linspace(0, axis.length, 9))
        self.region_moves = any(each.describe() != self.region.describe() for each in elsewhere)
        self.curves: list[tuple[Curve, list[Sample]]] = []
        self.found: list[Crossing] = []
        self.forks: list[Sample] = []
        self.sides: list[tuple[Curve, list[Sample]]] = []

    def explore(self, advance: Callable[[int], None]) -> None:
        system, axis = self.system, self.axis
        seeds = list(self._seeds(advance))
        resting = DiseaseFreeCurve(system, axis)
        resting.whole_totals = any(state[system.infected].any() for state, _ in seeds)
        if system.model.infected:
            for samples in _runs(resting.at(np.arange(axis.length + 1.0))):
                self._add(resting, samples)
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
                self._add(face, face.trace(*first))
        for point in self.found:  # It grows as new branches are followed.
            if len(point.switches) == 2:
                self._fork(point)
                continue
            for switch in point.switches:
                if not self._has(switch.curve, switch.sample.place, point):
                    self._add(switch.curve, switch.curve.trace(switch.sample, switch.tangent))
            if point.kind == "pitchfork" and not system.infected.any():
                self.notes.append(
                    "A pitchfork's other side is below 0. To follow it, lift that state's `bounds`."
                )
        if self.curves and system.model.infected:
            self.notes += threshold_notes(system, axis)

    def branches(self) -> list[Branch]:
        return [
            self._branch(curve, run)
            for curve, samples in self.curves
            for run in _runs([sample if self._allowed(sample) else None for sample in samples])
        ]

    def points(self) -> list[Point]:
        unique: list[Crossing] = []
        for point in sorted(self.found, key=lambda point: point.sample.value):
            alike = (other.sample for other in unique if other.kind == point.kind)
            repeated = any(self._near(point.sample, other, 1e-6) for other in alike)
            if self._allowed(point.sample) and not repeated:
                unique.append(point)
        return [
            Point(kind, sample.value, self.system.as_values(sample.state), direction, frequency)
            for kind, sample, frequency, direction, _ in unique
        ]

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
        places = np.linspace(0.002, 0.998, SEARCHES) * self.axis.length
        for seed, batch in enumerate(np.array_split(places, 2 if len(system.indices) < 32 else 16)):
            settings = self.axis.settings(system, batch)
            starts = draw_starts(system, self.region, count * len(batch), seed)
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

    def _add(self, curve: Curve, samples: list[Sample]) -> None:
        if len(samples) >= continuation.MAX_STEPS:
            self.notes.append(f"A branch was cut off after {continuation.MAX_STEPS:,} steps.")
        samples, points = crossings(curve, samples)
        self.curves.append((curve, samples))
        self.found += points

    def _has(self, face: FaceCurve, place: np.ndarray, source: Crossing | None = None) -> bool:
        """Whether a known branch passes through `place`, or ends at the point that it leaves."""
        for curve, samples in self.curves:
            if isinstance(curve, FaceCurve) and np.array_equal(curve.present, face.present):
                ends = (samples[0], samples[-1]) if source else ()
                arrives = source and any(self._near(end, source.sample, 1e-3) for end in ends)
                if arrives or continuation.distance(samples, place) < 0.06:
                    return True
        return False

    def _near(self, a: Sample, b: Sample, tolerance: float) -> bool:
        size = np.abs(b.state).max(initial=self.system.size)
        close = np.abs(a.state - b.state).max() <= tolerance * size
        return close and abs(a.place[-1] - b.place[-1]) < 10 * tolerance

    def _allowed(self, sample: Sample) -> bool:
        region = self._region_at(sample.place[-1]) if self.region_moves else self.region
        return bool(region.allows(sample.state[None])[0])

    def _region_at(self, along: float) -> Region:
        setting = self.axis.settings(self.system, np.array([along]))
        return Region(self.system.under(setting), self.given)

    def _branch(self, curve: Curve, samples: list[Sample]) -> Branch:
        first, last = (samples[end].state[self.system.infected].sum() for end in (0, -1))
        samples = samples[::-1] if last < first else samples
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
        )


def _overlap(face: FaceCurve, side: list[Sample], curve: Curve, samples: list[Sample]) -> bool:
    """Whether another curve passes where `side` is furthest in its states from where it began."""
    places = np.array([sample.place for sample in side])
    far = places[np.abs(places - places[0])[:, :-1].sum(1).argmax()]
    alike = isinstance(curve, FaceCurve) and np.array_equal(curve.present, face.present)
    return alike and continuation.distance(samples, far) < 0.01


def _runs(samples: Sequence[Sample | None]) -> list[list[Sample]]:
    """The stretches without a None."""
    runs = itertools.groupby(samples, lambda sample: sample is None)
    return [list(filter(None, run)) for gap, run in runs if not gap]
