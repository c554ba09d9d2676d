"""The elementwise primitives, with JAX's answer at every edge: nothing traps, or is undefined."""

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from jaxseir.runtime.backends.native import functions
from jaxseir.runtime.backends.native.code import Scalar, alike, where

_FUNCTIONS = """exp exp2 expm1 log log1p cbrt sin cos tan asin acos atan atan2 sinh cosh tanh
    asinh acosh atanh logistic lgamma digamma trigamma threefry"""
INTERNAL = frozenset({"trigamma", "threefry", "high_word", "low_word", "join_words"})
"""Those that lowering makes, and that are no primitives of JAX's."""


def convert(x: Scalar, dtype: np.dtype) -> Scalar:
    if x.dtype == dtype:
        return x
    if x.known is not None and x.dtype.kind != "f":
        return x.code.constant(x.known, dtype)
    if dtype.kind == "b":
        return x.compare("ne", 0)
    wider, signed = dtype.itemsize > x.dtype.itemsize or x.dtype.kind == "b", x.dtype.kind == "i"
    if x.dtype.kind != "f":
        if dtype.kind == "f":
            return x.cast("sitofp" if signed else "uitofp", dtype)
        return x.cast("trunc" if not wider else "sext" if signed else "zext", dtype)
    if dtype.kind == "f":
        return x.cast("fpext" if wider else "fptrunc", dtype)
    limits = np.iinfo(dtype)
    above = x >= float(limits.max + 1)
    safe = where(above | x.is_nan(), 0, where(x < float(limits.min), float(limits.min), x))
    return where(above, limits.max, safe.cast("fptosi" if dtype.kind == "i" else "fptoui", dtype))


def _arithmetic(name: str, logical: str) -> Callable[[Scalar, Scalar], Scalar]:
    def apply(a: Scalar, b: Scalar) -> Scalar:
        return a.binary({"f": f"f{name} contract", "b": logical}.get(a.dtype.kind, name), b)

    return apply


add, subtract, multiply = (
    _arithmetic("add", "or"),
    _arithmetic("sub", "xor"),
    _arithmetic("mul", "and"),
)


def _extreme(test: str, a: Scalar, b: Scalar) -> Scalar:
    """NaN wins. Written so that x86 needs one instruction where the other operand is a number."""
    if b.known is not None:
        a, b = b, a
    result = where(a.compare(test, b), a, b)
    return where(a.is_nan(), a, result) if a.dtype.kind == "f" else result


maximum, minimum = functools.partial(_extreme, "gt"), functools.partial(_extreme, "lt")


def _divide(a: Scalar, b: Scalar, remainder: bool = False) -> Scalar:
    if a.dtype.kind == "f":
        return functions.from_c("fmod")(a, b) if remainder else a / b
    signed = a.dtype.kind == "i"
    overflows = a.equals(np.iinfo(a.dtype).min) & b.equals(-1) & signed
    instruction = f"{'s' if signed else 'u'}{'rem' if remainder else 'div'}"
    result = a.binary(instruction, where(b.equals(0) | overflows, 1, b))
    return where(b.equals(0), a if remainder else -1, result)


def _shift(instruction: str, x: Scalar, bits: Scalar) -> Scalar:
    width = 8 * x.dtype.itemsize
    within = bits.cast("bitcast", f"u{bits.dtype.itemsize}") < width
    shifted = x.binary(instruction, where(within, bits, width - 1))
    return shifted if instruction == "ashr" else where(within, shifted, 0)


def _integer_power(x: Scalar, y: int) -> Scalar:
    result, exponent = None, abs(y)
    while exponent:
        if exponent & 1:
            result = x if result is None else multiply(result, x)
        if exponent := exponent >> 1:
            x = multiply(x, x)
    result = result or x.code.constant(1, x.dtype)
    return 1 / result if y < 0 else result


def _sign(x: Scalar) -> Scalar:
    return where(x > 0, 1, where(x < 0, -1, x))


def _round(x: Scalar, rounding_method: int) -> Scalar:
    return x.code.intrinsic("roundeven" if rounding_method else "round", x)


def _select(which: Scalar, *cases: Scalar) -> Scalar:
    if which.dtype.kind == "b":
        return where(which, cases[-1], cases[0])
    result = cases[0]
    for place, case in enumerate(cases[1:], 1):
        result = where(which >= place, case, result)
    return result


def _totally(test: str, a: Scalar, b: Scalar) -> Scalar:
    """The order that sorts use, in which NaN has a place."""

    def ordered(x: Scalar) -> Scalar:
        if x.dtype.kind != "f":
            return x
        bits = x.cast("bitcast", f"i{x.dtype.itemsize}")
        return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return ordered(a).compare(test, ordered(b))


def _next_after(x: Scalar, towards: Scalar) -> Scalar:
    x, towards = alike(x, towards)
    bits = x.cast("bitcast", f"i{x.dtype.itemsize}")
    stepped = where((x < towards) ^ (x < 0), bits + 1, bits - 1).cast("bitcast", x.dtype)
    least = x.code.intrinsic("copysign", float(np.finfo(x.dtype).smallest_subnormal), towards)
    moved = where(x.equals(towards), towards, where(x.equals(0), least, stepped))
    return where(x.is_nan() | towards.is_nan(), math.nan, moved)


def _intrinsic(name: str) -> Callable[[Scalar], Scalar]:
    return lambda x: x.code.intrinsic(name, x)


TYPED: dict[str, Callable[[Scalar, np.dtype], Scalar]] = {
    "convert_element_type": convert,
    "bitcast_convert_type": lambda x, dtype: x.cast("bitcast", dtype),
    "high_word": lambda x, dtype: (x >> 32).cast("trunc", dtype),
    "low_word": lambda x, dtype: x.cast("trunc", dtype),
}
"""Those that are also given the type of their result."""

ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: getattr(functions, name) for name in _FUNCTIONS.split()},
    **{name: functions.from_c(name) for name in ("erf", "erfc")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil")},
    **{
        k: functools.partial(lambda k, a, b: a.compare(k, b), k)
        for k in ("lt", "le", "gt", "ge", "eq", "ne")
    },
    **{f"{test}_to": functools.partial(_totally, test) for test in ("lt", "le", "eq")},
    **TYPED,
    "add": add,
    "add_any": add,
    "sub": subtract,
    "mul": multiply,
    "div": _divide,
    "rem": functools.partial(_divide, remainder=True),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "round": _round,
    "square": lambda x: multiply(x, x),
    "integer_pow": _integer_power,
    "pow": lambda x, y: functions.power(x, convert(y, x.dtype)),
    "rsqrt": lambda x: 1 / x.code.intrinsic("sqrt", x),
    "nextafter": _next_after,
    "is_finite": lambda x: abs(x) < math.inf,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "population_count": _intrinsic("ctpop"),
    "select_n": _select,
    "join_words": lambda high, low: (
        (high.cast("zext", np.uint64) << 32) | low.cast("zext", np.uint64)
    ),
}
