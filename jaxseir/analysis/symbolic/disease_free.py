"""The disease-free state in closed form. Of several, it is the one that the engine reaches."""

import numpy as np
import sympy as sp

from jaxseir.analysis.structure import accumulators
from jaxseir.analysis.symbolic.elimination import Inconsistent, at_rest, eliminate
from jaxseir.analysis.symbolic.factoring import Tidier, terms
from jaxseir.analysis.symbolic.interpreter import TIME
from jaxseir.analysis.symbolic.limits import NoFormula
from jaxseir.analysis.symbolic.scalars import Expr, evaluate, substituted
from jaxseir.analysis.symbolic.setting import Assume, Point, Setting, confirm, numbers
from jaxseir.model.spec import layout_of

_FEW = sp.Float("1e-60", 30)


def counters(setting: Setting) -> list[Expr]:
    """The states that nothing depends on."""
    layout = layout_of(setting.model)
    flags = layout.mask(layout.states, accumulators(setting.model))
    return [x for x, flag in zip(setting.states, flags, strict=True) if flag]


def near_rest(setting: Setting) -> Point:
    """The engine's disease-free state at the model's values, with a trace of each who is absent."""
    levels = zip(setting.states, setting.rest.state[0], strict=True)
    return {x: sp.Float(level, 30) if level else _FEW for x, level in levels}


def at_zero(expr: Expr, empty: list[Expr]) -> Expr:
    """The limit as these states tend to 0 together."""
    value = substituted(expr, dict.fromkeys(empty, sp.S.Zero))
    if not value.has(sp.nan, sp.zoo, sp.oo):
        return value
    small = sp.Dummy(positive=True)
    try:
        value = sp.limit(expr.xreplace(dict.fromkeys(empty, small)), small, 0)
    except (NotImplementedError, ValueError, TypeError, RecursionError):
        value = sp.nan
    if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.Limit):
        raise NoFormula("the rates have no finite slope where nobody is infected")
    return value


def disease_free(setting: Setting) -> dict[Expr, Expr]:
    """Each state's level, checked against the engine. A counter that never rests is left out."""
    written, infected, near = setting.written, setting.infected, near_rest(setting)
    fixed = setting.of(written.disease_free) | dict.fromkeys(infected, sp.S.Zero)
    field = {x: v for x, v in written.field.items() if x not in fixed}
    for flow in written.flows:  # As in the engine, cases that are imported drain nobody.
        if flow.target in infected and flow.source in field:
            field[flow.source] += flow.rate
    field = {x: setting.on_branch(v, near) for x, v in setting.of(field).items()}
    field = {x: at_zero(v, infected).xreplace(fixed) for x, v in field.items()}
    restless = [x for x in counters(setting) if field.pop(x, 0) != 0]
    if sp.Tuple(*field.values()).has(TIME):
        raise NoFormula("without the infection the model follows the seasons, and never rests")

    start, point = setting.of(written.uninfected), setting.points[0] | near
    initial = numbers(written.initial.values(), setting.points[:1])
    size = max(np.abs(setting.rest.state[0]).sum(), np.abs(initial).sum())
    sizes = setting.points[0] | {x: abs(v) + 1e-2 * size for x, v in near.items()}
    doubts: list[Expr] = []

    def choose(factors: list[Expr]) -> list[Expr]:
        zero = [x for x in factors if _vanishes(x, point, sizes, 10 * setting.rounding)]
        doubts.extend(x for x in zero if not x.has(*field))
        return sorted((x for x in zero if x.has(*field)), key=sp.count_ops)[:1]

    try:
        found = eliminate(at_rest(field, start), [*field], choose)
        levels = found.substituted()
        roots = _roots(found.left, [x for x in field if x not in levels], point, size)
        levels = start | fixed | roots | {x: v.xreplace(roots) for x, v in levels.items()}
        tidy = Tidier(setting.points[0])
        levels = {x: tidy(levels[x]) for x in setting.states if x not in restless}
        setting.conditions = {x.xreplace(levels) for x in setting.conditions} - {sp.true}
        # Such as a population that would die out in some draws.
        for level in levels.values():
            values = np.real(numbers([level], [setting.points[k] for k in setting.draws()]))
            setting.conditions |= (
                {level >= 0} if values.max(initial=0) > 0 > values.min(initial=0) else set()
            )
        draws = setting.draws()
        engine = setting.rest.state[draws][:, [x in levels for x in setting.states]]
        ours = numbers(levels.values(), [setting.points[k] for k in draws])
        confirm(ours, engine, setting.rounding * (size + np.abs(engine).sum(1, keepdims=True)))
    except NoFormula as error:
        _assume_what_is_special(setting, doubts, [*field.values()])
        if isinstance(error, Inconsistent):
            raise NoFormula(
                "no solution was found that is the state the model settles in"
            ) from None
        raise
    return levels


def _vanishes(expr: Expr, point: Point, sizes: Point, share: float) -> bool:
    scale = sum(abs(evaluate(term, sizes)) for term in terms(expr))
    return abs(evaluate(expr, point)) <= share * scale


def _roots(equations: list[Expr], unknowns: list[Expr], point: Point, size: float) -> Point:
    if not unknowns:
        return {}
    degrees = [sp.degree(x, unknowns[0]) for x in equations if x.is_polynomial(*unknowns)]
    if len(unknowns) == len(equations) == 1 and max(degrees, default=0) <= 2:
        try:
            roots = sp.solve(equations[0], unknowns[0], check=False, simplify=False)
        except NotImplementedError:
            roots = []
        for root in roots:
            if abs(evaluate(root - unknowns[0], point)) < 1e-7 * size:
                return {unknowns[0]: root}
    raise NoFormula(f"the level of {unknowns[0]} without the infection has no closed form")


def _assume_what_is_special(setting: Setting, doubts: list[Expr], field: list[Expr]) -> None:
    """A rate of 0, or births that equal deaths, give a state that other values do not."""
    for doubt in doubts:
        for symbol in sorted(doubt.free_symbols & setting.values.keys(), key=str):
            if not (slope := doubt.diff(symbol)).has(symbol):
                raise Assume({symbol: sp.factor(-doubt.xreplace({symbol: sp.S.Zero}) / slope)})
    used = setting.exactly(sp.Tuple(*field).free_symbols)
    if zeros := {symbol: value for symbol, value in used.items() if value == 0}:
        raise Assume(zeros)
