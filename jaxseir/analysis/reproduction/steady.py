"""A model with delays, where it is at rest and so its past is its present. All traceable."""

import jax
import jax.numpy as jnp

from jaxseir.analysis.structure import is_periodic
from jaxseir.core.errors import Code, InputError
from jaxseir.model.dependence import dependence
from jaxseir.model.dynamics import AT_REST, MEMORY
from jaxseir.model.fields import DelayedField
from jaxseir.model.identity import delayed
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states
from jaxseir.model.parts import State, Time, Values
from jaxseir.model.spec import has_triggers, layout_of


def steady(model: Model, values: Values) -> Values:
    """These values, under which a delay reads the present."""
    if not delayed(model):
        return values
    if has_triggers(model) or is_periodic(model) or dependence(model).thresholds:
        message = "this is not supported for a delay beside triggers, seasons or repeating pulses"
        raise InputError(message, code=Code.UNSUPPORTED, field="model")
    return {**values, MEMORY: AT_REST}  # pyright: ignore[reportReturnType]


def removes_late(model: Model, t: Time, state: State, values: Values) -> jax.Array:
    """Whether past cases lessen present ones. F V⁻¹ then counts something other than cases."""
    layout = layout_of(model)
    infected = layout.mask(layout.states, infected_states(model))
    slopes = DelayedField(model, values, t).jacobians(pack(state, layout.states))[1]
    return jnp.any(slopes[:, infected][:, :, infected] < 0)
