"""A problem at its optimum: the bounds that it is on, its covariance, and draws round it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.core.errors import SolveError, warn
from jaxseir.core.options import SolveOptions, as_seed
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.optimise.hessian import hessian_at
from jaxseir.inference.optimise.optimiser import Scaling, minimise
from jaxseir.inference.problem.density import LogDensity
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.chains import run_chains
from jaxseir.inference.uncertainty.inverses import inverse, is_positive
from jaxseir.inference.uncertainty.small_sample import SmallSample
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.solve import Status, is_implicit
from jaxseir.stats.scales import Array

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

    @cached_property
    def small_sample(self) -> SmallSample:
        return SmallSample.at(self.objective, self.point.z, self.sd)

    def simulated_rows(
        self, z: np.ndarray, series: Sequence[Rows], changed: Mapping[str, object]
    ) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """For a fit that is not of the ODE, what takes the place of `prediction.expected_rows`."""

    def wald(self, level: float) -> np.ndarray:
        """The low and the high end for each unknown, on its natural scale.

        So a user's bounds cut an interval short, but do not bend it.
        """
        scales, natural, z = self.problem.scales, self.problem.natural, self.point.z
        narrowed = np.isfinite(z) & ((scales.low != natural.low) | (scales.high != natural.high))
        middle = np.where(narrowed, natural.point(scales.value(z)), z)
        with np.errstate(all="ignore"):
            stretch = np.where(narrowed, scales.derivative(z) / natural.derivative(middle), 1)
        reach = self.small_sample.offsets(self.sd, level) * stretch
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
        """Points that are as likely as the data and any priors say. Without one, a scale is flat.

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
        """Draws from the Wald normal alone would leave a curved ridge, and fit the past badly."""
        z, free, density = self.point.z, np.isfinite(self.point.z), self.problem.density
        if not free.any():
            return np.tile(z, (count, 1))
        unit, covariance = self.point.unit[free], self.point.covariance[np.ix_(free, free)]
        wide = flat_priors(density)[free] / FARTHEST**2
        precision = inverse(covariance / unit / unit[:, None]) + np.diag(wide)
        variances, axes = np.linalg.eigh(inverse(precision))
        root = np.zeros((len(variances), len(z)))
        root[:, free] = (axes * np.sqrt(variances.clip(0, FARTHEST**2))).T * unit
        top = log_jacobian(density, z, free) - self.point.loss

        def log_density(white: np.ndarray) -> np.ndarray:
            moves = white @ root
            loss = self.objective.evaluate(z + moves, rows=False).loss
            loss += 0.5 * (moves[:, free] / unit) ** 2 @ wide
            return log_jacobian(density, z + moves, free) - loss - top

        white, trouble = run_chains(log_density, len(root), count, rng)
        if trouble:
            warn(
                f"the draws of the estimates have not mixed ({trouble}), "
                "so bands from them may be too narrow. Fix or give priors to values that are "
                "poorly determined, or draw from fit.posterior()"
            )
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
    fisher = inverse(information)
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
    covariance[inner] = inverse(
        hessian if is_positive(hessian) and not ridge else information[inner]
    )
    implicit = is_implicit(objective.options)
    return BestPoint(
        tuple(problem.labels), z, covariance, float(loss), *scaling, implicit
    ), curvature


def flat_priors(density: LogDensity) -> np.ndarray:
    """The unknowns on which only the likelihood bears."""
    return ~density.smoothness.covered & ~np.isin(range(len(density.unknowns)), [*density.priors])


def log_jacobian(density: LogDensity, z: Array, free: np.ndarray, xp: ModuleType = np) -> Array:
    """What makes the log density one of the `free` entries of `z`, where chains move.

    Priors are densities of the values. Without one, smoothness is a density of their logarithms.
    """
    with_prior = np.isin(range(len(free)), [*density.priors])
    with np.errstate(all="ignore"):
        stretch = density.smoothness.log_stretch(z, density.scales, xp)
        terms = xp.where(with_prior, density.scales.log_derivative(z, xp), stretch)
    return xp.where(free, terms, 0).sum(-1)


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
