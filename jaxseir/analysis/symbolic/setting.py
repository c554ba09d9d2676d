"""A translated model at its values, and the engine's numbers at random values near those."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import TypeVar

import jax
import numpy as np
import sympy as sp

from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.resting import Resting, at_rest, resting
from jaxseir.analysis.structure import is_periodic
from jaxseir.analysis.symbolic.interpreter import TIME
from jaxseir.analysis.symbolic.limits import NoFormula, within
from jaxseir.analysis.symbolic.scalars import Expr, evaluate, rational, substituted
from jaxseir.analysis.symbolic.translation import Translation
from jaxseir.model.dynamics import MEMORY, Instant, Memory
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import a_trace, infected_states, rates
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, map_batch

T = TypeVar("T")

USABLE = (Rest.SETTLED, Rest.IMPORTED, Rest.IMPROPER)
SPREADS = np.array([0, 1, 1, 1, 0.5, 0.5, 0.2, 0.2, 0.05, 0.05, 0.01, 0.001])
"""The sd of the logarithm of each value, in each draw. The first draw is the values themselves."""
_STATE, _TIME = ".state", ".time"

Point = dict[Expr, Expr]


class Assume(Exception):
    """There is no formula for all values, but there may be one with these symbols replaced."""

    def __init__(self, replaced: Mapping[Expr, Expr]) -> None:
        self.replaced = dict(replaced)


class Setting:
    """What the search for each formula, and its check, work from.

    Attributes:
        assumed: Symbols that formulas are without, such as an exponent that must be 1.
        conditions: What formulas hold under, where the model branches on its values.
        points: Each draw's values, by symbol.
    """

    def __init__(
        self,
        model: Model,
        written: Translation,
        batch: Batch,
        at: float,
        memory: Memory | None,
        assumed: Mapping[Expr, Expr],
        seconds: float,
    ) -> None:
        self.model, self.written, self.at, self.memory = model, written, at, memory
        self.assumed, self.conditions, self._batch = dict(assumed), set(), batch
        self.seconds = seconds
        self.states, self.infected = written.states, written.infected
        self.values = {x: v for x, v in written.values.items() if x not in assumed}
        # A periodic model's state and threshold are found by solving, and so to fewer digits.
        self.rounding = 1e-6 if is_periodic(model) else 1e-9
        self.random = np.random.default_rng(0)
        layout, self._places = layout_of(model), {}
        for name in layout.defaults:
            for place, label in enumerate(layout.labels(name)):
                self._places[f"{label}(0)" if name in layout.states else label] = name, place
        self.points = [self._drawn(spread) for spread in SPREADS]

    def _drawn(self, spread: float) -> Point:
        point = {TIME: sp.Float(self.at)}
        for symbol, value in self.values.items():
            low, high = layout_of(self.model).bounds[self._places[symbol.name][0]]
            step, value = spread * self.random.standard_normal(), float(value)
            drawn = value * np.exp(step) if value else 0.1 * abs(step)
            inside = drawn if low < drawn < high else value * np.exp(-step)
            point[symbol] = sp.Float(inside if low < inside < high else value, 30)
        return point | {x: substituted(value, point) for x, value in self.assumed.items()}

    def of(self, formulas: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Some of the translation's, under what is assumed."""
        return {x: self.on_branch(substituted(v, self.assumed)) for x, v in formulas.items()}

    def on_branch(self, expr: Expr, state: Point | None = None) -> Expr:
        """Each branch that the values decide, or this `state`, as it is taken there."""
        point = self.points[0] | (state or {})

        def branches(each: Expr) -> bool:
            kinds = (sp.Min, sp.Max, sp.Abs) if state and each.has(*state) else ()
            return isinstance(each, (sp.Piecewise, *kinds))

        def taken(each: Expr) -> Expr:
            cases, passed = each.rewrite(sp.Piecewise), []
            if not isinstance(cases, sp.Piecewise):
                return cases
            pairs: Expr = cases.args
            for value, when in pairs:
                if not when.free_symbols <= point.keys() - {TIME}:
                    return each
                if substituted(when, point) == sp.true:
                    self.conditions |= {*passed, when} - {sp.true}
                    return value
                passed.append(~when)
            return each

        return expr.replace(branches, taken)

    def timed(self, work: Callable[[], T]) -> T:
        return within(self.seconds, work)

    def draws(self) -> list[int]:
        """Those in which the engine has an R0, and the conditions hold."""
        usable = np.isin(self.rest.status, USABLE)
        return [k for k, point in enumerate(self.points) if usable[k] and self.holds(point)]

    def holds(self, point: Point) -> bool:
        return all(substituted(each, point) == sp.true for each in self.conditions)

    def exactly(self, symbols: Iterable[Expr]) -> Point:
        return {x: self.values[x] for x in symbols if x in self.values}

    def batch(self, points: list[Point]) -> Batch:
        members = {k: v.repeat(len(points), 0) for k, v in self._batch.members.items()}
        for symbol in self.written.values:
            name, place = self._places[symbol.name]
            members[name].reshape(len(points), -1)[:, place] = [float(x[symbol]) for x in points]
        return Batch((len(points),), members)

    @cached_property
    def rest(self) -> Resting[np.ndarray]:
        """The engine's R0 and disease-free state in each draw."""
        return self.rest_at(self.points)

    def rest_at(self, points: list[Point]) -> Resting[np.ndarray]:
        batch = self.batch(points)
        if self.memory is None:
            return at_rest(self.model, batch, self.at)
        found = map_batch(partial(_resting, self.memory), self.model, batch, self.at)
        return jax.tree.map(np.asarray, found)

    def local(self, points: list[Point], states: np.ndarray) -> list[np.ndarray]:
        """The engine's derivative in each state, and its F and V there without the infected."""
        times = np.array([float(point[TIME]) for point in points])
        batch = Batch((len(points),), self.batch(points).members | {_STATE: states, _TIME: times})
        return [*map(np.asarray, map_batch(partial(_local, self.memory), self.model, batch, 0.0))]

    def at_random_times(self, points: list[Point]) -> list[Point]:
        times = self.at + 10 ** self.random.uniform(-1, 2.5, len(points))
        return [x | {TIME: rational(t)} for x, t in zip(points, times, strict=True)]


def numbers(formulas: Iterable[Expr], points: Iterable[Point]) -> np.ndarray:
    """A row for each point."""
    formulas = [*formulas]
    return np.array([[evaluate(each, point) for each in formulas] for point in points])


def confirm(
    ours: np.ndarray,
    engine: np.ndarray,
    slack: float | np.ndarray = 0.0,
    rtol: float = 1e-7,
    least: int = 3,
) -> None:
    """Refuse a formula that is not the engine's number in every draw, or that too few test."""
    if len(engine) < least:
        raise NoFormula("too few random values were valid to check the formula that was found")
    if not np.all(np.abs(ours.reshape(engine.shape) - engine) <= rtol * np.abs(engine) + slack):
        raise NoFormula("the formula that was found does not match the numbers at random values")


def _resting(memory: Memory, model: Model, values: Values, t: Time) -> Resting[jax.Array]:
    return resting(model, {**values, MEMORY: memory}, t)


def _local(memory: Memory | None, model: Model, given: Values, _: Time) -> list[jax.Array]:
    layout, values = layout_of(model), {**given, MEMORY: memory}
    t, state = values.pop(_TIME), layout.unpack(values.pop(_STATE), layout.states)
    derivative = pack(Instant(model, t, state, values).derivative, layout.states)
    if not model.infected:
        return [derivative]
    few = np.full(layout.size(infected_states(model)), a_trace(derivative))
    return [derivative, *jax.jacfwd(lambda x: rates(model, t, state, values, x))(few)]
