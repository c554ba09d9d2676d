"""The `fit` and `forecast` tasks."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from jaxseir.core.errors import Code, InputError, in_field, warn
from jaxseir.core.options import RTOL, SEED, SOLVER, STEP
from jaxseir.core.records import Record
from jaxseir.inference import options as o
from jaxseir.inference.filtering.particle_options import (
    PARTICLES,
    STOCHASTIC,
    check_filtering,
    check_sequel,
)
from jaxseir.jobs.base import (
    Context,
    Finite,
    Positive,
    SolvingJob,
    Strict,
    as_numbers,
    field_of,
)
from jaxseir.jobs.data import DataSource, Time

if TYPE_CHECKING:
    from jaxseir.data.series.counts import Counts
    from jaxseir.inference.fits import Fits
    from jaxseir.inference.forecast.forecast import Forecast
    from jaxseir.inference.observation.series import Series
    from jaxseir.inference.problem.problem import Problem
    from jaxseir.inference.result import Fit
    from jaxseir.inference.sampling.posterior import Posterior
    from jaxseir.model.model import Model

Delay = Finite | str | Annotated[list[Finite], Field(max_length=400)]
Names = Annotated[list[str], Field(max_length=400)]
Origins = Annotated[int, Field(ge=o.ORIGINS.low, le=o.ORIGINS.high)]
Share = Annotated[float, Field(gt=0, lt=1)]


class SeriesSource(DataSource):
    """Where a series comes from, and the fields of `js.Series`."""

    output: str | None = Field(None, description="What was observed, by default the series' name")
    likelihood: str | None = Field(None, description=o.LIKELIHOOD.help)
    delay: Delay | None = None
    group: str | Names | None = Field(None, description="The model's groups that were observed")
    trials: str | Positive | list[Finite | list[Finite | None] | None] | list[str] | None = Field(
        None, description="How many were tested: a column of the same file, a number, or a list"
    )
    of: str | Positive | None = Field(None, description="What the output is a share of")
    as_of: Time | None = Field(None, description="When rows that are dated by event were read")
    reporting: str | None = Field(None, description="The model's definition of the share reported")

    def series(self, context: Context) -> "Series":
        column = self._of_trials()
        return self._series(self.read(context), column.read(context) if column else self.trials)

    def series_by(self, by: str, context: Context) -> "dict[str, Series]":
        """One for each label of the column `by`."""
        column = self._of_trials()
        trials = column.read_by(by, context) if column else {}
        each = self.read_by(by, context).items()
        return {
            label: self._series(counts, trials.get(label, math.nan) if column else self.trials)
            for label, counts in each
        }

    def _of_trials(self) -> DataSource | None:
        """The same rows of the same file, if the trials are among its columns."""
        first = self.trials[0] if isinstance(self.trials, list) and self.trials else self.trials
        if not isinstance(first, str):
            return None
        if self.values is not None:
            message = "trials: times and values have no columns. Give the trials as a list"
            raise InputError(message, code=Code.CONFLICT, field="trials")
        return self.model_copy(update={"value": self.trials})

    def _series(self, counts: "Counts", trials: object) -> "Series":
        from jaxseir.inference.observation.series import Series

        own = SeriesSource.model_fields.keys() - DataSource.model_fields.keys() - {"trials"}
        return Series(counts, trials=trials, **self.model_dump(include=own))


class Sampling(Strict):
    """The arguments of `Fit.posterior`."""

    priors: dict[str, str] = Field(default_factory=dict)
    chains: int = field_of(o.CHAINS)
    draws: int = field_of(o.DRAWS)
    warmup: int = field_of(o.WARMUP)


class _Fitting(SolvingJob):
    """The arguments of `js.fit`, and of a forecast from it."""

    data: dict[str, SeriesSource] = Field(
        default_factory=dict, max_length=50, description="By the flow or compartment observed"
    )
    estimate: Names = Field(default_factory=list)
    likelihood: str = field_of(o.LIKELIHOOD)
    priors: dict[str, str | None] | bool | None = Field(
        None, description="Laid over the model's, for the posterior's mode. \"\" or false is none"
    )
    guess: dict[str, JsonValue] = Field(default_factory=dict)
    bounds: dict[str, tuple[Time | None, Time | None]] = Field(
        default_factory=dict, description='[low, high]. null or "" is no further bound'
    )
    start: Time | None = Field(None, description="By default, one period before the first row")
    delay: Delay | None = Field(None, description="A time, a distribution, or probabilities")
    pieces: dict[str, Positive | list[Time]] = Field(
        default_factory=dict, description="For a parameter that varies: a length, or the times"
    )
    smoothness: float = field_of(o.SMOOTHNESS)
    starts: int = field_of(o.STARTS)
    level: float = field_of(o.LEVEL)
    seed: int = field_of(SEED)
    solver: str = field_of(SOLVER)
    rtol: float | None = field_of(RTOL)
    stochastic: bool = field_of(STOCHASTIC)
    particles: int | None = field_of(PARTICLES)
    step: float | None = field_of(STEP)
    posterior: Sampling | None = Field(None, description="Sample it, and forecast from it")
    horizon: float | None = field_of(o.HORIZON)
    pull_back: bool = Field(True, description="Whether a rate in pieces returns to its mean")
    what_if: dict[str, JsonValue] = Field(
        default_factory=dict, description='Values from the last row on, as in "0.7 * beta"'
    )

    @model_validator(mode="after")
    def _what_if_has_a_horizon(self) -> Self:
        if self.what_if and self.horizon is None:
            message = "what_if: it changes a forecast, so give a horizon too"
            raise InputError(message, code=Code.MISSING, field="what_if")
        return self

    @model_validator(mode="after")
    def _suits_a_filter(self) -> Self:
        check_filtering(self.stochastic, self.particles, self.step)
        if self.stochastic:
            check_sequel(name for name, value in self if value)
        return self

    def _arguments(self, model: "Model") -> Record:
        if not self.data:
            message = "data: give at least one series, named for what was observed"
            raise InputError(message, code=Code.MISSING, field="data")

        def numbers(field: str, values: Record) -> Record:
            own = {*model.parameters, *model.compartments}
            times = {k: values[k] for k in values.keys() - own if k.split(".")[-1] == "start"}
            with in_field(field):
                return as_numbers({k: v for k, v in values.items() if k not in times}) | times

        bounds = {
            name: [
                None if end in (None, "", "inf", "-inf") else numbers("bounds", {name: end})[name]
                for end in pair
            ]
            for name, pair in self.bounds.items()
        }
        same = {"estimate", "likelihood", "start", "delay", "pieces", "smoothness", "starts"}
        arguments = self.model_dump(include=same | {"level", "seed", "solver", "rtol"})
        given = {name: numbers(name, getattr(self, name)) for name in ("values", "guess")}
        priors = self.priors
        if isinstance(priors, dict):
            priors = {name: spec or None for name, spec in priors.items()}
        return arguments | given | {"bounds": bounds, "priors": priors}

    def check(self, model: "Model", data: "Mapping[str, Series]") -> None:
        """Refuse a mistake in the fit or in what follows it, before the wait for the fit."""
        from jaxseir.inference.fitting import ASKED, as_problem

        arguments = self._arguments(model)
        asked = {name: arguments[name] for name in ("estimate", "values", *ASKED)}
        self._check_sequel(as_problem(model, data, **asked))

    def _fit(self, context: Context) -> "Fit":
        from jaxseir.inference.fitting import fit

        model = self.load_model(context)
        data = {name: source.series(context) for name, source in self.data.items()}
        self.check(model, data)
        filtering = self.model_dump(include={"stochastic", "particles", "step"})
        return fit(model, data, **self._arguments(model), **filtering, progress=context.progress)

    def _check_sequel(self, problem: "Problem") -> None:
        from jaxseir.inference.forecast.prediction import future_rows
        from jaxseir.inference.sampling.posterior import for_sampling
        from jaxseir.inference.stochastic.checks import check_problem

        if self.stochastic:
            check_problem(problem, self.step)
        with in_field("what_if"):
            problem.by_key(self.what_if)
        if self.posterior is not None:
            with in_field("posterior.priors"):
                for_sampling(problem, self.posterior.priors)
        if self.horizon:
            future_rows(problem, self.horizon)

    def _posterior(self, fit: "Fit", context: Context) -> "Posterior | None":
        if self.posterior is None:
            return None
        return fit.posterior(
            **self.posterior.model_dump(), seed=self.seed, progress=context.progress
        )


class FitJob(_Fitting):
    """Estimates from data, with whatever intervals, tests and forecast are asked for."""

    gives = "jaxseir.inference.result:Fit"
    task: Literal["fit"] = "fit"
    by: str | None = Field(None, description="A column, to fit the rows of each of its labels")
    each: dict[str, dict[str, JsonValue]] = Field(
        default_factory=dict, description="With by: each label's own values"
    )
    shared: Names = Field(default_factory=list, description="With by: one value for all labels")
    pooled: Names = Field(default_factory=list, description="With by: partly pooled over labels")
    predictive: list[Literal["prior", "posterior"]] = Field(
        default_factory=list, max_length=2, description="Predictive checks to make"
    )
    profile: Names = Field(default_factory=list, description="Estimates to profile")
    test: dict[str, Finite] = Field(default_factory=dict, description="Values to test, as alpha: 0")
    corrected: bool = Field(False, description="Correct profile and test for the small sample")
    derived: Names = Field(default_factory=list, description='Expressions such as "1 / gamma"')
    curves: Names = Field(default_factory=list, description='Outputs to follow, such as "Rt"')
    bootstrap: int | None = field_of(o.BOOTSTRAP)

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        for name in ("each", "shared", "pooled"):
            if getattr(self, name) and self.by is None:
                message = f"{name}: it goes with by, the column that splits the data"
                raise InputError(message, code=Code.CONFLICT, field=name)
        if self.bootstrap and (self.shared or self.pooled):
            message = "bootstrap: it cannot refit shared or pooled values. Sample the posterior"
            raise InputError(message, code=Code.UNSUPPORTED, field="bootstrap")
        if "posterior" in self.predictive and self.posterior is None:
            message = "predictive: to check the posterior, ask for it to be sampled"
            raise InputError(message, code=Code.MISSING, field="predictive")
        return self

    def run(self, context: Context) -> "Fit | Fits":
        if self.by is None:
            fit = self._fit(context)
            for message in fit.warnings:
                warn(message)
            return self._extended(fit, self._posterior(fit, context), context)
        from jaxseir.inference.many import fit_many

        model = self.load_model(context)
        sets = self.check_many(model, context)
        placed = {"client": context.client, "progress": context.progress}
        fits = fit_many(model, sets, **self._of_many(), **self._arguments(model), **placed)
        whole = None
        if self.posterior is not None and (self.shared or self.pooled):
            asked = self.posterior.model_dump() | {"seed": self.seed}
            whole = fits.posterior(**asked, progress=context.progress)
        extended = {
            k: self._extended(
                fit, whole.each[k] if whole else self._posterior(fit, context), context
            )
            for k, fit in fits.items()
        }
        return replace(fits, fits=extended, sampled=whole and replace(whole, each={}))

    def check_many(self, model: "Model", context: Context) -> "dict[str, dict[str, Series]]":
        """As `check`, for a job with `by`. Gives each label's data."""
        from jaxseir.inference.fitting import ASKED
        from jaxseir.inference.pooling.posing import pose

        arguments, sets = self._arguments(model), {}
        for name, source in self.data.items():
            for label, series in source.series_by(self.by or "", context).items():
                sets.setdefault(label, {})[name] = series
        asked = {name: arguments[name] for name in ("estimate", "values", *ASKED)}
        posed = pose(model, sets, **self._of_many(), **asked)
        if self.posterior is not None:
            with in_field("posterior.priors"):
                posed = posed.with_priors(self.posterior.priors)
        for problem in islice(posed.problems.values(), 1):
            self.model_copy(update={"posterior": None})._check_sequel(problem)
        return sets

    def _of_many(self) -> Record:
        each = {label: as_numbers(values) for label, values in self.each.items()}
        return {"each": each, "shared": self.shared, "pooled": self.pooled}

    def restore(self, data: Record, context: Context) -> "Fit | Fits":
        from jaxseir.inference.fits import Fits
        from jaxseir.inference.fitting import restored

        return Fits.from_dict(data) if "fits" in data else restored(data)

    def _check_sequel(self, problem: "Problem") -> None:
        from jaxseir.simulation.saving import as_outputs

        super()._check_sequel(problem)
        believed = problem.priors or (self.posterior and self.posterior.priors)
        if "prior" in self.predictive and not believed:
            message = "predictive: there is no prior to check"
            raise InputError(message, code=Code.MISSING, field="predictive")
        checks = dict.fromkeys(("profile", "test"), problem.find_one)
        for field, check in (*checks.items(), ("curves", partial(as_outputs, problem.model))):
            with in_field(field):
                for name in getattr(self, field):
                    check(name)

    def _extended(self, fit: "Fit", sampled: "Posterior | None", context: Context) -> "Fit":
        from jaxseir.inference.result import Extras

        progress, ahead, refits, checks = context.progress, None, self.bootstrap, []
        if "prior" in self.predictive:
            priors = self.posterior.priors if self.posterior else None
            checks.append(fit.prior_predictive(priors, seed=self.seed))
        if "posterior" in self.predictive and sampled:
            checks.append(sampled.predictive(seed=self.seed))
        if self.horizon is not None:
            options = {"seed": self.seed, "pull_back": self.pull_back}
            ahead = (sampled or fit).forecast(self.horizon, self.what_if, **options)
        incomplete = any(source.as_of is not None for source in self.data.values())
        extras = Extras(
            profiles=tuple(
                fit.profile(name, progress=progress, corrected=self.corrected)
                for name in self.profile
            ),
            tests=tuple(
                fit.test(name, value, corrected=self.corrected) for name, value in self.test.items()
            ),
            derived=tuple(fit.derived(text) for text in self.derived),
            curves={
                name: {str(part): column.to_numpy() for part, column in fit.curve(name).items()}
                for name in self.curves
            },
            bootstrap=fit.bootstrap(refits, self.seed, progress=progress) if refits else None,
            posterior=sampled,
            predictive=tuple(checks),
            forecast=ahead and replace(ahead, warnings=()),
            nowcast=replace(fit.nowcast(seed=self.seed), warnings=()) if incomplete else None,
        )
        return replace(fit, extras=extras)


class ForecastJob(_Fitting):
    """A forecast, from a fit that is described here or from a saved one."""

    gives = "jaxseir.inference.forecast.forecast:Forecast"
    task: Literal["forecast"] = "forecast"
    model: str | dict[str, JsonValue] = ""
    fit: str | dict[str, JsonValue] | None = Field(None, description="A saved fit, or its path")
    horizon: Positive = Field(description=o.HORIZON.help)  # pyright: ignore
    quantiles: list[Share] | None = Field(None, max_length=200, description="The hubs' 23")
    n: int = field_of(o.FORECAST_DRAWS)
    backtest: Origins | list[Time] | None = Field(None, description="Earlier origins, or a count")
    location: str = Field("", max_length=200)
    target: str | None = Field(None, max_length=200)
    reference_date: Time | None = None

    @model_validator(mode="after")
    def _has_one_fit(self) -> Self:
        if self.fit is None and not self.model:
            raise InputError("give a model and data, or a saved fit", code=Code.MISSING)
        shared = {"fit", "format", "level", "seed", "posterior", "horizon", "what_if"}
        shared |= {"device", "backend", "pull_back"}
        described = self.model_dump(
            include=set(_Fitting.model_fields) - shared, exclude_defaults=True
        )
        if self.fit is not None and described:
            message = f"{min(described)}: a saved fit is used as it is. Leave this out"
            raise InputError(message, code=Code.CONFLICT, field=min(described))
        return self

    def run(self, context: Context) -> "Forecast":
        from jaxseir.inference.fitting import load_fit, reopen

        if self.fit is None:
            fit = self._fit(context)
        else:
            with in_field("fit"):
                named = isinstance(self.fit, str) and context.path(self.fit, "fit")
                fit = load_fit(named) if named else reopen(self.fit, "fit")
        for message in fit.warnings:
            warn(message)
        options = self.model_dump(
            include={"quantiles", "n", "seed", "pull_back"}, exclude_none=True
        )
        ahead = (self._posterior(fit, context) or fit).forecast(
            self.horizon, self.what_if, **options
        )
        ahead = replace(ahead, **self.model_dump(include={"location", "target", "reference_date"}))
        ahead.to_hubverse()  # A bad reference date is refused here, not when a table is wanted.
        if self.backtest is None:
            return ahead
        scores = fit.backtest(
            self.horizon,
            self.backtest,
            seed=self.seed,
            pull_back=self.pull_back,
            progress=context.progress,
        )
        return replace(ahead, backtest=scores)


JOBS = (FitJob, ForecastJob)
