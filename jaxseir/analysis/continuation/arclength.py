"""Follow a branch of equilibria in one value, by pseudo-arclength steps."""

import math
from typing import NamedTuple

import numpy as np

from jaxseir.analysis.equilibria.search import balance, newton
from jaxseir.analysis.equilibria.system import System, without_residue
from jaxseir.analysis.reproduction.disease_free import AT_REST
from jaxseir.analysis.reproduction.resting import at_rest
from jaxseir.analysis.stability.local import jacobians_at, ordered
from jaxseir.runtime.batches import Batch

MAX_STEPS = 20_000
STATE_STEP = 0.15
"""The most that states change in a step, as a share of themselves."""
SHORTEST_STEP = 1e-7
CORNER_STEP = 1e-5


class Sample(NamedTuple):
    """An equilibrium at `value`. `place` holds both in coordinates where a step is at most 1."""

    place: np.ndarray
    value: float
    state: np.ndarray
    eigenvalues: np.ndarray


class Axis:
    """The value that varies, on a scale that is logarithmic away from 0, and runs to `length`."""

    def __init__(self, name: str, low: float, high: float) -> None:
        self.name, self.low, self.high = name, low, high
        nearest, furthest = sorted((abs(low), abs(high)))
        self._unit = nearest if low * high > 0 else 1e-4 * furthest
        self._first, last = np.arcsinh(np.array([low, high]) / self._unit)
        self.length = max(200, math.ceil(40 * (last - self._first)))
        self._step = (last - self._first) / self.length

    def values(self, places: np.ndarray) -> np.ndarray:
        inside = self._unit * np.sinh(self._first + self._step * places)
        inside = np.where(np.abs(inside) < 1e-12 * self._unit, 0, inside)
        return np.where(places == 0, self.low, np.where(places == self.length, self.high, inside))

    def settings(self, system: System, places: np.ndarray) -> Batch:
        return system.settings({self.name: self.values(places)})


class Curve:
    """A way to find the samples of one branch."""

    def __init__(self, system: System, axis: Axis) -> None:
        self.system, self.axis = system, axis

    def between(self, a: Sample, b: Sample, share: float) -> Sample | None:
        raise NotImplementedError

    def _samples(self, places: np.ndarray, states: np.ndarray) -> list[Sample]:
        system, axis, along = self.system, self.axis, places[:, -1]
        jacobians = jacobians_at(system, states, axis.settings(system, along))
        eigenvalues = map(ordered, np.linalg.eigvals(system.reduced(jacobians)))
        return list(map(Sample, places, axis.values(along).tolist(), states, eigenvalues))


class DiseaseFreeCurve(Curve):
    """Where the model settles without infection, which need not be an isolated equilibrium.

    With `whole_totals`, it gets back the first cases that equations leave out of it.
    """

    whole_totals = False

    def at(self, along: np.ndarray) -> list[Sample | None]:
        system, settings = self.system, self.axis.settings(self.system, along)
        rest = at_rest(system.model, settings, system.at)
        settled = np.isin(rest.status, AT_REST)
        states = np.where(settled[:, None], rest.state[:, system.indices], 1)
        states = without_residue(states, system.initial)
        if self.whole_totals and system.model.equations and len(system.laws):
            whole = newton(system, states, settings)
            states = np.where(np.isfinite(whole), whole, states)
        samples = self._samples(along[:, None], states)
        return [sample if good else None for sample, good in zip(samples, settled, strict=True)]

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

    def between(self, a: Sample, b: Sample, share: float) -> Sample | None:
        chord = b.place - a.place
        found = self.correct(a.place + share * chord, chord / np.linalg.norm(chord))
        return found and found[0]

    @np.errstate(all="ignore")
    def correct(self, guess: np.ndarray, normal: np.ndarray) -> tuple[Sample, np.ndarray] | None:
        """The branch where it crosses the plane through `guess`, and its tangent on that side."""
        place, sides = guess, np.zeros((len(guess), 2))
        sides[-1, 1] = 1
        for _ in range(10):
            residual, matrix = self._linearised(place)
            sides[:-1, 0] = -residual
            try:
                step, tangent = np.linalg.solve(np.vstack([matrix, normal]), sides).T
            except np.linalg.LinAlgError:
                return None
            if not np.abs(step).max() < 30:
                return None
            place = place + step
            if np.abs(step).max() < 1e-6 and np.abs(residual).max(initial=0) < 1e-5:
                sample = self._samples(place[None], self.state(place)[None])[0]
                return sample, tangent / np.linalg.norm(tangent)
        return None

    def trace(self, first: Sample, tangent: np.ndarray) -> list[Sample]:
        """The whole branch through `first`."""
        ahead = self._follow(first, tangent)
        if len(ahead) > 1 and ahead[-1] is first:
            return ahead
        return self._follow(first, -tangent)[:0:-1] + ahead

    def away_from(self, point: Sample, first: Sample, tangent: np.ndarray) -> list[Sample]:
        """The side of a branch that leaves `point` by way of `first`."""
        start = point._replace(place=self.place(point.state, point.place[-1]))
        return [start, *self._follow(first, tangent)]

    def _follow(self, first: Sample, tangent: np.ndarray) -> list[Sample]:
        """Step until the range ends, the branch closes, or it runs off to 0 or to infinity."""
        samples, step, stalled = [first], 0.5, 0
        while len(samples) < MAX_STEPS and step > SHORTEST_STEP and stalled < 12:
            last = samples[-1].place
            guess, normal = last + step * tangent, tangent
            if final := not 0 < guess[-1] < self.axis.length:
                edge = 0 if guess[-1] <= 0 else self.axis.length
                guess = last + tangent * (edge - last[-1]) / tangent[-1]
                guess[-1], normal = edge, np.eye(len(last))[-1] * np.sign(tangent[-1])
            found = self.correct(guess, normal)
            if not found or found[1] @ tangent < 0.98 or _far(found[0].place - guess, step):
                step /= 2
                if step > SHORTEST_STEP or not (found := self._past_corner(last, tangent)):
                    continue
                step, final = CORNER_STEP, False
            # Near a boundary the value all but stops, while logarithms run on.
            stalled = stalled + 1 if abs(found[1][-1]) <= min(1e-5, 1.01 * abs(tangent[-1])) else 0
            samples.append(found[0])
            tangent, step = found[1], min(1.5 * step, 1)
            if len(samples) > 8 and distance(samples[-2:], first.place) < 0.05 * step:
                return [*samples[:-1], first]
            if final or not 0 < found[0].place[-1] < self.axis.length or self._vanishes(*found):
                break
        return samples

    def _vanishes(self, sample: Sample, tangent: np.ndarray) -> bool:
        """Whether a state is as good as empty, and still falling."""
        faint = sample.state[self.present] < 1e-30 * self.system.size
        return bool(np.any(faint & ~self._signed & (tangent[:-1] < 0)))

    @np.errstate(all="ignore")
    def _past_corner(
        self, corner: np.ndarray, tangent: np.ndarray
    ) -> tuple[Sample, np.ndarray] | None:
        """Where a rate such as min(rI, k) changes its form, the branch turns by any angle."""
        matrix = self._linearised(corner + CORNER_STEP * tangent)[1]
        if not np.isfinite(matrix).all():
            return None
        line = np.linalg.svd(matrix)[2][-1]
        for way in (line, -line) if abs(line @ tangent) < 0.98 else ():
            found = self.correct(guess := corner + CORNER_STEP * way, way)
            if found and found[1] @ way > 0.995 and not _far(found[0].place - guess, CORNER_STEP):
                return found
        return None

    def _linearised(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations and their Jacobian by `place`, with each row scaled to 1."""
        system, present, state, nudge = self.system, self.present, self.state(place), 1e-4
        along = place[-1] + np.array([0, nudge, -nudge])
        along[1:] = along[1:].clip(min(0, along[0]), max(self.axis.length, along[0]))
        f, jacobian, _ = balance(system, np.tile(state, (3, 1)), self.axis.settings(system, along))
        f, x = f[:, present], state[present]
        units = np.where(self._signed, np.hypot(x, system.size / 100), x)
        by_state = jacobian[0][np.ix_(present, present)] * units - np.diag(f[0] * ~self._signed)
        matrix = np.column_stack([by_state * self._scale, (f[1] - f[2]) / (along[1] - along[2])])
        norms = np.abs(matrix).max(1)
        return f[0] / norms, matrix / norms[:, None]


def distance(samples: list[Sample], place: np.ndarray) -> float:
    """How far `place` is from the line through these samples."""
    corners = np.array([sample.place for sample in [*samples, samples[-1]]])
    chords, offsets = np.diff(corners, axis=0), place - corners[:-1]
    shares = np.sum(chords * offsets, 1) / (np.sum(chords**2, 1) + 1e-300)
    return float(np.linalg.norm(offsets - shares.clip(0, 1)[:, None] * chords, axis=1).min())


def _far(correction: np.ndarray, step: float) -> bool:
    return bool(np.linalg.norm(correction) > 0.2 * step)
