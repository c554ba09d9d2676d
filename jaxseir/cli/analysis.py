"""`jaxseir analyze` and `jaxseir bifurcation`."""

from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from jaxseir.analysis.options import AT, POINTS, STARTS
from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.core.errors import InputError
from jaxseir.core.options import PLACEMENT, SEED

Region = Annotated[
    list[str] | None,
    Option(metavar="SUM=LIMIT", help='Where to search, as in "S+E+I=A/mu" or "I=[0.1,2]".'),
]


# --lyapunov has its own default number of starts.
@o.with_flags(AT, replace(STARTS, default=None), SEED, *PLACEMENT)
def analyze(
    model: o.ModelName,
    settings: o.Set = None,
    infected: o.Infected = None,
    region: Region = None,
    lyapunov: Annotated[
        str | None,
        Option(metavar="V", help="Look for a state where V rises. S_star is S at equilibrium."),
    ] = None,
    phase: Annotated[
        str | None, Option(metavar="S,I", help="With --plot, the two or three axes of a portrait.")
    ] = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Find R0, the equilibria and their stability, or check a Lyapunov function."""
    axes = o.names(phase) or []
    if phase is not None and (plot is None or lyapunov is not None or len(axes) not in (2, 3)):
        raise InputError("--phase takes two or three compartments, with --plot and no --lyapunov")
    job = {"task": "analyze" if lyapunov is None else "lyapunov", "V": lyapunov}
    job |= o.model_fields(model, settings, infected) | options
    job["region"] = o.values(region, "--region") or None
    deliver(job, as_json, out, plot, figure=lambda result: result.plot(*axes), drawn=axes)


@o.with_flags(AT, POINTS, *PLACEMENT)
def bifurcation(
    model: o.ModelName,
    parameter: Annotated[str, Argument(help="The parameter, or initial value, that varies.")],
    low: Annotated[str, Argument(help="Its lowest value. Put -- before a negative one.")],
    high: Annotated[str, Argument(help="Its highest value.")],
    settings: o.Set = None,
    infected: o.Infected = None,
    region: Region = None,
    output: Annotated[
        str | None,
        Option(help="The compartment to draw. A map also takes r0, its default, and endemic."),
    ] = None,
    against: Annotated[
        tuple[str, str, str] | None,
        Option(metavar="NAME LOW HIGH", help="A second value to vary, for a map."),
    ] = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Follow the equilibria as a parameter varies, or map R0 or the endemic level over two."""
    job, drawn = o.model_fields(model, settings, infected) | options, []
    if against is None:
        if options["points"] is not None:
            raise InputError("--points is for a map, which needs --against NAME LOW HIGH")
        job |= {"task": "bifurcation", "parameter": parameter, "span": [low, high]}
        job["region"], drawn = o.values(region, "--region") or None, o.names(output) or []
    elif region or against[0] == parameter:
        raise InputError("--against needs a second, different name, and takes no --region")
    else:
        job |= {"task": "map", "axes": {parameter: [low, high], against[0]: list(against[1:])}}
        job["output"] = output
    deliver(job, as_json, out, plot, figure=lambda result: result.plot(*drawn))


COMMANDS = (analyze, bifurcation)
