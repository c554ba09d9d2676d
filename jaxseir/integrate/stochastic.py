"""The same flows as discrete counts, by Euler-multinomial steps (He, Ionides and King, 2010)."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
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
    plan = replace(plan, dense=False, by_step=False, discrete=True)
    return solve_member(plan, values, times, start, accuracy, stepper)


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

        y = _moved(before, _drawn(moves, before, self._keys(state, 0)))
        status = first_that_holds(
            (~sound, Status.BAD_RATE.value),
            (landing, Status.OK.value),
            (hopeless | self.out_of_steps(state.t, state.steps), Status.TOO_FAST.value),
        )
        t = jnp.where(sound, jnp.where(landing, target, state.t + h), state.t)
        return state._replace(
            t=t, y=self.coordinates.pack(y), steps=state.steps + 1, status=status
        ), None

    def knowing(self, values: Values) -> "_RandomStepper":
        return replace(self, values=values)

    def after(
        self,
        now: Instant,
        pulse: Pulse | Reset,
        state: SolverState,
        before: Instant | None = None,
        where: jax.Array | None = None,
    ) -> State:
        """A fraction is each person's chance, and an amount is rounded."""
        if isinstance(pulse, Reset):
            levels = now.after(pulse, before, where)
            return levels | {name: jnp.rint(levels[name]) for name in pulse.levels}
        place = [each is pulse for each in self.model.pulses].index(True)
        keys, counts, owed, moved = self._keys(state, 1 + place), [], 0, 0
        for move in now.transfers(pulse, before, where):
            if move.source is None:
                rounded = (
                    jnp.rint if pulse.split is None else partial(_rounded_together, next(keys))
                )
                counts.append((move, rounded(move.rate)))
                continue
            held, leaving = now.state[move.source], move.taken(move.rate)
            if pulse.fraction is None:  # Over all stages together.
                owed += leaving
                count = jnp.minimum(jnp.rint(owed) - moved, held)
                moved += count
            else:
                count = binomial(next(keys), held, leaving / jnp.maximum(held, 1))
            counts.append((move, _by_channel(move, count, keys)))
        return _moved(now.state, counts)

    def _from_rates(self, moves: list[Move], y: State) -> tuple[jax.Array, jax.Array]:
        """The length of a step, and whether the run would need far too many."""
        emptying, filling = paces(moves, y)
        dt = jnp.minimum(TURNOVER / jnp.maximum(emptying, filling), self.span / FEWEST_STEPS)
        # Filling slows as a compartment grows, but a fast exit stays fast, so give up at once.
        return dt, emptying * self.span / TURNOVER > 100 * self.accuracy.initial_steps

    def _keys(self, state: SolverState, purpose: int) -> Iterator[jax.Array]:
        """For the flows, or for the pulse before this place."""
        number = (1 + len(self.model.pulses)) * state.steps.astype(jnp.uint32) + purpose
        key = jax.random.fold_in(self.key, number)
        return (jax.random.fold_in(key, draw) for draw in itertools.count())


def paces(moves: list[Move], y: State) -> tuple[jax.Array, jax.Array]:
    """The fastest per capita rates at which any compartment empties, and at which any fills."""
    emptying, filling = [], []
    for name, level in y.items():
        heads = jnp.maximum(level, 1)
        leaving = sum(move.taken(move.rate) for move in moves if move.source == name)
        joining = sum(move.given(move.rate) for move in moves if move.target == name)
        emptying.append(jnp.max(leaving * (level > 0) / heads))
        filling.append(jnp.max(joining / heads))
    return jnp.max(jnp.array(emptying)), jnp.max(jnp.array(filling))


def _moved(y: Mapping[str, jax.Array], counts: Iterable[tuple[Move, jax.Array]]) -> State:
    """The state, with any flows that it counts, once so many have taken each channel."""
    y = dict(y)
    for move, count in counts:
        if move.source is not None:
            y[move.source] = y[move.source] - move.taken(count)
        if move.target is not None:
            y[move.target] = y[move.target] + move.given(count)
        for flow in y.keys() & {move.flow}:
            y[flow] = y[flow] + count
    return y


def _drawn(
    moves: list[Move], y: State, keys: Iterator[jax.Array]
) -> Iterator[tuple[Move, jax.Array]]:
    """How many take each channel of each move, whose `rate` is the number expected in this step."""
    for move in moves:
        if move.source is None:
            yield move, poisson(next(keys), move.rate)
    for source in dict.fromkeys(move.source for move in moves if move.source is not None):
        exits = [move for move in moves if move.source == source]
        rates = [move.taken(move.rate) for move in exits]
        left = leavers(next(keys), y[source], sum(rates) / jnp.maximum(y[source], 1))
        for place, move in enumerate(exits[:-1]):
            count = _share(next(keys), left, rates[place], sum(rates[place + 1 :], rates[place]))
            left = left - count
            yield move, _by_channel(move, count, keys)
        yield exits[-1], _by_channel(exits[-1], left, keys)


def _by_channel(move: Move, leaving: jax.Array, keys: Iterator[jax.Array]) -> jax.Array:
    """Share out those who leave each group of the source, as the rates of its channels say."""
    leaving, fans = move.at_source(leaving), range(len(move.fans))
    if not fans:
        return leaving
    rates, leaving = (jnp.moveaxis(each, move.fans, fans) for each in (move.rate, leaving))
    flat = rates.reshape(-1, *rates.shape[len(fans) :])

    def one(left: jax.Array, channel: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        count = _share(channel[0], left, *channel[1:])
        return left - count, count

    channels = (
        jax.random.split(next(keys), len(flat) - 1),
        flat[:-1],
        lax.cumsum(flat, reverse=True)[:-1],
    )
    last, counts = lax.scan(one, leaving[(0,) * len(fans)], channels)
    counts = jnp.concatenate([counts, last[None]])
    return jnp.moveaxis(counts.reshape(rates.shape), fans, move.fans)


def _share(key: jax.Array, left: jax.Array, rate: jax.Array, rest: jax.Array) -> jax.Array:
    """How many of those who are `left` take one way out, among ways whose rates sum to `rest`."""
    return binomial(key, left, rate / jnp.where(rest > 0, rest, 1))


def _rounded_together(key: jax.Array, amounts: jax.Array) -> jax.Array:
    """Each is rounded up or down at random, so that a whole total stays as it is."""
    totals = jnp.floor(jnp.cumsum(amounts.ravel()) + jax.random.uniform(key))
    return jnp.diff(totals, prepend=0).reshape(amounts.shape)
