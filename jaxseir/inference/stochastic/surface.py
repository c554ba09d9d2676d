"""The log density as a particle filter sees it, with noise, and a normal that covers its hill."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxseir.inference.filtering.particles import Filtered, ParticleFilter, effective_size
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.optimum import FARTHEST

ROUNDS = 20
TAILS = 5
"""The degrees of freedom of proposals, whose tails must be heavier than their target's."""


@dataclass(frozen=True)
class Surface:
    """Points `z` are rows on the unknowns' scales. Each call draws afresh from `rng`."""

    problem: Problem
    plan: ParticleFilter
    particles: int
    rng: np.random.Generator
    check: Callable[[], None] = lambda: None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The log-likelihood, with any priors as densities of the values."""
        found = self.filtered(z.reshape(-1, z.shape[-1])).log_likelihood.reshape(z.shape[:-1])
        return np.fmax(found + self.log_prior(z), -np.inf)

    def filtered(self, z: np.ndarray) -> Filtered:
        self.check()
        return self.plan.run(self.problem.members(z), self.particles, self.rng)

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        flat = z.reshape(-1, z.shape[-1])
        return self.problem.density.log_prior(flat, self.problem.scales)[0].reshape(z.shape[:-1])

    def to_posterior(self, z: np.ndarray, anchor: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """What makes the surface a density of `z`. An unknown with no prior gets a wide one."""
        known = np.isin(np.arange(z.shape[-1]), list(self.problem.priors))
        wide = -0.5 * ((z - anchor) / (FARTHEST * unit)) ** 2
        return np.where(known, self.problem.scales.log_derivative(z), wide).sum(-1)


class Cloud(NamedTuple):
    """A multivariate Student t round `middle`, whose scale matrix is `covariance`."""

    middle: np.ndarray
    covariance: np.ndarray

    @property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        stretch = np.sqrt(TAILS / rng.chisquare(TAILS, (*shape, 1)))
        return self.middle + stretch * rng.normal(size=(*shape, len(self.middle))) @ self.root.T

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        white = (z - self.middle) @ np.linalg.inv(self.root).T
        return -(TAILS + len(self.middle)) / 2 * np.log1p(np.sum(white**2, -1) / TAILS)


def adapted(
    log_density: Callable[[np.ndarray], np.ndarray], cloud: Cloud, rng: np.random.Generator
) -> Cloud:
    """A cloud with about the mean and the covariance of a noisy density.

    This is adaptive importance sampling. Weights are tempered so that a third of the points count,
    which lets the cloud travel far, and pass over points at which the filter collapses.
    """
    count, settled = 24 + 16 * len(cloud.middle), 0
    for _ in range(ROUNDS):
        z = cloud.draw((count,), rng)
        weights, power = _tempered(log_density(z) - cloud.log_density(z), count / 3)
        if weights is None:
            cloud = cloud._replace(covariance=cloud.covariance / 4)
            continue
        middle = weights @ z
        shift = middle - cloud.middle
        spread = (z - middle).T * weights @ (z - middle) / (1 - weights @ weights)
        # The cloud stays long in the direction that it travels, or it would shrink on the way.
        cloud = Cloud(middle, 0.7 * spread + 0.3 * (cloud.covariance + np.outer(shift, shift)))
        settled += power > 0.7
        if settled == 3:
            break
    return cloud


def _tempered(log_weights: np.ndarray, size: float) -> tuple[np.ndarray | None, float]:
    """Weights of at least this effective `size`, and the power that they were raised to."""
    finite = np.isfinite(log_weights)
    if finite.sum() < 4:
        return None, 0.0
    below, size = (log_weights - log_weights[finite].max()).clip(-1e12), min(size, finite.sum() / 2)

    def weights(log_power: float) -> np.ndarray:
        return special.softmax(np.where(finite, np.exp(log_power) * below, -np.inf))

    def excess(log_power: float) -> float:
        return float(effective_size(weights(log_power))) - size

    log_power = 0.0 if excess(0) >= 0 else optimize.root_scalar(excess, bracket=(-40, 0)).root
    return weights(log_power), float(np.exp(log_power))


def climbed(surface: Surface, z: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, ...]:
    """One Newton step from each point, by a parabola along each of its `axes`.

    `axes` is by point, axis and unknown, and each is about a standard deviation long. Gives the new
    points, the height at the old ones, and the gain that is expected.
    """
    here = z[:, None]
    heights = surface(np.concatenate([here, here + axes, here - axes], axis=1))
    # A cliff on one side says no more than a steep slope does.
    middle = heights[:, :1].clip(-1e300)
    up, down = np.split((heights[:, 1:] - middle).clip(-6, 6), 2, axis=1)
    slope, curvature = (up - down) / 2, np.maximum(-up - down, 0.5)
    # Steps along several axes at once overshoot where the axes are not quite conjugate.
    move = slope / curvature
    move /= np.maximum(np.linalg.norm(move, axis=1, keepdims=True) / 1.5, 1)
    gain = np.sum(move * (slope - curvature * move / 2), 1)
    return z + np.einsum("pa,pau->pu", move, axes), heights[:, 0], gain
