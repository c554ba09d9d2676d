"""A model as text: its equations, values and events."""

from collections.abc import Mapping

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.records import Record, plain
from jaxseir.model.parts import (
    Change,
    Drift,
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


def describe(model: ModelSpec) -> str:
    values = [
        (name + _axes(model, name), _default(model, name), model.meanings.get(name, ""))
        for name in (*model.parameters, *model.compartments)
    ]
    flows = [
        (name, " -> ".join(_ends(flow)) + _split(flow), flow.formula or "")
        for name, flow in model.flows.items()
    ]
    definitions = [f"{name} = {model.formulas.get(name, '...')}" for name in model.definitions]
    notes = structure(model)
    notes += [f"Prior: {name} ~ {prior}" for name, prior in model.priors.items()]
    notes += [_drift(name, drift) for name, drift in model.drift.items()]
    notes += [f"Period: {_quantity(model.period)}"] if model.period is not None else []
    notes += [f"Source: {model.source}"] if model.source else []
    sections = [
        f"{model.name}: {model.description}" if model.description else model.name,
        "\n".join([*equations(model), *definitions]),
        columns(("flow", "moves", "rate"), flows) if flows else "",
        columns(("name", "default", "meaning" if model.meanings else ""), values),
        "\n".join(notes),
    ]
    return "\n\n".join(filter(None, sections))


def structure(model: ModelSpec) -> list[str]:
    """A line for each axis, stage and event."""
    notes = [f"Groups by {axis}: {', '.join(labels)}" for axis, labels in model.groups.items()]
    notes += [f"Infected: {', '.join(model.infected)}"] if model.infected else []
    notes += [f"{name} has {count} stages" for name, count in model.stages.items()]
    notes += [f"Day 0 is {model.start_date}"] if model.start_date else []
    notes += [_change(change) + _trigger(change) for change in model.changes]
    notes += [_pulse(pulse) + _trigger(pulse) for pulse in model.pulses]
    notes += [f"Before the start, {k} = {_quantity(v, '(t, p)')}" for k, v in model.history.items()]
    return notes


def as_dict(model: ModelSpec) -> Record:
    """The description as plain data. A default that is a formula is given as its text."""

    def values(defaults: Mapping[str, Quantity]) -> dict[str, object]:
        return {
            name: {
                "default": _default(model, name) if callable(default) else default,
                "bounds": layout_of(model).bounds[name],
                "meaning": model.meanings.get(name, ""),
            }
            for name, default in defaults.items()
        }

    about = ("name", "description", "source", "infected", "groups", "stages")
    flows = {
        name: {
            "from": Part.text_of(flow.source),
            "to": Part.text_of(flow.target),
            "rate": flow.formula,
        }
        | ({} if flow.split is None else {"split": _quantity(flow.split)})
        for name, flow in model.flows.items()
    }
    priors = {name: str(prior) for name, prior in model.priors.items()}
    extras = {
        "start_date": model.start_date,
        "priors": priors,
        "drift": model.drift,
        "by": model.by,
    }
    return plain(
        {name: getattr(model, name) for name in about}
        | {"compartments": values(model.compartments), "parameters": values(model.parameters)}
        | {"flows": flows, "definitions": {k: model.formulas.get(k) for k in model.definitions}}
        | {"equations": equations(model)}
        | {name: given for name, given in extras.items() if given}
    )


def equations(model: ModelSpec) -> list[str]:
    """One line for each compartment. `formulas` holds an equation under the key `S'`."""
    lines = []
    for name in model.compartments:
        derivative = f"{name}'"
        terms = [model.formulas.get(derivative, "...")] if model.equations else []
        for label, flow in model.flows.items():
            for sign, end in (("+", flow.target), ("-", flow.source)):
                where = f" in [{', '.join(Part.labels_of(end))}]" if Part.labels_of(end) else ""
                terms += [f"{sign} {label}{where}"] if end == name else []
        lines.append(f"{derivative} = {' '.join(terms).removeprefix('+ ') or 0}")
    return lines


def _default(model: ModelSpec, name: str) -> str:
    return model.formulas.get(name) or _quantity(layout_of(model).defaults[name])


def _quantity(quantity: Quantity, of: str = "p") -> str:
    if isinstance(quantity, OfState):
        return _quantity(quantity.rate, "(t, y, p)")
    if isinstance(quantity, str):
        return quantity
    if callable(quantity):
        return getattr(quantity, "formula", f"a function of {of}")
    if np.size(quantity) > 6:
        return f"{' x '.join(map(str, np.shape(quantity)))} numbers"
    return ", ".join(map(number, np.ravel(quantity)))


def _axes(model: ModelSpec, name: str) -> str:
    own = layout_of(model).axes_of(name) if model.by else None
    return f"[{', '.join(own)}]" if own else ""


def _ends(part: Flow | Pulse) -> list[str]:
    return [Part.text_of(end) or "outside" for end in (part.source, part.target)]


def _split(part: Flow | Pulse) -> str:
    return "" if part.split is None else f", split {_quantity(part.split)}"


def _change(change: Change) -> str:
    if isinstance(change, TimeVarying):
        return f"{change.name} varies in time"
    what = "is multiplied by" if change.value is None else "is"
    size = _quantity(change.factor if change.value is None else change.value)
    end = "" if change.until is None else f" until {_quantity(change.until)}"
    begin = "" if change.at is None else f" from t = {_quantity(change.at)}"
    return f"{change.name} {what} {size}{begin}{end}"


def _trigger(rule: Rule) -> str:
    phrases = {
        "when": " when {}",
        "after": ", {} later",
        "release": ", until {}",
        "lasts": ", for {}",
    }
    text = "".join(
        phrase.format(_quantity(given, "(t, y, p)" if key in ("when", "release") else "p"))
        for key, phrase in phrases.items()
        if (given := getattr(rule, key)) is not None
    )
    return text + ", once" * rule.once + (f" ({rule.label})" if rule.label else "")


def _drift(name: str, drift: Drift) -> str:
    sd = "an sd from the data" if drift.sd is None else f"the sd {number(drift.sd)}"
    back = "" if drift.half_life is None else f", and the half-life {number(drift.half_life)}"
    return f"{name} drifts, with {sd} in each {number(drift.per)}{back}"


def _pulse(pulse: Pulse | Reset) -> str:
    times = [_quantity(time) for time in pulse.at or ()]
    when = f" at t = {', '.join(times if len(times) <= 8 else [*times[:6], '...', times[-1]])}"
    when = when if pulse.when is None else ""
    if isinstance(pulse, Reset):
        return f"{', '.join(pulse.levels)} reset{when}"
    if pulse.every is not None:
        first = pulse.every if pulse.start is None else pulse.start
        when = f" every {_quantity(pulse.every)} from t = {_quantity(first)}"
        when += "" if pulse.until is None else f" until {_quantity(pulse.until)}"
    size = (
        f"a fraction {_quantity(pulse.fraction)}"
        if pulse.amount is None
        else _quantity(pulse.amount)
    )
    ends = "from {} to {}".format(*_ends(pulse)) + _split(pulse)
    return f"A pulse moves {size} {ends}{when}"
