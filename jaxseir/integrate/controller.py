"""Error control: how wrong a step may be, and how long the next one is."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.core.options import SolveOptions, StepBudget
from jaxseir.integrate.coordinates import Coordinates
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of

Number = float | jax.Array

FOLLOW = 100
"""Below `atol`, an infected compartment is still followed to this many times `rtol` of itself."""
FORCED = 30
"""Where a rate curves in time, a flow's error inside a step is this many times that at its end."""


class Accuracy(NamedTuple):
    """The numbers of a `SolveOptions`. They are run-time values, so new ones never recompile.

    An `atol` of NaN follows the initial values. The steps are those of a `StepBudget`.
    """

    rtol: Number = 1e-7
    atol: Number = math.nan
    initial_steps: Number = 1e6
    earned_steps: Number = 0.0
    longest_step: Number = math.inf

    @classmethod
    def of(cls, options: SolveOptions, budget: StepBudget | None = None) -> "Accuracy":
        atol = math.nan if options.atol is None else options.atol
        initial, earned = budget or options.budget or StepBudget(options.max_steps)
        return cls(options.rtol, atol, 1.0 * initial, 1.0 * earned, options.longest_step)


class Tolerance:
    """One member's error scales, set from its initial state."""

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        asked: Accuracy,
        initial: jax.Array,
        forced: bool,
    ) -> None:
        layout, sizes = layout_of(model), jnp.abs(lax.stop_gradient(initial))
        largest = jnp.max(sizes)
        seed = jnp.where(largest > 0, jnp.min(jnp.where(sizes > 0, sizes, jnp.inf)), 1e-3)
        numbers = jnp.finfo(largest.dtype)
        self.rtol, self.tiny = asked.rtol, float(numbers.tiny) * 1e6
        atol = jnp.where(jnp.isnan(asked.atol), asked.rtol * seed, asked.atol)
        self.atol = jnp.maximum(atol, self.tiny)
        # The error that cannot be told from zero: a dip this deep, or a jump crossed in one step.
        rounding = min(1e-10 / 2e-16 * float(numbers.eps), 1e-5) * largest
        self.slack = 10 * (self.atol + jnp.minimum(asked.rtol, 1e-6) * sizes) + rounding
        positive = {name: None for name in model.compartments if layout.bounds[name][0] >= 0}
        self._non_negative = coordinates.mask({*layout.states_of(positive)})
        self._is_flow = coordinates.is_flow
        self._strictness = np.where(self._is_flow, FORCED, 1.0) if forced else 1.0

        # With no word on who is infected, any compartment that starts occupied might be.
        followed = [{*layout.stages[name]} for name in model.infected or positive]
        entries = [np.flatnonzero(coordinates.mask(states)) for states in followed] or [[0]]
        self._rows = np.array([np.resize(each, max(map(len, entries))) for each in entries])
        self._row_of = np.zeros(len(sizes), int)
        self._row_of[self._rows] = np.arange(len(entries))[:, None]
        self._followed = coordinates.mask(set().union(*followed))
        self._seeded = True if model.infected else self._levels(sizes)[self._row_of] > 0
        ends = {name: {flow.source, flow.target} for name, flow in model.flows.items()}
        infected = set(model.infected)
        self._incidence = coordinates.mask(
            [k for k in layout.flows if ends.get(k, infected) & infected]
        )

    def error_ratio(
        self, y0: jax.Array, y1: jax.Array, error: jax.Array, shortest: jax.Array
    ) -> jax.Array:
        """The worst error as a share of what is allowed. A step passes at 1 or less.

        The `shortest` step that can be taken is allowed more, so that it can cross a jump.
        """

        def floor(share: jax.Array | float, level: jax.Array) -> jax.Array:
            return jnp.where(level > 0, jnp.clip(share * level, self.tiny, self.atol), self.atol)

        levels = self._levels(jnp.abs(y0))
        own = floor(jnp.minimum(FOLLOW * self.rtol, 0.01), levels)[self._row_of]
        floors = jnp.where(self._followed & self._seeded, own, self.atol)
        # Incidence is read off inside steps, and stays accurate however little infection is left.
        if self._incidence.any():
            floors = jnp.where(self._incidence, floor(self.rtol / FOLLOW, jnp.max(levels)), floors)
        error *= jnp.asarray(self._strictness, error.dtype)
        size = jnp.where(jnp.abs(y0) > jnp.abs(y1), jnp.abs(y0), jnp.abs(y1))
        return jnp.max(
            jnp.abs(error) / (jnp.where(shortest, self.slack, floors) + self.rtol * size)
        )

    def flushed(
        self, before: jax.Array, y: jax.Array, derivative: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Make 0 what is too small to follow, so that noise cannot grow back as an outbreak.

        Also says whether that has befallen something that was larger `before`.
        """
        gone = self._followed & (jnp.abs(y) < 1e4 * self.tiny)
        stale = gone & (jnp.abs(derivative) < 1e12 * self.tiny)
        lost = lax.stop_gradient((jnp.where(gone, y, 0), jnp.where(stale, derivative, 0)))
        return y - lost[0], derivative - lost[1], jnp.any(gone & (jnp.abs(before) > 0))

    def negative(self, y: jax.Array) -> jax.Array:
        """Whether a compartment is further below zero than the solver's error explains."""
        return jnp.any(self._non_negative & (y < -self.slack))

    def most_negative(self, y: jax.Array) -> jax.Array:
        """The entry that is furthest below zero."""
        return jnp.argmin(jnp.where(self._non_negative, y / self.slack, jnp.inf))

    def without_dips(self, y: jax.Array) -> jax.Array:
        """Give as 0 what is below it by no more than the solver's error."""
        return jnp.where((y < 0) & (self._non_negative | (self._is_flow & (y > -self.slack))), 0, y)

    def _levels(self, sizes: jax.Array) -> jax.Array:
        """The largest entry of each compartment that is followed, over its stages and groups."""
        return jnp.max(sizes[self._rows], axis=1)


def growth(error_ratio: jax.Array, order: float) -> jax.Array:
    """What to multiply a step by: about 0.9 * error_ratio ** (-1 / order), from 0.2 to 10.

    A float's bits are nearly its logarithm, which gives the power to 4% in vector instructions.
    A true power would cost as much as a stage. NaN has the largest bits, so it shrinks.
    """
    one = 127 * 2**23
    bits = lax.bitcast_convert_type(jnp.abs(error_ratio).astype(jnp.float32), jnp.int32)
    power = one - ((bits - one).astype(jnp.float32) * (1 / order)).astype(jnp.int32)
    factor = lax.bitcast_convert_type(power, jnp.float32).astype(error_ratio.dtype)
    return jnp.clip(0.87 * factor, 0.2, 10)
