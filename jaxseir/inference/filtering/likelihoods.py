"""One observed number, as a bank of filters sees it."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.inference.observation.sensor import Design, Sensor
from jaxseir.runtime.mapping import map_members
from jaxseir.stats.families import FLOOR, SUREST

Moments = tuple[np.ndarray, np.ndarray]
"""A mean and a standard deviation."""

LEAST_LOG_CHANCE = -12.0
"""No size of the noise is ruled out for good, since reporting changes."""


class Update(NamedTuple):
    """What one observation did, for each filter.

    Attributes:
        expected: The row's expected value, once it has been seen, and its standard `error`.
        residual: How far the row was from what was predicted, in standard deviations.
        evidence: The logarithm of its predictive density.
    """

    expected: np.ndarray
    error: np.ndarray
    residual: np.ndarray
    evidence: np.ndarray


class Observation(NamedTuple):
    """One column of one row.

    Attributes:
        y: For each filter, what was observed, or NaN.
        limits: For each filter, the least and the most of a value that is censored, or NaN.
        means: What each member of each filter expects.
        sizes: The values that the series' `dispersion` or `sd` may have.
    """

    sensor: Sensor
    y: np.ndarray
    limits: np.ndarray | None
    trials: float | None
    means: np.ndarray
    sizes: np.ndarray

    @property
    def rough(self) -> np.ndarray:
        """`y`, or the middle of its limits, moved in from where a count has no variance."""
        y = self.y if self.limits is None else np.fmax(self.y, self.limits.mean(1))
        return (y + 0.5 * self.sensor.family.counts) / (1 + 1 / (self.trials or np.inf))

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.rough)

    def possible(self, means: np.ndarray) -> np.ndarray:
        if self.sensor.family.signed:
            return means
        return means.clip(FLOOR, self.trials and SUREST * self.trials)

    def variance(self, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self.sensor.family.variance(self.possible(means), sizes, self.trials) + 0 * sizes

    def log_density(self, means: np.ndarray) -> np.ndarray:
        """By filter, size and mean. `means` has those axes, and the second may be 1 long."""
        own = {"y": self.y, "means": self.possible(means)}
        own |= {} if self.limits is None else {"limits": self.limits}
        options = SolveOptions(workers=1 if means.size < 100_000 else None)
        shared = self.sizes, self.trials
        return map_members(partial(_log_density, self.sensor), own, shared, options)

    def concluded(
        self, noise: np.ndarray, joint: np.ndarray, before: Moments, after: Moments
    ) -> tuple[Update, np.ndarray]:
        """The update, and the new log probability of each size, from the row's `joint` with it."""
        top, seen, family = joint.max(1), self.seen, self.sensor.family
        evidence = top + np.log(np.exp(joint - top[:, None]).sum(1))
        mean = (before[0] + 0.5 * family.counts) / (1 + 1 / (self.trials or np.inf))
        miss = self.y - mean if family.signed else mean * np.log(self.rough / mean)
        residual = miss / np.sqrt(before[1] ** 2 + self.variance(mean, self.sizes[noise.argmax(1)]))
        learnt = np.maximum(joint - evidence[:, None], LEAST_LOG_CHANCE)
        update = Update(*after, residual, np.where(seen, evidence, 0))
        return update, np.where(seen[:, None], learnt, noise)


def _log_density(sensor: Sensor, own: Mapping[str, Any], shared: tuple[Any, Any]) -> jax.Array:
    sizes, trials = shared
    design = Design(own["y"], *[np.zeros(0)] * 5, trials=trials, censored=own.get("limits"))

    def one(mean: jax.Array, size: jax.Array) -> jax.Array:
        return sensor.log_density(design, mean, {sensor.family.dispersion_key(sensor.name): size})

    means = jnp.broadcast_to(own["means"], (len(sizes), own["means"].shape[1]))
    return jax.vmap(jax.vmap(one, (0, None)))(means, sizes)
