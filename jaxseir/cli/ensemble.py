"""`jaxseir ensemble`, `jaxseir compare` and `jaxseir sobol`."""

import inspect
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Annotated, cast

from typer import Argument, Option
from typer.models import OptionInfo

from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import DTYPE, PLACEMENT, SEED, SOLVING, TIMING, WORKERS
from jaxseir.studies.ensembles.options import CHUNK_SIZE, SAMPLING
from jaxseir.studies.global_sensitivity.options import POINTS, TOLERANCE

if TYPE_CHECKING:
    from jaxseir.core.records import Record

MAX_GRID_POINTS = 10**6
_EPOCH = datetime(2000, 1, 1)
_SOURCE, _LONG = "Where values come from", "Long runs"


def flag(name: str, metavar: str, help: str, panel: str | None = None) -> OptionInfo:
    return Option(name, metavar=metavar, help=help, rich_help_panel=panel)


Many = list[str] | None
Vary = Annotated[
    Many, flag("--vary", "NAME=DISTRIBUTION", 'As in "beta=uniform(0.2,0.5)".', _SOURCE)
]
Grid = Annotated[
    Many, flag("--grid", "NAME=VALUES", "As in beta=0.2:0.5:7, or beta=[0.2,0.3].", _SOURCE)
]
Table = Annotated[str | None, flag("--table", "FILE", "A row of values a member.", _SOURCE)]
Fit = Annotated[str | None, flag("--fit", "FILE", "A saved fit to draw from.", _SOURCE)]
Measures = Annotated[
    Many, flag("--measures", "A,B", "Of peak(I), peak_time(I), final(R), total(onset), at(I,30).")
]
Thresholds = Annotated[Many, flag("--thresholds", "A,B", 'Chances to count, as in "peak(I)>300".')]
Quantiles = Annotated[Many, flag("--quantiles", "A,B", "Levels to add to the usual ones.")]
Members = Annotated[str | None, flag("--members", "FILE", "Stream members to .parquet.", _LONG)]
Checkpoint = Annotated[
    str | None, flag("--checkpoint", "FILE", "Save progress here, and go on from it.", _LONG)
]


def _members_command(task: str, help: str) -> Callable[..., None]:
    """`ensemble` and `compare` differ by one flag."""
    how = 'As in "masks: beta=0.2, I=5", or "lockdown: lockdown.toml".'

    @o.with_flags(*TIMING, SAMPLING, SEED, WORKERS, CHUNK_SIZE, *SOLVING, DTYPE, *PLACEMENT)
    def command(
        model: Annotated[
            str | None, Argument(metavar="MODEL", help="A built-in or a file; or leave to --fit.")
        ] = None,
        scenario: Annotated[Many, flag("--scenario", "NAME:CHANGES", how)] = None,
        vary: Vary = None,
        grid: Grid = None,
        table: Table = None,
        fit: Fit = None,
        settings: o.Set = None,
        n: Annotated[float | None, flag("-n", "N", "Members, as in 1e6.")] = None,
        outputs: o.Outputs = None,
        measures: Measures = None,
        thresholds: Thresholds = None,
        quantiles: Quantiles = None,
        infected: o.Infected = None,
        members: Members = None,
        checkpoint: Checkpoint = None,
        scheduler: o.Scheduler = None,
        as_json: o.Json = False,
        out: o.Out = None,
        plot: o.Plot = None,
        **options: object,
    ) -> None:
        job = {"task": task, **o.model_fields(model, settings, infected), "n": n, **options}
        job |= {"vary": o.values(vary, "--vary"), "grid": _grid(grid), "table": table, "fit": fit}
        job |= {"outputs": [] if outputs == [""] else o.names(outputs)}
        job |= {"measures": o.names(measures), "thresholds": o.names(thresholds)}
        job |= {"quantiles": o.names(quantiles), "scenarios": _scenarios(scenario)}
        job |= {"members": members, "checkpoint": checkpoint}
        deliver(job, as_json, out, plot, scheduler=scheduler)

    command.__name__, command.__doc__ = task, help
    whole = inspect.signature(command)
    flags = [p for name, p in whole.parameters.items() if task == "compare" or name != "scenario"]
    vars(command)["__signature__"] = whole.replace(parameters=flags)
    return command


@o.with_flags(TOLERANCE, *TIMING, SEED, *SOLVING, *PLACEMENT)
def sobol(
    model: o.ModelName,
    vary: Vary = None,
    measures: Annotated[
        Many, flag("--measures", "A,B", "R0, endemic(I), peak(I); or I, over time.")
    ] = None,
    methods: Annotated[
        Many, flag("--methods", "A,B", "Of sobol, prcc and dgsm. By default, the first two.")
    ] = None,
    settings: o.Set = None,
    n: Annotated[float | None, flag("-n", "N", POINTS.help)] = None,
    infected: o.Infected = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Find which uncertain values drive a measure: Sobol indices and rank correlations."""
    if not measures:
        raise InputError('say what to study, as in --measures "peak(I)"', code=Code.MISSING)
    job = {"task": "sobol", **o.model_fields(model, settings, infected), "n": n, **options}
    job |= {"measures": o.names(measures), "methods": o.names(methods)}
    job |= {"vary": o.values(vary, "--vary")}
    deliver(job, as_json, out, plot, scheduler=scheduler)


def _grid(pairs: Many) -> "Record | None":
    axes = o.values(pairs, "--grid")
    for name, text in axes.items():
        if isinstance(text, str):
            *ends, count = text.split(":")
            if len(ends) != 2 or not count.isdecimal() or not 2 <= float(count) <= MAX_GRID_POINTS:
                raise InputError(
                    f"--grid {name}={text}: write FIRST:LAST:COUNT, with a count from 2 to "
                    f"{MAX_GRID_POINTS:,}, or a list in brackets"
                )
            axes[name] = _spaced(name, ends, int(count) - 1)
    return axes or None


def _spaced(name: str, ends: list[str], steps: int) -> list[float] | list[str]:
    """Evenly from one number to another, or from one date to another."""
    from jaxseir.core.calendar import days_since, is_date
    from jaxseir.formats import constant

    if dated := all(map(is_date, ends)):
        first, last = cast(list[float], days_since(_EPOCH.date(), ends, name))
    else:
        first, last = (constant(end, name) for end in ends)
    points = [first + (last - first) * at / steps for at in range(steps)] + [last]
    return [(_EPOCH + timedelta(days)).isoformat() for days in points] if dated else points


def _scenarios(texts: Many) -> "Record | None":
    scenarios = {}
    for text in texts or ():
        parts = re.fullmatch(r"\s*([^:=]+?)\s*:\s*(\S.*)", text)
        if parts is None or parts[1] in scenarios:
            raise InputError(
                "--scenario takes a new name and what differs, as in 'masks: beta=0.2', "
                f"not {text!r}"
            )
        entries = o.names(parts[2]) or [""]
        model = {} if "=" in entries[0] else {"model": entries.pop(0)}
        scenarios[parts[1]] = model | {"values": o.values(entries, "--scenario")}
    return scenarios or None


COMMANDS = (
    _members_command("ensemble", "Run many members, for bands over time, measures and chances."),
    _members_command("compare", "Run scenarios on the same members, and give their differences."),
    sobol,
)
