"""A user's values as a batch of members, checked before any work starts."""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxseir.core.calendar import days_since
from jaxseir.core.errors import Code, InputError, in_field, warn
from jaxseir.core.machine import check_memory
from jaxseir.core.options import SolveOptions
from jaxseir.model.axes import Groups, pick, split_index
from jaxseir.model.contacts import check_contacts
from jaxseir.model.dynamics import as_values, initial_state, parameters
from jaxseir.model.layout import USE_FORMULA, pack
from jaxseir.model.model import Model
from jaxseir.model.parts import Quantity, State, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import event_values, template
from jaxseir.model.values import as_numbers, check_bounds, check_value_names
from jaxseir.runtime.mapping import Arrays, OnProgress, map_members

Shared = TypeVar("Shared")
Result = TypeVar("Result")

FLOAT32_RANGE = 5e5
_ANY_MEMBER = ".any"
"""Counts the members of a batch in which they all agree."""


@dataclass(frozen=True)
class Batch:
    """Every value of a model. Each array's first axis counts members, or is 1 if all agree.

    The members of a `separate` batch are single runs, each to come out as it would by itself.
    """

    shape: tuple[int, ...]
    members: Arrays
    separate: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def take(self, index: np.ndarray) -> "Batch":
        """The members at these flat positions."""
        chosen = {name: a if len(a) == 1 else a[index] for name, a in self.members.items()}
        return Batch((len(index),), chosen)

    def repeated(self, count: int) -> "Batch":
        """Each member `count` times, along a new last batch axis."""
        check_memory(8.0 * self.size * count * len(self.members), f"{count:,} replicates")
        members = {k: a if len(a) == 1 else a.repeat(count, 0) for k, a in self.members.items()}
        return Batch((*self.shape, count), members)

    def unflatten(self, array: np.ndarray) -> np.ndarray:
        """Give the batch's shape to the axis that counts members."""
        return array.reshape(self.shape + array.shape[1:])


@in_field("values")
def as_batch(model: Model, values: Values | None, *, drawn: Iterable[str] = ()) -> Batch:
    """Check and broadcast `values`. Out of bounds is an error, but `drawn` ones just fail.

    A name such as `risk[old]` sets those groups alone.
    """
    given, layout = as_mapping(values), layout_of(model)
    drawn, arrays = set(drawn), {}
    for name, key in zip(value_names(model, given), given, strict=True):
        if key == name:
            arrays[name] = _as_array(model, name, given[key], name in drawn)
        else:
            arrays[name] = _with_part(model, key, given[key], arrays.get(name), name in drawn)
    leading = {name: a.shape[: a.ndim - len(layout.shapes[name])] for name, a in arrays.items()}
    try:
        shape = np.broadcast_shapes(*set(leading.values()))
    except ValueError:
        listed = ", ".join(f"{name} {axes}" for name, axes in leading.items() if axes)
        raise InputError(
            f"the batch shapes do not broadcast: {listed}. For every combination of two values, "
            "give one of them a new axis, as in beta[:, None]",
            code=Code.WRONG_SHAPE,
        ) from None
    count = math.prod(shape)
    if count == 0:
        raise InputError(
            "the batch is empty: one of the values has no entries", code=Code.WRONG_SHAPE
        )
    check_contacts(model, arrays)
    varied = [name for name, axes in leading.items() if math.prod(axes) > 1]
    width = sum(math.prod(layout.shapes[name]) for name in varied)
    check_memory(8.0 * count * width, f"the values of {count:,} members")
    members = {}
    for name, declared in layout.shapes.items():
        default = layout.defaults[name]
        array = arrays.get(name, USE_FORMULA if callable(default) else default)
        if name in varied:
            # A copy, since a run that is resumed reads it again.
            members[name] = (
                np.broadcast_to(array, shape + declared).copy().reshape(count, *declared)
            )
        elif not declared:
            members[name] = np.array(array, float).reshape(1)
        else:
            members[name] = np.empty((1, *declared))
            members[name][...] = array
    return Batch(shape, members)


def value_names(model: Model, keys: Iterable[str]) -> list[str]:
    """The value that each key sets, or sets some groups of. An unknown one is refused."""
    known = layout_of(model).defaults
    names = [key if key in known else split_index(str(key))[0] for key in keys]
    check_value_names(model, names)
    return names


def part_of_value(model: Model, key: str) -> tuple[str, tuple[int | slice, ...], Groups]:
    """For `risk[old]`: the value's name, the part's index in it, and the groups that are left."""
    axes = layout_of(model).axes_of(split_index(key)[0]) or ()
    name, index = pick(key, axes, model.groups)
    left = [axis for axis, at in zip(axes, index, strict=True) if isinstance(at, slice)]
    return name, index, {axis: model.groups[axis] for axis in left}


def as_mapping(values: Values | None) -> dict[str, Quantity]:
    """Values as a dict. The columns of a data frame are values too."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) and not hasattr(values, "keys"):
        raise InputError(
            f"values must map names to numbers, as in {{'beta': 0.3}}: {values!r:.60}",
            code=Code.WRONG_TYPE,
            field="values",
        )
    return dict(values)


def map_batch(
    function: Callable[[Model, Values, Shared], Result],
    model: Model,
    batch: Batch,
    shared: Shared = None,
    options: SolveOptions | None = None,
    *,
    on_progress: OnProgress = None,
) -> Result:
    """`function(model, values, shared)` of each member, as in `map_members`.

    The function is given the model's `template`, so models that differ in numbers alone share one
    program. `values` has all that the template needs, and whatever else the batch holds.
    """
    own, common = split(model, batch)
    member = partial(_with_model, function, template(model))
    return map_members(member, own, (common, shared), options, on_progress=on_progress)


def split(model: Model, batch: Batch, varied: Container[str] = ()) -> tuple[Arrays, Arrays]:
    """The values that each member has its own of, and those that all share, with the events'.

    A matrix that all members have stays one matrix, so that mixing is one matrix product.
    """
    members = batch.members
    common = {k: a[0] for k, a in members.items() if a.ndim > 2 and len(a) == 1 and k not in varied}
    own = {name: array for name, array in members.items() if name not in common}
    if all(len(array) != batch.size for array in own.values()):
        own[_ANY_MEMBER] = np.zeros(batch.size)
    return own, event_values(model) | common


def resolved(model: Model, batch: Batch, names: Iterable[str]) -> Arrays:
    """Each member's value of these names, with formulas worked out."""
    layout, names = layout_of(model), tuple(names)
    formulas = tuple(name for name in names if callable(layout.defaults[name]))
    found = batch.members | (
        map_batch(partial(_worked_out, formulas), model, batch) if formulas else {}
    )
    return {
        name: np.broadcast_to(found[name], (batch.size, *layout.shapes[name])) for name in names
    }


def check_float32(model: Model, batch: Batch, dtype: DTypeLike) -> None:
    """Warn if a member's smallest occupied compartment is lost beside its largest."""
    if np.dtype(dtype) != np.float32:
        return
    widest = np.nanmax(map_batch(_range_of_levels, model, batch), initial=0)
    if widest > FLOAT32_RANGE:
        warn(
            f"float32 would lose the seed: the largest initial value is {widest:.1g} times the "
            "smallest, so early changes in it round away. Use float64"
        )


def with_declared_shape(model: Model, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that a given value broadcasts to: its batch axes, then its declared ones."""
    declared = layout_of(model).shapes[name]
    own = shape[max(len(shape) - len(declared), 0) :]
    whole_axes = (
        len(own) in (0, len(declared))
        or declared == layout_of(model).group_shape
        or name in layout_of(model).axes
    )
    if not whole_axes or any(
        a not in (1, b) for a, b in zip(own[::-1], declared[::-1], strict=False)
    ):
        raise InputError(
            f"{name!r} has the shape {declared} in the model, but was given {shape}. "
            "Batch axes go in front",
            code=Code.WRONG_SHAPE,
        )
    return shape[: len(shape) - len(own)] + declared


def _as_array(model: Model, name: str, value: Quantity, drawn: bool) -> np.ndarray:
    declared, (low, high) = layout_of(model).shapes[name], layout_of(model).bounds[name]
    # On a plain number, NumPy's checks would cost more than a small solve does.
    if (
        isinstance(value, float | int)
        and not declared
        and max(low, -1e300) <= value <= min(high, 1e300)
    ):
        return np.array(value, float)
    value = layout_of(model).flat(name, value, np)
    array = as_numbers(
        name, days_since(model.start_date, value, name), layout_of(model).groups_of(name)
    )
    if isinstance(value, Mapping) and not declared:
        raise InputError(
            f"{name!r} is one number for all groups. To give it by group, declare it so: "
            f"model.with_parameters({name}={{...}})",
            code=Code.WRONG_SHAPE,
        )
    if not drawn:
        check_bounds(model, name, array)
        if not declared and array.shape == layout_of(model).group_shape and array.size > 1:
            warn(
                f"{name!r} is one number for all groups, so its {array.size} values make a "
                f"batch. For a value a group, use model.with_parameters({name}=[...])"
            )
    shape = with_declared_shape(model, name, array.shape)
    if not drawn and shape == declared and not np.isfinite(array).all():
        raise InputError(f"{name!r} must be finite, but is NaN or infinite", code=Code.OUT_OF_RANGE)
    if callable(layout_of(model).defaults[name]):
        array = np.where(array == USE_FORMULA, np.nan, array)
    return np.broadcast_to(array, shape) if shape != array.shape else array


def _with_part(
    model: Model, key: str, value: Quantity, whole: np.ndarray | None, drawn: bool
) -> np.ndarray:
    """The `whole` of a value, or else its default, with the groups that `key` names set."""
    layout, (name, index, groups) = layout_of(model), part_of_value(model, key)
    part = as_numbers(key, days_since(model.start_date, value, key), groups)
    if not drawn:
        check_bounds(model, name, part)
    if whole is None:
        whole = np.asarray(
            USE_FORMULA if callable(layout.defaults[name]) else layout.defaults[name]
        )
    declared = layout.shapes[name]
    try:
        leading = part.shape[: max(part.ndim - len(groups), 0)]
        whole = np.broadcast_to(whole, np.broadcast_shapes(whole.shape, leading + declared)).copy()
        whole[(..., *index)] = np.where(part == USE_FORMULA, np.nan, part)
    except ValueError:
        shape = tuple(map(len, groups.values()))
        message = f"{key} has the shape {shape}, but was given {part.shape}. Batch axes go in front"
        raise InputError(message, code=Code.WRONG_SHAPE) from None
    return whole


def _with_model(
    function: Callable[[Model, Values, Shared], Result],
    model: Model,
    own: State,
    shared: tuple[Arrays, Shared],
) -> Result:
    return function(model, shared[0] | own, shared[1])


def _worked_out(names: tuple[str, ...], model: Model, values: Values, _: None) -> State:
    p, initial = parameters(model, values), as_values(model, initial_state(model, values))
    return {
        name: initial[name] if name in initial else layout_of(model).stored(name, p)
        for name in names
    }


def _range_of_levels(model: Model, values: Values, _: None) -> jax.Array:
    sizes = jnp.abs(pack(initial_state(model, values), layout_of(model).states))
    return jnp.max(sizes) / jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
