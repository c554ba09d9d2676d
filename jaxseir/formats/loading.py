"""From a name, a path, text or tables to a model."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import cache
from pathlib import Path
from typing import TypeAlias, cast
from weakref import WeakKeyDictionary

from jaxseir import models
from jaxseir.core.errors import Code, InputError, in_field, suggestion, warn
from jaxseir.core.files import read_input
from jaxseir.core.forks import check_locks
from jaxseir.core.records import Record
from jaxseir.data.io.text import decode_noting
from jaxseir.formats import sbml
from jaxseir.formats.faults import Fault, conflict, too_large, unknown
from jaxseir.formats.toml.document import Document, Place, from_mapping, from_text
from jaxseir.formats.toml.entries import Attachment, Entries, Folder, find_file
from jaxseir.formats.toml.model_file import read_model
from jaxseir.model.model import Model

ModelLike: TypeAlias = Model | str | os.PathLike[str] | Mapping[str, object]
_Infected: TypeAlias = tuple[str, ...] | None
_Chain: TypeAlias = tuple[Path | None, ...]
"""The files that extend the one being read. None stands for a model given inline."""

MAX_BYTES = 20_000_000
MAX_EXTENDS = 8

_origins: WeakKeyDictionary[Model, str | Record] = WeakKeyDictionary()


def load_model(source: ModelLike, infected: Sequence[str] | None = None) -> Model:
    """A model from a built-in's name, or from a model file or SBML file.

    Args:
        source: A name, a path, a file's text, or a model file's tables as a mapping. A model is
            returned as it is.
        infected: The compartments that carry the infection. It replaces what the source says.

    **Files.** The sections are `Model`'s arguments, with `[define]` for `definitions` and
    `x = [-inf, inf]` for no bounds. `format`, if given, is 1. A file may have a byte-order mark,
    UTF-16 or Windows line ends. Greek keys need no quotes, pasted signs and curly quotes are read
    as they were meant, and a `{ ... }` may take several lines. An equation's key is `S`, `S'` or
    `dS/dt`. Paths are relative to the file. CSV rows and columns without labels are taken in order.
    The service reads no paths, so a model that is sent to it cannot extend a file on disk.

    With `extends`, changes and pulses are added, a flow may replace only some of its keys, and a
    definition may replace a parameter. Inherited rates stay as they were written.

    **Expressions.** `log(x, base)` and `10 <= t < 20` work. As a number, true is 1. `C @ x` mixes
    over the first of two axes. Keep the brackets in `C @ (I / N)`. A table's points and values may
    be parameters. At the edges:

    - 0/0 is 0, with a zero derivative. Any other division by zero is infinite.
    - A branch that is not taken adds no NaN to a derivative. A definition is computed whether or
      not a branch uses it, so keep `log(I)` and its guard in one expression.
    - At 0, a power below 1 of the state has the derivative 1e30 in place of infinity. So R0 is
      unbounded for an incidence such as `I^0.9`, and a derivative by an initial `I` of 0 means
      nothing. Such a power of `t` or of a parameter has the derivative 0 there.
    - A compartment that dips below 0 within the solver's error is 0 under a fractional power.
    - At a tie, `min` and `max` follow the argument that varies, so `max(I, 0)` leaves R0 alone.

    **Contact matrices.** `N[i] * C[i, j]` should equal `N[j] * C[j, i]`, where `N` is each group's
    initial total. There is a warning if they differ by more than 20% overall, or by more than 2%
    where the transpose would halve that. Of a batch, the first and last members are checked.

    **SBML.** Units are not converted, and constraints are not checked, with a warning.

    - A species is a concentration, or an amount if it has only substance units. Where its
      compartment's size varies, the state is `X_amount` and `X` is a definition. Species that
      react are non-negative, and so are constants that start so; extend the file to lift that.
    - A reaction is a flow by net stoichiometry, so `S + I -> 2 I` goes from S to I. Further
      products get flows of their own. One that only makes an infected species is an infection if
      its rate needs both infected and other species. A local parameter is `reaction_name`.
    - An assignment rule is a definition, a rate rule a compartment, and an initial assignment a
      default that follows its formula. A model of rules alone needs `[new_infections]` for R0.
    - Events that fall together read the same moment. Past 24 times that are formulas, only equal
      formulas count as together, with a warning. Events on the state are in `run.events`.
    - Refused by name are algebraic rules, `rateOf`, random draws, fast reactions, required
      packages, a DOCTYPE, a delay that varies or is nested, a trigger with `=`, `sin` or `floor` of
      a moving value, priorities that vary or tie, and an event that both resizes a compartment and
      sets a concentration in it. A value that needs one of these and that no species reads is left
      out, and the model's description says so.

    **Limits.** An expression may have 5,000 characters, 40 levels of nesting and a depth of 100
    operations. Formulas may read each other 300 levels deep: about 70 short definitions. A model
    file may have 1 MB, 50,000 terms, 20,000 operations on names, 2,000 entries a section, 200
    changes, 200 pulses and 8 levels of `extends`. SBML may have 20 MB, 200,000 operations, 2,000
    species and 500 events.
    """
    return model_from_job(source, folder=Path(), infected=infected)


def model_from_job(
    source: ModelLike, *, folder: Folder, infected: Sequence[str] | None = None
) -> Model:
    """As `load_model`, with paths relative to `folder`. With no folder, no file is touched.

    Nor is one if `folder` holds the files' contents by name.
    """
    check_locks()
    if infected is not None:
        infected = (infected,) if isinstance(infected, str) else tuple(infected)
    try:
        return _load(source, folder, infected, ())
    except InputError as error:
        error.field = "infected" if infected is not None and error.field == "infected" else "model"
        raise


def origin(model: Model) -> str | Record | None:
    """Text or tables from which a loaded model can be made again with no file, else None."""
    if model not in _origins and model.name in models.NAMES and model is _built_in(model.name):
        return model.name
    return _origins.get(model)


@cache
def _built_in(name: str) -> Model:
    """One that is a file has its tables as its origin, so what is saved outlives a change to it."""
    if name not in models.FILES:
        return models.built_in(name)
    return _from_text(models.FILES[name].read_text("utf-8"), name, None, None, ())


def _load(source: object, folder: Folder, infected: _Infected, chain: _Chain) -> Model:
    if len(chain) > MAX_EXTENDS:
        raise too_large(f"models extend each other past the limit of {MAX_EXTENDS}")
    if isinstance(source, Model):
        return _with_infected(source, infected)
    if isinstance(source, Mapping):
        return _from_document(from_mapping(source, "model"), folder, infected, chain)
    if not isinstance(source, str | os.PathLike):
        message = f"a model must be a name, a path or a js.Model, not {source!r:.60}"
        raise InputError(message, code=Code.WRONG_TYPE)
    if isinstance(source, str) and source in models.NAMES:
        return _with_infected(_built_in(source), infected)
    name = os.fspath(source)
    exists = isinstance(folder, Path) and os.path.isfile(folder / os.path.expanduser(name))
    if isinstance(source, str) and not exists and re.search(r"[\n\r={]|^\W*<", name):
        return _from_text(name, "model", folder, infected, chain)
    if isinstance(source, str) and not exists and not re.search(r"[./\\]", name):
        raise unknown(f"unknown model {name!r:.60}. {suggestion(name, models.NAMES)}")
    path = find_file(name, folder, MAX_BYTES)
    if Path(path.name).suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".parquet"):
        raise Fault(f"{path.name} is data, not a model. The model comes first", code=Code.FILE)
    if isinstance(path, Attachment):
        text, _ = decode_noting(path.content, path.name)
        return _from_text(text, path.name, folder, infected, (*chain, None))
    if path.resolve() in chain:
        raise conflict(f"{path.name} extends itself")
    return _from_text(_read(path), path.name, path.parent, infected, (*chain, path.resolve()))


def _read(path: Path) -> str:
    try:
        raw = read_input(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}", code=Code.FILE) from None
    text, guessed = decode_noting(raw, path.name)
    if guessed and (declared := re.match(rb"<\?xml[^>]*encoding=.((?!UTF|utf)[\w-]+)", raw)):
        return decode_noting(raw, path.name, declared[1].decode())[0]
    if guessed and (letter := re.search(r"(?m)^[^#\n]*?([^\W\x00-\x7f])", text)):
        warn(f"{path.name} is not UTF-8, so {letter[1]!r} is a guess. Save it as UTF-8")
    return text


def _from_text(text: str, name: str, folder: Folder, infected: _Infected, chain: _Chain) -> Model:
    if not text[:1000].lstrip("\ufeff \t\r\n").startswith("<"):
        return _from_document(from_text(text, name), folder, infected, chain)
    if len(text) > MAX_BYTES:
        raise too_large(f"{name} is past the limit of {MAX_BYTES // 10**6} MB")
    model = sbml.read_sbml(text, name, infected or ())
    _origins[model] = {"extends": text, "infected": list(infected)} if infected else text
    return model


def _from_document(file: Document, folder: Folder, infected: _Infected, chain: _Chain) -> Model:
    if infected is not None:
        file.tables = {**file.tables, "infected": list(infected)}
        file.places.pop(("infected",), None)
    entries, base = Entries(file, folder), None
    if (parent := file.tables.get("extends")) is not None:
        with in_field("model"), file.at("extends"):
            base = _load(parent, folder, None, chain if file.name != "model" else (*chain, None))
            # What counts as an infection in SBML depends on who is infected.
            if (named := entries.names("infected")) and (text := _sbml_of(base)):
                base = sbml.read_sbml(text, base.name, [n for n in named if n in base.compartments])
                entries.inlined["extends",] = text
            entries.inlined.setdefault(("extends",), origin(base))
    model = read_model(entries, base)
    _origins[model] = cast(Record, _self_contained(file.tables, (), entries.inlined))
    return model


def _self_contained(value: object, place: Place, inlined: Mapping[Place, object]) -> object:
    """Tables as JSON can hold them, with what files held in place of their names."""
    if place in inlined:
        return inlined[place]
    if isinstance(value, Mapping):
        return {key: _self_contained(each, (*place, key), inlined) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_self_contained(each, (*place, k), inlined) for k, each in enumerate(value)]
    if isinstance(value, date):
        return value.isoformat()
    return None if isinstance(value, float) and math.isinf(value) else value


def _sbml_of(model: Model) -> str | None:
    return text if isinstance(text := origin(model), str) and text.lstrip()[:1] == "<" else None


def _with_infected(model: Model, infected: _Infected) -> Model:
    if infected is None or infected == tuple(model.infected):
        return model
    if text := _sbml_of(model):
        return _from_text(text, model.name, None, infected, ())
    with in_field("infected"):
        changed = replace(model, infected=infected)
    if (known := origin(model)) is not None:
        _origins[changed] = {"extends": known, "infected": list(infected)}
    return changed
