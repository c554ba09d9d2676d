"""Curves of folds, Hopf points and thresholds: an equilibrium, and one more equation."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxseir.analysis.continuation.arclength import End, Path
from jaxseir.analysis.continuation.equilibria import Axis, DiseaseFreeCurve, FaceCurve
from jaxseir.analysis.continuation.normal_forms import Expansion
from jaxseir.analysis.equilibria.search import balance
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.stability.local import jacobians_at
from jaxseir.runtime.batches import Batch

_NUDGE = 1e-4


class Plane(NamedTuple):
    """A system, and the two values that vary."""

    system: System
    axes: tuple[Axis, Axis]

    def values(self, places: np.ndarray) -> dict[str, np.ndarray]:
        return {axis.name: axis.values(places[..., at]) for at, axis in enumerate(self.axes, -2)}

    def settings(self, places: np.ndarray) -> Batch:
        return self.system.settings(self.values(places))


class Sample(NamedTuple):
    """`square` is the product of a Hopf curve's pair of eigenvalues: ω², or below 0 at a saddle."""

    place: np.ndarray
    state: np.ndarray
    field: Expansion
    square: float = 0


class Locus(Path[Sample]):
    """The equilibria of `base` at which `tests` is 0. The disease-free ones are not unknowns."""

    kind: str
    max_steps = 5000

    def __init__(self, plane: Plane, base: FaceCurve | DiseaseFreeCurve) -> None:
        self.plane, self.base, self.system = plane, base, plane.system
        self.lengths = tuple(axis.length for axis in plane.axes)
        self.face = base if isinstance(base, FaceCurve) else None

    @property
    def key(self) -> tuple[object, ...]:
        """The same for curves whose places can be compared."""
        return self.kind, self.face and self.face.present.tobytes()

    def tests(self, states: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """In states that are all beside the first."""
        raise NotImplementedError

    def linearised(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nudges = np.full(len(place), _NUDGE)
        nudges[-2:] *= np.where(2 * place[-2:] < self.lengths, 1, -1)
        places = np.vstack([place, place + np.diag(nudges)])
        states, settings, face = self._states(places), self.plane.settings(places), self.face
        f, jacobians, _ = balance(self.system, states, settings)
        if self.kind == "transcritical":
            jacobians = jacobians_at(self.system, states, settings)
        if not (np.isfinite(jacobians).all() and np.isfinite(states).all()):
            return np.full(len(place) - 1, np.nan), np.full((len(place) - 1, len(place)), np.nan)
        rows = np.zeros((len(places), 0))
        if face:
            rows = f[:, face.present] / np.array([*map(face.units, states)])
            # That of the per capita equations keeps its digits as the infection fades.
            own = np.flatnonzero(face.present & ~self.system.signed)
            jacobians[:, own, own] -= f[:, own] / states[:, own]
        rows = np.column_stack([rows, self.tests(states, jacobians)])
        matrix = (rows[1:] - rows[0]).T / nudges
        norms = np.abs(matrix).max(1)
        return rows[0] / norms, matrix / norms[:, None]

    def sample(self, place: np.ndarray) -> Sample:
        state = self._states(place[None])[0]
        return Sample(place, state, Expansion(self.system, state, self.plane.settings(place[None])))

    def longest(self, sample: Sample, tangent: np.ndarray) -> float:
        return 2

    def ending(self, samples: Sequence[Sample], tangents: Sequence[np.ndarray]) -> End | None:
        """The equations are singular at the boundary, so they are given up well before it."""
        if self.face is None:
            return None
        for sample in samples[-2:-60:-1]:
            way = samples[-1].place - sample.place
            if np.abs(way[-2:]).max() > 0.2:
                break
            if np.abs(way[:-2]).max() > 8:
                return self.face.runs_off(way)
        return None

    def lost(self, sample: Sample, tangent: np.ndarray) -> End:
        if self.face is None:
            beyond = self._states((sample.place + 1e-3 * tangent)[None])
            return End.STALLED if np.isfinite(beyond).all() else End.RESTLESS
        return self.face.runs_off(tangent) if np.abs(tangent[-2:]).max() < 1e-2 else End.STALLED

    def _states(self, places: np.ndarray) -> np.ndarray:
        if isinstance(self.base, FaceCurve):
            return np.array([self.base.state(place[:-1]) for place in places])
        states, settled = self.base.states(self.plane.settings(places))
        return np.where(settled[:, None], states, np.nan)

    def relative(self, state: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The Jacobian among the states that are present, each in its own units."""
        assert self.face
        units = self.face.units(state)
        return jacobian[np.ix_(self.face.present, self.face.present)] * units / units[:, None]


class FoldLocus(Locus):
    kind = "fold"

    def tests(self, states: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """The determinant, in units that keep it within range."""
        signs, logs = np.linalg.slogdet([*map(self.relative, states, jacobians)])
        return signs * np.exp(logs - logs.max())


class HopfLocus(Locus):
    """Where two eigenvalues sum to 0. `square` tells which two, as the curve is followed."""

    kind = "hopf"
    square = 0.0

    def near(self, square: float) -> Self:
        other = copy.copy(self)
        other.square = square
        return other

    def tests(self, states: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        return self._pairs(states, jacobians)[0]

    def sample(self, place: np.ndarray) -> Sample:
        sample = super().sample(place)
        squares = self._pairs(sample.state[None], sample.field.jacobian[None])[1]
        return sample._replace(square=float(squares[0]))

    def adapted(self, sample: Sample, tangent: np.ndarray) -> tuple[Self, Sample, np.ndarray]:
        return self.near(sample.square), sample, tangent

    def between(self, a: Sample, b: Sample, share: float) -> Sample | None:
        return Locus.between(self.near(a.square + share * (b.square - a.square)), a, b, share)

    def ending(self, samples: Sequence[Sample], tangents: Sequence[np.ndarray]) -> End | None:
        return End.TAKENS if samples[-1].square < 0 else super().ending(samples, tangents)

    def _pairs(self, states: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """The sum and the product of the pair, which are smooth even where the two meet."""
        rates = np.linalg.eigvals([*map(self.relative, states, jacobians)]).astype(complex)
        first, second = (rates[:, at] for at in np.triu_indices(rates.shape[1], 1))
        sums, products = first + second, first * second
        gaps = np.abs(sums) + np.abs(np.sqrt(np.real(products) + 0j) - np.sqrt(self.square + 0j))
        real = (first == second.conj()) | ((np.imag(first) == 0) & (np.imag(second) == 0))
        chosen = np.arange(len(rates)), np.where(real, gaps, np.inf).argmin(1)
        return np.real([sums[chosen], products[chosen]])


class ThresholdLocus(Locus):
    """Where the empty states of `block`, which feed each other, just fail to grow."""

    kind = "transcritical"

    def __init__(self, plane: Plane, base: FaceCurve | DiseaseFreeCurve, block: np.ndarray) -> None:
        super().__init__(plane, base)
        self.block = block

    @property
    def key(self) -> tuple[object, ...]:
        return *super().key, self.block.tobytes()

    def tests(self, states: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        return np.linalg.eigvals(jacobians[:, self.block[:, None], self.block]).real.max(1)
