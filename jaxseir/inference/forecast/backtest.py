"""Refit at earlier dates, forecast, and score against what came."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import InputError, in_field, warn
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.results import Result
from jaxseir.inference.forecast.prediction import LEVELS, future_rows, predict
from jaxseir.inference.observation.series import Rows
from jaxseir.inference.optimise.search import Search, best_of
from jaxseir.inference.options import BACKTEST_DRAWS, ORIGINS, STARTS
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.optimum import Optimum, generator, settle
from jaxseir.stats.scores import weighted_interval_score

_SHOWN = ("low", "median", "high")
_SCORED = ("wis", "within_50", "within_95")


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """How forecasts from earlier dates would have done, beside a flat baseline.

    Attributes:
        wis: The mean weighted interval score, in the data's units. Lower is better.
        coverage: The share of rows within the `"50%"` and the `"95%"` interval.
        rows: Columns with an entry for each row that was forecast, as in `to_frame()`.
        series: The name of each of those rows' series.
    """

    horizon: float
    origins: np.ndarray
    wis: float
    baseline_wis: float
    coverage: dict[str, float]
    baseline_coverage: dict[str, float]
    series: tuple[str, ...]
    rows: dict[str, np.ndarray]

    @property
    def relative_wis(self) -> float:
        """Below 1, the model beat the baseline."""
        return self.wis / self.baseline_wis if self.baseline_wis else np.inf

    def summary(self) -> str:
        table = [
            (name, float(number(wis, 4)), *(f"{share:.0%}" for share in coverage.values()))
            for name, wis, coverage in (
                ("model", self.wis, self.coverage),
                ("flat baseline", self.baseline_wis, self.baseline_coverage),
            )
        ]
        narrow = bool(list(self.coverage.values())[-1] < 0.75)
        return (
            f"Backtest of {len(self.series)} rows, from {len(self.origins)} origins and up to "
            f"{self.horizon:g} ahead. The model's score is {self.relative_wis:.2f} times the "
            f"baseline's\n{columns(('', 'interval score', 'in 50%', 'in 95%'), table)}"
        ) + "\nwarning: the 95% bands missed too often, so they are too narrow" * narrow

    def _table(self) -> dict[str, object]:
        return {"series": self.series, **self.rows}


def backtest(
    optimum: Optimum, horizon: float, origins: object, n: int, seed: int | None, progress: Progress
) -> Backtest:
    problem, rng, n = optimum.problem, generator(seed), BACKTEST_DRAWS.check(n)
    future_rows(problem, horizon)
    cuts = _as_origins(problem, horizon, origins)
    earlier = [_until(problem, cut) for cut in cuts]
    # The whole search is run again, since starting from the full fit would leak the future.
    objective, tables = Objective(earlier, optimum.options), []
    with tracking(progress, "backtest", 2 * STARTS.default * len(cuts)) as advance:
        searches = Search(objective, {}, 0, advance=advance).run(STARTS.default)
        for at, (cut, found) in enumerate(zip(cuts, searches, strict=True)):
            z = best_of(found, f"the fit up to {problem.clock.words(cut)}")
            if not found.minima.converged[0]:
                warn(f"the fit up to {problem.clock.words(cut)} has not converged")
            then = Optimum(earlier[at], settle(objective, at, z, found.scaling)[0])
            tables += _scored(problem, then, cut, horizon, then.sample(n, rng), rng)
            advance(STARTS.default)
    if not tables:
        message = "no series that had begun has a row within the horizon of any origin"
        raise InputError(message, field="origins")
    rows = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    wis, baseline_wis = (float(rows[f"{whose}wis"].mean()) for whose in ("", "baseline_"))
    coverage, baseline_coverage = (
        {f"{share}%": float(rows[f"{whose}within_{share}"].mean()) for share in (50, 95)}
        for whose in ("", "baseline_")
    )
    scores = wis, baseline_wis, coverage, baseline_coverage
    series = tuple(rows.pop("series").tolist())
    return Backtest(float(horizon), problem.clock.shown(cuts), *scores, series, rows)


@in_field("origins")
def _as_origins(problem: Problem, horizon: float, origins: Any) -> np.ndarray:
    if isinstance(origins, str) or not hasattr(origins, "__len__"):
        count = ORIGINS.given(origins)
        # A horizon apart if they fit in the later two thirds of the data, and else closer.
        latest = problem.last - horizon
        earliest = problem.first + (problem.last - problem.first) / 3
        if latest < earliest:
            raise InputError("the data are too short for this horizon. Give origins as a list")
        wanted = np.linspace(max(earliest, latest - (count - 1) * horizon), latest, count)
        wanted[-1], ends = latest, max((rows.ends for rows in problem.rows), key=len)
        return np.unique(ends[np.maximum(np.searchsorted(ends, wanted + 1e-9, "right") - 1, 0)])
    cuts = np.unique([problem.clock.read(origin, "an origin") for origin in origins])
    if not 0 < len(cuts) <= ORIGINS.high or cuts[-1] >= problem.last:
        raise InputError(f"give 1 to {ORIGINS.high} origins, all before the last row")
    return cuts


@in_field("origins")
def _until(problem: Problem, cut: float) -> Problem:
    earlier = problem.until(cut)
    ys = [rows.y for rows in earlier.rows]
    needed = len(problem.unknowns) - sum(map(len, problem.breaks.values()))
    if sum(np.isfinite(y).sum() for y in ys) <= needed or not any(
        np.any(np.abs(y) > 0) for y in ys
    ):
        raise InputError(f"there are too few rows up to {problem.clock.words(cut)} to fit")
    return earlier


def _scored(
    problem: Problem,
    then: Optimum,
    cut: float,
    horizon: float,
    z: np.ndarray,
    rng: np.random.Generator,
) -> list[dict[str, np.ndarray]]:
    levels, came = np.array(LEVELS), []
    for rows in problem.rows:
        chosen = (rows.ends > cut) & (rows.ends <= cut + horizon + 1e-9)
        # Of a series that had not begun, neither the model nor the baseline knows the noise.
        if chosen.any() and np.isfinite(rows.y[rows.ends <= cut]).any():
            part = {name: getattr(rows, name)[chosen] for name in ("begins", "ends", "y")}
            came.append((rows, replace(rows, **part)))
    predicted = predict(then, z, [rows for _, rows in came], levels, rng) if came else []
    tables = []
    for (whole, rows), (quantiles, _) in zip(came, predicted, strict=True):
        known = np.isfinite(rows.y)
        row, column = np.nonzero(known)
        names = [f"{rows.name} {label}" for label in rows.columns] or [rows.name]
        table = {"series": np.array(names)[column], "time": problem.clock.shown(rows.ends[row])}
        table |= {"origin": problem.clock.shown(np.full(len(row), cut)), "observed": rows.y[known]}
        table |= zip(_SHOWN, _at(quantiles[:, known], (0.025, 0.5, 0.975)), strict=True)
        for whose, q in (("", quantiles), ("baseline_", _flat(whole, cut, rows.ends, levels))):
            scores = _scores(q[:, known], levels, rows.y[known])
            table |= {whose + name: score for name, score in zip(_SCORED, scores, strict=True)}
        tables.append(table)
    return tables


def _scores(quantiles: np.ndarray, levels: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    pairs = [_at(quantiles, pair) for pair in ((0.25, 0.75), (0.025, 0.975))]
    within = [(low <= y) & (y <= high) for low, high in pairs]
    return [weighted_interval_score(quantiles, levels, y), *within]


def _at(quantiles: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    return quantiles[[LEVELS.index(level) for level in levels]]


def _flat(rows: Rows, cut: float, ends: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The last value, give or take the past's changes over as many rows, up and down alike."""
    quantiles = np.zeros((len(levels), len(ends), rows.y.shape[1]))
    for column, y in enumerate(rows.y.T):
        seen = (rows.ends <= cut) & np.isfinite(y)
        past = y[seen]
        quantiles[:, :, column] = past[-1] if len(past) else 0
        for at, end in enumerate(ends if len(past) > 1 else ()):
            ahead = max(round((end - rows.ends[seen][-1]) / rows.spacing), 1)
            lag = min(ahead, max(len(past) // 2, 1))
            changes = (past[lag:] - past[:-lag]) * np.sqrt(ahead / lag)
            quantiles[:, at, column] = past[-1] + np.quantile([*changes, *-changes], levels)
    return quantiles if rows.family.signed else quantiles.clip(0)
