"""What is checked when a model is made, so that a mistake shows on the line that made it."""

import math
from collections.abc import Iterable

import numpy as np

from jaxseir.core.errors import (
    Code,
    ModelError,
    suggestion,
)
from jaxseir.model.defaults import ByLabel
from jaxseir.model.parts import (
    Change,
    Flow,
    OfState,
    Part,
    Pulse,
    Quantity,
    Reset,
    Rule,
    TimeVarying,
)
from jaxseir.model.spec import ModelSpec, layout_of
from jaxseir.model.values import as_numbers, check_bounds

MAX_STAGES = 100
MAX_TRIGGERS = 100
SERIES_VALUES = ("dispersion", "sd", "reporting", "background")
"""A prior may be on one of these, for all series or as in `onset.reporting`."""


def check_structure(model: ModelSpec) -> None:
    _check_names(model)
    if model.equations is None and model.new_infections:
        raise ModelError("new_infections goes with equations. Mark a flow with infection=True")
    for name in (*model.infected, *model.stages, *(model.disease_free or ())):
        _check_known("compartment", name, model.compartments)
    for name in model.new_infections:
        _check_known("infected compartment", name, model.infected)
    for name, count in model.stages.items():
        if not isinstance(count, int | np.integer) or not 1 <= count <= MAX_STAGES:
            raise ModelError(f"the stages of {name!r} must be a whole number, 1 to {MAX_STAGES}")
        if model.equations is not None:
            raise ModelError("stages need flows: equations do not say who leaves a compartment")
    for name, pair in model.bounds.items():
        _check_known("parameter or compartment", name, layout_of(model).defaults)
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ModelError(f"the bounds of {name!r} must be a pair, (low, high)")
    for name, (low, high) in layout_of(model).bounds.items():
        if not low <= high:
            raise ModelError(f"the bounds of {name!r} are out of order: {low:g} and {high:g}")
        if not callable(layout_of(model).defaults[name]):
            check_bounds(model, name, layout_of(model).defaults[name])
    _check_range("period", model.period, positive=True)
    for name, flow in model.flows.items():
        _check_flow(model, name, flow)
    for change in model.changes:
        check_change(model, change)
    for pulse in model.pulses:
        check_pulse(model, pulse)
    if sum(rule.when is not None for rule in (*model.changes, *model.pulses)) > MAX_TRIGGERS:
        raise ModelError(f"a model may have {MAX_TRIGGERS} triggers at most", code=Code.TOO_LARGE)
    for name in model.history:
        _check_known("compartment", name, model.compartments, " in the history")
    for name in model.priors:
        check_prior(model, name)
    for name in model.drift:
        check_drift(model, name)


def check_prior(model: ModelSpec, name: str) -> None:
    output, _, own = str(name).rpartition(".")
    if own in SERIES_VALUES and name not in layout_of(model).defaults:
        outputs = [*model.compartments, *model.definitions, *layout_of(model).flows]
        if output:
            _check_known("output", output, outputs, " in the priors")
        return
    if name in model.definitions or name in model.flows:
        raise ModelError(f"{name!r} is computed by the model, so it cannot have a prior")
    _check_known("parameter or compartment", name, layout_of(model).defaults, " in the priors")
    (low, high), (least, most) = model.priors[name].support, layout_of(model).bounds[name]
    if high <= least or low >= most:
        message = f"the prior of {name!r} lies outside its bounds, {least:g} and {most:g}"
        raise ModelError(message, code=Code.OUT_OF_RANGE)


def check_drift(model: ModelSpec, name: str) -> None:
    if name in model.compartments:
        raise ModelError(f"{name!r} is a compartment, so it cannot drift")
    _check_known("parameter", name, [*model.parameters, *model.definitions], " in the drift")


def _check_known(kind: str, name: object, known: Iterable[str], where: str = "") -> None:
    if not isinstance(name, str) or name not in known:
        message = f"unknown {kind} {name!r}{where}. {suggestion(name, known)}"
        raise ModelError(message, code=Code.UNKNOWN_NAME)


def _check_names(model: ModelSpec) -> None:
    if not model.compartments:
        raise ModelError("a model needs at least one compartment")
    kinds: dict[str, str] = {}
    for kind in ("compartments", "parameters", "definitions", "flows"):
        for name in getattr(model, kind):
            if not isinstance(name, str) or not name or "." in name:
                raise ModelError(f"{name!r} cannot be a name: use text without a dot")
            if name in kinds:
                message = f"{name!r} is among both the {kinds[name]} and the {kind}"
                raise ModelError(message, culprit=name)
            kinds[name] = kind
    for what, names in {"infected": model.infected, **model.groups}.items():
        if len(set(names)) != len(names):
            raise ModelError(f"{what!r} holds the same name twice")
    if not all(model.groups.values()):
        raise ModelError("each axis of groups needs at least one label")


def _check_flow(model: ModelSpec, name: str, flow: Flow) -> None:
    if not isinstance(flow, Flow) or not callable(flow.rate):
        raise ModelError(f"the flow {name!r} must be js.Flow(source, target, lambda t, y, p: ...)")
    ends = [end for end in (flow.source, flow.target) if end is not None]
    for end in ends:
        _check_known("compartment", end, model.compartments, f" in the flow {name!r}")
    _check_split(model, flow)
    if flow.infection and flow.target not in model.infected:
        message = f"the flow {name!r} is an infection, so it must end in an infected state"
        raise ModelError(message, culprit=name)


def _check_split(model: ModelSpec, part: Flow | Pulse) -> None:
    if not model.groups and (
        part.split is not None or Part.labels_of(part.source) or Part.labels_of(part.target)
    ):
        raise ModelError("a label or a `split` needs groups", code=Code.MISSING)
    _check_range("a share of `split`", part.split, 0, 1)


def _goes_nowhere(pulse: Pulse) -> bool:
    return pulse.split is None and Part.text_of(pulse.source) == Part.text_of(pulse.target)


def _check_range(
    what: str, quantity: Quantity, low: float = 0, high: float = math.inf, positive: bool = False
) -> None:
    quantity = quantity.numbers if isinstance(quantity, ByLabel) else quantity
    if quantity is None or isinstance(quantity, str | OfState) or callable(quantity):
        return
    numbers = as_numbers(what, quantity, {})
    if not np.all(np.isfinite(numbers) & (numbers >= low) & (numbers <= high)):
        raise ModelError(f"{what} must be finite and between {low:g} and {high:g}: {quantity}")
    if positive and np.any(numbers == 0):
        raise ModelError(f"{what} must be above 0")


def _check_times(*times: Quantity) -> None:
    for time in times:
        if not (isinstance(time, float) and time == math.inf):  # Infinity means never.
            _check_range("a time", time, -math.inf)


def _check_window(begin: Quantity, end: Quantity) -> None:
    _check_times(begin, end)
    if isinstance(begin, int | float) and isinstance(end, int | float) and end < begin:
        raise ModelError(f"until ({end:g}) comes before the beginning ({begin:g})")


def _check_trigger(rule: Rule) -> None:
    if rule.label is not None and not (isinstance(rule.label, str) and rule.label):
        raise ModelError("a label must be text", code=Code.WRONG_TYPE)
    if not isinstance(rule.once, bool):
        raise ModelError("`once` must be True or False", code=Code.WRONG_TYPE)
    given = [key for key in ("release", "lasts", "after") if getattr(rule, key) is not None]
    if rule.when is None and (given or rule.once):
        raise ModelError(
            f"`{[*given, 'once'][0]}` goes with a condition, `when`", code=Code.MISSING
        )
    if rule.release is not None and rule.lasts is not None:
        raise ModelError("give either `release` or `lasts`, not both", code=Code.CONFLICT)
    for key in ("when", "release"):
        if getattr(rule, key) is not None and not callable(getattr(rule, key)):
            message = f'`{key}` must be text such as "I > 100", or a function of (t, y, p)'
            raise ModelError(message, code=Code.WRONG_TYPE)
    _check_range("`lasts`", rule.lasts, positive=True)
    _check_range("`after`", rule.after)


def check_change(model: ModelSpec, change: Change) -> None:
    _check_known("parameter", change.name, [*model.parameters, *model.definitions], " in a change")
    if isinstance(change, TimeVarying):
        return
    if (change.factor is None) == (change.value is None):
        raise ModelError(f"the change of {change.name!r} needs either a factor or a value")
    if change.at is None and change.when is None:
        raise ModelError(
            f"the change of {change.name!r} needs a time, `at`, or a condition, `when`"
        )
    _check_trigger(change)
    _check_window(change.at, change.until)
    low, high = layout_of(model).bounds.get(change.name, (-math.inf, math.inf))
    _check_range(f"the new value of {change.name!r}", change.value, low, high)
    _check_range(f"the factor of {change.name!r}", change.factor, 0 if low >= 0 else -math.inf)


def check_pulse(model: ModelSpec, pulse: Pulse | Reset) -> None:
    _check_times(*pulse.at or ())
    _check_trigger(pulse)
    ends = pulse.levels if isinstance(pulse, Reset) else {pulse.source, pulse.target} - {None}
    for end in ends:
        _check_known("compartment", end, model.compartments, " in a pulse")
    if isinstance(pulse, Reset):
        return
    if _goes_nowhere(pulse):
        raise ModelError("a pulse needs a source and a target that differ")
    if (pulse.fraction is None) == (pulse.amount is None):
        raise ModelError("a pulse needs either a fraction or an amount")
    if pulse.source is None and pulse.amount is None:
        raise ModelError("a pulse from outside needs an amount, not a fraction")
    timings = [key for key in ("at", "every", "when") if getattr(pulse, key) is not None]
    if len(timings) != 1:
        raise ModelError("a pulse needs either `at` or `every` or `when`")
    if pulse.every is None and (pulse.start is not None or pulse.until is not None):
        raise ModelError(f"a pulse's `start` and `until` go with `every`, not with `{timings[0]}`")
    _check_range("a pulse's fraction", pulse.fraction, 0, 1)
    _check_split(model, pulse)
    _check_range("a pulse's amount", pulse.amount)
    _check_range("a pulse's `every`", pulse.every, positive=True)
    _check_window(pulse.start, pulse.until)
