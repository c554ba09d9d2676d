"""The program cache. No caller gives a key, so none can give a wrong one.

A compiled program is kept under the digest of its jaxpr and constants. So that a warm call need not
trace to find that, a trace is kept under a snapshot of all that its function can read.
"""

import logging
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar, runtime_checkable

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


@runtime_checkable
class Tuned(Protocol):
    def for_lanes(self) -> Callable[..., object]:
        """The same function, for a back end whose lanes can each write to a place of their own."""
        ...


class Traced:
    """A program, and the shapes and the tree of one member's results.

    Attributes:
        member_seconds: How long a member took when it last ran.
    """

    def __init__(self, program: Program, shapes: list[jax.ShapeDtypeStruct], tree: Any) -> None:
        self.program, self.tree = program, tree
        self.shapes = [(each.shape, each.dtype) for each in shapes]
        self.member_bytes = sum(each.size * each.dtype.itemsize for each in shapes)
        self.member_seconds = math.inf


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

    def traced_for(chosen: Backend) -> Traced:
        member = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes}
        suited = (
            function.for_lanes()
            if chosen is native and not single and isinstance(function, Tuned)
            else function
        )
        with precision(dtype):
            # A new function each time, since JAX keeps traces by identity.
            traced = jax.make_jaxpr(lambda *inputs: suited(*inputs), return_shape=True)
            jaxpr, results = traced(member, shared)
            numbers = digest(jaxpr := in_primitives(jaxpr))
            make = partial(_compiled, chosen, jaxpr, numbers, len(member), single, devices)
            program = _programs.get(numbers and (numbers, len(member), target), make)
        return Traced(program, *jax.tree.flatten(results))

    def trace() -> Traced:
        if backend != "xla" and devices[0].platform == "cpu":
            try:
                return traced_for(native)
            except UnsupportedError as lacked:
                logging.getLogger("jaxseir").info("XLA runs a program that needs %s", lacked)
        return traced_for(xla)

    key = snapshot(function).key
    return _traces.get(key and (key, signature), trace)


def _compiled(backend: Backend, *arguments: Any) -> Program:
    return backend.compile(*arguments)


def clear() -> None:
    for cache in (_traces, _programs, _jits):
        cache.clear()
