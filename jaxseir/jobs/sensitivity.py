"""The `sensitivity`, `identifiability`, `threshold` and `control` tasks."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from jaxseir.core.options import MODE
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.inference.options import LIKELIHOOD
from jaxseir.jobs.base import Context, Finite, Positive, Time, TimedJob, field_of
from jaxseir.jobs.ensemble import DrawingJob
from jaxseir.studies.control.options import MAX_ITERATIONS, MEMBERS
from jaxseir.studies.local_sensitivity.options import AT, MEASURE, TARGET

if TYPE_CHECKING:
    from jaxseir.model.model import Model

Names = Annotated[list[str], Field(min_length=1, max_length=1000)]
Limits = Annotated[dict[str, Positive], Field(max_length=32)]


class _KeywordJob(TimedJob):
    """A job whose own fields are keywords of its verb."""

    def keywords(self, model: "Model") -> Record:
        return self.solving(model) | self.fields_beyond(DrawingJob)


class SensitivityJob(_KeywordJob):
    """Derivatives and elasticities. The fields are the arguments of `js.sensitivity`."""

    gives = "jaxseir.studies.local_sensitivity.result:Sensitivity"
    task: Literal["sensitivity"] = "sensitivity"
    outputs: Names | None = None
    measures: Names | None = Field(None, description="R0, endemic(I), peak(I) and so on")
    by: Names | None = None
    mode: str = field_of(MODE)
    at: Time | None = field_of(AT)

    def run(self, context: Context) -> Result:
        from jaxseir.studies.local_sensitivity.verb import sensitivity

        model = self.load_model(context)
        return sensitivity(model, self.numbers(), progress=context.progress, **self.keywords(model))


class IdentifiabilityJob(_KeywordJob):
    """What planned data could determine. The fields are the arguments of `js.identifiability`."""

    gives = "jaxseir.studies.identifiability:Identifiability"
    task: Literal["identifiability"] = "identifiability"
    observe: Names | str | dict[str, str]
    estimate: Names
    likelihood: str = field_of(LIKELIHOOD)
    measures: Names | None = None

    def run(self, context: Context) -> Result:
        from jaxseir.studies.identifiability import identifiability

        model = self.load_model(context)
        return identifiability(model, self.numbers(), **self.keywords(model))


class ThresholdJob(_KeywordJob):
    """The value that brings a measure to a target. The fields are those of `js.threshold`."""

    gives = "jaxseir.studies.thresholds:Threshold"
    task: Literal["threshold"] = "threshold"
    parameter: str
    measure: str = field_of(MEASURE)
    target: Time | None = field_of(TARGET)
    span: tuple[Time, Time] | None = None
    at: Time | None = field_of(AT)

    def run(self, context: Context) -> Result:
        from jaxseir.studies.thresholds import threshold

        model = self.load_model(context)
        return threshold(model, values=self.numbers(), **self.keywords(model))


class ControlJob(DrawingJob, _KeywordJob):
    """An optimal plan. The fields are the arguments of `js.optimal_control`."""

    gives = "jaxseir.studies.control.result:ControlPlan"
    task: Literal["control"] = "control"
    controls: dict[str, tuple[Finite, Finite]] = Field(min_length=1, max_length=32)
    cost: str
    final_cost: str | None = None
    cap: Limits | None = None
    budget: Limits | Positive | None = None
    knots: int | list[Time] | None = None
    n: int | None = field_of(replace(MEMBERS, default=None))
    max_iterations: int = field_of(MAX_ITERATIONS)

    def run(self, context: Context) -> Result:
        from jaxseir.studies.control.verb import optimal_control

        model = self.load_model(context)
        return optimal_control(model, **self.keywords(model) | self.drawing(model, context))

    def restore(self, data: Record, context: Context) -> Result:
        from jaxseir.studies.control.result import ControlPlan
        from jaxseir.studies.control.verb import with_shared_values

        model = with_shared_values(self.load_model(context), self.uncertain_values())
        return ControlPlan.from_dict(data, model)


JOBS = (SensitivityJob, IdentifiabilityJob, ThresholdJob, ControlJob)
