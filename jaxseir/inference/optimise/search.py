"""Find the best optimum of each problem: scan widely, descend roughly, then descend exactly."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core.errors import Code, InputError, SolveError, in_field
from jaxseir.core.options import StepBudget
from jaxseir.inference.optimise.optimiser import Minima, Scaling, minimise
from jaxseir.inference.options import STARTS
from jaxseir.inference.problem.objective import Local, Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.problem.ranges import Range, ranges
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.solve import START
from jaxseir.stats.scales import Array

AGREE = 0.01
"""Starts whose log-likelihoods end this close have found the same optimum."""

SAMPLE = 128

Point = Mapping[str, Any]
"""Values of some unknowns, by name."""


class Found(NamedTuple):
    """One problem's minima, best first. `trouble` says why no start could be solved."""

    minima: Minima
    scaling: Scaling
    trouble: str


class SearchSpace:
    """Where to look for one problem's optimum."""

    def __init__(self, problem: Problem, guess: Point) -> None:
        with in_field("guess"):
            self.problem, self.guess = problem, as_point(problem, guess, "guess")
        self._keys = [unknown.key for unknown in problem.unknowns]
        known = {key: self.guess[problem.columns(key)] for key in problem.free_keys}
        self.ranges = ranges(
            problem, {k: x.mean() for k, x in known.items() if np.isfinite(x).all()}
        )
        ends = np.array([[self._ends(key, at) for at in (0.0, 1.0)] for key in self._keys]).T
        low, high = np.sort(problem.scales.inside(ends), axis=0)
        timed = np.array([self.ranges[key].time for key in self._keys])
        middle = problem.scales.inside(ends.mean(0))
        with np.errstate(all="ignore"):
            unit = np.where(timed, np.ptp(ends, axis=0) / 4 / problem.scales.derivative(middle), 1)
        unit = np.where(unit > 0, np.minimum(unit, 1), 1)
        self.scaling = Scaling(np.where(timed, middle, (low + high) / 2), unit)

    def scatter(self, count: int, rng: np.random.Generator, widen: float) -> np.ndarray:
        """A Latin hypercube over the ranges, with some points near the defaults and the guess."""
        problem, scales = self.problem, self.problem.scales
        x = np.empty((count, len(problem.unknowns)))
        for key in problem.free_keys:
            columns, share = problem.columns(key), (rng.permutation(count) + 0.5) / count
            found = self._ends(key, share, widen)[:, None]
            low, high = scales.low[columns], scales.high[columns]
            if key in problem.model_keys:
                default = problem.fixed[key].ravel()[[problem.unknowns[c].place for c in columns]]
                nearby = default * np.exp(rng.normal(size=(count, 1)))
                # A default far outside the range would only make stiff members.
                reach, key_is_state = self.ranges[key], key in layout_of(problem.model).states
                fair = (np.abs(default) > reach.low / 300) & (np.abs(default) < 30 * reach.high)
                fair |= (np.abs(default) > reach.high) & np.isfinite(default) & key_is_state
                found = np.where(fair & (rng.random((count, 1)) < 0.2), nearby, found)
                flip = (low < 0) & (rng.random((count, 1)) < 0.5) & (not reach.time)
                found = np.where(flip, -found, found)
            with np.errstate(all="ignore"):
                within = np.where(low > 0, low * (high / low) ** share[:, None], np.nan)
                within = np.where(low > 0, within, low + (high - low) * share[:, None])
            outside = (found <= low) | (found >= high)
            x[:, columns] = np.where(outside & np.isfinite(within), within, found)
        z = scales.inside(x)
        guessed, near = scales.inside(self.guess), slice(0, count // 4)
        jitter = (
            rng.normal(size=z[near].shape)
            * self.scaling.unit
            * np.linspace(0, 1, count // 4)[:, None]
        )
        z[near] = np.where(np.isnan(self.guess), z[near], guessed + jitter)
        return z

    def _ends(self, key: str, share: Array, widen: float = 0.0) -> Array:
        reach: Range = self.ranges[key]
        if reach.time:
            return reach.low + (reach.high - reach.low) * (0.02 + 0.96 * share)
        low, high = reach.low / 10**widen, reach.high * 10 ** (widen / 2)
        value = low * (high / low) ** share
        return self.problem.latest_start() - value if key == START else value


def as_point(problem: Problem, values: Point, what: str) -> np.ndarray:
    """The unknowns that `values` gives, and NaN for the rest."""
    x = np.full(len(problem.unknowns), np.nan)
    for name, given in values.items():
        columns = problem.find(name)
        key = problem.unknowns[columns[0]].key
        if key == START:
            given = problem.clock.read(given, f"the {what} for start")
        value = as_numbers(name, given, problem.model.groups)
        if value.shape == problem.fixed[key].shape:
            value = value.ravel()[[problem.unknowns[at].place for at in columns]]
        if value.size not in (1, len(columns)) or not np.isfinite(value).all():
            raise InputError(f"the {what} for {name!r} must be finite, and one number an unknown")
        x[columns] = value.ravel()
    if (outside := (x < problem.scales.low) | (x > problem.scales.high)).any():
        at = outside.argmax()
        raise InputError(
            f"the {what} for {problem.labels[at]!r}, {x[at]:g}, is outside its bounds, "
            f"{problem.scales.low[at]:g} to {problem.scales.high[at]:g}",
            code=Code.OUT_OF_RANGE,
        )
    return x


class Search:
    """A search of all an objective's problems at once. `held` fixes entries of the point."""

    def __init__(
        self,
        objective: Objective,
        guess: Point,
        seed: int,
        held: Mapping[int, float] | None = None,
        advance: Callable[[int], None] = lambda _: None,
    ) -> None:
        self.objective, self.held, self.advance = objective, dict(held or {}), advance
        self.spaces = [SearchSpace(problem, guess) for problem in objective.problems]
        self.seed, self.troubles = seed, [""] * len(self.spaces)
        self.free = np.ones(len(objective.first.unknowns), bool)
        self.free[list(self.held)] = False
        self.scalings = Scaling(*map(np.stack, zip(*(t.scaling for t in self.spaces), strict=True)))

    def run(self, starts: int | Sequence[Point]) -> list[Found]:
        everyone = np.arange(len(self.spaces))
        if isinstance(starts, int):
            found = self._attempt(everyone, starts, widen=0)
            if (again := everyone[[not _settled(minima) for minima in found]]).size:
                for at, more in zip(again, self._attempt(again, starts, widen=1), strict=True):
                    found[at] = _sorted(
                        Minima(*map(np.concatenate, zip(found[at], more, strict=True)))
                    )
        else:
            found = self._descend(
                everyone, [self._given(t, starts) for t in self.spaces], len(starts)
            )
        return [
            Found(minima, space.scaling, "" if np.isfinite(minima.loss[0]) else trouble)
            for minima, space, trouble in zip(found, self.spaces, self.troubles, strict=True)
        ]

    def _attempt(self, chosen: np.ndarray, starts: int, widen: float) -> list[Minima]:
        count = max(min(96 * len(self.objective.first.free_keys), 768), 8 * starts) * (
            1 + 2 * widen
        )
        with self._short_budget(not widen):
            scanned = [self._scan(at, int(count), 2 * starts, widen) for at in chosen]
        return self._descend(chosen, scanned, starts, short=not widen)

    @in_field("starts")
    def _given(self, space: SearchSpace, starts: Sequence[Point]) -> np.ndarray:
        x = np.array([as_point(space.problem, start, "start") for start in starts])
        z = np.where(np.isnan(x), space.scaling.centre, space.problem.scales.inside(x))
        z[:, list(self.held)] = list(self.held.values())
        return z

    def _scan(self, at: int, count: int, keep: int, widen: float) -> np.ndarray:
        """The most promising of many points, each with the reporting that suits it."""
        objective, space = self.objective, self.spaces[at]
        # Seeded afresh, so that a problem's answer does not depend on its neighbours.
        z = space.scatter(count, np.random.default_rng([self.seed, int(widen)]), widen)
        z[:, list(self.held)] = list(self.held.values())
        if widen and objective.options.automatic:
            # If nearly all of a sample prove stiff, so is the model.
            solver = objective.solve(z[-SAMPLE:], at, fallback="all").options.solver
            objective.options = replace(objective.options, solver=solver)
            z = z if objective.options.automatic else z[: count // 3]
        seen = objective.evaluate(z, at)
        failed = ~np.isfinite(seen.loss)
        if failed.all():
            causes, counts = np.unique([seen.status, seen.culprit], axis=1, return_counts=True)
            status, culprit = causes[:, counts.argmax()]
            reason = explain(space.problem.model, status, culprit)
            self.troubles[at] = reason if status else "the likelihood is not finite"
        means, scales = seen.means, space.problem.scales
        x = scales.value(z)
        with np.errstate(all="ignore"):
            for part, rows in zip(objective.parts, space.problem.rows, strict=True):
                y = objective.y[at, part]
                for column in space.problem.columns(f"{rows.name}.reporting"):
                    if self.free[column] and np.isnan(space.guess[column]):
                        wanted = x[:, column] * np.nansum(y) / (means[:, part] @ ~np.isnan(y))
                        own = scales.take(column)
                        z[:, column] = np.nan_to_num(own.inside(wanted, 0.05)).clip(-30, 30)
                        means[:, part] *= (own.value(z[:, column]) / x[:, column])[:, None]
            score = np.nan_to_num(np.sum(objective.residuals(means, at) ** 2, 1), nan=np.inf)
        score[failed] = np.inf
        if np.isfinite(space.guess).any() and not failed[0]:
            score[0] = -1
        return z[np.argsort(score, kind="stable")[:keep]]

    def _descend(
        self, chosen: np.ndarray, points: list[np.ndarray], starts: int, short: bool = False
    ) -> list[Minima]:
        objective, each = self.objective, len(points[0])
        z, which = np.concatenate(points), np.repeat(chosen, each)
        rounds = 12 + sum(map(len, objective.first.breaks.values()))
        with self._short_budget(short):
            rough = self._minimise(objective.rough, z, which, rounds=rounds, tolerance=0.01)
        # Half are the best, and half are spread over the rest, in case the rough loss misleads.
        ranks = np.linspace(starts // 2, each - 1, starts - starts // 2, endpoint=each == starts)
        ranks = np.append(np.arange(starts // 2), np.round(ranks)).astype(int)
        order = np.argsort(rough.loss.reshape(-1, each), axis=1, kind="stable")[:, ranks]
        best = (order + each * np.arange(len(chosen))[:, None]).ravel()
        z, which = self._with_dispersions(rough.z[best], which[best]), which[best]
        with self._short_budget(short):
            exact = self._minimise(objective.local, z, which, prune=True, on_round=self.advance)
        parts = (np.split(part, len(chosen)) for part in exact)
        return [_sorted(Minima(*own)) for own in zip(*parts, strict=True)]

    def _minimise(
        self, evaluate: Callable[..., Local], z: np.ndarray, which: np.ndarray, **options: Any
    ) -> Minima:
        scaling = Scaling(self.scalings.centre[which], self.scalings.unit[which])
        options.setdefault("on_round", lambda _: self.advance(0))
        return minimise(evaluate, z, which, self.free, scaling, **options)

    def _with_dispersions(self, z: np.ndarray, which: np.ndarray) -> np.ndarray:
        objective = self.objective
        means = np.nan_to_num(objective.evaluate(z, which).means, nan=1.0)
        for part, family, _, columns in objective.dispersions(z, which):
            for at in (at for at in columns if self.free[at]):
                y = objective.y[which, part]
                with np.errstate(all="ignore"):
                    y = np.where(np.isnan(y).all(1, keepdims=True), 1, y)
                    dispersion = family.first_dispersion(y, means[:, part])
                z[:, at] = objective.scales.take((which, at)).inside(dispersion)
        return z

    @contextmanager
    def _short_budget(self, short: bool) -> Iterator[None]:
        """Wild trial points are stiff, and a whole block would wait for them."""
        objective, usual = self.objective, self.objective.options.budget
        if short:
            steps = 1500.0 + 10 * objective.data.grid.shape[1]
            objective.options = replace(objective.options, budget=StepBudget(150, steps))
        try:
            yield
        finally:
            objective.options = replace(objective.options, budget=usual)


def best_of(found: Found, model_name: str) -> np.ndarray:
    """The best point, or an error that says why there is none."""
    if not np.isfinite(found.minima.loss[0]):
        trouble = found.trouble or "the solve failed, or its derivatives are not finite"
        raise SolveError(f"{model_name} could not be solved from any starting point: {trouble}")
    return found.minima.z[0]


def as_starts(starts: object) -> int | list[Point]:
    if not isinstance(starts, Sequence):
        return STARTS.given(starts)
    if not 1 <= len(starts) <= STARTS.high or not all(isinstance(one, Mapping) for one in starts):
        message = f"starts must be a count from 1 to {STARTS.high}, or a list of mappings"
        raise InputError(message, field="starts")
    return list(starts)


def _sorted(minima: Minima) -> Minima:
    """Best first. Among equals, one that has converged leads."""
    order = np.argsort(minima.loss - 1e-4 * minima.converged, kind="stable")
    return Minima(*(part[order] for part in minima))


def _settled(minima: Minima) -> bool:
    agreeing = np.sum(minima.loss < minima.loss[0] + AGREE)
    return bool(minima.converged[0] and agreeing >= min(3, len(minima.loss)))
