"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein, 2010).

Most proposals come from one cloud, whatever the chain's state, so many are filtered as one batch.
A random walk's steps come between them, to reach what the cloud covers thinly.
"""

from collections.abc import Callable

import numpy as np

from jaxseir.inference.stochastic.surface import Cloud, adapted

BLOCK = 8
"""The proposals of each chain in one batch, of which the first is the random walk's."""

LogDensity = Callable[[np.ndarray], np.ndarray]


def sample(
    log_density: LogDensity,
    cloud: Cloud,
    chains: int,
    draws: int,
    warmup: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> np.ndarray:
    """Points by chain, draw and unknown. The exponential of `log_density` must be unbiased."""
    cloud = adapted(log_density, cloud, rng)
    z = cloud.draw((chains,), rng)
    walkers = z, log_density(z)
    tuning = _walk(log_density, cloud, *walkers, warmup, rng, advance)[:, warmup // 4 :]
    seen = tuning.reshape(-1, z.shape[1])
    covariance = 0.7 * np.cov(seen.T).reshape(cloud.covariance.shape) + 0.3 * cloud.covariance
    return _walk(log_density, Cloud(seen.mean(0), covariance), *walkers, draws, rng, advance)


def _walk(
    log_density: LogDensity,
    cloud: Cloud,
    z: np.ndarray,
    height: np.ndarray,
    count: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> np.ndarray:
    """Move `z` and its `height` in place. The method needs a height to be kept as found."""
    visited = np.empty((len(z), count, z.shape[1]))
    for first in range(0, count, BLOCK):
        trials = cloud.draw((min(BLOCK, count - first), len(z)), rng)
        trials[0] = z + (trials[0] - cloud.middle) * 1.5 / np.sqrt(z.shape[1])
        for at, (trial, found) in enumerate(zip(trials, log_density(trials), strict=True)):
            handicap = cloud.log_density(trial) - cloud.log_density(z) if at else 0
            taken = found - handicap + rng.exponential(size=len(z)) > height
            z[taken], height[taken] = trial[taken], found[taken]
            visited[:, first + at] = z
        advance(len(trials))
    return visited
