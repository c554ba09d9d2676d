"""Tracks as plain data: the question, the data, and the last few ensembles to go on from."""

import base64
import json
from collections.abc import Hashable, Mapping
from dataclasses import replace

import jax
import numpy as np

from jaxseir.core.errors import Code, Error, InputError
from jaxseir.core.placement import placement
from jaxseir.core.records import Record, plain
from jaxseir.formats import model_from_job
from jaxseir.formats.distributions import as_distribution
from jaxseir.inference.filtering.bank import FEWEST_KEPT, Bank
from jaxseir.inference.filtering.ensemble import Checkpoint, Ensemble, Members, gathered
from jaxseir.inference.filtering.filters import Filter, Variant
from jaxseir.inference.filtering.question import Followed, Place, Question
from jaxseir.inference.filtering.space import Settings
from jaxseir.inference.problem import saved
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.runtime.mapping import Arrays

FORMAT = 1


def written(followed: Followed) -> Record:
    question = followed.question
    model = question.variants[0].model
    variants = [
        saved.model_source(each.model)
        | {
            "values": _values(each.model, each.values),
            "priors": {name: _prior(spec, name) for name, spec in each.priors.items()},
        }
        for each in question.variants
    ]
    places = [
        {
            "name": plain(name) if isinstance(name, int | np.integer) else str(name),
            "series": {key: saved.written_series(each) for key, each in place.series.items()},
            "values": _values(model, place.values),
            "failed": followed.failed.get(name),
            "filters": [_filter(each) for each in followed.filters.get(name, ())],
        }
        for name, place in followed.places.items()
    ]
    settings = question.settings
    sizes = {each.space.size for own in followed.filters.values() for each in own}
    if len(sizes) == 1:  # So that the file opens even if the default changes.
        settings = replace(settings, members=sizes.pop())
    asked = {"settings": plain(settings), "variants": variants, "places": places}
    return {"format": FORMAT, "name": question.name, "tracked": plain(asked)}


def read(record: Record, model: Model | None) -> Followed:
    """`model` stands for any that was written in Python."""
    if record.get("format") != FORMAT:
        message = f"this release reads tracks of format {FORMAT}, not {record.get('format')!r:.20}"
        raise InputError(message, code=Code.UNSUPPORTED)
    asked, models = record["tracked"], dict[str, Model]()
    variants = tuple(
        Variant(
            _model(each, model, models),
            each["values"],
            {name: saved.read_prior(spec) for name, spec in each["priors"].items()},
        )
        for each in asked["variants"]
    )
    settings = Settings.checked(**asked["settings"])
    question, entries = Question(record["name"], variants, settings, placement()), asked["places"]
    places: dict[Hashable, Place] = {
        each["name"]: Place(
            {name: saved.read_series(series) for name, series in each["series"].items()},
            each["values"],
        )
        for each in entries
    }
    failed = {each["name"]: each["failed"] for each in entries if each["failed"] is not None}
    made, filters = question.filters({k: v for k, v in places.items() if k not in failed}), {}
    for entry in (each for each in entries if each["name"] in made):
        if isinstance(own := made[entry["name"]], Error):
            raise own
        for each, stored in zip(own, entry["filters"], strict=True):
            _restore(each, stored)
        filters[entry["name"]] = own
    for each in next(iter(filters.values())) if model else ():
        _check_model(each)
    return Followed(question, places, filters, failed)


def _values(model: Model, values: Mapping[str, object]) -> dict[str, object]:
    own = layout_of(model).defaults
    return {k: _numbers(model, k, v) if k in own else v for k, v in values.items()}


def _numbers(model: Model, name: str, value: object) -> object:
    """As it was given, if that is why its place failed."""
    try:
        return as_numbers(name, value, model.groups)
    except InputError:
        return str(value)


def _prior(spec: object, name: str) -> object:
    return saved.written_prior(None if spec is None else as_distribution(spec, name))


def _model(source: Record, given: Model | None, read: dict[str, Model]) -> Model:
    if source["model"] is None and given is None:
        raise InputError(
            "this track's model was written in Python, so the file does not hold it. Pass it, "
            "as in js.load_track(path, model=model)"
        )
    if source["model"] is None:
        assert given is not None
        return given
    key = json.dumps([source[name] for name in ("model", "defaults", "infected")])
    if key not in read:
        model = model_from_job(source["model"], folder=None, infected=source["infected"])
        read[key] = model.with_parameters(**source["defaults"]) if source["defaults"] else model
    return read[key]


def _filter(filter: Filter) -> Record:
    kept = {}
    for leg in sorted(filter.kept)[-FEWEST_KEPT:]:
        members, noise, evidence = gathered([filter.kept[leg]], len(filter.space.candidates))
        parts = {**members._asdict(), "noise": noise, "evidence": evidence}
        kept[str(leg)] = jax.tree.map(_text, parts)
    return {"history": jax.tree.map(_text, filter.history), "kept": kept}


def _restore(filter: Filter, stored: Record) -> None:
    for name, blank in filter.history.items():
        filter.history[name] = _array(stored["history"][name]).reshape(blank.shape).copy()
    space, layout = filter.space, layout_of(filter.space.model)
    shape = len(space.candidates), space.size
    for leg, parts in stored["kept"].items():
        members = Members(*(_arrays(parts[name]) for name in Members._fields))
        expected = {*layout.states}, {*space.uncertain, *space.guessed}, {*space.drifting}
        if tuple(map(set, members[:3])) != expected:
            raise InputError(_OTHER_MODEL, code=Code.CONFLICT, field="model")
        if any(array.shape[:2] != shape for array in jax.tree.leaves(members)):
            raise ValueError(leg)
        ensemble = Ensemble(members, _arrays(parts["noise"]), _array(parts["evidence"]))
        filter.kept[int(leg)] = Checkpoint(ensemble, 0)
    if filter.last_leg not in filter.kept:
        raise KeyError(filter.last_leg)


_OTHER_MODEL = "this is not the model that was tracked: it does not give what the file holds"


def _check_model(filter: Filter) -> None:
    """Take the last leg again."""
    again = replace(filter, kept=dict(filter.kept))
    stored = again.kept.pop(filter.last_leg).ensemble.members.state
    ((_, found),) = Bank([again]).ensembles([filter.last_leg])
    pairs = ((found.members.state[name], stored[name]) for name in stored)
    if not all(np.allclose(*pair, rtol=1e-4, equal_nan=True) for pair in pairs):
        raise InputError(_OTHER_MODEL, code=Code.CONFLICT, field="model")


def _text(array: np.ndarray) -> Record:
    """Every bit of each number, so that a reopened track goes on exactly as the first would."""
    numbers = base64.b64encode(array.astype("<f8").tobytes()).decode()
    return {"shape": list(array.shape), "float64": numbers}


def _array(text: Record) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text["float64"]), "<f8").reshape(text["shape"])


def _arrays(texts: Record) -> Arrays:
    return {name: _array(text) for name, text in texts.items()}
