"""From a name, a path, text or tables to a model."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

from jaxseir import models
from jaxseir.core.errors import InputError, ModelError, suggestion, warn
from jaxseir.data.io.text import decode_noting
from jaxseir.formats import sbml
from jaxseir.formats.toml import document
from jaxseir.formats.toml.entries import Entries, find_file
from jaxseir.formats.toml.model_file import read_model
from jaxseir.model.model import Model

ModelLike: TypeAlias = Model | str | os.PathLike[str] | Mapping[str, Any]

MAX_BYTES = 20_000_000
MAX_EXTENDS = 8

_origins: WeakKeyDictionary[Model, Any] = WeakKeyDictionary()


def load_model(source: ModelLike, infected: Sequence[str] | None = None) -> Model:
    """A model from a built-in's name, or from a model file or SBML file.

    Args:
        source: A name, a path, a file's text, or a model file's tables as a mapping. A model is
            returned as it is.
        infected: The compartments that carry the infection, where the source does not say.
    """
    return model_from_job(source, folder=Path(), infected=infected)


def model_from_job(
    source: ModelLike, *, folder: Path | None, infected: Sequence[str] | None = None
) -> Model:
    """As `load_model`, with paths relative to `folder`. With no folder, no file is touched."""
    if infected is not None:
        infected = (infected,) if isinstance(infected, str) else tuple(infected)
    return _load(source, folder, infected, ())


def origin(model: Model) -> str | dict[str, Any] | None:
    """Text or tables from which a loaded model can be made again with no file, else None."""
    if model.name in models.NAMES and model is models._built_in(model.name):
        return model.name
    return _origins.get(model)


def _load(
    source: Any, folder: Path | None, infected: tuple[str, ...] | None, chain: tuple[Any, ...]
) -> Model:
    if len(chain) > MAX_EXTENDS:
        raise ModelError(f"models extend each other past the limit of {MAX_EXTENDS}")
    if isinstance(source, Model):
        return _with_infected(source, infected)
    if isinstance(source, Mapping):
        return _from_document(document.from_mapping(source, "model"), folder, infected, chain)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a model must be a name, a path or a js.Model, not {source!r:.60}")
    if isinstance(source, str) and source in models.NAMES:
        return _with_infected(models._built_in(source), infected)
    name = os.fspath(source)
    exists = folder is not None and os.path.isfile(folder / os.path.expanduser(name))
    if isinstance(source, str) and not exists and re.search(r"[\n\r={]|^\W*<", name):
        return _from_text(name, "model", folder, infected, chain)
    if isinstance(source, str) and not exists and not re.search(r"[./\\]", name):
        raise ModelError(f"unknown model {name!r:.60}. {suggestion(name, models.NAMES)}")
    path = find_file(name, folder, MAX_BYTES)
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".parquet"):
        raise ModelError(f"{path.name} is data, not a model. The model comes first")
    if path.resolve() in chain:
        raise ModelError(f"{path.name} extends itself")
    return _from_text(_read(path), path.name, path.parent, infected, (*chain, path.resolve()))


def _read(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text, guessed = decode_noting(raw, path.name)
    if guessed and (declared := re.match(rb"<\?xml[^>]*encoding=.((?!UTF|utf)[\w-]+)", raw)):
        return decode_noting(raw, path.name, declared[1].decode())[0]
    if guessed and (letter := re.search(r"(?m)^[^#\n]*?([^\W\x00-\x7f])", text)):
        warn(f"{path.name} is not UTF-8, so {letter[1]!r} is a guess. Save it as UTF-8")
    return text


def _from_text(
    text: str, name: str, folder: Path | None, infected: Any, chain: tuple[Any, ...]
) -> Model:
    if not text[:1000].lstrip("\ufeff \t\r\n").startswith("<"):
        return _from_document(document.from_text(text, name), folder, infected, chain)
    if len(text) > MAX_BYTES:
        raise ModelError(f"{name} is past the limit of {MAX_BYTES // 10**6} MB")
    model = sbml.read_sbml(text, name, infected or ())
    _origins[model] = {"extends": text, "infected": list(infected)} if infected else text
    return model


def _from_document(
    file: document.Document, folder: Path | None, infected: Any, chain: tuple[Any, ...]
) -> Model:
    if infected is not None:
        file.tables = {**file.tables, "infected": list(infected)}
        file.places.pop(("infected",), None)
    entries, base = Entries(file, folder), None
    if (parent := file.tables.get("extends")) is not None:
        with file.at("extends"):
            base = _load(parent, folder, None, chain if file.name != "model" else (*chain, None))
            # What counts as an infection in SBML depends on who is infected.
            named = entries.names("infected")
            if named and isinstance(text := origin(base), str) and text.lstrip().startswith("<"):
                base = sbml.read_sbml(text, base.name, [n for n in named if n in base.compartments])
                entries.inlined["extends",] = text
            entries.inlined.setdefault(("extends",), origin(base))
    model = read_model(entries, base)
    _origins[model] = _self_contained(file.tables, (), entries.inlined)
    return model


def _self_contained(value: Any, place: document.Place, inlined: Mapping[Any, Any]) -> Any:
    """Tables as JSON can hold them, with what files held in place of their names."""
    if place in inlined:
        return inlined[place]
    if isinstance(value, Mapping):
        return {key: _self_contained(each, (*place, key), inlined) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_self_contained(each, (*place, k), inlined) for k, each in enumerate(value)]
    return None if isinstance(value, float) and math.isinf(value) else value


def _with_infected(model: Model, infected: tuple[str, ...] | None) -> Model:
    if infected is None or infected == tuple(model.infected):
        return model
    known = origin(model)
    if isinstance(known, str) and known.lstrip().startswith("<"):
        return _from_text(known, model.name, None, infected, ())
    changed = replace(model, infected=infected)
    if known is not None:
        _origins[changed] = {"extends": known, "infected": list(infected)}
    return changed
