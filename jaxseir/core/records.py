"""Results as plain data for JSON, and back. A dataclass's public fields are its stored form."""

import dataclasses
import math
import types
import typing
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")

Record: TypeAlias = dict[str, Any]
"""A JSON object, as a result is stored."""


def plain(thing: object) -> Any:
    """Dicts, lists, text and finite numbers. NaN becomes None, and infinity the text `"inf"`."""
    if isinstance(thing, np.ndarray | np.generic):
        if thing.dtype.kind == "M":
            dates: Any = thing
            return np.datetime_as_string(dates, unit="auto").tolist()
        ordinary = thing.dtype.kind in "biu" or (
            thing.dtype.kind == "f" and np.isfinite(thing).all()
        )
        return thing.tolist() if ordinary else plain(thing.tolist())
    if isinstance(thing, float):
        return thing if math.isfinite(thing) else None if math.isnan(thing) else str(thing)
    if isinstance(thing, complex):
        return {"real": plain(thing.real), "imag": plain(thing.imag)}
    if isinstance(thing, date):
        return thing.isoformat()
    if dataclasses.is_dataclass(thing):
        fields = [field.name for field in dataclasses.fields(thing)]
        return {name: plain(getattr(thing, name)) for name in fields if not name.startswith("_")}
    if isinstance(thing, Mapping):
        return {str(key): plain(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [plain(entry) for entry in thing]
    return thing


def revive(kind: type[T], data: Record, **private: object) -> T:
    """The inverse of `plain`, led by type annotations. `private` gives the unstored fields."""
    return _revived(kind, data, private)


def _revived(kind: Any, data: Any, private: Mapping[str, object]) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        if data is None and type(None) in arguments:
            return None
        if np.ndarray in arguments:
            return _array(data)
        return _revived(arguments[0], data, {})
    if origin in (dict, Mapping):
        return {key: _revived(arguments[1], value, {}) for key, value in data.items()}
    if origin in (list, tuple, Sequence):
        fixed = origin is tuple and Ellipsis not in arguments
        kinds = arguments if fixed else [arguments[0]] * len(data)
        entries = [_revived(k, entry, {}) for k, entry in zip(kinds, data, strict=True)]
        return entries if origin is list else tuple(entries)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        stored = [f.name for f in dataclasses.fields(kind) if f.init and f.name in data]
        return kind(
            **{name: _revived(hints[name], data[name], {}) for name in stored} | {**private}
        )
    if kind is np.ndarray:
        return _array(data)
    if kind is date:
        return date.fromisoformat(data)
    return _number(data) if kind in (float, complex) else data


def _number(data: Any) -> Any:
    if isinstance(data, list):
        return [_number(entry) for entry in data]
    if isinstance(data, dict):
        return complex(_number(data["real"]), _number(data["imag"]))
    return math.nan if data is None else float(data)


def _array(data: Any) -> Any:
    array = np.asarray(data)
    if array.dtype.kind in "biuf":
        return array[()]
    try:
        return np.asarray(_number(data))[()]
    except ValueError:
        return array.astype("datetime64")[()]
