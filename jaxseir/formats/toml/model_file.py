"""The sections of a model file, as a model."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

from jaxseir.core.errors import ModelError
from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.trees import MAX_STATES, Blamed, Equations, Formula
from jaxseir.formats.toml import events
from jaxseir.formats.toml.declarations import Declarations
from jaxseir.formats.toml.entries import Entries, known
from jaxseir.formats.toml.extending import adapted, with_true_totals
from jaxseir.formats.toml.lint import warn_of_slips
from jaxseir.model.model import Model
from jaxseir.model.parts import Flow
from jaxseir.model.spec import layout_of, theorems_of, with_theorems

FORMAT = 1

_ABOUT = ("name", "description", "source")
_HEADING = ("format", *_ABOUT, "extends", "infected", "period")
_VALUES = ("parameters", "compartments", "meanings")
_SECTIONS = (
    *(*_VALUES, "define", "flows", "equations", "new_infections", "groups", "stages", "bounds"),
    *("tables", "changes", "pulses", "disease_free", "region"),
)
_FLOW_KEYS = ("from", "to", "rate", "infection", "any_stage")


def read_model(entries: Entries, base: Model | None) -> Model:
    """The model that a document describes, on top of the one that it extends."""
    _check_heading(entries)
    parts = _inherited(base)
    parts["name"] = base.name if base else entries.document.name.rsplit(".", 1)[0]
    parts |= {key: text for key in _ABOUT if (text := entries.typed(str, key)) is not None}
    entries.read_groups(parts["groups"])
    parts["groups"] = entries.groups
    names = Declarations(entries, parts, base)
    if base:
        parts |= adapted(base, parts)
    names.read()
    _read_flows(names)
    parts["flows"] = with_true_totals(parts)
    _read_equations(names)
    _read_analysis(names)
    parts["changes"] = (*parts["changes"], *events.changes(names))
    parts["pulses"] = (*parts["pulses"], *events.pulses(names))
    if len(parts["compartments"]) + sum(parts["stages"].values()) > MAX_STATES:
        raise entries.document.error(("stages",), f"a model may have {MAX_STATES:,} states at most")
    try:
        model = Model(**parts)
    except ModelError as error:
        raise _located(error, names) from None
    warn_of_slips(names, model, base)
    only_values = set(entries.document.tables) <= {"format", "extends", *_ABOUT, *_VALUES}
    if (
        base
        and only_values
        and layout_of(model).states == layout_of(base).states
        and model.flows == base.flows
    ):
        same_bounds = all(
            layout_of(model).bounds[name] == pair for name, pair in layout_of(base).bounds.items()
        )
        if same_bounds:
            return with_theorems(model, *theorems_of(base))
    return model


def _check_heading(entries: Entries) -> None:
    if "task" in entries.document.tables:
        raise entries.document.error(("task",), "this is a job, not a model\nUse `jaxseir run`.")
    version = entries.typed(int, "format")
    if version not in (None, FORMAT):
        problem = f"format {version} is not known\nThis version of jaxseir reads format {FORMAT}."
        raise entries.document.error(("format",), problem)
    tables = entries.table(keys=(*_HEADING, *_SECTIONS))
    if "flows" in tables and "equations" in tables:
        raise entries.document.error(("equations",), "give either [flows] or [equations], not both")
    for section in ("parameters", "compartments", "define", "flows", "equations", "groups"):
        for key, value in entries.table(section).items():
            listed = key == "infected" and isinstance(value, list) and section != "groups"
            if (listed and all(isinstance(name, str) for name in value)) or key == "extends":
                problem = f"{key} is under [{section}]\nMove it above the first [section]."
                raise entries.document.error((section, key), problem)
    if "extends" not in tables:
        if not tables.get("compartments"):
            raise entries.document.error((), "a model needs [compartments], with initial values")
        if "flows" not in tables and "equations" not in tables and "pulses" not in tables:
            raise entries.document.error((), "a model needs [flows] or [equations]")


def _inherited(base: Model | None) -> dict[str, Any]:
    """The arguments of `Model`: those of `base`, or else the defaults."""
    parts = {}
    for field in fields(Model):
        blank = field.default_factory() if callable(field.default_factory) else field.default
        value = getattr(base, field.name) if base else blank
        if field.init:
            parts[field.name] = dict(value) if isinstance(value, Mapping) else value
    return parts


def _read_flows(names: Declarations) -> None:
    entries, flows = names.entries, names.parts["flows"]
    for name in entries.table("flows"):
        place, within = ("flows", name), f"the flow {name!r}"
        given, old = entries.table(*place, keys=_FLOW_KEYS), flows.get(name)
        new: dict[str, Any] = {
            key: entries.typed(bool, *place, key) for key in _FLOW_KEYS[3:] if key in given
        }
        for key, end in (("from", "source"), ("to", "target")):
            if key in given or not old:
                new[end] = names.end((*place, key), within)
        if "rate" in given:
            new["rate"] = rate = names.formula((*place, "rate"), within)
            new["formula"] = rate.formula
        with entries.at(*place):
            if name in names.scope.names:
                raise ModelError(f"{name!r} names both a flow and a value\nRename one of them.")
            if not old and "rate" not in given:
                raise ModelError(f"{within} needs a rate")
            flows[name] = flow = replace(old, **new) if old else Flow(**new)
            if flow.source is not None and flow.source == flow.target:
                raise ModelError(f"{within} goes from {flow.source!r} to itself")


def _read_equations(names: Declarations) -> None:
    entries, parts = names.entries, names.parts
    inherited, given = parts["equations"], entries.table("equations")
    if given and parts["flows"] and not inherited:
        problem = "the model that this extends has flows\nAdd or replace [flows] instead."
        raise entries.document.error(("equations",), problem)
    slopes = dict(inherited.slopes) if isinstance(inherited, Equations) else {}
    for key, name in _compartment_keys(names, "equations"):
        slopes[name] = slope = names.formula(("equations", key), f"the equation of {name!r}")
        parts["formulas"][f"{name}'"] = slope.formula
    for name in parts["compartments"] if slopes else ():
        if name not in slopes and not parts["flows"]:
            problem = f'{name!r} has no equation\nIf it is constant, add {name} = "0" to them.'
            raise entries.document.error(("compartments", name), problem)
        slopes.setdefault(name, Formula(trees.number(0)))
        parts["formulas"].setdefault(f"{name}'", "0")
    if slopes:
        parts["equations"] = Equations(tuple(slopes.items()))


def _read_analysis(names: Declarations) -> None:
    """What R0 and the searches for equilibria go by."""
    entries, parts = names.entries, names.parts
    for key, name in _compartment_keys(names, "new_infections"):
        within = f"the new infections of {name!r}"
        parts["new_infections"][name] = names.formula(("new_infections", key), within)
        if not parts["equations"]:
            problem = "[new_infections] goes with [equations]\nMark a flow with infection = true."
            raise entries.document.error(("new_infections",), problem)
    if (infected := entries.names("infected")) is not None:
        with entries.at("infected", within="infected"):
            parts["infected"] = [names.compartment(name) for name in infected]
    for name in parts["new_infections"]:
        if name not in parts["infected"]:
            problem = f"{name!r} has new infections, so it must be listed in infected = [...]"
            raise entries.document.error(("new_infections", name), problem)
    if entries.get("period") is not None:
        parts["period"] = names.quantity(("period",), "the period")
    if stated := dict(_compartment_keys(names, "disease_free")):
        parts["disease_free"] = (parts["disease_free"] or {}) | {
            name: names.quantity(("disease_free", key), "the disease-free state")
            for key, name in stated.items()
        }
    if "region" in entries.document.tables:
        parts["region"] = {key: _region(names, key) for key in entries.table("region")} or None


def _region(names: Declarations, key: str) -> Any:
    with names.entries.at("region", key, within="the region"):
        for term in key.split("+"):
            known("compartment", term.strip(), [*names.parts["compartments"], "total"])
        limit = names.entries.get("region", key)
        if not isinstance(limit, list | tuple):
            return names.quantity(("region", key), "the region")
        if len(limit) != 2:
            raise ModelError("a limit or [low, high] is wanted")
        return tuple(names.quantity(("region", key, end), "the region") for end in (0, 1))


def _compartment_keys(names: Declarations, section: str) -> Iterator[tuple[str, str]]:
    """The keys of a section and their compartments. `S'` and `dS/dt` stand for `S`."""
    seen = set()
    for key in names.entries.table(section):
        with names.entries.at(section, key, within=f"[{section}]"):
            name = names.compartment(re.sub(r"^d(.+)/dt$|^(.+)['’′]$", r"\1\2", key))
            if name in seen:
                raise ModelError(f"{name!r} is given twice")
        seen.add(name)
        yield key, name


def _located(error: ModelError, names: Declarations) -> ModelError:
    """A fault that only the whole model reveals, on the line that is most likely its cause."""
    problem, document = str(error), names.document
    if isinstance(error, Blamed):
        return document.error(names.places.get(error.culprit, ()), problem)
    arrays = [name for name, value in names.parts["parameters"].items() if isinstance(value, tuple)]
    if arrays and not names.parts["groups"] and "shape" in problem:
        problem += f"\n{arrays[0]!r} holds several numbers. Is [groups] missing?"
    for name in re.findall(r"'([^']+)'", problem):
        for section in ("flows", "equations", "parameters", "compartments", "define"):
            if name in names.entries.table(section):
                return document.error((section, name), problem)
    return document.error((), problem)
