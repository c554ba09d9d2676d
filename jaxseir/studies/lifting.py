"""Models with more parameters than their authors gave them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxseir.model.checks import as_numbers
from jaxseir.model.dynamics import as_values, initial_state, parameters
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Course, Quantity, Rate, Values
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import map_members

_ANY = (None, None)
_BOUNDS = {"fraction": (0, 1), "amount": (0, None), "every": (0, None)}
_FIELDS = {
    "change": ("at", "until", "factor", "value"),
    "pulse": ("at", "every", "start", "fraction", "amount"),
}


class EventNumber(NamedTuple):
    """A plain number in the `field` of a model's change or pulse."""

    kind: str
    place: int
    field: str
    value: np.ndarray


def event_numbers(model: Model) -> dict[str, EventNumber]:
    """The times and sizes that have no name, as `change1_at`, `pulse2_fraction` and so on."""
    found = {}
    for kind, events in (("change", model.changes), ("pulse", model.pulses)):
        for place, event in enumerate(events):
            for field in () if isinstance(event, Course) else _FIELDS[kind]:
                given = getattr(event, field, None)
                if (kind, field) == ("pulse", "at"):
                    times = [time for time in given or () if _is_plain(time)]
                    given = times[0] if len(times) == 1 else times or None
                if _is_plain(given):
                    name = free_name(model, f"{kind}{place + 1}_{field}")
                    value = as_numbers(name, given, model.groups)
                    found[name] = EventNumber(kind, place, field, value)
    return found


def lifted(model: Model, names: Iterable[str]) -> Model:
    """The same model, with those of `names` that are event numbers as parameters."""
    names = set(names)
    chosen = {name: number for name, number in event_numbers(model).items() if name in names}
    if not chosen:
        return model
    events: dict[str, list[Any]] = {"change": [*model.changes], "pulse": [*model.pulses]}
    bounds = {}
    for name, (kind, place, field, _) in chosen.items():
        event = events[kind][place]
        events[kind][place] = _reading(event, kind, field, name)
        bounds[name] = _BOUNDS.get(field, _ANY)
        if field in ("factor", "value"):
            low, high = model._limits.get(event.name, (-np.inf, np.inf))
            bounds[name] = (low, high) if field == "value" else (0 if low >= 0 else None, None)
    defaults = {name: number.value for name, number in chosen.items()}
    return extended(model, defaults, bounds, changes=events["change"], pulses=events["pulse"])


def extended(
    model: Model, added: Mapping[str, Quantity], bounds: Mapping[str, Any], **fields: Any
) -> Model:
    """`replace(model, **fields)` with more parameters, which its functions do not see in `p`."""
    order = tuple(model.parameters)

    def each(functions: Mapping[str, Rate]) -> dict[str, Rate]:
        return {name: _Unaware(function, order) for name, function in functions.items()}

    flows = fields.pop("flows", model.flows)
    return replace(
        model,
        parameters={**model.parameters, **added},
        bounds={**model.bounds, **bounds},
        flows={k: replace(flow, rate=_Unaware(flow.rate, order)) for k, flow in flows.items()},
        definitions=each(fields.pop("definitions", model.definitions)),
        new_infections=each(model.new_infections),
        equations=model.equations and _Unaware(model.equations, order),
        **fields,
    )


def resolved(model: Model, batch: Batch, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Each member's value of these names, with formulas worked out."""
    formulas = tuple(name for name in names if callable(model._defaults[name]))

    def member(values: Values, _: None) -> dict[str, Any]:
        p, initial = parameters(model, values), as_values(model, initial_state(model, values))
        return {name: initial[name] if name in initial else p[name] for name in formulas}

    key = "resolved", model._structure, formulas
    found = batch.members | (map_members(key, member, batch.members) if formulas else {})
    return {k: np.broadcast_to(found[k], (batch.size, *model._shapes[k])) for k in names}


def free_name(model: Model, name: str) -> str:
    while name in model._defaults or name in model.definitions or name in model._flow_names:
        name += "_"
    return name


@dataclass(frozen=True)
class _Unaware:
    """Gives `function` the `p` that it was written for, so that `beta, gamma = p` still works."""

    function: Rate
    order: tuple[str, ...]

    def __call__(self, t: Any, y: Any, p: Names) -> Any:
        return self.function(t, y, _Fewer("parameter", self.order, p.__getitem__))


class _Fewer(Names):
    """Holds fewer names by position, but answers to all."""

    def __getitem__(self, key: str | int | slice) -> Any:
        return self._compute(key) if isinstance(key, str) else super().__getitem__(key)


def _is_plain(quantity: Quantity) -> bool:
    return quantity is not None and not isinstance(quantity, str) and not callable(quantity)


@lru_cache(maxsize=256)  # Events are compared by identity, and a new one would be a new program.
def _reading(event: Any, kind: str, field: str, name: str) -> Any:
    if (kind, field) == ("pulse", "at"):
        return replace(event, at=(name, *(time for time in event.at if not _is_plain(time))))
    return replace(event, **{field: name})
