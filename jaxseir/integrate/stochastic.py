"""The same flows as discrete counts, by Euler-multinomial steps (He, Ionides and King, 2010)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.integrate.solvers import Field
from jaxseir.integrate.status import Status
from jaxseir.integrate.step import SolverState, Stepper, first_that_holds
from jaxseir.model.dynamics import Instant, Move
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, Reset, State, Values
from jaxseir.model.spec import layout_of
from jaxseir.stats.counts import binomial, leavers, poisson

TURNOVER = 0.01
"""By default, the share of any compartment that is expected to come or go in one step."""

FEWEST_STEPS = 500


def sample_member(
    plan: Plan,
    values: Values,
    times: jax.Array,
    start: jax.Array,
    accuracy: Accuracy,
    key: jax.Array,
    step: jax.Array,
) -> Solution:
    """One random path. A `step` of 0 is set from the rates. Counts have no interpolant."""
    stepper = partial(_RandomStepper, model=plan.model, values=values, key=key, fixed=step)
    return solve_member(
        replace(plan, dense=False, by_step=False, discrete=True),
        values,
        times,
        start,
        accuracy,
        stepper,
    )


@dataclass(frozen=True)
class _RandomStepper(Stepper):
    model: Model
    values: Values
    key: jax.Array
    fixed: jax.Array

    def step(self, field: Field, state: SolverState, target: jax.Array) -> tuple[SolverState, None]:
        remaining = jnp.maximum(target - state.t, 0)
        # Just inside the step, so that a switch at its start has already happened.
        inside = state.t + jnp.minimum(remaining / 2, 1e-9 * self.span)
        before = self.coordinates.unpack(state.y)
        moves = Instant(self.model, inside, before, self.values).moves
        dt, hopeless = lax.cond(
            self.fixed > 0,
            lambda: (self.fixed, jnp.array(False)),
            lambda: self._from_rates(moves, before),
        )
        landing = dt * (1 + 1e-9) >= remaining
        h = jnp.where(landing, remaining, dt)
        sound = jnp.array([jnp.all((m.rate >= 0) & (m.rate < jnp.inf)) for m in moves]).all()
        moves = [move._replace(rate=jnp.where(sound, move.rate * h, 0)) for move in moves]

        y = dict(before)
        for move, count in _drawn(moves, before, self._keys(state, 0)):
            for name, sign in ((move.source, -1), (move.target, 1), (move.flow, 1)):
                if name is not None and name in y:
                    y[name] = y[name] + sign * count
        status = first_that_holds(
            (~sound, Status.BAD_RATE.value),
            (landing, Status.OK.value),
            (hopeless | self.out_of_steps(state.t, state.steps), Status.TOO_FAST.value),
        )
        t = jnp.where(sound, jnp.where(landing, target, state.t + h), state.t)
        return state._replace(
            t=t, y=self.coordinates.pack(y), steps=state.steps + 1, status=status
        ), None

    def after(self, now: Instant, pulse: Pulse | Reset, state: SolverState) -> State:
        expected = now.after(pulse)
        if isinstance(pulse, Reset) or pulse.source is None:
            return jax.tree.map(jnp.rint, expected)
        y, moved, owed = dict(now.state), 0, 0
        for stage, key in zip(
            layout_of(self.model).stages[pulse.source], self._keys(state, 1), strict=False
        ):
            leaving = y[stage] - expected[stage]
            owed += leaving
            if pulse.fraction is None:
                count = jnp.minimum(jnp.rint(owed) - moved, y[stage])
            else:
                count = binomial(key, y[stage], leaving / jnp.maximum(y[stage], 1))
            y[stage], moved = y[stage] - count, moved + count
        return y if pulse.target is None else y | {pulse.target: y[pulse.target] + moved}

    def _from_rates(self, moves: list[Move], y: State) -> tuple[jax.Array, jax.Array]:
        """The length of a step, and whether the run would need far too many."""
        emptying, filling = paces(moves, y)
        dt = jnp.minimum(TURNOVER / jnp.maximum(emptying, filling), self.span / FEWEST_STEPS)
        # Filling slows as a compartment grows, but a fast exit stays fast, so give up at once.
        return dt, emptying * self.span / TURNOVER > 100 * self.accuracy.initial_steps

    def _keys(self, state: SolverState, purpose: int) -> Iterator[jax.Array]:
        key = jax.random.fold_in(self.key, 2 * state.steps.astype(jnp.uint32) + purpose)
        return (jax.random.fold_in(key, draw) for draw in itertools.count())


def paces(moves: list[Move], y: State) -> tuple[jax.Array, jax.Array]:
    """The fastest per capita rates at which any compartment empties, and at which any fills."""
    emptying, filling = [], []
    for name, level in y.items():
        heads = jnp.maximum(level, 1)
        emptying.append(sum(m.rate for m in moves if m.source == name) * (level > 0) / heads)
        filling.append(sum(m.rate for m in moves if m.target == name) / heads)
    return jnp.max(jnp.hstack([*map(jnp.ravel, emptying)])), jnp.max(
        jnp.hstack([*map(jnp.ravel, filling)])
    )


def _drawn(
    moves: list[Move], y: State, keys: Iterator[jax.Array]
) -> Iterator[tuple[Move, jax.Array]]:
    """How many make each move, whose `rate` is the number expected in this step."""
    for move in moves:
        if move.source is None:
            yield move, poisson(next(keys), move.rate)
    for source in dict.fromkeys(move.source for move in moves if move.source is not None):
        exits = [move for move in moves if move.source == source]
        total = sum(move.rate for move in exits)
        left = leavers(next(keys), y[source], total / jnp.maximum(y[source], 1))
        for place, move in enumerate(exits[:-1]):
            rest = sum(later.rate for later in exits[place:])
            count = binomial(next(keys), left, move.rate / jnp.where(rest > 0, rest, 1))
            left = left - count
            yield move, count
        yield exits[-1], left
