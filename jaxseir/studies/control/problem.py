"""A control problem as solves: a plan's cost, constraints and gradient for each member."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import Code, InputError, SolveError, in_field
from jaxseir.core.options import SolveOptions
from jaxseir.formats import expression
from jaxseir.model.model import Model
from jaxseir.model.parts import Change, Rate, Values
from jaxseir.model.spec import layout_of, unchecked
from jaxseir.model.transforms import extended
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.saving import Reduced, Save
from jaxseir.simulation.solve import Solution, solve
from jaxseir.studies.control.optimiser import Trial, Weights
from jaxseir.studies.control.ramps import EvenTrialRamps, Ramps, TrialRamps
from jaxseir.studies.measures import integral

FORWARD_COLUMNS = 4000
"""Past this many columns, reverse mode earns back its longer compilation within a search."""

# No name in a model file has a space, so these cannot clash with its own.
_KNOTS, _FINAL, _COST = "the knots", "the final cost", "the cost"
_WEIGHTS = ("the scale", "the penalty", "the multipliers", "the limits")

Levels = dict[str, np.ndarray]
"""Each control at each knot: the axes are the knot, then those of the parameter."""
Bounds = Mapping[str, tuple[np.ndarray, np.ndarray]]


class Outcome(NamedTuple):
    """What a plan comes to for each member.

    `used` has the caps' peaks, then the budgets' totals. `near_checks` has the columns of
    `Problem.limits`, with the highest level of a cap on either side of each check.
    """

    cost: np.ndarray
    used: np.ndarray
    near_checks: np.ndarray
    trajectories: Arrays


class Problem:
    """`limits` has a row for each member, and a column for each check of a cap, then budget."""

    def __init__(
        self,
        model: Model,
        batch: Batch,
        bounds: Bounds,
        costs: tuple[str | Rate, str | Rate | None],
        cap: Mapping[str, float],
        budget: Mapping[str, float],
        knots: np.ndarray,
        options: SolveOptions,
    ) -> None:
        self.batch, self.bounds, self.knots = batch, bounds, knots
        costed, self.caps, self.budgets = _with_costs(model, *costs, cap, budget)
        self.inputs = {name: f"the levels of {name}" for name in bounds}
        self.size = sum(len(knots) * low.size for low, _ in bounds.values())

        def changes(kind: type[Ramps]) -> tuple[Change, ...]:
            return *model.changes, *(kind(k, _KNOTS, value=v) for k, v in self.inputs.items())

        added = self._parameters(self.levels(np.zeros(self.size)))
        unbounded = dict.fromkeys(added, (None, None))
        self.model = extended(costed, added, unbounded, changes=changes(Ramps))
        even = np.array_equal(knots, np.linspace(knots[0], knots[-1], len(knots)))
        self.trial = unchecked(self.model, changes=changes(EvenTrialRamps if even else TrialRamps))
        self.outputs = tuple(dict.fromkeys((_COST, _FINAL, *self.caps, *self.budgets)))
        self.shown = {name: name for name in model.compartments}
        self.shown |= dict(zip(cap, self.caps, strict=True))
        # Checked at the knots alone, a plan would zigzag to pass its cap in between.
        self.checks = _halved(knots) if cap else knots
        limits = [*np.repeat([*cap.values()], len(self.checks)), *budget.values()]
        self.limits = np.tile(limits, (batch.size, 1))
        # `solve` weighs a compilation against one Jacobian, but a search takes hundreds, and ten
        # times as many with a cap.
        columns = self.size * batch.size * math.prod(layout_of(model).group_shape)
        work = columns * (10 if cap else 1)
        self.options, self.mode = options, "reverse" if work > FORWARD_COLUMNS else options.mode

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
        batch = self._batch(self.levels(shares), *given, self.limits)
        merit = partial(_merit, self.caps, self.budgets, layout_of(self.model).flows)
        save = Save(self.checks, self.knots[0], self.outputs, reduce=merit, stops=True)
        options = replace(self.options, mode=self.mode)
        solved = solve(self.trial, batch, save, options, [*self.inputs.values()])
        by_level = zip(solved.jacobian["merit"].values(), self.bounds.values(), strict=True)
        gradient = np.concatenate([(g.mean(0) * (b - a)).ravel() for g, (a, b) in by_level])
        cost, excess = float(solved.extra["cost"].mean()), solved.extra["excess"]
        if solved.status.any() or not np.isfinite(gradient).all():
            return Trial(shares, np.inf, np.zeros(self.size), np.nan, excess)
        return Trial(shares, float(solved.outputs["merit"].mean()), gradient, cost, excess)

    def outcome(self, levels: Levels, times: np.ndarray, what: str) -> Outcome:
        """Solve once more, for the true peaks and the trajectories at `times`.

        The knots are events here, and all else is read at `fine`, so `times` changes nothing.
        """
        fine = _halved(_halved(self.checks)) if self.caps else self.checks
        grid = np.union1d(times, fine)
        outputs = tuple(dict.fromkeys((*self.outputs, *self.shown.values())))
        save = Save(grid, self.knots[0], outputs, self.caps)
        solved = solve(self.model, self._batch(levels), save, self.options)
        if (failed := np.flatnonzero(solved.status)).size:
            first, count = int(failed[0]), self.batch.size
            who = f" for {failed.size:,} of {count:,} members" if self.batch.shape else ""
            reason = explain(self.model, solved.status[first], solved.culprit[first])
            raise SolveError(f"{what} failed{who} at t = {solved.reached[first]:g}: {reason}")
        self.options = solved.options
        curves = {k: v.reshape(*v.shape[:2], -1).sum(-1) for k, v in solved.outputs.items()}
        spent = [curves[name].sum(1) for name in self.budgets]
        cost = curves[_COST].sum(1) + curves[_FINAL][:, -1]
        near, at_fine = [], np.searchsorted(grid, fine)
        for name in self.caps:
            if name in layout_of(self.model).flows:
                rates = np.add.reduceat(curves[name][:, 1:], at_fine[:-1], axis=1) / np.diff(fine)
                curves[name] = rates[:, np.maximum(np.searchsorted(fine, grid) - 1, 0)]
            peak = solved.peak_times[name], solved.peaks[name]
            near.append(self._near_checks(fine, curves[name][:, at_fine], *peak))
        shown = {k: curves[name][:, np.searchsorted(grid, times)] for k, name in self.shown.items()}
        none, peaks = np.empty((len(cost), 0)), [solved.peaks[name] for name in self.caps]
        used, near = (np.column_stack([none, *caps, *spent]) for caps in (peaks, near))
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

    def _parameters(self, levels: Levels) -> Arrays:
        return {_KNOTS: self.knots} | {self.inputs[name]: level for name, level in levels.items()}

    def _batch(self, levels: Levels, *weights: np.ndarray) -> Batch:
        members = self.batch.members | {k: v[None] for k, v in self._parameters(levels).items()}
        members |= {k: v for k, v in zip(_WEIGHTS, weights, strict=False) if v.size}
        return Batch(self.batch.shape, members)


def _halved(times: np.ndarray) -> np.ndarray:
    return np.union1d(times, (times[1:] + times[:-1]) / 2)


def _merit(
    caps: tuple[str, ...],
    budgets: tuple[str, ...],
    flows: tuple[str, ...],
    solution: Solution,
    values: Values,
    checks: jax.Array,
) -> Reduced:
    scale, penalty, multipliers, limits = (jnp.asarray(values.get(k, [])) for k in _WEIGHTS)
    curves = {name: curve.sum(range(1, curve.ndim)) for name, curve in solution.outputs.items()}
    cost, widths = curves[_COST].sum() + curves[_FINAL][-1], jnp.diff(checks, prepend=-jnp.inf)
    used = [curves[name] / widths if name in flows else curves[name] for name in caps]
    used += [curves[name].sum(keepdims=True) for name in budgets]
    excess = jnp.concatenate([jnp.zeros(0), *used]) / limits - 1
    # A cap counts once in all, as a budget does, however many times it is checked at.
    weight = np.concatenate([[], *(np.full(len(u), 1 / len(u)) for u in used)])
    shifted = jnp.maximum(multipliers + penalty * excess, 0)
    term = jnp.sum(weight * (shifted**2 - multipliers**2)) / (2 * penalty)
    return Reduced({"merit": cost / scale + term}, {"cost": cost, "excess": excess})


def _with_costs(
    model: Model,
    cost: str | Rate,
    final_cost: str | Rate | None,
    cap: Mapping[str, float],
    budget: Mapping[str, float],
) -> tuple[Model, tuple[str, ...], tuple[str, ...]]:
    """The model with its costs as outputs, and the outputs that the caps and the budgets read."""
    flows, definitions = dict(model.flows), dict(model.definitions)

    def add(name: str, given: str | Rate, what: str, field: str) -> str:
        if field in ("cap", "budget") and given in layout_of(model).flows:
            return str(given)
        if not isinstance(given, str) and not callable(given):
            message = f"{what} must be an expression or a function of (t, y, p): {given!r:.60}"
            raise InputError(message, code=Code.WRONG_TYPE, field=field)
        with in_field(field):
            rate = expression(given, model, what=what) if isinstance(given, str) else given
        if field in ("cost", "budget"):
            flows[name] = integral(model, rate)
        else:
            definitions[name] = lambda t, y, p: jnp.sum(jnp.asarray(rate(t, y, p), float))
        return name

    add(_COST, cost, "the cost", "cost")
    add(_FINAL, "0" if final_cost is None else final_cost, "the final cost", "final_cost")
    caps = tuple(add(f"cap {at}", text, "a cap", "cap") for at, text in enumerate(cap))
    budgets = tuple(add(f"budget {at}", v, "a budget", "budget") for at, v in enumerate(budget))
    return unchecked(model, flows=flows, definitions=definitions), caps, budgets
