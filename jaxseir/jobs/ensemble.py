"""The `ensemble`, `compare` and `sobol` tasks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import ConfigDict, Field, JsonValue, model_validator

from jaxseir.core.errors import InputError
from jaxseir.jobs.base import Context, Strict, TimedJob, as_numbers

if TYPE_CHECKING:
    from jaxseir.studies.ensembles.comparison import Comparison
    from jaxseir.studies.ensembles.result import Ensemble
    from jaxseir.studies.global_sensitivity.result import Sobol

Tables = dict[str, JsonValue]
Texts = Annotated[list[Annotated[str, Field(max_length=500)]], Field(max_length=200)]


class DrawingJob(TimedJob):
    vary: Tables = Field(
        default_factory=dict, description='Distributions, such as "uniform(0.2, 0.5)", by name'
    )
    seed: int = Field(0, ge=0)

    def uncertain_values(self) -> dict[str, Any]:
        """`values` and `vary` together. The verbs read the text in them."""
        if both := self.values.keys() & self.vary.keys():
            raise InputError(f"vary: {min(both)!r} is also set in values")
        return self.values | self.vary

    def drawing(self, context: Context) -> dict[str, Any]:
        """The keywords that every verb with draws takes."""
        options = {"seed": self.seed, "progress": context.progress}
        return {"values": self.uncertain_values()} | self.solving() | options


class _MembersJob(DrawingJob):
    model_config = ConfigDict(serialize_by_alias=True)

    model: str | Tables | None = Field(  # pyright: ignore[reportIncompatibleVariableOverride]
        None, description="A built-in's name, a path, or a model file. By default, that of `fit`"
    )
    n: int | None = Field(None, ge=1, le=4_000_000_000)
    # `grid()` gives a job's times.
    axes: Tables | None = Field(None, alias="grid", description="A list of values for each name")
    table: str | Tables | list[Tables] | None = Field(None, description="A path, columns or rows")
    fit: str | Tables | None = Field(None, description="A saved fit, or its path, to draw from")
    outputs: Texts | None = None
    measures: Texts | None = None
    thresholds: Texts | None = None
    quantiles: list[Annotated[float, Field(ge=0, le=1)]] | None = Field(None, max_length=200)
    sampling: Literal["sobol", "random"] = "sobol"
    dtype: Literal["float64", "float32"] = "float64"
    members: str | None = Field(None, description="A Parquet file to stream members to")
    checkpoint: str | None = None
    workers: int | None = Field(None, ge=1, le=256)
    chunk_size: int | None = Field(None, ge=1, le=2**22)

    def keywords(self, context: Context) -> dict[str, Any]:
        own = {"n", "outputs", "measures", "thresholds", "quantiles", "sampling", "dtype"}
        options = self.model_dump(include=own | {"table", "workers", "chunk_size"})
        for field in ("table", "members", "checkpoint"):
            if isinstance(path := getattr(self, field), str):
                options[field] = context.path(path, field)
        if self.model is None and self.fit is None:
            raise InputError("model: give a model, or a fit")
        model = None if self.model is None else self.load_model(context)
        fit = self._fit(context)
        options |= {"grid": as_numbers(self.axes or {}), "fit": fit, "model": model or fit.model}
        options["client"] = context.client
        if fit is None or self.start is not None:
            return options | self.drawing(context)
        from jaxseir.studies.ensembles.fits import fitted_start

        return options | self.model_copy(update={"start": fitted_start(fit)}).drawing(context)

    def _fit(self, context: Context) -> Any:
        if self.fit is None:
            return None
        from jaxseir.inference.fitting import load_fit, reopen

        if isinstance(self.fit, str):
            return load_fit(context.path(self.fit, "fit"))
        return reopen(self.fit, "fit")


class EnsembleJob(_MembersJob):
    """Bands and measures over many members. The fields are the arguments of `js.ensemble`."""

    task: Literal["ensemble"] = "ensemble"

    def run(self, context: Context) -> "Ensemble":
        from jaxseir.studies.ensembles.verbs import ensemble

        return ensemble(**self.keywords(context))

    def restore(self, data: Mapping[str, Any], context: Context) -> "Ensemble":
        from jaxseir.studies.ensembles.result import Ensemble

        return Ensemble.from_dict(data)


class Scenario(Strict):
    """How a scenario differs from the baseline. The last three are as in a model file."""

    values: Tables = Field(default_factory=dict)
    model: str | Tables | None = None
    parameters: Tables | None = None
    changes: list[Tables] | None = None
    pulses: list[Tables] | None = None

    @model_validator(mode="before")
    @classmethod
    def _values_alone(cls, given: Any) -> Any:
        """As in `js.compare`, a scenario may be just the values that differ."""
        bare = isinstance(given, dict) and not given.keys() & cls.model_fields.keys()
        return {"values": given} if bare else given


class CompareJob(_MembersJob):
    """Scenarios on the same members. The fields are the arguments of `js.compare`."""

    task: Literal["compare"] = "compare"
    scenarios: dict[str, Scenario] = Field(min_length=1, max_length=100)

    def run(self, context: Context) -> "Comparison":
        from jaxseir.formats import model_from_job
        from jaxseir.studies.ensembles.verbs import compare

        keywords, scenarios = self.keywords(context), {}
        for name, scenario in self.scenarios.items():
            added = scenario.model_dump(exclude={"values", "model"}, exclude_none=True)
            source = scenario.model or (self.model if added else keywords["model"])
            if source is None:
                raise InputError(f"scenarios.{name}: to extend the model, name it in `model`")
            source = {"extends": source, **added} if added else source
            model = model_from_job(source, folder=context.folder, infected=self.infected)
            scenarios[name] = model, scenario.values
        return compare(scenarios=scenarios, **keywords)

    def restore(self, data: Mapping[str, Any], context: Context) -> "Comparison":
        from jaxseir.studies.ensembles.comparison import Comparison

        return Comparison.from_dict(data)


class SobolJob(DrawingJob):
    """Global sensitivity. The fields are the arguments of `js.sobol`."""

    task: Literal["sobol"] = "sobol"
    measures: Texts = Field(description='Such as "peak(I)", or an output to study over time')
    methods: list[Literal["sobol", "prcc", "dgsm"]] = Field(["sobol", "prcc"], min_length=1)
    n: int | None = Field(None, ge=64, le=2**26)
    tolerance: float = Field(0.01, gt=0, le=1)

    def run(self, context: Context) -> "Sobol":
        from jaxseir.studies.global_sensitivity.verb import sobol

        options = self.model_dump(include={"measures", "methods", "n", "tolerance"})
        options |= self.drawing(context)
        return sobol(self.load_model(context), client=context.client, **options)

    def restore(self, data: Mapping[str, Any], context: Context) -> "Sobol":
        from jaxseir.studies.global_sensitivity.result import Sobol

        return Sobol.from_dict(data)


JOBS = (EnsembleJob, CompareJob, SobolJob)
