"""`jaxseir sensitivity`, `identifiability`, `threshold` and `control`."""

from typing import Annotated

from typer import Argument, Option

from jaxseir.cli import options as o
from jaxseir.cli.deliver import deliver
from jaxseir.cli.ensemble import Many, Vary, flag
from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import MODE, PLACEMENT, SEED, SOLVING, TIMING
from jaxseir.inference.options import LIKELIHOOD
from jaxseir.studies.control.options import KNOTS, MAX_ITERATIONS, MEMBERS
from jaxseir.studies.local_sensitivity.options import AT, MEASURE, TARGET

Measures = Annotated[Many, flag("--measures", "A,B", "R0, endemic(I), peak(I) and so on.")]
Draws = Annotated[float | None, flag("-n", "N", f"{MEMBERS.help} By default, {MEMBERS.default}.")]


@o.with_flags(AT, MODE, *TIMING, *SOLVING, *PLACEMENT)
def sensitivity(
    model: o.ModelName,
    settings: o.Set = None,
    outputs: o.Outputs = None,
    measures: Measures = None,
    by: Annotated[Many, flag("--by", "A,B", "The values. By default, all.")] = None,
    infected: o.Infected = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Derivatives and elasticities of outputs, measures, R0 or endemic levels."""
    job = {"task": "sensitivity", **o.model_fields(model, settings, infected), **options}
    job |= {"outputs": o.names(outputs), "measures": o.names(measures), "by": o.names(by)}
    deliver(job, as_json, out, plot)


@o.with_flags(LIKELIHOOD, *TIMING, *SOLVING, *PLACEMENT)
def identifiability(
    model: o.ModelName,
    observe: Annotated[list[str], flag("--observe", "A,B", "The outputs that would be observed.")],
    estimate: Annotated[list[str], flag("--estimate", "A,B", "What a fit would estimate.")],
    settings: o.Set = None,
    measures: Measures = None,
    infected: o.Infected = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """What a planned series could determine. --set also takes reporting, dispersion and sd."""
    job = {"task": "identifiability", **o.model_fields(model, settings, infected), **options}
    job |= {"observe": o.names(observe), "estimate": o.names(estimate)}
    deliver(job | {"measures": o.names(measures)}, as_json, out, plot)


@o.with_flags(MEASURE, TARGET, AT, *TIMING, *SOLVING, *PLACEMENT)
def threshold(
    model: o.ModelName,
    parameter: Annotated[str, Argument(help="The parameter, or other value, to solve for.")],
    span: Annotated[str | None, flag("--span", "LOW,HIGH", "Where to search.")] = None,
    settings: o.Set = None,
    infected: o.Infected = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Solve for the value that brings R0, or another measure, to a target."""
    job = {"task": "threshold", **o.model_fields(model, settings, infected), **options}
    job |= {"parameter": parameter, "span": span and _pair(span, "--span")}
    deliver(job, as_json, out, plot)


@o.with_flags(KNOTS, MAX_ITERATIONS, SEED, *TIMING, *SOLVING, *PLACEMENT)
def control(
    model: o.ModelName,
    controls: Annotated[list[str], flag("--control", "NAME=LOW,HIGH", "A parameter to control.")],
    cost: Annotated[str, Option(help='The running cost, as in "0.1 * I + u^2".')],
    final_cost: Annotated[str | None, Option(help="A cost that is added at the end.")] = None,
    cap: Annotated[Many, flag("--cap", "OUTPUT=MOST", "A limit at all times.")] = None,
    budget: Annotated[Many, flag("--budget", "RATE=MOST", "A limit on an integral.")] = None,
    settings: o.Set = None,
    vary: Vary = None,
    n: Draws = None,
    infected: o.Infected = None,
    as_json: o.Json = False,
    out: o.Out = None,
    plot: o.Plot = None,
    **options: object,
) -> None:
    """Choose parameters as functions of time, to minimise a cost within caps and budgets."""
    job = {"task": "control", **o.model_fields(model, settings, infected), **options}
    job |= {"cost": cost, "final_cost": final_cost, "n": n}
    bounds = o.assignments(controls, "--control")
    job |= {"controls": {name: _pair(text, "--control") for name, text in bounds.items()}}
    job |= {"cap": _limits(cap, "--cap"), "vary": o.values(vary, "--vary")}
    alone = budget and len(budget) == 1 and "=" not in budget[0]
    job |= {"budget": budget[0] if budget and alone else _limits(budget, "--budget")}
    deliver(job, as_json, out, plot)


def _limits(pairs: Many, option: str) -> dict[str, float]:
    from jaxseir.formats import constant

    return {name: constant(text, option) for name, text in o.assignments(pairs, option).items()}


def _pair(text: str, option: str) -> list[float | str]:
    from jaxseir.core.calendar import is_date
    from jaxseir.formats import constant

    bracketed = text[:1] + text[-1:] in ("()", "[]")
    ends = o.names(text[1:-1] if bracketed else text) or []
    if len(ends) != 2:
        raise InputError(f"{option} takes two numbers, as in 0,0.9, not {text!r}", code=Code.SYNTAX)
    return [end if is_date(end) else constant(end, option) for end in ends]


COMMANDS = (sensitivity, identifiability, threshold, control)
