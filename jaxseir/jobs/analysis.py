"""The tasks `analyze`, `lyapunov`, `bifurcation` and `map`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, JsonValue

from jaxseir.core.records import revive
from jaxseir.jobs.base import Context, Finite, Job, as_numbers

if TYPE_CHECKING:
    from jaxseir.analysis.continuation.diagram import Diagram
    from jaxseir.analysis.continuation.maps import ParameterMap
    from jaxseir.analysis.stability.lyapunov import LyapunovCheck
    from jaxseir.analysis.stability.report import Analysis

MAX_STARTS = 100_000
MAX_POINTS = 500

Levels = Annotated[list[Finite | str], Field(min_length=2, max_length=MAX_POINTS)]


class _AtOneTime(Job):
    at: Finite | None = Field(None, description="The time whose rates are used, by default 0")

    def keywords(self, **changed: Any) -> dict[str, Any]:
        """`values` and the task's own fields, as the keywords of its verb."""
        return {"values": self.numbers(), **self.fields_beyond(Job), **changed}


class _InRegion(_AtOneTime):
    region: dict[str, JsonValue] | None = Field(
        None, description='Limits or [low, high] for sums, as in {"S + I": "A / mu"}'
    )


class AnalyzeJob(_InRegion):
    """R0, equilibria and their stability. The fields are the arguments of `js.analyze`."""

    task: Literal["analyze"] = "analyze"
    starts: int = Field(2048, ge=0, le=MAX_STARTS, description="0 runs none, which is quickest")
    seed: int = Field(0, ge=0)

    def run(self, context: Context) -> "Analysis":
        from jaxseir.analysis.stability.analyze import analyze

        return analyze(self.load_model(context), progress=context.progress, **self.keywords())

    def restore(self, data: Mapping[str, Any], context: Context) -> "Analysis":
        from jaxseir.analysis.stability.analyze import analyze
        from jaxseir.analysis.stability.report import Analysis

        def region() -> Any:
            return analyze(self.load_model(context), **self.keywords(starts=0))._region()

        return revive(Analysis, data, _region=region)


class LyapunovJob(_InRegion):
    """A search for a rise in V. The fields are the arguments of `js.check_lyapunov`."""

    task: Literal["lyapunov"] = "lyapunov"
    V: str = Field(description="An expression, in which S_star is S at the equilibrium")
    starts: int = Field(4096, ge=1, le=MAX_STARTS)
    seed: int = Field(0, ge=0)

    def run(self, context: Context) -> "LyapunovCheck":
        from jaxseir.analysis.stability.lyapunov import check_lyapunov

        return check_lyapunov(self.load_model(context), **self.keywords())

    def restore(self, data: Mapping[str, Any], context: Context) -> "LyapunovCheck":
        from jaxseir.analysis.stability.lyapunov import LyapunovCheck

        return revive(LyapunovCheck, data)


class BifurcationJob(_InRegion):
    """Branches of equilibria. The fields are the arguments of `js.bifurcation`."""

    task: Literal["bifurcation"] = "bifurcation"
    parameter: str
    span: list[Finite | str] = Field(min_length=2, max_length=2, description="[low, high]")

    def run(self, context: Context) -> "Diagram":
        from jaxseir.analysis.continuation.branches import bifurcation

        options = self.keywords(**as_numbers({"span": self.span}))
        return bifurcation(self.load_model(context), progress=context.progress, **options)

    def restore(self, data: Mapping[str, Any], context: Context) -> "Diagram":
        from jaxseir.analysis.continuation.diagram import Diagram

        return revive(Diagram, data)


class MapJob(_AtOneTime):
    """A map over two values. The fields are the arguments of `js.parameter_map`."""

    task: Literal["map"] = "map"
    axes: dict[str, Levels] = Field(min_length=2, max_length=2, description="Each [low, high]")
    output: str = Field("r0", description="r0, endemic, or a compartment")
    points: int = Field(61, ge=2, le=MAX_POINTS)

    def run(self, context: Context) -> "ParameterMap":
        from jaxseir.analysis.continuation.maps import parameter_map

        options = self.keywords(axes=as_numbers(self.axes))
        return parameter_map(self.load_model(context), progress=context.progress, **options)

    def restore(self, data: Mapping[str, Any], context: Context) -> "ParameterMap":
        from jaxseir.analysis.continuation.maps import ParameterMap

        return revive(ParameterMap, data)


JOBS = (AnalyzeJob, LyapunovJob, BifurcationJob, MapJob)
