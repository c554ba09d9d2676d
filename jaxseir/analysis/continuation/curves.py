"""`js.bifurcation_curves`: where the bifurcations of equilibria lie as two values vary."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxseir.analysis.arguments import as_span, as_time
from jaxseir.analysis.continuation.arclength import End, Traced, distance, follow, trace
from jaxseir.analysis.continuation.branch_set import BranchSet, MovingRegion
from jaxseir.analysis.continuation.branches import refuse_unless_smooth, system_along
from jaxseir.analysis.continuation.crossings import Crossing
from jaxseir.analysis.continuation.curve_points import (
    first_coefficient,
    points_on,
    quadratic_coefficient,
)
from jaxseir.analysis.continuation.curve_results import Curve, CurvePoint, Curves
from jaxseir.analysis.continuation.detection import kept
from jaxseir.analysis.continuation.equilibria import Axis, DiseaseFreeCurve, FaceCurve
from jaxseir.analysis.continuation.loci import (
    FoldLocus,
    HopfLocus,
    Locus,
    Plane,
    Sample,
    ThresholdLocus,
)
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.reproduction.carriers import carriers_note
from jaxseir.analysis.stability.local import jacobians_at
from jaxseir.analysis.structure import is_periodic, sliding_notes, time_notes
from jaxseir.core.calendar import Moment
from jaxseir.core.display import number
from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.parts import Values

LINES = (0.003, 0.34, 0.67, 0.997)
"""Where along each axis the other is searched."""
_SEARCHES, _FEWEST_STEPS = 8, 50


def bifurcation_curves(
    model: ModelLike,
    axes: Values,
    values: Values | None = None,
    *,
    at: Moment | None = None,
    region: Values | None = None,
    progress: Progress = False,
) -> Curves:
    """Follow the fold, Hopf and transcritical points of equilibria as two values vary.

    `axes` has two names, each with `(low, high)`. The other arguments are those of `analyze`.
    Points are sought along four lines each way, the outer ones just inside the edges, and followed
    by pseudo-arclength steps. So a closed curve that lies between those lines can be missed. A
    Hopf curve ends at a Bogdanov–Takens point, and the neutral saddles past it are left out.

    A model with seasons, repeating pulses, triggers, delays or more than 64 states is refused.
    """
    model = load_model(model)
    time = as_time(at, model.start_date)
    if not isinstance(axes, Mapping) or len(axes) != 2:
        message = "axes must name two values, as in {'beta': (0, 1), 'gamma': (0.1, 0.5)}"
        raise InputError(message, code=Code.WRONG_SHAPE, field="axes")
    with in_field("axes"):
        first, second = (Axis(name, *as_span(model, name, span)) for name, span in axes.items())
    refuse_unless_smooth(model, "curves", "model")
    if is_periodic(model):
        raise InputError(
            f"{model.name} is periodic, so it has no equilibria to follow. js.parameter_map gives "
            "its threshold over two values, and js.bifurcation its cycles over one",
            code=Code.UNSUPPORTED,
            field="model",
        )
    system = system_along(model, (first, second), values, time)
    found = _CurveSet(Plane(system, (first, second)), region)
    with tracking(progress, "following curves", 2 * len(LINES)) as advance:
        found.explore(advance)
    notes = time_notes(model, time) + carriers_note(model, system.model) + sliding_notes(model)
    return Curves(
        model.name,
        {axis.name: (axis.low, axis.high) for axis in (first, second)},
        found.curves(),
        found.points(),
        tuple(dict.fromkeys(notes + found.notes)),
    )


class _CurveSet:
    """The curves that are known so far."""

    def __init__(self, plane: Plane, region: Values | None) -> None:
        self.plane, self.system, self.region = plane, plane.system, region
        self.limited = bool(Region(self.system, region).stated)
        self.traced: list[tuple[Locus, Traced[Sample]]] = []
        self.found: list[tuple[str, Locus, Sample]] = []
        self.lost: dict[str, str] = {}

    @property
    def notes(self) -> list[str]:
        return [
            f"The {kind} point at {where} is not followed. It may be on a corner in the rates, or "
            "be due to a symmetry."
            for kind, where in self.lost.items()
        ]

    def explore(self, advance: Callable[[int], None]) -> None:
        def alive() -> None:
            advance(0)

        for side, axis in enumerate(self.plane.axes[::-1]):
            for level in np.multiply(LINES, axis.length):
                self._search(side, level, alive)
                advance(1)
        for kind, locus, point in self.found:  # It grows as new curves are followed.
            if kind == "bogdanov-takens":
                self._switch(locus, point, alive)
            elif locus.kind == "transcritical":
                self._find_fold(locus, point, alive)

    def curves(self) -> list[Curve]:
        return [
            self._curve(locus, run)
            for locus, whole in self.traced
            for run in kept(whole, [*map(self._allowed, whole.samples)], End.REGION)
        ]

    def points(self) -> list[CurvePoint]:
        unique: list[tuple[str, Sample]] = []
        for kind, _, point in sorted(self.found, key=lambda each: each[2].place[-2]):
            repeated = any(kind == k and self._near(point, other) for k, other in unique)
            if self._allowed(point) and not repeated:
                unique.append((kind, point))
        return [
            CurvePoint(kind, self._values(point.place), self.system.as_values(point.state))
            for kind, point in unique
        ]

    def _search(self, side: int, level: float, alive: Callable[[], None]) -> None:
        """Along the axis `side`, with the other at this place."""
        varied, fixed = self.plane.axes[side], self.plane.axes[1 - side]
        system = self.system.under(fixed.settings(self.system, np.array([level])))
        coarse = Axis(varied.name, varied.low, varied.high, _FEWEST_STEPS)
        line = BranchSet(MovingRegion(system, coarse, self.region), _SEARCHES)
        line.explore(lambda _: alive())
        for point in line.points():
            place = np.append(point.sample.place[:-1], varied.place(point.sample.value))
            self._seed(point, np.insert(place, len(place) - side, level), side, alive)

    def _find_fold(self, locus: Locus, cusp: Sample, alive: Callable[[], None]) -> None:
        """A fold curve begins where a threshold turns backward, on either side, so search there."""
        samples = next(samples for other, (samples, _) in self.traced if other is locus)
        here, at = cusp.place[-2:], next(at for at, each in enumerate(samples) if each is cusp)
        for share, other in itertools.product((0.5, 0.03), samples[max(at - 1, 0) : at + 2]):
            folds = (each.samples for known, each in self.traced if known.kind == "fold")
            gaps = (distance([each.place[-2:] for each in fold], here) for fold in folds)
            if other is cusp or min(gaps, default=1) < 0.3:
                continue
            if beside := locus.between(cusp, other, share):
                side = int(np.abs(beside.place[-2:] - here).argmin())
                self._search(side, float(beside.place[-1 - side]), alive)

    def _seed(
        self, point: Crossing, place: np.ndarray, side: int, alive: Callable[[], None]
    ) -> None:
        locus = self._locus(point, place)
        if locus and self._has(locus, place):
            return
        first = locus and locus.correct(place, np.eye(len(place))[-1 - side])
        if locus and first and np.abs(first[0].place - place).max() < 0.05:
            self._add(locus, trace(locus, *first, alive))
        else:
            where = ", ".join(f"{k} = {number(v)}" for k, v in self._values(place).items())
            self.lost.setdefault(point.kind, where)

    def _locus(self, point: Crossing, place: np.ndarray) -> Locus | None:
        plane, base, state = self.plane, point.curve, point.sample.state
        assert isinstance(base, FaceCurve | DiseaseFreeCurve)
        empty = np.flatnonzero((state == 0) & ~self.system.signed)
        if point.kind in ("fold", "hopf"):
            if not isinstance(base, FaceCurve):
                return None
            square = (point.frequency or 0) ** 2
            return HopfLocus(plane, base).near(square) if square else FoldLocus(plane, base)
        jacobian = jacobians_at(self.system, state[None], plane.settings(place[None]))[0]
        _, labels = connected_components(jacobian[np.ix_(empty, empty)] != 0, connection="strong")
        for label in np.unique(labels):
            locus = ThresholdLocus(plane, base, empty[labels == label])
            if abs(locus.tests(state, jacobian[None])[0]) < 1e-7 * self.system.rate_scale:
                return locus
        return None

    def _switch(self, locus: Locus, point: Sample, alive: Callable[[], None]) -> None:
        """Follow the other curve through a Bogdanov–Takens point."""
        other = (FoldLocus if locus.kind == "hopf" else HopfLocus)(self.plane, locus.base)
        if self._has(other, point.place) or (line := other.null_vector(point.place)) is None:
            return
        for way in (line, -line):
            if (first := other.correct(point.place + 0.01 * way, way)) and first[0].square >= 0:
                if other.kind == "fold":
                    self._add(other, trace(other, *first, alive))
                else:
                    samples, end = follow(other, *first, alive)
                    self._add(
                        other, Traced([point._replace(square=0), *samples], (End.TAKENS, end))
                    )
                return

    def _add(self, locus: Locus, curve: Traced[Sample]) -> None:
        samples, points = points_on(locus, curve.samples)
        self.traced.append((locus, Traced(samples, curve.ends)))
        self.found += [(kind, locus, point) for kind, point in points]

    def _has(self, locus: Locus, place: np.ndarray) -> bool:
        return any(
            other.key == locus.key and distance([each.place for each in samples], place) < 0.1
            for other, (samples, _) in self.traced
        )

    def _near(self, a: Sample, b: Sample) -> bool:
        close = np.allclose(a.state, b.state, 1e-3, 1e-9 * self.system.size)
        return close and np.allclose(a.place[-2:], b.place[-2:], 0, 1e-3)

    def _allowed(self, sample: Sample) -> bool:
        if not self.limited:
            return True
        region = Region(self.system.under(sample.field.setting), self.region)
        return bool(region.allows(sample.state[None])[0])

    def _values(self, place: np.ndarray) -> dict[str, float]:
        return {name: float(value) for name, value in self.plane.values(place).items()}

    def _curve(self, locus: Locus, traced: Traced[Sample]) -> Curve:
        way = -1 if traced.samples[-1].place[-2] < traced.samples[0].place[-2] else 1
        samples, system = traced.samples[::way], self.system
        states = np.array([sample.state for sample in samples])
        highest = np.abs(states).max(0)
        curve = Curve(
            locus.kind,
            self.plane.values(np.array([sample.place for sample in samples])),
            system.as_values(states),
            system.kind(highest),
            system.absent(highest),
            tuple(map(str, traced.ends[::way])),
        )
        if locus.kind == "hopf":
            first = np.array([*map(first_coefficient, samples)])
            frequency = np.sqrt([sample.square for sample in samples])
            return replace(curve, frequency=frequency, lyapunov_coefficient=first)
        if locus.kind == "transcritical":
            return replace(curve, a=np.array([*map(quadratic_coefficient, samples)]))
        return curve
