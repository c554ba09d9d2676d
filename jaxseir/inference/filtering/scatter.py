"""Draws of the rows that members expect, with the noise of reporting."""

from functools import lru_cache

import numpy as np
from scipy import special

from jaxseir.inference.filtering.ensemble import systematic
from jaxseir.inference.observation.rows import Rows
from jaxseir.stats.families import NegativeBinomial, Poisson


def scattered(
    rows: Rows,
    means: np.ndarray,
    sizes: np.ndarray,
    chances: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A draw for each member, none of which hangs on what the other places are.

    Args:
        means: By place, member, row and column.
        chances: For each place, the probability that the noise has each of the `sizes`.
    """
    family, count = rows.family, means.shape[1]
    which = systematic(chances, count)[:, rng.permutation(count), None, None]
    if isinstance(family, NegativeBinomial):
        # It is a Poisson with a gamma mean. Even quantiles of that steady the forecast's tails.
        ranks = np.broadcast_to(np.arange(count)[:, None, None], means.shape[1:])
        factors = _gamma_factors(tuple(sizes), count)[which, rng.permuted(ranks, axis=0)]
        family, means = Poisson(), means * factors
    first, draws = rng.bit_generator.state, np.empty_like(means)
    for place, own in enumerate(sizes[which]):
        rng.bit_generator.state = first
        draws[place] = family.sample(rng, means[place], own, rows.trials)
    return draws


@lru_cache(maxsize=8)
def _gamma_factors(sizes: tuple[float, ...], count: int) -> np.ndarray:
    """For each size, `count` evenly spaced quantiles of a gamma whose mean is 1."""
    shapes = np.array(sizes)[:, None]
    return special.gammaincinv(shapes, (np.arange(count) + 0.5) / count) / shapes
