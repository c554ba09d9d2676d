"""A jaxpr, run on arrays of SymPy expressions."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
import sympy as sp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from jaxseir.analysis.symbolic.limits import NoFormula
from jaxseir.analysis.symbolic.scalars import (
    OPERATIONS,
    Expr,
    Opaque,
    compare,
    constant,
    power,
    select,
)
from jaxseir.core.errors import Code
from jaxseir.model.eager import apply_in_numpy
from jaxseir.model.jaxprs import SMOOTH, bind, dtype_of, equations, operation, shape_of, walk

MAX_ENTRIES = 20_000
MAX_LENGTH = 5_000
TIME = sp.Symbol("t", real=True)

_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_IDENTITIES = ("copy", "copy_p", "stop_gradient", "optimization_barrier", "name", "device_put")
# Those that only move entries about, with how many of their operands are not indices.
_MOVES = dict.fromkeys(("concatenate", "stack", "pad"), None) | {"dynamic_update_slice": 2}
_MOVES |= dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"), 1)
_MOVES |= dict.fromkeys(("slice", "dynamic_slice", "gather", "split", "unstack"), 1)
_FOLDS = {"sum": "add", "prod": "mul"} | {k: k for k in ("max", "min", "and", "or")}
# JAX's own functions, whose jaxprs are written for the sake of rounding.
_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "remainder": lambda a, b: sp.Mod(a, b) if b != 0 else sp.nan,
    "logaddexp": lambda a, b: sp.log(sp.exp(a) + sp.exp(b)),
    "softplus": lambda x: sp.log(1 + sp.exp(x)),
}


_DELAYED = "jaxseir_delayed"


@jax.jit
def jaxseir_delayed(present: jax.Array, lag: jax.Array) -> jax.Array:
    """Marks a delay in a jaxpr."""
    return present + 0 * lag


def interpret(
    jaxpr: ClosedJaxpr, inputs: Sequence[np.ndarray], values: Mapping[Expr, Expr]
) -> list[np.ndarray]:
    """The outputs. `values` has the symbols that stay constant in time, with their numbers."""
    return _Interpreter(values).run(jaxpr, inputs)


def each(function: Callable[..., Expr], *arrays: np.ndarray) -> np.ndarray:
    """`function`, entry by entry."""
    spread = np.broadcast(*arrays)
    result = np.empty(spread.size, object)
    result[:] = [function(*entries) for entries in spread]
    return result.reshape(spread.shape)


def lift(numbers: np.ndarray) -> np.ndarray:
    kinds = {"b": lambda x: sp.true if x else sp.false, "f": constant}
    if numbers.dtype.kind not in "bfiu":
        raise NoFormula(f"the model computes with {numbers.dtype}, which formulas do not")
    _check_size(numbers.shape)
    return each(kinds.get(numbers.dtype.kind, lambda x: sp.Integer(int(x))), numbers)


class _Interpreter:
    def __init__(self, values: Mapping[Expr, Expr]) -> None:
        self.values, self._lengths = values, {}

    def run(self, jaxpr: ClosedJaxpr, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        return walk(jaxpr, inputs, self._rule, lift, _enters, typed=True)

    def _rule(self, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        for out in equation.outvars:
            _check_size(shape_of(out))
        try:
            results = self._symbolic(equation, operands)
        except (TypeError, ValueError):  # SymPy refuses what JAX would call NaN.
            results = None
        if results is None:
            numbers = _as_numbers(equation.invars, operands)
            if numbers is not None and not equation.effects:
                return [lift(np.asarray(x)) for x in apply_in_numpy(equation, numbers)]
            results = [np.array(Opaque(operation(equation), real=True))] * len(equation.outvars)
            results = [
                each(lambda x: x > 0, result) if dtype_of(out).kind == "b" else result
                for result, out in zip(results, equation.outvars, strict=True)
            ]
        outs = zip(results, equation.outvars, strict=True)
        results = [np.broadcast_to(np.asarray(x, object), shape_of(out)) for x, out in outs]
        if any(self._length(x) > MAX_LENGTH for array in results for x in array.flat):
            message = f"written out, a rate has more than {MAX_LENGTH:,} symbols and operations"
            raise NoFormula(message, code=Code.TOO_LARGE)
        return results

    def _length(self, expr: Expr) -> int:
        """Definitions that each read the last one twice double it at each step."""
        if expr not in self._lengths:
            self._lengths[expr] = 1 + sum(map(self._length, expr.args))
        return self._lengths[expr]

    def _symbolic(self, equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray] | None:
        name, params = equation.primitive.name, equation.params
        kind = dtype_of(equation.outvars[0]).kind if equation.outvars else ""
        if name in _IDENTITIES:
            return operands
        if name in ("jit", "pjit"):
            if params["name"] == _DELAYED:
                return [each(self._delayed, *operands)]
            known = _FUNCTIONS.get(operation(equation))
            return [each(known, *operands) if known else operands[0]]
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self.run(params["call_jaxpr"], operands)
        if name == "cond":
            cases = zip(*(self.run(x, operands[1:]) for x in params["branches"]), strict=True)
            return [each(select, operands[0], *case) for case in cases]
        if name in _MOVES:
            return _moved(equation, operands, _MOVES[name])
        if name in ("scatter", "scatter-add", "scatter_add"):
            return _scattered(equation, *operands)
        if name in _COMPARISONS:
            if dtype_of(equation.invars[0]).kind == "b":
                operands = [each(_as_number, x) for x in operands]
            return [each(lambda a, b: compare(name, a, b, self.values), *operands)]
        if name == "convert_element_type":
            return [each(self._converter(dtype_of(equation.invars[0]).kind, kind), *operands)]
        if name == "integer_pow":
            return [each(lambda x: power(x, sp.Integer(params["y"])), *operands)]
        if name == "dot_general":
            return [_product(operands[0], operands[1], *params["dimension_numbers"])]
        if name.removeprefix("reduce_") in _FOLDS and name.startswith("reduce_"):
            fold = np.frompyfunc(OPERATIONS[_FOLDS[name.removeprefix("reduce_")]], 2, 1)
            axes = sorted(params["axes"], reverse=True)
            return [functools.reduce(lambda x, axis: fold.reduce(x, axis), axes, operands[0])]
        if name == "cumsum":
            order = (lambda x: np.flip(x, params["axis"])) if params["reverse"] else (lambda x: x)
            return [order(np.cumsum(order(operands[0]), params["axis"]))]
        if name in OPERATIONS and not (kind in "iu" and name in ("div", "and", "or", "xor", "not")):
            return [each(OPERATIONS[name], *operands)]
        return None

    def _converter(self, old: str, new: str) -> Callable[[Expr], Expr]:
        if old == new or (old != "b" and new == "f"):
            return lambda x: x
        if new == "b":
            return lambda x: compare("ne", x, sp.S.Zero, self.values)
        return _as_number if old == "b" else lambda x: sp.sign(x) * sp.floor(abs(x))

    def _delayed(self, present: Expr, lag: Expr) -> Expr:
        then = TIME - lag
        moving = present.free_symbols - self.values.keys() - {TIME}
        past = {x: sp.Function(x.name, **x.assumptions0)(then) for x in moving}  # pyright: ignore[reportCallIssue]
        return present.xreplace(past | {TIME: then})


def _enters(call: JaxprEqn, operands: list[np.ndarray]) -> bool:
    name = call.params.get("name")
    if name == SMOOTH:
        # What holds its own gradient back only mends rounding, as in floor(log10(1000)).
        inner = (e for jaxpr in jaxprs_in_params(call.params) for e, _ in equations(jaxpr))
        return all(equation.primitive.name != "stop_gradient" for equation in inner)
    return name != _DELAYED and operation(call) not in _FUNCTIONS


def _as_number(truth: Expr) -> Expr:
    return select(truth, sp.S.Zero, sp.S.One)


def _as_numbers(atoms: Sequence[object], arrays: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    if any(x.free_symbols or x.has(sp.zoo, sp.I) for array in arrays for x in array.flat):
        return None
    kinds = [dtype_of(atom) for atom in atoms]
    return [
        each({"b": bool, "f": float}.get(kind.kind, int), array).astype(kind)
        for kind, array in zip(kinds, arrays, strict=True)
    ]


def _moved(
    equation: JaxprEqn, operands: list[np.ndarray], count: int | None
) -> list[np.ndarray] | None:
    """Number the entries, and let the operation move the numbers."""
    data = operands[:count]
    indices = _as_numbers(equation.invars[len(data) :], operands[len(data) :])
    if indices is None:
        return None
    table = np.concatenate([*(x.ravel() for x in data), np.array([sp.nan], object)])
    starts = np.cumsum([0, *(x.size for x in data)])
    places = [np.arange(x.size).reshape(x.shape) + at for x, at in zip(data, starts, strict=False)]
    results = _in_floats(equation, [*(x.astype(float) for x in places), *indices])
    inside = (np.where((x >= 0) & (x < len(table)), x, -1).astype(int) for x in results)
    return [table[x] for x in inside]


def _scattered(
    equation: JaxprEqn, target: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> list[np.ndarray] | None:
    if (where := _as_numbers(equation.invars[1:2], [indices])) is None:
        return None
    result, adds = target.copy(), equation.primitive.name != "scatter"
    for place in np.ndindex(updates.shape):
        probe = np.zeros(updates.shape)
        probe[place] = 1
        hit = _in_floats(equation, [np.zeros(target.shape), *where, probe])[0] > 0
        result[hit] = each(lambda x, new=updates[place]: x + new if adds else new, result[hit])
    return [result]


def _in_floats(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
    if dtype_of(equation.outvars[0]) == np.float64:
        return apply_in_numpy(equation, operands)
    return [np.asarray(x) for x in bind(equation, [*map(jax.numpy.asarray, operands)])]


def _product(
    a: np.ndarray, b: np.ndarray, summed: Sequence[Sequence[int]], batch: Sequence[Sequence[int]]
) -> np.ndarray:
    def arranged(x: np.ndarray, side: int) -> tuple[np.ndarray, list[int]]:
        free = [k for k in range(x.ndim) if k not in (*summed[side], *batch[side])]
        sizes = [[x.shape[k] for k in axes] for axes in (batch[side], free, summed[side])]
        x = x.transpose([*batch[side], *free, *summed[side]])
        return x.reshape([math.prod(part) for part in sizes]), sizes[1]

    (left, rows), (right, columns) = arranged(a, 0), arranged(b, 1)
    product = np.matmul(left, right.transpose(0, 2, 1))
    return each(sp.sympify, product).reshape([*(a.shape[k] for k in batch[0]), *rows, *columns])


def _check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        message = f"the model computes an array of more than {MAX_ENTRIES:,} numbers"
        raise NoFormula(message, code=Code.TOO_LARGE)
