"""`jaxseir sensitivity`, `identifiability`, `threshold` and `control`."""

from typing import Annotated, Any

from typer import Argument, Option

from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.cli.ensemble import Many, Vary, flag
from jaxseir.core.errors import InputError

Measures = Annotated[Many, flag("--measures", "A,B", "R0, endemic(I), peak(I) and so on.")]
At = Annotated[
    float | None, Option(help="For R0 and endemic levels, the time whose rates are held.")
]


def sensitivity(
    model: o.ModelName,
    settings: o.Set = None,
    outputs: o.Outputs = None,
    measures: Measures = None,
    by: Annotated[Many, flag("--by", "A,B", "The values. By default, all.")] = None,
    until: o.Until = None,
    every: o.Every = None,
    start: o.Start = None,
    at: At = None,
    infected: o.Infected = None,
    mode: Annotated[str | None, Option(help="auto, forward or reverse.")] = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Derivatives and elasticities of outputs, measures, R0 or endemic levels."""
    job = _job("sensitivity", locals(), "at", "mode")
    job |= {"outputs": o.names(outputs), "measures": o.names(measures), "by": o.names(by)}
    deliver(job, as_json, out, plot)


def identifiability(
    model: o.ModelName,
    observe: Annotated[list[str], flag("--observe", "A,B", "The outputs that would be observed.")],
    estimate: Annotated[list[str], flag("--estimate", "A,B", "What a fit would estimate.")],
    settings: o.Set = None,
    likelihood: Annotated[str | None, Option(help="negbin, poisson, normal or lognormal.")] = None,
    measures: Measures = None,
    until: o.Until = None,
    every: o.Every = None,
    start: o.Start = None,
    infected: o.Infected = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """What a planned series could determine. --set also takes reporting, dispersion and sd."""
    job = _job("identifiability", locals(), "likelihood")
    job |= {"observe": o.names(observe), "estimate": o.names(estimate)}
    deliver(job | {"measures": o.names(measures)}, as_json, out, plot)


def threshold(
    model: o.ModelName,
    parameter: Annotated[str, Argument(help="The parameter, or other value, to solve for.")],
    measure: Annotated[str | None, Option(help="R0 (the default), peak(I) and so on.")] = None,
    target: Annotated[float | None, Option(help="What it should be. For R0, 1.")] = None,
    span: Annotated[str | None, flag("--span", "LOW,HIGH", "Where to search.")] = None,
    settings: o.Set = None,
    until: o.Until = None,
    every: o.Every = None,
    start: o.Start = None,
    at: At = None,
    infected: o.Infected = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Solve for the value that brings R0, or another measure, to a target."""
    job = _job("threshold", locals(), "parameter", "measure", "target", "at")
    deliver(job | {"span": span and _pair(span, "--span")}, as_json, out, plot)


def control(
    model: o.ModelName,
    controls: Annotated[list[str], flag("--control", "NAME=LOW,HIGH", "A parameter to control.")],
    cost: Annotated[str, Option(help='The running cost, as in "0.1 * I + u^2".')],
    final_cost: Annotated[str | None, Option(help="A cost that is added at the end.")] = None,
    cap: Annotated[Many, flag("--cap", "OUTPUT=MOST", "A limit at all times.")] = None,
    budget: Annotated[Many, flag("--budget", "RATE=MOST", "A limit on an integral.")] = None,
    knots: Annotated[int | None, Option(help="How many points make a control's curve.")] = None,
    settings: o.Set = None,
    vary: Vary = None,
    n: Annotated[float | None, flag("-n", "N", "Members to draw. By default, 32.")] = None,
    seed: o.Seed = None,
    until: o.Until = None,
    every: o.Every = None,
    start: o.Start = None,
    infected: o.Infected = None,
    max_iterations: Annotated[int | None, Option(help="The optimiser's most steps.")] = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    solver: o.Solver = None,
    max_steps: o.MaxSteps = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
) -> None:
    """Choose parameters as functions of time, to minimise a cost within caps and budgets."""
    job = _job("control", locals(), "cost", "final_cost", "knots", "n", "seed", "max_iterations")
    bounds = o.assignments(controls, "--control")
    job |= {"controls": {name: _pair(text, "--control") for name, text in bounds.items()}}
    job |= {"cap": _limits(cap, "--cap"), "vary": o.values(vary, "--vary")}
    alone = budget and len(budget) == 1 and "=" not in budget[0]
    job |= {"budget": budget[0] if budget and alone else _limits(budget, "--budget")}
    deliver(job, as_json, out, plot)


def _job(task: str, flags: dict[str, Any], *own: str) -> dict[str, Any]:
    """The fields that these tasks share, and the flags named in `own` as they stand."""
    names = ("until", "every", "start", "rtol", "atol", "solver", "max_steps", *own)
    fields = o.model_fields(flags["model"], flags["settings"], flags["infected"])
    return {"task": task, **fields, **{name: flags[name] for name in names}}


def _limits(pairs: Many, option: str) -> dict[str, float]:
    from jaxseir.formats import constant

    return {name: constant(text, option) for name, text in o.assignments(pairs, option).items()}


def _pair(text: str, option: str) -> list[float]:
    from jaxseir.formats import constant

    bracketed = text[:1] + text[-1:] in ("()", "[]")
    ends = o.names(text[1:-1] if bracketed else text) or []
    if len(ends) != 2:
        raise InputError(f"{option} takes two numbers, as in 0,0.9, not {text!r}")
    return [constant(end, option) for end in ends]


COMMANDS = (sensitivity, identifiability, threshold, control)
