"""A control problem as solves: a plan's cost, constraints and gradient for each member."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import InputError, SolveError
from jaxseir.formats import expression
from jaxseir.integrate import solvers
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.derivatives import solve_for_derivatives
from jaxseir.integrate.member import Plan
from jaxseir.model.model import Model
from jaxseir.model.parts import Flow, Rate, State, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import extended
from jaxseir.runtime.batches import Batch
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.tasks import Task
from jaxseir.studies import jacobian
from jaxseir.studies.control.optimiser import Trial, Weights
from jaxseir.studies.control.ramps import EvenTrialRamps, TrialRamps
from jaxseir.studies.jacobian import Ending, Slice
from jaxseir.studies.solving import Solving

FORWARD_COLUMNS = 4000
"""Past this many columns, reverse mode earns back its longer compilation within a search."""

# No name in a model file has a space, so these cannot clash with its own.
_KNOTS, _FINAL, _COST = "the knots", "the final cost", "the cost"
_WEIGHTS = ("the scale", "the penalty", "the multipliers", "the limits")

Levels = dict[str, np.ndarray]
"""Each control at each knot: the axes are the knot, then those of the parameter."""


class Outcome(NamedTuple):
    """What a plan comes to for each member.

    `used` has the caps' peaks, then the budgets' totals. `near_checks` has the columns of
    `Problem.limits`, with the highest level of a cap on either side of each check.
    """

    cost: np.ndarray
    used: np.ndarray
    near_checks: np.ndarray
    trajectories: dict[str, np.ndarray]


class _Layout(NamedTuple):
    """The parameters that hold the levels, and the outputs that the constraints read."""

    levels: tuple[str, ...]
    caps: tuple[str, ...]
    budgets: tuple[str, ...]


@dataclass(frozen=True)
class _Summed:
    """A rate summed over groups, and shared out again among `parts` of them."""

    rate: Rate
    parts: int = 1

    def __call__(self, t: Any, y: Any, p: Any) -> jax.Array:
        return jnp.sum(jnp.asarray(self.rate(t, y, p), float)) / self.parts


class Problem:
    """`limits` has a row for each member, and a column for each check of a cap, then budget."""

    def __init__(
        self,
        model: Model,
        batch: Batch,
        bounds: Mapping[str, tuple[np.ndarray, np.ndarray]],
        costs: tuple[Any, Any],
        cap: Mapping[str, float],
        budget: Mapping[str, float],
        knots: np.ndarray,
        solving: Solving,
    ) -> None:
        self.batch, self.bounds, self.knots, self.solving = batch, bounds, knots, solving
        working, self.layout = _working_model(model, bounds, costs, cap, budget, knots)
        needed = dict.fromkeys((_COST, _FINAL, *self.layout.caps, *self.layout.budgets))
        self.shown = {name: name for name in model.compartments}
        self.shown |= dict(zip(cap, self.layout.caps, strict=True))
        self.size = sum(len(knots) * low.size for low, _ in bounds.values())
        # Checked at the knots alone, a plan would zigzag to pass its cap in between.
        self.checks = _halved(knots) if cap else knots
        limits = [*np.repeat([*cap.values()], len(self.checks)), *budget.values()]
        self.limits = np.tile(limits, (batch.size, 1))
        # A cap takes about ten times as many iterations.
        columns = (
            self.size * batch.size * math.prod(layout_of(model).group_shape) * (10 if cap else 1)
        )
        reverse = columns > FORWARD_COLUMNS * (5 if jacobian.slow_to_reverse(model) else 1)
        self.plan = Plan(working, tuple(needed), solving.solver, reverse=reverse, dense=False)

    def levels(self, shares: np.ndarray) -> Levels:
        levels, offset = {}, 0
        for name, (low, high) in self.bounds.items():
            own = shares[offset : (offset := offset + len(self.knots) * low.size)]
            levels[name] = np.clip(low + own.reshape(-1, *low.shape) * (high - low), low, high)
        return levels

    def shares(self, levels: Levels) -> np.ndarray:
        """The nearest plan within the bounds."""
        parts = [
            (levels[name] - low) / np.where(high > low, high - low, 1)
            for name, (low, high) in self.bounds.items()
        ]
        return np.clip(np.concatenate([part.ravel() for part in parts]), 0, 1)

    def evaluate(self, shares: np.ndarray, weights: Weights) -> Trial:
        """The merit, as a mean over members, and its gradient by the shares."""
        given = np.array([weights.scale]), np.array([weights.penalty]), weights.multipliers
        batch = self._with(self.levels(shares), zip(_WEIGHTS, (*given, self.limits), strict=True))
        task = Task(("control", self.layout), partial(_judge, self.layout))
        reverse, solving = self.plan.reverse, self.solving.through(self.checks)
        count = 1 if reverse else self.size
        slices = solving.solve(self.plan, jacobian.seeded(batch, count), task).result
        shapes = {name: layout_of(self.plan.model).shapes[name] for name in self.layout.levels}
        judged = jacobian.assembled(slices, count, shapes, reverse)
        slopes = zip(judged.slopes["merit"].values(), self.bounds.values(), strict=True)
        gradient = np.concatenate([(g.mean(0) * (high - low)).ravel() for g, (low, high) in slopes])
        cost, excess = judged.extra
        if judged.status.any() or not np.isfinite(gradient).all():
            return Trial(shares, np.inf, np.zeros(self.size), np.nan, excess)
        merit = float(judged.results["merit"].mean())
        return Trial(shares, merit, gradient, float(cost.mean()), excess)

    def outcome(self, levels: Levels, what: str) -> Outcome:
        """Solve once more, for the true peaks and the trajectories."""
        model, times = self.plan.model, self.solving.times
        grid = np.union1d(times, _halved(_halved(self.checks)) if self.layout.caps else self.checks)
        outputs = tuple(dict.fromkeys((*self.plan.outputs, *self.shown.values())))
        plan = Plan(model, outputs, self.plan.solver, peaks=self.layout.caps)
        solution, stiff = self.solving.through(grid).solve(plan, self._with(levels))
        if (failed := np.flatnonzero(solution.status)).size:
            first, count = failed[0], self.batch.size
            who = f" for {failed.size:,} of {count:,} members" if self.batch.shape else ""
            reason = explain(model, solution.status[first], solution.culprit[first])
            raise SolveError(f"{what} failed{who} at t = {solution.reached[first]:g}: {reason}")
        if stiff.any():
            self.plan = replace(self.plan, solver=solvers.IMPLICIT)
        curves = {k: v.reshape(*v.shape[:2], -1).sum(-1) for k, v in solution.outputs.items()}
        spent = [curves[name].sum(1) for name in self.layout.budgets]
        used = [solution.peaks[name] for name in self.layout.caps] + spent
        cost = curves[_COST].sum(1) + curves[_FINAL][:, -1]
        for name in self.layout.caps:
            if name in layout_of(model).flows:
                curves[name][:, 1:] /= np.diff(grid)
                curves[name][:, 0] = curves[name][:, 1]
        shown = {k: curves[name][:, np.searchsorted(grid, times)] for k, name in self.shown.items()}
        near = [
            self._near_checks(grid, curves[name], solution.peak_times[name], solution.peaks[name])
            for name in self.layout.caps
        ]
        none = np.empty((len(cost), 0))
        used, near = np.column_stack([none, *used]), np.column_stack([none, *near, *spent])
        return Outcome(cost, used, near, shown)

    def _near_checks(
        self, grid: np.ndarray, curves: np.ndarray, peak_times: np.ndarray, peaks: np.ndarray
    ) -> np.ndarray:
        """The highest level of each member's curve in the two intervals that meet at each check."""
        begins = self.checks[:-1]
        highest = np.maximum.reduceat(curves, np.searchsorted(grid, begins), axis=1)
        at_peak = np.maximum(np.searchsorted(begins, peak_times, "right") - 1, 0)
        highest[np.arange(len(peaks)), at_peak] = peaks
        padded = np.pad(highest, ((0, 0), (1, 1)), "edge")
        return np.maximum(padded[:, :-1], padded[:, 1:])

    def _with(self, levels: Levels, others: Any = ()) -> Batch:
        given = zip((_KNOTS, *self.layout.levels), (self.knots, *levels.values()), strict=True)
        members = self.batch.members | {name: array[None] for name, array in given}
        return Batch(self.batch.shape, members | {k: v for k, v in others if v.size})


def _halved(times: np.ndarray) -> np.ndarray:
    return np.union1d(times, (times[1:] + times[:-1]) / 2)


def _judge(
    layout: _Layout, plan: Plan, values: Values, checks: Any, start: Any, accuracy: Accuracy
) -> Slice:
    scale, penalty, multipliers, limits = (values.get(name, jnp.zeros(0)) for name in _WEIGHTS)

    def merit(values: Values) -> tuple[State, Ending]:
        solution = solve_for_derivatives(plan, values, checks, start, accuracy)
        curves: State = {k: v.sum(range(1, v.ndim)) for k, v in solution.outputs.items()}
        cost = curves[_COST].sum() + curves[_FINAL][-1]
        used = [
            curves[name] / jnp.diff(checks, prepend=-jnp.inf)
            if name in layout_of(plan.model).flows
            else curves[name]
            for name in layout.caps
        ]
        used += [curves[name].sum(keepdims=True) for name in layout.budgets]
        excess = jnp.concatenate([jnp.zeros(0), *used]) / limits - 1
        # A cap counts once in all, as a budget does, however many times it is checked at.
        weight = np.concatenate([[], *(np.full(len(u), 1 / len(u)) for u in used)])
        pushed = jnp.maximum(multipliers + penalty * excess, 0)
        fine = jnp.sum(weight * (pushed**2 - multipliers**2)) / (2 * penalty)
        return {"merit": cost / scale + fine}, Ending(solution.status, extra=(cost, excess))

    return jacobian.one_slice(merit, layout.levels, plan.reverse, values)


def _working_model(
    model: Model,
    bounds: Mapping[str, tuple[np.ndarray, np.ndarray]],
    costs: tuple[Any, Any],
    cap: Mapping[str, float],
    budget: Mapping[str, float],
    knots: np.ndarray,
) -> tuple[Model, _Layout]:
    """The model with its controls' levels as parameters, and its costs as outputs."""
    groups = math.prod(layout_of(model).group_shape)
    flows, definitions = dict(model.flows), dict(model.definitions)

    def integral(name: str, given: Any, what: str) -> str:
        flows[name] = Flow(None, None, _Summed(_rate(model, given, what), groups))
        return name

    def level(name: str, given: Any, what: str) -> str:
        definitions[name] = _Summed(_rate(model, given, what))
        return name

    integral(_COST, costs[0], "the cost")
    level(_FINAL, "0" if costs[1] is None else costs[1], "the final cost")
    layout = _Layout(
        tuple(f"the levels of {name}" for name in bounds),
        tuple(
            text if text in layout_of(model).flows else level(f"cap {at}", text, "a cap")
            for at, text in enumerate(cap)
        ),
        tuple(
            text if text in layout_of(model).flows else integral(f"budget {at}", text, "a budget")
            for at, text in enumerate(budget)
        ),
    )
    parameters, ramps = {_KNOTS: knots}, []
    even = np.array_equal(knots, np.linspace(knots[0], knots[-1], len(knots)))
    for (name, (low, _)), levels in zip(bounds.items(), layout.levels, strict=True):
        parameters[levels] = np.broadcast_to(low, (len(knots), *low.shape))
        ramps.append((EvenTrialRamps if even else TrialRamps)(name, _KNOTS, value=levels))
    changed = {"flows": flows, "definitions": definitions, "changes": (*model.changes, *ramps)}
    return extended(model, parameters, dict.fromkeys(parameters, (None, None)), **changed), layout


def _rate(model: Model, given: Any, what: str) -> Rate:
    if callable(given):
        return given
    if not isinstance(given, str):
        raise InputError(f"{what} must be an expression or a function of (t, y, p): {given!r:.60}")
    return expression(given, model, what=what)
