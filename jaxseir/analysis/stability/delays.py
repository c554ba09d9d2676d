"""The rightmost roots of det(λ − A − Σ B exp(−λτ)) = 0, at an equilibrium of a model with delays.

They are eigenvalues of the solutions' generator, collocated at Chebyshev points (Breda, Maset and
Vermiglio, 2005). Each is checked in the equation itself.
"""

import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from jaxseir.analysis.equilibria.system import System
from jaxseir.core.errors import Code, InputError
from jaxseir.runtime.batches import Batch

MAX_UNKNOWNS = 1500
STABLE_ROOTS = 8
"""How many are kept, at least, beside those that grow."""


def rightmost_roots(
    system: System, states: np.ndarray, settings: Batch | None = None
) -> list[np.ndarray]:
    """For each equilibrium, rightmost first, without the 0 of each conserved total."""
    lags, present, delayed = system.by_delay(states, settings)
    return [*map(roots_of, lags, system.reduced(present), system.reduced(delayed))]


def roots_of(lags: np.ndarray, present: np.ndarray, delayed: np.ndarray) -> np.ndarray:
    """`present` is A, and `delayed` has a B for each of the `lags`."""
    if not (np.isfinite(present).all() and np.isfinite(delayed).all()):
        return np.full(1, np.nan, complex)
    late = (lags > 0) & delayed.any((1, 2))
    lags, present, delayed = lags[late], present + delayed[~late].sum(0), delayed[late]
    if not len(lags):
        return np.sort(np.linalg.eigvals(present).astype(complex))[::-1]
    found = np.sort(np.linalg.eigvals(_generator(lags, present, delayed)).astype(complex))[::-1]
    found = found[(np.imag(found) >= 0) & (np.real(found) * lags.max() > -300)]
    found = found[: np.sum(np.real(found) >= 0) + 4 * max(STABLE_ROOTS, len(present))]
    terms = np.exp(-found[:, None] * lags)[..., None, None] * delayed
    matrices = found[:, None, None] * np.eye(len(present)) - present - terms.sum(1)
    sizes = np.abs(found) + np.abs(present).max() + np.abs(terms).max((1, 2, 3))
    found = found[np.linalg.svd(matrices, compute_uv=False)[:, -1] < 1e-9 * sizes]
    found = found[: np.sum(np.real(found) >= 0) + max(STABLE_ROOTS, len(present))]
    return np.sort(np.append(found, found[np.imag(found) > 0].conj()))[::-1]


def _generator(lags: np.ndarray, present: np.ndarray, delayed: np.ndarray) -> np.ndarray:
    """On the present state, and the past of the states that are read late."""
    read, size, longest = np.flatnonzero(delayed.any((0, 1))), len(present), lags.max()
    # No root that grows is larger than this, and the points must resolve them all.
    largest = np.abs(np.linalg.eigvals(np.abs(present) + np.abs(delayed).sum(0))).max()
    count = math.ceil(0.6 * largest * longest) + 20
    if size + count * len(read) > MAX_UNKNOWNS:
        raise InputError(
            f"a delay of {longest:g} is too long beside rates of {largest:.3g}: its roots would "
            f"take {size + count * len(read):,} unknowns, and the limit is {MAX_UNKNOWNS:,}",
            code=Code.TOO_LARGE,
            field="model",
        )
    points = longest * (np.cos(np.pi * np.arange(count + 1) / count) - 1) / 2
    weights = (-1.0) ** np.arange(count + 1) * np.r_[0.5, np.ones(count - 1), 0.5]
    slopes = weights / weights[:, None] / (points[:, None] - points + np.eye(count + 1))
    slopes -= np.diag(slopes.sum(1))
    at_lags = BarycentricInterpolator(points, np.eye(count + 1), wi=weights)(-lags)
    past = np.einsum("kp,kij->ipj", at_lags, delayed[:, :, read]).reshape(size, -1)
    whole = np.vstack([past, np.kron(slopes[1:], np.eye(len(read)))])
    now = np.vstack([present, np.zeros((count * len(read), size))])
    now[:, read] += whole[:, : len(read)]
    return np.hstack([now, whole[:, len(read) :]])
