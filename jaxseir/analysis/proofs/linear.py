"""A linear function of the infected, for the disease-free state.

Its weights come from F − V (Shuai and van den Driessche, 2013, theorem 2.1).
"""

import math

import sympy as sp

from jaxseir.analysis.proofs import exact
from jaxseir.analysis.proofs.argument import LINEAR, Argument, listed
from jaxseir.analysis.proofs.equations import Equations
from jaxseir.analysis.proofs.terms import (
    ONE,
    Terms,
    combined,
    expression,
    matrix_of,
    never_positive,
    require,
)
from jaxseir.analysis.symbolic.scalars import Expr
from jaxseir.core.display import number


def linear(equations: Equations, state: dict[Expr, float]) -> Argument:
    """The argument is made on the orbits that are bounded for all time, past and future.

    Every limit set is made of those, so the equilibrium attracts all if it is the only one.
    """
    infected, rest, size = equations.infected, equations.disease_free, sum(state.values())
    same = (math.isclose(rest[x], y, rel_tol=1e-6, abs_tol=1e-9 * size) for x, y in state.items())
    require(infected and all(same), "the equilibrium is the disease-free state")
    weights = exact.solved(equations.invasion.T, -sp.ones(len(infected), 1))
    require(min(weights) > 0, "R0 is below 1")
    rate = combined((w, equations.field[x]) for x, w in zip(infected, weights, strict=True))
    excesses = [
        weight * (product - sum(product.diff(x).xreplace(rest) * x for x in infected))
        for product, weight in rate.items()
        if not product.is_Symbol
    ]
    steps = []
    if excesses := [each for each in excesses if not never_positive(each)]:
        read = sp.Tuple(*excesses).free_symbols
        bounds = {x: rest[x] for x in _bounded_by_rest(equations) if x in read}
        require(all(never_positive(each, bounds) for each in excesses), "V falls")
        limits = ", ".join(f"{x.name} ≤ {number(float(y))}" for x, y in bounds.items())
        steps.append(f"By comparison with linear equations, every limit set has {limits}.")
    steps += [
        "The weights are the time that a case and its descendants spend infected, from the "
        "next-generation matrices. No term of ℒ' is above its linear part"
        f"{' there' * bool(steps)}, so ℒ' ≤ −{number(1 / float(weights[0]))} "
        f"({listed(infected, ' + ')}).",
        "By LaSalle's principle, every limit set is free of infection. Without infection the "
        "equations are linear and stable, so the limit set is this state.",
    ]
    parts = {x: (LINEAR, float(w)) for x, w in zip(infected, weights, strict=True)}
    return Argument(LINEAR, parts, steps, [], [])


def _bounded_by_rest(equations: Equations) -> list[Expr]:
    """The states that end no higher than they are at the disease-free state."""
    occupied = [x for x, level in equations.disease_free.items() if level > 0]

    def alone_in(sets: list[list[Expr]]) -> dict[Expr, list[Expr]]:
        held = ([x for x in members if x in occupied] for members in reversed(sets))
        return {own[0]: all_ for own, all_ in zip(held, sets[::-1], strict=True) if len(own) == 1}

    fixed = alone_in([[*total.weights] for total in equations.totals if total.conserved])
    others, found = [x for x in occupied if x not in fixed], {*fixed}
    found |= alone_in([[*total.weights] for total in equations.totals]).keys()
    populations = alone_in(equations.populations)
    if _stay_below(equations, {x: ({x: ONE}, equations.field[x]) for x in others}):
        found |= {*others}
    sums = {x: dict.fromkeys(populations.get(x, [x]), ONE) for x in others}
    if _stay_below(equations, {x: (z, equations.rate_of(z)) for x, z in sums.items()}):
        found |= {*others}
    return [x for x in equations.whole if x in found]


def _stay_below(equations: Equations, sums: dict[Expr, tuple[Terms, Terms]]) -> bool:
    """Whether z' ≤ M (z − z₀) for these sums z and their rates, with M stable and cooperative."""
    slopes = matrix_of((rate for _, rate in sums.values()), sums)
    if any(weight < 0 for (i, j), weight in slopes.todok().items() if i != j):
        return False
    gaps = sp.Matrix([expression(z) - equations.disease_free[x] for x, (z, _) in sums.items()])
    return exact.is_hurwitz(slopes) and all(
        never_positive(expression(rate) - slopes.row(at).dot(gaps))
        for at, (_, rate) in enumerate(sums.values())
    )
