"""Branches of equilibria in one value."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxseir.analysis.continuation.arclength import End, Path, Traced, follow
from jaxseir.analysis.equilibria.search import balance, newton
from jaxseir.analysis.equilibria.system import System, without_residue
from jaxseir.analysis.reproduction.disease_free import AT_REST
from jaxseir.analysis.reproduction.resting import at_rest
from jaxseir.analysis.stability.delays import rightmost_roots
from jaxseir.analysis.stability.local import jacobians_at, ordered
from jaxseir.runtime.batches import Batch

STATE_STEP = 0.15
"""The most that states change in a step, as a share of themselves."""


class Sample(NamedTuple):
    """An equilibrium at `value`. `place` holds both in coordinates where a step is at most 1."""

    place: np.ndarray
    value: float
    state: np.ndarray
    eigenvalues: np.ndarray


class Axis:
    """The value that varies, on a scale that is logarithmic away from 0, and runs to `length`."""

    def __init__(self, name: str, low: float, high: float, fewest: int = 200) -> None:
        self.name, self.low, self.high = name, low, high
        nearest, furthest = sorted((abs(low), abs(high)))
        self._unit = nearest if low * high > 0 else 1e-4 * furthest
        self._first, last = np.arcsinh(np.array([low, high]) / self._unit)
        self.length = max(fewest, math.ceil(fewest / 5 * (last - self._first)))
        self._step = (last - self._first) / self.length

    def values(self, places: np.ndarray) -> np.ndarray:
        inside = self._unit * np.sinh(self._first + self._step * places)
        inside = np.where(np.abs(inside) < 1e-12 * self._unit, 0, inside)
        return np.where(places == 0, self.low, np.where(places == self.length, self.high, inside))

    def place(self, value: float) -> float:
        inside = (np.arcsinh(value / self._unit) - self._first) / self._step
        return 0.0 if value == self.low else self.length if value == self.high else float(inside)

    def about(self, place: float, nudge: float = 1e-4) -> np.ndarray:
        """A place, and those just above and below it, which do not pass the span's ends."""
        return (place + np.array([0, nudge, -nudge])).clip(min(0, place), max(self.length, place))

    def settings(self, system: System, places: np.ndarray) -> Batch:
        return system.settings({self.name: self.values(places)})


class Curve(Path[Sample]):
    """A way to find the samples of one branch."""

    def __init__(self, system: System, axis: Axis) -> None:
        self.system, self.axis = system, axis
        self.lengths = (axis.length,)

    def samples(self, places: np.ndarray, states: np.ndarray) -> list[Sample]:
        system, axis, along = self.system, self.axis, places[:, -1]
        settings = axis.settings(system, along)
        if system.delayed:
            rates = rightmost_roots(system, states, settings)
        else:
            rates = np.linalg.eigvals(system.reduced(jacobians_at(system, states, settings)))
        eigenvalues = map(ordered, rates)
        return list(map(Sample, places, axis.values(along).tolist(), states, eigenvalues))


class DiseaseFreeCurve(Curve):
    """Where the model settles without infection, which need not be an isolated equilibrium.

    With `whole_totals`, it gets back the first cases that equations leave out of it.
    """

    whole_totals = False

    def at(self, along: np.ndarray) -> list[Sample | None]:
        states, settled = self.states(self.axis.settings(self.system, along))
        samples = self.samples(along[:, None], states)
        return [sample if good else None for sample, good in zip(samples, settled, strict=True)]

    def states(self, settings: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Where each of these settings settles, and whether it does."""
        system = self.system
        rest = at_rest(system.model, settings, system.at)
        settled = np.isin(rest.status, AT_REST)
        states = np.where(settled[:, None], rest.state[:, system.indices], 1)
        states = without_residue(states, system.initial)
        if self.whole_totals and system.model.equations and len(system.laws):
            whole = newton(system, states, settings)
            states = np.where(np.isfinite(whole), whole, states)
        return states, settled

    def between(self, a: Sample, b: Sample, share: float) -> Sample | None:
        return self.at(a.place + share * (b.place - a.place))[0]


class FaceCurve(Curve):
    """Equilibria in which just the states of `present` are occupied.

    These are followed by their logarithms, with per capita equations. A branch then cannot jump to
    the one that it meets on the boundary, and a fold just beside that point is still seen.
    """

    def __init__(self, system: System, axis: Axis, present: np.ndarray) -> None:
        super().__init__(system, axis)
        self.present = present | system.signed
        self._signed = system.signed[self.present]
        self._scale = STATE_STEP * math.sqrt(max(self.present.sum(), 1))

    def place(self, state: np.ndarray, along: float) -> np.ndarray:
        x = state[self.present] / self.system.size
        logs = np.where(self._signed, np.arcsinh(100 * x), np.log(np.where(self._signed, 1, x)))
        return np.append(logs / self._scale, along)

    def state(self, place: np.ndarray) -> np.ndarray:
        logs, state = place[:-1] * self._scale, np.zeros(len(self.present))
        state[self.present] = np.where(self._signed, np.sinh(logs) / 100, np.exp(logs))
        return state * self.system.size

    def sample(self, place: np.ndarray) -> Sample:
        return self.samples(place[None], self.state(place)[None])[0]

    def away_from(self, point: Sample, first: Sample, tangent: np.ndarray) -> Traced[Sample]:
        """The side of a branch that leaves `point` by way of `first`."""
        start = point._replace(place=self.place(point.state, point.place[-1]))
        samples, end = follow(self, first, tangent)
        return Traced([start, *samples], (End.JOINS, end))

    def ending(self, samples: Sequence[Sample], tangents: Sequence[np.ndarray]) -> End | None:
        faint = samples[-1].state[self.present] < 1e-30 * self.system.size
        if np.any(faint & ~self._signed & (tangents[-1][:-1] < 0)):
            return End.BOUNDARY
        # Near a boundary the value all but stops, while logarithms run on.
        paces = [abs(each[-1]) for each in tangents[-13:]]
        if len(paces) < 13 or any(b > min(1e-5, 1.01 * a) for a, b in itertools.pairwise(paces)):
            return None
        return self.runs_off(tangents[-1])

    def runs_off(self, way: np.ndarray) -> End:
        """Where a branch goes this way, if its values have stopped."""
        fastest = np.abs(way[: len(self._signed)]).argmax()
        return End.BOUNDARY if way[fastest] < 0 and not self._signed[fastest] else End.INFINITY

    def units(self, state: np.ndarray) -> np.ndarray:
        """How far each state that is present moves for a step of 1 in its place."""
        x = state[self.present]
        return np.where(self._signed, np.hypot(x, self.system.size / 100), x) * self._scale

    def by_place(self, state: np.ndarray, f: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian of the per capita equations, each times its state."""
        inner = jacobian[np.ix_(self.present, self.present)] * self.units(state)
        return inner - np.diag(f[self.present] * ~self._signed) * self._scale

    def linearised(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system, state, along = self.system, self.state(place), self.axis.about(place[-1])
        f, jacobian, _ = balance(system, np.tile(state, (3, 1)), self.axis.settings(system, along))
        by_value = (f[1] - f[2])[self.present] / (along[1] - along[2])
        matrix = np.column_stack([self.by_place(state, f[0], jacobian[0]), by_value])
        norms = np.abs(matrix).max(1)
        return f[0, self.present] / norms, matrix / norms[:, None]
