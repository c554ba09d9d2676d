"""A parameter or a definition, with the changes that are in force."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxseir.core.errors import Code, ModelError
from jaxseir.model.parts import Time, TimeVarying, Values
from jaxseir.model.spec import ModelSpec, layout_of


def changed(
    model: ModelSpec,
    values: Values,
    t: Time,
    in_force: Callable[[int], ArrayLike],
    name: str,
    value: jax.Array,
) -> jax.Array:
    """`value` is lined up. `in_force` says where the triggered change at a place is on."""
    changes = [pair for pair in enumerate(model.changes) if pair[1].name == name]
    if not changes:
        return value
    layout = layout_of(model)
    p, own = layout.parameters(values), layout.axes.get(name) or layout.axes_in(value)
    changes.sort(key=lambda pair: (not isinstance(pair[1], TimeVarying), pair[1].value is None))
    for place, change in changes:
        if isinstance(change, TimeVarying):
            value = layout.line_up(name, change.at_time(t, p))
            continue
        active = True if change.at is None else t >= layout.quantity(change.at, p, own)
        if change.until is not None:
            active &= t < layout.quantity(change.until, p, own)
        size = layout.quantity(change.factor if change.value is None else change.value, p, own)
        if change.value is not None:
            new = jnp.where(active, size, value)
        else:
            new = value * jnp.where(active, size, 1)
        if name in layout.axes and new.shape != value.shape:
            what = f"the change of {name!r}"
            raise layout.grid.misfit(what, new.shape, layout.axes[name], ("changes", place))
        value = new if change.when is None else _where(in_force(place), new, value, name, place)
    return value


def _where(on: ArrayLike, new: jax.Array, old: jax.Array, name: str, place: int) -> jax.Array:
    on = jnp.asarray(on)
    if on.ndim and np.broadcast_shapes(on.shape, old.shape) != old.shape:
        raise ModelError(
            f"the condition that changes {name!r} is by group, but {name!r} is not. "
            "Use a sum, pick one group, or give it those axes",
            code=Code.WRONG_SHAPE,
            culprit=("changes", place),
        )
    return jnp.where(on, new, old) if on.dtype == bool else old + on * (new - old)
