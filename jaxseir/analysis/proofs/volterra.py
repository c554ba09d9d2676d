"""Volterra's function, V = Σ c (x − x* − x* ln(x/x*)), with a linear part for what is absent.

With u = x/x*, V' is a sum of monomials in u whose value and gradient are 0 at u = 1. If no
coefficient but the constant is positive, V' = −Σ w (m − 1 − ln m) over its monomials m, which is
never positive. That is the inequality of means in Shuai and van den Driessche (2013). The weights
c are sought by linear algebra, in place of their sums over trees.

The equilibrium is seldom rational. So each product of x* is a symbol, tied to the others by the
equilibrium's equations. Equalities are verified as identities in those symbols, and signs on an
interval that holds the equilibrium.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.optimize import linprog
from sympy.polys.matrices import DomainMatrix

from jaxseir.analysis.proofs import exact
from jaxseir.analysis.proofs.argument import LINEAR, VOLTERRA, Argument, listed
from jaxseir.analysis.proofs.equations import Equations, core_of
from jaxseir.analysis.proofs.terms import (
    ONE,
    ZERO,
    Field,
    matrix_of,
    never_positive,
    replaced,
    require,
    split,
)
from jaxseir.analysis.symbolic.scalars import Expr

MAX_SYMBOLS = 12


class Saturating(NamedTuple):
    """A factor g = x·h(x) that rises while h falls, so that (g/g* − u)(1 − g*/g) ≤ 0."""

    state: Expr
    formula: Expr


def volterra(equations: Equations, state: dict[Expr, float]) -> Argument:
    core = core_of(equations.field, equations.infected)
    absent = dict.fromkeys((x for x in core if state[x] == 0), ZERO)
    present = [x for x in core if x not in absent]
    field, factors = _as_polynomials({x: equations.field[x] for x in core}, present)
    require(present and not any(replaced(field[x], absent) for x in absent), "0 stays 0")
    box = exact.enclose({x: replaced(equations.field[x], absent) for x in present}, state)
    box |= {g: exact.evaluate(each.formula, box) for g, each in factors.items()}
    weights, falling = _weights(field, factors, box)
    _verify_lasalle(field, [*box], falling, [*factors, *(g.state for g in factors.values())])
    steps = [
        f"An equilibrium with {listed(present)} above 0 exists here, by Krawczyk's test. The level "
        "sets of ℒ are compact.",
        "In u = x/x*, ℒ' is a sum of terms −w (m − 1 − ln m), with w > 0 and m a monomial"
        + f", and of negative multiples of {listed(absent)}" * bool(absent)
        + ", and of terms that are negative since the incidence is concave" * bool(factors)
        + ". So ℒ' ≤ 0, and those level sets are invariant.",
        "The equilibrium is the only orbit on which ℒ' stays 0, so LaSalle's principle applies.",
    ]
    parts = {x: (LINEAR if x in absent else VOLTERRA, weights[x]) for x in core}
    return Argument(VOLTERRA, parts, steps, present, [x for x in equations.field if x not in core])


def _as_polynomials(field: Field, present: list[Expr]) -> tuple[Field, dict[Expr, Saturating]]:
    """With a symbol for each saturating factor."""
    symbols: dict[Saturating, Expr] = {}

    def monomial(product: Expr) -> Expr:
        powers, rest = split(product)
        if rest == ONE:
            return product
        x, *others = rest.free_symbols
        require(not others and x in powers and x in present, "each factor is of one state")
        concave = never_positive(rest.diff(x)) and never_positive(-(x * rest).diff(x))
        require(concave and not rest.has(sp.exp) and (x * rest).diff(x).cancel(), "it saturates")
        return product / (x * rest) * symbols.setdefault(Saturating(x, x * rest), sp.Dummy())

    polynomials = {x: {monomial(k): w for k, w in terms.items()} for x, terms in field.items()}
    return polynomials, {symbol: factor for factor, symbol in symbols.items()}


def _weights(
    field: Field, factors: dict[Expr, Saturating], box: dict[Expr, exact.Interval]
) -> tuple[dict[Expr, float], list[Expr]]:
    """Each state's weight, and the monomials whose coefficient in V' is then below 0."""
    unknowns, (ring, stars, levels) = [*field, *factors], _at_equilibrium(field, box)
    rows: dict[Expr, list[Any]] = defaultdict(lambda: [ring.zero] * len(unknowns))
    for at, (x, terms) in enumerate(field.items()):
        for product, weight in terms.items():
            term = stars[_present_part(product, box)] * ring.convert(weight)
            rows[product][at] += term
            if x in box:
                rows[product / x][at] -= term
    for at, (g, (x, _)) in enumerate(factors.items(), len(field)):
        for monomial, sign in ((g, -1), (x, 1), (ONE, 1), (x / g, -1)):
            rows[monomial][at] += sign

    def matrix(monomials: list[Expr]) -> Any:
        return DomainMatrix([rows[m] for m in monomials], (len(monomials), len(unknowns)), ring)

    def enclosed(polynomials: Any) -> np.ndarray:
        entries = polynomials.to_Matrix().tolist()
        return exact.boxed([[exact.evaluate(x, levels) for x in row] for row in entries])

    on_face = [m for m in rows if m.free_symbols <= box.keys()]
    powers = _powers(on_face, [*box])
    moments = DomainMatrix.from_Matrix(powers.T.col_join(sp.ones(1, len(on_face))))
    level = (moments.convert_to(ring).to_dense() * matrix(on_face)).is_zero_matrix
    require(level, "V' and its gradient are 0 at the equilibrium")
    lone = [m for m, alone in zip(on_face, _cannot_balance(powers), strict=True) if alone]
    basis = _null_space([rows[m] for m in lone], len(unknowns), ring)
    require(basis.shape[1], "some weights cancel the terms that nothing balances")
    falling = [m for m in rows if m != ONE and not (matrix([m]) * basis).is_zero_matrix]
    require(falling, "V falls")
    weights = enclosed(basis)
    signs = np.vstack([enclosed(matrix(falling) * basis), -weights])
    scale = np.abs(exact.middle(weights)).max(0)
    require(scale.all(), "the weights are regular here")
    mix = exact.boxed((exact.negative_direction(exact.middle(signs) / scale) / scale).tolist())
    require(all(x.b < 0 for x in signs @ mix), "V falls")
    return dict(zip(unknowns, exact.middle(weights @ mix).tolist(), strict=True)), falling


def _null_space(rows: list[list[Any]], size: int, ring: Any) -> Any:
    """Its basis, in columns. Most rows are rational but for a factor, and so are quickly met."""
    plain, others = [], []
    for row in filter(any, rows):
        factor = next(filter(None, row))
        parts = [ring.div(entry, factor) for entry in row]
        if all(not rest and ring.to_sympy(ratio).is_Rational for ratio, rest in parts):
            plain.append([ratio for ratio, _ in parts])
        else:
            others.append(row)
    first = DomainMatrix(plain, (len(plain), size), ring).convert_to(sp.QQ).nullspace()
    first = first.transpose().convert_to(ring).to_dense()
    rest = DomainMatrix(others, (len(others), size), ring) * first
    return first * rest.nullspace().transpose().to_dense()


def _present_part(product: Expr, box: dict[Expr, exact.Interval]) -> Expr:
    return product.xreplace(dict.fromkeys(product.free_symbols - box.keys(), ONE))


def _at_equilibrium(
    field: Field, box: dict[Expr, exact.Interval]
) -> tuple[Any, dict[Expr, Any], dict[Expr, exact.Interval]]:
    """A ring of the products that are free, each product in it, and an interval for each symbol."""
    found = dict.fromkeys(_present_part(k, box) for terms in field.values() for k in terms)
    products = [*(k for k in found if k != ONE), ONE]
    balances = matrix_of((terms for x, terms in field.items() if x in box), products)
    reduced, pivots = exact.rational_matrix(balances).rref()
    free = {k: sp.Dummy() for at, k in enumerate(products[:-1]) if at not in pivots}
    require(len(free) <= MAX_SYMBOLS, "the model is small enough")
    ring, stars = sp.QQ[tuple(free.values())] if free else sp.QQ, free | {ONE: ONE}
    known = sp.Matrix([stars.get(k, ZERO) for k in products])
    stars |= {products[at]: -y for at, y in zip(pivots, reduced.to_Matrix() * known, strict=False)}
    levels = {symbol: exact.evaluate(k, box) for k, symbol in free.items()}
    return ring, {k: ring.from_sympy(y) for k, y in stars.items()}, levels


def _powers(monomials: list[Expr], states: list[Expr]) -> Expr:
    rows = [each.as_powers_dict() for each in monomials]
    return matrix_of(rows, states)


def _cannot_balance(powers: Expr) -> np.ndarray:
    """Which rows are in no positive combination that is 0. Their coefficients must cancel."""
    count, identity = powers.rows, np.eye(powers.rows)
    balance = np.hstack([np.array(powers.T, float), np.zeros((powers.cols, count))])
    best = linprog(
        np.repeat([0, -1], count),
        np.hstack([-identity, identity]),
        np.zeros(count),
        balance,
        np.zeros(powers.cols),
        [(0, math.inf)] * count + [(0, 1)] * count,
    )
    return best.x[count:] < 0.5


def _verify_lasalle(
    field: Field, present: list[Expr], falling: list[Expr], ones: list[Expr]
) -> None:
    """Where V' stays 0, each falling monomial is 0 if it holds an absent state, or else 1."""
    absent = field.keys() - present
    vanishing, gone, count = [m for m in falling if m.free_symbols & absent], set(), -1
    while count < (count := len(gone)):
        # Nothing flows into a state that stays empty.
        gains = [k for x in gone for k, weight in field[x].items() if weight > 0]
        gone |= {x for m in vanishing + gains for x in absent if m.free_symbols & absent == {x}}
    require(gone == absent, "the absent states stay 0 where V' does")
    ones, rank = ones + [m for m in falling if m not in vanishing], -1
    while rank < (rank := _powers(ones, present).rank()) < len(present):
        ways = sp.Matrix.hstack(*_powers(ones, present).nullspace())
        for x in field.keys() - absent:
            terms = {k: w for k, w in field[x].items() if not k.free_symbols & absent}
            moves = {k: tuple(_powers([k], present) * ways) for k in (x, *terms)}
            moving = [k for k in terms if any(moves[k])]
            # If x stays put, and all that moves in its equation moves as one, that stays put too.
            if not any(moves[x]) and len({(moves[k], terms[k] > 0) for k in moving}) == 1:
                ones.append(moving[0])
    require(rank == len(present), "only the equilibrium keeps V' at 0")
