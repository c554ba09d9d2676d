"""Factors of polynomials in many symbols.

SymPy's `factor` takes minutes on those that models give. But they are nearly always linear in some
parameter, and then their factors are found by trial division.
"""

import functools
import math
from collections import Counter

import sympy as sp

from jaxseir.analysis.symbolic.scalars import Expr


def powers(expr: Expr) -> dict[Expr, Expr]:
    """The exponent of each irreducible factor, and of each number. A factor has one sign only."""
    found: dict[Expr, Expr] = {}
    for factor in sp.Mul.make_args(sp.together(expr)):
        base, exponent = factor.as_base_exp()
        parts = {factor: 1} if not exponent.is_Integer else _of_sum(base) if base.is_Add else None
        for each, count in (parts or {base: 1}).items():
            found[each] = found.get(each, 0) + count * (exponent if exponent.is_Integer else 1)
    return {base: exponent for base, exponent in found.items() if exponent and base != 1}


def factored(expr: Expr) -> Expr:
    return product([base**exponent for base, exponent in powers(expr).items()])


def product(factors: list[Expr]) -> Expr:
    """SymPy would multiply 2·(a + b) out, and make 2a + 2b of it."""
    numbers = sp.Mul(*(x for x in factors if x.is_Rational))
    rest = sp.Mul(*(x for x in factors if not x.is_Rational))
    if rest.is_Add and abs(numbers) != 1:
        return sp.Mul(numbers, rest, evaluate=False) if numbers else numbers
    return numbers * rest


@functools.lru_cache(2048)
def _of_sum(total: Expr) -> dict[Expr, int]:
    made: Expr = sp.sring(total)
    ring, polynomial = made
    if not ring.ngens or not polynomial or not (ring.domain.is_ZZ or ring.domain.is_QQ):
        return {polynomial.as_expr(): 1}
    found = Counter[Expr]()
    rest = polynomial
    for factor, count in irreducible(polynomial).items():
        own = factor.as_expr()
        sign = -1 if own.could_extract_minus_sign() else 1
        found[sign * own] += count
        rest = rest.exquo((sign * factor) ** count)
    return {**found, rest.as_expr(): 1}


def irreducible(polynomial: Expr) -> Counter[Expr]:
    """The factors of an element of a SymPy ring, but for a number."""
    ring, found = polynomial.ring, Counter[Expr]()
    lowest = polynomial.tail_degrees()
    found.update({x: count for x, count in zip(ring.gens, lowest, strict=True) if count})
    rest = _primitive(polynomial.quo_term((lowest, ring.domain.one)))
    while not rest.is_ground:
        used = [(degree, place) for place, degree in enumerate(rest.degrees()) if degree > 0]
        degree = min(used)[0]
        # A factor that lacks a symbol divides each coefficient of that symbol.
        coefficients = [rest.coeff_wrt(at, k) for n, at in used if n == degree for k in (0, n)]
        for factor in irreducible(min(coefficients, key=len)):
            while (quotient := _quotient(rest, factor)) is not None:
                found[factor], rest = found[factor] + 1, _primitive(quotient)
        if degree == 1:
            return found + Counter([] if rest.is_ground else [rest])
        if min((n for n in rest.degrees() if n > 0), default=0) != 1:
            symbols = [x for x, n in zip(ring.symbols, rest.degrees(), strict=True) if n > 0]
            small = rest.set_ring(ring.clone(symbols=tuple(symbols))) if symbols else rest
            pairs = small.factor_list()[1]
            return found + Counter({_primitive(x.set_ring(ring)): n for x, n in pairs})
    return found


def _primitive(polynomial: Expr) -> Expr:
    whole = polynomial.primitive()[1]
    return -whole if whole.LC < 0 else whole


def _quotient(polynomial: Expr, factor: Expr) -> Expr:
    """None if it does not divide, which the two values at one point nearly always show."""
    if (divisor := _somewhere(factor)) and _somewhere(polynomial) % divisor:
        return None
    quotient, remainder = polynomial.div(factor)
    return None if remainder else quotient


def _somewhere(polynomial: Expr) -> int:
    return sum(
        int(coefficient) * math.prod((101 + 38 * k * k) ** n for k, n in enumerate(term) if n)
        for term, coefficient in polynomial.items()
    )
