"""The tasks `analyze`, `lyapunov`, `bifurcation`, `curves` and `map`."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field, JsonValue

from jaxseir.analysis import options as o
from jaxseir.core.errors import in_field
from jaxseir.core.options import SEED
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.jobs.base import Context, Finite, SolvingJob, Time, as_numbers, field_of

if TYPE_CHECKING:
    from jaxseir.analysis.continuation.diagram import Diagram

Span = Annotated[list[Finite | str], Field(min_length=2, max_length=2)]
Levels = Annotated[list[Finite | str], Field(min_length=2, max_length=int(o.POINTS.high))]


class _AtOneTime(SolvingJob):
    at: Time | None = field_of(o.AT)

    def keywords(self, **changed: object) -> Record:
        """`values` and the task's own fields, as the keywords of its verb."""
        return {"values": self.numbers(), **self.fields_beyond(SolvingJob), **changed}


class _InRegion(_AtOneTime):
    region: dict[str, JsonValue] | None = Field(
        None, description='Limits or [low, high] for sums, as in {"S + I": "A / mu"}'
    )


class AnalyzeJob(_InRegion):
    """R0, equilibria and their stability. The fields are the arguments of `js.analyze`."""

    gives = "jaxseir.analysis.stability.report:Analysis"
    task: Literal["analyze"] = "analyze"
    starts: int = field_of(o.STARTS)
    seed: int = field_of(SEED)

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.stability.analyze import analyze

        return analyze(self.load_model(context), progress=context.progress, **self.keywords())

    def restore(self, data: Record, context: Context) -> Result:
        from jaxseir.analysis.stability.analyze import analyze
        from jaxseir.analysis.stability.report import restored

        return restored(data, lambda: analyze(self.load_model(context), **self.keywords(starts=0)))


class LyapunovJob(_InRegion):
    """A search for a rise in V. The fields are the arguments of `js.check_lyapunov`."""

    gives = "jaxseir.analysis.stability.lyapunov:LyapunovCheck"
    task: Literal["lyapunov"] = "lyapunov"
    V: str = Field(description="An expression, in which S_star is S at the equilibrium")
    starts: int = field_of(o.LYAPUNOV_STARTS)
    seed: int = field_of(SEED)

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.stability.lyapunov import check_lyapunov

        return check_lyapunov(self.load_model(context), **self.keywords())


class BifurcationJob(_InRegion):
    """Branches of equilibria and cycles. The fields are the arguments of `js.bifurcation`."""

    gives = "jaxseir.analysis.continuation.diagram:Diagram"
    task: Literal["bifurcation"] = "bifurcation"
    parameter: str
    span: list[Finite | str] = Field(min_length=2, max_length=2, description="[low, high]")
    cycles: bool = field_of(o.CYCLES)

    def run(self, context: Context) -> "Diagram":
        from jaxseir.analysis.continuation.branches import bifurcation

        with in_field("span"):
            span = as_numbers({"span": self.span})
        options = self.keywords(**span)
        return bifurcation(self.load_model(context), progress=context.progress, **options)

    def restore(self, data: Record, context: Context) -> Result:
        from jaxseir.analysis.continuation.diagram import restored

        return restored(data, lambda: self.run(Context(context.folder)))


class CurvesJob(_InRegion):
    """Bifurcations in two values. The fields are the arguments of `js.bifurcation_curves`."""

    gives = "jaxseir.analysis.continuation.curve_results:Curves"
    task: Literal["curves"] = "curves"
    axes: dict[str, Span] = Field(min_length=2, max_length=2, description="Each [low, high]")

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.continuation.curves import bifurcation_curves

        with in_field("axes"):
            axes = as_numbers(self.axes)
        options = self.keywords(axes=axes)
        return bifurcation_curves(self.load_model(context), progress=context.progress, **options)


class MapJob(_AtOneTime):
    """A map over two values. The fields are the arguments of `js.parameter_map`."""

    gives = "jaxseir.analysis.continuation.maps:ParameterMap"
    task: Literal["map"] = "map"
    axes: dict[str, Levels] = Field(min_length=2, max_length=2, description="Each [low, high]")
    output: str = field_of(o.OUTPUT)
    points: int = field_of(o.POINTS)

    def run(self, context: Context) -> Result:
        from jaxseir.analysis.continuation.maps import parameter_map

        options = self.keywords(axes=as_numbers(self.axes))
        return parameter_map(self.load_model(context), progress=context.progress, **options)


JOBS = (AnalyzeJob, LyapunovJob, BifurcationJob, CurvesJob, MapJob)
