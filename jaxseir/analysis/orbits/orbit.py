"""A periodic orbit, or a guess at one, as polynomials in the logarithms of its states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from jaxseir.analysis.equilibria.search import balance
from jaxseir.analysis.equilibria.system import TIME, System
from jaxseir.analysis.orbits import forcing
from jaxseir.analysis.orbits.forcing import HeldSystem, Schedule
from jaxseir.analysis.orbits.mesh import Mesh, basis
from jaxseir.analysis.structure import is_periodic
from jaxseir.model.dependence import dependence
from jaxseir.runtime.batches import Batch

_DENSE = basis(np.linspace(0, 1, 33))


class Family:
    """A system whose values depend on one number, `along`, which lies from 0 to `length`."""

    def __init__(
        self, system: System, settings: Callable[[np.ndarray], Batch], length: float = 0
    ) -> None:
        self.plain, self.settings, self.length = system, settings, length
        self.setting = lru_cache(4)(lambda along: settings(np.array([along])))
        self.forced = is_periodic(system.model)
        self.system = HeldSystem(system) if self.forced else system
        self._schedules: dict[float, Schedule] = {}
        self._timing: Schedule | None = None
        if self.forced:
            first, *others = (self.schedule(share * length) for share in (0.43, 0, 1))
            if all(_alike(first, other) for other in others):
                self._timing = first

    def schedule(self, along: float) -> Schedule:
        assert isinstance(self.system, HeldSystem)
        if self._timing is None and along not in self._schedules:
            self._schedules[along] = forcing.schedule(self.system, self.setting(along))
        return self._timing or self._schedules[along]


class Face:
    """Coordinates for the orbits on which just the states of `present` are occupied.

    A state is followed by its logarithm, so a deep trough is as exact as a peak. One that may be
    0 or less has `units`, and is followed by the inverse hyperbolic sine.
    """

    def __init__(self, family: Family, present: np.ndarray, highest: np.ndarray) -> None:
        system = family.system
        # A pulse or a season may empty a state for a while.
        loose = ~system.infected & family.forced
        units = loose * 1e-2 * np.where(highest > 0, highest, system.size)
        self.family, self.system, self.present = family, system, present | system.signed | loose
        self.units = np.where(system.signed, system.size / 20, units)[self.present]

    @np.errstate(all="ignore")
    def levels(self, states: np.ndarray) -> np.ndarray:
        x = states[..., self.present]
        logs = np.log(np.maximum(x / self.system.size, 1e-280))
        return np.where(self.units > 0, np.arcsinh(x / self.units), logs)

    @np.errstate(all="ignore")
    def states(self, levels: np.ndarray) -> np.ndarray:
        states = np.zeros((*levels.shape[:-1], len(self.present)))
        loose, logs = self.units * np.sinh(levels), self.system.size * np.exp(levels)
        states[..., self.present] = np.where(self.units > 0, loose, logs)
        return states

    def slopes(self, states: np.ndarray) -> np.ndarray:
        """The derivative of each state that is present by its level."""
        return np.hypot(states[..., self.present], self.units)


class Linear(NamedTuple):
    """A function of the levels, its Jacobian, and its Jacobian among the states that are empty."""

    value: np.ndarray
    jacobian: np.ndarray
    outside: np.ndarray


@dataclass(frozen=True, eq=False)
class Orbit:
    """`levels` on a `mesh`, at one place `along` a family. Forcing sets aside `log_period`."""

    face: Face
    mesh: Mesh
    levels: np.ndarray
    log_period: float
    along: float

    @property
    def family(self) -> Family:
        return self.face.family

    @property
    def period(self) -> float:
        if self.family.forced:
            return self.mesh.turns * self.family.schedule(self.along).period
        return float(np.exp(self.log_period))

    @cached_property
    def states(self) -> np.ndarray:
        return self.face.states(self.levels)

    @property
    def state(self) -> np.ndarray:
        """At the system's time, after any pulse of that instant."""
        return self.states[0, 0]

    @cached_property
    def swing(self) -> np.ndarray:
        """The standard deviation of each level over the period."""
        return np.sqrt(self.mesh.mean((self.levels - self.mesh.mean(self.levels)) ** 2))

    @property
    def vector(self) -> np.ndarray:
        return np.append(self.levels, [self.log_period, self.along])

    def with_vector(self, vector: np.ndarray) -> "Orbit":
        levels = vector[:-2].reshape(self.levels.shape)
        return Orbit(self.face, self.mesh, levels, float(vector[-2]), float(vector[-1]))

    def on(self, mesh: Mesh, speed: float = 1) -> "Orbit":
        """On another mesh, in whose period this one goes round `speed` times."""
        levels, log_period = self.mesh.onto(mesh, self.levels, speed), np.log(speed)
        return replace(self, mesh=mesh, levels=levels, log_period=self.log_period + log_period)

    def shifted(self, share: float) -> np.ndarray:
        """The levels a share of the period later."""
        return self.mesh.onto(self.mesh, self.levels, shift=share)

    @cached_property
    def metric(self) -> np.ndarray:
        """What each entry of `vector` is multiplied by, for 1 to be a fair step along a branch."""
        scales = 0.15 * (0.2 + self.swing) * np.sqrt(len(self.swing))
        return np.append(np.sqrt(self.mesh.weights)[..., None] / scales, [1 / 0.05, 1])

    @cached_property
    def signature(self) -> np.ndarray:
        """A few numbers that depend on neither the mesh nor the phase, in units of a fair step."""
        # Branches differ in their units, so a state that has them is measured afresh.
        afresh = np.arcsinh(100 * self.states[..., self.face.present] / self.face.system.size)
        levels = np.where(self.face.units > 0, afresh, self.levels)
        mean = self.mesh.mean(levels)
        swing = np.sqrt(self.mesh.mean((levels - mean) ** 2))
        # Forcing does fix the phase, up to whole periods of its own.
        angles = 2 * np.pi * self.times[..., None] * self.mesh.turns / self.period
        wave = self.mesh.mean((levels - mean) * np.exp(1j * angles)) * self.family.forced
        parts = mean / (1 + swing), np.log(0.2 + swing), (wave / (0.2 + swing)).view(float)
        shape = np.concatenate(parts) / (0.15 * np.sqrt(len(mean)))
        return np.append(shape, [np.log(self.period) / 0.05, self.along])

    @property
    def fits(self) -> bool:
        """Whether the mesh has a piece for each of the forcing's, which a value may add to."""
        if not self.family.forced:
            return True
        return len(self.family.schedule(self.along).comes) * self.mesh.turns == self.mesh.pieces

    def clock(self, interval: np.ndarray, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time at these phases of these intervals, within the first period, and its slope."""
        if not self.family.forced:
            return np.array([self.face.system.at]), np.full(phases.shape, self.period)
        knots, piece = self.family.schedule(self.along).knots, self.mesh.piece[interval]
        low, length = knots[piece % (len(knots) - 1)], np.diff(knots)[piece % (len(knots) - 1)]
        # A piece's rates hold right up to its ends.
        margin = 1e-12 * np.abs(knots).max()
        since = ((phases * self.mesh.pieces - piece) * length).clip(margin, length - margin)
        return low + since, np.broadcast_to(length * self.mesh.pieces, phases.shape)

    @property
    def times(self) -> np.ndarray:
        """Of each node, since the orbit's start."""
        mesh = self.mesh
        if not self.family.forced:
            return self.period * mesh.phases
        turn = mesh.piece[:, None] * mesh.turns // mesh.pieces
        within = self.clock(np.arange(len(mesh))[:, None], mesh.phases)[0] - self.face.system.at
        return within + turn * self.period / mesh.turns

    @np.errstate(all="ignore")
    def field(
        self, levels: np.ndarray, interval: np.ndarray, phases: np.ndarray, trace: float = 0
    ) -> Linear:
        """The derivative of these levels by the phase, with a `trace` in the empty states."""
        face, (times, pace) = self.face, self.clock(interval, phases)
        states = face.states(levels).reshape(-1, len(face.present)) + trace * ~face.present
        settings = forcing.with_members(self.family.setting(self.along), {TIME: times.ravel()})
        derivative, jacobian, _ = balance(face.system, states, settings)
        slopes, pace = face.slopes(states), pace.reshape(-1, 1)
        rates = pace * derivative[:, face.present] / slopes
        inside, outside = _blocks(face, pace[..., None] * jacobian, slopes, slopes)
        inside[:, *np.diag_indices(len(face.units))] -= rates * states[:, face.present] / slopes
        return Linear(*(a.reshape(*phases.shape, *a.shape[1:]) for a in (rates, inside, outside)))

    @np.errstate(all="ignore")
    def handed_on(self, trace: float = 0) -> Linear:
        """The levels that each interval leaves to the next, after any pulses between them."""
        face, mesh, ends = self.face, self.mesh, self.levels[:, -1].copy()
        sizes = len(face.units), len(face.present) - len(face.units)
        inside, outside = (np.tile(np.eye(size), (len(mesh), 1, 1)) for size in sizes)
        if self.family.forced and (timing := self.family.schedule(self.along)).comes.any():
            comes = np.tile(timing.comes, (mesh.turns, 1))
            pieces = np.flatnonzero(comes.any(1))
            last = np.searchsorted(mesh.piece, pieces, "right") - 1
            before = face.states(ends[last]) + trace * ~face.present
            times, setting = np.tile(timing.knots[1:], mesh.turns), self.family.setting(self.along)
            after, jacobian = forcing.after_pulses(
                face.system, before, setting, times[pieces], comes[pieces]
            )
            ends[last] = face.levels(after)
            inside[last], outside[last] = _blocks(
                face, jacobian, face.slopes(before), face.slopes(after)
            )
        return Linear(ends, inside, outside)

    def jumps(self) -> bool:
        """Whether the orbit crosses a jump in the rates, which collocation cannot follow."""
        mesh = self.mesh

        def rates(places: np.ndarray) -> np.ndarray:
            interval = places.astype(int).clip(0, len(mesh) - 1)
            phases = np.interp(places, np.arange(len(mesh) + 1), mesh.edges)
            levels = mesh.within(self.levels, interval, phases)
            return self.field(levels, interval, phases).value

        reads = dependence(self.face.system.model)
        if not (reads.thresholds or reads.rounds_state):
            return False
        found = forcing.jumps(rates, np.linspace(0, len(mesh), 8 * len(mesh) + 1))
        foreseen = np.searchsorted(mesh.piece, np.arange(mesh.pieces + 1))
        return bool(np.any(np.abs(found[:, None] - foreseen).min(1) > 1e-6))

    def extremes(self, sums: np.ndarray) -> np.ndarray:
        """The least and the most of each row's sum of states, as two columns."""
        dense = self.face.states(_DENSE @ self.levels) @ sums.T
        return np.column_stack([-_highest(-dense), _highest(dense)])


def _highest(dense: np.ndarray) -> np.ndarray:
    """The top of the parabola through each column's highest point and its neighbours."""
    columns = np.arange(dense.shape[2])
    at = dense.argmax(1).clip(1, dense.shape[1] - 2)
    rows = np.arange(len(dense))[:, None]
    left, middle, right = (dense[rows, at + k, columns] for k in (-1, 0, 1))
    slope, bend = (right - left) / 2, 2 * middle - left - right
    between = np.abs(slope) < bend
    tops = middle + between * slope * (slope / np.where(between, 2 * bend, 1))
    return np.maximum(tops, dense.max(1)).max(0)


def _blocks(
    face: Face, jacobian: np.ndarray, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    present, empty = np.flatnonzero(face.present), np.flatnonzero(~face.present)
    inside = jacobian[:, present[:, None], present] * before[:, None] / after[..., None]
    return inside, jacobian[:, empty[:, None], empty]


def _alike(a: Schedule, b: Schedule) -> bool:
    return np.array_equal(a.knots, b.knots) and np.array_equal(a.comes, b.comes)
