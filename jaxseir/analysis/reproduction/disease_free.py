"""Where a model settles without the infection. Traceable, with forward derivatives."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.analysis.structure import accumulators
from jaxseir.model import dynamics
from jaxseir.model.layout import pack
from jaxseir.model.matrices import choose, eliminate, grows
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states, nearly_none, without_infection
from jaxseir.model.parts import State, Time, Values
from jaxseir.model.spec import layout_of

MAX_STEPS = 2000


class Rest(IntEnum):
    """How the search for a disease-free state ended. From `RESTLESS` on there is no R0."""

    SEARCHING = -1
    SETTLED = 0
    GROWS = 1
    IMPORTED = 2
    UNSTABLE = 3
    CYCLES = 4
    JUMPS = 5
    IMPROPER = 6
    RESTLESS = 7
    NO_PERIOD = 8
    UNSOLVED = 9
    PERIODIC_JUMP = 10
    TRIGGERED = 11
    DELAYED = 12


AT_REST = (Rest.SETTLED, Rest.UNSTABLE, Rest.JUMPS, Rest.IMPROPER, Rest.DELAYED)
"""The search found an equilibrium, whatever else is wrong with it."""


class Settled(NamedTuple):
    state: State
    jacobian: jax.Array
    status: jax.Array


class _Search(NamedTuple):
    u: jax.Array
    derivative: jax.Array
    jacobian: jax.Array
    size: jax.Array
    h: jax.Array
    boost: jax.Array
    error: jax.Array
    steps: jax.Array
    status: jax.Array


def uninfected_start(model: Model, values: Values) -> State:
    """The initial state without its infected, and with whatever the model states."""
    state = without_infection(model, dynamics.initial_state(model, values))
    layout, p = layout_of(model), dynamics.parameters(model, values)
    for name, level in (model.disease_free or {}).items():
        first, *later = layout.stages[name]
        state[first] = layout.store(first, layout.quantity(level, p, layout.axes[first]))
        state |= dict.fromkeys(later, jnp.zeros(layout.shapes[first]))
    return state


def disease_free(model: Model, values: Values, t: Time, derivatives: bool = False) -> Settled:
    """The disease-free state under the rates in force at `t`."""
    start, infected = uninfected_start(model, values), infected_states(model)
    layout = layout_of(model)
    fixed = layout.states_of({*model.infected, *(model.disease_free or ())})
    names = [name for name in layout.states if name not in fixed]
    trace = nearly_none(model, t, start, values) if model.equations else 0.0

    def derivative(state: State) -> State:
        seeded = state | {s: state[s] + trace for s in infected}
        return uninfected_rates(dynamics.Instant(model, t, seeded, values), names)

    eps = float(jnp.finfo(start[layout.states[0]].dtype).eps)
    rounding = 64 * eps * _turnover(model, values, t, start)
    found = settle(
        model, derivative, start, names, 64 * eps, derivatives, trace**0.6, rounding=rounding
    )
    arriving = pack(dynamics.Instant(model, t, found.state, values).derivative, infected)
    imported = (found.status == Rest.SETTLED) & jnp.any(arriving > 0)
    status = jnp.where(imported, Rest.IMPORTED.value, found.status)
    moving = ~layout.mask(names, accumulators(model))
    if moving.sum() > 1:
        sizes = jnp.maximum(jnp.abs(pack(start, names)), jnp.abs(pack(found.state, names)))
        unstable = _spirals_out(*lax.stop_gradient((found.jacobian, sizes * moving)))
        status = jnp.where((status == Rest.SETTLED) & unstable, Rest.UNSTABLE.value, status)
    return found._replace(status=status)


def _turnover(model: Model, values: Values, t: Time, state: State) -> jax.Array:
    """About the size of the largest term. Equations show it only by what a case would change."""
    state, values = lax.stop_gradient((state, dict(values)))
    if not model.equations:
        moves = dynamics.Instant(model, t, state, values).moves
        largest = jnp.max(jnp.array([0.0, *(jnp.max(jnp.abs(move.rate)) for move in moves)]))
    else:
        names, infected = layout_of(model).states, infected_states(model)
        most = jnp.max(jnp.abs(pack(state, names)))
        cases = {k: jnp.full_like(v, most * (k in infected)) for k, v in state.items()}
        now = partial(dynamics.Instant, model, t, values=values)
        pushed = jax.jvp(lambda state: now(state).derivative, (state,), (cases,))[1]
        largest = jnp.max(jnp.abs(pack(pushed, names)))
    return jnp.where(jnp.isfinite(largest), largest, 0)


def uninfected_rates(now: dynamics.Instant, names: list[str]) -> State:
    """Their derivatives, without the flows to and from the infected, such as imported cases."""
    if now.model.equations:
        return now.derivative
    infected = infected_states(now.model)
    net = {name: jnp.zeros(now.layout.shapes[name]) for name in names}
    for move in now.moves:
        if (source := move.source) not in infected and (target := move.target) not in infected:
            net |= {source: net[source] - move.taken(move.rate)} if source in net else {}
            net |= {target: net[target] + move.given(move.rate)} if target in net else {}
    return net


def in_units(jacobian: jax.Array, sizes: jax.Array) -> jax.Array:
    """With each state in units of its size, and without those that have none."""
    there = sizes > 1e-12 * jnp.max(sizes)
    return jnp.where(there[:, None] & there, jacobian * sizes / sizes[:, None], 0) - jnp.diag(
        jnp.where(there, 0, jnp.minimum(jnp.max(jnp.abs(jacobian)), 1))
    )


def _spirals_out(jacobian: jax.Array, sizes: jax.Array) -> jax.Array:
    """Whether an oscillation grows, which the long steps of `settle` damp and so do not see.

    That takes a state that holds another back, and flows that do more than move people about.
    """
    scaled, apart = in_units(jacobian, sizes), ~np.eye(len(sizes), dtype=bool)
    digits = jnp.finfo(sizes.dtype).nmant
    spread = jnp.sum(jnp.where(apart, jnp.abs(jacobian), 0), 0)
    creates = jnp.any(spread * (1 - 2.0 ** (8 - digits)) + jnp.diag(jacobian) > 0)
    doubtful = creates & jnp.any(apart & (scaled < 0))
    # Euler's steps are so short that their own error cannot grow vast in the time allowed.
    halvings = digits // 2 - 4
    step = 2.0**-halvings / jnp.max(jnp.sum(jnp.abs(scaled), 1))
    return grows(step * scaled, 2 * halvings + 4, doubtful)


def settle(
    model: Model,
    derivative: Callable[[State], State],
    start: State,
    names: list[str],
    tolerance: float,
    derivatives: bool,
    negligible: float | jax.Array = 0.0,
    max_steps: int = MAX_STEPS,
    rounding: float | jax.Array = 0.0,
) -> Settled:
    """Follow `derivative` in the states `names` until they rest, by linearly implicit Euler steps.

    Such steps keep conserved totals, and may be as long as the field is linear, so a few are
    usually enough. They stay shorter than any growth, which keeps them off unstable states.

    Where births and deaths cancel, as in μN − μS, the Jacobian is 0 and does not show how large
    the terms were. A rate below `rounding` is then none.
    """
    layout, first = layout_of(model), pack(start, names)
    if not names:
        return Settled(start, jnp.zeros((0, 0)), jnp.int32(Rest.SETTLED))
    eps, identity = float(jnp.finfo(first.dtype).eps), jnp.eye(len(first), dtype=first.dtype)
    watched = ~layout.mask(names, accumulators(model))
    signed = layout.mask(names, [name for name in names if layout.bounds[name][0] < 0])

    def field(u: jax.Array) -> jax.Array:
        return pack(derivative(start | layout.unpack(u, names)), names)

    def errors(g: jax.Array, jacobian: jax.Array, size: jax.Array) -> jax.Array:
        terms = jnp.sum(jnp.abs(jacobian) * size, 1)
        allowed = jnp.where(terms < rounding, rounding, tolerance * terms) + negligible
        return jnp.where(g == 0, 0, jnp.abs(g) / allowed)

    def step(now: _Search) -> _Search:
        inverse, pivots = eliminate(identity / now.h - now.jacobian, identity)
        move = jnp.sum(inverse * now.derivative, 1)
        u = now.u + move
        jacobian, g = jax.jacfwd(lambda u: (field(u),) * 2, has_aux=True)(u)
        size = jnp.maximum(now.size, jnp.abs(u))
        bend = jnp.sum(inverse * (g - now.derivative - jnp.sum(now.jacobian * move, 1)), 1)
        good = (jnp.abs(bend) <= 0.1 * size) & (signed | (u >= -(eps**0.5) * size)) | ~watched
        good &= (pivots > 0) | ((now.u == 0) & (now.derivative == 0))
        good = jnp.all(good) | (now.steps == 0)

        error = jnp.max(jnp.where(watched, errors(g, jacobian, size), 0))
        # Longer steps magnify rounding along a conserved total, so lengthen only if slow.
        h = jnp.where(error < now.error / 100, now.h, now.h * now.boost)
        fastest = jnp.max(jnp.maximum(jnp.abs(jnp.diag(jacobian)), jnp.where(u > 0, g / u, 0)))
        h = jnp.where(now.steps > 0, h, eps**-0.25 / jnp.where(fastest > negligible, fastest, 1))
        boost = jnp.minimum(now.boost**2, 100)
        ahead = _Search(u, g, jacobian, size, h, boost, error, now.steps, now.status)
        back = now._replace(h=now.h / 4, boost=jnp.full_like(now.boost, 1.4))
        new = choose(good, ahead, back)
        vast = jnp.max(jnp.where(watched, new.size, 0)) > eps**-2 * (1 + jnp.max(jnp.abs(first)))
        status = jnp.where(vast, Rest.GROWS.value, Rest.SEARCHING.value)
        status = jnp.where(
            (now.steps >= max_steps) | jnp.isnan(new.error), Rest.RESTLESS.value, status
        )
        status = jnp.where(new.error <= 1, Rest.SETTLED.value, status).astype(jnp.int32)
        return new._replace(h=lax.stop_gradient(new.h), steps=now.steps + 1, status=status)

    zero, one = jnp.zeros_like(first), jnp.ones((), first.dtype)
    begun = _Search(first, zero, 0 * identity, zero, one, 100 * one, one, *jnp.int32([0, -1]))
    end = lax.while_loop(lambda now: now.status < 0, step, begun)
    u = end.u
    if derivatives:
        rested = end.status == Rest.SETTLED
        reach = jnp.where(rested, (eps * tolerance) ** -0.25, 0)
        u = _with_settled_derivatives(field, u, lax.stop_gradient(end.jacobian), reach, negligible)
    counting = ~watched & (errors(end.derivative, end.jacobian, end.size) > 1e3)
    u = jnp.where(counting, first, jnp.where(~signed & (u < 0), u - lax.stop_gradient(u), u))
    u = jnp.where(end.status == Rest.RESTLESS, np.nan, u)
    return Settled(start | layout.unpack(u, names), end.jacobian, end.status)


def _with_settled_derivatives(
    field: Callable[[jax.Array], jax.Array],
    u: jax.Array,
    jacobian: jax.Array,
    reach: jax.Array,
    negligible: float | jax.Array,
) -> jax.Array:
    """A state can be at rest before its derivatives are, so take more steps for their sake."""
    fastest, identity = jnp.max(jnp.abs(jnp.diag(jacobian))), jnp.eye(len(u), dtype=u.dtype)
    h = jnp.where(fastest > negligible, reach / fastest, 0)
    inverse = eliminate(identity - h * jacobian, h * identity)[0]

    def step(_: int, moved: jax.Array) -> jax.Array:
        move = jnp.sum(inverse * field(moved), 1)
        return moved + (move - lax.stop_gradient(move))

    return lax.fori_loop(0, 6, step, u)
