"""The maths functions against long double, in units in the last place (ulp) of the result."""

import ctypes
import ctypes.util
import itertools
from functools import partial

import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.backends.running import natively

LONG = np.longdouble
pytestmark = [
    pytest.mark.skipif(np.finfo(LONG).nmant < 63, reason="long double is no longer than double"),
    pytest.mark.parametrize("single", [False, True], ids=["vector", "single"]),
    pytest.mark.parametrize("dtype", [np.float64, np.float32]),
]
COUNT = 4000


def in_c(name):
    """The C library's function of long doubles. Its answer is rounded to a double."""

    def function(x):
        own = getattr(ctypes.CDLL(ctypes.util.find_library("m")), name)
        own.restype, own.argtypes = ctypes.c_longdouble, [ctypes.c_longdouble]
        return np.array([own(float(each)) for each in x], LONG)

    return function


# Each has its exact form, and its bound in float64. All are within 1 ulp in float32.
UNARY = {
    "exp": (np.exp, 1),
    "exp2": (np.exp2, 1),
    "expm1": (np.expm1, 2),
    "log": (np.log, 1),
    "log1p": (np.log1p, 2),
    "sqrt": (np.sqrt, 0.51),
    "rsqrt": (lambda x: 1 / np.sqrt(x), 2),
    "cbrt": (np.cbrt, 1),
    "sin": (np.sin, 2),
    "cos": (np.cos, 2),
    "tan": (np.tan, 4),
    "asin": (np.arcsin, 3),
    "acos": (np.arccos, 3),
    "atan": (np.arctan, 2),
    "sinh": (np.sinh, 3),
    "cosh": (np.cosh, 2),
    "tanh": (np.tanh, 3),
    "asinh": (np.arcsinh, 3),
    "acosh": (np.arccosh, 3),
    "atanh": (np.arctanh, 3),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), 3),
    "erf": (in_c("erfl"), 2),
    "erfc": (in_c("erfcl"), 4),
    "erf_inv": (lambda x: np.copysign(special.erfinv(x.astype(float)), x), 4),
}


def edges(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.smallest_subnormal, info.tiny / 3, info.tiny, info.eps, 0.5, 1, 2, 3, 2.5]
    sizes += [1 - info.epsneg, 1 + info.eps, 1 / info.eps + 1, 2 / info.eps, info.max, np.inf]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


@np.errstate(over="ignore")
def arguments(dtype, seed=0):
    """Any bits at all, each scale, and the places where functions change their method or vanish."""
    rng, info = np.random.default_rng(seed), np.finfo(dtype)
    sizes = [rng.uniform(0, high, COUNT) for high in (1, 3, 10, 50, 1100)]
    sizes += [2 ** rng.uniform(-70, 70, COUNT), 2 ** rng.uniform(-4, 0, COUNT) * float(info.max)]
    sizes += [2 ** rng.uniform(-info.nmant, 2, COUNT) * float(info.tiny)]
    sizes += [np.round(2 ** rng.uniform(0, 32, COUNT)) * np.pi / 2]
    limits = np.log(np.array([info.max, info.tiny, info.smallest_subnormal], float))
    centres = rng.choice([1, 2, 0.5, 8, 40, *np.abs(limits), limits[0] + np.log(2)], 4 * COUNT)
    sizes += [centres + rng.normal(size=4 * COUNT) * 2 ** rng.uniform(-52, 0, 4 * COUNT)]
    sizes = np.concatenate(sizes)
    bits = np.frombuffer(rng.bytes(COUNT * info.bits // 8), dtype)
    signed = (sizes * rng.choice([-1, 1], len(sizes))).astype(dtype)
    return rng.permutation(np.concatenate([signed, bits[np.isfinite(bits)], edges(dtype)]))


@np.errstate(all="ignore")
def assert_within(bound, function, exact, *given, single, least=0):
    """Results below `least` are held to the ulp of that."""
    found, wanted = (
        natively(function, *given, single=single),
        exact(*(x.astype(LONG) for x in given)),
    )
    rounded, info = wanted.astype(found.dtype), np.finfo(found.dtype)
    size = np.clip(abs(rounded), least, np.nextafter(info.max, 0))
    errors = np.where(np.isfinite(rounded), abs(found - wanted) / np.spacing(size), np.inf)
    errors[(found == rounded) & np.isinf(found) | np.isnan(found) & np.isnan(wanted)] = 0
    errors[(wanted == 0) & (np.signbit(found) != np.signbit(wanted)) & (least == 0)] = np.inf
    at = np.argmax(errors)
    assert errors[at] <= bound, f"{[x[at] for x in given]} gives {found[at]}, not {wanted[at]}"


@pytest.mark.parametrize("name", UNARY)
def test_functions_of_one_number(name, dtype, single):
    exact, bound = UNARY[name]
    bound = bound if dtype == np.float64 or name == "rsqrt" else min(bound, 1)
    assert_within(bound, getattr(lax, name), exact, arguments(dtype), single=single)


def pairs(dtype):
    corners = np.array(list(itertools.product(edges(dtype), repeat=2))).T
    return np.concatenate([corners, [arguments(dtype, seed)[: 10 * COUNT] for seed in (1, 2)]], 1)


@pytest.mark.parametrize(
    ("function", "exact", "bound"), [(lax.atan2, np.arctan2, 3), (lax.rem, np.fmod, 0)]
)
def test_functions_of_two_numbers(function, exact, bound, dtype, single):
    assert_within(bound, function, exact, *pairs(dtype), single=single)


@np.errstate(all="ignore")
def test_powers_up_to_overflow_and_down_to_zero(dtype, single):
    x, y = pairs(dtype)
    reach = np.random.default_rng(0).uniform(-1.1, 1.1, len(x)) * np.log(np.finfo(dtype).max)
    far = (reach / np.log(abs(x))).astype(dtype)
    x, y = np.concatenate([x, abs(x), x]), np.concatenate([y, far, np.round(far)])
    assert_within(1.5, lax.pow, np.power, x, y, single=single)


def test_lgamma(dtype, single):
    """Negative numbers have zeros between all their poles, so there the error is absolute."""
    x = arguments(dtype)
    assert_within(4, lax.lgamma, in_c("lgammal"), x[~(x < 0)], single=single)
    assert_within(4, lax.lgamma, in_c("lgammal"), x[x < 0], single=single, least=2)


def polygamma(order, x):
    """Of positive numbers, by a hundred steps of the recurrence and four terms of the series."""
    z = x + 100
    if order == 0:
        far = np.log(z) - 1 / (2 * z) - 1 / (12 * z**2) + 1 / (120 * z**4) - 1 / (252 * z**6)
        return far + 1 / (240 * z**8) - sum(1 / (x + k) for k in range(99, -1, -1))
    far = 1 / z + 1 / (2 * z**2) + 1 / (6 * z**3) - 1 / (30 * z**5) + 1 / (42 * z**7)
    return far - 1 / (30 * z**9) + sum(1 / (x + k) ** 2 for k in range(99, -1, -1))


def test_digamma(dtype, single):
    """Near its zeros the error is absolute: that of the terms which cancel there."""
    x, pi = arguments(dtype), 4 * np.arctan(LONG(1))

    def exact(x):
        part = x - np.round(x)
        reflected = polygamma(0, 1 - x) - pi / np.tan(pi * part)
        return np.where(x > 0, polygamma(0, x), np.where(part == 0, np.nan, reflected))

    assert_within(4, lax.digamma, exact, x[~(x <= 0)], single=single, least=2)
    assert_within(4, lax.digamma, exact, x[x <= 0], single=single, least=32)


def test_trigamma(dtype, single):
    """The Hessian of a likelihood needs it."""
    x, pi = arguments(dtype), 4 * np.arctan(LONG(1))

    def exact(x):
        reflected = (pi / np.sin(pi * (x - np.round(x)))) ** 2 - polygamma(1, 1 - x)
        return np.where(x > 0, polygamma(1, x), reflected)

    assert_within(6, partial(lax.polygamma, dtype(1)), exact, x, single=single)


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lax.floor, np.floor),
        (lax.ceil, np.ceil),
        (lax.abs, np.abs),
        (lax.neg, np.negative),
        (lax.sign, lambda x: np.copysign(np.sign(x), x)),
        (lax.round, lambda x: np.copysign(np.where(abs(x) < 2**53, np.floor(abs(x) + 0.5), x), x)),
        (partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN), np.rint),
    ],
)
def test_exact_functions(function, exact, dtype, single):
    assert_within(0, function, exact, arguments(dtype), single=single)


@np.errstate(all="ignore")
def test_the_next_number(dtype, single):
    x, y = pairs(dtype)
    np.testing.assert_array_equal(natively(lax.nextafter, x, y, single=single), np.nextafter(x, y))
