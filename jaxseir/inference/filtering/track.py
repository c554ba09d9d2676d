"""The result of `js.track`, and all that can be asked of it."""

import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import Error
from jaxseir.core.figures import figure_of
from jaxseir.core.files import save_json
from jaxseir.core.placement import placed
from jaxseir.core.progress import Progress
from jaxseir.core.records import Record, plain
from jaxseir.core.results import Result
from jaxseir.inference.filtering import curves, findings, forecasting, revising, stored
from jaxseir.inference.filtering.options import BACKTEST_DRAWS, DRAWS
from jaxseir.inference.filtering.peak import Peak, peak
from jaxseir.inference.filtering.question import Filters, Followed
from jaxseir.inference.filtering.space import has_rt
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.forecast.scores import Backtest
from jaxseir.inference.options import LEVEL, ORIGINS
from jaxseir.inference.uncertainty.diagnostics import Fitted
from jaxseir.model.model import Model
from jaxseir.stats.scores import LEVELS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Track(Result):
    """A model that has been filtered through one place's data. Nothing changes it afterwards."""

    def __init__(self, followed: Followed, location: str = "") -> None:
        self._followed, self._filters, self._location = followed, followed.filters[""], location

    @property
    def name(self) -> str:
        """The model's."""
        return self._followed.question.name

    @property
    def method(self) -> str:
        """`"kalman"` or `"particle"`."""
        return "particle" if self._filters[0].space.discrete else "kalman"

    @cached_property
    def series(self) -> dict[str, Fitted]:
        """Each row beside the model, as it was known then. Residuals are of its predictions."""
        return findings.history(self._filters)

    @property
    def drift(self) -> dict[str, dict[str, float | None]]:
        """As it was given, or else the likeliest, for the first variant. `js.track` takes it."""
        return findings.drift(self._filters[0])

    @property
    def log_likelihood(self) -> float:
        """Of all the rows, each predicted from those before it."""
        return findings.log_likelihood(self._filters)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done to the data, and what was assumed."""
        return tuple(findings.notes(self._filters[0]))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the track."""
        return tuple(findings.warnings(self._filters))

    def curve(self, output: str, level: float = LEVEL.default) -> "pd.DataFrame":
        """An output such as `"Rt"` or `"S"`, or a parameter: `estimate`, `low` and `high`.

        Each time's band holds the share `level`, and uses the rows up to that time, no later ones.
        """
        import pandas as pd

        with placed(*self._followed.question.placement):
            return pd.DataFrame(curves.curve(self._filters, output, LEVEL.check(level)))

    def forecast(
        self,
        horizon: float,
        values: Mapping[str, object] | None = None,
        *,
        quantiles: Sequence[float] = LEVELS,
        n: int = DRAWS.default,
        seed: int | None = 0,
    ) -> Forecast:
        """Quantiles of the rows to come, as the rates go on drifting.

        Args:
            horizon: A length of time after the last row, in days if the data have dates.
            values: What holds from the last row on: numbers, or expressions like `"0.7 * beta"`.
            quantiles: Their levels, by default the 23 that forecast hubs ask for.
            n: How many trajectories to draw for each variant. More give steadier tails.
        """
        request = forecasting.as_request(horizon, values, n, seed)
        filters: dict[Hashable, Filters] = {self._location: self._filters}
        (found,) = forecasting.forecasts(
            self._followed.question, filters, request, quantiles
        ).values()
        if isinstance(found, Error):
            raise found
        return found

    def peak(
        self,
        horizon: float,
        values: Mapping[str, object] | None = None,
        *,
        series: str | None = None,
        since: object = None,
        n: int = DRAWS.default,
        seed: int | None = 0,
    ) -> Peak:
        """The time and the height of a series' highest row, from `since` to the horizon.

        By default it is the first series, from its first row, or from half the model's `period`
        ago if it has one. Other arguments are those of `forecast`.
        """
        request = forecasting.as_request(horizon, values, n, seed)
        paths = forecasting.latest_paths(self._followed.question, self._followed.filters, request)[
            ""
        ]
        if isinstance(paths, Error):
            raise paths
        return peak(self._filters[0], paths, series, since)

    def backtest(
        self,
        horizon: float,
        origins: int | Sequence[object] = ORIGINS.default,
        *,
        published: object = None,
        baseline: object = None,
        truth: object = None,
        n: int = BACKTEST_DRAWS.default,
        seed: int | None = 0,
        progress: Progress = False,
    ) -> Backtest:
        """Score the forecast that a track of the rows up to each origin gives with `n` draws.

        Args:
            horizon: A length of time after each origin, in days if the data have dates.
            origins: A count, or their times.
            published: The data as they stood: a table of `as_of`, `date`, `location` and `value`.
            baseline: Another forecaster's hubverse table. By default the baseline is flat.
            truth: The final counts, as a table of `date`, `location` and `value`.
        """
        request = forecasting.as_request(horizon, None, n, seed)
        tables = {"published": published, "baseline": baseline, "truth": truth}
        return forecasting.backtest(self._followed, origins, request, progress, **tables)

    def update(self, data: object, *, progress: Progress = False) -> "Track":
        """A new track with these rows, new or revised. It goes on from the first that differs.

        `data` is as for `js.track`, or with one series just its rows. It may hold the old rows too.
        """
        return Track(revising.updated(self._followed, {"": data}, progress), self._location)

    def plot(
        self, forecast: Forecast | float | None = None, curves: Sequence[str] | None = None
    ) -> "Figure":
        """The data and the model. `forecast` is one, or a horizon. `curves` are by default Rt."""
        ahead = self.forecast(forecast) if isinstance(forecast, int | float) else forecast
        if curves is None:
            curves = ["Rt"] if all(has_rt(each.observed.model) for each in self._filters) else []
        names = [curves] if isinstance(curves, str) else curves
        return figure_of(self, ahead, {name: dict(self.curve(name)) for name in names})

    def summary(self) -> str:
        observed, space = self._filters[0].observed, self._filters[0].space
        series = " and ".join(
            f"{np.isfinite(each.observed).sum():,} values of {name} ({each.likelihood})"
            for name, each in self.series.items()
        )
        kind = "particle filter" if space.discrete else "ensemble Kalman filter"
        variants = f", for each of {len(self._filters)} variants" * (len(self._filters) > 1)
        lines = [
            f"Track of {self.name} through {series}, up to {observed.clock.words(observed.last)}",
            f"By the {kind}, with {space.size:,} members{variants}. "
            f"Predictive log-likelihood {self.log_likelihood:.2f}",
        ]
        rows = [
            (label, *(float(number(x, 4)) for x in np.quantile(draws, [0.5, 0.025, 0.975])))
            for label, draws in findings.draws(self._filters).items()
        ]
        lines += [columns(("", "median", "95% from", "to"), rows)] if rows else []
        for name, drift in self.drift.items():
            pull = f"a half-life of {life:g}" if (life := drift["half_life"]) else "no pull back"
            chosen = ", which the data favour" * (len(space.candidates) > 1)
            lines.append(
                f"{name} drifts by {drift['sd']:g} in {drift['per']:g}, with {pull}{chosen}"
            )
        lines += [f"note: {each}" for each in self.notes]
        return "\n".join([*lines, *(f"warning: {each}" for each in self.warnings)])

    def _table(self) -> list[Mapping[str, object]]:
        """Each value that was observed, beside the model."""
        return [
            {"series": f"{name} {group}".strip(), "time": time}
            | {
                column: getattr(each, column).reshape(len(each.times), -1)[row, at]
                for column in ("observed", "expected", "error", "residuals")
            }
            for name, each in self.series.items()
            for at, group in enumerate(each.groups or [""])
            for row, time in enumerate(each.times)
        ]

    def to_dict(self) -> Record:
        """Plain data for JSON, with the data and the model, from which `from_dict` reopens it."""
        shown = ("method", "series", "drift", "log_likelihood", "notes", "warnings")
        own = {"location": self._location} | {name: plain(getattr(self, name)) for name in shown}
        return own | stored.written(self._followed)

    @classmethod
    def from_dict(cls, data: Record, model: Model | None = None) -> "Track":
        """The track that `to_dict` gave. `model` is for one that it could not hold."""
        return cls(stored.read(data, model), data["location"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `js.load_track` opens."""
        save_json(self.to_dict(), path)
