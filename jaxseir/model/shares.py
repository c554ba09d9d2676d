"""A check that the shares of each `split` add up to 1."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.cache import Cache
from jaxseir.core.errors import Code, ModelError, warn
from jaxseir.model import dynamics
from jaxseir.model.eager import Look, as_given, in_numpy, some_members
from jaxseir.model.identity import cache_key
from jaxseir.model.parts import Flow, Pulse, Values
from jaxseir.model.spec import ModelSpec, layout_of
from jaxseir.model.transforms import template

TOLERANCE = 0.011
"""Room for shares that are rounded, such as three of 0.33."""

_looks: Cache[Look[list[jax.Array]]] = Cache(32)


def check_shares(model: ModelSpec, values: Values | None = None) -> None:
    """Refuse defaults that are off, and warn of such `values` (arrays, perhaps batched)."""
    if not model.by or not (splits := [*_splits(model)]):
        return
    generic = template(model)
    with jax.enable_x64(True):
        look = _looks.get(cache_key(generic), lambda: _totals(generic))
        members = [{}] if values is None else some_members(model, values, every=True)
        found = [look(as_given(model, member)) for member in members]
    for (culprit, what, _), *totals in zip(splits, *found, strict=True):
        totals = np.ravel(totals)
        if not (off := totals[np.abs(totals - 1) > TOLERANCE]).size:
            continue
        fault = f"the shares of the `split` of {what} add up to {off[0]:.4g}, not 1"
        if values is None:
            raise ModelError(fault, code=Code.OUT_OF_RANGE, culprit=culprit)
        warn(f"{fault}, so they are scaled to add up to 1")


def _splits(model: ModelSpec) -> Iterator[tuple[object, str, Flow | Pulse]]:
    for name, flow in model.flows.items():
        if flow.split is not None:
            yield name, f"the flow {name!r}", flow
    for place, pulse in enumerate(model.pulses):
        if isinstance(pulse, Pulse) and pulse.split is not None:
            yield ("pulses", place), "a pulse", pulse


def _totals(model: ModelSpec) -> Look[list[jax.Array]]:
    def totals(values: Values) -> list[jax.Array]:
        state = dynamics.initial_state(model, values)
        now = dynamics.Instant(model, 0.0, state, values, dynamics.AT_REST)
        return [jnp.asarray(now.routed(part, what)[2]) for _, what, part in _splits(model)]

    shapes = layout_of(model).shapes
    return in_numpy(totals, {k: jax.ShapeDtypeStruct(shape, float) for k, shape in shapes.items()})
