"""The `[[changes]]` and `[[pulses]]` of a model file."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxseir.formats.expressions.conditions import as_condition
from jaxseir.formats.faults import bad_shape, known, missing
from jaxseir.formats.toml.declarations import Declarations
from jaxseir.formats.toml.document import Place
from jaxseir.model import checks
from jaxseir.model.parts import Change, Pulse, Quantity
from jaxseir.model.spec import ModelSpec

_CHANGE = ("at", "until", "factor", "value")
_PULSE = ("fraction", "amount", "at", "every", "start", "until", "split")
_TRIGGER = ("when", "release", "lasts", "after", "once", "label")


def changes(names: Declarations, model: ModelSpec) -> Iterator[Change]:
    """Each is checked against the `model` so far, so that its fault can have its line."""
    entries = names.entries
    for place in entries.rows("changes"):
        given = entries.table(*place, keys=("name", *_CHANGE, *_TRIGGER, "parameter"))
        key = "parameter" if "parameter" in given else "name"
        with entries.at(*place, key):
            if (name := entries.typed(str, *place, key)) is None:
                raise missing('a change needs the name of what changes, as in name = "beta"')
            choices = [*model.parameters, *model.definitions]
            name = known("parameter", names.scope.spelled(name), choices)
        change = Change(
            name,
            *_quantities(names, place, _CHANGE, "a change"),
            **_trigger(names, place, "a change"),
        )
        with entries.at(*place):
            checks.check_change(model, change)
        names.places["changes", len(model.changes) + int(place[-1])] = place
        yield change


def pulses(names: Declarations, model: ModelSpec) -> Iterator[Pulse]:
    entries = names.entries
    for place in entries.rows("pulses"):
        given = entries.table(*place, keys=("from", "to", *_PULSE, *_TRIGGER))
        if "split" in given:
            with entries.at(*place, "split"):
                names.scope.name_axes()
        source, target = (names.end((*place, key), "a pulse") for key in ("from", "to"))
        fraction, amount, at, every, start, until, split = _quantities(
            names, place, _PULSE, "a pulse"
        )
        if isinstance(times := given.get("at"), list | tuple) and callable(at):
            at = tuple(names.quantity((*place, "at", k), "a pulse") for k in range(len(times)))
        elif at is not None:
            at = (at,) if callable(at) else tuple(np.ravel(at).tolist())
        pulse = Pulse(
            source,
            target,
            fraction,
            amount,
            at,
            every,
            start,
            until,
            split,
            **_trigger(names, place, "a pulse"),
        )
        with entries.at(*place):
            if any(isinstance(time, tuple) for time in (every, start, until)):
                raise bad_shape("a pulse's `every`, `start` and `until` are one number each")
            checks.check_pulse(model, pulse)
        names.places["pulses", len(model.pulses) + int(place[-1])] = place
        yield pulse


def _trigger(names: Declarations, place: Place, what: str) -> dict[str, Quantity]:
    entries = names.entries
    lasts, after = _quantities(names, place, ("lasts", "after"), what)
    once, label = entries.typed(bool, *place, "once"), entries.typed(str, *place, "label")
    trigger = {"lasts": lasts, "after": after, "once": bool(once), "label": label}
    for key in ("when", "release"):
        if entries.typed(str, *place, key) is not None:
            with entries.at(*place, key, within=what):
                formula = names.formula((*place, key), what)
                trigger[key] = as_condition(formula, names.draft.definitions)
    return trigger


def _quantities(
    names: Declarations, place: Place, keys: Iterable[str], what: str
) -> list[Quantity]:
    given = names.entries.table(*place)
    readers = {
        k: names.size if k in ("fraction", "amount", "split") else names.quantity for k in keys
    }
    return [
        None if given.get(k) is None else read((*place, k), what) for k, read in readers.items()
    ]
