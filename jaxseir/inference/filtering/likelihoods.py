"""The observation model, for one row and many members at once."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxseir.inference.observation.expected import Design, expected
from jaxseir.inference.observation.series import Rows
from jaxseir.model.parts import State
from jaxseir.runtime.mapping import Arrays, map_members
from jaxseir.stats.families import Family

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
    """One number of one row. The first axis of each array counts filters.

    Attributes:
        y: What was observed, or NaN.
        means: What each member expects.
        sizes: The values that the series' `dispersion` or `sd` may have, the same for all filters.
    """

    series: str
    family: Family
    y: np.ndarray
    means: np.ndarray
    sizes: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.y)

    def variance(self, m: np.ndarray, s: np.ndarray) -> np.ndarray:
        return m + m**2 / s

    def concluded(
        self, noise: np.ndarray, joint: np.ndarray, before: Moments, after: Moments
    ) -> tuple[Update, np.ndarray]:
        """The update, and the new log probability of each size, from the row's `joint` with it."""
        top = joint.max(1)
        evidence = top + np.log(np.exp(joint - top[:, None]).sum(1))
        size = self.sizes[noise.argmax(1)]
        mean, half = before[0] + 0.5 * self.family.counts, 0.5 * self.family.counts
        miss = self.y - mean if self.family.signed else mean * np.log((self.y + half) / mean)
        residual = miss / np.sqrt(before[1] ** 2 + self.variance(mean, size))
        learnt = np.maximum(joint - evidence[:, None], LEAST_LOG_CHANCE)
        update = Update(*after, residual, np.where(self.seen, evidence, 0))
        return update, np.where(self.seen[:, None], learnt, noise)

    def log_density(self, means: np.ndarray) -> np.ndarray:
        """By filter, size and mean. `means` has those axes, and the second may be 1 long."""
        own = {"y": np.nan_to_num(self.y, nan=1.0), "means": means}
        return map_members(partial(_log_density, self.family), own, self.sizes)


def expected_rows(rows: Rows, design: Design, outputs: Arrays, values: Arrays) -> np.ndarray:
    """By filter, member, row and column, from outputs by filter, member and time."""
    output = outputs[rows.output]
    own = {k: a for k, a in values.items() if k.startswith(f"{rows.name}.")}
    own["output"] = output.reshape(-1, *output.shape[2:])
    means = map_members(partial(_expected, rows.name, rows.family), own, design)
    return means.reshape(*output.shape[:2], *means.shape[1:])


def _expected(name: str, family: Family, own: State, design: Design) -> jax.Array:
    return expected(name, family, design, own["output"], own)


def _log_density(family: Family, own: State, sizes: jax.Array) -> jax.Array:
    return family.log_density(own["y"], own["means"], sizes[:, None]) + 0 * sizes[:, None]
