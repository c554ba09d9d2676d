"""Named axes: how arrays that have different ones are lined up, picked from, summed and mixed.

An array is *stored* with only its own axes, in its own order. A model's functions see it *lined
up*: with every axis of the groups in their order, of length 1 where it lacks one. Broadcasting then
matches axes by name. A single number stays one, and so does a matrix that has one axis twice.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxseir.core.errors import Code, ModelError, suggestion

Axes: TypeAlias = tuple[str, ...]
Groups: TypeAlias = Mapping[str, Sequence[str]]
Shape: TypeAlias = tuple[int, ...]

_INDEXED = re.compile(r"\s*([^\[\]]+?)\s*\[(.*)\]\s*", re.DOTALL)
_LABEL = re.compile(r"""(?:'[^']*'|"[^"]*"|[^,])+""")


class Grid:
    """The axes of a model's groups."""

    def __init__(self, groups: Groups) -> None:
        self.groups, self.axes = groups, tuple(groups)
        self.shape = self.shape_of(self.axes)

    def shape_of(self, axes: Iterable[str]) -> Shape:
        return tuple(len(self.groups[axis]) for axis in axes)

    def in_order(self, axes: Collection[str]) -> Axes:
        return tuple(axis for axis in self.axes if axis in axes)

    def axes_in(self, shape: Shape) -> Axes | None:
        """Those of a lined-up array. None if it is no such array."""
        if not shape:
            return ()
        fits = (size in (1, whole) for size, whole in zip(shape, self.shape, strict=True))
        if len(shape) != len(self.shape) or not all(fits):
            return None
        return tuple(axis for axis, size in zip(self.axes, shape, strict=True) if size > 1)

    def repeated(self, shape: Shape) -> Axes | None:
        """Those of an array that names none: all the axes, once or more, if that is its shape."""
        axes = self.axes * (len(shape) // max(len(self.axes), 1))
        return axes if self.shape_of(axes) == shape else None

    def fitting(self, length: int, axes: Iterable[str]) -> Axes:
        """Those of these axes that a list could run along."""
        return tuple(axis for axis in axes if len(self.groups[axis]) == length)

    def line_up(self, stored: ArrayLike, own: Axes) -> jax.Array:
        array = jnp.asarray(stored)
        if own == self.axes or not own or is_matrix(own):
            return array
        array = _transposed(array, own, self.in_order(own))
        return lax.reshape(array, [len(self.groups[k]) if k in own else 1 for k in self.axes])

    def line_up_numbers(self, numbers: ArrayLike, own: Axes) -> jax.Array:
        """Numbers that name no axes, given for something whose axes are `own`.

        A list runs along the last axis that it fits, and a table along the last ones.
        """
        axes = None if is_matrix(own) else self._guessed(np.shape(numbers), own)
        return self.line_up(numbers, axes) if axes else jnp.asarray(numbers)

    def widen(self, numbers: np.ndarray, axes: Axes, own: Axes, name: str) -> np.ndarray:
        """A default that runs along `axes`, or names none, as it is stored."""
        shape = self.shape_of(own)
        if is_matrix(own) and numbers.shape in ((), shape):
            return np.broadcast_to(numbers, shape)
        found = axes or self._guessed(numbers.shape, own)
        if found is None or numbers.shape != self.shape_of(found) or is_matrix(own):
            raise self._misfit(repr(name), None, numbers.shape, own, name)
        if not set(found) <= set(own) or is_matrix(found):
            raise self._misfit(repr(name), found if axes else None, numbers.shape, own, name)
        turned = numbers.transpose([found.index(axis) for axis in own if axis in found])
        return np.broadcast_to(
            turned[tuple(slice(None) if k in found else None for k in own)], shape
        )

    def store(self, array: ArrayLike, own: Axes, what: str) -> jax.Array:
        """The inverse of `line_up`. It is the same in each group of an axis that it lacks."""
        array, shape = jnp.asarray(array), self.shape_of(own)
        if is_matrix(own) and array.shape in ((), shape):
            return jnp.broadcast_to(array, shape)
        if array.ndim < len(self.axes):
            array = self.line_up_numbers(array, own)
        found = self.axes_in(array.shape) if array.size > 1 else ()
        if found is None or not set(found) <= set(own) or is_matrix(own):
            raise self.misfit(what, array.shape, own)
        ordered = self.in_order(own)
        array = array.reshape([len(self.groups[k]) if k in found else 1 for k in ordered])
        return jnp.broadcast_to(_transposed(array, ordered, own), shape)

    def misfit(self, what: str, shape: Shape, own: Axes, culprit: object = None) -> ModelError:
        return self._misfit(what, self.axes_in(shape), shape, own, culprit)

    def _misfit(
        self, what: str, found: Axes | None, shape: Shape, own: Axes, culprit: object
    ) -> ModelError:
        has = f"has {' x '.join(map(str, shape))} values" if found is None else f"is {by(found)}"
        sizes = f" ({' x '.join(map(str, self.shape_of(own)))})" if own and found is None else ""
        extra = [axis for axis in found or () if axis not in own]
        advice = f". Sum it, as in sum(x, {extra[0]}), or pick one group" if extra else ""
        message = f"{what} {has}, but must be {by(own)}{sizes}{advice}"
        return ModelError(message, code=Code.WRONG_SHAPE, culprit=culprit)

    def places(self, labels: Iterable[str], own: Axes, what: str) -> dict[str, int]:
        """The axis of each label, `old` or `age=old`, and its place on it."""
        places: dict[str, int] = {}
        for text in labels:
            axis, label = self._axis_of(text, own, what)
            if axis in places:
                message = f"{what} is given two labels of {axis}, and takes one of each axis"
                raise ModelError(message, code=Code.CONFLICT)
            places[axis] = list(self.groups[axis]).index(label)
        return places

    def pick(self, array: ArrayLike, *labels: str, what: str = "what is indexed") -> jax.Array:
        """`x[old, none]`"""
        array = jnp.asarray(array)
        places = self.places(labels, self._axes_of(array, what), what)
        for axis, place in places.items():
            if len(self.groups[axis]) > 1:
                array = lax.index_in_dim(array, place, self.axes.index(axis))
        return _plain(array)

    def sum(self, array: ArrayLike, *axes: str) -> jax.Array:
        """`sum(x, dose)`. With no axes named, it is over all that the array has."""
        array = jnp.asarray(array, float)
        if not axes:
            return jnp.sum(array)
        own = self._axes_of(array, "what is summed")
        for axis in axes:
            if self.known(axis) not in own:
                message = f"what is summed over {axis} has no such axis: it is {by(own)}"
                raise ModelError(message, code=Code.WRONG_SHAPE)
        over = {self.axes.index(axis) for axis in axes if array.ndim}
        return _plain(jnp.sum(array, tuple(over), keepdims=True))

    def mix(self, matrix: ArrayLike, array: ArrayLike, axis: str) -> jax.Array:
        """`mix(C, x, age)`: group i gets the sum over j of `C[i, j] * x[j]`."""
        matrix, array = jnp.asarray(matrix, float), jnp.asarray(array, float)
        size, place = len(self.groups[self.known(axis)]), self.axes.index(axis)
        if matrix.shape != (size, size):
            given = " x ".join(map(str, matrix.shape)) or "one number"
            message = f"mixing over {axis} needs a {size} x {size} matrix, not {given}"
            raise ModelError(message, code=Code.WRONG_SHAPE)
        if axis not in (own := self._axes_of(array, "what is mixed")):
            message = f"what is mixed over {axis} has no such axis: it is {by(own)}"
            raise ModelError(message, code=Code.WRONG_SHAPE)
        if not array.ndim:
            return matrix[0, 0] * array
        return jnp.moveaxis(jnp.tensordot(matrix, array, (1, place)), 0, place)

    def known(self, axis: object) -> str:
        if not isinstance(axis, str) or axis not in self.groups:
            message = f"unknown axis {axis!r:.60}. {suggestion(axis, self.axes)}"
            raise ModelError(message, code=Code.UNKNOWN_NAME)
        return axis

    def _guessed(self, shape: Shape, own: Axes) -> Axes | None:
        if len(shape) == 1:
            axes = (self.fitting(shape[0], own) or self.fitting(shape[0], self.axes))[-1:]
        else:
            axes = own[max(len(own) - len(shape), 0) :]
        return axes if self.shape_of(axes) == shape else None

    def _axes_of(self, array: jax.Array, what: str) -> Axes:
        """An axis of one group cannot be told from none, so every array has it."""
        if (own := self.axes_in(array.shape)) is None:
            shape = " x ".join(map(str, array.shape))
            message = f"{what} has {shape} values that run along no named axes"
            raise ModelError(message, code=Code.WRONG_SHAPE)
        return self.in_order({*own, *self.fitting(1, self.axes)})

    def _axis_of(self, text: str, own: Axes, what: str) -> tuple[str, str]:
        axis, equals, label = (part.strip() for part in str(text).partition("="))
        if not equals or axis not in self.groups:
            axis, label = "", str(text).strip()
        label = label[1:-1] if label[:1] in ("'", '"') and label[-1:] == label[:1] else label
        choices = [axis] if axis else self.axes
        holders = [each for each in choices if label in self.groups[each]]
        if not holders:
            labels = [label for each in choices for label in self.groups[each]]
            message = f"unknown group {label!r:.60}. {suggestion(label, labels)}"
            raise ModelError(message, code=Code.UNKNOWN_NAME)
        if not (mine := [each for each in holders if each in own]):
            message = f"{label!r} is a group of {holders[0]}, but {what} is {by(own)}"
            raise ModelError(message, code=Code.WRONG_SHAPE)
        if len(mine) > 1:
            message = f"{label!r} is a group of {' and '.join(mine)}. Write [{mine[0]}={label}]"
            raise ModelError(message, code=Code.CONFLICT)
        return mine[0], label


def by(axes: Axes) -> str:
    return f"by {' and '.join(axes)}" if axes else "one number"


def is_matrix(axes: Axes) -> bool:
    return len(set(axes)) < len(axes)


def split_index(text: str) -> tuple[str, list[str]]:
    """The name and the labels of `I[old, none]`, `I[age=old]` or `I['65+']`; or a plain name."""
    found = _INDEXED.fullmatch(text)
    return (found[1], labels_in(found[2])) if found else (text, [])


def labels_in(text: str) -> list[str]:
    return [label.strip() for label in _LABEL.findall(text)] or [""]


def pick(text: str, axes: Axes, groups: Groups) -> tuple[str, tuple[int | slice, ...]]:
    """The name in `I[old]`, and the index of that part in a stored array that has these axes."""
    name, labels = split_index(text)
    places = Grid(groups).places(labels, axes, repr(name))
    return name, tuple(places.get(axis, slice(None)) for axis in axes)


def _transposed(array: jax.Array, axes: Axes, order: Axes) -> jax.Array:
    return array if axes == order else lax.transpose(array, [axes.index(axis) for axis in order])


def _plain(array: jax.Array) -> jax.Array:
    return array.reshape(()) if array.size == 1 else array
