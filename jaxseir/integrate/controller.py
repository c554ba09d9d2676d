"""Error control: how wrong a step may be, and how long the next one is."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer

from jaxseir.core.errors import InputError
from jaxseir.model.model import Model
from jaxseir.model.parts import State

RTOL = 1e-7
FLOAT32_RTOL = 1e-5
MAX_STEPS = 1_000_000
FOLLOW = 100
"""Below `atol`, an infected compartment is still followed to this many times `rtol` of itself."""


class Accuracy(NamedTuple):
    """What a solve is asked for. These are run-time numbers, so new ones never recompile.

    An `atol` of NaN follows the initial values. A member may take `head_start` steps, and earns
    `earned_steps` more as it covers the run, so one that will never arrive is stopped early.
    """

    rtol: Any = RTOL
    atol: Any = math.nan
    head_start: Any = float(MAX_STEPS)
    earned_steps: Any = 0.0
    longest_step: Any = math.inf

    def impatient(self) -> "Accuracy":
        """Give up early on a stiff member, for callers that have something better to try."""
        return self._replace(
            head_start=min(self.head_start, 2e3), earned_steps=self.head_start / 20
        )


def accuracy(
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    *,
    single_precision: bool = False,
) -> Accuracy:
    """A user's options, checked."""
    finest, default = (1e-7, FLOAT32_RTOL) if single_precision else (1e-15, RTOL)
    return Accuracy(
        _within("rtol", rtol, default, finest, 1),
        _within("atol", atol, math.nan, 0, 1e300),
        _within("max_steps", max_steps, MAX_STEPS, 1, 1e15),
    )


class Tolerance:
    """One member's error scales, set from its initial state."""

    def __init__(self, model: Model, asked: Accuracy, initial: State) -> None:
        sizes = {name: jnp.abs(level) for name, level in lax.stop_gradient(initial).items()}
        largest = greatest(sizes.values())
        seed = -greatest(jnp.where(size > 0, -size, -jnp.inf) for size in sizes.values())
        seed = jnp.where(largest > 0, seed, 1e-3)
        numbers = jnp.finfo(largest.dtype)
        self.model, self.rtol, self.tiny = model, asked.rtol, float(numbers.tiny) * 1e6
        atol = jnp.where(jnp.isnan(asked.atol), asked.rtol * seed, asked.atol)
        self.atol = jnp.maximum(atol, self.tiny)
        # The error that cannot be told from zero: a dip this deep, or a jump crossed in one step.
        rounding = min(1e-10 / 2e-16 * float(numbers.eps), 1e-5) * largest
        self.slack = {
            name: 10 * (self.atol + jnp.minimum(asked.rtol, 1e-6) * size) + rounding
            for name, size in sizes.items()
        }
        self.flow_slack = 10 * self.atol + rounding
        self.non_negative = [
            state
            for name, states in model._stage_names.items()
            if model._limits[name][0] >= 0
            for state in states
        ]
        # With no word on who is infected, any compartment that starts occupied might be.
        self.followed = dict.fromkeys(model.infected, True) or {
            name: jnp.any(sizes[name] > 0)
            for name in model.compartments
            if name in self.non_negative
        }

    def error_ratio(self, y0: State, y1: State, error: State, cornered: jax.Array) -> jax.Array:
        """The worst error as a share of what is allowed. A step passes at 1 or less."""
        floors = dict.fromkeys(y0, self.atol)
        for name, followed in self.followed.items():
            stages = self.model._stage_names[name]
            level = greatest(jnp.abs(y0[stage]) for stage in stages)
            floor = jnp.clip(jnp.minimum(FOLLOW * self.rtol, 0.01) * level, self.tiny, self.atol)
            floors |= dict.fromkeys(stages, jnp.where(followed & (level > 0), floor, self.atol))

        def ratio(name: str) -> jax.Array:
            floor = jnp.where(cornered, self.slack.get(name, self.flow_slack), floors[name])
            size = jnp.maximum(jnp.abs(y0[name]), jnp.abs(y1[name]))
            return jnp.abs(error[name]) / (floor + self.rtol * size)

        return greatest(map(ratio, y0))

    def flushed(self, y: State, slope: State) -> tuple[State, State]:
        """Make 0 what is too small to follow, so that noise cannot grow back as an outbreak."""
        y, slope = dict(y), dict(slope)
        for name in (state for each in self.followed for state in self.model._stage_names[each]):
            gone = jnp.abs(y[name]) < 1e4 * self.tiny
            stale = gone & (jnp.abs(slope[name]) < 1e12 * self.tiny)
            y[name] -= lax.stop_gradient(jnp.where(gone, y[name], 0))
            slope[name] -= lax.stop_gradient(jnp.where(stale, slope[name], 0))
        return y, slope

    def sunk(self, y: State) -> jax.Array:
        """Whether a compartment is further below zero than the solver's error explains."""
        below = (jnp.any(y[name] < -self.slack[name]) for name in self.non_negative)
        return functools.reduce(jnp.logical_or, below, jnp.array(False))

    def deepest(self, y: State) -> jax.Array:
        """The index of the state that is furthest below zero."""
        depths = [
            jnp.min(y[name] / self.slack[name]) if name in self.non_negative else jnp.inf
            for name in self.model._states
        ]
        return first_true([depth <= -greatest(-jnp.asarray(d) for d in depths) for depth in depths])

    def without_dips(self, y: State) -> State:
        """Give as 0 what is below it by no more than the solver's error."""
        tidy = dict(y)
        for name, level in y.items():
            if name in self.non_negative:
                tidy[name] = jnp.where(level < 0, 0, level)
            elif name not in self.slack:
                tidy[name] = jnp.where((level < 0) & (level > -self.flow_slack), 0, level)
        return tidy


def growth(error_ratio: jax.Array, order: float) -> jax.Array:
    """What to multiply a step by: about 0.9 * error_ratio ** (-1 / order), from 0.2 to 10.

    A float's bits are nearly its logarithm, which gives the power to 4% in vector instructions.
    A true power would be a library call for each member. NaN has the largest bits, so it shrinks.
    """
    one = 127 * 2**23
    bits = lax.bitcast_convert_type(jnp.abs(error_ratio).astype(jnp.float32), jnp.int32)
    power = one - ((bits - one).astype(jnp.float32) * (1 / order)).astype(jnp.int32)
    factor = lax.bitcast_convert_type(power, jnp.float32).astype(error_ratio.dtype)
    return jnp.clip(0.87 * factor, 0.2, 10)


def greatest(arrays: Iterable[jax.Array]) -> jax.Array:
    """The largest entry of any of these arrays, without stacking them."""
    return jnp.max(functools.reduce(jnp.maximum, arrays))


def first_true(flags: list[jax.Array]) -> jax.Array:
    index = jnp.int32(0)
    for position, flag in reversed(list(enumerate(flags))):
        index = jnp.where(flag, position, index)
    return index


def _within(name: str, value: Any, default: float, low: float, high: float) -> Any:
    if value is None:
        return float(default)
    if isinstance(value, Tracer):
        return value
    try:
        if low <= float(value) <= high:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number between {low:g} and {high:g}, not {value!r:.40}")
