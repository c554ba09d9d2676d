"""The hierarchy with each data set's log-likelihood taken as a parabola round the mode.

Every other unknown can then be integrated out, which gives the marginal likelihood of the spreads.
Alternating that with the search for the mode is Lindstrom and Bates's method (1990), as in nlme.

Ties are on the scales of `Hierarchy.centres` here. A shared one is a pooled one with no spread.
"""

from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxseir.inference.pooling.hierarchy import Block, Hierarchy
from jaxseir.inference.problem.objective import Local
from jaxseir.inference.uncertainty.inverses import inverse
from jaxseir.model.parts import State
from jaxseir.runtime.mapping import map_members
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Array

SPREADS = np.geomspace(1e-3, 10, 48)
"""The spreads that are tried. Below the first, the data sets are as good as the same."""


class Parabolas(NamedTuple):
    """Each data set's loss in the ties, at its best in its other unknowns.

    Attributes:
        gradient: For each data set, where its ties equal the `centres`. Likewise `curvature`.
        stretch: The derivative of the `centres` by the common point.
        prior_gradient: Of the loss from the common point's priors, and so `prior_curvature`.
    """

    gradient: Array
    curvature: Array
    centres: Array
    stretch: Array
    prior_gradient: Array
    prior_curvature: Array

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Parabolas":
        ties, (centres, stretch) = hierarchy.ties, hierarchy.centres(hierarchy.common)
        parts = [_in_ties(block, ties.pooled, centres) for block in hierarchy.blocks]
        _, slope, diagonal = ties.density.log_prior(hierarchy.common[None], ties.scales)
        gradient, curvature = map(np.concatenate, zip(*parts, strict=True))
        return cls(gradient, curvature, centres, stretch, -slope[0], diagonal[0])

    def of_centres(self, spread: Array, xp: ModuleType = np) -> tuple[Array, Array]:
        """Each data set's gradient and curvature in the centres, its own ties integrated out."""
        damping = xp.eye(len(spread)) + self.curvature * spread**2
        both = xp.linalg.solve(
            damping, xp.concatenate([self.gradient[..., None], self.curvature], -1)
        )
        return both[..., 0], (both[..., 1:] + both[..., 1:].swapaxes(1, 2)) / 2

    def of_common(
        self, gradient: Array, curvature: Array, xp: ModuleType = np
    ) -> tuple[Array, Array]:
        """Those summed, with the priors, by the common point."""
        summed = curvature.sum(0) * self.stretch * self.stretch[:, None]
        return gradient.sum(0) * self.stretch + self.prior_gradient, summed + xp.diag(
            self.prior_curvature
        )

    def marginal(self, spread: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The relative log marginal likelihood, and the common point's move and variance."""
        gradient, curvature = self.of_centres(spread)
        total = np.sum(self.gradient * spread**2 * gradient)
        total -= np.linalg.slogdet(np.eye(len(spread)) + self.curvature * spread**2)[1].sum()
        gradient, curvature = self.of_common(gradient, curvature)
        # A combination that no data set determines would add only rounding.
        curvature += np.eye(len(spread)) * 1e-4
        covariance = np.linalg.inv(curvature)
        total += gradient @ covariance @ gradient - np.linalg.slogdet(curvature)[1]
        return total / 2, -covariance @ gradient, np.diag(covariance)

    def without_each(self, spread: np.ndarray) -> np.ndarray:
        """The covariance of each data set's ties, from the other data sets and the priors alone."""
        _, curvature = self.of_centres(spread)
        # Summed from both ends, since a subtraction would lose the others beside a large one.
        padded = np.pad(curvature, [(1, 1), (0, 0), (0, 0)])
        rest = padded[:-2].cumsum(0) + padded[:1:-1].cumsum(0)[::-1]
        return inverse(rest + np.diag(self.prior_curvature / self.stretch**2)) + np.diag(spread**2)


class SpreadProfile(NamedTuple):
    """One tie's marginal likelihood over a fine grid of `spreads`, with the others' held.

    Attributes:
        heights: Its logarithm, with any prior that was given.
        weights: The spread's posterior, with `HALF_NORMAL` if there was none.
        moves: Of the median's entry in the common point, and its `variances`.
    """

    spreads: np.ndarray
    heights: np.ndarray
    weights: np.ndarray
    moves: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(
        cls, parabolas: Parabolas, spread: np.ndarray, tie: int, prior: Distribution | None
    ) -> "SpreadProfile":
        from scipy.interpolate import CubicSpline

        tried = (np.where(np.arange(len(spread)) == tie, each, spread) for each in SPREADS)
        rows = [(h, m[tie], np.log(v[tie])) for h, m, v in map(parabolas.marginal, tried)]
        spreads = np.geomspace(SPREADS[0], SPREADS[-1], 8000)
        heights, moves, variances = CubicSpline(np.log(SPREADS), rows)(np.log(spreads)).T
        weighed = heights - spreads**2 / 2
        if prior:
            weighed = heights = heights + map_members(partial(_log_density, prior), {"x": spreads})
        weights = special.softmax(weighed + np.log(spreads))
        return cls(spreads, heights, weights, moves, np.exp(variances))

    @property
    def best(self) -> float:
        return float(self.spreads[self.heights.argmax()])

    @property
    def typical(self) -> float:
        """The root of the posterior mean of the variance, which is never 0, as `best` may be."""
        return float(np.sqrt(self.weights @ self.spreads**2))

    def interval(self, level: float) -> tuple[float, float]:
        """By the likelihood ratio. An end that the grid does not reach is 0 or infinity."""
        within = 2 * (self.heights.max() - self.heights) < special.chdtri(1, 1 - level)
        low, high = self.spreads[within][[0, -1]].tolist()
        return 0.0 if within[0] else low, np.inf if within[-1] else high

    def median_interval(self, level: float) -> np.ndarray:
        """As moves of the common point, over the spread's posterior."""
        from scipy.optimize import brentq

        moves, sd = self.moves - self.moves[self.heights.argmax()], np.sqrt(self.variances)
        reach = np.max(np.abs(moves) + 10 * sd)

        def excess(move: float, tail: float) -> float:
            return self.weights @ special.ndtr((move - moves) / sd) - tail

        tails = 0.5 - level / 2, 0.5 + level / 2
        return np.array([brentq(excess, -reach, reach, (tail,)) for tail in tails])


def given_ties(block: Block, local: Local, floor: np.ndarray | float = 0.0) -> list[np.ndarray]:
    """The covariance of each data set's other unknowns, and their derivative by its ties' z."""
    own = block.select.sum(1) == 0
    inner = local.curvature + (np.abs(local.gradient) + floor)[:, None] * np.eye(len(own))
    covariance = inverse(inner * own * own[:, None], 1e-12) * own * own[:, None]
    return [covariance, -covariance @ local.curvature @ block.select]


def _in_ties(block: Block, pooled: np.ndarray, centres: np.ndarray) -> list[np.ndarray]:
    which, has = np.arange(len(block.z)), block.select.any(0)
    local = block.objective.local(block.z, which)
    along = block.select + given_ties(block, local)[1]
    logs, slopes = block.logarithms(block.z, which, pooled)
    along /= np.where(pooled & has, slopes, 1)[:, None]
    curvature = along.swapaxes(1, 2) @ local.curvature @ along
    gradient = np.einsum("nk,nkt->nt", local.gradient, along)
    gradient += (curvature @ ((centres - logs) * (pooled & has))[..., None])[..., 0]
    trust = _trust(block, pooled)
    return [gradient * trust[:, None], curvature * trust[:, None, None]]


def _trust(block: Block, pooled: np.ndarray) -> np.ndarray:
    """A data set that judges its own noise understates it, by the share its estimates absorb."""
    problem, shared = block.objective.first, (block.select * ~pooled).any(1)
    keys = [rows.family.dispersion_key(rows.name) for rows in problem.rows]
    noise = np.array([each.key in keys for each in problem.unknowns])
    if not np.any(noise & ~block.select.any(1)):
        return np.ones(len(block.z))
    absorbed = np.sum(~noise & ~shared & ~problem.smoothness.smoothed)
    return np.maximum(1 - absorbed / np.isfinite(block.objective.y).sum(1).clip(1), 0.25)


def _log_density(prior: Distribution, member: State, _: None) -> jax.Array:
    return prior.log_density(member["x"])
