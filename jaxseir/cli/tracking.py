"""`jaxseir track`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jaxseir.cli import data as d
from jaxseir.cli import options as o
from jaxseir.cli.deliver import FIGURES, TABLES, check_destination, deliver, note, write_result
from jaxseir.cli.inference import WhatIf, _ahead, _each, _number, _series
from jaxseir.cli.scoring import BaselineModel, Exclude
from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import PLACEMENT, SEED
from jaxseir.inference.filtering.options import FLAGS
from jaxseir.inference.options import HORIZON

if TYPE_CHECKING:
    from jaxseir.core.records import Record

Text = str | None
Many = list[str] | None
DEFAULT_FLOW = "admission"


def _submission(text: str, metavar: str | None = None) -> object:
    return Option(help=text, metavar=metavar, rich_help_panel="The submission")


def _backtest(text: str, metavar: str = "FILE") -> object:
    return Option(help=text, metavar=metavar, rich_help_panel="Backtest")


@d.with_reading_flags
@o.with_flags(*FLAGS, SEED, *PLACEMENT)
def track(
    model: Annotated[
        str,
        Argument(metavar="MODEL", help="A built-in, a model file, or a saved track to update."),
    ],
    file: d.File,
    source: dict,
    observe: Annotated[
        Many, Option(metavar="OUTPUT", help=f"What the values count. By default, {DEFAULT_FLOW}.")
    ] = None,
    by: Annotated[Text, Option(metavar="COLUMN", help="Track the rows of each label.")] = None,
    each: Annotated[
        Text,
        Option(metavar="FILE:NAME=COLUMN", help="Each label's values, as in places.csv:N=people."),
    ] = None,
    exclude: Exclude = None,
    settings: o.Set = None,
    infected: o.Infected = None,
    prior: Annotated[
        Many, Option(metavar="NAME=DISTRIBUTION", help="In place of the model's own prior.")
    ] = None,
    drift: Annotated[
        Many, Option(metavar="A,B", help="Rates that drift, by as much as the data suggest.")
    ] = None,
    start: Annotated[Text, Option(metavar="DATE", help="When the filter starts.")] = None,
    delay: Annotated[Text, Option(help='To the report: 3, or "gamma(mean=5, sd=2)".')] = None,
    as_of: Annotated[
        Text, Option(metavar="DATE", help="When rows that are dated by event were read.")
    ] = None,
    horizon: Annotated[float, _submission(HORIZON.help)] = 28,
    what_if: WhatIf = None,
    location: Annotated[Text, _submission("Without --by, the place's name.")] = None,
    target: Annotated[Text, _submission("By default the hub's, or the series' name.")] = None,
    reference_date: Annotated[
        Text, _submission("Horizon 0. By default, the row after the last.", "DATE")
    ] = None,
    samples: Annotated[
        bool, Option("--samples", help="Add 100 trajectories.", rich_help_panel="The submission")
    ] = False,
    backtest: Annotated[
        Text, _backtest("Earlier origins: a count, dates with commas, or FIRST:LAST.", "ORIGINS")
    ] = None,
    published: Annotated[Text, _backtest("Data as first published, with a column as_of.")] = None,
    truth: Annotated[Text, _backtest("Final counts, if they are not the data.")] = None,
    baseline: Annotated[Text, _backtest("Another forecaster's table. By default, flat.")] = None,
    baseline_model: BaselineModel = None,
    scores: Annotated[Path | None, _backtest("Write its rows, or its figure.")] = None,
    save: Annotated[
        Path | None, Option(help="Write the tracks as .json, to update.", rich_help_panel="Result")
    ] = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Follow each place's counts with a filter, and forecast. --out writes a hub's submission."""
    check_destination(save, "--save", (".json",))
    check_destination(scores, "--scores", (*TABLES, *FIGURES))
    if scores and not backtest:
        raise InputError("--scores: they are a backtest's, so give --backtest", code=Code.MISSING)
    job = {"task": "track", **o.model_fields(model, settings, infected), **options, **_each(each)}
    if model.lower().endswith(".json"):
        job |= {"model": None, "track": model}
    if not observe and source.get("value", DEFAULT_FLOW) not in (DEFAULT_FLOW, "value"):
        note(f"note: the values are taken for the flow {DEFAULT_FLOW!r}. If not, give --observe")
    source = source | ({"as_of": _number(as_of)} if as_of else {})
    job |= {"data": _series(o.names(observe) or [DEFAULT_FLOW], source), "by": by}
    job |= {"location": location or (None if by else _chosen(source)), "exclude": o.names(exclude)}
    job |= {"priors": o.assignments(prior, "--prior") or None, "drift": o.names(drift)}
    job |= {"horizon": horizon}
    job |= {
        "what_if": _ahead(what_if, None, False)["what_if"],
        "target": target,
        "samples": samples,
    }
    job |= {"published": published, "truth": truth, "baseline": baseline}
    job |= {"baseline_model": baseline_model, "backtest": backtest and _origins(backtest)}
    timed = {"start": start, "reference_date": reference_date}
    timed |= o.values([f"delay={delay}"] if delay else None, "--delay")
    also = {save: lambda result, path: write_result(result.tracks, path)} if save else {}
    also |= {scores: lambda result, path: write_result(result.backtest, path)} if scores else {}
    deliver(job | _number(timed), as_json, out, plot, also=also)


def _chosen(source: "Record") -> str | None:
    """The place's name, if --where chose the rows of one label."""
    labels = [label for own in source.get("where", {}).values() for label in own]
    return labels[0] if len(labels) == 1 else None


def _origins(text: str) -> object:
    if text.isdecimal():
        return int(text)
    since, colon, until = text.partition(":")
    return _number({"since": since, "until": until} if colon else o.names(text))


COMMANDS = (track,)
