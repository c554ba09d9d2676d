"""Floats suggest, and exact or interval arithmetic decides."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from mpmath.ctx_iv import MPIntervalContext
from scipy.optimize import linprog
from sympy.polys.matrices import DomainMatrix

from jaxseir.analysis.proofs.terms import Field, expression, require
from jaxseir.analysis.symbolic.scalars import Expr

Interval: TypeAlias = Any
"""mpmath's, whose ends are rounded outward."""

# A context of our own, since mpmath's is shared with whatever else the program does.
intervals: Any = MPIntervalContext()
intervals.dps = 80
RADIUS = 1e-40
NEWTON_STEPS = 12


def evaluate(expr: Expr, at: Mapping[Expr, Any], numbers: Any = intervals) -> Any:
    """A rational function with exponentials, in `intervals` or in NumPy."""
    if expr.is_Rational:
        return float(expr) if numbers is np else numbers.mpf(expr.p) / expr.q
    if expr.is_Symbol:
        return at[expr]
    if expr.is_Pow:
        return evaluate(expr.base, at, numbers) ** int(expr.exp)
    parts = [evaluate(each, at, numbers) for each in expr.args]
    return sum(parts) if expr.is_Add else math.prod(parts) if expr.is_Mul else numbers.exp(*parts)


def middle(numbers: Sequence[Interval] | np.ndarray) -> np.ndarray:
    return np.vectorize(lambda x: float(intervals.mpf(x).mid), otypes=[float])(numbers)


def boxed(rows: Sequence[Any]) -> np.ndarray:
    """Floats or intervals, as an array of intervals."""
    return np.vectorize(intervals.mpf, otypes=[object])(np.array(rows, object))


def enclose(field: Field, guess: Mapping[Expr, float]) -> dict[Expr, Interval]:
    """A tiny box beside a positive guess that holds exactly one root, by Krawczyk's test."""
    states, rates = [*field], [expression(terms) for terms in field.values()]
    slopes = [[rate.diff(x) for x in states] for rate in rates]

    def values(exprs: list[Expr], box: np.ndarray) -> list[Interval]:
        return [evaluate(each, dict(zip(states, box, strict=True))) for each in exprs]

    first = np.array([guess[x] for x in states])
    centre = boxed(first.tolist())
    scaled = middle(boxed([values(row, centre) for row in slopes])) * first
    sizes = np.abs(scaled).max(1, keepdims=True)
    require(sizes.all() and np.linalg.cond(scaled / sizes) < 1e12, "the equilibrium is isolated")
    inverse = boxed((first[:, None] * np.linalg.inv(scaled / sizes) / sizes.T).tolist())
    for _ in range(NEWTON_STEPS):
        centre = boxed([x.mid for x in centre - inverse @ boxed(values(rates, centre))])
    require(np.allclose(middle(centre), first, 1e-6, 0), "the equilibrium is where it was found")
    reach = boxed([x * intervals.mpf([-RADIUS, RADIUS]) for x in centre])
    box = centre + reach
    error = boxed(np.eye(len(box)).tolist()) - inverse @ boxed([values(r, box) for r in slopes])
    image = centre - inverse @ boxed(values(rates, centre)) + error @ reach
    inside = all(x.a > 0 and x.a < y.a and y.b < x.b for x, y in zip(box, image, strict=True))
    require(inside, "the equilibrium exists")
    return dict(zip(states, box, strict=True))


def is_hurwitz(matrix: Expr) -> bool:
    """Whether every eigenvalue has a negative real part, by Routh's table."""
    if not matrix.rows:
        return True
    coefficients = rational_matrix(matrix).charpoly()
    above, below = coefficients[::2], coefficients[1::2]
    for _ in range(matrix.rows):
        if not below or below[0] <= 0:
            return False
        ratio, padded = above[0] / below[0], [*below[1:], 0]
        above, below = below, [a - ratio * b for a, b in zip(above[1:], padded, strict=False)]
    return True


def rational_matrix(matrix: Expr) -> Any:
    require(all(x.is_Rational for x in matrix), "the coefficients are rational")
    return DomainMatrix.from_Matrix(matrix).convert_to(sp.QQ)


def solved(matrix: Expr, side: Expr) -> Expr:
    left = rational_matrix(matrix)
    require(left.rank() == matrix.rows, "the equilibrium is isolated")
    return left.lu_solve(rational_matrix(side)).to_Matrix() if matrix.rows else side


def rounded(number: float) -> Expr:
    """A short fraction, so that what differs by rounding alone comes out equal."""
    return sp.Rational(Fraction(f"{number:.9g}"))


def negative_direction(strict: np.ndarray, weak: np.ndarray | None = None) -> np.ndarray:
    """A vector that makes the `strict` rows as negative as can be, and no `weak` one positive."""
    rows = strict if weak is None else np.vstack([strict, weak])
    rows = rows / (np.abs(rows).max(1, keepdims=True) + 1e-300)
    margin = np.arange(len(rows))[:, None] < len(strict)
    cost = np.append(np.zeros(rows.shape[1]), -1)
    best = linprog(cost, np.hstack([rows, margin]), np.zeros(len(rows)), bounds=(-1, 1))
    require(best.success and best.x[-1] > 0, "such weights exist")
    return best.x[:-1]
