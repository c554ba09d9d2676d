"""Find the best optimum of each problem: scan widely, descend roughly, then descend exactly.

1. Each unknown is swept over 45 powers of ten, to find where it acts at a rate that the data could
   show. A prior gives the range instead.
2. Some hundreds of points in those ranges, and round the defaults or a guess, are solved at once.
3. The best descend on the squared error of logarithms, which is well behaved far from the optimum.
4. `starts` of them descend on the likelihood itself. If fewer than three agree, it all runs again
   on wider ranges, by an implicit solver if nearly all of those points are stiff.
5. Of optima that are equally good, the one nearest the guess or the defaults is given.

The defaults and the guess are always among the starts, and no answer is worse than they are.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core.errors import InputError, SolveError, in_field
from jaxseir.core.options import StepBudget
from jaxseir.inference.optimise.descent import MANY, Method, descend
from jaxseir.inference.optimise.nearest import EQUAL, nearest
from jaxseir.inference.optimise.optimiser import Minima, Scaling, minimise
from jaxseir.inference.optimise.space import Point, SearchSpace, as_point
from jaxseir.inference.options import STARTS
from jaxseir.inference.problem.objective import Local, Objective
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.solve import MAYBE_STIFF

AGREE = 0.01
"""Starts whose log-likelihoods end this close have found the same optimum."""

SAMPLE = 128
CLOSE = 3.0


class Found(NamedTuple):
    """One problem's minima, best first. `trouble` says why no start could be solved."""

    minima: Minima
    scaling: Scaling
    trouble: str


class Search:
    """A search of all an objective's problems at once. `held` fixes entries of the point.

    A model is `demanding` once most points of a scan have needed more than a short budget of steps.
    """

    def __init__(
        self,
        objective: Objective,
        guess: Point,
        seed: int,
        held: Mapping[int, float] | None = None,
        advance: Callable[[int], None] = lambda _: None,
        method: Method | None = None,
    ) -> None:
        self.method, first = method or Method(), objective.first
        self.many = len(first.unknowns) > MANY or bool(first.pytrees)
        self.objective, self.held, self.advance = objective, dict(held or {}), advance
        self.spaces = [SearchSpace(problem, guess) for problem in objective.problems]
        self.demanding = False
        self.seed, self.troubles = seed, [""] * len(self.spaces)
        self.free = np.ones(len(objective.first.unknowns), bool)
        self.free[list(self.held)] = False
        for space in self.spaces:
            space.own[:, list(self.held)] = list(self.held.values())
            space.of_model &= self.free
        self.scalings = Scaling(*map(np.stack, zip(*(t.scaling for t in self.spaces), strict=True)))

    def run(self, starts: int | Sequence[Point]) -> list[Found]:
        everyone = np.arange(len(self.spaces))
        if self.objective.first.pytrees:
            found = [self._from_given_weights(at, starts) for at in everyone.tolist()]
            pairs = zip(found, self.spaces, strict=True)
            return [Found(minima, space.scaling, "") for minima, space in pairs]
        if isinstance(starts, int):
            starts = -(-starts // 4) if self.many else starts
            found = self._attempt(everyone, starts, widen=0)
            if (again := everyone[[not _settled(minima) for minima in found]]).size:
                for at, more in zip(again, self._attempt(again, starts, widen=1), strict=True):
                    found[at] = self._carried_on(at, _joined(found[at], more))
        else:
            given = [self._given(space, starts) for space in self.spaces]
            found = self._descend(everyone, given, len(starts))
        for at, space in enumerate(self.spaces):
            found[at] = self._no_worse_than_own(at, found[at])
            found[at] = nearest(self.objective, at, space, found[at], self.free)
        return [
            Found(minima, space.scaling, "" if np.isfinite(minima.loss[0]) else trouble)
            for minima, space, trouble in zip(found, self.spaces, self.troubles, strict=True)
        ]

    def _from_given_weights(self, at: int, starts: int | Sequence[Point]) -> Minima:
        """A network's weights have no ranges to scan, and may be too many for a curvature."""
        space = self.spaces[at]
        z = space.own[-1:].copy() if isinstance(starts, int) else self._given(space, starts)
        which = np.full(len(z), at)
        return _sorted(self._exactly(self._with_dispersions(z, which), which))

    def _attempt(self, chosen: np.ndarray, starts: int, widen: float) -> list[Minima]:
        count = max(min(96 * len(self.objective.first.free_keys), 768), 8 * starts) * (
            1 + 2 * widen
        )
        short = not (widen and self.demanding)
        with self._short_budget(short):
            scanned = [self._scan(at, int(count), 2 * starts, widen) for at in chosen]
        return self._descend(chosen, scanned, starts, len(self.spaces[0].own), short)

    @in_field("starts")
    def _given(self, space: SearchSpace, starts: Sequence[Point]) -> np.ndarray:
        x = np.array([as_point(space.problem, start, "start") for start in starts])
        z = np.where(np.isnan(x), space.scaling.centre, space.problem.scales.inside(x))
        z[:, list(self.held)] = list(self.held.values())
        return z

    def _scan(self, at: int, count: int, keep: int, widen: float) -> np.ndarray:
        """The user's own points and the most promising of many, with the reporting that suits."""
        objective, space = self.objective, self.spaces[at]
        # Seeded afresh, so that a problem's answer does not depend on its neighbours.
        rng, near = np.random.default_rng([self.seed, int(widen)]), count // 6
        z = np.concatenate([space.around(near, rng), space.scatter(count - near, rng, widen)])
        z[:, list(self.held)] = list(self.held.values())
        if widen and self.demanding and objective.options.automatic:
            # If nearly all of a sample prove stiff, so is the model.
            solver = objective.solve(z[-SAMPLE:], at, fallback="all").options.solver
            objective.options = replace(objective.options, solver=solver)
            z = z if objective.options.automatic else z[: count // 3]
        seen = objective.evaluate(z, at)
        failed = ~np.isfinite(seen.loss)
        self.demanding |= bool(np.isin(seen.status, MAYBE_STIFF).mean() > 0.5)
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
        # The sweep may have misjudged a range, so some from near the defaults always go on.
        own = len(space.own)
        score[own + np.argsort(score[own:near])[: keep // 6]] = -1
        score[:own] = -2
        return z[np.argsort(score, kind="stable")[: max(keep, own + 2)]]

    def _descend(
        self,
        chosen: np.ndarray,
        points: list[np.ndarray],
        starts: int,
        own: int = 0,
        short: bool = False,
    ) -> list[Minima]:
        """Each problem's first `own` points go all the way, and others make up the `starts`."""
        objective, each = self.objective, len(points[0])
        z, which = np.concatenate(points), np.repeat(chosen, each)
        rounds = 12 + min(sum(map(len, objective.first.breaks.values())), MANY)
        with self._short_budget(short):
            rough = self._minimise(objective.rough, z, which, rounds=rounds, tolerance=0.01)
        # Half are the best, and half are spread over the rest, in case the rough loss misleads.
        wanted, others = max(starts - own, 1), each - own
        ranks = np.linspace(wanted // 2, others - 1, wanted - wanted // 2, others == wanted)
        ranks = np.append(np.arange(wanted // 2), np.round(ranks)).astype(int)
        order = own + np.argsort(rough.loss.reshape(-1, each)[:, own:], 1, "stable")[:, ranks]
        order = np.hstack([order, np.tile(np.arange(own), (len(chosen), 1))])
        best = (order + each * np.arange(len(chosen))[:, None]).ravel()
        z, which = self._with_dispersions(rough.z[best], which[best]), which[best]
        with self._short_budget(short):
            exact = self._exactly(z, which, prune=True, on_round=self.advance)
        parts = (np.split(part, len(chosen)) for part in exact)
        return [_sorted(Minima(*own)) for own in zip(*parts, strict=True)]

    def _carried_on(self, at: int, minima: Minima) -> Minima:
        """The best point may have been held back by the short budget alone."""
        if self.demanding or minima.converged[0] or not np.isfinite(minima.loss[0]):
            return minima
        best = self._exactly(minima.z[:1], np.array([at]))
        return _joined(best, Minima(*(part[1:] for part in minima)))

    def _no_worse_than_own(self, at: int, minima: Minima) -> Minima:
        """The rough loss can lead away from a good point, and the search passes over stiff ones."""
        objective, space = self.objective, self.spaces[at]
        which, usual = np.full(len(space.own), at), objective.options
        objective.options = replace(usual, fallback="each", budget=None)
        try:
            z = self._with_dispersions(space.own.copy(), which)
            z = np.concatenate([z, space.own])
            loss = objective.evaluate(z, at, rows=False).loss
        finally:
            objective.options = usual
        # Their dispersions are only rough, so those that come close get a descent too.
        z = z[loss < minima.loss[0] + CLOSE]
        if not len(z):
            return minima
        solver = objective.solve(z, at, fallback="each").options.solver
        objective.options = replace(usual, solver=solver)
        found = _sorted(self._exactly(z, np.full(len(z), at)))
        if found.loss[0] < minima.loss[0] - EQUAL:
            return _joined(minima, found)
        objective.options = usual
        return minima

    def _exactly(self, z: np.ndarray, which: np.ndarray, **options: Any) -> Minima:
        """Descend the loss itself. Points of one problem come together."""
        if not self.many and self.method.optimizer is None:
            return self._minimise(self.objective.local, z, which, **options)
        found, tick = [], partial(self.advance, 0)
        for at in dict.fromkeys(which.tolist()):
            own, scaling = z[which == at], self.spaces[at].scaling
            found.append(descend(self.objective, at, own, self.free, scaling, self.method, tick))
        return Minima(*map(np.concatenate, zip(*found, strict=True)))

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


def _joined(*parts: Minima) -> Minima:
    return _sorted(Minima(*map(np.concatenate, zip(*parts, strict=True))))


def _sorted(minima: Minima) -> Minima:
    """Best first. Among equals, one that has converged leads."""
    order = np.argsort(minima.loss - 1e-4 * minima.converged, kind="stable")
    return Minima(*(part[order] for part in minima))


def _settled(minima: Minima) -> bool:
    agreeing = np.sum(minima.loss < minima.loss[0] + AGREE)
    return bool(minima.converged[0] and agreeing >= min(3, len(minima.loss)))
