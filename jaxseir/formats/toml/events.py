"""The `[[changes]]` and `[[pulses]]` of a model file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxseir.core.errors import ModelError
from jaxseir.formats.toml.declarations import Declarations
from jaxseir.formats.toml.document import Place
from jaxseir.formats.toml.entries import known
from jaxseir.model import checks
from jaxseir.model.parts import Change, Pulse
from jaxseir.model.spec import ModelSpec

_CHANGE = ("at", "until", "factor", "value")
_PULSE = ("fraction", "amount", "at", "every", "start", "until")


def changes(names: Declarations) -> Iterator[Change]:
    entries, model = names.entries, _outline(names)
    for place in entries.rows("changes"):
        given = entries.table(*place, keys=("name", *_CHANGE, "parameter"))
        key = "parameter" if "parameter" in given else "name"
        with entries.at(*place, key):
            if (name := entries.typed(str, *place, key)) is None:
                raise ModelError('a change needs the name of what changes, as in name = "beta"')
            name = known(
                "parameter", names.scope.spelled(name), {**model.parameters, **model.definitions}
            )
        change = Change(name, *_quantities(names, place, _CHANGE, "a change"))
        with entries.at(*place):
            checks.check_change(model, change)
        yield change


def pulses(names: Declarations) -> Iterator[Pulse]:
    entries, model = names.entries, _outline(names)
    for place in entries.rows("pulses"):
        given = entries.table(*place, keys=("from", "to", *_PULSE))
        source, target = (names.end((*place, key), "a pulse") for key in ("from", "to"))
        fraction, amount, at, *repeats = _quantities(names, place, _PULSE, "a pulse")
        if isinstance(given.get("at"), list | tuple) and callable(at):
            at = tuple(
                names.quantity((*place, "at", k), "a pulse") for k in range(len(given["at"]))
            )
        elif at is not None:
            at = (at,) if callable(at) else tuple(np.ravel(at).tolist())
        pulse = Pulse(source, target, fraction, amount, at, *repeats)
        with entries.at(*place):
            if any(isinstance(time, tuple) for time in repeats):
                raise ModelError("a pulse's `every`, `start` and `until` are one number each")
            checks.check_pulse(model, pulse)
        yield pulse


def _quantities(names: Declarations, place: Place, keys: tuple[str, ...], within: str) -> list[Any]:
    given = names.entries.get(*place)
    return [None if given.get(k) is None else names.quantity((*place, k), within) for k in keys]


def _outline(names: Declarations) -> ModelSpec:
    """The model so far, unchecked, so that the fault of one event can have its line."""
    return ModelSpec(**names.parts)
