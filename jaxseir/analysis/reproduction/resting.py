"""One member's disease-free state and R0, and what can be wrong with them. Traceable."""

from collections.abc import Mapping
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.reproduction.disease_free import Rest, disease_free
from jaxseir.analysis.reproduction.dormant import dormant, set_off
from jaxseir.analysis.reproduction.periodic import Cycle
from jaxseir.analysis.reproduction.steady import removes_late, steady
from jaxseir.analysis.structure import is_periodic
from jaxseir.core.errors import SolveError, warn
from jaxseir.model import dynamics
from jaxseir.model.dependence import dependence
from jaxseir.model.held import LONGEST_CYCLE
from jaxseir.model.identity import delayed
from jaxseir.model.layout import Array, pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import (
    entry_states,
    next_generation,
    steps_at_no_infection,
)
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, map_batch

TROUBLES: Mapping[int, str] = {
    Rest.GROWS: (
        "without the infection the population grows for ever, so there is no disease-free "
        "equilibrium, and R0 is its limit"
    ),
    Rest.IMPORTED: (
        "infection arises even with nobody infected, so no state is free of disease, and R0 "
        "counts only the cases that cases cause"
    ),
    Rest.UNSTABLE: (
        "the disease-free state is unstable even without the infection, and no stable cycle was "
        "found in its place, so this R0 does not say whether the infection can invade"
    ),
    Rest.CYCLES: (
        "without the infection the model leaves its equilibrium for a cycle, so R0 is the "
        "periodic threshold on that cycle"
    ),
    Rest.JUMPS: (
        "the rates jump between no infection and any at all. R0 is that of a mere trace, which "
        "the jump overwhelms, and does not say whether a larger outbreak grows"
    ),
    Rest.IMPROPER: (
        "the next-generation method does not hold, so R0 need not be a threshold: new infections "
        "are negative, or the other terms multiply the infected or drain an empty compartment. "
        "Check which terms are marked as new infections"
    ),
    Rest.PERIODIC_JUMP: (
        "the rates jump between no infection and any at all, so there is no periodic threshold"
    ),
    Rest.TRIGGERED: (
        "a first case already sets off a trigger, so what it leads to depends on how long that "
        "lasts. Take the rule out of the model, or simulate Rt"
    ),
    Rest.DELAYED: (
        "a delayed term takes people out of an infected compartment, so the next-generation "
        "matrix does not count cases. If that is a latent stage, leave it out of `infected`"
    ),
    Rest.RESTLESS: (
        "without the infection the model does not settle, or its rates are not finite. State its "
        "disease-free state as `disease_free`"
    ),
    Rest.NO_PERIOD: (
        "the seasons and pulses have no common period. Each must be above 0, and all must repeat "
        f"within {LONGEST_CYCLE} of the longest"
    ),
    Rest.UNSOLVED: (
        "a value or a pulse is NaN or out of bounds, or the rates near the disease-free state "
        "are not finite"
    ),
}


class Resting(NamedTuple, Generic[Array]):
    """R0, how the search for the disease-free state ended, and that state as a vector.

    A periodic model's `cycle` holds its period, the Jacobian of what a period adds to the
    uninfected, and the matrix that it multiplies the infected by, with the log of its scale.
    """

    r0: Array
    status: Array
    state: Array
    cycle: tuple[Array, ...] = ()


def at_rest(model: Model, batch: Batch, at: float) -> Resting[np.ndarray]:
    return jax.tree.map(np.asarray, map_batch(resting, model, batch, at))


def report_troubles(
    batch: Batch, numbers: np.ndarray, status: np.ndarray, lacks: str, why: Mapping[int, str]
) -> None:
    """A single member without a number raises. Anything else is a warning."""
    if not batch.shape and np.isnan(numbers[0]):
        raise SolveError(f"{lacks}: {why[status[0]]}")
    if status.any():
        found = zip(*np.unique(status[status > 0], return_counts=True), strict=True)
        among = f"for {{:,}} of {batch.size:,} members, " if batch.shape else ""
        warn("; ".join(among.format(count) + why[code] for code, count in found))


def in_bounds(model: Model, values: Values) -> jax.Array:
    return ~dynamics.bad_values(model, values).any()


def r0_and_status(
    model: Model, values: Values, t: Time, derivatives: bool = False
) -> tuple[jax.Array, jax.Array]:
    return resting(model, values, t, derivatives)[:2]


def resting(model: Model, values: Values, t: Time, derivatives: bool = False) -> Resting[jax.Array]:
    values = steady(model, values)
    declared, model = model, dormant(model)
    cycle = Cycle(model, values, t) if is_periodic(model) else None
    state, jacobian, status = (
        cycle.disease_free(derivatives) if cycle else disease_free(model, values, t, derivatives)
    )
    number, monodromy, scale = jnp.zeros(()), jnp.zeros(1), jnp.zeros(())
    if cycle and model.infected:
        number, monodromy, scale = cycle.threshold(state)
        if dependence(model).branches:
            jumps = jnp.any(jnp.stack(steps_at_no_infection(model, t, state, values)) != 0)
            status = jnp.where(jumps, Rest.PERIODIC_JUMP.value, status)
    elif entry_states(model):
        number, jumps, improper = next_generation(model, t, state, values)
        fault = jnp.where(jumps, Rest.JUMPS.value, jnp.where(improper, Rest.IMPROPER.value, 0))
        status = jnp.where(status == Rest.SETTLED, fault, status).astype(status.dtype)
    if delayed(model) and entry_states(model):
        late = removes_late(model, t, state, values) & (status < Rest.RESTLESS)
        status = jnp.where(late, Rest.DELAYED.value, status)
    if model is not declared:
        status = jnp.where(set_off(declared, t, state, values), Rest.TRIGGERED.value, status)
    status = jnp.where(in_bounds(declared, values), status, Rest.UNSOLVED.value)
    status = jnp.where(jnp.isnan(number) & (status < Rest.RESTLESS), Rest.UNSOLVED.value, status)
    # A product, so that the derivatives of a failed member are NaN too.
    number *= jnp.where(status < Rest.RESTLESS, 1, jnp.nan)
    jacobian = jacobian if jacobian.size else jnp.zeros(1)
    rest = (cycle.period, jacobian, monodromy, scale) if cycle else ()
    return Resting(number, status, pack(state, layout_of(model).states), rest)
