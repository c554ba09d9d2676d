"""Branches of periodic orbits in one value: how they are followed, and why they end."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from jaxseir.analysis.continuation.arclength import End, Path
from jaxseir.analysis.equilibria.search import newton
from jaxseir.analysis.orbits.collocation import closed, most_intervals, newton_step
from jaxseir.analysis.orbits.floquet import RESOLUTION, Floquet, floquet
from jaxseir.analysis.orbits.mesh import SLOPES
from jaxseir.analysis.orbits.orbit import Orbit
from jaxseir.analysis.orbits.search import is_negative

FIRST_STEP = 0.1
"""How far a branch's first orbit is from the point that it leaves, in fair steps."""
FAINT = 1e-5
"""A state whose peak is below this share of the population hardly moves the rest."""


@dataclass(frozen=True, eq=False)
class Sample:
    place: np.ndarray
    orbit: Orbit

    @classmethod
    def of(cls, orbit: Orbit) -> Self:
        return cls(orbit.vector * orbit.metric, orbit)

    @cached_property
    def floquet(self) -> Floquet:
        return floquet(self.orbit)

    @property
    def resolution(self) -> float:
        """The least log of a multiplier that can be told from 0."""
        return 50 * RESOLUTION if faintest(self.orbit) < FAINT else RESOLUTION


class OrbitPath(Path[Sample]):
    """The collocation equations, on the mesh and in the units of the orbit `base`."""

    max_steps = 2000
    shortest_step = 1e-4
    # The branch turns a little each time that a node passes a corner in the rates.
    rough_below = 0.05

    def __init__(self, base: Orbit) -> None:
        self.base, self.metric, self.lengths = base, base.metric, (base.family.length,)

    @classmethod
    def through(cls, orbit: Orbit, way: np.ndarray) -> tuple[Self, Sample, np.ndarray]:
        """What `follow` needs to leave an orbit this `way`, which is like its `vector`."""
        tangent = way * orbit.metric
        return cls(orbit), Sample.of(orbit), tangent / np.linalg.norm(tangent)

    def sample(self, place: np.ndarray) -> Sample:
        return Sample(place, self.base.with_vector(place / self.metric))

    def newton(self, place: np.ndarray, normal: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        residual, step, tangent = newton_step(self.sample(place).orbit, normal * self.metric)
        return residual, step * self.metric, tangent * self.metric

    def null_vector(self, place: np.ndarray) -> None:
        """None, since `rough_below` takes a branch of orbits round its corners."""

    def adapted(
        self, sample: Sample, tangent: np.ndarray
    ) -> tuple[Self, Sample, np.ndarray] | None:
        inside = 0 < sample.orbit.along < self.lengths[0]
        found = closed(sample.orbit, tangent / self.metric if inside else None, solved=True)
        if found is None or is_negative(found[0]) or found[0].jumps():
            return None
        return self.through(*found)

    def mark(self, sample: Sample) -> np.ndarray:
        return sample.orbit.signature

    def longest(self, sample: Sample, tangent: np.ndarray) -> float:
        """Short of where the orbit's halves are alike, past which the branch only comes back."""
        size, rise = _unlike_halves(sample.orbit, tangent)
        usual = 16 if faintest(sample.orbit) < FAINT else 1.5
        steps = 1 / max(float(np.linalg.norm(tangent[:-1])) / usual, abs(tangent[-1]) / 5)
        return min(steps, 0.6 * size / -rise) if rise < 0 else steps

    def ending(self, samples: Sequence[Sample], tangents: Sequence[np.ndarray]) -> End | None:
        orbit, tangent = samples[-1].orbit, tangents[-1]
        size, rise = _unlike_halves(orbit, tangent)
        if size < FIRST_STEP / 4 and rise < 0:
            return End.HOPF if orbit.swing.max() < 0.02 and not orbit.family.forced else End.HALVED
        if faintest(orbit) < min(1e-10, faintest(samples[-2].orbit)) and abs(tangent[-1]) < 1e-3:
            return End.BOUNDARY
        if orbit.levels.min() < np.log(1e-250):
            return End.TROUGH
        if np.abs(orbit.states).max() > 1e18 * orbit.face.system.size:
            return End.INFINITY
        return End.HOMOCLINIC if _value_stops(samples) and _nears_an_equilibrium(orbit) else None

    def lost(self, sample: Sample, tangent: np.ndarray) -> End:
        orbit = sample.orbit
        beyond = self.sample(sample.place + 1e-2 * tangent).orbit
        if beyond.fits and beyond.jumps():
            return End.JUMP
        if is_negative(beyond):
            return End.BOUNDARY
        if len(orbit.mesh) > most_intervals(orbit) / 2:
            return End.MESH
        return End.HOMOCLINIC if _nears_an_equilibrium(orbit) else End.STALLED


def between(a: Sample, b: Sample, share: float) -> Sample | None:
    """Neighbours differ in their meshes, so both are put on the finer."""
    path = OrbitPath(max(a.orbit, b.orbit, key=lambda orbit: len(orbit.mesh)))
    first, last = (each.orbit.on(path.base.mesh).vector * path.metric for each in (a, b))
    found = path.between(path.sample(first), path.sample(last), share)
    found = found and closed(found.orbit, (last - first) / path.metric, solved=True)
    return found and Sample.of(found[0])


def leaving(orbit: Orbit, way: np.ndarray) -> tuple[Orbit, np.ndarray] | None:
    """The other branch through a bifurcation, a little `way` off, and its tangent.

    The multipliers must hardly have moved, or a cascade's next point could already be past.
    """

    def moduli(each: Orbit) -> np.ndarray:
        return np.real(floquet(each).inside).clip(-1, 1)

    way, here, found = way / np.linalg.norm(way * orbit.metric), moduli(orbit), None
    for size in FIRST_STEP * 0.25 ** np.arange(4):
        found = closed(orbit.with_vector(orbit.vector + size * way), way) or found
        if found and np.abs(moduli(found[0]) - here).max(initial=0) < 0.1:
            break
    return found


def faintest(orbit: Orbit) -> float:
    """The least peak of a state that cannot be 0, as a share of the population."""
    return float(np.exp(orbit.levels.max((0, 1))[orbit.face.units == 0].min(initial=0)))


def _unlike_halves(orbit: Orbit, tangent: np.ndarray) -> tuple[float, float]:
    """How far an orbit is from repeating after half its period, and how fast that grows.

    It falls to 0 both at a Hopf point and where a doubled orbit meets the one that it came from.
    """
    if orbit.family.forced and orbit.mesh.turns % 2:
        return np.inf, 0
    mesh, metric = orbit.mesh, orbit.metric[:-2].reshape(orbit.levels.shape)
    way = tangent[:-2].reshape(metric.shape) / metric
    gap, rise = (metric * (a - mesh.onto(mesh, a, shift=0.5)) / 2 for a in (orbit.levels, way))
    size = float(np.linalg.norm(gap))
    return size, float(np.sum(gap * rise) / size)


def _value_stops(samples: Sequence[Sample]) -> bool:
    """Whether the value has all but stood still while the period grew by a fifth."""
    last = samples[-1].orbit
    for sample in samples[:-60:-1]:
        if abs(sample.orbit.along - last.along) > 1e-3:
            break
        if last.period > 1.2 * sample.orbit.period:
            return True
    return False


@np.errstate(all="ignore")
def _nears_an_equilibrium(orbit: Orbit) -> bool:
    """Whether it all but stops, beside one or beside the place where two are about to be born."""
    if orbit.family.forced:
        return False
    states, present = orbit.states, orbit.face.present
    ranges = np.ptp(states, axis=(0, 1))[present]
    moving = ranges > 1e-6 * np.abs(states).max((0, 1))[present]
    rates = orbit.face.slopes(states) * (SLOPES @ orbit.levels) / orbit.mesh.widths[:, None, None]
    speeds = np.abs(rates / ranges)[..., moving].max(2, initial=0)
    if speeds.min() < 1e-2:
        return True
    slowest = states[np.unravel_index(speeds.argmin(), speeds.shape)]
    found = newton(orbit.face.system, np.tile(slowest, (4, 1)), orbit.family.setting(orbit.along))
    gaps = np.abs(found - slowest)[:, present] / ranges
    return bool(np.any(gaps[:, moving].max(1, initial=0) < 1e-2))
