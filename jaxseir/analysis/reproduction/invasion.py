"""Reproduction numbers of a part of the infection: invasion and type reproduction numbers.

Both count generations only at the chosen types, and take any other new infection as a step on the
way (Roberts and Heesterbeek, 2003). An invasion number does so at a resident's equilibrium.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.analysis.arguments import refuse_periodic
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.resting import at_rest, in_bounds
from jaxseir.analysis.structure import accumulators
from jaxseir.core.errors import Code, InputError, in_field, unknown_name, warn
from jaxseir.model.axes import pick, split_index
from jaxseir.model.dependence import dependence
from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.layout import pack
from jaxseir.model.matrices import eliminate, perron_root, product
from jaxseir.model.model import Model
from jaxseir.model.next_generation import a_trace, infected_states, nearly_none, rates
from jaxseir.model.parts import State, Time, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, as_batch, as_mapping, map_batch
from jaxseir.runtime.mapping import OnProgress

_STATE = ".state"
AT_EQUILIBRIUM = 1e-5
"""A state is at rest if no net rate is above this share of the terms that cancel in it."""


def with_state(model: Model, batch: Batch, state: Values) -> Batch:
    """The batch broadcast against `state`, which it then holds. What that leaves out is empty."""
    layout, given = layout_of(model), as_mapping(getattr(state, "state", state))
    with in_field("state"):
        for name in given:
            if name not in layout.states:
                raise unknown_name("compartment", name, layout.states)
        # An equilibrium has NaN or inf for these.
        given = {k: v for k, v in given.items() if k not in accumulators(model)}
        try:
            own = as_batch(model, dict.fromkeys(layout.states, 0.0) | given)
        except InputError as error:
            error.field = "state"
            raise
        try:
            shape = np.broadcast_shapes(batch.shape, own.shape)
        except ValueError:
            message = f"the batch shapes do not broadcast: values {batch.shape}, state {own.shape}"
            raise InputError(message, code=Code.WRONG_SHAPE) from None
    levels = np.asarray(map_batch(_packed, model, own))
    here, there = (
        np.broadcast_to(np.arange(each.size).reshape(each.shape), shape).ravel()
        for each in (batch, own)
    )
    return Batch(shape, batch.take(here).members | {_STATE: levels[there]})


def numbers_of(
    model: Model, batch: Batch, of: str | Sequence[str] | None, at: float, on_progress: OnProgress
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's number and status: in the state that the batch holds, or without infection."""
    refuse_periodic(model, "an invasion or type reproduction number")
    chosen, status = _chosen(model, of), np.zeros(batch.size, int)
    if stated := _STATE in batch.members:
        _check_absent(model, batch.members[_STATE], chosen, of is not None)
    else:
        rest = at_rest(model, batch, at)
        batch, status = Batch(batch.shape, batch.members | {_STATE: rest.state}), rest.status
    found = map_batch(_number, model, batch, (at, chosen), on_progress=on_progress)
    numbers, moving = map(np.asarray, found)
    if stated and (count := np.sum(moving > AT_EQUILIBRIUM)):
        among = f"for {count:,} of {batch.size:,} members, " if batch.shape else ""
        warn(f"{among}`state` is not an equilibrium at these values, so the number will not last")
    status = np.where(np.isnan(numbers) & (status < Rest.RESTLESS), Rest.UNSOLVED, status)
    return np.where(status < Rest.RESTLESS, numbers, np.nan), status


@in_field("of")
def _chosen(model: Model, of: str | Sequence[str] | None) -> np.ndarray:
    """Which entries of the infected states are meant. By default, all."""
    layout = layout_of(model)
    names = model.infected if of is None else [of] if isinstance(of, str) else of
    if not isinstance(names, Sequence) or not names or not all(isinstance(k, str) for k in names):
        message = f"`of` must list infected compartments, as in ['I2'], but is {of!r:.60}"
        raise InputError(message, code=Code.WRONG_TYPE)
    marks = {name: np.zeros(layout.shapes[name], bool) for name in infected_states(model)}
    for text in names:
        name, labels = split_index(text)
        if name not in model.infected:
            raise unknown_name("infected compartment", name, model.infected)
        place = pick(text, layout.axes[name], model.groups)[1] if labels else ...
        for stage in layout.stages[name]:
            marks[stage][place] = True
    return np.concatenate([mark.ravel() for mark in marks.values()])


def _check_absent(model: Model, states: np.ndarray, chosen: np.ndarray, named: bool) -> None:
    layout, names = layout_of(model), infected_states(model)
    present = states[:, layout.mask(layout.states, names)] > 0
    if named and (both := np.flatnonzero(present.any(0) & chosen)).size:
        label = [label for name in names for label in layout.labels(name)][both[0]]
        problem = f"{label} is not 0 in `state`, so it cannot invade there"
    elif present.all(1).any():
        problem = "no infected compartment is 0 in `state`, so nothing can invade there"
    else:
        return
    advice = "Give an equilibrium without the invader, or see the output Rt"
    raise InputError(f"{problem}. {advice}", code=Code.CONFLICT, field="state")


def _packed(model: Model, values: Values, _: None) -> jax.Array:
    return pack(initial_state(model, values), layout_of(model).states)


def _number(
    model: Model, values: Values, shared: tuple[Time, np.ndarray]
) -> tuple[jax.Array, jax.Array]:
    """The number, and how far the state is from rest."""
    (t, chosen), layout = shared, layout_of(model)
    state = layout.unpack(values[_STATE], layout.states)
    present = pack(state, infected_states(model))
    absent, eps = present == 0, float(jnp.finfo(present.dtype).eps)
    trace = a_trace(present) if dependence(model).branches else nearly_none(model, t, state, values)

    def new_and_out(infected: jax.Array) -> tuple[jax.Array, jax.Array]:
        new, out = rates(model, t, state, values, infected)
        taken_over = _from_residents(model, t, state, values, infected)
        return new + taken_over, out + taken_over

    new, out = jax.jacfwd(new_and_out)(present + absent * trace)
    new, out = (jnp.where(absent[:, None] & absent, each, 0) for each in (new, out))
    # Transitions are found as a difference from new infections, and so carry their rounding.
    moves = jnp.abs(out) > 64 * eps * jnp.abs(new) + trace**0.5
    paths = _paths(moves | (jnp.abs(new) > trace**0.5))
    inside = jnp.any(paths & paths.T & (chosen & absent), 1)
    counted = jnp.any(_paths(moves) & (chosen & absent)[:, None], 0)[:, None]
    within, identity = inside[:, None] & inside, jnp.eye(len(new), dtype=new.dtype)
    onward = jnp.where(within, out - jnp.where(counted, 0, new), identity)
    stays, pivots = eliminate(onward, identity, eps**2)
    number = perron_root(product(jnp.where(within & counted, new, 0), stays))
    # Where the other types keep the infection going by themselves, a case has no last descendant.
    number = jnp.where(jnp.any(pivots <= eps**2), jnp.inf, number)
    known = in_bounds(model, values) & jnp.isfinite(jnp.sum(new + out))
    return jnp.where(known, number, jnp.nan), _unrest(model, t, values)


def _from_residents(
    model: Model, t: Time, state: State, values: Values, infected: jax.Array
) -> jax.Array:
    """Those whom the invader takes from a resident strain are its new infections too."""
    layout, names = layout_of(model), infected_states(model)
    gained = {name: jnp.zeros(layout.shapes[name]) for name in names}
    for move in Instant(model, t, state | layout.unpack(infected, names), values).moves:
        unmarked = move.flow and model.flows[move.flow].infection is None
        if unmarked and (source := move.source) in names and (target := move.target) in names:
            gained[target] += move.given(jnp.where(move.at_source(state[source]) > 0, move.rate, 0))
    return pack(gained, names)


def _paths(links: jax.Array) -> jax.Array:
    """Which entry, in a column, leads to which in any number of steps, or none."""

    def double(_: int, reached: jax.Array) -> jax.Array:
        return jnp.minimum(product(reached, reached), 1)

    first = jnp.where(links | np.eye(len(links), dtype=bool), 1.0, 0.0)
    return lax.fori_loop(0, math.ceil(math.log2(len(links))), double, first) > 0


def _unrest(model: Model, t: Time, values: Values) -> jax.Array:
    layout, levels = layout_of(model), values[_STATE]

    def field(u: jax.Array) -> jax.Array:
        now = Instant(model, t, layout.unpack(u, layout.states), values)
        return pack(now.derivative, layout.states)

    net, slopes = jnp.abs(field(levels)), jnp.abs(jax.jacfwd(field)(levels))
    gross = jnp.sum(jnp.where(levels > 0, slopes * levels, 0), 1)
    watched = ~layout.mask(layout.states, accumulators(model))
    return jnp.max(jnp.where(watched & (net > 0), net / gross, 0))
