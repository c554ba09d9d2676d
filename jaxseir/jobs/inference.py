"""The `fit` and `forecast` tasks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, model_validator

from jaxseir.core.errors import InputError, warn
from jaxseir.jobs.base import Context, Finite, Job, Positive, Strict, as_numbers
from jaxseir.jobs.data import DataSource, Time
from jaxseir.model.spec import layout_of

if TYPE_CHECKING:
    from jaxseir.inference.forecast.forecast import Forecast
    from jaxseir.inference.many import Fits
    from jaxseir.inference.problem.problem import Problem
    from jaxseir.inference.result import Fit

Likelihood = Literal["negbin", "poisson", "normal", "lognormal"]
Delay = Finite | str | Annotated[list[Finite], Field(max_length=400)]
Names = Annotated[list[str], Field(max_length=400)]
Share = Annotated[float, Field(gt=0, lt=1)]
_OWN = {"output", "likelihood", "delay", "group"}


class SeriesSource(DataSource):
    """Where a series comes from, and the fields of `js.Series`."""

    output: str | None = Field(None, description="What was observed, by default the series' name")
    likelihood: Likelihood | None = None
    delay: Delay | None = None
    group: str | Names | None = Field(None, description="The model's groups that were observed")

    def series(self, counts: Any) -> Any:
        from jaxseir.inference.observation.series import Series

        return Series(counts, **self.model_dump(include=_OWN))

    def _options(self) -> dict[str, Any]:
        return {name: given for name, given in super()._options().items() if name not in _OWN}


class Sampling(Strict):
    """The arguments of `Fit.posterior`."""

    priors: dict[str, str] = Field(default_factory=dict)
    chains: int = Field(4, ge=2, le=16)
    draws: int = Field(1000, ge=20, le=20_000)
    warmup: int = Field(500, ge=20, le=20_000)


class _Fitting(Job):
    """The arguments of `js.fit`, and of a forecast from it."""

    data: dict[str, SeriesSource] = Field(
        default_factory=dict, max_length=50, description="By the flow or compartment observed"
    )
    estimate: Names = Field(default_factory=list)
    likelihood: Likelihood = "negbin"
    guess: dict[str, JsonValue] = Field(default_factory=dict)
    bounds: dict[str, tuple[Time | None, Time | None]] = Field(
        default_factory=dict, description='[low, high]. null or "" is no further bound'
    )
    start: Time | None = Field(None, description="By default, one period before the first row")
    delay: Delay | None = Field(None, description="A time, a distribution, or probabilities")
    pieces: dict[str, Positive | list[Time]] = Field(
        default_factory=dict, description="For a parameter that varies: a length, or the times"
    )
    smoothness: Positive = 0.3
    starts: int = Field(16, ge=1, le=256)
    level: Share = 0.95
    seed: int = Field(0, ge=0, lt=2**63)
    solver: str = "auto"
    rtol: Positive | None = None
    posterior: Sampling | None = Field(None, description="Sample it, and forecast from it")
    horizon: Positive | None = Field(None, description="How far to forecast; days, with dates")
    what_if: dict[str, JsonValue] = Field(
        default_factory=dict, description='Values from the last row on, as in "0.7 * beta"'
    )

    @model_validator(mode="after")
    def _what_if_has_a_horizon(self) -> Self:
        if self.what_if and self.horizon is None:
            raise ValueError("what_if: it changes a forecast, so give a horizon too")
        return self

    def _arguments(self, model: Any) -> dict[str, Any]:
        if not self.data:
            raise InputError("data: give at least one series, named for what was observed")

        def is_time(name: str) -> bool:
            return name.rpartition(".")[2] == "start" and name not in layout_of(model).defaults

        def numbers(values: Mapping[str, Any]) -> dict[str, Any]:
            times = {name: value for name, value in values.items() if is_time(name)}
            return as_numbers({k: v for k, v in values.items() if k not in times}) | times

        bounds = {
            name: [
                None if end in (None, "", "inf", "-inf") else numbers({name: end})[name]
                for end in pair
            ]
            for name, pair in self.bounds.items()
        }
        same = {"estimate", "likelihood", "start", "delay", "pieces", "smoothness", "starts"}
        arguments = self.model_dump(include=same | {"level", "seed", "solver", "rtol"})
        return arguments | {
            "values": numbers(self.values),
            "guess": numbers(self.guess),
            "bounds": bounds,
        }

    def _fit(self, context: Context) -> "Fit":
        from jaxseir.inference.fitting import ASKED, as_problem, fit

        model = self.load_model(context)
        arguments = self._arguments(model)
        data = {name: source.series(source.read(context)) for name, source in self.data.items()}
        asked = {name: arguments[name] for name in ("estimate", "values", *ASKED)}
        self._check_sequel(as_problem(model, data, **asked))
        return fit(model, data, **arguments, progress=context.progress)

    def _check_sequel(self, problem: "Problem") -> None:
        """Refuse a mistake in what follows the fit, before the wait for the fit."""
        from jaxseir.inference.forecast.prediction import future_ends
        from jaxseir.inference.sampling.posterior import as_priors

        problem.by_key(self.what_if)
        if self.posterior is not None:
            as_priors(problem, self.posterior.priors)
        for rows in problem.rows if self.horizon else ():
            future_ends(rows, problem.last, self.horizon)

    def _posterior(self, fit: "Fit", context: Context) -> Any:
        if self.posterior is None:
            return None
        return fit.posterior(
            **self.posterior.model_dump(), seed=self.seed, progress=context.progress
        )


class FitJob(_Fitting):
    """Estimates from data, with whatever intervals, tests and forecast are asked for."""

    task: Literal["fit"] = "fit"
    by: str | None = Field(None, description="A column, to fit the rows of each of its labels")
    each: dict[str, dict[str, JsonValue]] = Field(
        default_factory=dict, description="With by: each label's own values"
    )
    profile: Names = Field(default_factory=list, description="Estimates to profile")
    test: dict[str, Finite] = Field(default_factory=dict, description="Values to test, as alpha: 0")
    derived: Names = Field(default_factory=list, description='Expressions such as "1 / gamma"')
    curves: Names = Field(default_factory=list, description='Outputs to follow, such as "Rt"')
    bootstrap: int | None = Field(None, ge=10, le=5000, description="The number of refits")

    def run(self, context: Context) -> "Fit | Fits":
        if self.by is None:
            if self.each:
                raise InputError("each: it goes with by, the column that splits the data")
            fit = self._fit(context)
            for message in fit.warnings:
                warn(message)
            return self._extended(fit, context)
        from jaxseir.inference.many import fit_many

        model = self.load_model(context)
        arguments, sets = self._arguments(model), {}
        for name, source in self.data.items():
            for label, counts in source.read_by(self.by, context).items():
                sets.setdefault(label, {})[name] = source.series(counts)
        each = {label: as_numbers(values) for label, values in self.each.items()}
        placed = {"client": context.client, "progress": context.progress}
        fits = fit_many(model, sets, each=each, **arguments, **placed)
        return replace(fits, fits={k: self._extended(fit, context) for k, fit in fits.items()})

    def restore(self, data: Mapping[str, Any], context: Context) -> "Fit | Fits":
        from jaxseir.inference.many import Fits
        from jaxseir.inference.result import Fit

        return Fits.from_dict(data) if "fits" in data else Fit.from_dict(data)

    def _check_sequel(self, problem: "Problem") -> None:
        from jaxseir.simulation.saving import as_outputs

        super()._check_sequel(problem)
        for name in (*self.profile, *self.test):
            problem.find_one(name)
        for name in self.curves:
            as_outputs(problem.model, name)

    def _extended(self, fit: "Fit", context: Context) -> "Fit":
        from jaxseir.inference.result import Extras

        progress, sampled = context.progress, self._posterior(fit, context)
        ahead = None
        if self.horizon is not None:
            ahead = (sampled or fit).forecast(self.horizon, self.what_if, seed=self.seed)
        extras = Extras(
            profiles=tuple(fit.profile(name, progress=progress) for name in self.profile),
            tests=tuple(fit.test(name, value) for name, value in self.test.items()),
            derived=tuple(fit.derived(text) for text in self.derived),
            curves={
                name: {str(part): column.to_numpy() for part, column in fit.curve(name).items()}
                for name in self.curves
            },
            bootstrap=fit.bootstrap(self.bootstrap, self.seed, progress=progress)
            if self.bootstrap
            else None,
            posterior=sampled,
            forecast=ahead and replace(ahead, warnings=()),
        )
        return replace(fit, extras=extras)


class ForecastJob(_Fitting):
    """A forecast, from a fit that is described here or from a saved one."""

    task: Literal["forecast"] = "forecast"
    model: str | dict[str, JsonValue] = ""
    fit: str | dict[str, JsonValue] | None = Field(None, description="A saved fit, or its path")
    horizon: Positive = Field(description="How far to forecast; days, with dates")  # pyright: ignore
    quantiles: list[Share] | None = Field(None, max_length=200, description="The hubs' 23")
    n: int = Field(1000, ge=20, le=20_000, description="Draws of the estimates")
    backtest: Annotated[int, Field(ge=1, le=100)] | list[Time] | None = Field(
        None, description="Score forecasts from this many earlier origins, or from these"
    )
    location: str = Field("", max_length=200)
    target: str | None = Field(None, max_length=200)
    reference_date: Time | None = None

    @model_validator(mode="after")
    def _has_one_fit(self) -> Self:
        if self.fit is None and not self.model:
            raise ValueError("give a model and data, or a saved fit")
        shared = {"fit", "format", "level", "seed", "posterior", "horizon", "what_if"}
        described = self.model_dump(
            include=set(_Fitting.model_fields) - shared, exclude_defaults=True
        )
        if self.fit is not None and described:
            raise ValueError(f"{min(described)}: a saved fit is used as it is. Leave this out")
        return self

    def run(self, context: Context) -> "Forecast":
        from jaxseir.inference.fitting import load_fit, reopen

        if isinstance(self.fit, str):
            fit = load_fit(context.path(self.fit, "fit"))
        else:
            fit = self._fit(context) if self.fit is None else reopen(self.fit, "fit")
        for message in fit.warnings:
            warn(message)
        options = self.model_dump(include={"quantiles", "n", "seed"}, exclude_none=True)
        ahead = (self._posterior(fit, context) or fit).forecast(
            self.horizon, self.what_if, **options
        )
        ahead = replace(ahead, **self.model_dump(include={"location", "target", "reference_date"}))
        ahead.to_hubverse()  # A bad reference date is refused here, not when a table is wanted.
        if self.backtest is None:
            return ahead
        scores = fit.backtest(
            self.horizon, self.backtest, seed=self.seed, progress=context.progress
        )
        return replace(ahead, backtest=scores)

    def restore(self, data: Mapping[str, Any], context: Context) -> "Forecast":
        from jaxseir.core.records import revive
        from jaxseir.inference.forecast.forecast import Forecast

        return revive(Forecast, data)


JOBS = (FitJob, ForecastJob)
