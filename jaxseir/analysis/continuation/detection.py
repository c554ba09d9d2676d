"""Find where a test function is 0 along any branch. A `table` has a column for each, or 0 where
its sign cannot be told."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from scipy.optimize import root_scalar

from jaxseir.analysis.continuation.arclength import End, Traced

REFINEMENTS = 12

S = TypeVar("S")
Between: TypeAlias = Callable[[S, S, float], S | None]


def refined(
    between: Between[S], samples: list[S], table: Callable[[list[S]], np.ndarray]
) -> list[S]:
    """Halve the steps where a test comes near 0 and turns back, as it may cross twice."""
    samples = list(samples)
    for _ in range(REFINEMENTS):
        parts = table(samples)
        left, middle, right = np.abs(parts[:-2]), np.abs(parts[1:-1]), np.abs(parts[2:])
        same = (parts[:-2] * parts[1:-1] > 0) & (parts[2:] * parts[1:-1] > 0)
        dips = same & (middle <= np.minimum(left, right)) & (3 * middle < left + right)
        first = np.flatnonzero(dips.any(1))
        if not len(first):
            break
        for at in sorted({*first, *(first + 1)}, reverse=True):
            if (half := between(samples[at], samples[at + 1], 0.5)) is not None:
                samples.insert(at + 1, half)
    return samples


def sign_changes(table: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The column of each, and the rows before and after it."""
    for column, parts in enumerate(table.T):
        for before, after in itertools.pairwise(np.flatnonzero(parts)):
            if parts[before] * parts[after] < 0:
                yield column, int(before), int(after)


def root(between: Between[S], a: S, b: S, test: Callable[[S], float], width: float = 1e-12) -> S:
    """Where `test` changes its sign, to this share of the way from `a` to `b`."""
    known = {0.0: a, 1.0: b}

    def sample_at(share: float) -> S:
        if share not in known:
            # Exactly on a branch point the corrector is singular, so it may need to step aside.
            nearby = (between(a, b, share + shift) for shift in (0, 1e-8, -1e-6, 1e-4))
            found = next((sample for sample in nearby if sample is not None), None)
            known[share] = (a if share < 0.5 else b) if found is None else found
        return known[share]

    found = root_scalar(lambda x: test(sample_at(x)), bracket=(0, 1), method="brentq", xtol=width)
    return sample_at(found.root)


def kept(branch: Traced, keep: Sequence[bool], cut: End) -> list[Traced]:
    """The stretches of a branch that are to be kept. Those that were `cut` say so."""
    found, begin = [], 0
    for wanted, run in itertools.groupby(keep):
        end = begin + len(list(run))
        if wanted:
            ends = cut if begin else branch.ends[0], cut if end < len(keep) else branch.ends[1]
            found.append(Traced(branch.samples[begin:end], ends))
        begin = end
    return found
