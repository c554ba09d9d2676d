"""The operations on whole arrays. An index that comes from data is clamped, as JAX clamps it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from jaxseir.runtime.backends.native import scalars
from jaxseir.runtime.backends.native.arrays import (
    Array,
    Buffer,
    Computed,
    Place,
    Scalars,
    allocate,
    places,
    ravel,
    stored,
    unravel,
)
from jaxseir.runtime.backends.native.code import BOOL, INDEX, Code, Index, Scalar, where
from jaxseir.runtime.backends.native.graph import SMALL, Shape, Var

UNROLLED = 64
"""A sum or a product of up to this many terms in all is written out."""
_TOGETHER = 6
"""Sums that share a loop, so that none waits on the latency of its own additions."""


def computed(code: Code, out: Var, entry: Callable[[Place], Scalar]) -> Computed:
    return Computed(code, out.shape, out.dtype, out.varying, entry)


def elementwise(name: str, code: Code, out: Var, *arrays: Array, **settings: object) -> Array:
    function, typed = scalars.ELEMENTWISE[name], [out.dtype] * (name in scalars.TYPED)

    def entry(place: Place) -> Scalar:
        operands = [array.at(place if array.shape else ()) for array in arrays]
        if name == "mul" and operands[0].dtype != out.dtype:
            operands = [scalars.convert(each, out.dtype) for each in operands]
        return function(*operands, *typed, **settings)

    return computed(code, out, entry)


def iota(code: Code, out: Var, dimension: int) -> Array:
    return computed(code, out, lambda at: scalars.convert(code.index(at[dimension]), out.dtype))


def broadcast(code: Code, out: Var, array: Array, axes: Sequence[int]) -> Array:
    pairs = list(zip(axes, array.shape, strict=True))
    return computed(code, out, lambda at: array.at([at[a] if n > 1 else 0 for a, n in pairs]))


def reshape(code: Code, out: Var, array: Array) -> Array:
    if isinstance(array, Scalars):
        return Scalars(code, out.shape, out.dtype, out.varying, array.entries)
    axes, own = ([a for a, n in enumerate(s) if n != 1] for s in (out.shape, array.shape))
    if isinstance(array, Buffer):
        return array.reshaped(out.shape)
    if [out.shape[a] for a in axes] == [array.shape[a] for a in own]:
        source = dict(zip(own, axes, strict=True))
        every = range(len(array.shape))
        return computed(
            code, out, lambda at: array.at([at[source[a]] if a in source else 0 for a in every])
        )
    if len(own) > 1:  # Finding the place would take a division for each entry.
        return stored(array).reshaped(out.shape)
    return computed(code, out, lambda at: array.at(unravel(ravel(at, out.shape), array.shape)))


def slice_(code: Code, out: Var, array: Array, starts: Shape, strides: Shape) -> Array:
    steps = list(zip(starts, strides, strict=True))
    return computed(
        code,
        out,
        lambda at: array.at([i * k + first for i, (first, k) in zip(at, steps, strict=True)]),
    )


def transpose(code: Code, out: Var, array: Array, permutation: Shape) -> Array:
    order = np.argsort(permutation).tolist()
    return computed(code, out, lambda at: array.at([at[axis] for axis in order]))


def rev(code: Code, out: Var, array: Array, dimensions: Shape) -> Array:
    def entry(at: Place) -> Scalar:
        return array.at([out.shape[a] - 1 - i if a in dimensions else i for a, i in enumerate(at)])

    return computed(code, out, entry)


def concatenate(code: Code, out: Var, *arrays: Array, dimension: int) -> Array:
    entries: dict[int, Scalar] = {}
    result = None if out.size <= SMALL else allocate(code, out.shape, out.dtype, out.varying)
    start = 0
    for array in arrays:
        for at in places(code, array.shape):
            target = [i + start if axis == dimension else i for axis, i in enumerate(at)]
            if result:
                result.set(target, array.at(at))
            else:
                entries[ravel(target, out.shape)] = array.at(at)  # pyright: ignore[reportArgumentType]
        start += array.shape[dimension]
    return result or Scalars(
        code, out.shape, out.dtype, out.varying, [entries[k] for k in range(out.size)]
    )


def pad(
    code: Code, out: Var, array: Array, filler: Array, padding_config: Sequence[Shape]
) -> Array:
    def entry(at: Place) -> Scalar:
        inside, source = code.constant(array.size > 0, BOOL), []
        for i, size, (low, _, gap) in zip(at, array.shape, padding_config, strict=True):
            shifted = code.index(i) - low
            source.append(_clamped(shifted, (size - 1) * (gap + 1)) // (gap + 1))
            inside &= (source[-1] * (gap + 1)).equals(shifted)
        return where(inside, array.at(source), filler.at(())) if array.size else filler.at(())

    return computed(code, out, entry)


def dynamic_slice(code: Code, out: Var, array: Array, *starts: Array) -> Array:
    corner = _corner(starts, array.shape, out.shape)
    return computed(
        code, out, lambda at: array.at([c + i for c, i in zip(corner, at, strict=True)])
    )


def dynamic_update_slice(
    code: Code, out: Var, array: Array, update: Array, *starts: Array
) -> Array:
    corner = _corner(starts, array.shape, update.shape)
    if out.fused:  # One entry, as in the reverse derivative of a look-up.
        place, new = code.index(ravel(corner, out.shape)), update.at([0] * len(out.shape))
        return computed(
            code, out, lambda at: where(place.equals(ravel(at, out.shape)), new, array.at(at))
        )
    result = stored(array, out.varying)
    for at in places(code, update.shape):
        result.set([c + i for c, i in zip(corner, at, strict=True)], update.at(at))
    return result


def write_rows(table: Buffer, rows: Array, first: Array, active: Scalar) -> Buffer:
    """`dynamic_update_slice` in place, in the lanes that are `active`, each at its own row."""
    code, row = table.code, _clamped(_as_index(first.at(())), table.shape[0] - rows.shape[0])
    if not table.varying:
        for at in places(code, rows.shape):
            table.set([row + at[0], *at[1:]], rows.at(at))
        return table
    source, width = stored(rows, True), table.dtype.itemsize * code.lanes
    # A lane that is not active copies its rows onto themselves, which spares a branch.
    targets = where(
        active, row * (width * math.prod(table.shape[1:])) + table.offset, source.offset
    ).spread()
    bits = f"i{8 * table.dtype.itemsize}"
    starts = [
        [
            code.name(f"getelementptr i8, ptr %scratch, {at + lane * table.dtype.itemsize}")
            for at in (code.index(source.offset), targets.lane(lane))
        ]
        for lane in range(code.lanes)
    ]
    for (entry,) in places(code, (rows.size,)):
        for pair in starts:
            ours, theirs = (
                code.name(f"getelementptr [{width} x i8], ptr {start}, {code.index(entry)}")
                for start in pair
            )
            code.line(f"store {bits} {code.name(f'load {bits}, ptr {ours}')}, ptr {theirs}")
    return table


def gather(
    code: Code,
    out: Var,
    array: Array,
    indices: Array,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: float | None,
) -> Array:
    def entry(at: Place) -> Scalar:
        filler = code.constant(fill_value or 0, out.dtype)
        if not array.size:
            return filler
        source, inside = _window(at, array.shape, indices, slice_sizes, *dimension_numbers)
        fills = mode == GatherScatterMode.FILL_OR_DROP
        return where(inside, array.at(source), filler) if fills else array.at(source)

    return computed(code, out, entry)


def scatter(
    code: Code,
    out: Var,
    array: Array,
    indices: Array,
    updates: Array,
    dimension_numbers: Any,
    mode: GatherScatterMode,
    combine: str | None,
) -> Array:
    window, inserted, _, batching, _ = dimension_numbers
    lengths = iter(updates.shape[axis] for axis in window)
    sizes = [1 if a in (*inserted, *batching) else next(lengths) for a in range(len(out.shape))]
    result = stored(array, out.varying)
    for at in places(code, updates.shape):
        target, inside = _window(at, out.shape, indices, sizes, *dimension_numbers)
        old = result.at(target)
        new = scalars.ELEMENTWISE[combine](old, updates.at(at)) if combine else updates.at(at)
        result.set(target, new if mode == GatherScatterMode.CLIP else where(inside, new, old))
    return result


def reduce(code: Code, out: Var, array: Array, combine: str, axes: Shape) -> Array:
    others = [axis for axis in range(len(array.shape)) if axis not in axes]
    order = np.argsort([*others, *axes]).tolist()
    summed = tuple(array.shape[axis] for axis in axes)
    array = array.indexable() if array.size > UNROLLED else array
    return _accumulated(code, out, summed, combine, lambda at: array.at([at[k] for k in order]))


def dot_general(code: Code, out: Var, left: Array, right: Array, dimension_numbers: Any) -> Array:
    contracted, batched = dimension_numbers
    summed = tuple(left.shape[axis] for axis in contracted[0])
    looped = out.size * math.prod(summed) > UNROLLED
    factors, free = [], len(batched[0])
    for array, inner, batch in zip((left, right), contracted, batched, strict=True):
        source = {axis: k for k, axis in enumerate(batch)}
        source |= {axis: len(out.shape) + k for k, axis in enumerate(inner)}
        for axis in range(len(array.shape)):
            if axis not in source:
                source[axis], free = free, free + 1
        factors.append(
            (array.indexable() if looped else array, [source[a] for a in sorted(source)])
        )

    def term(at: Place) -> Scalar:
        a, b = (scalars.convert(x.at([at[k] for k in axes]), out.dtype) for x, axes in factors)
        return scalars.multiply(a, b)

    return _accumulated(code, out, summed, "add", term)


def _accumulated(
    code: Code, out: Var, summed: Shape, combine: str, term: Callable[[Place], Scalar]
) -> Array:
    """Combine `term(place in the result + place in the sum)` over the sum, in order."""
    function, start = scalars.ELEMENTWISE[combine], _identity(code, combine, out.dtype)
    if out.size * math.prod(summed) <= UNROLLED or math.prod(summed) <= 4:

        def entry(at: Place) -> Scalar:
            total, *rest = [term([*at, *inner]) for inner in np.ndindex(summed)] or [start]
            for each in rest:
                total = function(total, each)
            return total

        return computed(code, out, entry)
    result = allocate(code, out.shape, out.dtype, out.varying)
    *outer, last = out.shape or (1,)
    count = min(last, _TOGETHER)
    for *row, block in places(code, (*outer, -(-last // count)), False):
        # The last block overlaps the one before, and so needs no code of its own.
        first = _clamped(code.index(block) * count, last - count)
        targets = [[*row, first + k][: len(out.shape)] for k in range(count)]
        totals = [code.slot(start, out.varying) for _ in targets]
        for inner in places(code, summed, False):
            for target, total in zip(targets, totals, strict=True):
                total.set(function(total.get(), term([*target, *inner])))
        for target, total in zip(targets, totals, strict=True):
            result.set(target, total.get())
    return result


def _identity(code: Code, combine: str, dtype: np.dtype) -> Scalar:
    low, high = -math.inf, math.inf
    if dtype.kind != "f":
        low, high = (False, True) if dtype == BOOL else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return code.constant({"mul": 1, "max": low, "min": high, "and": -1}.get(combine, 0), dtype)


def _as_index(x: Scalar) -> Scalar:
    if x.dtype == np.uint64:
        x = scalars.minimum(x, x.code.constant(2**62, x.dtype))
    return scalars.convert(x, INDEX)


def _clamped(x: Scalar, highest: int) -> Scalar:
    if highest <= 0:
        return x.code.index(0)
    return where(x < 0, 0, where(x > highest, highest, x))


def _corner(starts: Sequence[Array], whole: Shape, part: Shape) -> list[Scalar]:
    rooms = zip(starts, whole, part, strict=True)
    return [_clamped(_as_index(start.at(())), n - k) for start, n, k in rooms]


def _window(
    at: Place,
    shape: Shape,
    indices: Array,
    sizes: Sequence[int],
    window_axes: Shape,
    collapsed: Shape,
    indexed: Shape,
    batching: Shape,
    indices_batching: Shape,
) -> tuple[list[Index], Scalar]:
    """The place that a gather reads or a scatter writes, and whether it needed no clamping."""
    batch = [i for axis, i in enumerate(at) if axis not in window_axes]
    within = iter(at[axis] for axis in window_axes)
    place = [0 if a in (*collapsed, *batching) else next(within) for a in range(len(shape))]
    for axis, other in zip(batching, indices_batching, strict=True):
        place[axis] = batch[other]
    inside = indices.code.constant(True, BOOL)
    for k, axis in enumerate(indexed):
        start, room = _as_index(indices.at([*batch, k])), shape[axis] - sizes[axis]
        inside &= (start >= 0) & (start <= room)
        place[axis] = _clamped(start, room) + place[axis]
    return place, inside


OPERATIONS: dict[str, Callable[..., Array]] = {
    function.__name__.rstrip("_"): function
    for function in (
        *(iota, broadcast, reshape, slice_, transpose, rev, concatenate, pad),
        *(dynamic_slice, dynamic_update_slice, gather, scatter, reduce, dot_general),
    )
}
