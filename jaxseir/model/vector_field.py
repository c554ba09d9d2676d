"""A model as the `f(t, y, p)` that other solvers take."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxseir.core.errors import ModelError, unknown_name
from jaxseir.model.dynamics import Instant
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import ModelSpec, layout_of


def derivative_like(model: ModelSpec, t: Time, y: Any, values: Values) -> Any:
    """The derivative of `y`, in the form that `y` has."""
    layout = layout_of(model)
    for name in values:
        if name not in layout.defaults:
            raise unknown_name("parameter", name, layout.defaults)
    if isinstance(y, Mapping):
        return Instant(model, t, y, values).derivative
    if len(y) != len(layout.states):
        raise ModelError(f"y must hold {', '.join(layout.states)}, but has {len(y)} entries")
    state = dict(zip(layout.states, y, strict=True))
    derivatives = Instant(model, t, state, values).derivative.values()
    if isinstance(y, list | tuple):
        return list(derivatives) if isinstance(y, list) else tuple(derivatives)
    return jnp.stack(list(derivatives))
