"""A fit's question as plain data, so that it can be asked again in another process."""

from dataclasses import replace

import numpy as np

from jaxseir import models
from jaxseir.core.errors import InputError
from jaxseir.core.records import Record, plain
from jaxseir.data.series.counts import Counts
from jaxseir.formats import model_from_job, origin
from jaxseir.inference.observation.series import Series, delays
from jaxseir.inference.problem.problem import Problem, Setup
from jaxseir.model.identity import cache_key
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.simulation.solve import START


def written(problem: Problem) -> Record:
    model, setup = problem.plain_model, problem.setup
    series = {}
    for name, each in setup.series.items():
        delay = each.delay
        if hasattr(delay, "ppf"):
            delay = dict(zip(("lags", "chances"), delays(each), strict=True))
        own = plain(replace(each, counts=None, delay=delay))
        series[name] = own | {"counts": each.counts.to_dict()}
    values = {
        name: as_numbers(name, value, model.groups) if name in layout_of(model).defaults else value
        for name, value in setup.values.items()
    }
    solver = setup.solver
    if not isinstance(solver, str):
        solver = (solver if isinstance(solver, type) else type(solver)).__name__
    pieces = problem.breaks | problem.lengths
    asked = plain(replace(setup, series={}, values=values, solver=solver, pieces=pieces))
    return asked | {"series": series, **plain(_source(model))}


def read(asked: Record, model: Model | None, start: np.ndarray) -> Problem:
    """`start` is the fit's own, which holds even if the default for these data has changed."""
    if model is None:
        if asked["model"] is None:
            raise InputError(
                "this fit's model was written in Python, so the file does not hold it. Pass it, "
                "as in js.load_fit(path, model=model)"
            )
        model = model_from_job(asked["model"], folder=None, infected=asked["infected"])
        model = model.with_parameters(**asked["defaults"]) if asked["defaults"] else model
    series = {
        name: Series(**each | {"counts": Counts.from_dict(each["counts"])})
        for name, each in asked["series"].items()
    }
    # JSON has no infinity, so `plain` wrote it as text.
    bounds = {
        name: [float(end) if end in ("inf", "-inf") else end for end in pair]
        for name, pair in asked["bounds"].items()
    }
    same = {name: asked[name] for name in ("values", "start", "pieces", "solver", "rtol")}
    smoothness = float(asked["smoothness"])
    setup = Setup(series, tuple(asked["estimate"]), bounds=bounds, smoothness=smoothness, **same)
    problem = Problem(model, setup)
    if START in problem.free_keys or problem.clock.shown(problem.fixed[START]) == start:
        return problem
    return Problem(model, replace(setup, start=np.asarray(start)[()]))


def _source(model: Model) -> Record:
    """What makes the model again: its file's content, or a built-in's name and new defaults."""
    source, defaults = origin(model), {}
    if source is None and model.name in models.NAMES:
        built_in = models.built_in(model.name)
        if cache_key(built_in) == cache_key(model) and built_in.stages == model.stages:
            source = model.name
            named = {**model.parameters, **model.compartments}
            defaults = {name: np.asarray(value) for name, value in named.items()}
    return {"model": source, "defaults": defaults, "infected": model.infected or None}
