"""The same flows as whole people, by Euler-multinomial steps (He, Ionides and King, 2010)."""

import functools
import itertools
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import InputError, warn
from jaxseir.integrate.controller import Accuracy, greatest
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.integrate.solvers import Field
from jaxseir.integrate.status import Status
from jaxseir.integrate.step import Stepper, Walk, choose, first_that_holds
from jaxseir.model.checks import as_count
from jaxseir.model.dynamics import Instant, Move, as_values, initial_state
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, Reset, State, Values
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import map_members
from jaxseir.simulation.solve import Solved

TURNOVER = 0.01
"""By default, the share of any compartment that is expected to come or go in one step."""

FEWEST_STEPS = 500
_INDEX = ".member"


def sample_batch(
    plan: Plan,
    batch: Batch,
    times: np.ndarray,
    start: float,
    accuracy: Accuracy,
    seed: int | None,
    step: float | None,
    **placement: Any,
) -> Solved:
    """One random path for each member, which depends on the seed and its own place alone."""
    model = plan.model
    if model.equations is not None:
        raise InputError("a stochastic run needs flows: equations do not say who moves where")
    if step is not None and not (isinstance(step, int | float | np.number) and 0 < step < np.inf):
        raise InputError(f"step must be a positive number, not {step!r:.40}")
    if step is not None and (times[-1] - start) / step > accuracy.head_start:
        raise InputError(
            f"step={step:g} would take more than max_steps ({accuracy.head_start:,.0f}) steps"
        )
    seed = secrets.randbits(64) if seed is None else as_count("seed", seed, 0, 2**64)
    if placement["dtype"] != np.float64:
        raise InputError("a stochastic run needs float64, to count large populations exactly")

    def member(values: dict[str, jax.Array], shared: Any) -> Solution:
        words, times, start, step, accuracy = shared
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        key = jax.random.fold_in(key, values.pop(_INDEX).astype(jnp.uint32))
        stepper = functools.partial(_RandomStepper, model=model, values=values, key=key, fixed=step)
        return solve_member(plan, values, times, start, accuracy, stepper)

    words = np.random.SeedSequence(seed).generate_state(2)
    members = batch.members | _whole_people(model, batch) | {_INDEX: np.arange(batch.size)}
    shared = words, times, start, float(step or 0), accuracy
    solution = map_members(("stochastic", plan.key), member, members, shared, **placement)
    return Solved(solution, np.zeros(batch.size, bool))


def _whole_people(model: Model, batch: Batch) -> dict[str, np.ndarray]:
    initial = map_members(
        ("initial", model._structure), lambda values, _: initial_state(model, values), batch.members
    )
    whole = {name: np.where(level < 0, level, np.rint(level)) for name, level in initial.items()}
    groups = tuple(range(1, 1 + len(model.groups)))
    for name, level in initial.items():
        if np.any((level.sum(groups) > 0) & (whole[name].sum(groups) == 0)):
            raise InputError(
                f"a stochastic run counts whole people, and {name!r} would round to nobody. "
                "Give initial values as numbers of people, not as shares"
            )
    if rounded := [name for name in whole if np.any(np.abs(whole[name] - initial[name]) > 1e-6)]:
        warn(f"the initial values of {', '.join(rounded)} were rounded to whole people")
    return as_values(model, whole)


@dataclass(frozen=True)
class _RandomStepper(Stepper):
    model: Model
    values: Values
    key: jax.Array
    fixed: jax.Array

    def step(self, field: Field, walk: Walk, target: jax.Array) -> Walk:
        remaining = jnp.maximum(target - walk.t, 0)
        # Just inside the step, so that a switch at its start has already happened.
        inside = walk.t + jnp.minimum(remaining / 2, 1e-9 * self.span)
        moves = Instant(self.model, inside, walk.y, self.values).moves
        emptying, filling = _paces(moves, walk.y)
        dt = jnp.minimum(TURNOVER / jnp.maximum(emptying, filling), self.span / FEWEST_STEPS)
        # Filling slows as a compartment grows, but a fast exit stays fast, so give up at once.
        needed = emptying * self.span / TURNOVER
        hopeless = (self.fixed == 0) & (needed > 100 * self.accuracy.head_start)
        dt = jnp.where(self.fixed > 0, self.fixed, dt)
        landing = dt * (1 + 1e-9) >= remaining
        h = jnp.where(landing, remaining, dt)
        sound = jnp.array([jnp.all((m.rate >= 0) & (m.rate < jnp.inf)) for m in moves]).all()
        moves = [move._replace(rate=jnp.where(sound, move.rate * h, 0)) for move in moves]

        y = dict(walk.y)
        for move, count in _drawn(moves, walk.y, self._keys(walk, 0)):
            for name, sign in ((move.source, -1), (move.target, 1), (move.flow, 1)):
                if name is not None and name in y:
                    y[name] = y[name] + sign * count
        status = first_that_holds(
            (~sound, Status.BAD_RATE.value),
            (landing, Status.OK.value),
            (hopeless | self.out_of_steps(walk.t, walk.steps), Status.TOO_FAST.value),
        )
        t = choose(sound, jnp.where(landing, target, walk.t + h), walk.t)
        return walk._replace(t=t, y=y, steps=walk.steps + 1, status=status)

    def after(self, now: Instant, pulse: Pulse | Reset, walk: Walk) -> State:
        expected = now.after(pulse)
        if isinstance(pulse, Reset) or pulse.source is None:
            return jax.tree.map(jnp.rint, expected)
        y, moved, owed = dict(walk.y), 0, 0
        for stage, key in zip(
            self.model._stage_names[pulse.source], self._keys(walk, 1), strict=False
        ):
            leaving = y[stage] - expected[stage]
            owed += leaving
            if pulse.fraction is None:
                count = jnp.minimum(jnp.rint(owed) - moved, y[stage])
            else:
                count = _binomial(key, y[stage], leaving / jnp.maximum(y[stage], 1))
            y[stage], moved = y[stage] - count, moved + count
        return y if pulse.target is None else y | {pulse.target: y[pulse.target] + moved}

    def _keys(self, walk: Walk, purpose: int) -> Iterator[jax.Array]:
        key = jax.random.fold_in(self.key, 2 * walk.steps.astype(jnp.uint32) + purpose)
        return (jax.random.fold_in(key, draw) for draw in itertools.count())


def _paces(moves: list[Move], y: State) -> tuple[jax.Array, jax.Array]:
    """The fastest rates a head at which any compartment empties, and at which any fills."""
    emptying, filling = [], []
    for name, level in y.items():
        heads = jnp.maximum(level, 1)
        emptying.append(sum(m.rate for m in moves if m.source == name) * (level > 0) / heads)
        filling.append(sum(m.rate for m in moves if m.target == name) / heads)
    return greatest(emptying), greatest(filling)


def _drawn(
    moves: list[Move], y: State, keys: Iterator[jax.Array]
) -> Iterator[tuple[Move, jax.Array]]:
    """How many make each move, whose `rate` is the number expected in this step."""
    for move in moves:
        if move.source is None:
            yield move, _poisson(next(keys), move.rate)
    for source in dict.fromkeys(move.source for move in moves if move.source is not None):
        exits = [move for move in moves if move.source == source]
        total = sum(move.rate for move in exits)
        left = _binomial(next(keys), y[source], -jnp.expm1(-total / jnp.maximum(y[source], 1)))
        for place, move in enumerate(exits[:-1]):
            rest = sum(later.rate for later in exits[place:])
            count = _binomial(next(keys), left, move.rate / jnp.where(rest > 0, rest, 1))
            left = left - count
            yield move, count
        yield exits[-1], left


def _binomial(key: jax.Array, trials: jax.Array, chance: jax.Array) -> jax.Array:
    # JAX's sampler gives NaN, or loops for ever, at the edges.
    usual = (trials > 0) & (chance > 0) & (chance < 1)
    count = jax.random.binomial(key, jnp.where(usual, trials, 1), jnp.where(usual, chance, 1e-9))
    return jnp.where(usual, count, jnp.where(chance >= 1, trials, 0))


def _poisson(key: jax.Array, mean: jax.Array) -> jax.Array:
    # jax.random.poisson works in float32. The variance of this binomial is within 1e-6 of it.
    trials = jnp.ceil(1e6 * (mean + 1))
    return _binomial(key, trials, mean / trials)
