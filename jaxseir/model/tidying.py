"""Private copies of a new model's fields, in one form each."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import TypeVar

import numpy as np

from jaxseir.core.calendar import days_since, is_date
from jaxseir.core.errors import Code, ModelError, suggestion
from jaxseir.model import pytrees
from jaxseir.model.parts import Change, Drift, OfState, Pulse, Quantity, Reset
from jaxseir.model.spec import ModelSpec
from jaxseir.model.text import reader
from jaxseir.model.values import as_numbers

Event = TypeVar("Event", bound=Change | Pulse | Reset)

_MAPPINGS = ("flows", "definitions", "new_infections", "stages", "bounds", "meanings", "history")
_EPOCH = date(1970, 1, 1)
_DRIFT = ("sd", "per", "half_life")


def tidy_fields(model: ModelSpec) -> dict[str, object]:
    for name in ("compartments", "parameters", "groups", "priors", "drift", *_MAPPINGS):
        if not isinstance(getattr(model, name), Mapping):
            raise ModelError(f"{name} must be a mapping from names, such as a dict")
    groups = {axis: tuple(map(str, labels)) for axis, labels in model.groups.items()}
    day = as_start_date(model.start_date)

    def defaults(given: Mapping[str, Quantity]) -> dict[str, Quantity]:
        return {k: _tidy_default(k, days_since(day, v, k), groups) for k, v in given.items()}

    return {
        **{name: dict(getattr(model, name)) for name in _MAPPINGS},
        "groups": groups,
        "compartments": defaults(model.compartments),
        "parameters": defaults(pytrees.as_vectors(model.parameters, groups)),
        "infected": (model.infected,) if isinstance(model.infected, str) else (*model.infected,),
        "start_date": day,
        "priors": {k: reader().as_distribution(prior, k) for k, prior in model.priors.items()},
        "drift": {name: as_drift(name, drift) for name, drift in model.drift.items()},
    }


def tidy_events(model: ModelSpec) -> dict[str, object]:
    """They may read the model's names, so they come after `tidy_fields`."""
    return {
        kind: tuple(_tidy_event(model, event) for event in getattr(model, kind))
        for kind in ("changes", "pulses")
    }


def as_start_date(given: object) -> date | None:
    if given is None or type(given) is date:
        return given
    if is_date(given) and (days := _days(_EPOCH, given, "start_date")) % 1 == 0:
        return _EPOCH + timedelta(days)
    message = f"start_date must be a day, such as 2021-01-01, not {given!s:.40}"
    raise ModelError(message, code=Code.WRONG_TYPE)


def as_drift(name: str, given: object) -> Drift:
    if isinstance(given, Drift):
        return given
    if not isinstance(given, Mapping):
        message = f"the drift of {name!r} must be a mapping with any of {', '.join(_DRIFT)}"
        raise ModelError(message, code=Code.WRONG_TYPE)
    numbers = {}
    for key, value in given.items():
        if key not in _DRIFT:
            message = f"unknown key {key!r} in the drift of {name!r}. {suggestion(key, _DRIFT)}"
            raise ModelError(message, code=Code.UNKNOWN_NAME)
        if value is None:
            continue
        number = as_numbers(key, value, {})
        if number.ndim or not (0 < number < np.inf or (key, number) == ("sd", 0)):
            message = f"the {key} of the drift of {name!r} must be one finite number above 0"
            raise ModelError(message, code=Code.OUT_OF_RANGE)
        numbers[key] = float(number)
    return Drift(**numbers)


def _tidy_default(name: str, value: Quantity, groups: Mapping[str, Sequence[str]]) -> Quantity:
    if callable(value):
        return value
    numbers = as_numbers(name, value, groups).copy()
    if not np.isfinite(numbers).all():
        raise ModelError(f"the default of {name!r} must be finite", culprit=name)
    numbers.flags.writeable = False
    return numbers if numbers.ndim else float(numbers)


def _tidy_event(model: ModelSpec, event: Event) -> Event:
    new = {}
    for key, given in vars(event).items():
        if key in ("at", "start", "until"):
            listed = type(given) is tuple and not isinstance(event, Change)
            times = [_in_days(model, time, key) for time in (given if listed else [given])]
            new[key] = tuple(times) if listed else times[0]
        elif key in ("when", "release") and isinstance(given, str):
            new[key] = reader().condition(given, model)
        elif key in ("amount", "fraction"):
            if isinstance(given, str) and given not in model.parameters:
                new[key] = reader().size(given, model)
            elif callable(given) and _arity(given) == 3:
                new[key] = OfState(given)
    return replace(event, **new)


def _in_days(model: ModelSpec, time: Quantity, name: str) -> Quantity:
    if not is_date(time) or (isinstance(time, str) and time in model.parameters):
        return time
    return _days(model.start_date, time, name)


def _days(start: date | None, when: Quantity, name: str) -> float:
    return float(np.asarray(days_since(start, when, name)))


def _arity(function: Quantity) -> int:
    """How many arguments it must be given."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(each.default is each.empty and each.kind < each.VAR_POSITIONAL for each in arguments)
