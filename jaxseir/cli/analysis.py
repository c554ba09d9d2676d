"""`jaxseir analyze` and `jaxseir bifurcation`."""

from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from jaxseir.analysis.options import AT, CYCLES, POINTS, STARTS
from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.core.errors import InputError
from jaxseir.core.options import PLACEMENT, SEED

Region = Annotated[
    list[str] | None,
    Option(metavar="SUM=LIMIT", help='Where to search, as in "S+E+I=A/mu" or "I=[0.1,2]".'),
]

_ONLY_FOR = {
    "--curves": (("curves",), "for two values, and needs --against NAME LOW HIGH"),
    "--points": (("map",), "for a map, which needs --against NAME LOW HIGH and no --curves"),
    "--cycles": (("bifurcation",), "for one value, and does not go with --against"),
    "--r0": (("bifurcation",), "for one value, and does not go with --against"),
    "--region": (("bifurcation", "curves"), "not for a map"),
    "--output": (("bifurcation", "map"), "not for --curves"),
}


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


@o.with_flags(CYCLES, AT, POINTS, *PLACEMENT)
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
        Option(metavar="NAME LOW HIGH", help="A second value to vary, for a map or --curves."),
    ] = None,
    curves: Annotated[
        bool, Option("--curves", help="With --against, follow fold, Hopf and transcritical points.")
    ] = False,
    r0: Annotated[bool, Option("--r0", help="With --plot, put R0 on the x axis.")] = False,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Follow equilibria and cycles as a parameter varies. For two, give curves or a map."""
    task = "bifurcation" if against is None else "curves" if curves else "map"
    given = {"--curves": curves, "--r0": r0, "--region": region, "--output": output}
    given |= {f"--{name}": options[name] is not None for name in ("cycles", "points")}
    for flag, (tasks, use) in _ONLY_FOR.items():
        if given[flag] and task not in tasks:
            raise InputError(f"{flag} is {use}")
    if against and against[0] == parameter:
        raise InputError("--against needs a second, different name")
    if r0 and plot is None:
        raise InputError("--r0 is for a figure, which needs --plot")
    job = {"task": task, **o.model_fields(model, settings, infected), **options}
    job["region"], drawn = o.values(region, "--region") or None, []
    if against is None:
        job, drawn = job | {"parameter": parameter, "span": [low, high]}, o.names(output) or []
    else:
        job |= {"axes": {parameter: [low, high], against[0]: list(against[1:])}, "output": output}
    axis = {"against": "r0"} if r0 else {}
    deliver(job, as_json, out, plot, figure=lambda result: result.plot(*drawn, **axis), drawn=drawn)


COMMANDS = (analyze, bifurcation)
