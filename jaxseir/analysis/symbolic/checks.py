"""Each formula against the numerical engine, at random values. A mismatch is `NoFormula`."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from jaxseir.analysis.symbolic.disease_free import counters
from jaxseir.analysis.symbolic.endemic import Solution, imbalance, states_at
from jaxseir.analysis.symbolic.interpreter import TIME
from jaxseir.analysis.symbolic.scalars import Expr, evaluate, expanded
from jaxseir.analysis.symbolic.setting import Point, Setting, confirm, numbers

_STEP = 1e-4


def check_equations(setting: Setting, field: Point, definitions: Point, any_time: bool) -> None:
    """In random states, whose past is like their present."""
    points = setting.at_random_times(setting.points) if any_time else setting.points
    scale = np.abs(numbers(setting.written.initial.values(), points[:1])).max() or 1.0
    states = scale * 10 ** setting.random.uniform(-3, 0, (len(points), len(field)))
    engine = setting.local(points, states)[0]
    valid = np.isfinite(engine).all(1)

    def found() -> list[tuple[np.ndarray, np.ndarray]]:
        whole = sp.Tuple(*(expanded(rate, definitions) for rate in field.values()))
        by_name = {x.name: x for x in field}
        whole = whole.xreplace({x: by_name[x.name] for x in whole.atoms(AppliedUndef)})
        levels = (dict(zip(field, map(sp.Float, state), strict=True)) for state in states)
        rates = dict(zip(field, whole.args, strict=True))
        return [imbalance(rates, x | y) for x, y in zip(points, levels, strict=True)]

    ours, sizes = np.array(setting.timed(found)).transpose(1, 0, 2)[:, valid]
    confirm(ours, engine[valid], 1e-9 * sizes.real)


def check_matrices(setting: Setting, F: Expr, V: Expr) -> None:
    """Against JAX's own derivatives."""
    points = [setting.points[k] for k in setting.draws()]
    points = setting.at_random_times(points) if F.has(TIME) or V.has(TIME) else points
    engine = np.stack(setting.local(points, setting.rest.state[setting.draws()])[1:], 1)
    largest = np.abs(engine).max((1, 2, 3), keepdims=True)
    confirm(setting.timed(lambda: numbers([*F, *V], points)), engine, setting.rounding * largest)


def check_r0(setting: Setting, matrix: Expr) -> None:
    """It must be the spectral radius of this matrix."""
    points = [setting.points[k] for k in setting.draws()]
    values = setting.timed(lambda: numbers(matrix, points)).reshape(len(points), *matrix.shape)
    radii = np.abs(np.linalg.eigvals(np.nan_to_num(values))).max(1, initial=0)
    confirm(radii, setting.rest.r0[setting.draws()], 1e-12, 100 * setting.rounding)


def check_elasticities(setting: Setting, parts: Sequence[Expr], tables: Sequence[Point]) -> None:
    """Against central differences of the engine's R0."""
    ours, engine = [], []
    for point in [setting.points[k] for k in setting.draws()[1:5]]:
        table = tables[int(np.argmax(numbers(parts, [point])[0].real))]
        moved = [point | {x: point[x] * (1 + h)} for x in table for h in (-_STEP, _STEP)]
        moved = [x | {k: v.xreplace(x) for k, v in setting.assumed.items()} for x in moved]
        low, high = setting.rest_at(moved).r0.reshape(-1, 2).T
        slopes = (high - low) / (high + low) / _STEP
        formulas = setting.timed(lambda x=table, at=point: numbers(x.values(), [at])[0])
        ours += [*formulas[np.isfinite(slopes)]]
        engine += [*slopes[np.isfinite(slopes)]]
    confirm(np.array(ours), np.array(engine), setting.rounding / _STEP, 1e-4)


def check_endemic(setting: Setting, solution: Solution, names: Point) -> None:
    """Each root must be at rest in the equations, and each feasible one in the engine too."""
    rates = {x: v for x, v in setting.written.field.items() if x not in counters(setting)}

    def roots(points: Iterable[Point]) -> list[Point]:
        named = [x | {k: v.xreplace(x) for k, v in names.items()} for x in points]
        return [point | state for point in named for state in states_at(solution, point)]

    states = setting.timed(lambda: roots(filter(setting.holds, setting.points[1:])))
    balances = setting.timed(lambda: [imbalance(rates, x) for x in states])
    ours, sizes = np.reshape(balances, (-1, 2, len(rates))).transpose(1, 0, 2)
    confirm(ours, np.zeros(ours.shape), 1e-8 * np.real(sizes))
    levels = np.array([[evaluate(x.get(k, sp.S.One), {}) for k in setting.states] for x in states])
    if (feasible := np.all(np.isreal(levels) & (np.real(levels) >= 0), 1)).any():
        points = [x for x, flag in zip(states, feasible, strict=True) if flag]
        engine = setting.local(points, np.real(levels[feasible]))[0]
        engine = engine[:, [x in rates for x in setting.states]]
        confirm(0 * engine, engine, 1e-8 * np.real(sizes[feasible]), least=1)
