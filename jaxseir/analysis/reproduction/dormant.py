"""R0 is that of the time before anything is triggered, if the first case triggers nothing."""

import jax
import jax.numpy as jnp

from jaxseir.analysis.structure import is_periodic
from jaxseir.core.errors import Code, InputError
from jaxseir.model.dynamics import Instant, parameters
from jaxseir.model.model import Model
from jaxseir.model.next_generation import a_trace, infected_states
from jaxseir.model.parts import Change, Rule, State, Time, Values
from jaxseir.model.spec import has_triggers, unchecked
from jaxseir.model.transforms import derived
from jaxseir.model.triggers import conditions


def dormant(model: Model) -> Model:
    """The model without the rules whose effect the state does not tell."""
    if has_triggers(model) and is_periodic(model):
        message = "R0 is not supported for a model with a trigger and seasons or repeating pulses"
        raise InputError(message, code=Code.UNSUPPORTED, field="model")
    if not any(map(_remembers, (*model.changes, *model.pulses))):
        return model
    changes, pulses = (
        tuple(rule for rule in rules if not _remembers(rule))
        for rules in (model.changes, model.pulses)
    )
    return derived(model, "dormant", lambda: unchecked(model, changes=changes, pulses=pulses))


def set_off(model: Model, t: Time, state: State, values: Values) -> jax.Array:
    """Whether a first case in this disease-free state meets the `when` of one of those rules."""
    seeded = state | {name: state[name] + a_trace(state[name]) for name in infected_states(model)}
    now, p = Instant(dormant(model), t, seeded, values), parameters(model, values)
    rules = filter(_remembers, (*model.changes, *model.pulses))
    return jnp.any(jnp.array([jnp.any(conditions(rule, now, p).when) for rule in rules]))


def _remembers(rule: Rule) -> bool:
    return rule.when is not None and (rule.latched or not isinstance(rule, Change))
