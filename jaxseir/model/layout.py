"""The names, axes, shapes and bounds of a model's values, and their place in a vector."""

import itertools
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxseir.core.errors import Code, ModelError
from jaxseir.model.axes import Axes, Grid, Groups, Shape
from jaxseir.model.names import Names
from jaxseir.model.parts import Hidden, Quantity, Values, value_of
from jaxseir.model.pytrees import Pytree

Array = TypeVar("Array", np.ndarray, jax.Array)

USE_FORMULA = -np.inf
"""Stands for a value that follows its formula, so giving it or not is the same program."""


class Layout:
    """A state is a compartment or one of its Erlang stages. A value is a state or a parameter.

    Args:
        axes: Those of a compartment or a parameter. By default a compartment has them all.

    Attributes:
        stages: The states of each compartment: `E`, `E.2`, `E.3`. In a state, `E` is the first.
        axes: The axes of each state, and of each parameter that names its own.
        named: Whether any do. If not, no array is ever reshaped. See `axes`.
        defaults: Every value that can be set, as a number or a formula.
        bounds: The bounds of each value.
        flows: The outputs that count what has moved.
        group_shape: The shape of an array that has every axis.
    """

    def __init__(
        self,
        compartments: Mapping[str, Quantity],
        parameters: Mapping[str, Quantity],
        *,
        groups: Mapping[str, Sequence[str]],
        stages: Mapping[str, int],
        bounds: Mapping[str, tuple[float | None, float | None]],
        flows: Iterable[str] = (),
        axes: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.groups, self.flows = groups, tuple(flows)
        self.grid, self.named = Grid(groups), bool(axes)
        self.group_shape = self.grid.shape
        self.methods = {"sum": self.grid.sum, "mix": self.grid.mix, "grid": lambda: self.grid}
        self.stages = {
            name: (name, *(f"{name}.{k}" for k in range(2, stages.get(name, 1) + 1)))
            for name in compartments
        }
        self.states = self.states_of(compartments)
        self.axes = {
            state: tuple((axes or {}).get(name, groups))
            for name, states in self.stages.items()
            for state in states
        }
        self._state_shapes = {state: self.grid.shape_of(own) for state, own in self.axes.items()}
        self.axes |= {name: tuple(own) for name, own in (axes or {}).items() if name in parameters}
        self._parameters = parameters
        self.pytrees: dict[str, Pytree] = {k: k for k in parameters if isinstance(k, Pytree)}
        self._visible = {k: v for k, v in parameters.items() if not isinstance(k, Hidden)}
        later_stages = {state: np.zeros(shape) for state, shape in self._state_shapes.items()}
        # Hidden values come last, so a value has one index in a model and in its transforms.
        self.defaults = {**self._visible, **later_stages, **compartments, **parameters}
        self.bounds = dict.fromkeys(self.defaults, (0.0, math.inf)) | {
            name: (-math.inf if low is None else low, math.inf if high is None else high)
            for name, (low, high) in {**dict.fromkeys(self.pytrees, (None, None)), **bounds}.items()
        }

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        """The declared shape of each value. Axes in front of it are batch axes."""
        own = {
            k: self._derived[k].shape if k in self._derived else np.shape(value)
            for k, value in self._parameters.items()
        }
        named = {k: self._named_axes(k) for k in own}
        own |= {k: self.grid.shape_of(axes) for k, axes in named.items() if axes is not None}
        return own | self._state_shapes

    @cached_property
    def _derived(self) -> dict[str, jax.ShapeDtypeStruct]:
        formulas = [name for name, default in self._parameters.items() if callable(default)]
        return jax.eval_shape(lambda: {name: self.parameters({})[name] for name in formulas})

    def _named_axes(self, name: str) -> Axes | None:
        """Those that a value names, or else those that its formula gives it."""
        if name in self.axes or not self.named or not callable(self.defaults.get(name)):
            return self.axes.get(name)
        return self.grid.axes_in(self._derived[name].shape)

    def axes_of(self, name: str) -> Axes | None:
        """A value's axes. None if they have no names."""
        own = self._named_axes(name)
        return self.grid.repeated(self.shapes[name]) if own is None else own

    def groups_of(self, name: str) -> Groups:
        """Those by whose labels a value can be given."""
        return {axis: self.groups[axis] for axis in self._named_axes(name) or self.groups}

    def axes_in(self, array: ArrayLike) -> Axes:
        """Those of a lined-up array, if it is one."""
        return self.grid.axes_in(np.shape(array)) or ()

    def line_up(self, name: str, stored: jax.Array) -> jax.Array:
        """A value as the model's functions see it."""
        own = self._named_axes(name) if self.named else None
        if not own or np.shape(stored) != self.grid.shape_of(own):
            return stored
        return self.grid.line_up(stored, own)

    def store(self, name: str, array: ArrayLike, what: str = "") -> jax.Array:
        """The inverse of `line_up`. For a definition it drops the axes that the array lacks."""
        array = jnp.asarray(array, float)
        if not self.named:
            return self.each_group(array, what or repr(name), name) if name in self.axes else array
        own = self.axes.get(name, self.grid.axes_in(array.shape))
        try:
            return array if own is None else self.grid.store(array, own, what or repr(name))
        except ModelError as error:
            error.culprit = name
            raise

    def each_group(self, array: jax.Array, what: str, culprit: object = None) -> jax.Array:
        """With no named axes: in the shape that every compartment has."""
        if array.shape == (shape := self.group_shape):
            return array
        try:
            return jnp.broadcast_to(array, shape)
        except ValueError:
            fault = f"{what} has the shape {array.shape}, but compartments have the shape {shape}"
            raise ModelError(fault, code=Code.WRONG_SHAPE, culprit=culprit) from None

    def quantity(self, given: Quantity, p: Names, own: Axes) -> jax.Array:
        """Lined up. Plain numbers, as an event's are, run along the axes `own`."""
        value = value_of(given, p)
        if not self.named:
            return value
        formula = callable(given) or (isinstance(given, str) and given in self._visible)
        plain = not formula or value.ndim < len(self.groups)
        return self.grid.line_up_numbers(value, own) if plain else value

    def computed(self, array: jax.Array) -> jax.Array:
        """What a formula gave, lined up if it is a bare list."""
        bare = self.named and array.ndim == 1 < len(self.groups)
        return self.grid.line_up_numbers(array, self.grid.axes) if bare else array

    def states_of(self, compartments: Container[str]) -> tuple[str, ...]:
        """The states of these compartments, in the model's order."""
        return tuple(s for name, own in self.stages.items() if name in compartments for s in own)

    def size(self, names: Iterable[str] | None = None) -> int:
        """The numbers in these values, by default in a whole state."""
        return sum(
            math.prod(self.shapes[name]) for name in (self.states if names is None else names)
        )

    def slices(self, names: Iterable[str]) -> dict[str, slice]:
        """Where each of these values is in their vector."""
        places, end = {}, 0
        for name in names:
            places[name] = slice(end, end := end + math.prod(self.shapes[name]))
        return places

    def name_at(self, names: Iterable[str], place: int) -> str:
        """Which of these values an entry of their vector belongs to."""
        return next(name for name, own in self.slices(names).items() if place < own.stop)

    def unpack(self, vector: Array, names: Iterable[str]) -> dict[str, Array]:
        """The inverse of `pack`. Axes in front of the vector's own stay in front."""
        return {
            name: vector[..., place].reshape((*vector.shape[:-1], *self.shapes[name]))
            for name, place in self.slices(names).items()
        }

    def mask(self, names: Sequence[str], chosen: Container[str]) -> np.ndarray:
        """Which entries of the vector of `names` belong to the `chosen` ones."""
        flags = np.array([name in chosen for name in names], bool)
        return flags.repeat([math.prod(self.shapes[name]) for name in names])

    def labels(self, name: str) -> list[str]:
        """A value's entries, in the order of its vector: `beta`, or `S[young]` and `S[old]`."""
        return entry_labels(name, self.shapes[name], self.groups_of(name))

    def parameters(
        self, values: Values, changed: Callable[[str, jax.Array], jax.Array] | None = None
    ) -> Names:
        """The `p` of a model's functions, lined up. `p["X(0)"]` is what any value starts as."""
        at_start = {f"{name}(0)": name for name in self.defaults}

        def compute(name: str) -> jax.Array:
            if name not in at_start:
                value = self._lined_up(name, values, p)
                value = value if changed is None else changed(name, value)
                return self.pytrees[name].tree(value) if name in self.pytrees else value
            if changed is not None:
                return self.parameters(values)[name]
            name = at_start[name]
            return p[name] if name in self._parameters else self._lined_up(name, values, p)

        extra = {**self._parameters, **at_start}
        p = Names("parameter", tuple(self._visible), compute, extra, self.methods)
        return p

    def stored(self, name: str, p: Names) -> jax.Array:
        """A parameter, or `X(0)`, as an array in its declared shape."""
        own = name.removesuffix("(0)")
        value = self.flat(own, p[name])
        return self.store(own, value) if self.named and self._named_axes(own) else value

    def flat(self, name: str, value: Quantity, xp: ModuleType = jnp) -> Quantity:
        """A value as it is, or if it is a pytree as its vector."""
        return self.pytrees[name].vector(value, xp) if name in self.pytrees else value

    def value(self, name: str, values: Values, p: Names) -> jax.Array:
        """As it is given in `values`, or else its default. It is stored, not lined up."""
        default = self.defaults[name]
        if name not in values:
            value = self._default(name, p)
        else:
            value = jnp.asarray(self.flat(name, values[name]), float)
            if value.ndim < len(self.shapes[name]):
                value = jnp.broadcast_to(value, self.shapes[name])
            if callable(default):
                value = jnp.where(value == USE_FORMULA, self._default(name, p), value)
        return (
            jnp.broadcast_to(value, self._state_shapes[name])
            if name in self._state_shapes
            else value
        )

    def _default(self, name: str, p: Names) -> jax.Array:
        value = value_of(default := self.defaults[name], p)
        if not self.named or not callable(default):
            return value
        return self.store(name, value if name in self.axes else self.computed(value))

    def _lined_up(self, name: str, values: Values, p: Names) -> jax.Array:
        if name in values or name in self.axes:
            return self.line_up(name, self.value(name, values, p))
        value = value_of(default := self.defaults[name], p)
        return self.computed(value) if callable(default) else value


def pack(values: Mapping[str, ArrayLike] | Names, names: Iterable[str]) -> jax.Array:
    """These values as one vector."""
    return jnp.concatenate([_flat(values[name]) for name in names] or [jnp.zeros(0)])


def entry_labels(name: str, shape: Shape, groups: Mapping[str, Sequence[str]]) -> list[str]:
    """A name for each number of an array, flattened."""
    if not shape:
        return [name]
    return [f"{name}[{', '.join(labels)}]" for labels in itertools.product(*_axes(shape, groups))]


def part_label(name: str, where: np.ndarray, groups: Mapping[str, Sequence[str]]) -> str:
    """For the entries of an array that `where` marks: `C`, `C[old, :]` or `C[old, young]`."""
    if where.all():
        return name
    places = zip(_axes(where.shape, groups), np.nonzero(where), strict=True)
    labels = [axis[int(at[0])] if (at == at[0]).all() else ":" for axis, at in places]
    return f"{name}[{', '.join(labels)}]"


def _flat(value: ArrayLike) -> jax.Array:
    """`jnp.ravel` is a `jit`, which costs several times as much to trace."""
    return jax.lax.reshape(value, (np.size(value),))


def _axes(shape: Shape, groups: Mapping[str, Sequence[str]]) -> list[Sequence[str]]:
    """The groups' labels if the array runs over the groups, once or more. Otherwise, numbers."""
    axes = list(groups.values()) * (len(shape) // len(groups)) if groups else []
    if tuple(map(len, axes)) == tuple(shape):
        return axes
    return [list(map(str, range(size))) for size in shape]
