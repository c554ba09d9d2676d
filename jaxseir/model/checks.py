"""What is checked when a model is made, so that a mistake shows on the line that made it."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxseir.core.errors import (
    Code,
    ModelError,
    suggestion,
)
from jaxseir.model.parts import (
    Change,
    Flow,
    Pulse,
    Quantity,
    Reset,
    TimeVarying,
)
from jaxseir.model.spec import ModelSpec, layout_of
from jaxseir.model.values import as_numbers, check_bounds

MAX_STAGES = 100


def tidy_fields(model: ModelSpec) -> dict[str, object]:
    """Private copies of the fields, in one form each."""
    mappings = ("flows", "definitions", "new_infections", "stages", "bounds", "meanings")
    for name in ("compartments", "parameters", "groups", *mappings):
        if not isinstance(getattr(model, name), Mapping):
            raise ModelError(f"{name} must be a mapping from names, such as a dict")
    groups = {axis: tuple(map(str, labels)) for axis, labels in model.groups.items()}

    def defaults(given: Mapping[str, Quantity]) -> dict[str, Quantity]:
        return {name: _tidy_default(name, value, groups) for name, value in given.items()}

    return {
        **{name: dict(getattr(model, name)) for name in mappings},
        "groups": groups,
        "compartments": defaults(model.compartments),
        "parameters": defaults(model.parameters),
        "infected": (model.infected,) if isinstance(model.infected, str) else (*model.infected,),
        "changes": tuple(model.changes),
        "pulses": tuple(model.pulses),
    }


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


def _tidy_default(name: str, value: Quantity, groups: Mapping[str, Sequence[str]]) -> Quantity:
    if callable(value):
        return value
    numbers = as_numbers(name, value, groups).copy()
    if not np.isfinite(numbers).all():
        raise ModelError(f"the default of {name!r} must be finite", culprit=name)
    numbers.flags.writeable = False
    return numbers if numbers.ndim else float(numbers)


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
    if flow.infection and flow.target not in model.infected:
        message = f"the flow {name!r} is an infection, so it must end in an infected state"
        raise ModelError(message, culprit=name)


def _check_range(
    what: str, quantity: Quantity, low: float = 0, high: float = math.inf, positive: bool = False
) -> None:
    if quantity is None or isinstance(quantity, str) or callable(quantity):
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


def check_change(model: ModelSpec, change: Change) -> None:
    _check_known("parameter", change.name, [*model.parameters, *model.definitions], " in a change")
    if isinstance(change, TimeVarying):
        return
    if (change.factor is None) == (change.value is None):
        raise ModelError(f"the change of {change.name!r} needs either a factor or a value")
    if change.at is None:
        raise ModelError(f"the change of {change.name!r} needs a time, `at`")
    _check_window(change.at, change.until)
    low, high = layout_of(model).bounds.get(change.name, (-math.inf, math.inf))
    _check_range(f"the new value of {change.name!r}", change.value, low, high)
    _check_range(f"the factor of {change.name!r}", change.factor, 0 if low >= 0 else -math.inf)


def check_pulse(model: ModelSpec, pulse: Pulse | Reset) -> None:
    _check_times(*pulse.at or ())
    ends = pulse.levels if isinstance(pulse, Reset) else {pulse.source, pulse.target} - {None}
    for end in ends:
        _check_known("compartment", end, model.compartments, " in a pulse")
    if isinstance(pulse, Reset):
        return
    if pulse.source == pulse.target:
        raise ModelError("a pulse needs a source and a target that differ")
    if (pulse.fraction is None) == (pulse.amount is None):
        raise ModelError("a pulse needs either a fraction or an amount")
    if pulse.source is None and pulse.amount is None:
        raise ModelError("a pulse from outside needs an amount, not a fraction")
    if (pulse.at is None) == (pulse.every is None):
        raise ModelError("a pulse needs either `at` or `every`")
    if pulse.at is not None and (pulse.start is not None or pulse.until is not None):
        raise ModelError("a pulse's `start` and `until` go with `every`, not with `at`")
    _check_range("a pulse's fraction", pulse.fraction, 0, 1)
    _check_range("a pulse's amount", pulse.amount)
    _check_range("a pulse's `every`", pulse.every, positive=True)
    _check_window(pulse.start, pulse.until)
