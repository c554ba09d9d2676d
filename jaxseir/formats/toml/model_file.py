"""The sections of a model file, as a model."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from datetime import date
from typing import Any

from jaxseir.core.errors import Code, ModelError, in_field
from jaxseir.formats.distributions import as_distribution
from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.trees import MAX_STATES, Equations, Formula
from jaxseir.formats.faults import (
    Fault,
    bad_shape,
    bad_type,
    conflict,
    known,
    missing,
    too_large,
    unsupported,
)
from jaxseir.formats.toml import events
from jaxseir.formats.toml.declarations import Declarations, NamesAxesError
from jaxseir.formats.toml.entries import Entries
from jaxseir.formats.toml.extending import Draft, redirect, restate_totals
from jaxseir.formats.toml.lint import check_matrices, lint
from jaxseir.model import checks, tidying
from jaxseir.model.model import Model
from jaxseir.model.parts import Drift, Flow, Part, Quantity
from jaxseir.model.spec import ModelSpec, layout_of, theorems_of, with_theorems

FORMAT = 1

_ABOUT = ("name", "description", "source")
_HEADING = ("format", *_ABOUT, "extends", "infected", "period", "start_date")
_VALUES = ("parameters", "compartments", "meanings", "priors", "drift")
_SECTIONS = (
    *(*_VALUES, "define", "flows", "equations", "new_infections", "groups", "stages", "bounds"),
    *("tables", "changes", "pulses", "disease_free", "region", "history"),
)
_FLAGS = ("infection", "any_stage")


def read_model(entries: Entries, base: Model | None) -> Model:
    """The model that a document describes, on top of the one that it extends."""
    _check_heading(entries)
    try:
        return _read(entries, base, named=False)
    except NamesAxesError:
        return _read(entries, base, named=True)
    except ModelError as error:
        # A list that fits only an earlier axis has no meaning unless it is lined up by name.
        if error.code == Code.WRONG_SHAPE and len(entries.groups) > 1:
            with suppress(ModelError):
                return _read(entries, base, named=True)
        raise


def _read(entries: Entries, base: Model | None, named: bool) -> Model:
    draft = Draft(base or ModelSpec(entries.document.name.rsplit(".", 1)[0]))
    vars(draft).update({k: text for k in _ABOUT if (text := entries.typed(str, k)) is not None})
    _read_start_date(entries, draft)
    entries.read_groups(draft.groups)
    draft.groups = entries.groups
    names = Declarations(entries, draft, base, named)
    if base:
        redirect(base, draft)
    names.read()
    _read_flows(names)
    restate_totals(draft)
    _read_equations(names)
    _read_analysis(names)
    for key, name in _compartment_keys(names, "history"):
        draft.history[name] = names.history(("history", key), f"the history of {name!r}")
    unchecked = ModelSpec(**vars(draft))
    _read_priors(names, unchecked)
    draft.changes += (*events.changes(names, unchecked),)
    draft.pulses += (*events.pulses(names, unchecked),)
    if len(draft.compartments) + sum(draft.stages.values()) > MAX_STATES:
        fault = too_large(f"a model may have {MAX_STATES:,} states at most")
        raise entries.error(("stages",), fault)
    try:
        model = Model(**vars(draft))
    except ModelError as error:
        raise _located(error, names) from None
    check_matrices(names, model)
    lint(names, model, base)
    only_values = set(entries.document.tables) <= {
        "format",
        "extends",
        "start_date",
        *_ABOUT,
        *_VALUES,
    }
    if base and only_values and model.flows == base.flows:
        new, old = layout_of(model), layout_of(base)
        if new.states == old.states and not new.named and old.bounds.items() <= new.bounds.items():
            return with_theorems(model, *theorems_of(base))
    return model


def _check_heading(entries: Entries) -> None:
    if "task" in entries.document.tables:
        raise entries.error(("task",), Fault("this is a job, not a model", "Use `jaxseir run`."))
    if (version := entries.typed(int, "format")) not in (None, FORMAT):
        hint = f"This version of jaxseir reads format {FORMAT}."
        raise entries.error(("format",), unsupported(f"format {version} is not known", hint))
    tables = entries.table(keys=(*_HEADING, *_SECTIONS))
    if "flows" in tables and "equations" in tables:
        fault = conflict("give either [flows] or [equations], not both")
        raise entries.error(("equations",), fault)
    for section in ("parameters", "compartments", "define", "flows", "equations", "groups"):
        for key, value in entries.table(section).items():
            listed = isinstance(value, list) and all(isinstance(name, str) for name in value)
            dated = key == "start_date" and isinstance(value, date)
            if key == "extends" or dated or (key == "infected" and listed and section != "groups"):
                fault = Fault(f"{key} is under [{section}]", "Move it above the first [section].")
                raise entries.error((section, key), fault)
    if "extends" not in tables:
        if not tables.get("compartments"):
            raise entries.error((), missing("a model needs [compartments], with initial values"))
        if not tables.keys() & {"flows", "equations", "pulses"}:
            raise entries.error((), missing("a model needs [flows] or [equations]"))


def _read_start_date(entries: Entries, draft: Draft) -> None:
    with entries.at("start_date"):
        day = tidying.as_start_date(entries.get("start_date"))
        if day and draft.start_date not in (None, day):
            problem = f"the model that this extends starts on {draft.start_date}"
            raise conflict(problem, "Its times count from that day. Begin a run later instead.")
    draft.start_date = day or draft.start_date


def _read_priors(names: Declarations, model: ModelSpec) -> None:
    """The priors and the drift. `model` shares the draft's tables."""
    entries, draft = names.entries, names.draft
    for name in draft.priors.keys() & draft.definitions:
        del draft.priors[name]  # It was inherited with a parameter that is now computed.
    for key, given in entries.table("priors").items():
        # TOML reads `onset.reporting = ...` as a table.
        dotted = {f"{key}.{k}": v for k, v in given.items()} if isinstance(given, Mapping) else {}
        with entries.at("priors", key):
            for name, prior in (dotted or {names.scope.spelled(key): given}).items():
                draft.priors[name] = as_distribution(prior, name)
                checks.check_prior(model, name)
    for key in entries.table("drift"):
        given = entries.table("drift", key, keys=[field.name for field in fields(Drift)])
        with entries.at("drift", key):
            checks.check_drift(model, name := names.scope.spelled(key))
            numbers = {k: entries.limit(value) for k, value in given.items()}
            draft.drift[name] = tidying.as_drift(name, numbers)


def _read_flows(names: Declarations) -> None:
    entries, flows = names.entries, names.draft.flows
    for name in entries.table("flows"):
        place, within = ("flows", name), f"the flow {name!r}"
        given, old = (
            entries.table(*place, keys=("from", "to", "rate", "split", *_FLAGS)),
            flows.get(name),
        )
        new: dict[str, Any] = {k: entries.typed(bool, *place, k) for k in _FLAGS if k in given}
        for key, end in (("from", "source"), ("to", "target")):
            if key in given or not old:
                new[end] = names.end((*place, key), within)
        if "rate" in given:
            new["rate"] = rate = names.formula((*place, "rate"), within)
            new["formula"] = rate.formula
        if "split" in given:
            with entries.at(*place, "split"):
                names.scope.name_axes()
            new["split"] = names.size((*place, "split"), within)
        with entries.at(*place):
            if name in names.scope.names:
                raise conflict(f"{name!r} names both a flow and a value", "Rename one of them.")
            if not old and "rate" not in given:
                raise missing(f"{within} needs a rate")
            flows[name] = flow = replace(old, **new) if old else Flow(**new)
            source, target = Part.text_of(flow.source), Part.text_of(flow.target)
            if source is not None and source == target and flow.split is None:
                raise conflict(f"{within} goes from {source!r} to itself")


def _read_equations(names: Declarations) -> None:
    entries, draft = names.entries, names.draft
    inherited, given = draft.equations, entries.table("equations")
    if given and draft.flows and not inherited:
        fault = conflict("the model that this extends has flows", "Add or replace [flows] instead.")
        raise entries.error(("equations",), fault)
    equations = dict(inherited.derivatives) if isinstance(inherited, Equations) else {}
    for key, name in _compartment_keys(names, "equations"):
        equations[name] = equation = names.formula(("equations", key), f"the equation of {name!r}")
        draft.formulas[f"{name}'"] = equation.formula
    for name in draft.compartments if equations else ():
        if name not in equations and not draft.flows:
            hint = f'If it is constant, add {name} = "0" to them.'
            raise entries.error(("compartments", name), missing(f"{name!r} has no equation", hint))
        equations.setdefault(name, Formula(trees.number(0)))
        draft.formulas.setdefault(f"{name}'", "0")
    if equations:
        draft.equations = Equations(tuple(equations.items()))


def _read_analysis(names: Declarations) -> None:
    """What R0 and the searches for equilibria go by."""
    entries, draft = names.entries, names.draft
    for key, name in _compartment_keys(names, "new_infections"):
        within = f"the new infections of {name!r}"
        draft.new_infections[name] = names.formula(("new_infections", key), within)
        if not draft.equations:
            problem = "[new_infections] goes with [equations]"
            fault = conflict(problem, "Mark a flow with infection = true.")
            raise entries.error(("new_infections",), fault)
    _read_infected(names)
    if entries.get("period") is not None:
        draft.period = names.quantity(("period",), "the period")
    if stated := dict(_compartment_keys(names, "disease_free")):
        draft.disease_free = (draft.disease_free or {}) | {
            name: names.quantity(("disease_free", key), "the disease-free state")
            for key, name in stated.items()
        }
    if "region" in entries.document.tables:
        draft.region = {key: _region(names, key) for key in entries.table("region")} or None


@in_field("infected")
def _read_infected(names: Declarations) -> None:
    entries, draft = names.entries, names.draft
    if (infected := entries.names("infected")) is not None:
        with entries.at("infected", within="infected"):
            draft.infected = [names.compartment(name) for name in infected]
    for name in draft.new_infections:
        if name not in draft.infected:
            problem = f"{name!r} has new infections, so it must be listed in infected = [...]"
            raise entries.error(("new_infections", name), missing(problem))


def _region(names: Declarations, key: str) -> Quantity:
    with names.entries.at("region", key, within="the region"):
        for term in key.split("+"):
            known("compartment", term.strip(), [*names.draft.compartments, "total"])
        limit = names.entries.get("region", key)
        if not isinstance(limit, list | tuple):
            return names.quantity(("region", key), "the region")
        if len(limit) != 2:
            raise bad_type("a limit or [low, high] is wanted")
        return tuple(names.quantity(("region", key, end), "the region") for end in (0, 1))


def _compartment_keys(names: Declarations, section: str) -> Iterator[tuple[str, str]]:
    """The keys of a section and their compartments. `S'` and `dS/dt` stand for `S`."""
    seen = set()
    for key in names.entries.table(section):
        with names.entries.at(section, key, within=f"[{section}]"):
            name = names.compartment(re.sub(r"^d(.+)/dt$|^(.+)['’′]$", r"\1\2", key))
            if name in seen:
                raise conflict(f"{name!r} is given twice")
        seen.add(name)
        yield key, name


def _located(error: ModelError, names: Declarations) -> ModelError:
    """A fault that only the whole model reveals, on the line that is most likely its cause."""
    entries, culprit = names.entries, error.culprit
    arrays = [name for name, value in names.draft.parameters.items() if isinstance(value, tuple)]
    # JAX's own errors of shape come with no culprit.
    misshapen = error.code == Code.WRONG_SHAPE or (error.__cause__ and not culprit)
    if misshapen and arrays and not entries.groups and not isinstance(error, Fault):
        error = bad_shape(str(error), f"{arrays[0]!r} holds several numbers. Is [groups] missing?")
        culprit = culprit or arrays[0]
    for section in ("flows", "equations"):
        if isinstance(culprit, str) and culprit in entries.table(section):
            return entries.error((section, culprit), error)
    return entries.error(names.places.get(culprit, ()), error)
