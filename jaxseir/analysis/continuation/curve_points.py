"""Points of codimension two: where a test function is 0 along a curve in two values."""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxseir.analysis.continuation.detection import root, sign_changes
from jaxseir.analysis.continuation.loci import FoldLocus, HopfLocus, Locus, Sample
from jaxseir.analysis.continuation.normal_forms import lyapunov_coefficient


def points_on(locus: Locus, samples: list[Sample]) -> tuple[list[Sample], list[tuple[str, Sample]]]:
    """The curve with its points among its samples, and the kind of each of those.

    A Hopf curve is cut where it would go on as one of neutral saddles.
    """
    samples, found = list(samples), []
    if isinstance(locus, HopfLocus):
        for end, inner in ((0, 1), (-1, -2)):
            if len(samples) > 1 and samples[end].square < 0 < samples[inner].square:
                point = root(locus.between, samples[inner], samples[end], lambda k: k.square)
                samples[end] = point._replace(square=0)
                found.append(("bogdanov-takens", samples[end]))
        samples = [sample for sample in samples if sample.square >= 0]
        searches = [("bautin", [first_coefficient] * len(samples))]
    elif isinstance(locus, FoldLocus):
        double = [partial(_double_zero, locus)] * len(samples)
        searches = [("bogdanov-takens", double), ("cusp", _cusp_tests(locus, samples))]
    else:
        samples = _up_to_gaps(locus, samples, quadratic_coefficient)
        searches = [("cusp", [quadratic_coefficient] * len(samples))]
    placed = []
    for kind, tests in searches:
        table = np.nan_to_num([[test(each)] for test, each in zip(tests, samples, strict=True)])
        for _, before, after in sign_changes(table.reshape(-1, 1)):
            test = partial(_finite, tests[before])
            ends = [test(samples[at]) for at in (before, after)]
            if ends[0] * ends[1] < 0:
                point = root(locus.between, samples[before], samples[after], test, 1e-10)
                # A test may also change its sign through a pole, or at a corner in the rates.
                if abs(tests[before](point)) < 1e-4 * np.abs(ends).max():
                    placed.append((before, kind, point))
    for before, _, point in sorted(placed, key=lambda each: -each[0]):
        samples.insert(before + 1, point)
    return samples, found + [(kind, point) for _, kind, point in placed]


def first_coefficient(sample: Sample) -> float:
    """Lyapunov's, on a Hopf curve."""
    if not sample.square > 0:
        return np.nan
    return lyapunov_coefficient(sample.field, np.sqrt(sample.square))


@np.errstate(all="ignore")
def quadratic_coefficient(sample: Sample) -> float:
    """Castillo-Chavez and Song's a, on a transcritical curve."""
    found = sample.field.invasion()
    return np.nan if found is None else found[2]


def _up_to_gaps(
    locus: Locus, samples: list[Sample], test: Callable[[Sample], float]
) -> list[Sample]:
    """With more samples where a test ceases to exist, since it may change its sign just before."""
    samples, known = list(samples), np.isfinite([*map(test, samples)])
    for at in np.flatnonzero(np.diff(known))[::-1]:
        good, bad = samples[at : at + 2][:: 1 if known[at] else -1]
        for _ in range(10):
            if (half := locus.between(good, bad, 0.5)) is not None:
                good, bad = (half, bad) if np.isfinite(test(half)) else (good, half)
        if good is not samples[at + (not known[at])]:
            samples.insert(at + 1, good)
    return samples


def _finite(test: Callable[[Sample], float], sample: Sample) -> float:
    return float(np.nan_to_num(test(sample)))


def _double_zero(locus: Locus, sample: Sample) -> float:
    """The second eigenvalue to near 0, by way of the characteristic polynomial, which is smooth."""
    rates = np.linalg.eigvals(locus.relative(sample.state, sample.field.jacobian))
    if len(rates) < 2:
        return 0
    rates = rates[np.argsort(np.abs(rates))]
    first, second, others = rates[0], rates[1], rates[2:]
    total = first + second + first * second * np.sum(1 / others)
    return float(np.real(total * np.prod(others / np.abs(others))))


def _cusp_tests(locus: Locus, samples: list[Sample]) -> list[Callable[[Sample], float]]:
    """The quadratic term along the null vector. Each test keeps the sign of the one before."""
    face, tests = locus.face, []
    assert face

    def vectors(sample: Sample, like: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        left, _, right = np.linalg.svd(locus.relative(sample.state, sample.field.jacobian))
        return left[:, -1] * (-1 if like is not None and left[:, -1] @ like < 0 else 1), right[-1]

    def test(like: np.ndarray, sample: Sample) -> float:
        (left, right), units = vectors(sample, like), face.units(sample.state)
        way = np.zeros(len(sample.state))
        way[face.present] = right * units
        terms = left * np.real(sample.field(way, way))[face.present] / units
        return float(terms.sum()) if abs(terms.sum()) > 1e-11 * np.abs(terms).max() else 0.0

    left = None
    for sample in samples:
        left = vectors(sample, left)[0]
        tests.append(partial(test, left))
    return tests
