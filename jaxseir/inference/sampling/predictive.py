"""Predictive checks: the rows that the priors, or the posterior, would give."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.display import columns
from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.core.results import Result
from jaxseir.formats.distributions import as_distribution
from jaxseir.inference.estimates import Estimates
from jaxseir.inference.forecast.prediction import expected_rows, quantiles_of
from jaxseir.inference.options import FORECAST_DRAWS
from jaxseir.inference.problem.others import HALF_NORMAL, split_priors
from jaxseir.inference.problem.priors import laid_over
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.optimum import generator
from jaxseir.stats.distributions import Distribution

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
SWEEPS = 60
TRIES = 20
"""How many pooled values are drawn for each that is wanted, since some fall outside the bounds."""


@dataclass(frozen=True)
class Predicted:
    """One series: when each row ends, its `observed` value, and what the draws would give.

    `quantiles` are by level, then by row, then by group if there are any.
    """

    times: np.ndarray
    observed: np.ndarray
    quantiles: np.ndarray
    groups: tuple[str, ...]

    def _share_within(self, low: int, high: int) -> float:
        """Of the rows with a value, between the quantiles at these places."""
        y = self.observed
        within = (self.quantiles[low] <= y) & (y <= self.quantiles[high])
        return float(within.sum() / max(np.isfinite(y).sum(), 1))


@dataclass(frozen=True, repr=False, eq=False)
class Predictive(Result):
    """Quantiles of the data's own rows, with the noise of the counts, beside what was seen.

    Attributes:
        source: `"prior"` or `"posterior"`.
        levels: The quantiles' levels: 0.025, 0.25, 0.5, 0.75 and 0.975.
        series: Each series by its name, which is also what indexing gives.
        held: The values that have no prior to draw from, and stay at their estimates.
    """

    name: str
    source: str
    levels: np.ndarray
    series: dict[str, Predicted]
    held: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Predicted:
        if name not in self.series:
            raise unknown_name("series", name, self.series)
        return self.series[name]

    def summary(self) -> str:
        rows = [
            (name, f"{each._share_within(1, 3):.0%}", f"{each._share_within(0, 4):.0%}")
            for name, each in self.series.items()
        ]
        lines = [f"{self.source.capitalize()} predictive check of {self.name}"]
        lines.append(columns(("rows", "in 50%", "in 95%"), rows))
        if self.held:
            lines.append(f"note: held at their estimates, with no prior: {', '.join(self.held)}")
        return "\n".join(lines)

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each row of each series and group."""
        found = []
        for name, each in self.series.items():
            table = np.array([each.observed, *each.quantiles])
            table = table.reshape(len(table), len(each.times), -1)
            heads = ["observed", *(f"{100 * level:g}%" for level in self.levels)]
            for column, group in enumerate(each.groups or [""]):
                for row, time in enumerate(each.times):
                    where = {"series": f"{name} {group}".strip(), "time": time}
                    found.append(where | dict(zip(heads, table[:, row, column], strict=True)))
        return found


def predictive(
    source: str, fit: Estimates, z: np.ndarray, rng: np.random.Generator, held: tuple[str, ...] = ()
) -> Predictive:
    problem, levels, series = fit._optimum.problem, np.array(LEVELS), {}
    for rows, drawn in zip(problem.rows, expected_rows(fit._optimum, z, problem.rows), strict=True):
        quantiles = quantiles_of(rows, *drawn, levels, rng)
        y, quantiles = (rows.y, quantiles) if rows.columns else (rows.y[:, 0], quantiles[..., 0])
        series[rows.name] = Predicted(problem.clock.shown(rows.ends), y, quantiles, rows.columns)
    return Predictive(fit.name, source, levels, series, held)


def prior_predictive(
    fit: Estimates, priors: Mapping[str, object] | None, n: int, seed: int | None
) -> Predictive:
    optimum, rng, n = fit._optimum, generator(seed), FORECAST_DRAWS.check(n)
    (problem, spreads), scales = _believed(optimum.problem, priors or {}), optimum.problem.scales
    if not problem.priors:
        message = "a prior predictive check needs priors: the fit's, the model's or its own"
        raise InputError(message, code=Code.MISSING, field="priors")
    z = np.tile(optimum.point.z, (n, 1))
    levels = {at: _levels(prior, *scales.take(at)[:2]) for at, prior in problem.priors.items()}

    def drawn(at: int) -> np.ndarray:
        own, x = scales.take(at), problem.priors[at].ppf(rng.uniform(*levels[at], n))
        if at in spreads:
            sd = spreads[at].ppf(rng.uniform(*_levels(spreads[at], 0, np.inf), (TRIES, n)))
            x = x * np.exp(sd * rng.normal(size=sd.shape))
            x = rng.choice(x[(own.low < x) & (x < own.high)], n)
        return own.inside(x, 1e-9)

    for at in levels:
        z[:, at] = drawn(at)
    # Smoothness is part of the pieces' prior, so each is drawn again and again beside the others.
    for at in [at for at in levels if problem.smoothness.smoothed[at]] * SWEEPS:
        trial = z.copy()
        trial[:, at] = drawn(at)
        old, new = (problem.smoothness.log_density(each, scales) for each in (z, trial))
        z = np.where((-rng.exponential(size=n) < new - old)[:, None], trial, z)
    return predictive("prior", fit, z, rng, _without_priors(problem))


def _believed(problem: Problem, priors: object) -> tuple[Problem, dict[int, Distribution]]:
    """With these priors, over its own and any hierarchy's. Then each pooled value's spread's."""
    if not (others := problem.setup.others):
        return problem.with_priors(priors), {}
    own, given = split_priors(priors)
    problem = problem.with_priors(dict(zip(others.labels, others.priors, strict=True)))
    tied = zip(map(problem.find_one, others.labels), others.spread_priors, others.size, strict=True)
    pooled = {at: prior for at, prior, size in tied if not size}
    spreads = {at: as_distribution(prior, "sd") for at, prior in pooled.items() if prior}
    spreads = laid_over(problem, spreads, given)
    if unpooled := [problem.labels[at] for at in spreads.keys() - pooled.keys()]:
        message = f"sd({unpooled[0]}) has a prior, but {unpooled[0]!r} is not pooled"
        raise InputError(message, code=Code.CONFLICT, field="priors")
    return problem.with_priors(own), dict.fromkeys(pooled, HALF_NORMAL) | spreads


def _levels(prior: Distribution, low: ArrayLike, high: ArrayLike) -> tuple[float, float]:
    """The shares of a prior that lie below its value's bounds, by bisection."""
    levels = np.full(2, 0.5)
    for step in 0.5 ** np.arange(2, 50):
        levels += np.where(prior.ppf(levels) < [low, high], step, -step)
    return float(levels[0]), float(levels[1])


def _without_priors(problem: Problem) -> tuple[str, ...]:
    drawn = {problem.unknowns[at].name for at in problem.priors}
    rest = (each for at, each in enumerate(problem.unknowns) if at not in problem.priors)
    return tuple(dict.fromkeys(each.label if each.name in drawn else each.name for each in rest))
