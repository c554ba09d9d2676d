"""Nowcasts: what the rows that are still incomplete will come to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.inference.estimates import Estimates
from jaxseir.inference.forecast.ahead import Ahead
from jaxseir.inference.forecast.forecast import Forecast, as_levels
from jaxseir.inference.forecast.prediction import expected_rows, quantiles_of, trajectories
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.options import FORECAST_DRAWS
from jaxseir.inference.uncertainty.optimum import generator


@dataclass(frozen=True, repr=False, eq=False)
class Nowcast(Forecast):
    """Quantiles of what each incomplete row will come to, which are never below its count."""

    def summary(self) -> str:
        _, _, tables = super().summary().partition("\n")
        return f"Nowcast of {self.name}: the last rows once they are complete\n{tables}"


def nowcast(
    fit: Estimates,
    quantiles: Sequence[float],
    n: int,
    seed: int | None,
    points: np.ndarray | None = None,
) -> Nowcast:
    """From draws of the estimates, or from the `points` of a posterior."""
    optimum, levels, n = fit._optimum, as_levels(quantiles), FORECAST_DRAWS.check(n)
    problem, rng, open_rows = optimum.problem, generator(seed), []
    for rows in (rows for rows in problem.rows if rows.as_of is not None):
        chosen = problem.incomplete(rows, optimum.point.z)
        chosen[-1] = True
        open_rows.append(rows.take(chosen))
    if not open_rows:
        message = (
            "a nowcast is of a series whose last rows are incomplete. Give it as_of and a delay"
        )
        raise InputError(message, code=Code.MISSING, field="data")
    z = optimum.sample(n, rng) if points is None else rng.permutation(points)[:n]
    drawn = expected_rows(optimum, z, [r for rows in open_rows for r in (rows, rows.completed())])
    series = {}
    for rows, (so_far, dispersions), (whole, _) in zip(
        open_rows, drawn[::2], drawn[1::2], strict=True
    ):
        known = np.nan_to_num(np.round(rows.rough))
        rest = _to_come(rows, so_far, whole, dispersions)
        tables = (
            quantiles_of(rows, *rest, levels, rng),
            rest[0].mean(0),
            trajectories(rows, *rest, rng),
        )
        table, mean, samples = (
            (known + t) if rows.columns else (known + t)[..., 0] for t in tables
        )
        times = problem.clock.shown(rows.ends)
        series[rows.name] = Ahead(times, table, mean, rows.spacing, rows.columns, samples)
    history = {name: fit.series[name] for name in series}
    origin = problem.clock.shown(problem.last)
    return Nowcast(fit.name, origin, levels, series, {}, history, fit.warnings)


def _to_come(
    rows: Rows, so_far: np.ndarray, whole: np.ndarray, dispersions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the dispersion of the reports to come, given those that have come.

    A negative binomial row has a gamma rate of its own, which its count so far updates. A count
    that is censored is taken as the middle of its limits.
    """
    so_far, y = so_far * rows.seen, np.nan_to_num(rows.rough)
    rest = (whole - so_far).clip(0)
    if rows.family.dispersion is None:
        return rest, dispersions
    return rest * (dispersions + y) / (dispersions + so_far), dispersions + y
