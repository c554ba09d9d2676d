"""Models as plain data, for callers and for the page's sliders and editor."""

import json

from jaxseir import models
from jaxseir.core.records import Record, plain
from jaxseir.model import printing
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch, resolved


def describe(model: Model, values: Values | None = None) -> Record:
    """Beside its default, each name has its `value` as a number, also where a formula sets it."""
    described = printing.as_dict(model)
    entries = described["parameters"] | described["compartments"]
    for name, array in resolved(model, as_batch(model, values), entries).items():
        entries[name]["value"] = plain(array[0])
    outputs = [*model.compartments, *layout_of(model).flows, *model.definitions]
    period = model.period if isinstance(model.period, int | float) else None
    return described | {"outputs": outputs, "states": layout_of(model).size(), "period": period}


def model_file(described: Record) -> str:
    """A built-in model as a model file, to start editing from."""
    lines = [f"name = {json.dumps('my-' + described['name'])}"]
    if file := models.FILES.get(described["name"]):
        return file.read_text("utf-8").replace(f'name = "{described["name"]}"', lines[0], 1)
    lines += [f"infected = {json.dumps(described['infected'])}"]
    for table in ("parameters", "compartments"):
        lines += ["", f"[{table}]"]
        lines += [f"{k} = {v['value']:.12g}  # {v['meaning']}" for k, v in described[table].items()]
    lines += ["", "[flows]"]
    for name, flow in described["flows"].items():
        parts = ", ".join(f"{key} = {json.dumps(text)}" for key, text in flow.items() if text)
        lines.append(f"{name} = {{ {parts} }}")
    return "\n".join(lines) + "\n"
