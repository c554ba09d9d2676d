"""Where along a branch an eigenvalue crosses the imaginary axis, and what is born there."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import root_scalar

from jaxseir.analysis.continuation.arclength import Curve, FaceCurve, Sample
from jaxseir.analysis.equilibria.search import balance, isolated
from jaxseir.analysis.equilibria.system import NEUTRAL
from jaxseir.analysis.stability.local import jacobians_at

REFINEMENTS = 12


class BranchSwitch(NamedTuple):
    """The first sample of a branch that leaves a transcritical point."""

    curve: FaceCurve
    sample: Sample
    tangent: np.ndarray


class Crossing(NamedTuple):
    kind: str
    sample: Sample
    frequency: float | None = None
    direction: str | None = None
    switch: BranchSwitch | None = None


def crossings(curve: Curve, samples: list[Sample]) -> tuple[list[Sample], list[Crossing]]:
    """The branch with more samples where they were needed, and the points on it."""
    spectrum = _Spectrum(curve, samples)
    samples, found = _refined(curve, samples, spectrum), []
    for rank, parts in enumerate(spectrum.table(samples).T):
        for before, after in itertools.pairwise(np.flatnonzero(parts)):
            if parts[before] * parts[after] < 0:
                found.append(
                    (before, _locate(curve, samples[before], samples[after], spectrum, rank))
                )
    points = [(before, point) for before, point in found if point is not None]
    for before, point in sorted(points, key=lambda pair: -pair[0]):
        if not np.allclose(samples[before + 1].place, point.sample.place, rtol=0, atol=1e-7):
            samples.insert(before + 1, point.sample)
    return samples, [point for _, point in points]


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

    def __call__(self, sample: Sample) -> np.ndarray:
        rates = sample.eigenvalues
        return np.delete(rates, np.argsort(np.abs(np.real(rates)))[: self.neutral])

    def table(self, samples: list[Sample]) -> np.ndarray:
        """The real parts at each sample, with 0 where the sign cannot be told."""
        parts = np.array([np.real(self(sample)) for sample in samples])
        return parts * ([resolution(self.curve, sample) for sample in samples] < np.abs(parts).T).T


def _refined(curve: Curve, samples: list[Sample], spectrum: _Spectrum) -> list[Sample]:
    """Halve the steps where a real part comes near 0 and turns back, as it may cross twice."""
    samples = list(samples)
    for _ in range(REFINEMENTS):
        parts = spectrum.table(samples)
        left, middle, right = np.abs(parts[:-2]), np.abs(parts[1:-1]), np.abs(parts[2:])
        same = (parts[:-2] * parts[1:-1] > 0) & (parts[2:] * parts[1:-1] > 0)
        dips = same & (middle <= np.minimum(left, right)) & (3 * middle < left + right)
        first = np.flatnonzero(dips.any(1))
        if not len(first):
            break
        for at in sorted({*first, *(first + 1)}, reverse=True):
            if (half := curve.between(samples[at], samples[at + 1], 0.5)) is not None:
                samples.insert(at + 1, half)
    return samples


def _locate(curve: Curve, a: Sample, b: Sample, spectrum: _Spectrum, rank: int) -> Crossing | None:
    def sample_at(share: float) -> Sample:
        # Exactly on a branch point the corrector is singular, so it may need to step aside.
        nearby = (curve.between(a, b, share + shift) for shift in (0, 1e-8, -1e-6, 1e-4))
        return next((sample for sample in nearby if sample is not None), a if share < 0.5 else b)

    def part(share: float) -> float:
        return spectrum(a if share == 0 else b if share == 1 else sample_at(share))[rank].real

    point = sample_at(root_scalar(part, bracket=(0, 1), method="brentq", xtol=1e-12).root)
    rate, rise = spectrum(point)[rank], part(1) - part(0)
    if abs(rate.real) > 1e-3 * abs(rise):
        # A jump. At a corner, the branch turns back if an odd number of eigenvalues change sides.
        changed = np.sum(np.real(spectrum(a)) * np.real(spectrum(b)) < 0)
        return Crossing("fold", point) if isinstance(curve, FaceCurve) and changed % 2 else None
    if _infeasible(curve, point, rate):
        return None
    if abs(rate.imag) > max(1e3 * abs(rate.real), 1e3 * resolution(curve, point)):
        return Crossing("hopf", point, frequency=abs(rate.imag))
    if (point.value - a.value) * (b.value - point.value) < 0:
        return Crossing("fold", point)
    switch, direction = _branch_switch(curve, point), None
    if switch and abs(ahead := switch.sample.place[-1] - point.place[-1]) > 1e-9:
        invadable = rise * (b.value - a.value) * ahead > 0
        direction = "forward" if invadable else "backward"
    return Crossing("transcritical", point, direction=direction, switch=switch)


def _infeasible(curve: Curve, point: Sample, rate: complex) -> bool:
    """Whether the mode would take an empty state below 0, as a lesser mode of infection does."""
    system = curve.system
    empty = (point.state == 0) & ~system.signed
    setting = curve.axis.settings(system, point.place[-1:])
    block = jacobians_at(system, point.state[None], setting)[0][np.ix_(empty, empty)]
    rates, vectors = np.linalg.eig(block)
    critical = np.abs(rates - rate) <= 1e3 * resolution(curve, point)
    if critical.sum() != 1:
        return False
    way = vectors[:, critical][:, 0]
    return bool(np.abs(way.sum()) < (1 - 1e-6) * np.abs(way).sum())


@np.errstate(all="ignore")
def _branch_switch(curve: Curve, point: Sample) -> BranchSwitch | None:
    """Step a little way along the eigenvector into the empty states, and let the value follow."""
    system, axis, state = curve.system, curve.axis, point.state
    setting, empty = axis.settings(system, point.place[-1:]), (state == 0) & ~system.signed
    if not empty.any() or not isolated(system, state, setting):
        return None
    rates, vectors = np.linalg.eig(balance(system, state[None], setting).jacobian[0])
    way = np.real(vectors[:, np.argmin(np.abs(rates))])
    way *= np.sign(way[empty].sum()) / np.abs(way / np.where(state > 0, state, system.size)).max()
    entering = empty & (way > 1e-12 * np.abs(way).max())
    if not entering.any():
        return None
    state = state + 1e-6 * np.where(empty & ~entering, 0, way)
    for _ in state:
        derivative, jacobian, _ = (part[0] for part in balance(system, state[None], setting))
        if not (fed := (state == 0) & (derivative > 0)).any():
            break
        state = np.where(fed, derivative / np.abs(np.diag(jacobian)), state)
    face = FaceCurve(system, axis, state != 0)
    normal = np.append(entering[face.present], 0) / np.sqrt(entering.sum())
    found = face.correct(face.place(state, point.place[-1]), normal)
    return found and BranchSwitch(face, *found)
