"""R0 and the endemic equilibrium, with their derivatives. Neither needs a run."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.reproduction import r0 as reproduction
from jaxseir.analysis.reproduction.disease_free import Rest, settle
from jaxseir.analysis.structure import is_periodic, structure
from jaxseir.core.errors import InputError, warn
from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.identity import cache_key
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import check_infections, infected_states
from jaxseir.model.parts import State, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.keyed import map_members
from jaxseir.studies import jacobian
from jaxseir.studies.jacobian import Ending, Found

_ELSEWHERE = "If `analyze` finds an endemic equilibrium, start from its state"
DIES_OUT = f"the infection dies out from these initial values. {_ELSEWHERE}"
_ENDEMIC_TROUBLES = (
    "ok",
    "a value is NaN or out of bounds",
    DIES_OUT,
    f"the model does not settle from these initial values. {_ELSEWHERE}",
    "an endemic level was asked of a compartment that only counts, and so grows for ever",
)


def r0(
    model: Model, batch: Batch, by: tuple[str, ...], at: float | None, placement: Mapping[str, Any]
) -> Found:
    check_infections(model)
    reproduction.warn_of_unstated_period(model, at)

    def numbers(t: Any, values: Values) -> tuple[State, Ending]:
        number, status = reproduction.r0_and_status(model, values, t, derivatives=bool(by))
        return {"R0": number}, Ending(status)

    results, slopes, codes = _differentiated("R0", numbers, model, batch, by, at, placement)
    for code in np.unique(codes[(codes > Rest.SETTLED) & (codes < Rest.RESTLESS)]):
        warn(reproduction.TROUBLES[code])
    status = np.full(batch.size, "ok", object)
    for code in np.unique(codes[codes >= Rest.RESTLESS]):
        status[codes == code] = f"there is no R0: {reproduction.TROUBLES[code]}"
    return Found(results, slopes, status)


def endemic(
    model: Model,
    batch: Batch,
    by: tuple[str, ...],
    at: float | None,
    placement: Mapping[str, Any],
    names: tuple[str, ...],
) -> Found:
    """Where each member settles from its initial state. `names` are as in `endemic(I)`."""
    if is_periodic(model):
        raise InputError(
            f"{model.name} has seasons or repeating pulses, so it has no endemic equilibrium. "
            "Ask for a measure of a long run, such as total(I)"
        )
    numbers = partial(_endemic, model, names)
    results, slopes, codes = _differentiated(names, numbers, model, batch, by, at, placement)
    return Found(results, slopes, np.array(_ENDEMIC_TROUBLES, object)[codes])


def _differentiated(
    key: Any,
    numbers: Any,
    model: Model,
    batch: Batch,
    by: tuple[str, ...],
    at: float | None,
    placement: Mapping[str, Any],
) -> tuple[Any, Any, np.ndarray]:
    shapes = {name: layout_of(model).shapes[name] for name in by}
    count = max(jacobian.width(shapes), 1)
    slices = map_members(
        ("long run", key, cache_key(model), by),
        lambda values, t: jacobian.one_slice(partial(numbers, t), by, False, values),
        jacobian.seeded(batch, count).members,
        as_time(at),
        **{**placement, "lanes": 1},
    )
    whole = jacobian.assembled(slices, count, shapes, reverse=False)
    return whole.results, whole.slopes, whole.status


def _endemic(model: Model, names: tuple[str, ...], t: Any, values: Values) -> tuple[State, Ending]:
    states, tallies = list(layout_of(model).states), structure(model).tallies
    first = pack(initial_state(model, values), states)

    def field(y: jax.Array, values: Values) -> jax.Array:
        return pack(
            Instant(model, t, layout_of(model).unpack(y, states), values).derivative, states
        )

    fixed = lax.stop_gradient(dict(values))
    rested = settle(
        model,
        lambda state: Instant(model, t, state, fixed).derivative,
        layout_of(model).unpack(lax.stop_gradient(first), states),
        states,
        64 * float(np.finfo(float).eps),
        derivatives=False,
    )
    y = pack(rested.state, states)
    moving = np.repeat([name not in tallies for name in states], y.size // len(states))
    y = _implicit(lambda y: field(y, values), y, first, rested.jacobian, moving)
    now = Instant(model, t, layout_of(model).unpack(y, states), values)

    outputs = {name: name.removeprefix("endemic(").removesuffix(")") for name in names}
    infected = jnp.sum(pack(now.state, infected_states(model)))
    counting = [jnp.any(now.derivative[name] != 0) for name in outputs.values() if name in tallies]
    troubles = (
        ~reproduction.in_bounds(model, values),
        bool(model.infected) & (infected <= 1e-11 * jnp.sum(jnp.abs(y))),
        (rested.status != Rest.SETTLED) | jnp.any(jnp.isnan(y)),
        jnp.any(jnp.array([False, *counting])),
    )
    status = jnp.select(troubles, list(range(1, 5)), 0)
    levels = {name: jnp.sum(now.output(output)) for name, output in outputs.items()}
    return {k: jnp.where(status == 0, v, jnp.nan) for k, v in levels.items()}, Ending(status)


def _implicit(
    field: Any, y: jax.Array, first: jax.Array, jacobian: jax.Array, moving: np.ndarray
) -> jax.Array:
    """`y`, with the derivative that the implicit function theorem gives it.

    With J the Jacobian, J dy = -df. Where totals are conserved J is singular, and for each left
    null vector w the missing equation is w·dy = w·d(first).
    """
    block = jnp.nan_to_num(jacobian[moving][:, moving])
    size = jnp.abs(y[moving])
    size = jnp.maximum(size, 1e-9 * jnp.max(size))
    rows = jnp.max(jnp.abs(block * size), axis=1)
    rows = jnp.where(rows > 0, rows, 1)
    left, singular, _ = jnp.linalg.svd(block * size / rows[:, None])
    totals = left.T * (singular < 1e-11 * singular[0])[:, None] / rows
    largest = jnp.max(jnp.abs(totals * size), axis=1, keepdims=True)
    totals /= jnp.where(largest > 0, largest, 1)
    system = jnp.concatenate([block / rows[:, None], totals]) * size
    sides = jnp.concatenate([-field(y)[moving] / rows, totals @ (first - y)[moving]])
    move = size * (jnp.linalg.pinv(system) @ sides)
    return jnp.where(moving, y, first).at[moving].add(move - lax.stop_gradient(move))
