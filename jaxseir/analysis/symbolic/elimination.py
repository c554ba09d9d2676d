"""Equilibria by elimination, as on paper: solve an equation for a state that is linear in it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from jaxseir.analysis.symbolic.factoring import terms
from jaxseir.analysis.symbolic.limits import NoFormula
from jaxseir.analysis.symbolic.polynomials import factored, irreducible
from jaxseir.analysis.symbolic.scalars import Expr

MAX_TERMS = 600

Choice = Callable[[list[Expr]], list[Expr]]
"""Of an equation's factors, those that may be 0 at the equilibrium that is sought."""


class Inconsistent(NoFormula):
    """The equations have no solution of the kind that is sought."""


class Eliminated(NamedTuple):
    """Each state that was `solved` for, in terms of those after it; and the equations `left`."""

    solved: dict[Expr, Expr]
    left: list[Expr]

    def substituted(self) -> dict[Expr, Expr]:
        """In terms of the states that are left."""
        known: dict[Expr, Expr] = {}
        for state, value in reversed(self.solved.items()):
            known[state] = factored(value.xreplace(known))
        return known


def at_rest(field: Mapping[Expr, Expr], initial: Mapping[Expr, Expr]) -> list[Expr]:
    """What is 0 at an equilibrium, with as many of the equations linear as sums can make.

    Where a sum of derivatives is always 0, that total keeps its initial value.
    """
    states, rows = [*field], []
    for derivative in field.values():
        rows.append({})
        for term in terms(derivative):
            rate, rest = term.as_independent(*states, as_Add=False)
            rows[-1][rest] = rows[-1].get(rest, 0) + rate
    kinds = sorted({rest for row in rows for rest in row}, key=sp.default_sort_key)
    equations = dict(field)
    for columns in ([x for x in kinds if not x.is_Atom], kinds):
        table = sp.Matrix(len(columns), len(rows), lambda i, j, c=columns: rows[j].get(c[i], 0))
        for weights in _null_space(table):
            last = max(place for place, weight in enumerate(weights) if weight)
            parts = [x - initial[x] for x in states] if columns is kinds else field.values()
            pairs = zip(weights, parts, strict=True)
            equations[states[last]] = sp.Add(*(w * x for w, part in pairs for x in terms(part)))
    return [*equations.values()]


def _null_space(table: Expr) -> list[list[Expr]]:
    if not table.rows:
        return sp.eye(table.cols).tolist()
    return DomainMatrix.from_Matrix(table).to_field().nullspace(True).to_Matrix().tolist()


def eliminate(
    equations: Sequence[Expr], unknowns: Sequence[Expr], choose: Choice, keep: Expr = None
) -> Eliminated:
    """Solve for all that can be, with `keep` last. What is left may have factors that are false.

    Whatever is not a ratio of polynomials, such as exp(−mI), is carried along as a symbol.
    """
    if not equations:
        return Eliminated({}, [])
    ring, numerators = sp.sring([*(sp.numer(factored(x)) for x in equations), *unknowns])
    solved = {}
    places = {x: ring.symbols.index(x) for x in unknowns}
    buried = {x for x in unknowns for each in ring.symbols if each != x and each.has(x)}

    def reduced(polynomial: Expr) -> Expr:
        if len(polynomial) > MAX_TERMS:
            raise NoFormula(f"its equations grow past {MAX_TERMS} terms")
        factors = {x.as_expr(): x for x in irreducible(polynomial)}
        if not (chosen := choose([*factors])):
            raise Inconsistent("the equations contradict each other")
        return ring.mul([factors[x] for x in chosen])

    def cost(pivot: tuple[Expr, Expr]) -> tuple[object, ...]:
        polynomial, state = pivot
        slope = polynomial.coeff_wrt(places[state], 1)
        others = [x for x in unknowns if slope.degree(places[x]) > 0]
        count = sum(polynomial.degree(place) > 0 for place in places.values())
        return state == keep and count > 1, len({*others} - {keep}), len(others), count, len(slope)

    left = [reduced(each) for each in numerators[: len(equations)] if each]
    while True:
        free = [x for x in unknowns if x not in buried]
        pivots = [(each, x) for each in left for x in free if each.degree(places[x]) == 1]
        if pivots:
            equation, state = min(pivots, key=cost)
            top, bottom = (equation.coeff_wrt(places[state], k) for k in (0, 1))
            solved[state] = -top.as_expr() / bottom.as_expr()
            left.remove(equation)
            new = [_substituted(each, places[state], -top, bottom) for each in left]
        elif (new := _lowered(left, [places[x] for x in free if x != keep])) is None:
            return Eliminated(solved, [each.as_expr() for each in left])
        left = [*dict.fromkeys(x if x in left else reduced(x) for x in new if x)]


def _substituted(polynomial: Expr, place: int, top: Expr, bottom: Expr) -> Expr:
    """The numerator, once the variable at this place is top / bottom."""
    degree = polynomial.degree(place)
    total = polynomial.coeff_wrt(place, degree)
    for k in reversed(range(degree)):
        total = total * top + polynomial.coeff_wrt(place, k) * bottom ** (degree - k)
    return total


def _lowered(left: list[Expr], places: list[int]) -> list[Expr] | None:
    """With one equation divided by another, a step of Euclid's, so that its degree falls."""
    for place in places:
        having = sorted((x for x in left if x.degree(place) > 0), key=lambda x: x.degree(place))
        if len(having) > 1:
            return [x.prem(having[0], place) if x is having[1] else x for x in left]
    return None
