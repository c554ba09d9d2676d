"""Forecasts: quantiles of what will be observed, with the noise of both estimates and counts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import InputError, in_field, unknown_name
from jaxseir.core.machine import check_memory
from jaxseir.core.records import plain
from jaxseir.core.results import Result
from jaxseir.data.long import as_days
from jaxseir.inference.estimates import Estimates
from jaxseir.inference.forecast.ahead import Ahead
from jaxseir.inference.forecast.hubverse import (
    Columns,
    as_output_types,
    as_table,
    reference_day,
    series_columns,
)
from jaxseir.inference.forecast.prediction import future_rows, predict
from jaxseir.inference.forecast.projection import project, solved_members
from jaxseir.inference.forecast.scores import Backtest
from jaxseir.inference.options import CURVE_DRAWS, FORECAST_DRAWS
from jaxseir.inference.uncertainty.diagnostics import Fitted
from jaxseir.inference.uncertainty.optimum import Optimum, generator
from jaxseir.model.shapes import output_shape
from jaxseir.runtime.batches import as_mapping
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.saving import as_outputs
from jaxseir.stats.scores import LEVELS

if TYPE_CHECKING:
    import pandas as pd

ROWS_SHOWN = 31


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """Quantiles of the rows to come. `forecast["onset"]` gives one series' `Ahead`.

    Attributes:
        origin: The time of the last row of data.
        levels: The quantiles' levels.
        changed: The values that were changed from the origin on.
        history: Each series beside the fit.
        warnings: The fit's.
        location: What the hubverse table calls the place, and `target` the series.
        reference_date: That table's horizon 0, unless `to_hubverse` is given another.
        backtest: Earlier forecasts' scores, if a job asked for them.
    """

    name: str
    origin: np.ndarray
    levels: np.ndarray
    series: dict[str, Ahead]
    changed: dict[str, object]
    history: dict[str, Fitted]
    warnings: tuple[str, ...]
    location: str = ""
    target: str | None = None
    reference_date: str | None = None
    backtest: Backtest | None = None

    def __getitem__(self, name: str) -> Ahead:
        if name not in self.series:
            raise unknown_name("series", name, self.series)
        return self.series[name]

    @property
    def times(self) -> np.ndarray:
        """Those of the first series."""
        return next(iter(self.series.values())).times

    def quantile(self, name: str, q: float | Sequence[float]) -> np.ndarray:
        """A quantile of each row of a series. Several `q` add an axis in front."""
        quantiles = self[name].quantiles
        as_levels(q)
        found = np.isclose(np.asarray(q, float)[..., None], self.levels)
        if not found.any(-1).all():
            raise InputError(f"the forecast has no quantile at {q}. Ask for it in `quantiles`")
        return quantiles[found.argmax(-1)]

    def to_hubverse(
        self,
        location: str | None = None,
        target: str | None = None,
        reference_date: object = None,
        *,
        output_type: str | Sequence[str] = "quantile",
    ) -> "pd.DataFrame":
        """The hubverse's table. Horizons count periods from the reference date.

        By default that date is the origin, and a series' target is its name. `output_type` is
        `"quantile"`, `"sample"` for whole trajectories, or a list of both.
        """
        parts = self._columns(location, target, reference_date, output_type)
        return as_table(parts, submission=False)

    @property
    def _dated(self) -> bool:
        return self.origin.dtype.kind == "M"

    def _columns(
        self,
        location: str | None,
        target: str | None,
        reference: object,
        types: str | Sequence[str],
    ) -> list[Columns]:
        given = self.reference_date if reference is None else reference
        target, location = target or self.target, self.location if location is None else location
        rows = [(as_days(ahead.times)[0], ahead.period) for ahead in self.series.values()]
        day = reference_day(given, self.origin, rows)
        several = len(self.series) > 1
        names = [
            f"{target} {name}" if target and several else target or name for name in self.series
        ]
        return [
            series_columns(ahead, self.levels, kind, str(location), name, day)
            for kind in as_output_types(types)
            for name, ahead in zip(names, self.series.values(), strict=True)
        ]

    def _table(self) -> "pd.DataFrame":
        return self.to_hubverse()

    def summary(self) -> str:
        what_if = ", ".join(f"{name} = {value}" for name, value in self.changed.items())
        lines = [f"Forecast of {self.name} from {_shown(self.origin[()])}"]
        lines[0] += f", with {what_if}" if what_if else ""
        wanted = (0.025, 0.25, 0.5, 0.75, 0.975)
        levels = np.unique([np.abs(self.levels - level).argmin() for level in wanted])
        for name, ahead in self.series.items():
            rows = np.arange(len(ahead.times))[:: -math.ceil(len(ahead.times) / ROWS_SHOWN)][::-1]
            table = ahead.quantiles.reshape(*ahead.quantiles.shape[:2], -1)[levels]
            cells = [
                (
                    _shown(ahead.times[row]),
                    *group,
                    *(float(number(q, 4)) for q in table[:, row, at]),
                )
                for at, group in enumerate([(label,) for label in ahead.groups] or [()])
                for row in (rows[-1:] if ahead.groups else rows)
            ]
            shares = [f"{100 * level:g}%" for level in self.levels[levels]]
            lines.append(columns((name, *["group"] * bool(ahead.groups), *shares), cells))
            if len(rows) < len(ahead.times) and not ahead.groups:
                lines.append(f"That is {len(rows)} of its {len(ahead.times)} rows")
        lines += [self.backtest.summary()] if self.backtest else []
        return "\n".join([*lines, *(f"warning: {each}" for each in self.warnings)])


def forecast(
    fit: Estimates,
    horizon: float,
    values: Mapping[str, object] | None = None,
    *,
    quantiles: Sequence[float] = LEVELS,
    n: int = FORECAST_DRAWS.default,
    seed: int | None = 0,
    points: np.ndarray | None = None,
    pull_back: bool = True,
) -> Forecast:
    optimum, changed = fit._optimum, as_mapping(values)
    problem, rng, n = optimum.problem, generator(seed), FORECAST_DRAWS.check(n)
    shares = as_levels(quantiles)
    future = future_rows(problem, horizon)
    with in_field("values"):
        problem.by_key(changed)
    z = optimum.sample(n, rng) if points is None else rng.permutation(points)[:n]
    series = {}
    predicted = predict(optimum, z, future, shares, rng, changed, pull_back)
    for rows, tables in zip(future, predicted, strict=True):
        table, mean, *samples = (each if rows.columns else each[..., 0] for each in tables)
        times = problem.clock.shown(rows.ends)
        series[rows.name] = Ahead(times, table, mean, rows.spacing, rows.columns, *samples)
    origin = problem.clock.shown(problem.last)
    return Forecast(fit.name, origin, shares, series, plain(changed), fit.series, fit.warnings)


def curve(optimum: Optimum, output: str, level: float, n: int, seed: int | None) -> Arrays:
    """An output at the data's times, summed over groups: the estimate, and a band."""
    problem, n = optimum.problem, CURVE_DRAWS.check(n)
    (output,) = as_outputs(problem.model, output)
    count = math.floor((problem.last - problem.first) / problem.spacing + 1e-9)
    ends = problem.last - problem.spacing * np.arange(count + 1)[::-1]
    check_memory(
        8.0 * n * len(ends) * math.prod(output_shape(problem.model, output)), "the curve's draws"
    )
    z = np.concatenate([optimum.point.z[None], optimum.sample(n, generator(seed))])
    solved = project(optimum, problem.members(z), ends, (output,))
    curves = solved[output].reshape(len(solved[output]), len(ends), -1).sum(-1)[:, 1:]
    low, high = np.quantile(curves[solved_members(solved)], [0.5 - level / 2, 0.5 + level / 2], 0)
    return {"time": problem.clock.shown(ends[1:]), "estimate": curves[0], "low": low, "high": high}


@in_field("quantiles")
def as_levels(levels: object) -> np.ndarray:
    try:
        shares = np.unique(np.asarray(levels, float))
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if not (0 < shares.size <= 1000 and shares[0] > 0 and shares[-1] < 1):
        raise InputError(f"quantiles must be 1 to 1,000 numbers between 0 and 1: {levels!r:.60}")
    return shares


def _shown(time: np.ndarray) -> str:
    return str(time) if isinstance(time, np.datetime64) else f"t = {number(time)}"
