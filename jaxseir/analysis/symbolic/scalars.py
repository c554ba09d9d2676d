"""JAX's operations on single numbers, in SymPy."""

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, TypeAlias

import sympy as sp

from jaxseir.analysis.symbolic.limits import NoFormula

Expr: TypeAlias = Any
"""A SymPy expression, condition or matrix. SymPy's own annotations do not cover its arithmetic."""

_TRACE = sp.Rational(1, 10**50)
_OVERFLOW = 50
_MAX_BITS = 20_000


class Opaque(sp.Dummy):
    """The result of an operation that has no formula. It does no harm unless it is used."""


class Stepped(sp.Symbol):
    """Stands for a formula with steps, which may well equal a given number."""


STEPS = (sp.floor, sp.ceiling, sp.sign, sp.Piecewise, sp.Min, sp.Max, Stepped, Opaque)


def rational(number: float) -> Expr:
    """The number that was most likely written: 1/10 for 0.1, and 5/37 for 1 / 7.4.

    It differs from the float by rounding at most.
    """
    if not math.isfinite(number := float(number)):
        return sp.nan if math.isnan(number) else sp.oo if number > 0 else -sp.oo
    short = _short(number)
    return sp.Rational(Fraction(repr(number)) if short is None else short)


def constant(number: float) -> Expr:
    """As `rational`, but it knows 2π/365 too."""
    long = math.isfinite(number := float(number)) and _short(number) is None
    multiple = _fraction(number / math.pi) if long else None
    return sp.Rational(multiple) * sp.pi if multiple else rational(number)


def _short(number: float) -> Fraction | None:
    return Fraction(text) if float(text := f"{number:.12g}") == number else _fraction(number)


def _fraction(number: float) -> Fraction | None:
    if not 1e-12 < abs(number) < 1e12:
        return None
    large = abs(number) >= 1
    near = (Fraction(number) if large else 1 / Fraction(number)).limit_denominator(10**4)
    near = near if large else 1 / near
    return near if abs(near - Fraction(number)) <= 2 * math.ulp(number) else None


def compare(name: str, a: Expr, b: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Quantities that vary smoothly are equal only if they always are, or are at the `values`."""
    if a.has(sp.nan, sp.zoo) or b.has(sp.nan, sp.zoo):
        return sp.true if name == "ne" else sp.false
    if name == "ne":
        return sp.Not(compare("eq", a, b, values))
    if name == "eq":
        if a == b or a.is_infinite or b.is_infinite:
            return sp.true if a == b else sp.false
        gap = a - b
        if gap.has(*STEPS):
            return sp.Eq(a, b)
        if gap.free_symbols <= values.keys() and substituted(gap, values).is_zero:
            return sp.Eq(a, b)
        return sp.false
    a, b = (sp.S.Zero if x.is_Rational and 0 < x < _TRACE and y.free_symbols else x
            for x, y in ((a, b), (b, a)))  # fmt: skip
    try:
        return getattr(operator, name)(a, b)
    except TypeError:  # The root or the logarithm of a negative number is NaN to JAX.
        return sp.false


def select(which: Expr, *cases: Expr) -> Expr:
    if which.is_Integer:
        return cases[min(max(int(which), 0), len(cases) - 1)]
    if isinstance(which, sp.Expr):
        pairs = [(case, sp.Eq(which, place)) for place, case in enumerate(cases[:-1])]
        return sp.Piecewise(*pairs, (cases[-1], True))
    no, yes = cases
    if which in (sp.true, sp.false) or no == yes:
        return yes if which == sp.true else no
    if not isinstance(yes, sp.Expr):
        return sp.ITE(which, yes, no)
    if hasattr(which, "gts") and {which.gts, which.lts} == {no, yes}:
        return (sp.Max if which.gts == yes else sp.Min)(no, yes)
    no = _given(no, ~which)
    return sp.Piecewise(
        (_given(yes, which), which), *(no.args if no.is_Piecewise else [(no, True)])
    )


def _given(expr: Expr, truth: Expr) -> Expr:
    """Without the guards that serve only where a branch is not taken."""
    known = {}
    for condition, value in ((truth, sp.true), (~truth, sp.false)):
        known |= dict.fromkeys((condition, getattr(condition, "canonical", condition)), value)
    return expr.xreplace(known)


def multiply(a: Expr, b: Expr) -> Expr:
    """I · I^(l - 1) is I^l."""
    product = a * b
    exponents = (each.as_base_exp()[1] for each in sp.Mul.make_args(product) if each.is_Pow)
    return product if all(x.is_number for x in exponents) else sp.powsimp(product, combine="exp")


def power(base: Expr, exponent: Expr) -> Expr:
    """One operation on a vast integer cannot be interrupted, so none is made."""
    if exponent.is_Rational and not base.is_Float:
        bits = [max(abs(x.p), x.q).bit_length() for x in base.atoms(sp.Rational)]
        if abs(exponent.p) * max(bits, default=1) > _MAX_BITS or exponent.q > 1000:
            if base.is_number:
                return rational(complex(base.evalf(30) ** exponent.evalf(30)).real)
            if abs(exponent) > 1000:
                raise NoFormula(f"a power of {float(exponent):g} is too high for formulas")
            return sp.Pow(base, exponent, evaluate=False)
    return base**exponent


def substituted(expr: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """`expr.xreplace(values)`, which is safe from vast powers."""
    if expr in values:
        return values[expr]
    if not expr.args:
        return expr
    arguments = [substituted(each, values) for each in expr.args]
    return power(*arguments) if expr.is_Pow else expr.func(*arguments)


def expanded(expr: Expr, definitions: Mapping[Expr, Expr]) -> Expr:
    """With each definition written out."""
    while expr.free_symbols & definitions.keys():
        expr = expr.xreplace(definitions)
    return expr


def evaluate(expr: Expr, point: Mapping[Expr, Expr]) -> complex:
    """Its number, or NaN if it has none. The values of `point` should be floats."""
    try:
        return complex(expr.xreplace(point))
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        return complex(math.nan)


def _exp(x: Expr) -> Expr:
    """exp(h log I) is I^h. The cap in exp(min(x, 80)) only keeps floats finite, and is dropped."""
    if isinstance(x, sp.Min):
        parts: Expr = x.args
        x = sp.Min(*([a for a in parts if not (a.is_number and a >= _OVERFLOW)] or parts))
    logs = sorted((each for each in x.atoms(sp.log) if each.free_symbols), key=str)
    powers = sp.S.One
    for log in logs:
        slope = x.xreplace({log: (unknown := sp.Dummy())}).diff(unknown)
        if not slope.has(unknown, *logs, sp.Derivative):
            powers, x = powers * power(log.args[0], slope), x.xreplace({log: sp.S.Zero})
    return powers * sp.exp(x)


def _extreme(kind: Expr) -> Callable[[Expr, Expr], Expr]:
    return lambda a, b: kind(a, b) if not sp.Tuple(a, b).has(sp.nan, sp.zoo) else sp.nan


def _remainder(a: Expr, b: Expr) -> Expr:
    """With the sign of `a`, as in C."""
    return sp.sign(a) * sp.Mod(abs(a), abs(b)) if b != 0 else sp.nan


OPERATIONS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "neg", "abs")},
    **{name: getattr(sp, name) for name in ("log", "sqrt", "sign", "floor", "erf", "erfc")},
    **{name: getattr(sp, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(sp, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    "mul": multiply,
    "add_any": operator.add,
    "div": operator.truediv,
    "pow": power,
    "rem": _remainder,
    "square": lambda x: x**2,
    "rsqrt": lambda x: 1 / sp.sqrt(x),
    "cbrt": lambda x: sp.real_root(x, 3),
    "exp": _exp,
    "exp2": lambda x: power(sp.Integer(2), x),
    "expm1": lambda x: _exp(x) - 1,
    "log1p": lambda x: sp.log(1 + x),
    "logistic": lambda x: 1 / (1 + _exp(-x)),
    "lgamma": sp.loggamma,
    "ceil": sp.ceiling,
    "max": _extreme(sp.Max),
    "min": _extreme(sp.Min),
    "clamp": lambda low, x, high: sp.Min(sp.Max(low, x), high),
    "is_finite": lambda x: sp.false if x.has(sp.nan, sp.zoo) or x.is_infinite else sp.true,
    "and": sp.And,
    "or": sp.Or,
    "xor": sp.Xor,
    "not": sp.Not,
    "select_n": select,
}
"""By the name of the primitive."""
