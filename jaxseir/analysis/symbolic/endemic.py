"""An endemic state in closed form, or as the root of one equation."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp
from mpmath.libmp import NoConvergence

from jaxseir.analysis.symbolic.disease_free import at_zero, counters
from jaxseir.analysis.symbolic.elimination import Inconsistent, at_rest, eliminate
from jaxseir.analysis.symbolic.factoring import Tidier, length, terms
from jaxseir.analysis.symbolic.limits import NoFormula
from jaxseir.analysis.symbolic.polynomials import factored, powers, product
from jaxseir.analysis.symbolic.scalars import STEPS, Expr, evaluate, substituted
from jaxseir.analysis.symbolic.setting import Point, Setting, numbers

_LONGEST = 900


@dataclass(frozen=True)
class Solution:
    """Each state's level, in terms of those before it and of the `unknown`, if there is one.

    That is a root of `equation`.
    """

    levels: dict[Expr, Expr]
    unknown: Expr = None
    equation: Expr = None
    absent: list[Expr] = field(default_factory=list)


def solve(setting: Setting, absent: list[Expr], names: Point) -> Solution:
    """The equilibria in which all the infected but the `absent` are present.

    `names` has a symbol for each reproduction number, with its formula.
    """
    left_out = [*counters(setting), *absent]
    rates = setting.of({x: v for x, v in setting.written.field.items() if x not in left_out})
    rates = {x: at_zero(v, absent) for x, v in rates.items()}
    if any(each.has(*rates) for each in sp.Tuple(*rates.values()).atoms(*STEPS)):
        raise NoFormula("the rates branch on the state, so no one formula holds")
    initial = setting.of(setting.written.initial)
    equations = at_rest(rates, initial)
    change, keep = _change_of_variable(setting, rates)
    equations = [sp.expand_power_base(x.xreplace(change)) for x in equations]
    unknowns = [x for x in rates if x not in change] + [keep] * bool(change)
    present = [x for x in unknowns if x in setting.infected or x == keep]

    def choose(factors: list[Expr]) -> list[Expr]:
        varying = [x for x in factors if x.has(*unknowns) and x not in present]
        return [x for x in varying if not x.is_positive] or [x for x in varying if x.is_Symbol][:1]

    try:
        found = eliminate(equations, unknowns, choose, keep)
    except Inconsistent:
        raise NoFormula("the equations allow none in which every compartment is occupied") from None
    levels = found.substituted()
    levels |= {x: v.xreplace(levels) for x, v in change.items()}
    left = [x for x in unknowns if x not in levels]
    if len(left) > len(found.left):
        raise NoFormula("the equilibria are not isolated")
    if len(left) > 1:
        raise NoFormula(f"the equations do not reduce to one, but keep {left[0]} and {left[1]}")
    relations = [*rates.values(), *at_rest(rates, initial), *(k - v for k, v in change.items())]
    writer = _Writer(setting, names, levels, relations)
    if not left:
        return replace(writer.solution({keep: writer.short(levels[keep])}), absent=absent)
    factors = [x for x in powers(min(found.left, key=length)) if x.has(*left)]
    true = [x for x in factors if _solves(Solution(levels, left[0], x), rates, setting, present)]
    if not true:
        raise NoFormula("the equations allow none in which every compartment is occupied")
    if length(equation := sp.Mul(*true)) > 10 * _LONGEST:
        raise NoFormula("its polynomial is too long to be of use")
    return replace(writer.implicit(left[0], equation), absent=absent)


def _change_of_variable(setting: Setting, rates: Point) -> tuple[Point, Expr]:
    """The state to solve for last. For an incidence in (I/S)^h it is the ratio."""
    whole = sp.Tuple(*rates.values())
    odd = [x for x in whole.atoms(sp.Pow) if not x.exp.is_Integer] + [*whole.atoms(sp.Function)]
    buried = [x for x in rates if any(each.has(x) for each in odd)]
    infected = [x for x in buried if x in setting.infected]
    if len(buried) == 2 and len(infected) == 1:
        taken = {x.name for x in (*setting.states, *setting.values)}
        name = next((k for k in "xzuw" if k not in taken), "the ratio")
        ratio = sp.Symbol(f"{name}*", positive=True)
        return {infected[0]: ratio * next(x for x in buried if x not in infected)}, ratio
    new = sp.Tuple(*setting.written.new_infections.values())
    ill = [x for x in rates if x in setting.infected]
    chosen = buried or sorted(ill, key=lambda x: (x.name[0] != "I", not new.has(x)))
    return {}, (chosen or [*rates])[-1 if not chosen else 0]


def states_at(solution: Solution, point: Point) -> list[Point]:
    """Every state that the solution gives at these values, even if it is negative or complex."""
    unknown, found = solution.unknown, []
    for known in [{}] if unknown is None else [{unknown: x} for x in _roots(solution, point)]:
        for state, level in solution.levels.items():
            known[state] = substituted(level, point | known).evalf(30)
        found.append(known | dict.fromkeys(solution.absent, sp.S.Zero))
    return found


def _roots(solution: Solution, point: Point) -> list[Expr]:
    x, equation = solution.unknown, substituted(solution.equation, point)
    with contextlib.suppress(NoConvergence):
        if equation.is_polynomial(x):
            return sp.Poly(equation, x).nroots(30, 300, cleanup=False)
        grid = [sp.Float(10**k, 30) for k in np.arange(-9, 10, 0.5)]
        signs = np.sign([evaluate(equation, {x: at}).real for at in grid])
        ends = [grid[k : k + 2] for k in np.flatnonzero(signs[1:] * signs[:-1] < 0)]
        return [_bisected(equation, x, *pair) for pair in ends]
    return []


def _bisected(equation: Expr, x: Expr, low: Expr, high: Expr) -> Expr:
    sign = evaluate(equation, {x: low}).real > 0
    for _ in range(55):
        middle = (low + high) / 2
        same = (evaluate(equation, {x: middle}).real > 0) == sign
        low, high = (middle, high) if same else (low, middle)
    return low


def divisors(level: Expr, values: Point) -> list[Expr]:
    """The differences of parameters that it divides by."""
    below = [
        base for base, exponent in level.as_powers_dict().items() if sp.S(exponent).is_negative
    ]
    return [x for x in below if x.free_symbols <= values.keys() and not x.is_nonnegative]


def imbalance(rates: Point, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Each derivative, and the size of its terms."""
    parts = [numbers(terms(rate), [point])[0] for rate in rates.values()]
    return np.array([x.sum() for x in parts]), np.array([np.abs(x).sum() for x in parts])


def _solves(solution: Solution, rates: Point, setting: Setting, present: list[Expr]) -> bool:
    """Clearing denominators brings in factors whose roots are not equilibria."""
    for state, level in solution.levels.items():
        exponent = powers(level).get(solution.equation, 0)
        if exponent < 0 or (exponent > 0 and state in present):
            return False
    for point in setting.points[1:]:
        for state in states_at(solution, point):
            derivative, size = imbalance(rates, point | state)
            return bool(np.all(np.abs(derivative) <= 1e-8 * size))
    return True


class _Writer:
    """Puts a solution as papers do: in terms of R0, and each level in terms of those before it."""

    def __init__(
        self, setting: Setting, names: Point, levels: Point, relations: list[Expr]
    ) -> None:
        self.solved, self.relations = dict(levels), relations
        # Where R0 is a square root, it is its square that appears.
        self.names, self.squares = {}, {}
        for name, formula in names.items():
            k = formula.exp.q if formula.is_Pow and formula.exp.is_Rational else 1
            symbol = sp.Symbol(f"{name}^{k}", positive=True)
            self.names[symbol], self.squares[symbol] = formula**k, name**k
        sums = sp.Tuple(*names.values()).atoms(sp.Add)
        self.tidy = Tidier(setting.points[0] | dict.fromkeys(self.names, sp.Float(2)), sums)

    def solution(self, known: Point, unknown: Expr = None, equation: Expr = None) -> Solution:
        levels = {x: level.xreplace(self.squares) for x, level in self._levels(known).items()}
        return Solution(levels, unknown, equation and equation.xreplace(self.squares))

    def _levels(self, known: Point) -> Point:
        """The others after those that are `known`, each time the one with the shortest formula."""
        known = dict(known)
        forms = {x: [level] for x, level in self.solved.items() if x not in known}
        forms = {x: [self.short(v) if length(v) < 80 else v] for x, (v,) in forms.items()}
        unused = [*self.relations]
        while forms:
            for relation in [*unused]:
                if len(open_ := [x for x in forms if relation.has(x)]) == 1:
                    unused.remove(relation)
                    forms[open_[0]] += self._solved_for(open_[0], relation)
            state = min(forms, key=lambda x: min(map(self._cost, forms[x])))
            shortest = min(forms.pop(state), key=self._cost)
            known[state] = shortest if length(shortest) < 80 else self.tidy(shortest)
        return known

    def _cost(self, level: Expr) -> float:
        """A formula that divides by β₁ − β₂ is a last resort."""
        return length(level) + 100 * len(divisors(level, self.tidy.point))

    def _solved_for(self, state: Expr, relation: Expr) -> list[Expr]:
        top = sp.Mul(*(x for x, n in powers(relation).items() if n > 0 and x.has(state)))
        slope = top.diff(state)
        if slope.has(state) or slope == 0 or top == state:
            return []
        own = relation.diff(state)  # As the model has it, which may be the shorter.
        forms = [(top, slope), *([] if own.has(state) else [(relation, own)])]
        return [self.tidy(-x.xreplace({state: sp.S.Zero}) / by) for x, by in forms]

    def implicit(self, x: Expr, equation: Expr) -> Solution:
        if not equation.is_polynomial(x):
            raised = [each for each in equation.atoms(sp.Pow) if each.base == x][:1]
            plain = equation.xreplace(dict.fromkeys(raised, unknown := sp.Dummy()))
            if plain.has(x) or plain.diff(unknown).has(unknown):
                return self.solution({}, x, self.tidy(equation))
            power = self.short(-plain.xreplace({unknown: sp.S.Zero}) / plain.diff(unknown))
            self.solved = {k: v.xreplace({raised[0]: power}) for k, v in self.solved.items()}
            return self.solution({x: sp.Pow(power, 1 / raised[0].exp)})
        by_power = sp.collect(sp.expand(equation), x, evaluate=False)
        degree = max(int(power.as_coeff_exponent(x)[1]) for power in by_power)
        found = [self._with_names(by_power.get(x**k, sp.S.Zero)) for k in range(degree, -1, -1)]
        common = _common_factor(found)
        sign = -1 if evaluate(found[0] / common, self.tidy.point).real < 0 else 1
        found = [self.tidy(factored(sign * each / common)) for each in found]
        if degree == 1:
            root = self.tidy(-found[1] / found[0])
        elif degree == 2 and found[0].is_nonnegative and found[1].is_nonnegative:
            # The other root is never positive. This form does not cancel as a tends to 0.
            a, b, c = *found[:2], self.tidy(-found[2])
            root = 2 * c / (b + sp.sqrt(b**2 + 4 * a * c)) if b else sp.sqrt(c / a)
        else:
            equation = sp.Add(*(product([c, x**k]) for k, c in enumerate(reversed(found))))
            if length(equation) > _LONGEST:
                raise NoFormula(f"its polynomial, of degree {degree}, is too long to be of use")
            return self.solution({}, x, equation)
        return self.solution({x: root})

    def short(self, expr: Expr) -> Expr:
        forms = [self._with_names(expr)]
        for name, formula in self.names.items():
            longest = max(own := powers(formula), key=length, default=sp.S.One)
            if longest.is_Add and (count := powers(expr).get(longest)):
                forms.append(expr * (name / formula) ** (count // own[longest]))
        return min(map(self.tidy, forms), key=length)

    def _with_names(self, expr: Expr) -> Expr:
        """With each factor that is 0 where R0 is 1 as a multiple of R0 − 1."""
        for name, formula in self.names.items():
            excess = powers(formula - 1)
            longest = max((x for x, n in excess.items() if n == 1), key=length, default=sp.S.One)
            if longest.is_Add and powers(expr).get(longest, 0) > 0:
                expr = factored(expr * (name - 1) / (formula - 1))
        return expr


def _common_factor(coefficients: list[Expr]) -> Expr:
    factors = [powers(each) for each in coefficients if each != 0]
    bases = {base for each in factors for base in each if not base.is_number}
    return sp.Mul(*(base ** min(each.get(base, 0) for each in factors) for base in bases))
