"""All that a Python function can read, as a value to compare.

Tracing takes milliseconds to seconds, and a solve can take less. So a function is traced again only
when its snapshot has changed. What cannot be seen into has no snapshot, and is traced every time.
"""

import dataclasses
import enum
import functools
import sys
from collections.abc import Hashable, Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

# Their functions are taken to read no global that changes.
_LIBRARIES = sys.stdlib_module_names - {"__main__"} | {
    *("jaxseir", "jax", "jaxlib", "numpy", "scipy"),
    *("diffrax", "equinox", "lineax", "optimistix", "optax", "blackjax"),
}
_ATOMS = (type(None), int, str, bytes, range, enum.Enum, np.dtype, np.ufunc, jax.Device)
_MOST_PARTS = 20_000


class Snapshot(NamedTuple):
    """`mutable` says that a user's code or array is in it, so a later one may differ."""

    key: Hashable | None
    mutable: bool


class Immutable:
    """A base of functions that read nothing but their arguments, and compare by value."""


def snapshot(thing: object) -> Snapshot:
    """An object with a `_cache_key()` stands for itself by that."""
    reader = _Reader()
    try:
        return Snapshot(reader.read(thing, frozenset()), reader.mutable)
    except (_OpaqueError, RecursionError):
        return Snapshot(None, True)


class _OpaqueError(Exception):
    pass


class _Reader:
    def __init__(self) -> None:
        self.mutable, self._parts = False, 0
        self._open: dict[int, int] = {}

    def read(self, thing: Any, names: frozenset[str]) -> Hashable:
        """`names` are those in the code that holds `thing`: all that it can ask of a module."""
        if isinstance(thing, (*_ATOMS, Immutable)):
            return type(thing), thing
        if isinstance(thing, float | complex | np.generic | slice):
            return repr(thing)
        if id(thing) in self._open:
            return self._open[id(thing)]
        self._parts += 1
        if self._parts > _MOST_PARTS or isinstance(thing, Tracer):
            raise _OpaqueError
        self._open[id(thing)] = len(self._open)
        key = self._whole(thing, names)
        del self._open[id(thing)]
        return key

    def _whole(self, thing: Any, names: frozenset[str]) -> Hashable:
        if isinstance(thing, np.ndarray | jax.Array):
            if isinstance(thing.dtype, np.dtype) and thing.dtype.kind in "biufc":
                self.mutable |= isinstance(thing, np.ndarray)
                return thing.dtype, thing.shape, np.asarray(thing).tobytes()
            raise _OpaqueError
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if hasattr(type(thing), "_cache_key"):
            if (key := thing._cache_key()) is None:
                raise _OpaqueError
            return key
        kind = thing if isinstance(thing, type | ModuleType) else type(thing)
        return kind, *(self.read(part, names) for part in self._inside(thing, names))

    def _function(self, function: FunctionType) -> Hashable:
        parts: list[object] = [function.__defaults__, function.__kwdefaults__]
        try:
            parts += [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:
            raise _OpaqueError from None
        names = frozenset()
        if not _is_library(function.__globals__.get("__name__")):
            self.mutable, names = True, _names(function.__code__)
            parts += [function.__globals__.get(name) for name in sorted(names)]
            parts.append(vars(function))
        return function.__code__, *(self.read(part, names) for part in parts)

    def _inside(self, thing: Any, names: frozenset[str]) -> list[object]:
        if isinstance(thing, tuple | list | set | frozenset):
            return list(thing)
        if isinstance(thing, Mapping):
            return [part for pair in thing.items() for part in pair]
        if isinstance(thing, functools.partial):
            return [thing.func, thing.args, thing.keywords]
        if isinstance(thing, MethodType):
            return [thing.__func__, thing.__self__]
        if isinstance(thing, property):
            return [thing.fget]
        if isinstance(thing, staticmethod | classmethod):
            return [thing.__func__]
        if isinstance(thing, ModuleType):
            return [] if _is_library(thing.__name__) else [*map(vars(thing).get, sorted(names))]
        if isinstance(thing, type):
            return list(_class_members(thing))
        if isinstance(thing, jax.custom_jvp | jax.custom_vjp):
            return [vars(thing).get(name) for name in ("fun", "jvp", "fwd", "bwd")]
        module = type(thing).__module__
        if _is_library(module) and not module.startswith("jaxseir"):
            # JAX keeps the trace of a `jit`, so what is inside one never changes.
            if isinstance(thing, BuiltinFunctionType) or hasattr(thing, "__wrapped__"):
                return [_Same(thing)]
            if module.startswith("diffrax.") and getattr(thing, "__dict__", None) == {}:
                return [type(thing)]  # A marker, such as an implicit solver's default tolerance.
            if not dataclasses.is_dataclass(thing) and type(thing).__name__ != "SimpleNamespace":
                raise _OpaqueError
        self.mutable |= not _is_library(module)
        if not hasattr(thing, "__dict__") or hasattr(thing, "__slots__"):
            if not dataclasses.is_dataclass(thing):
                raise _OpaqueError
            return [type(thing), *(getattr(thing, f.name) for f in dataclasses.fields(thing))]
        return [type(thing), vars(thing)]


class _Same(Immutable):
    """Compares by identity, and keeps its object alive so that the identity is not used again."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.thing is self.thing


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _class_members(kind: type) -> Iterator[object]:
    for base in kind.__mro__:
        if not _is_library(base.__module__):
            for name, member in vars(base).items():
                if name in ("__call__", "__getitem__") or not name.startswith(("__", "_abc")):
                    yield member


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)
