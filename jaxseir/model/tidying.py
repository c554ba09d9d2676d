"""Private copies of a new model's fields, in one form each."""

import inspect
from collections.abc import Container, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import TypeVar

import numpy as np

from jaxseir.core.calendar import days_since, is_date
from jaxseir.core.errors import Code, ModelError, suggestion
from jaxseir.model.axes import Grid, split_index
from jaxseir.model.defaults import ByLabel, frozen, is_new, warn_if_it_fits_twice
from jaxseir.model.parts import (
    Change,
    Drift,
    Flow,
    OfState,
    Part,
    Pulse,
    Quantity,
    Reset,
    TimeVarying,
)
from jaxseir.model.spec import ModelSpec
from jaxseir.model.text import reader
from jaxseir.model.values import as_numbers, axes_by_label

Event = TypeVar("Event", bound=Change | Pulse | Reset | Flow)

_MAPPINGS = ("flows", "definitions", "new_infections", "stages", "bounds", "meanings", "history")
_EPOCH = date(1970, 1, 1)
_DRIFT = ("sd", "per", "half_life")


def tidy_fields(model: ModelSpec) -> dict[str, object]:
    for name in ("compartments", "parameters", "groups", "by", "priors", "drift", *_MAPPINGS):
        if not isinstance(getattr(model, name), Mapping):
            raise ModelError(f"{name} must be a mapping from names, such as a dict")
    groups = {axis: tuple(map(str, labels)) for axis, labels in model.groups.items()}
    return {
        **{name: dict(getattr(model, name)) for name in _MAPPINGS},
        "groups": groups,
        "by": model.by
        or dict.fromkeys(model.compartments if groups and names_axes(model) else (), (*groups,)),
        "infected": (model.infected,) if isinstance(model.infected, str) else (*model.infected,),
        "start_date": as_start_date(model.start_date),
        "priors": {k: reader().as_distribution(prior, k) for k, prior in model.priors.items()},
        "drift": {name: as_drift(name, drift) for name, drift in model.drift.items()},
    }


def tidy_events(model: ModelSpec) -> dict[str, object]:
    """And the flows. They may read the model's names, so they come after all else."""
    flows = {k: _tidy_event(model, f) if isinstance(f, Flow) else f for k, f in model.flows.items()}
    rules = {
        kind: tuple(_tidy_event(model, event) for event in getattr(model, kind))
        for kind in ("changes", "pulses")
    }
    return {"flows": flows, **rules}


def as_end(end: str | None, compartments: Container[str]) -> str | None:
    if not isinstance(end, str) or end in compartments:
        return end
    name, labels = split_index(end)
    return Part.of(name, labels) if labels else end


def names_axes(model: ModelSpec) -> bool:
    """Whether a flow or a pulse picks groups or splits."""
    parts = [k for k in (*model.flows.values(), *model.pulses) if isinstance(k, Flow | Pulse)]
    ends = [as_end(end, model.compartments) for k in parts for end in (k.source, k.target)]
    return any(map(Part.labels_of, ends)) or any(part.split is not None for part in parts)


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


def _tidy_event(model: ModelSpec, event: Event) -> Event:
    new = {}
    for key, given in vars(event).items():
        if key in ("at", "start", "until"):
            listed = type(given) is tuple and not isinstance(event, Change)
            times = [_in_days(model, time, key) for time in (given if listed else [given])]
            new[key] = tuple(times) if listed else times[0]
        elif key in ("when", "release") and isinstance(given, str):
            new[key] = reader().condition(given, model)
        elif key in ("source", "target"):
            new[key] = as_end(given, model.compartments)
        elif key in ("amount", "fraction", "split", "factor", "value") and given is not None:
            new[key] = _tidy_size(model, event, key, given)
    return replace(event, **new)


def _tidy_size(
    model: ModelSpec, event: Change | Pulse | Reset | Flow, key: str, given: Quantity
) -> Quantity:
    if isinstance(given, str | OfState) or callable(given):
        if isinstance(event, Change) or isinstance(given, OfState):
            return given
        if isinstance(given, str):
            return given if given in model.parameters else reader().size(given, model)
        return OfState(given) if _arity(given) == 3 else given
    if isinstance(event, TimeVarying) or not model.groups or isinstance(given, int | float):
        return given
    grid, what = Grid(model.groups), f"the {key}"
    axes = axes_by_label(given, model.groups) if model.by else ()
    numbers = as_numbers(key, given, {k: model.groups[k] for k in axes} or model.groups)
    if is_new(given) and not axes and key != "split":
        sized = (
            event.name
            if isinstance(event, Change)
            else vars(event)["source"] or vars(event)["target"]
        )
        sized = as_end(sized, model.compartments)
        own = tuple(model.by.get(sized or "") or grid.axes)
        picked = grid.places(Part.labels_of(sized), own, repr(sized))
        warn_if_it_fits_twice(grid, what, numbers.shape, tuple(k for k in own if k not in picked))
    return ByLabel(np.asarray(frozen(numbers)), axes) if axes else frozen(numbers)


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
