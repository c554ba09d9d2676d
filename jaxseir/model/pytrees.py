"""Parameters that are pytrees, such as an Equinox network. Inside, each is one flat vector."""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from jaxseir.core.errors import Code, InputError


class Pytree(str):
    """The name of such a parameter. It knows the structure, so every copy of a model does too."""

    example: Any

    def __new__(cls, name: str, example: object = None) -> Self:
        named = super().__new__(cls, name)
        named.example = example
        return named

    def tree(self, vector: Any) -> Any:
        leaves, structure = jax.tree.flatten(self.example)
        end = 0
        for at, leaf in enumerate(leaves):
            if self._is_number(leaf):
                leaves[at] = vector[end : (end := end + np.size(leaf))].reshape(np.shape(leaf))
        return structure.unflatten(leaves)

    def vector(self, given: Any, xp: ModuleType = np) -> Any:
        """From a pytree like the model's, with any batch axes in front. A vector stays as it is."""
        if jax.tree_util.all_leaves([given]):
            return given
        (own, structure), (leaves, theirs) = map(jax.tree.flatten, (self.example, given))
        pairs = list(zip(own, leaves, strict=False))
        numbers = [(np.shape(a), xp.asarray(b, float)) for a, b in pairs if self._is_number(a)]
        batch = numbers[0][1].shape[: numbers[0][1].ndim - len(numbers[0][0])] if numbers else ()
        if (
            theirs != structure
            or not all(eqx.tree_equal(a, b) for a, b in pairs if not self._is_number(a))
            or any(array.shape != batch + shape for shape, array in numbers)
        ):
            raise InputError(
                f"{self!r} must have the structure, the shapes and the functions of the model's "
                "own pytree. For another, make a new model",
                code=Code.WRONG_SHAPE,
            )
        return xp.concatenate([a.reshape(*batch, math.prod(shape)) for shape, a in numbers], -1)

    def _is_number(self, leaf: object) -> bool:
        """In an Equinox module, as in Equinox, a Python number is a setting and not a weight."""
        plain = isinstance(leaf, float) and not isinstance(self.example, eqx.Module)
        return plain or eqx.is_inexact_array(leaf)


def as_vectors(
    defaults: Mapping[str, object], groups: Mapping[str, Sequence[str]]
) -> dict[str, object]:
    named = {_named(name, default, groups): default for name, default in defaults.items()}
    return {k: k.vector(v) if isinstance(k, Pytree) else v for k, v in named.items()}


def _named(name: str, default: object, groups: Mapping[str, Sequence[str]]) -> str:
    """`name`, as a `Pytree` if its default is one that is neither an array nor given by label."""
    if jax.tree_util.all_leaves([default]) or isinstance(default, jax.tree_util.Partial):
        return name
    labels = {label for axis in groups.values() for label in axis}
    if isinstance(default, Mapping) and not labels.isdisjoint(map(str, default)):
        return name
    if isinstance(default, list | tuple) and _is_an_array(default):
        return name
    arrays = any(map(eqx.is_inexact_array, jax.tree.leaves(default)))
    numbers = not groups and any(isinstance(leaf, float) for leaf in jax.tree.leaves(default))
    is_pytree = arrays or (numbers and not callable(default) and not isinstance(default, list))
    return Pytree(name, default) if is_pytree else name


def _is_an_array(value: object) -> bool:
    try:
        return np.asarray(value).dtype != object
    except ValueError:
        return False
