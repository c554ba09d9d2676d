"""Models as plain data, for callers and for the page's sliders and editor."""

import json
from typing import Any

import numpy as np

from jaxseir.core.records import plain
from jaxseir.model import dynamics, printing
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch
from jaxseir.runtime.programs import precision


def describe(model: Model, values: Values | None = None) -> dict[str, Any]:
    """Beside its default, each name has its `value` as a number, also where a formula sets it."""
    batch = as_batch(model, values)
    numbers = {name: array[0] for name, array in batch.members.items()}
    if any(map(callable, layout_of(model).defaults.values())):
        with precision():
            worked_out = dynamics.as_values(model, dynamics.initial_state(model, numbers))
            worked_out |= {k: dynamics.parameters(model, numbers)[k] for k in model.parameters}
        numbers = {name: np.asarray(value) for name, value in worked_out.items()}

    described = printing.as_dict(model)
    for name, entry in (described["parameters"] | described["compartments"]).items():
        entry["value"] = plain(numbers[name])
    return described | {
        "outputs": [*model.compartments, *layout_of(model).flows, *model.definitions]
    }


def model_file(described: dict[str, Any]) -> str:
    """A built-in model as a model file, to start editing from."""
    lines = [f"name = {json.dumps('my-' + described['name'])}"]
    lines += [f"infected = {json.dumps(described['infected'])}"]
    for table in ("parameters", "compartments"):
        lines += ["", f"[{table}]"]
        lines += [f"{k} = {v['value']:.12g}  # {v['meaning']}" for k, v in described[table].items()]
    lines += ["", "[flows]"]
    for name, flow in described["flows"].items():
        parts = ", ".join(f"{key} = {json.dumps(text)}" for key, text in flow.items() if text)
        lines.append(f"{name} = {{ {parts} }}")
    return "\n".join(lines) + "\n"
