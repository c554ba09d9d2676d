"""A graph as it is built.

An operation that has been seen is used again, and each goes in the outermost region that can
compute it, so loops hold only what changes in them.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxseir.runtime.backends import UnsupportedError
from jaxseir.runtime.backends.native.graph import Operation, Region, Shape, Var

KEY = np.dtype(np.uint64)
"""A random key's two words are held as one number."""


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype


class Equation(NamedTuple):
    """One of a jaxpr's, with its inputs in the graph and the types of its results."""

    source: JaxprEqn
    inputs: list[Var]
    types: list[Type]

    @property
    def params(self) -> dict[str, Any]:
        return self.source.params

    @property
    def shape(self) -> Shape:
        return self.types[0].shape


class Builder:
    def __init__(self) -> None:
        self.functions: dict[Hashable, Region] = {}
        self._open: list[tuple[Region, dict[Hashable, list[Var]]]] = []
        self._constants: dict[Hashable, Var] = {}

    @property
    def depth(self) -> int:
        return len(self._open) - 1

    def inline(self, jaxpr: ClosedJaxpr | Jaxpr, inputs: Sequence[Var]) -> list[Var]:
        raise NotImplementedError

    def region(self, jaxpr: ClosedJaxpr, inputs: Sequence[Var], own: list[Var]) -> Region:
        """The jaxpr in a new region, whose parameters are its `own` among the inputs."""
        self._open.append((region := Region(own), {}))
        region.outputs = self.inline(jaxpr, inputs)
        self._open.pop()
        return region

    @contextmanager
    def outermost(self) -> Iterator[None]:
        enclosing, self._open = self._open, self._open[:1]
        yield
        self._open = enclosing

    def parameters(self, types: Sequence[Type]) -> list[Var]:
        """Those of the next region."""
        return [Var(shape, dtype, self.depth + 1) for shape, dtype in types]

    def nested(
        self,
        name: str,
        inputs: list[Var],
        types: Sequence[Type],
        regions: list[Region],
        **settings: object,
    ) -> list[Var]:
        outputs = [Var(shape, dtype, self.depth) for shape, dtype in types]
        self._open[-1][0].operations.append(Operation(name, inputs, outputs, settings, regions))
        return outputs

    def constant(self, value: Any) -> Var:
        dtype = _dtype(value.dtype)
        if not isinstance(value.dtype, np.dtype):
            words = np.asarray(jax.random.key_data(value), KEY)
            value = words[..., 0] << KEY.type(32) | words[..., 1]
        elif value.dtype == jax.dtypes.float0:
            value = np.zeros(value.shape, bool)
        array = np.asarray(value, dtype)
        key = array.dtype, array.shape, array.tobytes()
        return self._constants.setdefault(key, Var(array.shape, array.dtype, value=array))

    def pure(
        self, name: str, inputs: list[Var], types: Sequence[Type], **settings: object
    ) -> list[Var]:
        if are_empty(types):
            return self.zeros(types)
        depth = max((each.depth for each in inputs), default=0)
        region, seen = self._open[depth]
        key = name, tuple(inputs), tuple(types), repr(settings) if settings else None
        if key not in seen:
            seen[key] = [Var(shape, dtype, depth) for shape, dtype in types]
            region.operations.append(Operation(name, inputs, seen[key], settings))
        return seen[key]

    def zeros(self, types: Sequence[Type]) -> list[Var]:
        return [self.constant(np.zeros(*each)) for each in types]

    def elementwise(
        self, name: str, inputs: list[Var], shape: Shape, dtype: np.dtype, **settings: object
    ) -> Var:
        inputs = [self.broadcast(each, shape) if each.shape else each for each in inputs]
        return self.pure(name, inputs, [Type(shape, dtype)], **settings)[0]

    def convert(self, array: Var, dtype: np.dtype) -> Var:
        if array.dtype == dtype:
            return array
        if array.value is not None and dtype.kind == "f":
            with np.errstate(over="ignore"):
                return self.constant(array.value.astype(dtype))
        return self.elementwise("convert_element_type", [array], array.shape, dtype)

    def broadcast(self, array: Var, shape: Shape, axes: Sequence[int] | None = None) -> Var:
        if array.size == math.prod(shape):
            return self.reshape(array, shape)
        axes = range(len(array.shape)) if axes is None else axes
        return self.pure("broadcast", [array], [Type(shape, array.dtype)], axes=tuple(axes))[0]

    def reshape(self, array: Var, shape: Shape) -> Var:
        if array.shape == shape:
            return array
        if array.value is not None:
            return self.constant(array.value.reshape(shape))
        return self.pure("reshape", [array], [Type(shape, array.dtype)])[0]

    def slice(self, array: Var, shape: Shape, starts: Sequence[int], strides: Shape = ()) -> Var:
        if array.shape == shape:
            return array
        settings = {"starts": tuple(starts), "strides": tuple(strides or [1] * len(shape))}
        return self.pure("slice", [array], [Type(shape, array.dtype)], **settings)[0]

    def split(self, array: Var, shapes: Sequence[Shape], axis: int) -> list[Var]:
        parts, starts = [], [0] * len(array.shape)
        for shape in shapes:
            parts.append(self.slice(array, shape, starts))
            starts[axis] += shape[axis]
        return parts

    def unstack(self, array: Var, axis: int) -> list[Var]:
        before, count, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        rows = self.split(array, [(*before, 1, *after)] * count, axis)
        return [self.reshape(row, before + after) for row in rows]

    def stack(self, arrays: Sequence[Var], axis: int) -> Var:
        before, after = arrays[0].shape[:axis], arrays[0].shape[axis:]
        rows = [self.reshape(each, (*before, 1, *after)) for each in arrays]
        whole = Type((*before, len(rows), *after), rows[0].dtype)
        return self.pure("concatenate", rows, [whole], dimension=axis)[0]


Rule = Callable[[Builder, Equation], list[Var]]
Rules = Mapping[str, Rule]
"""By the name of the primitive."""


def are_empty(types: Sequence[Type]) -> bool:
    return not any(math.prod(each.shape) for each in types)


def type_of(variable: Any) -> Type:
    if not hasattr(variable.aval, "dtype"):
        raise UnsupportedError(f"a value of the type {variable.aval}")
    return Type(tuple(variable.aval.shape), _dtype(variable.aval.dtype))


def _dtype(dtype: object) -> np.dtype:
    if isinstance(dtype, np.dtype):
        if dtype.kind in "biu" or dtype in (np.float32, np.float64):
            return dtype
        if dtype == jax.dtypes.float0:
            return np.dtype(bool)
    elif str(dtype) == "key<fry>":
        return KEY
    raise UnsupportedError(f"numbers of the type {dtype}")
