"""A problem at its optimum: the bounds that it is on, its covariance, and draws round it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.core.errors import SolveError
from jaxseir.core.options import SolveOptions, as_seed
from jaxseir.inference.optimise.hessian import hessian_at
from jaxseir.inference.optimise.optimiser import Scaling, minimise
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.solve import Status, is_implicit

FARTHEST = 3.0
"""The greatest standard deviation of draws on an unknown's scale, however flat the likelihood."""

AS_GOOD = 5e-5
"""The log-likelihood that a move of a hundredth of a standard error loses."""

CHAINS = 2000
JITTER = 0.05


@dataclass(frozen=True)
class BestPoint:
    """An optimum on the unconstrained scales, where a bound is infinite. This is what is stored."""

    labels: tuple[str, ...]
    z: np.ndarray
    covariance: np.ndarray
    loss: float
    centre: np.ndarray
    unit: np.ndarray
    implicit: bool


@dataclass(frozen=True)
class Optimum:
    problem: Problem
    point: BestPoint

    @cached_property
    def objective(self) -> Objective:
        return Objective([self.problem], self.options)

    @property
    def options(self) -> SolveOptions:
        """With the solver that the search ended on."""
        asked = self.problem.options
        return (
            replace(asked, solver="implicit") if self.point.implicit and asked.automatic else asked
        )

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.point.centre, self.point.unit)

    @property
    def interior(self) -> np.ndarray:
        """The optimum, with each estimate that is on a bound moved off it, free to go anywhere."""
        z = self.point.z
        return np.where(np.isfinite(z), z, self.point.centre + 8 * np.sign(z))

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.point.covariance))

    def wald(self, level: float) -> np.ndarray:
        """The low and the high end for each unknown, symmetric on its natural scale.

        So a user's bounds cut an interval short, but do not bend it.
        """
        scales, natural, z = self.problem.scales, self.problem.natural, self.point.z
        narrowed = np.isfinite(z) & ((scales.low != natural.low) | (scales.high != natural.high))
        middle = np.where(narrowed, natural.point(scales.value(z)), z)
        with np.errstate(all="ignore"):
            stretch = np.where(narrowed, scales.derivative(z) / natural.derivative(middle), 1)
        reach = normal_quantile(level) * self.sd * stretch * np.array([[-1], [1]])
        ends = np.where(np.isinf(z), scales.value(z), natural.value(middle + reach))
        return ends.clip(scales.low, scales.high)

    def by_name(self, x: np.ndarray) -> Arrays:
        """Entries of points, on the last axis, gathered into the shapes of their values."""
        problem = self.problem
        filled = problem.filled(x.reshape(-1, x.shape[-1]))
        return {
            each.name: filled[each.key].reshape(x.shape[:-1] + filled[each.key].shape[1:])[()]
            for each in problem.unknowns
        }

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points that are as likely as the data say, with a flat prior on the scales.

        Past `CHAINS` they cost no solve: each is a chain's end, moved a little in a way that keeps
        the mean and the covariance.
        """
        ends = self._chains(min(count, CHAINS), rng)
        if count <= CHAINS:
            return ends
        z, free = ends[np.arange(count) % CHAINS], np.isfinite(self.point.z)
        middle = ends[:, free].mean(0)
        root = np.linalg.qr(ends[:, free] - middle, "r") / np.sqrt(CHAINS)
        noise = rng.normal(size=(count, len(root))) @ root
        z[:, free] = middle + np.sqrt(1 - JITTER**2) * (z[:, free] - middle) + JITTER * noise
        return z

    def _chains(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The ends of chains that start at the optimum.

        Draws from the Wald normal alone would leave a curved ridge, and fit the past badly. So each
        is a short Metropolis chain (Crank–Nicolson) whose proposals come from that normal.
        """
        z, free = self.point.z, np.isfinite(self.point.z)
        unit, covariance = self.point.unit[free], self.point.covariance[np.ix_(free, free)]
        variances, axes = np.linalg.eigh(covariance / unit / unit[:, None])
        variances = np.maximum(variances, 1e-300)
        shrinkage = FARTHEST**2 / (variances + FARTHEST**2)
        root = np.zeros((len(variances), len(z)))
        root[:, free] = (axes * np.sqrt(variances * shrinkage)).T * unit
        white, excess = np.zeros((count, len(variances))), np.zeros(count)
        for stride in (1, 1, 1, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3, 0.1):
            trial = np.sqrt(1 - stride**2) * white + stride * rng.normal(size=white.shape)
            loss = self.objective.evaluate(z + trial @ root).loss - self.point.loss
            trial_excess = loss - 0.5 * trial**2 @ shrinkage
            taken = rng.exponential(size=count) > trial_excess - excess
            white[taken], excess[taken] = trial[taken], trial_excess[taken]
        return z + white @ root


class Curvature(NamedTuple):
    """What the likelihood's shape at an optimum says, before any estimate is put on its bound.

    `sd` is from the Fisher information, and `inflation` is how many times the others widen it.
    """

    sd: np.ndarray
    inflation: np.ndarray
    correlation: np.ndarray
    idle: np.ndarray


def settle(
    objective: Objective, at: int, z: np.ndarray, scaling: Scaling
) -> tuple[BestPoint, Curvature]:
    """Put estimates on the bounds that they were heading for, and find the covariance."""
    problem = objective.problems[at]
    local = objective.local(z[None], at)
    information = local.curvature[0]
    idle = np.diag(information) == 0
    fisher = _inverse(information)
    sd = np.sqrt(np.diag(fisher))
    inflation = sd * np.sqrt(np.diag(information))
    curvature = Curvature(sd, inflation, fisher / sd / sd[:, None], idle)

    faint = ~idle & (np.diag(information) < 0.1)
    z, loss = _snapped(objective, at, z, local.loss[0], faint, scaling)
    if objective.solve(z[None], at, fallback="each").status[0] == Status.UNDERFLOW:
        reason = explain(problem.model, Status.UNDERFLOW, 0)
        raise SolveError(f"{problem.model.name} failed at its best estimates: {reason}")
    free = np.isfinite(z)
    inner = np.ix_(free, free)
    hessian = hessian_at(objective, at, z)[inner]
    # On a flat ridge the least gradient bends the Hessian, and would make up a precision.
    ridge = np.any(free & (inflation > 1e3) & (sd > 10))
    covariance = np.zeros_like(fisher)
    covariance[inner] = _inverse(
        hessian if _positive(hessian) and not ridge else information[inner]
    )
    implicit = is_implicit(objective.options)
    return BestPoint(
        tuple(problem.labels), z, covariance, float(loss), *scaling, implicit
    ), curvature


def normal_quantile(level: float) -> float:
    """How many standard deviations either side hold this share."""
    return float(special.ndtri(0.5 + level / 2))


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(as_seed(seed))


def _snapped(
    objective: Objective, at: int, z: np.ndarray, loss: float, faint: np.ndarray, scaling: Scaling
) -> tuple[np.ndarray, float]:
    """Each `faint` entry goes to its bound, if the others can make the fit as good there."""
    problem = objective.problems[at]
    for column in np.flatnonzero(faint):
        trials = np.tile(z, (2, 1))
        trials[:, column] = -np.inf, np.inf
        trials = trials[np.isfinite([problem.scales.low[column], problem.scales.high[column]])]
        if len(trials) and (near := objective.evaluate(trials, at).loss < loss + 0.5).any():
            which = np.full(near.sum(), at)
            found = minimise(
                objective.local, trials[near], which, np.array(True), scaling, rounds=20
            )
            if found.loss.min() < loss + AS_GOOD + 1e-12 * abs(loss):
                z, loss = found.z[found.loss.argmin()], found.loss.min()
    return z, loss


def _positive(matrix: np.ndarray) -> bool:
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or not np.all(diagonal > 0):
        return False
    size = np.sqrt(diagonal)
    return bool(np.all(np.linalg.eigvalsh(matrix / size / size[:, None]) > 1e-12))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A direction with no information gets a vast variance, but a finite one."""
    size = np.sqrt(np.maximum(np.diag(matrix), 1e-100))
    strengths, axes = np.linalg.eigh(matrix / size / size[:, None])
    return (axes / np.maximum(strengths, 1e-14)) @ axes.T / size / size[:, None]
