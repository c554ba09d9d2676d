"""Backtests of fits: fit afresh to what was known at each origin."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxseir.core.errors import DataError, Error, InputError, SolveError, in_field, warn
from jaxseir.core.progress import Progress, tracking
from jaxseir.inference.forecast.ahead import Ahead
from jaxseir.inference.forecast.origins import Case
from jaxseir.inference.forecast.prediction import future_rows, predict
from jaxseir.inference.forecast.rolling import run_backtest
from jaxseir.inference.forecast.scores import Backtest
from jaxseir.inference.observation.series import Rows, Series
from jaxseir.inference.optimise.descent import Method
from jaxseir.inference.optimise.search import Search, best_of
from jaxseir.inference.options import BACKTEST_DRAWS, STARTS
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.others import unsupported
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.optimum import Optimum, generator, settle
from jaxseir.stats.scores import LEVELS

BATCH = 32

Answer = Mapping[str, Ahead] | Error
Refitted = Iterator[tuple[Case, Optimum | Error]]


@dataclass(frozen=True)
class Refitter:
    """Runs the whole search again, since starting from the full fit would leak the future."""

    method: Method

    @property
    def steps(self) -> int:
        """Of progress, for each case."""
        return STARTS.default

    def __call__(self, earlier: Mapping[Case, Problem], advance: Callable[[int], None]) -> Refitted:
        alike: dict[Hashable, list[Case]] = {}
        for case, problem in earlier.items():
            alike.setdefault(problem.signature, []).append(case)
        for cases in alike.values():
            for at in range(0, len(cases), BATCH):
                yield from self._batch({c: earlier[c] for c in cases[at : at + BATCH]}, advance)

    def _batch(self, earlier: Mapping[Case, Problem], advance: Callable[[int], None]) -> Refitted:
        objective = Objective([*earlier.values()])
        searches = Search(objective, {}, 0, None, advance, self.method).run(STARTS.default)
        for at, ((case, problem), found) in enumerate(zip(earlier.items(), searches, strict=True)):
            what = f"the fit{f' of {case.place}' * (case.place != '')} up to {words(problem)}"
            try:
                z = best_of(found, what)
                if not found.minima.converged[0]:
                    warn(f"{what} has not converged")
                yield case, Optimum(problem, settle(objective, at, z, found.scaling)[0])
            except SolveError as error:
                yield case, error


def backtest(
    optima: Optimum | Mapping[Hashable, Optimum],
    refit: Refitter,
    horizon: float,
    origins: object,
    n: int,
    seed: int | None,
    progress: Progress,
    pull_back: bool = True,
    **tables: object,
) -> Backtest:
    """Of one fit, or of each place's. `tables` are the keywords of `run_backtest`."""
    named: Mapping[Hashable, Optimum] = optima if isinstance(optima, Mapping) else {"": optima}
    problems = {place: optimum.problem for place, optimum in named.items()}
    rng, n = generator(seed), BACKTEST_DRAWS.check(n)
    for problem in problems.values():
        future_rows(problem, horizon)
        if problem.setup.others and problem.setup.others.labels:
            why = "which have seen the rows after its origins. Backtest all the fits together"
            raise unsupported("one data set's backtest", why)

    def forecast(case: Case, then: Optimum) -> dict[str, Ahead]:
        whole = problems[case.place]
        came = _rows_ahead(whole, case, horizon)
        if not came:
            return {}
        predicted = predict(then, then.sample(n, rng), came, np.array(LEVELS), rng, None, pull_back)
        return {
            rows.name: Ahead(whole.clock.shown(rows.ends), *found[:2], rows.spacing, rows.columns)
            for rows, found in zip(came, predicted, strict=True)
        }

    def forecaster(cases: list[Case]) -> list[Answer]:
        answers: dict[Case, Answer] = {}
        earlier = {}
        for case in cases:
            try:
                earlier[case] = _as_it_stood(named[case.place], case)
            except InputError as error:
                if case.place == "":
                    raise
                answers[case] = error
        with tracking(progress, "backtest", 2 * refit.steps * len(earlier)) as advance:
            for case, then in refit(earlier, advance):
                try:
                    answers[case] = then if isinstance(then, Error) else forecast(case, then)
                except SolveError as error:
                    answers[case] = error
                advance(refit.steps)
        return [answers[case] for case in cases]

    places = {place: _with_delays_known(optimum) for place, optimum in named.items()}
    return run_backtest(places, horizon, origins, forecaster, **tables)


def _with_delays_known(optimum: Optimum) -> dict[str, Series]:
    """A delay's names take their estimates, which say when a row was complete."""
    problem, series = optimum.problem, dict(optimum.problem.setup.series)
    for rows in problem.rows:
        if rows.delay is not None and rows.as_of is not None:
            delay = problem.delay_at(rows.delay, optimum.point.z)
            series[rows.name] = replace(series[rows.name], delay=delay)
    return series


@in_field("origins")
def _as_it_stood(optimum: Optimum, case: Case) -> Problem:
    """The same rows, so that all origins are solved as one batch, with the later ones blank."""
    problem = optimum.problem
    if case.revised:
        series = {name: _then(own, case, name) for name, own in problem.setup.series.items()}
        problem = Problem(problem.plain_model, replace(problem.setup, series=series))
    cut = problem.clock.read(case.origin, "an origin")
    earlier = problem.until(cut, optimum.point.z, case.published)
    silent = not earlier.priors and not any(np.any(np.abs(r.y) > 0) for r in earlier.rows)
    seen = sum(rows.seen.sum() for rows in earlier.rows)
    # One data set of a pooled fit need not determine its unknowns by itself.
    if not seen or ((seen <= earlier.needed or silent) and not problem.setup.others):
        raise DataError(f"there are too few rows up to {words(earlier)} to fit")
    return earlier


def _then(series: Series, case: Case, name: str) -> Series:
    """The values that were known, and after them ones that correct nothing before."""
    if name not in case.known:
        return series
    counts, known = series.counts, case.known[name][1]
    later = np.abs(counts.values[len(known) :])
    if counts.kind == "cumulative":
        later = np.maximum(later, np.nanmax(known, axis=0))
    censored = None if case.published else counts.censored
    then = replace(counts, values=np.concatenate([known, later]), censored=censored)
    return replace(series, counts=then)


def _rows_ahead(problem: Problem, case: Case, horizon: float) -> list[Rows]:
    """The data's own rows within the horizon, and regular ones past their end.

    Of a series that had not begun, neither the model nor the baseline knows the noise.
    """
    cut, found = problem.clock.read(case.origin, "an origin"), []
    for rows in (rows for rows in problem.rows if rows.name in case.known):
        beyond = np.arange(rows.ends[-1], cut + horizon + 1e-9, rows.spacing)[1:]
        ends, begins = np.append(rows.ends, beyond), np.append(rows.begins, beyond - rows.spacing)
        if (chosen := (ends > cut) & (ends <= cut + horizon + 1e-9)).any():
            ahead = replace(rows.at(ends[chosen]), begins=begins[chosen])
            if (
                rows.trials is not None
            ):  # Such a series has no `truth`, and so no rows past its end.
                ahead = ahead.take(ahead.ends <= rows.ends[-1])
                ahead = replace(ahead, trials=rows.trials[chosen[: len(rows.ends)]])
            found += [ahead] * bool(len(ahead.ends))
    return found


def words(problem: Problem) -> str:
    return problem.clock.words(problem.last)
