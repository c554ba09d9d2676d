"""F, V, R0 and its elasticities in closed form (van den Driessche and Watmough, 2002)."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from jaxseir.analysis.symbolic.disease_free import at_zero, near_rest
from jaxseir.analysis.symbolic.factoring import (
    Sums,
    Tidier,
    common_factor,
    common_factor_out,
    length,
    terms,
)
from jaxseir.analysis.symbolic.interpreter import TIME
from jaxseir.analysis.symbolic.limits import NoFormula
from jaxseir.analysis.symbolic.polynomials import product
from jaxseir.analysis.symbolic.scalars import Expr, evaluate
from jaxseir.analysis.symbolic.setting import Assume, Point, Setting

_LONGEST_REFACTORED = 60


def matrices(setting: Setting, levels: Point) -> tuple[Expr, Expr]:
    """F and V, in the disease-free state `levels`."""
    infected, near, tidy = setting.infected, near_rest(setting), Tidier(setting.points[0])
    new, field = setting.of(setting.written.new_infections), setting.of(setting.written.field)
    others = {x: level for x, level in levels.items() if x not in infected}

    def slopes(rate: Expr) -> list[Expr]:
        parts = sp.Add.make_args(setting.on_branch(rate, near))
        row = [sp.Add(*(_slope(setting, part, x) for part in parts)) for x in infected]
        return [tidy(_at_levels(entry, others)) for entry in row]

    F = sp.ImmutableMatrix([slopes(new[x]) for x in infected])
    V = sp.ImmutableMatrix([slopes(sp.Add(*terms(new[x] - field[x]))) for x in infected])
    setting.conditions = {x.xreplace(levels) for x in setting.conditions} - {sp.true}
    return F, V


def _slope(setting: Setting, rate: Expr, state: Expr) -> Expr:
    if not rate.has(state):
        return sp.S.Zero
    rate = at_zero(rate, [x for x in setting.infected if x != state])
    # A quotient, since the derivative of I/(1 + I^h) has I^(h - 1) in it.
    ratio = rate / state if at_zero(rate, [state]) == 0 else rate.diff(state)
    ratio = sp.powsimp(ratio, combine="exp")
    for each in sorted(ratio.atoms(sp.Pow), key=str):
        if each.base == state and not each.exp.is_positive and not each.exp.is_number:
            if each.exp.free_symbols <= setting.values.keys():
                raise Assume(setting.exactly(each.exp.free_symbols))
            raise NoFormula("the power of the infected in a rate depends on the state")
    return at_zero(ratio, [state])


def _at_levels(expr: Expr, levels: Point) -> Expr:
    empty = [x for x, level in levels.items() if level == 0]
    return at_zero(expr.xreplace({x: v for x, v in levels.items() if v != 0}), empty)


def classes(links: Expr) -> list[list[int]]:
    """The sets of rows that lead to each other. Each comes after those that it reads."""
    edges = [place for place in np.ndindex(links.shape) if links[place] != 0]
    return [sorted(each) for each in strongly_connected_components((range(links.rows), edges))]


def strains(F: Expr, V: Expr, infected: list[Expr]) -> list[list[Expr]]:
    """For each strain that can live without some of the infected, those that it fills."""
    links = np.array([x != 0 or y != 0 for x, y in zip(F, V, strict=True)]).reshape(F.shape)
    reach = np.linalg.matrix_power(links + np.eye(F.rows), F.rows) > 0
    filled = [reach[:, x[0]] for x in sorted(classes(sp.Matrix(1 * links))) if any(F[x, x])]
    return [[*itertools.compress(infected, each)] for each in filled if not each.all()]


class Generation:
    """F V⁻¹ as `K`, over the `entries`: the states that new infections arrive in."""

    def __init__(self, F: Expr, V: Expr, point: Point) -> None:
        self._sums = sums = Sums(point)
        new, out = F.applyfunc(sums.hidden), V.applyfunc(sums.hidden)
        self.entries = entries = [i for i in range(F.rows) if any(F.row(i))]
        self._hidden = new[entries, :] * _solved(out, sp.eye(F.rows)[:, entries], sums)
        self._tidy = Tidier(sums.point)
        self.K = sp.ImmutableMatrix(self._hidden.applyfunc(self._shortest))

    def thresholds(self) -> list[Expr]:
        """The spectral radius of each irreducible block. R0 is the largest."""
        radii = (_radius(self._hidden[x, x], self._shortest) for x in sorted(classes(self.K)))
        return [*dict.fromkeys(x for x in radii if x != 0)] or [sp.S.Zero]

    def _shortest(self, expr: Expr) -> Expr:
        by_route, tidy = common_factor_out(sp.Add(*terms(expr))), self._tidy
        whole = self._sums.shown(min(by_route, common_factor_out(expr), tidy(expr), key=length))
        return min(whole, tidy(whole), key=length) if length(whole) < _LONGEST_REFACTORED else whole


def _solved(V: Expr, right: Expr, sums: Sums) -> Expr:
    """V⁻¹·right, stage by stage, so that each entry is a sum over the routes of a case."""
    found = sp.zeros(*right.shape)
    for block in classes(V):
        square = V[block, block]
        determinant = Tidier(sums.point)(sp.expand(square.det("berkowitz")))
        if sp.expand(sums.shown(determinant)) == 0:
            raise NoFormula("some of the infected never leave, so V has no inverse")
        inverse = square.adjugate("berkowitz") / sums.hidden(determinant)
        rows = inverse * (right[block, :] - V[block, :] * found)
        for place, row in enumerate(block):
            found[row, :] = rows[place, :]
    return found


def _radius(K: Expr, shortest: Callable[[Expr], Expr]) -> Expr:
    """It has a closed form if the characteristic polynomial is at most quadratic in some λᵏ."""
    random = np.random.default_rng(0)
    anywhere = {x: sp.Float(random.uniform(1, 2)) for x in sorted(K.free_symbols, key=str)}
    values = np.linalg.eigvals(np.array(K.applyfunc(lambda x: evaluate(x, anywhere)), complex))
    sizes = np.abs(np.poly(values / (np.abs(values).max() or 1)))
    orders = [k for k in range(1, K.rows + 1) if sizes[k] > 1e-11]
    if not orders:
        return sp.S.Zero
    k = orders[0]
    if orders not in ([k], [k, 2 * k]):
        raise NoFormula(
            f"R0 is the largest eigenvalue of K, a root of a polynomial of degree {orders[-1]}"
        )

    def coefficient(order: int) -> Expr:
        chosen = map(list, itertools.combinations(range(K.rows), order))
        return (-1) ** (order + 1) * sp.Add(*(K[rows, rows].det("berkowitz") for rows in chosen))

    if len(orders) == 1:
        power = shortest(coefficient(k))
    elif K.rows == 2:
        scale = common_factor(entries := [common_factor_out(sp.Add(*terms(x))) for x in K])
        a, b, c, d = (entry / scale for entry in entries)
        a, d, across = map(shortest, (a, d, b * c))
        power = product([shortest(scale) / 2, a + d + sp.sqrt((a - d) ** 2 + 4 * across)])
    else:
        first, second = shortest(coefficient(k)), shortest(coefficient(2 * k))
        power = (first + sp.sqrt(first**2 + 4 * second)) / 2
    return power if k == 1 else sp.Pow(power, sp.Rational(1, k), evaluate=False)


def averaged(rate: Expr) -> Expr:
    """Over the seasons. With one infected state, R0 is the average of F over that of V."""
    rate, kept = sp.Add(*terms(rate)), []
    for term in sp.Add.make_args(rate):
        wave = term.as_independent(TIME, as_Add=False)[1]
        if wave == 1:
            kept.append(term)
        elif not isinstance(wave, sp.sin | sp.cos) or sp.diff(wave.args[0], TIME, 2) != 0:
            raise NoFormula("the seasons are not a sum of sines, so their average is not known")
    return sp.Add(*kept)


def elasticities(r0: Expr, parameters: Sequence[Expr], point: Point) -> dict[Expr, Expr]:
    """(p / R0) ∂R0/∂p, as a term for each factor of R0."""
    tidy = Tidier(point)

    def of(expr: Expr, p: Expr) -> Expr:
        if not expr.has(p):
            return sp.S.Zero
        if expr.is_Mul:
            return sp.Add(*(of(each, p) for each in expr.args))
        if expr.is_Pow and not expr.exp.has(p):
            return expr.exp * of(expr.base, p)
        if expr.is_Add:
            share = sp.Add(*(each * of(each, p) for each in expr.args))
        else:
            share = p * expr.diff(p)
        return tidy(tidy(share) / expr) if length(expr) < 20 else share / expr

    return {p: of(r0, p) for p in parameters}
