"""From a model's outputs to the expected value of each row of a series, and to its log density.

A row is a weighted sum of outputs on one grid of times. That covers periods, gaps and delays, and
makes the data plain arrays, so that other data of the same size run in the same program.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.inference.observation.delays import Delay
from jaxseir.inference.observation.rows import Factor
from jaxseir.stats.families import FLOOR, SUREST, Family
from jaxseir.stats.scales import Array

ByName = Mapping[str, Array]


class Design(NamedTuple):
    """One series' rows as arrays. Those that pad it have no weight, and their `y` is NaN.

    Attributes:
        y: What was observed, flat.
        times: The places on the grid that each row sums, with their `weights`.
        days: How much of each row's `length` falls on each day of the week.
        mix: For each column, how much of each of the output's groups it holds.
        whole: The same for the output that the series is a share of.
        reach: For a delay that varies, the lags that bring each of the `times` into the row: from
            the first place on the last axis up to the second. They take the place of `weights`.
        now: The place on the grid of the middle of each row.
        pieces: How much of each row falls in each piece of reporting.
    """

    y: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    length: np.ndarray
    days: np.ndarray
    mix: np.ndarray
    whole: np.ndarray | None = None
    reach: np.ndarray | None = None
    now: np.ndarray | None = None
    pieces: np.ndarray | None = None
    trials: np.ndarray | None = None
    censored: np.ndarray | None = None

    def row(self, at: Array) -> "Design":
        """One row alone. `at` may be traced."""
        xp = jnp if isinstance(at, jax.Array) else np
        tables = self._replace(y=self.y.reshape(len(self.times), -1), mix=None, whole=None)
        one = jax.tree.map(
            lambda table: (xp.asarray(table) if xp is jnp else table)[at][None], tables
        )
        return one._replace(y=one.y[0], mix=self.mix, whole=self.whole)


class Sensor(NamedTuple):
    """All that is fixed about one series when a likelihood is compiled.

    Attributes:
        of: The output that the series is a share of, and `of_flow` whether that is a flow.
        lag_outputs: The outputs that give names in the `delay`. Its others are the series' values.
        accumulated: Whether the output is a running total, whose changes are observed.
        terms: The most counts that a censored value may be.
    """

    name: str
    output: str
    family: Family
    of: str | None = None
    of_flow: bool = False
    reporting: Factor | None = None
    delay: Delay | None = None
    lag_outputs: tuple[tuple[str, str], ...] = ()
    accumulated: bool = False
    terms: int = 0

    @property
    def outputs(self) -> tuple[str, ...]:
        others = self.of, self.reporting and self.reporting.output, *dict(self.lag_outputs).values()
        return self.output, *filter(None, others)

    def expected(self, design: Design, outputs: ByName, values: ByName, batch: int = 0) -> Array:
        """By row and column, from outputs on the grid and values such as `onset.reporting`.

        It is traceable, and NumPy for NumPy's arrays. Outputs and values may have `batch` axes of
        members in front.
        """
        leaves = jax.tree.leaves((design, dict(outputs), dict(values)))
        xp = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np

        def table(name: str, entries: int) -> Array:
            return xp.reshape(outputs[name], (*outputs[name].shape[:batch], -1, entries))

        def own(word: str) -> Array:
            return xp.asarray(values[f"{self.name}.{word}"])

        times, weights = design.times.astype(np.int32), design.weights
        if self.delay is not None and design.reach is not None:
            named = {
                name: table(output, 1)[..., times[0, 0], 0] for name, output in self.lag_outputs
            }
            chances = self.delay.probabilities({**values, **named}, xp)
            weights = weights_of(chances, design.reach, self.accumulated, xp)

        def summed(columns: Array) -> Array:
            return (columns[..., times, :] * weights[..., None]).sum(-2)

        def at_the_middle(columns: Array) -> Array:
            assert design.now is not None
            return columns[..., xp.ravel(design.now).astype(np.int32), :]

        output = table(self.output, design.mix.shape[1])
        if self.reporting is None:
            mean = summed(_mixed(output, design.mix))
        else:
            name, entries = self.reporting
            share = at_the_middle(table(name, max(entries) + 1))[..., np.array(entries)]
            mean = _mixed(summed(output) * share, design.mix)
        if self.of is not None and design.whole is not None:
            whole = _mixed(table(self.of, design.whole.shape[1]), design.whole)
            whole = summed(whole) if self.of_flow else at_the_middle(whole)
            mean = mean / xp.where(whole == 0, 1, whole)
        reporting = own("reporting")
        if design.pieces is None:
            mean = mean * reporting[..., None, None]
        else:
            reporting = reporting[..., None] if reporting.ndim <= batch else reporting
            mean = mean * (design.pieces * reporting[..., None, :]).sum(-1, keepdims=True)
        if f"{self.name}.background" in values:
            mean = mean + own("background")[..., None, None] * design.length
        if f"{self.name}.weekday" in values:
            effects = own("weekday") / own("weekday").mean(-1, keepdims=True)
            mean = mean * (design.days * effects[..., None, :]).sum(-1, keepdims=True)
        if self.family.signed:
            return mean
        mean = mean * (mean >= 0) + FLOOR
        return mean if design.trials is None else xp.minimum(mean, SUREST) * design.trials

    def log_density(self, design: Design, mean: Array, values: ByName) -> jax.Array:
        """Of each row and column, for one member. It is 0 for a value that is missing."""
        family, y = self.family, jnp.reshape(design.y, jnp.shape(mean))
        dispersion = values.get(family.dispersion_key(self.name), 1.0)

        def harmless(used: Array) -> tuple[Array, Array, Array]:
            """Stand-ins for what is not used, since a NaN would spread through a derivative."""
            trials = None if design.trials is None else jnp.where(used, design.trials, 2)
            return jnp.where(used, mean, 1), dispersion, trials

        known = ~jnp.isnan(y)
        terms = jnp.where(known, family.log_density(jnp.where(known, y, 1), *harmless(known)), 0)
        if design.censored is None:
            return terms
        used = ~jnp.isnan(design.censored[..., 0])
        least, most = (jnp.where(used, design.censored[..., end], end) for end in (0, 1))
        return jnp.where(used, family.log_between(least, most, *harmless(used), self.terms), terms)


def weights_of(chances: Array, reach: Array, accumulated: bool, xp: ModuleType = np) -> Array:
    """A `Design`'s weights from the probabilities of its lags, which are on the last axis."""
    before = xp.concatenate([0 * chances[..., :1], xp.cumsum(chances, -1)], -1)
    first, last = (before[..., reach[..., end].astype(np.int32)] for end in (0, 1))
    weights = last - first
    if accumulated:
        return weights - xp.concatenate([weights[..., 1:], 0 * weights[..., :1]], -1)
    return weights


def _mixed(entries: Array, mix: Array) -> Array:
    return (entries[..., None, :] * mix).sum(-1)
