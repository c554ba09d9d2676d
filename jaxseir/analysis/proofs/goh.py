"""Goh's (1977) function, for equations that are linear, or linear per head, as in SIRS.

V has Volterra's part for a state with x' = x·(linear), and a square for one with x' = linear.
Then V' is a quadratic form in x − x*.
"""

import itertools
import math

import sympy as sp

from jaxseir.analysis.proofs import exact
from jaxseir.analysis.proofs.argument import SQUARE, VOLTERRA, Argument, listed
from jaxseir.analysis.proofs.equations import Equations, core_of
from jaxseir.analysis.proofs.terms import ONE, is_affine, matrix_of, require
from jaxseir.analysis.symbolic.scalars import Expr


def goh(equations: Equations, state: dict[Expr, float]) -> Argument:
    field = {
        x: equations.on_totals(terms)
        for x, terms in equations.field.items()
        if x not in equations.pivots
    }
    core = core_of(field, equations.infected)
    per_head = [x for x in core if not is_affine(field[x])]
    rows = [{k / x if x in per_head else k: w for k, w in field[x].items()} for x in core]
    require(all(map(is_affine, rows)), "the rates are linear per head")
    slopes = matrix_of(rows, core)
    levels = dict(zip(core, exact.solved(slopes, -matrix_of(rows, [ONE])), strict=True))
    same = all(y > 0 and math.isclose(y, state[x], rel_tol=1e-6) for x, y in levels.items())
    require(same, "the equilibrium is where it was found")
    weights = _cancelling(slopes)
    form = sp.diag(*weights) * slopes
    require(exact.is_hurwitz(form + form.T), "V' is negative definite")
    steps = [
        f"{listed(equations.pivots)} is written in terms of the other states. "
        * bool(equations.pivots)
        + "ℒ' is a quadratic form in x − x*, and its matrix is negative definite.",
        "So the level sets of ℒ, which are compact, are invariant, and ℒ' is 0 at the equilibrium "
        "alone: LaSalle's principle applies.",
    ]
    parts = {
        x: (VOLTERRA, float(w)) if x in per_head else (SQUARE, float(w) / 2)
        for x, w in zip(core, weights, strict=True)
    }
    return Argument("Goh", parts, steps, per_head, [x for x in field if x not in core])


def _cancelling(slopes: Expr) -> list[Expr]:
    """Weights that make each pair's cross terms equal in size, along a spanning tree."""
    weights = {0: ONE}
    for _, i, j in itertools.product(range(slopes.rows), repeat=3):
        if i in weights and j not in weights and slopes[i, j] * slopes[j, i]:
            weights[j] = weights[i] * abs(slopes[i, j] / slopes[j, i])
    return [weights.get(at, ONE) for at in range(slopes.rows)]
