"""Models with more parameters than their authors gave them."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxseir.model.names import Names
from jaxseir.model.parts import (
    Ascending,
    Change,
    Condition,
    Hidden,
    OfState,
    Pulse,
    Quantity,
    Reset,
    TimeVarying,
)
from jaxseir.model.spec import ModelSpec, Spec, layout_of, unchecked
from jaxseir.model.values import as_numbers

Bounds = tuple[float | None, float | None]

_UNBOUNDED = (None, None)
_BOUNDS: dict[str, Bounds] = {"fraction": (0, 1), "amount": (0, None), "every": (0, None)}
_BOUNDS |= {"lasts": (0, None), "after": (0, None)}
_TRIGGER = ("when", "release", "lasts", "after")
_FIELDS = {
    "change": ("at", "until", "factor", "value", *_TRIGGER),
    "pulse": ("at", "every", "start", "until", "fraction", "amount", *_TRIGGER),
}


class EventNumber(NamedTuple):
    """A plain number in the `field` of a model's change or pulse."""

    kind: str
    place: int
    field: str
    value: np.ndarray


def event_numbers(model: ModelSpec) -> dict[str, EventNumber]:
    """The times and sizes that users can ask about: `change1_at`, `pulse2_fraction` and so on."""
    return {
        name: number
        for name, number in _all_event_numbers(model).items()
        if (number.kind, number.field) != ("pulse", "until")
        and not (number.kind == "change" and isinstance(model.changes[number.place], TimeVarying))
    }


def lifted(model: Spec, names: Iterable[str]) -> Spec:
    """The same model, with those of `names` that are event numbers as parameters."""
    names = set(names)
    chosen = {name: number for name, number in event_numbers(model).items() if name in names}
    if not chosen:
        return model
    defaults = {name: number.value for name, number in chosen.items()}
    bounds = {name: _bounds(model, number) for name, number in chosen.items()}
    return extended(model, defaults, bounds, **_events_reading(model, chosen, tuple))


def template(model: Spec) -> Spec:
    """The model that programs are traced with, so that its numbers are all run-time values.

    Its event numbers are parameters, which `event_values` gives. Its numeric defaults are NaN, so
    a program that forgot one fails, and does not keep another model's.
    """
    if "_template" not in vars(model):
        numbers = _run_time_numbers(model)

        def blank(defaults: Mapping[str, Quantity]) -> dict[str, Quantity]:
            return {
                k: d if callable(d) else np.full(np.shape(d), np.nan) for k, d in defaults.items()
            }

        hidden = {Hidden(name): number.value for name, number in numbers.items()}
        generic = unchecked(
            model,
            compartments=blank(model.compartments),
            parameters=blank({**model.parameters, **hidden}),
            bounds={**model.bounds, **dict.fromkeys(numbers, _UNBOUNDED)},
            **_events_reading(model, numbers, Ascending),
        )
        values = {
            name: np.sort(number.value)
            if number.value.ndim and number[::2] == ("pulse", "at")
            else number.value
            for name, number in numbers.items()
        }
        vars(generic).update(_template=None, _event_values={})
        vars(model).update(_template=generic, _event_values=values)
    return vars(model)["_template"] or model


def event_values(model: ModelSpec) -> dict[str, np.ndarray]:
    """The values that the model's `template` needs, besides the model's own."""
    template(model)
    return vars(model)["_event_values"]


def extended(
    model: Spec, added: Mapping[str, Quantity], bounds: Mapping[str, Bounds], **fields: object
) -> Spec:
    """`replace(model, **fields)`, with more parameters. They are `Hidden`."""
    parameters = {**model.parameters, **{Hidden(name): value for name, value in added.items()}}
    return replace(model, parameters=parameters, bounds={**model.bounds, **bounds}, **fields)


def nudged(model: Spec, names: Iterable[str]) -> tuple[Spec, dict[str, str]]:
    """Let the values that have formulas be moved, while they still follow what those read.

    Gives the model, and the parameter that is added to each such value. It is 0.
    """
    layout = layout_of(model)
    nudges = {name: f"the nudge of {name}" for name in names if callable(layout.defaults.get(name))}
    if not nudges:
        return model, {}

    def make() -> Spec:
        formulas = {name: _Nudged(layout.defaults[name], nudge) for name, nudge in nudges.items()}
        zeros = {Hidden(nudge): np.zeros(layout.shapes[name]) for name, nudge in nudges.items()}
        axes = {name: layout.axes_of(name) for name in nudges if layout.named}
        return unchecked(
            model,
            compartments={k: formulas.get(k, d) for k, d in model.compartments.items()},
            parameters={k: formulas.get(k, d) for k, d in model.parameters.items()} | zeros,
            by={**model.by, **{nudges[k]: own for k, own in axes.items() if own is not None}},
        )

    return derived(model, ("nudged", *nudges), make), nudges


def derived(model: Spec, name: Hashable, make: Callable[[], Spec]) -> Spec:
    """A transform of the model, made once, since each new model is traced for its fingerprint."""
    made = vars(model).setdefault("_derived", {})
    if name not in made:
        made[name] = make()
    return made[name]


def free_name(model: ModelSpec, name: str) -> str:
    layout = layout_of(model)
    while name in layout.defaults or name in model.definitions or name in layout.flows:
        name += "_"
    return name


@dataclass(frozen=True)
class _Nudged:
    formula: Callable[[Names], jax.Array]
    nudge: str

    def __call__(self, p: Names) -> jax.Array:
        return self.formula(p) + p[self.nudge]


def _all_event_numbers(model: ModelSpec) -> dict[str, EventNumber]:
    found = {}
    for kind, events in (("change", model.changes), ("pulse", model.pulses)):
        for place, event in enumerate(events):
            for field in _FIELDS[kind]:
                given = getattr(event, field, None)
                if (kind, field) == ("pulse", "at"):
                    given = _one_or_many([time for time in given or () if _is_plain(time)])
                elif isinstance(given, Condition):
                    given = _one_or_many(given.thresholds())
                if _is_plain(given):
                    name = free_name(model, f"{kind}{place + 1}_{field}")
                    value = as_numbers(name, given, model.groups)
                    found[name] = EventNumber(kind, place, field, value)
    return found


def _one_or_many(numbers: list[Quantity]) -> Quantity:
    return numbers[0] if len(numbers) == 1 else numbers or None


def _run_time_numbers(model: ModelSpec) -> dict[str, EventNumber]:
    # Apart from the names that `lifted` gives, which a function of the model could read.
    return {f"the {name}": number for name, number in _all_event_numbers(model).items()}


def _bounds(model: ModelSpec, number: EventNumber) -> Bounds:
    if number.field not in ("factor", "value"):
        return _BOUNDS.get(number.field, _UNBOUNDED)
    changed = model.changes[number.place].name
    low, high = layout_of(model).bounds.get(changed, (-math.inf, math.inf))
    return (low, high) if number.field == "value" else (0 if low >= 0 else None, None)


def _events_reading(
    model: ModelSpec, numbers: Mapping[str, EventNumber], only_times: type[tuple[Quantity, ...]]
) -> dict[str, tuple[Change | Pulse | Reset, ...]]:
    """The changes and the pulses, with these numbers replaced by their names."""
    events = {"change": [*model.changes], "pulse": [*model.pulses]}
    for name, (kind, place, field, _) in numbers.items():
        event, reading = events[kind][place], name
        if (kind, field) == ("pulse", "at"):
            others = [time for time in event.at or () if not _is_plain(time)]
            reading = (name, *others) if others else only_times([name])
        elif field in ("when", "release"):
            reading = getattr(event, field).reading(name)
        events[kind][place] = replace(event, **{field: reading})
    return {"changes": tuple(events["change"]), "pulses": tuple(events["pulse"])}


def _is_plain(quantity: Quantity) -> bool:
    return (
        quantity is not None and not isinstance(quantity, str | OfState) and not callable(quantity)
    )
