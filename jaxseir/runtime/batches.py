"""A user's values, times and outputs, checked before any work starts."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import InputError, unknown_name, warn
from jaxseir.model.checks import as_numbers, check_bounds, check_value_names
from jaxseir.model.contacts import check_contacts
from jaxseir.model.dynamics import USE_FORMULA, initial_state
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.runtime.devices import check_memory
from jaxseir.runtime.mapping import map_members

FLOAT32_SPREAD = 5e5


@dataclass(frozen=True)
class Batch:
    """Every value of a model. Each array's first axis counts members, or is 1 if all agree."""

    shape: tuple[int, ...]
    members: dict[str, np.ndarray]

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
        return array.reshape((*self.shape, *array.shape[1:]))


def as_batch(model: Model, values: Values | None, *, drawn: Iterable[str] = ()) -> Batch:
    """Check and broadcast `values`. Out of bounds is an error, but `drawn` ones just fail."""
    given = as_mapping(values)
    check_value_names(model, given)
    drawn = set(drawn)
    arrays = {name: _as_array(model, name, value, name in drawn) for name, value in given.items()}
    leading = {name: a.shape[: a.ndim - len(model._shapes[name])] for name, a in arrays.items()}
    try:
        shape = np.broadcast_shapes(*set(leading.values()))
    except ValueError:
        listed = ", ".join(f"{name} {axes}" for name, axes in leading.items() if axes)
        raise InputError(
            f"the batch shapes do not broadcast: {listed}. For every combination of two values, "
            "give one of them a new axis, as in beta[:, None]"
        ) from None
    count = math.prod(shape)
    if count == 0:
        raise InputError("the batch is empty: one of the values has no entries")
    check_contacts(model, arrays)
    varied = [name for name, axes in leading.items() if math.prod(axes) > 1]
    width = sum(math.prod(model._shapes[name]) for name in varied)
    check_memory(8.0 * count * width, f"the values of {count:,} members")
    members = {}
    for name, declared in model._shapes.items():
        default = model._defaults[name]
        array = arrays.get(name, USE_FORMULA if callable(default) else default)
        if name in varied:
            members[name] = np.broadcast_to(array, shape + declared).reshape(count, *declared)
        else:
            members[name] = np.empty((1, *declared))
            members[name][...] = array
    return Batch(shape, members)


def as_mapping(values: Any) -> dict[str, Any]:
    """Values as a dict. The columns of a data frame are values too."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) and not hasattr(values, "keys"):
        raise InputError(f"values must map names to numbers, as in {{'beta': 0.3}}: {values!r:.60}")
    return dict(values)


def as_times(times: Any, start: Any = None) -> tuple[np.ndarray, float]:
    """The output times and the start of the run."""
    times = as_numbers("times", times, {})
    if times.ndim == 0 and start is None:
        raise InputError(
            "the run starts at the first of the times, so it would end at once. "
            f"Give them as a list, such as [0, {times:g}]"
        )
    times = np.atleast_1d(times).copy()
    if times.ndim != 1 or times.size == 0:
        raise InputError(f"times must be a list of at least one number, not of shape {times.shape}")
    if not np.isfinite(times).all():
        raise InputError("times must be finite, but hold NaN or infinity")
    if (backwards := np.flatnonzero(times[1:] <= times[:-1])).size:
        at = backwards[0]
        raise InputError(f"times must be increasing, but {times[at + 1]:g} follows {times[at]:g}")
    first = times[0] if start is None else as_numbers("start", start, {})
    if first.ndim or not -np.inf < first <= times[0]:
        raise InputError(f"start must be one number, no later than the first time ({times[0]:g})")
    return times, float(first)


def as_outputs(model: Model, outputs: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names of the outputs, by default all compartments."""
    if outputs is None:
        return tuple(model.compartments)
    names = (outputs,) if isinstance(outputs, str) else tuple(dict.fromkeys(outputs))
    known = [*model.compartments, *model._flow_names, *model.definitions]
    known += ["Rt"] if model.infected else []
    for name in names:
        if name == "Rt" and name not in known:
            raise InputError("Rt needs to know which compartments are `infected`")
        if name not in known:
            raise unknown_name("output", name, known)
    if not names:
        raise InputError("outputs is empty: name a compartment, a flow or a definition")
    return names


def as_dtype(dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r:.40}")


def check_float32(model: Model, batch: Batch, dtype: np.dtype) -> None:
    """Warn if a member's smallest occupied compartment is lost beside its largest."""
    if dtype != np.float32:
        return

    def spread(values: Values, _: None) -> jax.Array:
        sizes = jnp.abs(jnp.stack(list(initial_state(model, values).values())))
        return jnp.max(sizes) / jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))

    widest = np.nanmax(map_members(("spread", model._structure), spread, batch.members), initial=0)
    if widest > FLOAT32_SPREAD:
        warn(
            f"float32 would lose the seed: the largest initial value is {widest:.1g} times the "
            "smallest, so early changes in it round away. Use float64"
        )


def with_declared_shape(model: Model, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that a given value broadcasts to: its batch axes, then its declared ones."""
    declared = model._shapes[name]
    own = shape[max(len(shape) - len(declared), 0) :]
    whole_axes = len(own) in (0, len(declared)) or declared == model._group_shape
    if not whole_axes or any(
        a not in (1, b) for a, b in zip(own[::-1], declared[::-1], strict=False)
    ):
        raise InputError(
            f"{name!r} has the shape {declared} in the model, but was given {shape}. "
            "Batch axes go in front"
        )
    return shape[: len(shape) - len(own)] + declared


def _as_array(model: Model, name: str, value: Any, drawn: bool) -> np.ndarray:
    declared, (low, high) = model._shapes[name], model._limits[name]
    # On a plain number, NumPy's checks would cost more than a small solve does.
    if (
        isinstance(value, float | int)
        and not declared
        and max(low, -1e300) <= value <= min(high, 1e300)
    ):
        return np.array(value, float)
    array = as_numbers(name, value, model.groups)
    if isinstance(value, Mapping) and not declared:
        raise InputError(
            f"{name!r} is one number for all groups. To give it by group, declare it so: "
            f"model.with_parameters({name}={{...}})"
        )
    if not drawn:
        check_bounds(model, name, array)
        if not declared and array.shape == model._group_shape and array.size > 1:
            warn(
                f"{name!r} is one number for all groups, so its {array.size} values make a "
                f"batch. For a value a group, use model.with_parameters({name}=[...])"
            )
    shape = with_declared_shape(model, name, array.shape)
    if not drawn and shape == declared and not np.isfinite(array).all():
        raise InputError(f"{name!r} must be finite, but is NaN or infinite")
    if callable(model._defaults[name]):
        array = np.where(array == USE_FORMULA, np.nan, array)
    return np.broadcast_to(array, shape) if shape != array.shape else array
