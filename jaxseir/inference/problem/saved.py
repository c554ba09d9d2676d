"""A fit's question as plain data, so that it can be asked again in another process."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxseir import models
from jaxseir.core.errors import InputError
from jaxseir.core.records import Record, plain, revive
from jaxseir.data.series.counts import Counts
from jaxseir.formats import model_from_job, origin
from jaxseir.inference.observation.delays import lags_of
from jaxseir.inference.observation.series import Series
from jaxseir.inference.problem.others import Others
from jaxseir.inference.problem.pieces import is_length
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.problem.unknowns import Setup
from jaxseir.model.identity import cache_key
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.simulation.solve import START
from jaxseir.stats.distributions import Distribution


def written(problem: Problem) -> Record:
    model, setup, layout = problem.plain_model, problem.setup, layout_of(problem.plain_model)
    values = {
        name: as_numbers(name, value, layout.groups_of(name)) if name in layout.defaults else value
        for name, value in setup.values.items()
    }
    solver = setup.solver
    if not isinstance(solver, str):
        solver = (solver if isinstance(solver, type) else type(solver)).__name__
    pieces = {
        name: spec if is_length(spec) else [problem.clock.read(time, name) for time in spec]
        for name, spec in setup.pieces.items()
    }
    # Every unknown is listed, so that the fit keeps its priors if the model's change.
    priors = {
        label: written_prior(problem.priors.get(at)) for at, label in enumerate(problem.labels)
    }
    series = {name: written_series(each) for name, each in setup.series.items()}
    own = {"values": values, "solver": solver, "pieces": pieces, "priors": priors}
    own["others"] = setup.others and _with_priors_as(written_prior, setup.others)
    return plain(replace(setup, series={}, **own)) | {"series": series, **model_source(model)}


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
    series = {name: read_series(each) for name, each in asked["series"].items()}
    # JSON has no infinity, so `plain` wrote it as text.
    bounds = {
        name: [float(end) if end in ("inf", "-inf") else end for end in pair]
        for name, pair in asked["bounds"].items()
    }
    same = {name: asked[name] for name in ("values", "start", "pieces", "solver", "rtol")}
    same["priors"] = {k: read_prior(spec) for k, spec in asked.get("priors", {}).items()} or False
    if others := asked.get("others"):
        same["others"] = _with_priors_as(read_prior, revive(Others, others))
    smoothness = float(asked["smoothness"])
    setup = Setup(series, tuple(asked["estimate"]), bounds=bounds, smoothness=smoothness, **same)
    problem = Problem(model, setup)
    if START in problem.free_keys or problem.clock.shown(problem.fixed[START]) == start:
        return problem
    return Problem(model, replace(setup, start=np.asarray(start)[()]))


def written_series(series: Series) -> Record:
    """One that `as_series` gave."""
    delay = series.delay
    if hasattr(delay, "ppf"):
        delay = dict(zip(("lags", "chances"), lags_of(delay, series.counts), strict=True))
    return plain(replace(series, counts=None, delay=delay)) | {"counts": series.counts.to_dict()}


def read_series(written: Record) -> Series:
    trials = None if written.get("trials") is None else np.array(written["trials"], float)
    return Series(**written | {"counts": Counts.from_dict(written["counts"]), "trials": trials})


def written_prior(prior: Distribution | None) -> object:
    frozen = getattr(prior, "frozen", None)
    if frozen is None:
        return prior and str(prior)
    from scipy import stats

    if type(getattr(stats, frozen.dist.name, None)) is not type(frozen.dist):
        raise InputError(
            f"a fit with the prior {prior} cannot be saved. Use one of SciPy's named "
            "distributions, or text such as 'lognormal(2, 0.5)'",
            field="priors",
        )
    return {"scipy": frozen.dist.name, "arguments": frozen.args, "keywords": frozen.kwds}


def read_prior(written: str | Record | None) -> object:
    if not isinstance(written, dict):
        return written
    from scipy import stats

    family = getattr(stats, written["scipy"])
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(written["scipy"])
    keywords = {name: float(x) for name, x in written["keywords"].items()}
    return family(*map(float, written["arguments"]), **keywords)


def _with_priors_as(convert: Callable[[Any], object], others: Others) -> Others:
    priors, spreads = (tuple(map(convert, own)) for own in (others.priors, others.spread_priors))
    return replace(others, priors=priors, spread_priors=spreads)


def model_source(model: Model) -> Record:
    """What makes the model again: its file's content, or a built-in's name and new defaults."""
    source, defaults = origin(model), {}
    if source is None and model.name in models.NAMES and model.name not in models.FILES:
        built_in = models.built_in(model.name)
        if cache_key(built_in) == cache_key(model) and built_in.stages == model.stages:
            source = model.name
            named = {**model.parameters, **model.compartments}
            defaults = {name: np.asarray(value) for name, value in named.items()}
    return plain({"model": source, "defaults": defaults, "infected": model.infected or None})
