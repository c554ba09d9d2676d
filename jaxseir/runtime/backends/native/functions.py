"""`exp`, `log`, `pow`, `sin` and the rest as vector code. LLVM's would call C once for each lane.

Each reduces its argument to a short range, on which its Taylor series is exact to rounding. All
work in float64, which also rounds float32 correctly.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial, wraps

import numpy as np

from jaxseir.runtime.backends.native.code import (
    FLOAT64,
    Code,
    Scalar,
    alike,
    each_lane,
    where,
)

_BITS, _WORD = np.dtype(np.uint64), np.dtype(np.uint32)
_ROUNDER = 1.5 * 2**52
"""Adding this rounds to a whole number, and leaves that number in the lowest bits."""
_LN2 = math.log(2), 2.3190468138462996e-17
_HALF_PI = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33
_SMALLEST_NORMAL = 2.0**-1022
_BERNOULLI = [
    Fraction(*pair)
    for pair in ((1, 6), (-1, 30), (1, 42), (-1, 30), (5, 66), (-691, 2730), (7, 6), (-3617, 510))
]

Function = Callable[..., Scalar]


def _emitted_once(function: Function) -> Function:
    """Make it a function of the module, and call that."""

    @wraps(function)
    def call(*operands: Scalar) -> Scalar:
        narrow = operands[0].dtype == np.float32
        given = alike(*(each.cast("fpext", FLOAT64) if narrow else each for each in operands))
        first = given[0]
        if (
            name := f"jaxseir.{function.__name__}.{first.suffix}"
        ) not in first.code.module.declared:
            code = Code(first.code.module)
            own = [Scalar(code, f"%x{at}", first.dtype, first.varying) for at in range(len(given))]
            code.line(f"ret {function(*own).spread(first.varying)}")
            code.define(name, first.type, ", ".join(map(str, own)))
        result = first.code.call(name, first.dtype, *given)
        return result.cast("fptrunc", np.float32) if narrow else result

    return call


def from_c(name: str) -> Function:
    """The C library's function, a lane at a time."""

    def function(*operands: Scalar) -> Scalar:
        code = operands[0].code
        code.module.external.add(name)
        return each_lane(partial(code.call, name, FLOAT64), *operands)

    function.__name__ = f"c_{name}"
    return _emitted_once(function)


def _fma(a: Scalar, b: Scalar | float, c: Scalar | float) -> Scalar:
    return a.code.intrinsic("fma", a, b, c)


def _signed(size: Scalar | float, sign: Scalar) -> Scalar:
    return sign.code.intrinsic("copysign", size, sign)


def _sqrt(x: Scalar) -> Scalar:
    return x.code.intrinsic("sqrt", x)


def _series(x: Scalar, terms: Sequence[float]) -> Scalar:
    """Σ terms[k] xᵏ, with the even and the odd terms side by side to halve the latency."""
    square, halves = x * x, []
    for half in (terms[::2], terms[1::2]):
        total = x.code.constant(half[-1], FLOAT64)
        for term in half[-2::-1]:
            total = _fma(total, square, term)
        halves.append(total)
    return _fma(halves[1], x, halves[0])


def _clipped(x: Scalar, low: float, high: float) -> Scalar:
    """NaN stays NaN."""
    x = where(x < low, low, x)
    return where(x > high, high, x)


def _or_from_c(name: str, rare: Scalar, x: Scalar, usual: Scalar) -> Scalar:
    result = x.code.slot(usual, x.varying)
    with x.code.when(rare):
        result.set(where(rare, from_c(name)(x), usual))
    return result.get()


def _two_to(whole: Scalar) -> Scalar:
    return ((whole + (_ROUNDER + 1023)).cast("bitcast", _BITS) << 52).cast("bitcast", FLOAT64)


def _scaled(x: Scalar, whole: Scalar) -> Scalar:
    """x·2ⁿ in two halves, so that it overflows and becomes subnormal as it should."""
    half = _fma(whole, 0.5, _ROUNDER) - _ROUNDER
    return x * _two_to(half) * _two_to(whole - half)


def _reduced_exp(x: Scalar, tail: Scalar | None = None) -> tuple[Scalar, Scalar]:
    """n and m, with exp(x + tail) = (1 + m)·2ⁿ."""
    x = _clipped(x, -760, 720)
    n = _fma(x, 1 / _LN2[0], _ROUNDER) - _ROUNDER
    r = _fma(n, -_LN2[0], x)
    r = _fma(n, -_LN2[1], r) if tail is None else r + _fma(n, -_LN2[1], tail)
    return n, _fma(r * r, _series(r, [1 / math.factorial(k) for k in range(2, 14)]), r)


@_emitted_once
def exp(x: Scalar) -> Scalar:
    n, m = _reduced_exp(x)
    return _scaled(m + 1, n)


@_emitted_once
def exp2(x: Scalar) -> Scalar:
    x = _clipped(x, -1100, 1040)
    n, m = _reduced_exp(head := x * _LN2[0], _fma(x, _LN2[1], _fma(x, _LN2[0], -head)))
    return _scaled(m + 1, n)


@_emitted_once
def expm1(x: Scalar) -> Scalar:
    n, m = _reduced_exp(x)
    power = _two_to(_clipped(n, -60, 60))
    return where(x.equals(0), x, where(n > 59, _scaled(m + 1, n), _fma(m, power, power - 1)))


def _reduced_log(x: Scalar) -> tuple[Scalar, Scalar]:
    """n and m, with x = m·2ⁿ and m within a factor of √2 of 1."""
    tiny, root = x < _SMALLEST_NORMAL, int(np.float64(math.sqrt(0.5)).view(np.uint64))
    bits = where(tiny, x * 2.0**64, x).cast("bitcast", _BITS) + ((1023 << 52) - root)
    m = ((bits & (2**52 - 1)) + root).cast("bitcast", FLOAT64)
    biased = ((bits >> 52) | (1075 << 52)).cast("bitcast", FLOAT64) - (2.0**52 + 1023)
    return where(tiny, biased - 64, biased), m


def _with_log_limits(x: Scalar, result: Scalar) -> Scalar:
    result = where((x > 0) & (x < math.inf), result, x)
    return where(x.equals(0), -math.inf, where(x < 0, math.nan, result))


@_emitted_once
def log(x: Scalar) -> Scalar:
    """log m = 2 atanh s, with s = (m - 1) / (m + 1)."""
    n, m = _reduced_log(x)
    f = m - 1
    s = f / (m + 1)
    rest = s * s * _series(s * s, [2 / k for k in range(3, 24, 2)])
    return _with_log_limits(x, _fma(n, _LN2[0], f + _fma(s, rest - f, n * _LN2[1])))


@_emitted_once
def log1p(x: Scalar) -> Scalar:
    whole = x + 1
    corrected = log(whole) + where((whole > 0) & (x < 2.0**53), (x - (whole - 1)) / whole, 0)
    return where(whole.equals(1), x, corrected)


def _exact_sum(large: Scalar, small: Scalar) -> tuple[Scalar, Scalar]:
    total = large + small
    return total, small - (total - large)


def _exact_product(a: Scalar, b: Scalar | float) -> tuple[Scalar, Scalar]:
    product = a * b
    return product, _fma(a, b, -product)


def _long_log(x: Scalar) -> tuple[Scalar, Scalar]:
    """log x as a head and a tail, since a power multiplies its error by up to 700."""
    n, m = _reduced_log(x)
    f, above = m - 1, m + 1
    s = f / above
    s_tail = (_fma(s, -above, f) - s * (m - (above - 1))) / above
    square, square_tail = _exact_product(s, s)
    cube, cube_tail = _exact_product(square, s)
    third, third_tail = _exact_product(cube, 2 / 3)
    third_tail += _fma(
        _fma(square_tail, s, cube_tail), 2 / 3, cube * float(Fraction(2, 3) - Fraction(2 / 3))
    )
    rest = cube * square * _series(square, [2 / k for k in range(5, 28, 2)])
    head, tail = _exact_sum(s * 2, third)
    tail += third_tail + rest + s_tail * _fma(square, _fma(square, 2, 2), 2)
    whole, whole_tail = _exact_product(n, _LN2[0])
    head, lost = _exact_sum(whole, head)
    return _exact_sum(head, tail + lost + _fma(n, _LN2[1], whole_tail))


@_emitted_once
def power(x: Scalar, y: Scalar) -> Scalar:
    size, floor = abs(x), partial(x.code.intrinsic, "floor")
    head, tail = _long_log(size)
    product, lost = _exact_product(_with_log_limits(size, head), y)
    n, m = _reduced_exp(product, where(abs(product) < 760, _fma(tail, y, lost), 0))
    result = where(size.equals(1) & ~y.is_nan(), 1, _scaled(m + 1, n))
    whole = floor(y).equals(y)
    result = where(whole & ~floor(y * 0.5).equals(y * 0.5), _signed(result, x), result)
    result = where((x < 0) & (x > -math.inf) & ~whole, math.nan, result)
    return where(y.equals(0) | x.equals(1), 1, result)


@_emitted_once
def cbrt(x: Scalar) -> Scalar:
    root = exp(log(size := abs(x)) / 3)
    root = _fma(size / root / root - root, 1 / 3, root)
    return where((size > 0) & (size < math.inf), _signed(root, x), x)


def _quadrant(x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The quarter turns in x, in the lowest bits, and the sine and cosine of what is left."""
    turns = _fma(x, 1 / _HALF_PI[0], _ROUNDER)
    r, n = x, turns - _ROUNDER
    for part in _HALF_PI:
        r = _fma(n, -part, r)
    square = r * r
    sine = _series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    cosine = _series(square, [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)])
    sine = where(x.equals(0), x, _fma(square * r, sine, r))
    return turns.cast("bitcast", _BITS), sine, _fma(square, cosine, 1)


def _wave(name: str, quarter: int, x: Scalar) -> Scalar:
    turns, sine, cosine = _quadrant(x)
    value = where(((turns + quarter) & 1).equals(0), sine, cosine)
    return _or_from_c(
        name, abs(x) > 1e9, x, where(((turns + quarter) & 2).equals(0), value, -value)
    )


@_emitted_once
def sin(x: Scalar) -> Scalar:
    return _wave("sin", 0, x)


@_emitted_once
def cos(x: Scalar) -> Scalar:
    return _wave("cos", 1, x)


@_emitted_once
def tan(x: Scalar) -> Scalar:
    turns, sine, cosine = _quadrant(x)
    even = (turns & 1).equals(0)
    return _or_from_c(
        "tan", abs(x) > 1e9, x, where(even, sine, -cosine) / where(even, cosine, sine)
    )


@_emitted_once
def atan2(y: Scalar, x: Scalar) -> Scalar:
    steep = abs(y) > abs(x)
    small, large = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    ratio = where(small.equals(large) & (large > 0), 1, small / where(large.equals(0), 1, large))
    far = ratio > 0.5
    r = where(far, (ratio - 1) / (ratio + 1), ratio)
    angle = _fma(r * r * r, _series(r * r, [(-1) ** k / (2 * k + 1) for k in range(1, 27)]), r)
    angle = where(far, angle + _HALF_PI[1] / 2 + _HALF_PI[0] / 2, angle)
    angle = where(steep, _HALF_PI[0] - (angle - _HALF_PI[1]), angle)
    return _signed(where(_signed(1, x) < 0, 2 * _HALF_PI[0] - (angle - 2 * _HALF_PI[1]), angle), y)


@_emitted_once
def atan(x: Scalar) -> Scalar:
    return atan2(x, x.code.constant(1, FLOAT64))


@_emitted_once
def asin(x: Scalar) -> Scalar:
    return atan2(x, _sqrt(_fma(x, -x, 1)))


@_emitted_once
def acos(x: Scalar) -> Scalar:
    return atan2(_sqrt(_fma(x, -x, 1)), x)


def _half_exp(x: Scalar) -> Scalar:
    n, m = _reduced_exp(x)
    return _scaled(m + 1, n - 1)


@_emitted_once
def sinh(x: Scalar) -> Scalar:
    m = expm1(size := abs(x))
    return _signed(where(size > 40, _half_exp(size), (m + m / (m + 1)) * 0.5), x)


@_emitted_once
def cosh(x: Scalar) -> Scalar:
    half = _half_exp(abs(x))
    return half + 0.25 / half


@_emitted_once
def tanh(x: Scalar) -> Scalar:
    m = expm1(_clipped(abs(x), 0, 30) * 2)
    return _signed(m / (m + 2), x)


@_emitted_once
def logistic(x: Scalar) -> Scalar:
    small = exp(-abs(x))
    return where(x < 0, small, 1) / (small + 1)


@_emitted_once
def asinh(x: Scalar) -> Scalar:
    size = abs(x)
    near = log1p(size + x * x / (_sqrt(_fma(x, x, 1)) + 1))
    return _signed(where(size > 1e9, log(size) + _LN2[0], near), x)


@_emitted_once
def acosh(x: Scalar) -> Scalar:
    near = log1p((x - 1) + _sqrt((x - 1) * (x + 1)))
    return where(x < 1, math.nan, where(x > 1e9, log(x) + _LN2[0], near))


@_emitted_once
def atanh(x: Scalar) -> Scalar:
    size = abs(x)
    return _signed(log1p(size * 2 / (1 - size)) * 0.5, x)


@_emitted_once
def lgamma(x: Scalar) -> Scalar:
    """Stirling's series, where that is exact to rounding."""
    terms = [float(b / (2 * k * (2 * k - 1))) for k, b in enumerate(_BERNOULLI, 1)]
    rest = _series(1 / (x * x), terms) / x + (math.log(2 * math.pi) - 1) / 2
    usual = _fma(x - 0.5, log(x) - 1, rest)
    return _or_from_c("lgamma", x < 8, x, usual)


@_emitted_once
def digamma(x: Scalar) -> Scalar:
    """Ten steps of the recurrence, then the asymptotic series. Negative numbers are reflected."""
    z = where(x < 0, 1 - x, x)
    far = z + 10
    inverse = 1 / (far * far)
    terms = [float(b / (2 * k)) for k, b in enumerate(_BERNOULLI, 1)]
    rest = _fma(inverse, _series(inverse, terms), 0.5 / far)
    for k in range(9, -1, -1):
        rest += 1 / (z + k)
    value = log(far) - rest
    result = x.code.slot(value, x.varying)
    with x.code.when(x <= 0):
        part = x - x.code.intrinsic("roundeven", x)
        reflected = where(part.equals(0), math.nan, value - math.pi / tan(part * math.pi))
        result.set(where(x <= 0, reflected, value))
    return result.get()


@_emitted_once
def trigamma(x: Scalar) -> Scalar:
    """The derivative of `digamma`, by the same steps."""
    z = where(x < 0, 1 - x, x)
    inverse = 1 / (z + 10)
    rest = _fma(_series(inverse * inverse, [*map(float, _BERNOULLI)]), inverse, 0.5)
    value = _fma(rest * inverse, inverse, inverse)
    for k in range(9, -1, -1):
        value = _fma(step := 1 / (z + k), step, value)
    result = x.code.slot(value, x.varying)
    with x.code.when(x < 0):
        pole = math.pi / sin((x - x.code.intrinsic("roundeven", x)) * math.pi)
        result.set(where(x < 0, _fma(pole, pole, -value), value))
    return result.get()


@_emitted_once
def threefry(key: Scalar, counter: Scalar) -> Scalar:
    """The generator of Salmon and others (2011), with 20 rounds: JAX's own stream."""
    keys = [(key >> 32).cast("trunc", _WORD), key.cast("trunc", _WORD)]
    keys.append(keys[0] ^ keys[1] ^ 0x1BD11BDA)
    a, b = (counter >> 32).cast("trunc", _WORD) + keys[0], counter.cast("trunc", _WORD) + keys[1]
    for turn in range(1, 6):
        for bits in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            a += b
            b = ((b << bits) | (b >> 32 - bits)) ^ a
        a, b = a + keys[turn % 3], b + keys[(turn + 1) % 3] + turn
    return (a.cast("zext", _BITS) << 32) | b.cast("zext", _BITS)
