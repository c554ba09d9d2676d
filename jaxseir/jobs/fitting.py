"""What the `fit` and `forecast` tasks share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

from pydantic import Field, JsonValue, model_validator

from jaxseir.core.errors import Code, InputError, in_field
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
    Positive,
    SolvingJob,
    Strict,
    as_numbers,
    field_of,
)
from jaxseir.jobs.data import Time
from jaxseir.jobs.series import Delay, Names, SeriesSource

if TYPE_CHECKING:
    from jaxseir.inference.observation.series import Series
    from jaxseir.inference.problem.problem import Problem
    from jaxseir.inference.result import Fit
    from jaxseir.inference.sampling.posterior import Posterior
    from jaxseir.model.model import Model


class Sampling(Strict):
    """The arguments of `Fit.posterior`."""

    priors: dict[str, str] = Field(default_factory=dict)
    chains: int = field_of(o.CHAINS)
    draws: int = field_of(o.DRAWS)
    warmup: int = field_of(o.WARMUP)


class FittingJob(SolvingJob):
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
