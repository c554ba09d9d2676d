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
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`count` draws for each place, none of which hangs on what the other places are.

    Args:
        means: By place, member, row and column.
        chances: For each place, the probability that the noise has each of the `sizes`.
    """
    which = systematic(chances, count)[:, rng.permutation(count), None, None]
    family, means = rows.family, means[:, np.arange(count) % means.shape[1]]
    if isinstance(family, NegativeBinomial):
        # It is a Poisson with a gamma mean. Even quantiles of that steady the forecast's tails.
        ranks = np.broadcast_to(np.arange(count)[:, None, None], means.shape[1:])
        factors = _gamma_factors(tuple(sizes), count)[which, rng.permuted(ranks, axis=0)]
        family, means = Poisson(), means * factors
    first = rng.bit_generator.state
    for mean, own in zip(means, sizes[which], strict=True):
        rng.bit_generator.state = first
        mean[:] = family.sample(rng, mean, own, rows.trials)
    return means


@lru_cache(maxsize=8)
def _gamma_factors(sizes: tuple[float, ...], count: int) -> np.ndarray:
    """For each size, `count` evenly spaced quantiles of a gamma whose mean is 1."""
    shapes = np.array(sizes)[:, None]
    return special.gammaincinv(shapes, (np.arange(count) + 0.5) / count) / shapes
