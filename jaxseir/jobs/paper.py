"""The tasks `formulas`, `diagram` and `report`."""

from typing import Literal

from pydantic import Field, JsonValue

from jaxseir.analysis.options import AT, STARTS
from jaxseir.analysis.symbolic.options import TIME_LIMIT
from jaxseir.core.errors import in_field
from jaxseir.core.options import SEED
from jaxseir.core.results import Result
from jaxseir.jobs.base import Context, Finite, Job, SolvingJob, Time, as_numbers, field_of


class FormulasJob(SolvingJob):
    """Equations, R0 and equilibria as formulas. The fields are the arguments of `js.formulas`."""

    gives = "jaxseir.analysis.symbolic.result:Formulas"
    task: Literal["formulas"] = "formulas"
    at: Time | None = field_of(AT)
    endemic: bool = Field(True, description="False leaves out the endemic state, which is slowest")
    time_limit: float = field_of(TIME_LIMIT)

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.symbolic.derivation import formulas

        model, options = self.load_model(context), self.fields_beyond(SolvingJob)
        return formulas(model, self.numbers(), progress=context.progress, **options)


class DiagramJob(Job):
    """The flow diagram, as SVG and TikZ."""

    gives = "jaxseir.analysis.paper.diagram:FlowDiagram"
    task: Literal["diagram"] = "diagram"

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.paper.diagram import diagram

        return diagram(self.load_model(context), self.numbers())


class ReportJob(SolvingJob):
    """A model's whole analysis, as HTML and LaTeX. The fields are the arguments of `js.report`."""

    gives = "jaxseir.analysis.paper.report:Report"
    task: Literal["report"] = "report"
    parameter: str | None = Field(None, description="What varies in the bifurcation diagram")
    span: list[Finite | str] | None = Field(
        None, min_length=2, max_length=2, description="Its [low, high]"
    )
    at: Time | None = field_of(AT)
    region: dict[str, JsonValue] | None = Field(None, description="As for the task analyze")
    starts: int = field_of(STARTS)
    seed: int = field_of(SEED)
    time_limit: float = field_of(TIME_LIMIT)

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.paper.report import report

        with in_field("span"):
            options = self.fields_beyond(SolvingJob) | as_numbers({"span": self.span})
        return report(
            self.load_model(context), self.numbers(), progress=context.progress, **options
        )


JOBS = (FormulasJob, DiagramJob, ReportJob)
