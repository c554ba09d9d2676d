"""The program cache. No caller gives a key, so none can give a wrong one.

A compiled program is kept under the digest of its jaxpr and constants. So that a warm call need not
trace to find that, a trace is kept under a snapshot of all that its function can read.
"""

import logging
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxseir.core.cache import Cache
from jaxseir.core.forks import check_xla
from jaxseir.core.options import Device
from jaxseir.model.jaxprs import digest, in_primitives
from jaxseir.model.snapshots import snapshot
from jaxseir.runtime.backends import Backend, Program, UnsupportedError, native, xla
from jaxseir.runtime.devices import precision

Function = TypeVar("Function", bound=Callable[..., object])

PROGRAMS_KEPT = 48
_BACKENDS: Mapping[str, Sequence[Backend]] = {
    "auto": (native, xla),
    "native": (native, xla),
    "xla": (xla,),
}
"""The first that supports a program runs it."""


class Traced(NamedTuple):
    """A program, and the shapes and the tree of one member's results."""

    program: Program
    shapes: list[jax.ShapeDtypeStruct]
    tree: Any


_traces: Cache[Traced] = Cache(PROGRAMS_KEPT)
_programs: Cache[Program] = Cache(PROGRAMS_KEPT)
_jits: Cache[Any] = Cache(PROGRAMS_KEPT)


def jitted(function: Function) -> Function:
    """`jax.jit(function)` with exact products, shared by functions that read the same things."""
    check_xla()

    def exact(*arguments: object) -> object:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return _jits.get(snapshot(function).key, lambda: jax.jit(exact))


def program_for(
    function: Callable[..., object],
    members: Mapping[str, np.ndarray],
    shared: object,
    dtype: str,
    single: bool,
    backend: str,
    devices: Sequence[Device],
) -> Traced:
    """`function(member, shared)`, compiled for arrays like these. Members come sorted by name."""
    leaves, tree = jax.tree.flatten(shared)
    shapes = tuple((name, array.shape[1:]) for name, array in members.items())
    target: Hashable = single, backend, devices[0].platform
    signature = shapes, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), dtype, target

    def trace() -> Traced:
        member = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes}
        with precision(dtype):
            # A new function each time, since JAX keeps traces by identity.
            traced = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
            jaxpr, results = traced(member, shared)
            numbers = digest(jaxpr := in_primitives(jaxpr))
            make = partial(_compiled, backend, jaxpr, numbers, len(member), single, devices)
            program = _programs.get(numbers and (numbers, len(member), target), make)
        return Traced(program, *jax.tree.flatten(results))

    key = snapshot(function).key
    return _traces.get(key and (key, signature), trace)


def _compiled(backend: str, *arguments: Any) -> Program:
    *preferred, last = _BACKENDS[backend]
    for each in preferred:
        try:
            return each.compile(*arguments)
        except UnsupportedError as lacked:
            logging.getLogger("jaxseir").info("XLA runs a program that needs %s", lacked)
    return last.compile(*arguments)


def clear() -> None:
    for cache in (_traces, _programs, _jits):
        cache.clear()
