"""LU factors and triangular solves. Each lane chooses its own pivots."""

from collections.abc import Callable, Sequence

from jaxseir.runtime.backends.native.arrays import Array, Buffer, Place, allocate, places, stored
from jaxseir.runtime.backends.native.code import INDEX, Code, Index, Scalar, where
from jaxseir.runtime.backends.native.graph import Var
from jaxseir.runtime.backends.native.scalars import convert, multiply, subtract


def lu(code: Code, outs: Sequence[Var], matrix: Array) -> list[Array]:
    """As LAPACK's `getrf`: the factors, the row swapped with each, and the permutation."""
    factors, pivots = stored(matrix), allocate(code, outs[1].shape, outs[1].dtype, matrix.varying)
    *batch, rows, columns = matrix.shape
    for b in places(code, tuple(batch), False):
        for k in code.range(0, min(rows, columns)):
            best = code.slot(code.index(k), matrix.varying)
            largest = code.slot(abs(factors.at([*b, k, k])), matrix.varying)
            for i in code.range(k + 1, rows):
                size = abs(factors.at([*b, i, k]))
                larger = size > largest.get()
                best.set(where(larger, code.index(i), best.get()))
                largest.set(where(larger, size, largest.get()))
            chosen = best.get()
            pivots.set([*b, k], convert(chosen, pivots.dtype))
            with code.when(~chosen.equals(k)):
                for j in code.range(0, columns):
                    _swap(factors, [*b, k, j], [*b, chosen, j])
            pivot = factors.at([*b, k, k])
            for i in code.range(k + 1, rows):
                ratio = factors.at([*b, i, k]) / where(pivot.equals(0), 1, pivot)
                factors.set([*b, i, k], ratio)
                # Compartments touch few others, so most rows have nothing to subtract.
                with code.when(used := ~ratio.equals(0)):
                    for j in code.range(k + 1, columns):
                        old = factors.at([*b, i, j])
                        new = subtract(old, multiply(ratio, factors.at([*b, k, j])))
                        factors.set([*b, i, j], where(used, new, old))
    return [factors, pivots, *lu_pivots_to_permutation(code, outs[2:], pivots)]


def lu_pivots_to_permutation(code: Code, outs: Sequence[Var], pivots: Array) -> list[Array]:
    order, pivots = allocate(code, outs[0].shape, outs[0].dtype, pivots.varying), pivots.indexable()
    for at in places(code, order.shape):
        order.set(at, convert(code.index(at[-1]), order.dtype))
    for *b, k in places(code, pivots.shape, False):
        other = convert(pivots.at([*b, k]), INDEX)
        _swap(order, [*b, k], [*b, where((other >= 0) & (other < order.shape[-1]), other, k)])
    return [order]


def triangular_solve(
    code: Code,
    outs: Sequence[Var],
    matrix: Array,
    given: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> list[Array]:
    matrix, result = matrix.indexable(), stored(given, outs[0].varying)
    size, turned = matrix.shape[-1], transpose_a == left_side
    others = given.shape[-1 if left_side else -2]

    def row(k: Index) -> Index:
        return k if lower != turned else size - 1 - k

    for *b, c in places(code, (*given.shape[:-2], others), False):

        def coefficient(i: Index, j: Index, b: Place = b) -> Scalar:
            return matrix.at([*b, j, i] if turned else [*b, i, j])

        def unknown(i: Index, b: Place = b, c: Index = c) -> Place:
            return [*b, i, c] if left_side else [*b, c, i]

        for k in code.range(0, size):
            rest = code.slot(result.at(unknown(i := row(k))), result.varying)
            for known in code.range(0, k):
                term = multiply(coefficient(i, j := row(known)), result.at(unknown(j)))
                rest.set(subtract(rest.get(), term))
            result.set(unknown(i), rest.get() if unit_diagonal else rest.get() / coefficient(i, i))
    return [result]


def _swap(array: Buffer, first: Place, second: Place) -> None:
    a, b = array.at(first), array.at(second)
    array.set(first, b)
    array.set(second, a)


ROUTINES: dict[str, Callable[..., list[Array]]] = {
    function.__name__: function for function in (lu, lu_pivots_to_permutation, triangular_solve)
}
