"""A rate as a sum of terms: each a rational times a product that is never negative."""

import itertools
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import TypeAlias

import sympy as sp

from jaxseir.analysis.symbolic.limits import NoFormula
from jaxseir.analysis.symbolic.scalars import Expr

Terms: TypeAlias = dict[Expr, Expr]
"""The coefficient of each product of states, of 1/P, and of exp(-Q). P and Q are polynomials
with positive coefficients."""
Field: TypeAlias = dict[Expr, Terms]

ONE, ZERO = sp.S.One, sp.S.Zero
MAX_DEGREE = 8


class NoProof(NoFormula):
    """A step of an argument does not hold, or cannot be verified."""


def require(holds: object, what: str) -> None:
    if not holds:
        raise NoProof(f"it was not shown that {what}")


def terms_of(expr: Expr) -> Terms:
    if expr.is_Rational:
        return {ONE: expr} if expr else {}
    if expr.is_Symbol:
        return {expr: ONE}
    if expr.is_Add:
        return combined((ONE, terms_of(each)) for each in expr.args)
    if expr.is_Mul:
        return reduce(_product, map(terms_of, expr.args))
    if expr.func is sp.exp:
        inner = terms_of(-expr.exp)
        require(_is_positive_polynomial(inner) and ONE not in inner, "an exponential is at most 1")
        return {sp.exp(-expression(inner)): ONE}
    base, power = expr.as_base_exp()
    require(expr.is_Pow and power.is_Integer and abs(power) <= MAX_DEGREE, "the rates are rational")
    inner = terms_of(base)
    if power > 0:
        return reduce(_product, [inner] * int(power))
    require(inner and _is_positive_polynomial(inner), "a denominator is positive")
    content, primitive = expression(inner).as_content_primitive()
    return {primitive**power: content**power}


def expression(terms: Terms) -> Expr:
    return sp.Add(*(weight * product for product, weight in terms.items()))


def combined(parts: Iterable[tuple[Expr, Terms]]) -> Terms:
    """A weighted sum."""
    total: Terms = {}
    for factor, terms in parts:
        for product, weight in terms.items():
            total[product] = total.get(product, ZERO) + factor * weight
    return {product: weight for product, weight in total.items() if weight}


def replaced(terms: Terms, by: Mapping[Expr, Expr]) -> Terms:
    return combined((weight, terms_of(product.xreplace(by))) for product, weight in terms.items())


def split(product: Expr) -> tuple[dict[Expr, int], Expr]:
    """The states that it is a multiple of, with their powers, and the rest of it."""
    factors = [each.as_base_exp() for each in sp.Mul.make_args(product)]
    powers = {base: int(power) for base, power in factors if base.is_Symbol and power > 0}
    return powers, sp.Mul(*(base**power for base, power in factors if base not in powers))


def denominators(product: Expr) -> list[Expr]:
    factors: list[Expr] = [*sp.Mul.make_args(product)]
    return [each.args[0] for each in factors if each.is_Pow and each.args[1].is_negative]


def is_affine(terms: Terms) -> bool:
    return all(product == ONE or product.is_Symbol for product in terms)


def matrix_of(rows: Iterable[Terms], columns: Iterable[Expr]) -> Expr:
    rows, columns = list(rows), list(columns)
    return sp.Matrix(len(rows), len(columns), lambda i, j: rows[i].get(columns[j], ZERO))


def never_positive(expr: Expr, bounds: Mapping[Expr, Expr] = {}) -> bool:
    """Whether its coefficients show that, wherever each state is from 0 up to its bound."""
    fading = {each: 1 / (1 + sp.Dummy()) for each in expr.atoms(sp.exp)}
    stretched = {x: bound * x / (1 + x) for x, bound in bounds.items()}
    fraction: Expr = sp.together(expr.xreplace(fading).xreplace(stretched))
    above, below = map(terms_of, fraction.as_numer_denom())
    return _is_positive_polynomial(below) and all(weight < 0 for weight in above.values())


def _is_positive_polynomial(terms: Terms) -> bool:
    return all(weight > 0 and split(product)[1] == ONE for product, weight in terms.items())


def _product(left: Terms, right: Terms) -> Terms:
    pairs = itertools.product(left.items(), right.items())
    return combined((a * b, {x * y: ONE}) for (x, a), (y, b) in pairs)
