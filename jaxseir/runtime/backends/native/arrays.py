"""An array as code is written for it: as scalars, in memory, or as a way to compute each entry."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxseir.runtime.backends.native.code import BOOL, INDEX, Code, Index, Scalar, where
from jaxseir.runtime.backends.native.graph import SMALL, Shape

Place = Sequence[Index]
_BYTE = np.dtype(np.uint8)


@dataclass(eq=False)
class Array:
    code: Code
    shape: Shape
    dtype: np.dtype
    varying: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, place: Place) -> Scalar:
        """One entry. The place must be within the shape."""
        raise NotImplementedError

    def indexable(self) -> "Array":
        """The same array, ready to be read inside a loop."""
        return self


@dataclass(eq=False)
class Computed(Array):
    """Each entry is computed where it is read."""

    entry: Callable[[Place], Scalar]

    def at(self, place: Place) -> Scalar:
        return self.entry(place)


@dataclass(eq=False)
class Scalars(Array):
    entries: list[Scalar]

    def at(self, place: Place) -> Scalar:
        if isinstance(flat := ravel(place, self.shape), int):
            return self.entries[flat]
        if len(self.entries) > 4:
            return self.indexable().at(place)
        entry = self.entries[0]
        for at, other in enumerate(self.entries[1:], 1):
            entry = where(flat >= at, other, entry)
        return entry

    def indexable(self) -> Array:
        if len(self.entries) <= 1:
            return self
        if all(each.known is not None for each in self.entries):
            known = np.array([each.known for each in self.entries], self.dtype)
            return in_constants(self.code, known.reshape(self.shape))
        return stored(self)


class _Block:
    """Scratch memory. It is used again once no array that could still be read refers to it."""

    def __init__(self, code: Code, size: int) -> None:
        self._unused = code.unused[size]
        self.offset = self._unused.pop() if self._unused else code.module.reserve(size)

    def __del__(self) -> None:
        self._unused.append(self.offset)


@dataclass(eq=False)
class Buffer(Array):
    """Entries in order, from `offset` bytes after `base`. The lanes of each lie side by side."""

    base: str
    offset: int
    block: _Block | None = None

    def at(self, place: Place) -> Scalar:
        flat, kind = ravel(place, self.shape), _BYTE if self.dtype == BOOL else self.dtype
        if isinstance(flat, Scalar) and flat.varying:
            entry = self._each_lane("gather", flat, f"{self.code.type(kind, True)} poison")
            entry = self.code.value(entry, kind, True)
        else:
            load = f"load {self.code.type(kind, self.varying)}, {self._pointer(flat)}"
            entry = self.code.value(load, kind, self.varying)
        return entry.compare("ne", 0) if self.dtype == BOOL else entry

    def set(self, place: Place, value: Scalar) -> None:
        assert self.varying or not value.varying
        flat, value = ravel(place, self.shape), value.spread(self.varying)
        value = value.cast("zext", _BYTE) if self.dtype == BOOL else value
        if isinstance(flat, Scalar) and flat.varying:
            assert self.varying
            self.code.line(self._each_lane("scatter", flat, str(value)))
        else:
            self.code.line(f"store {value}, {self._pointer(flat)}")

    def fill(self, source: Array) -> "Buffer":
        for place in places(self.code, self.shape):
            self.set(place, source.at(place))
        return self

    def reshaped(self, shape: Shape) -> "Buffer":
        return replace(self, shape=shape)

    def _start(self, skipped: int = 0) -> str:
        return self.code.name(
            f"getelementptr inbounds i8, ptr {self.base}, i64 {self.offset + skipped}"
        )

    def _pointer(self, flat: Index) -> str:
        width = self.dtype.itemsize * (self.code.lanes if self.varying else 1)
        if isinstance(flat, int):
            pointer = self._start(flat * width)
        else:
            pointer = self.code.name(
                f"getelementptr inbounds [{width} x i8], ptr {self._start()}, {flat}"
            )
        return f"ptr {pointer}, align {min(width, 64)}"

    def _each_lane(self, action: str, flat: Scalar, values: str) -> str:
        """A load or a store in which each lane has its own place."""
        code, size = self.code, self.dtype.itemsize
        if self.varying:
            lanes = ", ".join(f"i64 {lane}" for lane in range(code.lanes))
            flat = flat * code.lanes + Scalar(code, f"<{lanes}>", INDEX, True)
        pointers = f"<{code.lanes} x ptr> " + code.name(
            f"getelementptr [{size} x i8], ptr {self._start()}, {flat}"
        )
        like = Scalar(code, "", _BYTE if self.dtype == BOOL else self.dtype, True)
        name = f"llvm.masked.{action}.{like.suffix}.v{code.lanes}p0"
        types = f"<{code.lanes} x ptr>, i32, <{code.lanes} x i1>"
        given = f"{pointers}, i32 {size}, {code.constant(True, BOOL).spread()}"
        if action == "gather":
            code.module.declared[name] = f"declare {like.type} @{name}({types}, {like.type})"
            return f"call {like.type} @{name}({given}, {values})"
        code.module.declared[name] = f"declare void @{name}({like.type}, {types})"
        return f"call void @{name}({values}, {given})"


def allocate(code: Code, shape: Shape, dtype: np.dtype, varying: bool) -> Buffer:
    block = _Block(code, math.prod(shape) * dtype.itemsize * (code.lanes if varying else 1))
    return Buffer(code, shape, dtype, varying, "%scratch", block.offset, block)


def in_constants(code: Code, value: np.ndarray) -> Buffer:
    return Buffer(code, value.shape, value.dtype, False, "%constants", code.module.constant(value))


def stored(array: Array, varying: bool = False) -> Buffer:
    """A new copy in memory."""
    return allocate(array.code, array.shape, array.dtype, array.varying or varying).fill(array)


def in_memory(array: Array) -> Buffer:
    return array if isinstance(array, Buffer) else stored(array)


def in_scalars(array: Array) -> Scalars:
    if isinstance(array, Scalars):
        return array
    entries = [array.at(place) for place in np.ndindex(array.shape)]
    return Scalars(array.code, array.shape, array.dtype, array.varying, entries)


def evaluated(array: Array) -> Array:
    """With its entries computed now: as scalars if it is small, and in memory if not."""
    return in_scalars(array) if array.size <= SMALL else in_memory(array)


def places(code: Code, shape: Shape, unrolled: bool | None = None) -> Iterator[tuple[Index, ...]]:
    """Every place in an array: one by one if it is small, and otherwise as loops."""
    if math.prod(shape) <= SMALL if unrolled is None else unrolled:
        yield from np.ndindex(shape)
    elif not shape:
        yield ()
    else:
        for first in code.range(0, shape[0]):
            for rest in places(code, shape[1:], False):
                yield first, *rest


def ravel(place: Place, shape: Shape) -> Index:
    flat: Index = 0
    for at, size in zip(place, shape, strict=True):
        if size > 1:
            flat = flat * size + at
    return int(flat.known) if isinstance(flat, Scalar) and flat.known is not None else flat


def unravel(flat: Index, shape: Shape) -> list[Index]:
    place: list[Index] = []
    for axis, size in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        place.append(0 if size == 1 else flat if stride == 1 else flat // stride)
        if size > 1 and stride > 1:
            flat = flat - place[-1] * stride
    return place
