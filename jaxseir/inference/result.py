"""The result of `js.fit`, and all that can be asked of it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError
from jaxseir.core.figures import figure_of
from jaxseir.core.files import save_json
from jaxseir.core.progress import Progress
from jaxseir.core.records import Record, plain, revive
from jaxseir.inference import options as o
from jaxseir.inference.estimates import Estimates, where_fitted
from jaxseir.inference.extras import Extras
from jaxseir.inference.forecast import backtest, forecast, nowcast
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.forecast.nowcast import Nowcast
from jaxseir.inference.forecast.scores import Backtest
from jaxseir.inference.optimise.descent import Method
from jaxseir.inference.optimise.search import AGREE
from jaxseir.inference.problem import saved
from jaxseir.inference.sampling import posterior, samples
from jaxseir.inference.sampling.posterior import Posterior
from jaxseir.inference.sampling.predictive import Predictive, prior_predictive
from jaxseir.inference.sampling.samples import Samples
from jaxseir.inference.uncertainty import derived, profiles
from jaxseir.inference.uncertainty.derived import Derived
from jaxseir.inference.uncertainty.profiles import LikelihoodRatio, Profile
from jaxseir.model.model import Model
from jaxseir.stats.scores import LEVELS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Estimates):
    """A model fitted to data by maximum likelihood, or with priors as the posterior's mode.

    Attributes:
        estimates: Each estimated value. With dates, `start` is in days from the first row.
        intervals: `(low, high)` at the `level`: Wald's, or the profile's for one near a bound.
            Where the noise is estimated, they are corrected for the small sample.
        table: The same, with a `Row` for each single number.
        log_likelihood: At the estimates, without their priors or the smoothness of pieces.
        aic: Counts `degrees` of freedom, which for pieces allow for their penalty.
        r0: R0 at the start of the run, or None if the model has none.
        warnings: What to know before trusting the fit.
        notes: What was done to the data.
        start: When the run starts, as a date if the data have dates.
        series: Each series beside the fit, with its residuals.
        starts: The log-likelihood that each start reached, best first.
        point: The optimum and its covariance on the unconstrained scales.
    """

    extras: Extras = field(default_factory=Extras)
    # A user's optimiser is not saved.
    _method: Method = field(default_factory=Method, kw_only=True)

    @where_fitted
    def derived(self, quantity: derived.Quantity, level: float | None = None) -> Derived:
        """`"R0"`, an expression such as `"1 / gamma"`, or a function of the values by name."""
        return derived.derive(self._optimum, quantity, self._level(level))

    @where_fitted
    def profile(
        self,
        name: str,
        level: float | None = None,
        progress: Progress = False,
        *,
        corrected: bool = False,
    ) -> Profile:
        """The profile likelihood of one estimate, and its interval.

        The limit is the plain χ² one, unless `corrected` for the small sample as `intervals` are.
        """
        column = self._optimum.problem.find_one(name)
        asked = [column], self._level(level), progress, corrected
        return profiles.profiles(self._optimum, *asked)[0]

    @where_fitted
    def test(self, name: str, value: object = 0.0, *, corrected: bool = False) -> LikelihoodRatio:
        """Is `name` needed? A likelihood-ratio test against a fit with it held at `value`."""
        return profiles.likelihood_ratio(
            self._optimum, name, value, self.log_likelihood, self.aic, corrected
        )

    @where_fitted
    def bootstrap(
        self,
        n: int = o.REFITS.default,
        seed: int | None = 0,
        level: float | None = None,
        progress: Progress = False,
    ) -> Samples:
        """Refit `n` sets of data that are drawn from the fit, as one batch."""
        return samples.bootstrap(self, o.REFITS.check(n), seed, self._level(level), progress)

    @where_fitted
    def prior_predictive(
        self,
        priors: Mapping[str, object] | None = None,
        *,
        n: int = o.FORECAST_DRAWS.default,
        seed: int | None = 0,
    ) -> Predictive:
        """The rows that `n` draws of the priors would give. These are laid over the fit's."""
        return prior_predictive(self, priors, n, seed)

    @where_fitted
    def posterior(
        self,
        priors: Mapping[str, object] | None = None,
        *,
        chains: int = o.CHAINS.default,
        draws: int = o.DRAWS.default,
        warmup: int = o.WARMUP.default,
        seed: int | None = 0,
        level: float | None = None,
        progress: Progress = False,
    ) -> Posterior:
        """Sample the posterior with NUTS. Needs the `bayes` extra.

        Args:
            priors: A distribution for each estimate, as in `{"beta": "lognormal(2, 0.5)"}`. One
                that has none here keeps the fit's, or else gets a wide one, with a warning.
            draws: How many to keep from each of the `chains`, after `warmup` steps of tuning.
        """
        sizes = o.CHAINS.check(chains), o.DRAWS.check(draws), o.WARMUP.check(warmup)
        return posterior.posterior(self, priors, *sizes, seed, self._level(level), progress)

    @where_fitted
    def forecast(
        self,
        horizon: float,
        values: Mapping[str, object] | None = None,
        *,
        quantiles: Sequence[float] = LEVELS,
        n: int = o.FORECAST_DRAWS.default,
        seed: int | None = 0,
        pull_back: bool = True,
    ) -> Forecast:
        """Quantiles of the rows to come, with the noise of both the estimates and the counts.

        Args:
            horizon: A length of time after the last row, in days if the data have dates.
            values: What holds from the last row on: numbers, or expressions like `"0.7 * beta"`.
                In a model with a delay, these can only be values that rates alone read.
            quantiles: Their levels, by default the 23 that forecast hubs ask for.
            n: How many draws of the estimates to solve.
            pull_back: A rate in pieces is drawn back towards the mean of its fitted pieces. False
                gives a plain random walk.
        """
        options = {"quantiles": quantiles, "n": n, "seed": seed, "pull_back": pull_back}
        return forecast.forecast(self, horizon, values, **options)

    @where_fitted
    def nowcast(
        self,
        *,
        quantiles: Sequence[float] = LEVELS,
        n: int = o.FORECAST_DRAWS.default,
        seed: int | None = 0,
    ) -> Nowcast:
        """What the incomplete rows of each series with an `as_of` will come to. See `forecast`."""
        return nowcast.nowcast(self, quantiles, n, seed)

    @where_fitted
    def backtest(
        self,
        horizon: float,
        origins: int | Sequence[object] = o.ORIGINS.default,
        *,
        n: int = o.BACKTEST_DRAWS.default,
        seed: int | None = 0,
        progress: Progress = False,
        pull_back: bool = True,
        published: object = None,
        baseline: object = None,
        truth: object = None,
    ) -> Backtest:
        """Refit up to each origin, with the same priors and optimiser, and score its forecast.

        Args:
            origins: A count, or their times.
            published: A table of `as_of`, date, location and value, to fit what was published then.
            baseline: Another forecaster's hubverse table. By default it is flat.
            truth: The final counts, if they are not the data.
        """
        tables = {"published": published, "baseline": baseline, "truth": truth}
        asked = horizon, origins, n, seed, progress, pull_back
        return backtest.backtest(self._optimum, backtest.Refitter(self._method), *asked, **tables)

    @where_fitted
    def curve(
        self,
        output: str,
        level: float | None = None,
        *,
        n: int = o.CURVE_DRAWS.default,
        seed: int | None = 0,
    ) -> "pd.DataFrame":
        """Any output, such as `"Rt"`, over the data's times: `estimate`, `low` and `high`."""
        import pandas as pd

        return pd.DataFrame(forecast.curve(self._optimum, output, self._level(level), n, seed))

    @where_fitted
    def plot(
        self, forecast: Forecast | float | None = None, curves: Sequence[str] = ()
    ) -> "Figure":
        """The data, the fit with its bands, and the residuals.

        `forecast` is one, or a horizon. `curves` are further outputs, such as `"Rt"`.
        """
        ahead = self.forecast(forecast) if isinstance(forecast, int | float) else forecast
        names = [curves] if isinstance(curves, str) else curves
        drawn = self.extras.curves | {name: dict(self.curve(name)) for name in names}
        return figure_of(self, ahead or self.extras.forecast, drawn)

    def summary(self) -> str:
        series = " and ".join(
            f"{np.isfinite(each.residuals).sum():,} values of {name} ({each.likelihood})"
            for name, each in self.series.items()
        )
        rows = [(row.name, row.estimate, row.low, row.high, row.remark) for row in self.table]
        if self.r0 is not None and self.r0_interval is not None and not self._estimates_r0:
            rows.append(("R0", self.r0, *self.r0_interval, "derived"))
        cells = [
            (name, *("" if np.isnan(x) else float(number(x, 5)) for x in figures), remark)
            for name, *figures, remark in rows
        ]
        start = np.asarray(self.start)
        start = start if start.dtype.kind in "MU" else f"t = {start:g}"
        lines = [
            f"Fit of {self.name} to {series}, with the start at {start}",
            columns(("", "estimate", f"{100 * self.level:g}% from", "to", ""), cells),
            self._outcome(),
            *self._about_priors(),
            *self.extras._summaries(),
            *(f"note: {each}" for each in self.notes),
            *(f"warning: {each}" for each in self.warnings),
        ]
        return "\n".join(lines)

    @property
    def _estimates_r0(self) -> bool:
        """Whether R0 is itself an estimated parameter, which need not be shown twice."""
        rows = (row for row in self.table if row.name == "R0")
        return any(np.isclose(row.estimate, self.r0 or np.nan, 1e-3) for row in rows)

    def _outcome(self) -> str:
        agreeing = np.sum(self.starts > self.starts[0] - AGREE)
        outcome = "Converged" if self.converged else "NOT CONVERGED"
        return (
            f"Log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}. "
            f"{outcome}; {agreeing} of {len(self.starts)} starts reached this optimum"
        )

    def _about_priors(self) -> list[str]:
        cells = [(row.name, row.prior, f"{row.from_prior:.0%}") for row in self.table if row.prior]
        title = "The estimates are the posterior's mode. Each owes this share to its prior:"
        return [title, columns(("", "prior", "share"), cells)] if cells else []

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each estimated number, and one for R0."""
        rows = [plain(row) | {"low": row.low, "high": row.high} for row in self.table]
        for row in () if self.priors else rows:
            del row["prior"], row["from_prior"]
        if self.r0_interval is not None and "R0" not in self.estimates:
            low, high = self.r0_interval
            rows.append({"name": "R0", "estimate": self.r0, "low": low, "high": high, "remark": ""})
        return rows

    def to_dict(self) -> Record:
        """Plain data for JSON, with the data and the model, from which `from_dict` reopens it."""
        asked = self._asked if isinstance(self._asked, dict) else saved.written(self._asked)
        return {"format": FORMAT, **plain(self), "asked": asked}

    @classmethod
    def from_dict(cls, data: Record, model: Model | None = None) -> "Fit":
        """The fit that `to_dict` gave. `model` is for one that it could not hold."""
        if data.get("format") != FORMAT:
            raise InputError(
                f"this release reads fits of format {FORMAT}, not {data.get('format')!r:.20}"
            )
        fit = revive(cls, data, _asked=data["asked"])
        if model is None:
            return fit._with_draws_tied()
        fit = replace(fit, _asked=saved.read(data["asked"], model, fit.start))
        objective, z = fit._optimum.objective, fit._optimum.point.z[None]
        found = objective.penalty(z, 0).loss[0] - objective.evaluate(z).loss[0]
        if not abs(found - fit.log_likelihood) < 0.01 + 1e-7 * abs(fit.log_likelihood):
            raise InputError(
                f"this is not the model that was fitted: it gives the log-likelihood {found:.3f}, "
                f"where the fit had {fit.log_likelihood:.3f}",
                code=Code.CONFLICT,
                field="model",
            )
        return fit._with_draws_tied()

    def _with_draws_tied(self) -> Self:
        """Draws are stored without their fit, which their forecasts and checks need."""
        drawn = {name: getattr(self.extras, name) for name in ("bootstrap", "posterior")}
        tied = {name: replace(each, _fit=self) for name, each in drawn.items() if each}
        return replace(self, extras=replace(self.extras, **tied)) if tied else self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `js.load_fit` opens."""
        save_json(self.to_dict(), path)

    def _level(self, level: float | None) -> float:
        return self.level if level is None else o.LEVEL.given(level)
