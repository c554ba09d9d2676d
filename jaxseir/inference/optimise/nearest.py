"""Of optima that are as good as each other, the one nearest the user's own values."""

import numpy as np

from jaxseir.inference.optimise.optimiser import Minima, minimise
from jaxseir.inference.optimise.space import SearchSpace
from jaxseir.inference.problem.objective import Local, Objective

EQUAL = 1e-4
"""Log-likelihoods this close differ only by the errors of the solver and of the descent."""

APART = 0.05
"""Points that are closer than this, in moderate steps, are one optimum."""

PULL = 0.1
PHASES = 256


def nearest(
    objective: Objective, at: int, space: SearchSpace, minima: Minima, free: np.ndarray
) -> Minima:
    """`minima`, led by the nearest equal of the best: a start's end, or a point found from one."""
    if not minima.converged[0]:
        return minima
    least = minima.loss[0]

    def equal(found: Minima) -> np.ndarray:
        return found.converged & (found.loss < least + EQUAL + 1e-10 * abs(least))

    def choose(found: Minima) -> Minima:
        here, there = space.offsets(minima.z[0]), space.offsets(found.z)
        other = equal(found) & (np.linalg.norm(there - here, axis=1) > APART)
        nearer = np.where(other, np.linalg.norm(there, axis=1), np.inf)
        if not nearer.min() < np.linalg.norm(here):
            return minima
        pairs = zip(found, minima, strict=True)
        return Minima(*(np.concatenate([new[[nearer.argmin()]], old[1:]]) for new, old in pairs))

    def descend(z: np.ndarray) -> Minima:
        return minimise(objective.local, z, np.full(len(z), at), free, space.scaling, rounds=40)

    # Equals that all agree are one point. Otherwise they may lie on a ridge.
    equals = space.offsets(minima.z[equal(minima)])
    ridge = len(equals) < 2 or np.ptp(equals, axis=0).max() > APART
    minima = choose(minima)
    for column in np.flatnonzero(space.periodic & free).tolist():
        minima = choose(descend(_other_cycles(objective, at, space, minima.z[0], column)))
    if ridge:
        minima = choose(descend(_pulled(objective, at, space, minima.z[0], free)))
    return minima


def _other_cycles(
    objective: Objective, at: int, space: SearchSpace, z: np.ndarray, column: int
) -> np.ndarray:
    """The few dips in the loss, along one phase, that lie nearest its default."""
    scale = space.problem.scales.take(column)
    home, width = scale.value(space.own[-1, column]), space.width[column]
    phases = np.linspace(max(home - width, scale.low), min(home + width, scale.high), PHASES)
    points = np.tile(z, (PHASES, 1))
    points[:, column] = scale.inside(phases)
    loss = np.pad(objective.evaluate(points, at, rows=False).loss, 1, constant_values=np.inf)
    dips = np.flatnonzero((loss[1:-1] <= loss[:-2]) & (loss[1:-1] <= loss[2:]))
    return points[dips[np.argsort(np.abs(phases[dips] - home))[:4]]]


def _pulled(
    objective: Objective, at: int, space: SearchSpace, z: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Where a weak pull towards the defaults leads, which is far only along a flat ridge."""
    weights = PULL * (space.of_model & ~space.periodic)

    def pulled(z: np.ndarray, which: np.ndarray) -> Local:
        (loss, gradient, curvature), offset = objective.local(z, which), z - space.own[-1]
        loss = loss + 0.5 * offset**2 @ weights
        return Local(loss, gradient + weights * offset, curvature + np.diag(weights))

    options = {"rounds": 40, "tolerance": 1e-5}
    return minimise(pulled, z[None], np.array([at]), free, space.scaling, **options).z
