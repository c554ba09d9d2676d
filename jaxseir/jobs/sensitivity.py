"""The `sensitivity`, `identifiability`, `threshold` and `control` tasks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from jaxseir.jobs.base import Context, Finite, Positive, TimedJob
from jaxseir.jobs.ensemble import DrawingJob

if TYPE_CHECKING:
    from jaxseir.studies.control.result import ControlPlan
    from jaxseir.studies.identifiability import Identifiability
    from jaxseir.studies.local_sensitivity.result import Sensitivity
    from jaxseir.studies.thresholds import Threshold

Names = Annotated[list[str], Field(min_length=1, max_length=1000)]
Limits = Annotated[dict[str, Positive], Field(max_length=32)]


class _KeywordJob(TimedJob):
    """A job whose own fields are keywords of its verb."""

    def keywords(self) -> dict[str, Any]:
        return self.solving() | self.fields_beyond(DrawingJob)


class SensitivityJob(_KeywordJob):
    """Derivatives and elasticities. The fields are the arguments of `js.sensitivity`."""

    task: Literal["sensitivity"] = "sensitivity"
    outputs: Names | None = None
    measures: Names | None = Field(None, description="R0, endemic(I), peak(I) and so on")
    by: Names | None = None
    mode: Literal["auto", "forward", "reverse"] = "auto"
    at: Finite | None = None

    def run(self, context: Context) -> "Sensitivity":
        from jaxseir.studies.local_sensitivity.verb import sensitivity

        model, options = self.load_model(context), self.keywords()
        return sensitivity(model, self.numbers(), progress=context.progress, **options)

    def restore(self, data: Mapping[str, Any], context: Context) -> "Sensitivity":
        from jaxseir.studies.local_sensitivity.result import Sensitivity

        return Sensitivity.from_dict(data)


class IdentifiabilityJob(_KeywordJob):
    """What planned data could determine. The fields are the arguments of `js.identifiability`."""

    task: Literal["identifiability"] = "identifiability"
    observe: Names | str | dict[str, str]
    estimate: Names
    likelihood: str = "negbin"
    measures: Names | None = None

    def run(self, context: Context) -> "Identifiability":
        from jaxseir.studies.identifiability import identifiability

        return identifiability(self.load_model(context), self.numbers(), **self.keywords())

    def restore(self, data: Mapping[str, Any], context: Context) -> "Identifiability":
        from jaxseir.studies.identifiability import Identifiability

        return Identifiability.from_dict(data)


class ThresholdJob(_KeywordJob):
    """The value that brings a measure to a target. The fields are those of `js.threshold`."""

    task: Literal["threshold"] = "threshold"
    parameter: str
    measure: str = "R0"
    target: Finite | None = None
    span: tuple[Finite, Finite] | None = None
    at: Finite | None = None

    def run(self, context: Context) -> "Threshold":
        from jaxseir.studies.thresholds import threshold

        return threshold(self.load_model(context), values=self.numbers(), **self.keywords())

    def restore(self, data: Mapping[str, Any], context: Context) -> "Threshold":
        from jaxseir.studies.thresholds import Threshold

        return Threshold.from_dict(data)


class ControlJob(DrawingJob, _KeywordJob):
    """An optimal plan. The fields are the arguments of `js.optimal_control`."""

    task: Literal["control"] = "control"
    controls: dict[str, tuple[Finite, Finite]] = Field(min_length=1, max_length=32)
    cost: str
    final_cost: str | None = None
    cap: Limits | None = None
    budget: Limits | Positive | None = None
    knots: int | list[Finite] | None = None
    n: int | None = Field(None, ge=1, le=4096)
    max_iterations: int = Field(3000, ge=1, le=100_000)

    def run(self, context: Context) -> "ControlPlan":
        from jaxseir.studies.control.verb import optimal_control

        return optimal_control(self.load_model(context), **self.keywords() | self.drawing(context))

    def restore(self, data: Mapping[str, Any], context: Context) -> "ControlPlan":
        from jaxseir.studies.control.result import ControlPlan
        from jaxseir.studies.control.verb import with_shared_values

        model = with_shared_values(self.load_model(context), self.uncertain_values())
        return ControlPlan.from_dict(data, model)


JOBS = (SensitivityJob, IdentifiabilityJob, ThresholdJob, ControlJob)
