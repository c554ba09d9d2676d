"""The `ensemble`, `compare` and `sobol` tasks."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import ConfigDict, Field, JsonValue, model_validator

from jaxseir.core import options as o
from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.jobs.base import Context, Strict, TimedJob, as_numbers, field_of
from jaxseir.studies.ensembles.options import CHUNK_SIZE, MAX_SCENARIOS, MEMBERS, SAMPLING
from jaxseir.studies.global_sensitivity.options import DEFAULT_METHODS, POINTS, TOLERANCE, Method

if TYPE_CHECKING:
    from jaxseir.inference.result import Fit
    from jaxseir.model.model import Model

Tables = dict[str, JsonValue]
Texts = Annotated[list[Annotated[str, Field(max_length=500)]], Field(max_length=200)]


class DrawingJob(TimedJob):
    vary: Tables = Field(
        default_factory=dict, description='Distributions, such as "uniform(0.2, 0.5)", by name'
    )
    seed: int = field_of(o.SEED)

    def uncertain_values(self) -> Record:
        """`values` and `vary` together. The verbs read the text in them."""
        if both := self.values.keys() & self.vary.keys():
            message = f"vary: {min(both)!r} is also set in values"
            raise InputError(message, code=Code.CONFLICT, field="vary")
        return self.values | self.vary

    def drawing(self, model: "Model", context: Context) -> Record:
        """The keywords that every verb with draws takes."""
        options = {"seed": self.seed, "progress": context.progress}
        return {"values": self.uncertain_values()} | self.solving(model) | options


class _MembersJob(DrawingJob):
    model_config = ConfigDict(serialize_by_alias=True)

    model: str | Tables | None = Field(  # pyright: ignore[reportIncompatibleVariableOverride]
        None, description="A built-in's name, a path, or a model file. By default, that of `fit`"
    )
    n: int | None = field_of(MEMBERS)
    # `grid()` gives a job's times.
    axes: Tables | None = Field(None, alias="grid", description="A list of values for each name")
    table: str | Tables | list[Tables] | None = Field(None, description="A path, columns or rows")
    fit: str | Tables | None = Field(None, description="A saved fit, or its path, to draw from")
    outputs: Texts | None = None
    measures: Texts | None = None
    thresholds: Texts | None = None
    quantiles: list[Annotated[float, Field(ge=0, le=1)]] | None = Field(None, max_length=200)
    sampling: str = field_of(SAMPLING)
    dtype: str = field_of(o.DTYPE)
    members: str | None = Field(None, description="A Parquet file to stream members to")
    checkpoint: str | None = None
    workers: int | None = field_of(o.WORKERS)
    chunk_size: int | None = field_of(CHUNK_SIZE)

    def keywords(self, context: Context) -> Record:
        options = self.fields_beyond(DrawingJob)
        for field in ("table", "members", "checkpoint"):
            if isinstance(path := getattr(self, field), str):
                options[field] = context.path(path, field)
        model, fit = None if self.model is None else self.load_model(context), self._fit(context)
        if not (model := model or (fit and fit.model)):
            raise InputError("model: give a model, or a fit", code=Code.MISSING, field="model")
        with in_field("grid"):
            options["grid"] = as_numbers(self.axes or {})
        options |= {"model": model, "fit": fit, "client": context.client}
        if fit is None or self.start is not None:
            return options | self.drawing(model, context)
        from jaxseir.studies.ensembles.fits import fitted_start

        return options | self.model_copy(update={"start": fitted_start(fit)}).drawing(
            model, context
        )

    @in_field("fit")
    def _fit(self, context: Context) -> "Fit | None":
        if self.fit is None:
            return None
        from jaxseir.inference.loading import load_one_fit, reopen

        if isinstance(self.fit, str):
            return load_one_fit(context.path(self.fit, "fit"))
        return reopen(self.fit, "fit")


class EnsembleJob(_MembersJob):
    """Bands and measures over many members. The fields are the arguments of `js.ensemble`."""

    gives = "jaxseir.studies.ensembles.result:Ensemble"
    task: Literal["ensemble"] = "ensemble"

    def run(self, context: Context) -> Result:
        from jaxseir.studies.ensembles.verbs import ensemble

        return ensemble(**self.keywords(context))


class Scenario(Strict):
    """How a scenario differs from the baseline. The last three are as in a model file."""

    values: Tables = Field(default_factory=dict)
    model: str | Tables | None = None
    parameters: Tables | None = None
    changes: list[Tables] | None = None
    pulses: list[Tables] | None = None

    @model_validator(mode="before")
    @classmethod
    def _values_alone(cls, given: object) -> object:
        """As in `js.compare`, a scenario may be just the values that differ."""
        bare = isinstance(given, dict) and not given.keys() & cls.model_fields.keys()
        return {"values": given} if bare else given


class CompareJob(_MembersJob):
    """Scenarios on the same members. The fields are the arguments of `js.compare`."""

    gives = "jaxseir.studies.ensembles.comparison:Comparison"
    task: Literal["compare"] = "compare"
    scenarios: dict[str, Scenario] = Field(min_length=1, max_length=MAX_SCENARIOS)

    def run(self, context: Context) -> Result:
        from jaxseir.formats import model_from_job
        from jaxseir.studies.ensembles.verbs import compare

        keywords, scenarios = self.keywords(context), {}
        folder = self.model_folder(context)
        for name, scenario in self.scenarios.items():
            added = scenario.model_dump(exclude={"values", "model"}, exclude_none=True)
            source = scenario.model or (self.model if added else keywords["model"])
            if source is None:
                message = f"scenarios.{name}: to extend the model, name it in `model`"
                raise InputError(message, code=Code.MISSING, field="scenarios")
            source = {"extends": source, **added} if added else source
            with in_field("scenarios"):
                model = model_from_job(source, folder=folder, infected=self.infected)
            scenarios[name] = model, scenario.values
        keywords["scenarios"] = scenarios
        return compare(**keywords)


class SobolJob(DrawingJob):
    """Global sensitivity. The fields are the arguments of `js.sobol`."""

    gives = "jaxseir.studies.global_sensitivity.result:Sobol"
    task: Literal["sobol"] = "sobol"
    measures: Texts = Field(description='Such as "peak(I)", or an output to study over time')
    methods: list[Method] = Field(list(DEFAULT_METHODS), min_length=1)
    n: int | None = field_of(POINTS)
    tolerance: float = field_of(TOLERANCE)

    def run(self, context: Context) -> Result:
        from jaxseir.studies.global_sensitivity.verb import sobol

        model = self.load_model(context)
        options = self.fields_beyond(DrawingJob) | self.drawing(model, context)
        return sobol(model, client=context.client, **options)


JOBS = (EnsembleJob, CompareJob, SobolJob)
