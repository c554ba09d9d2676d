"""`jaxseir fit` and `jaxseir forecast`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from jaxseir.cli import data as d
from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import PLACEMENT, RTOL, SEED, SOLVER
from jaxseir.inference import options as own
from jaxseir.inference.filtering.particle_options import FILTERING

if TYPE_CHECKING:
    from jaxseir.core.records import Record


def _fitting(text: str, metavar: str | None = None) -> object:
    return Option(help=text, metavar=metavar, rich_help_panel="Fitting")


def _reporting(text: str, metavar: str) -> object:
    return Option(help=text, metavar=f"[OUTPUT=]{metavar}", rich_help_panel="Reporting")


def _further(text: str, metavar: str | None = None) -> object:
    return Option(help=text, metavar=metavar, rich_help_panel="Intervals, tests and forecasts")


_PAIR = "NAME=VALUE"
Text = str | None
Many = list[str] | None
Observe = Annotated[
    Many,
    Option(
        metavar="OUTPUT",
        help="The flow or compartment that the values count. For several, give one a --value.",
    ),
]
Estimate = Annotated[
    Many,
    Option(
        metavar="A,B", help="Parameters, initial values, reporting, background, weekday or start."
    ),
]
WhatIf = Annotated[Many, _further("A value from the last row on, as in beta=0.7*beta.", _PAIR)]
Prior = Annotated[
    Many, _further('Sample the posterior, as in "beta=lognormal(2, 0.5)".', "NAME=DISTRIBUTION")
]
PullBack = Annotated[bool, _further("Whether a rate in pieces returns to its mean.")]
Mode = Annotated[
    bool | None,
    Option(
        "--map/--no-map",
        help="Fit the posterior's mode with each --prior, and do not sample. --no-map fits "
        "without the model's own priors.",
        rich_help_panel="Fitting",
        show_default=False,
    ),
]
Sample = Annotated[
    bool,
    Option(
        "--posterior",
        help="Sample the posterior, with the fit's priors.",
        rich_help_panel="Intervals, tests and forecasts",
    ),
]


@d.with_reading_flags
@o.with_flags(*own.FLAGS, *FILTERING, SEED, RTOL, SOLVER, *PLACEMENT)
def fit(
    model: o.ModelName,
    file: d.File,
    source: dict,
    observe: Observe = None,
    estimate: Estimate = None,
    settings: o.Set = None,
    infected: o.Infected = None,
    guess: Annotated[Many, _fitting("A further place to begin. None is needed.", _PAIR)] = None,
    bounds: Annotated[Many, _fitting("Either end may be left out.", "NAME=LOW:HIGH")] = None,
    start: Annotated[Text, _fitting("By default, a period before the first row.", "DATE")] = None,
    delay: Annotated[Text, _fitting('To the report: 3, or "gamma(mean=5, sd=2)".')] = None,
    pieces: Annotated[Many, _fitting("Let it vary: a length, or [times].", "NAME=LENGTH")] = None,
    trials: Annotated[Many, _reporting("How many were tested, or a number.", "COLUMN")] = None,
    of: Annotated[Many, _reporting("With --trials, what the output is a share of.", "NAME")] = None,
    as_of: Annotated[Many, _reporting("When rows dated by event were read.", "DATE")] = None,
    reporting: Annotated[Many, _reporting("The model's share reported.", "DEFINITION")] = None,
    by: Annotated[Text, _fitting("Fit the rows of each label.", "COLUMN")] = None,
    each: Annotated[Text, _fitting("With --by, each label's values.", "FILE:NAME=COLUMN")] = None,
    shared: Annotated[Many, _fitting("With --by, one value for all labels.", "A,B")] = None,
    pooled: Annotated[Many, _fitting("With --by, partly pooled over labels.", "A,B")] = None,
    predictive: Annotated[Many, _further("Checks to print and plot.", "prior,posterior")] = None,
    profile: Annotated[Many, _further("Profile-likelihood intervals of these.", "A,B")] = None,
    test: Annotated[Many, _further("A likelihood-ratio test, as in alpha=0.", _PAIR)] = None,
    corrected: Annotated[
        bool,
        Option(
            "--corrected",
            help="Correct those two for the small sample.",
            rich_help_panel="Intervals, tests and forecasts",
        ),
    ] = False,
    derived: Annotated[Many, _further("An interval for it, as in 1/gamma.", "EXPRESSION")] = None,
    curves: Annotated[Many, _further("Outputs to plot with bands, such as Rt.", "A,B")] = None,
    prior: Prior = None,
    mode: Mode = None,
    posterior: Sample = False,
    what_if: WhatIf = None,
    pull_back: PullBack = True,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Estimate a model's values from a data file. --out fit.json saves the fit for `forecast`."""
    job = {"task": "fit", **o.model_fields(model, settings, infected), **options}
    reported = {"trials": trials, "of": of, "as_of": as_of, "reporting": reporting}
    data = _with_reporting(_series(o.names(observe), source), reported)
    job |= {"data": data, "estimate": o.names(estimate), "by": by, **_each(each)}
    job |= {"guess": o.values(guess, "--guess"), "derived": derived}
    job |= {"priors": o.assignments(prior, "--prior") if mode else mode}
    job |= _ahead(what_if, None if mode else prior, posterior) | {"pull_back": pull_back}
    job |= {"shared": o.names(shared), "pooled": o.names(pooled), "predictive": o.names(predictive)}
    job |= {"profile": o.names(profile), "curves": o.names(curves), "corrected": corrected}
    job |= {"test": o.assignments([t if "=" in t else f"{t}=0" for t in test or ()], "--test")}
    timed = {"start": start, "bounds": _bounds(bounds), "pieces": o.values(pieces, "--pieces")}
    timed |= o.values([f"delay={delay}"] if delay else None, "--delay")
    deliver(job | _number(timed), as_json, out, plot, scheduler=scheduler, text=_quiet)


@o.with_flags(SEED, *PLACEMENT)
def forecast(
    fit: Annotated[Path, Argument(metavar="FIT", help="What `jaxseir fit --out fit.json` saved.")],
    horizon: Annotated[float, Option(help=own.HORIZON.help)] = 28,
    what_if: WhatIf = None,
    pull_back: PullBack = True,
    prior: Prior = None,
    posterior: Sample = False,
    backtest: Annotated[int | None, _further("Score forecasts from earlier origins.", "N")] = None,
    location: Annotated[str | None, Option(help="The hubverse table's location.")] = None,
    target: Annotated[str | None, Option(help="Its target. By default, the series' name.")] = None,
    reference_date: Annotated[
        Text, Option(metavar="DATE", help="Its horizon 0. By default, the last row.")
    ] = None,
    n: Annotated[int | None, Option("-n", help=own.FORECAST_DRAWS.help)] = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Forecast from a saved fit. --out writes a CSV or Parquet table in the hubverse format."""
    job = {"task": "forecast", "fit": str(fit), "horizon": horizon}
    job |= _ahead(what_if, prior, posterior) | {"pull_back": pull_back}
    job |= {"backtest": backtest, "location": location, "target": target, "n": n, **options}
    deliver(job | {"reference_date": _number(reference_date)}, as_json, out, plot, text=_quiet)


def _series(observed: list[str] | None, source: "Record") -> "Record":
    if not observed:
        raise InputError(
            "--observe: say what the values count, as in --observe onset. New cases are a flow, "
            "and people in a state are a compartment. `jaxseir models NAME` lists both",
            code=Code.MISSING,
        )
    if len(observed) == 1:
        return {observed[0]: source}
    values = source.get("value")
    values = o.names(values) if isinstance(values, str) else values
    if len(values or ()) != len(observed) or len(set(observed)) < len(observed):
        raise InputError("--observe: for several series, give each its own name and its --value")
    return {name: source | {"value": v} for name, v in zip(observed, values or (), strict=True)}


def _with_reporting(data: "Record", flags: dict[str, Many]) -> "Record":
    """A flag is for the series that it names before an `=`, or else for all."""
    for field, texts in flags.items():
        for text in texts or ():
            name, _, value = text.partition("=")
            names, value = ([name], value) if name in data else (data, text)
            data |= {name: data[name] | {field: _number(value)} for name in names}
    return data


def _each(text: str | None) -> "Record":
    if text is None:
        return {}
    file, _, pairs = text.partition("=")[0].rpartition(":")
    if not file or "=" not in text:
        message = f"--each takes FILE:NAME=COLUMN, as in locations.csv:N=population, not {text!r}"
        raise InputError(message, code=Code.SYNTAX, field="each")
    pairs = o.names(text[len(file) + 1 :])
    return {"each_table": file, "each_columns": o.assignments(pairs, "--each")}


def _bounds(pairs: list[str] | None) -> dict[str, list[str]]:
    found = {name: text.split(":") for name, text in o.assignments(pairs, "--bounds").items()}
    for name, ends in found.items():
        if len(ends) != 2:
            raise InputError(f"--bounds takes NAME=LOW:HIGH, as in {name}=0.1:2 or {name}=:2")
    return found


def _ahead(what_if: list[str] | None, priors: list[str] | None, sample: bool) -> "Record":
    changed = {name: _number(v) for name, v in o.values(what_if, "--what-if").items()}
    sampling = {"priors": o.assignments(priors, "--prior")} if priors or sample else None
    return {"what_if": changed, "posterior": sampling}


def _number(text: Any) -> Any:
    """Flags that may hold a number or a date give numbers as numbers."""
    if isinstance(text, dict):
        return {name: _number(entry) for name, entry in text.items()}
    if isinstance(text, list):
        return [_number(entry) for entry in text]
    try:
        return text if text is None or abs(float(text)) == float("inf") else float(text)
    except ValueError:
        return text


def _quiet(result: Any) -> str:
    """Warnings have gone to standard error already."""
    return (replace(result, warnings=()) if hasattr(result, "warnings") else result).summary()


COMMANDS = (fit, forecast)
