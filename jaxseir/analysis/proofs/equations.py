"""A model's equations in exact form, and what every proof needs to know of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from jaxseir.analysis.proofs import exact
from jaxseir.analysis.proofs.terms import (
    ONE,
    ZERO,
    Field,
    Terms,
    combined,
    denominators,
    expression,
    is_affine,
    matrix_of,
    replaced,
    require,
    split,
    terms_of,
)
from jaxseir.analysis.symbolic.scalars import Expr


class Total(NamedTuple):
    """A weighted sum of states that stays at its `level`, or else tends to it.

    Where a state is to be written in terms of the others, it is the `pivot`.
    """

    weights: Terms
    level: Expr
    conserved: bool
    pivot: Expr


@dataclass(frozen=True)
class Equations:
    """The `whole` field, and the `totals` at whose levels it is taken.

    Attributes:
        populations: Sets of states whose sum may be worth following, the smallest first.
    """

    whole: Field
    infected: list[Expr]
    populations: list[list[Expr]]
    totals: list[Total]

    @cached_property
    def field(self) -> Field:
        """With the totals put in where they divide a rate, or feed the uninfected as births do."""
        every = {d for terms in self.whole.values() for x in terms for d in denominators(x)}
        levels = {d: self.on_totals(terms_of(d)) for d in every}
        known = {d: terms[ONE] for d, terms in levels.items() if terms.keys() == {ONE}}
        field = {x: replaced(terms, known) for x, terms in self.whole.items()}
        for weights, level, *_ in self.totals:
            for x in field.keys() - self.infected:
                shares = [field[x].get(y, ZERO) / w for y, w in weights.items() if y != x]
                if (share := min(shares, default=0)) > 0:
                    field[x] = combined([(ONE, field[x]), (share, {ONE: level}), (-share, weights)])
        return field

    @cached_property
    def pivots(self) -> dict[Expr, Expr]:
        return {
            pivot: pivot + (level - expression(weights)) / weights[pivot]
            for weights, level, _, pivot in self.totals
        }

    def on_totals(self, terms: Terms) -> Terms:
        return replaced(terms, self.pivots)

    def rate_of(self, weights: Terms) -> Terms:
        return combined((weight, self.whole[x]) for x, weight in weights.items())

    @cached_property
    def disease_free(self) -> dict[Expr, Expr]:
        """The one state that the model tends to without infection, as its equations are linear."""
        none = dict.fromkeys(self.infected, ZERO)
        carried = [split(x)[0].keys() & none.keys() for i in none for x in self.field[i]]
        require(all(carried) and not none.keys() & self.pivots.keys(), "cases come from cases")
        free = [x for x in self.field if x not in none and x not in self.pivots]
        rows = [replaced(self.on_totals(replaced(self.field[x], none)), none) for x in free]
        slopes = matrix_of(rows, free)
        require(all(map(is_affine, rows)) and exact.is_hurwitz(slopes), "the uninfected settle")
        levels = none | dict(zip(free, exact.solved(slopes, -matrix_of(rows, [ONE])), strict=True))
        return levels | {x: rest.xreplace(levels) for x, rest in self.pivots.items()}

    @cached_property
    def invasion(self) -> Expr:
        """F − V: the Jacobian of the infected at the disease-free state."""
        rates = sp.Matrix([expression(self.field[x]) for x in self.infected])
        return rates.jacobian(self.infected).xreplace(self.disease_free)


class Remainder(sp.Symbol):
    """What equations leave out of a whole, as S is in 1 - I - R. That is also its name."""


def with_remainder(equations: Equations, members: list[Expr], whole: Expr) -> Equations:
    """With a state for the rest of a `whole`, so that β(1 − I)V becomes βSV again."""
    rest = Remainder(
        " - ".join([f"{float(whole):.12g}", *(x.name for x in members)]), positive=True
    )
    shares, field = dict.fromkeys((rest, *members), 1 / whole), {}
    for x, terms in equations.whole.items():
        short = [k for k, w in terms.items() if w > 0 > min(terms.get(k * y, 0) for y in members)]
        field[x] = combined(
            (w, {k * y: share for y, share in shares.items()} if k in short else {k: ONE})
            for k, w in terms.items()
        )
    field = {rest: combined((-ONE, field[x]) for x in members), **field}
    return Equations(field, equations.infected, equations.populations, [])


def with_conserved(equations: Equations, state: dict[Expr, float]) -> Equations:
    """With the totals that never change, at their levels in this state."""
    whole, totals = equations.whole, []
    products = dict.fromkeys(x for terms in whole.values() for x in terms)
    laws = exact.rational_matrix(matrix_of(whole.values(), products).T).nullspace().rref()[0]
    for law in laws.to_Matrix().tolist():
        weights = {x: weight for x, weight in zip(whole, law, strict=True) if weight}
        if min(law) >= 0 and _is_apart(weights, totals):
            level = sp.Rational(f"{sum(float(w) * state[x] for x, w in weights.items()):.12g}")
            totals.append(Total(weights, level, True, _pivot(equations, weights)))
    return Equations(whole, equations.infected, equations.populations, totals)


def with_limits(equations: Equations) -> Equations:
    """With the totals N too for which N' = a − bN, once those already known are put in."""
    for members in equations.populations:
        weights = dict.fromkeys(members, ONE)
        rate = equations.rate_of(weights)
        if _is_apart(weights, equations.totals) and len(members) > 1 and is_affine(rate):
            rate = equations.on_totals(rate)
            gain, loss = rate.pop(ONE, ZERO), -rate.get(members[0], ZERO)
            if gain > 0 and loss > 0 and rate == dict.fromkeys(members, -loss):
                totals = [
                    *equations.totals,
                    Total(weights, gain / loss, False, _pivot(equations, weights)),
                ]
                more = Equations(equations.whole, equations.infected, equations.populations, totals)
                return with_limits(more)
    return equations


def verify_region(equations: Equations) -> None:
    """No state goes below 0, no denominator comes near 0, and every solution is bounded."""
    whole, fixed = equations.whole, {x for total in equations.totals for x in total.weights}
    for x, terms in whole.items():
        losses = [product for product, weight in terms.items() if weight < 0]
        require(all(x in split(product)[0] for product in losses), f"{x} stays above 0")
    for each in {d for terms in whole.values() for x in terms for d in denominators(x)}:
        require(_stays_positive(equations, terms_of(each)), f"{each} stays above 0")
    # Some sum with positive weights falls wherever it is large.
    squared = {x for x in whole if whole[x].get(x**2, ZERO) < 0}
    falling = [x**2 if x in squared else x for x in whole if x not in fixed]
    products = dict.fromkeys(product for terms in whole.values() for product in terms)
    bounded = [k for k in products if k.free_symbols <= fixed and not denominators(k)]
    others = [k for k in products if k not in (*bounded, *squared, *falling)]
    strict = sp.Matrix.vstack(matrix_of(whole.values(), falling).T, -sp.eye(len(whole)))
    weak = matrix_of(whole.values(), others).T

    def serves(weights: Expr) -> bool:
        return max(strict * weights) < 0 and max(weak * weights, default=0) <= 0

    if not serves(sp.ones(len(whole), 1)):
        rows = (np.array(each.tolist(), float).reshape(each.shape) for each in (strict, weak))
        found = sp.Matrix([*map(exact.rounded, exact.negative_direction(*rows))])
        require(serves(found), "solutions are bounded")


def core_of(field: Field, infected: Sequence[Expr]) -> list[Expr]:
    """The states that bear on the infected. The others must follow them by stable linear laws."""
    inner, count = {*infected} & field.keys() or {*field}, 0
    while count < (count := len(inner)):
        inner |= {y for x in inner for product in field[x] for y in product.free_symbols}
    rest = [x for x in field if x not in inner]
    linear = all(k.is_Symbol or k.free_symbols <= inner for x in rest for k in field[x])
    stable = linear and exact.is_hurwitz(matrix_of((field[x] for x in rest), rest))
    require(stable, "the states that do not bear on the infected settle")
    return [x for x in field if x in inner]


def filled_from(field: Field, occupied: Iterable[Expr]) -> set[Expr]:
    """The states that are above 0 an instant after these are."""
    found, count = {*occupied}, -1
    while count < (count := len(found)):
        for x, terms in field.items():
            if any(weight > 0 and split(k)[0].keys() <= found for k, weight in terms.items()):
                found.add(x)
    return found


def _is_apart(weights: Terms, totals: list[Total]) -> bool:
    return not any(weights.keys() & total.weights.keys() for total in totals)


def _pivot(equations: Equations, weights: Terms) -> Expr:
    return min(weights, key=lambda x: x in equations.infected)


def _stays_positive(equations: Equations, polynomial: Terms) -> bool:
    """It has a constant term, is a total, or is a sum that is fed and loses at bounded rates."""
    if ONE in polynomial:
        return True
    if not is_affine(polynomial):
        return False
    if (level := equations.on_totals(polynomial)).keys() == {ONE}:
        return level[ONE] > 0
    rate = equations.rate_of(polynomial)
    return rate.get(ONE, ZERO) > 0 and all(
        split(k)[0].keys() & polynomial.keys() and all(ONE in terms_of(d) for d in denominators(k))
        for k, weight in rate.items()
        if weight < 0
    )
