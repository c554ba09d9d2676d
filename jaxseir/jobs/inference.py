"""The `fit` and `forecast` tasks."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from jaxseir.core.errors import Code, DataError, InputError, in_field, warn
from jaxseir.core.records import Record
from jaxseir.inference import options as o
from jaxseir.jobs.base import (
    Context,
    Finite,
    Positive,
    as_numbers,
    field_of,
)
from jaxseir.jobs.data import Time, size_limit
from jaxseir.jobs.fitting import FittingJob
from jaxseir.jobs.scoring import TableSource, opened
from jaxseir.jobs.series import Names

if TYPE_CHECKING:
    from jaxseir.inference.fits import Fits
    from jaxseir.inference.forecast.forecast import Forecast
    from jaxseir.inference.problem.problem import Problem
    from jaxseir.inference.result import Fit
    from jaxseir.inference.sampling.posterior import Posterior
    from jaxseir.model.model import Model

Origins = Annotated[int, Field(ge=o.ORIGINS.low, le=o.ORIGINS.high)]
Share = Annotated[float, Field(gt=0, lt=1)]


class FitJob(FittingJob):
    """Estimates from data, with whatever intervals, tests and forecast are asked for."""

    gives = "jaxseir.inference.result:Fit"
    task: Literal["fit"] = "fit"
    by: str | None = Field(None, description="A column, to fit the rows of each of its labels")
    each: dict[str, dict[str, JsonValue]] = Field(
        default_factory=dict, description="With by: each label's own values"
    )
    each_table: TableSource | None = Field(None, description="Or a table with a row for each")
    each_columns: dict[str, str] = Field(
        default_factory=dict, max_length=400, description='Its columns, as in N = "population"'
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
        for name in ("each", "each_table", "shared", "pooled"):
            if getattr(self, name) and self.by is None:
                message = f"{name}: it goes with by, the column that splits the data"
                raise InputError(message, code=Code.CONFLICT, field=name)
        if bool(self.each_table) != bool(self.each_columns):
            message = 'each_columns: they go with each_table, as in N = "population"'
            raise InputError(message, code=Code.MISSING, field="each_columns")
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
        placed = {"client": context.client, "progress": context.progress}
        fits = fit_many(model, **self.check_many(model, context), **placed)
        whole = None
        if self.posterior is not None and (self.shared or self.pooled):
            asked = self.posterior.model_dump()
            whole = fits.posterior(**asked, seed=self.seed, progress=context.progress)
        extended = {
            k: self._extended(
                fit, whole.each[k] if whole else self._posterior(fit, context), context
            )
            for k, fit in fits.items()
        }
        return replace(fits, fits=extended, sampled=whole)

    def check_many(self, model: "Model", context: Context) -> Record:
        """As `check`, for a job with `by`. Gives the arguments of `fit_many`."""
        from jaxseir.inference.fitting import ASKED
        from jaxseir.inference.pooling.posing import pose

        arguments, sets = self._arguments(model), {}
        for name, source in self.data.items():
            for label, series in source.series_by(self.by or "", context).items():
                sets.setdefault(label, {})[name] = series
        many = {"each": self._each([*sets], context), "shared": self.shared, "pooled": self.pooled}
        asked = {name: arguments[name] for name in ("estimate", "values", *ASKED)}
        posed = pose(model, sets, **many, **asked)
        if self.posterior is not None:
            with in_field("posterior.priors"):
                posed = posed.with_priors(self.posterior.priors)
        for problem in islice(posed.problems.values(), 1):
            self.model_copy(update={"posterior": None})._check_sequel(problem)
        return {"data": sets, **many, **arguments}

    def _each(self, labels: list[str], context: Context) -> dict[str, Record]:
        from jaxseir.data.columns import read_each

        with in_field("each"):
            each = {label: as_numbers(values) for label, values in self.each.items()}
        if (table := opened(self, "each_table", context)) is None:
            return each
        with in_field("each_table"):
            asked = labels, self.by or "", self.each_columns
            own, lacking = read_each(table, *asked, **size_limit(context))
            for label, why in lacking.items():
                if not self.each_columns.keys() <= each.get(label, {}).keys():
                    raise DataError(f"{label}: {why}")
        return each | {label: own[label] | each.get(label, {}) for label in own}

    def restore(self, data: Record, context: Context) -> "Fit | Fits":
        from jaxseir.inference.fits import Fits
        from jaxseir.inference.loading import restored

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
        from jaxseir.inference.extras import Extras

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
        now = (sampled or fit).nowcast(seed=self.seed) if incomplete else None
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
            nowcast=now and replace(now, warnings=()),
        )
        return replace(fit, extras=extras)


class ForecastJob(FittingJob):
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
            include=set(FittingJob.model_fields) - shared, exclude_defaults=True
        )
        if self.fit is not None and described:
            message = f"{min(described)}: a saved fit is used as it is. Leave this out"
            raise InputError(message, code=Code.CONFLICT, field=min(described))
        return self

    def run(self, context: Context) -> "Forecast":
        from jaxseir.inference.loading import load_one_fit, reopen

        if self.fit is None:
            fit = self._fit(context)
        else:
            with in_field("fit"):
                named = isinstance(self.fit, str) and context.path(self.fit, "fit")
                fit = load_one_fit(named) if named else reopen(self.fit, "fit")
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
