"""Where along a branch an eigenvalue crosses the imaginary axis, and what is born there."""

from typing import NamedTuple

import numpy as np

from jaxseir.analysis.continuation.detection import refined, root, sign_changes
from jaxseir.analysis.continuation.equilibria import Curve, FaceCurve, Sample
from jaxseir.analysis.equilibria.search import balance, isolated
from jaxseir.analysis.equilibria.system import NEUTRAL
from jaxseir.analysis.stability.local import jacobians_at


class BranchSwitch(NamedTuple):
    """The first sample of a branch that leaves a point where two meet."""

    curve: FaceCurve
    sample: Sample
    tangent: np.ndarray


class Crossing(NamedTuple):
    kind: str
    sample: Sample
    frequency: float | None = None
    direction: str | None = None
    switches: tuple[BranchSwitch, ...] = ()
    curve: Curve | None = None


def crossings(curve: Curve, samples: list[Sample]) -> tuple[list[Sample], list[Crossing]]:
    """The branch with more samples where they were needed, and the points on it."""
    spectrum = _Spectrum(curve, samples)
    samples = refined(curve.between, samples, spectrum.table)
    found = [
        (before, _locate(curve, samples[before], samples[after], spectrum, rank))
        for rank, before, after in sign_changes(spectrum.table(samples))
    ]
    points = [(before, point) for before, point in found if point is not None]
    for before, point in sorted(points, key=lambda pair: -pair[0]):
        if not np.allclose(samples[before + 1].place, point.sample.place, rtol=0, atol=1e-7):
            samples.insert(before + 1, point.sample)
    return samples, [point._replace(curve=curve) for _, point in points]


def resolution(curve: Curve, sample: Sample) -> float:
    """The least rate that can be told from 0."""
    return NEUTRAL * np.abs(sample.eigenvalues).max(initial=curve.system.rate_scale * 1e-3)


class _Spectrum:
    """Eigenvalues by their real parts, without those that are neutral all along the branch."""

    def __init__(self, curve: Curve, samples: list[Sample]) -> None:
        self.curve = curve
        self.neutral = min(
            np.sum(np.abs(np.real(s.eigenvalues)) <= resolution(curve, s)) for s in samples
        )
        # A delay has endlessly many roots. Those that ever grow are kept, and two more pairs.
        self.count = 4 + max(np.sum(np.real(sample.eigenvalues) > 0) for sample in samples)

    def __call__(self, sample: Sample) -> np.ndarray:
        rates = sample.eigenvalues
        rates = np.delete(rates, np.argsort(np.abs(np.real(rates)))[: self.neutral])
        if not self.curve.system.delayed:
            return rates
        far = np.real(rates).min(initial=-self.curve.system.rate_scale)
        return np.append(rates, np.full(self.count, far))[: self.count]

    def table(self, samples: list[Sample]) -> np.ndarray:
        """The real parts at each sample, with 0 where the sign cannot be told."""
        parts = np.array([np.real(self(sample)) for sample in samples])
        return parts * ([resolution(self.curve, sample) for sample in samples] < np.abs(parts).T).T


def _locate(curve: Curve, a: Sample, b: Sample, spectrum: _Spectrum, rank: int) -> Crossing | None:
    def part(sample: Sample) -> float:
        return spectrum(sample)[rank].real

    point = root(curve.between, a, b, part)
    rate, rise = spectrum(point)[rank], part(b) - part(a)
    if abs(rate.real) > 1e-3 * abs(rise):
        # A jump. At a corner, the branch turns back if an odd number of eigenvalues change sides.
        changed = np.sum(np.real(spectrum(a)) * np.real(spectrum(b)) < 0)
        return Crossing("fold", point) if isinstance(curve, FaceCurve) and changed % 2 else None
    if _infeasible(curve, point, rate):
        return None
    if abs(rate.imag) > max(1e3 * abs(rate.real), 1e3 * resolution(curve, point)):
        return Crossing("hopf", point, frequency=abs(rate.imag))
    if (point.value - a.value) * (b.value - point.value) < 0 or _turns(curve, a, b):
        return Crossing("fold", point)
    kind, switches, direction = "transcritical", _branch_switches(curve, point, a, b, 1e-6), None
    # At a pitchfork the value moves with the square of the distance, and so hardly at all.
    if all(abs(_lead(each, point)) < 1e-7 for each in switches):
        near, far = (_branch_switches(curve, point, a, b, size) for size in (1e-3, 2e-3))
        leads = [_lead(each[0], point) for each in (near, far) if each]
        if len(leads) == 2 and abs(leads[0]) > 1e-11 and leads[1] / leads[0] > 3:
            kind, switches = "pitchfork", near
    # Branches that cross inside the region go both ways.
    one_way = kind == "pitchfork" or len(switches) == 1
    if one_way and (kind == "pitchfork" or abs(_lead(switches[0], point)) > 1e-9):
        invadable = rise * (b.value - a.value) * _lead(switches[0], point) > 0
        direction = "forward" if invadable else "backward"
    return Crossing(kind, point, direction=direction, switches=switches if one_way else ())


def _turns(curve: Curve, a: Sample, b: Sample) -> bool:
    """By the tangents, since a sample can be within rounding of a fold's value."""
    if not isinstance(curve, FaceCurve):
        return False
    first, last = (curve.correct(each.place, b.place - a.place) for each in (a, b))
    return bool(first and last and first[1][-1] * last[1][-1] < 0)


def _lead(switch: BranchSwitch, point: Sample) -> float:
    return switch.sample.place[-1] - point.place[-1]


def _infeasible(curve: Curve, point: Sample, rate: complex) -> bool:
    """Whether the mode would take an empty state below 0, as a lesser mode of infection does."""
    system = curve.system
    empty = (point.state == 0) & ~system.signed
    setting = curve.axis.settings(system, point.place[-1:])
    jacobian = jacobians_at(system, point.state[None], setting)[0]
    if system.delayed:  # At a root, this matrix has that root as an eigenvalue.
        lags, present, late = (each[0] for each in system.by_delay(point.state[None], setting))
        jacobian = present + np.tensordot(np.exp(-rate * lags), late, 1)
    block = jacobian[np.ix_(empty, empty)]
    rates, vectors = np.linalg.eig(block)
    critical = np.abs(rates - rate) <= 1e3 * resolution(curve, point)
    if critical.sum() != 1:
        return False
    way, swings = vectors[:, critical][:, 0], abs(rate.imag) > 1e3 * resolution(curve, point)
    return bool(swings or np.abs(way.sum()) < (1 - 1e-6) * np.abs(way).sum())


@np.errstate(all="ignore")
def _branch_switches(
    curve: Curve, point: Sample, a: Sample, b: Sample, size: float
) -> tuple[BranchSwitch, ...]:
    """The other branch, this far from `point`, which lies between `a` and `b`, on each side."""
    system, axis, state = curve.system, curve.axis, point.state
    setting = axis.settings(system, point.place[-1:])
    rates, vectors = np.linalg.eig(np.nan_to_num(balance(system, state[None], setting).jacobian[0]))
    way = np.real(vectors[:, np.argmin(np.abs(rates))])
    empty = (state == 0) & ~system.signed
    if np.any(np.abs(way[empty]) > 1e-12):
        # `isolated` sets only absent infections aside, so it cannot speak for other empty states.
        uninfected = size > 1e-4 and not np.any(np.abs(way[system.infected]) > 1e-12)
        leaves = uninfected or isolated(system, state, setting)
        found = leaves and _entering(curve, point, way, size)
        return (found,) if found else ()
    face, along = FaceCurve(system, axis, state != 0), point.place[-1]
    here = face.place(state, along)
    normal = face.place(state + 1e-9 * system.size * way, along) - here
    # A plane that lies along this branch meets only the other.
    chord = face.place(b.state, b.place[-1]) - face.place(a.state, a.place[-1])
    across = normal - chord * (normal @ chord) / (chord @ chord)
    if not np.isfinite(across).all() or size < 1e-4:
        return ()
    step, across = 10 * size * normal / np.linalg.norm(normal), across / np.linalg.norm(across)
    sides = [face.correct(here + sign * step, sign * across) for sign in (1, -1)]
    return tuple(BranchSwitch(face, *found) for found in sides if found)


def _entering(curve: Curve, point: Sample, way: np.ndarray, size: float) -> BranchSwitch | None:
    """Step a little way along the eigenvector into the empty states, and let the value follow."""
    system, axis, state = curve.system, curve.axis, point.state
    setting, empty = axis.settings(system, point.place[-1:]), (state == 0) & ~system.signed
    way = (
        way
        * np.sign(way[empty].sum())
        / np.abs(way / np.where(state > 0, state, system.size)).max()
    )
    entering = empty & (way > 1e-12 * np.abs(way).max())
    if not entering.any():
        return None
    state = state + size * np.where(empty & ~entering, 0, way)
    for _ in state:
        derivative, jacobian, _ = (part[0] for part in balance(system, state[None], setting))
        if not (fed := (state == 0) & (derivative > 0)).any():
            break
        state = np.where(fed, derivative / np.abs(np.diag(jacobian)), state)
    face = FaceCurve(system, axis, state != 0)
    normal = np.append(entering[face.present], 0) / np.sqrt(entering.sum())
    found = face.correct(face.place(state, point.place[-1]), normal)
    return found and BranchSwitch(face, *found)
