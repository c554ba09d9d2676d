"""Error control: how wrong a step may be, and how long the next one is."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.core.options import SolveOptions, StepBudget
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.spec import layout_of

Number = float | jax.Array

FOLLOW = 100
"""Below `atol`, an infected compartment is still followed to this many times `rtol` of itself."""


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
    def of(cls, options: SolveOptions) -> "Accuracy":
        atol = math.nan if options.atol is None else options.atol
        initial, earned = options.budget or StepBudget(options.max_steps)
        return cls(options.rtol, atol, 1.0 * initial, 1.0 * earned, options.longest_step)


class Tolerance:
    """One member's error scales, set from its initial state."""

    def __init__(self, model: Model, asked: Accuracy, initial: State) -> None:
        sizes = {name: jnp.abs(level) for name, level in lax.stop_gradient(initial).items()}
        largest = greatest(sizes.values())
        seed = -greatest(jnp.where(size > 0, -size, -jnp.inf) for size in sizes.values())
        seed = jnp.where(largest > 0, seed, 1e-3)
        numbers = jnp.finfo(largest.dtype)
        self.layout, self.rtol, self.tiny = layout_of(model), asked.rtol, float(numbers.tiny) * 1e6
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
            for name, states in self.layout.stages.items()
            if self.layout.bounds[name][0] >= 0
            for state in states
        ]
        # With no word on who is infected, any compartment that starts occupied might be.
        self.followed = dict.fromkeys(model.infected, True) or {
            name: jnp.any(sizes[name] > 0)
            for name in model.compartments
            if name in self.non_negative
        }
        ends = {name: {flow.source, flow.target} for name, flow in model.flows.items()}
        infected = set(model.infected)
        self.incidence = [name for name in self.layout.flows if ends.get(name, infected) & infected]

    def error_ratio(self, y0: State, y1: State, error: State, shortest: jax.Array) -> jax.Array:
        """The worst error as a share of what is allowed. A step passes at 1 or less.

        The `shortest` step that can be taken is allowed more, so that it can cross a jump.
        """
        floors, levels = dict.fromkeys(y0, self.atol), []
        for name, followed in self.followed.items():
            stages = self.layout.stages[name]
            levels.append(level := greatest(jnp.abs(y0[stage]) for stage in stages))
            floor = jnp.clip(jnp.minimum(FOLLOW * self.rtol, 0.01) * level, self.tiny, self.atol)
            floors |= dict.fromkeys(stages, jnp.where(followed & (level > 0), floor, self.atol))
        # Incidence is read off inside steps, and stays accurate however little infection is left.
        if incidence := [name for name in self.incidence if name in y0]:
            level = greatest(levels)
            floor = jnp.clip(self.rtol * level / FOLLOW, self.tiny, self.atol)
            floors |= dict.fromkeys(incidence, jnp.where(level > 0, floor, self.atol))

        def ratio(name: str) -> jax.Array:
            floor = jnp.where(shortest, self.slack.get(name, self.flow_slack), floors[name])
            size = jnp.maximum(jnp.abs(y0[name]), jnp.abs(y1[name]))
            return jnp.abs(error[name]) / (floor + self.rtol * size)

        return greatest(map(ratio, y0))

    def flushed(self, y: State, derivative: State) -> tuple[State, State]:
        """Make 0 what is too small to follow, so that noise cannot grow back as an outbreak."""
        y, derivative = dict(y), dict(derivative)
        for name in (state for each in self.followed for state in self.layout.stages[each]):
            gone = jnp.abs(y[name]) < 1e4 * self.tiny
            stale = gone & (jnp.abs(derivative[name]) < 1e12 * self.tiny)
            y[name] -= lax.stop_gradient(jnp.where(gone, y[name], 0))
            derivative[name] -= lax.stop_gradient(jnp.where(stale, derivative[name], 0))
        return y, derivative

    def negative(self, y: State) -> jax.Array:
        """Whether a compartment is further below zero than the solver's error explains."""
        below = (jnp.any(y[name] < -self.slack[name]) for name in self.non_negative)
        return functools.reduce(jnp.logical_or, below, jnp.array(False))

    def most_negative(self, y: State) -> jax.Array:
        """The index of the state that is furthest below zero."""
        depths = [
            jnp.min(y[name] / self.slack[name]) if name in self.non_negative else jnp.inf
            for name in self.layout.states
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
    by_shape: dict[tuple[int, ...], jax.Array] = {}
    for array in arrays:
        shape = jnp.shape(array)
        by_shape[shape] = jnp.maximum(by_shape[shape], array) if shape in by_shape else array
    return functools.reduce(jnp.maximum, map(jnp.max, by_shape.values()))


def first_true(flags: list[jax.Array]) -> jax.Array:
    index = jnp.int32(0)
    for position, flag in reversed(list(enumerate(flags))):
        index = jnp.where(flag, position, index)
    return index
