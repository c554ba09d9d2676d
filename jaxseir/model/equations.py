"""What a model's `equations` return, which may be a mapping, a sequence, an array or a number."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxseir.core.errors import ModelError, unknown_name
from jaxseir.model.layout import Layout
from jaxseir.model.parts import State


def by_state(layout: Layout, derivatives: Any) -> State:
    """Each state's derivative, in its own shape. One too many or too few is refused."""
    names = layout.states
    if not isinstance(derivatives, Mapping):
        is_sequence = isinstance(derivatives, list | tuple) or jnp.ndim(derivatives)
        entries = derivatives if is_sequence else [derivatives]
        if len(entries) != len(names):
            raise ModelError(f"{len(entries)} derivatives were given for {len(names)} compartments")
        derivatives = dict(zip(names, entries, strict=True))
    for name in derivatives:
        if name not in names:
            raise unknown_name("compartment", name, names)
    if missing := [name for name in names if name not in derivatives]:
        raise ModelError(f"there is no equation for {', '.join(missing)}")
    return {name: layout.store(name, derivatives[name]) for name in names}
