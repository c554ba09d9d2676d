"""The `xla` back end: the jaxpr under `vmap`, on a CPU or an accelerator.

On a CPU a block is a few dozen members under `vmap`. It stays in cache, and waits only for its own
slowest member. A chunk is the blocks that one call of the compiled program works through. Chunks
have one shape, filled as far as needed, so a new batch size is never a new program.
"""

import math
import threading
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxseir.core.options import Device
from jaxseir.model.jaxprs import equations, shape_of
from jaxseir.runtime.backends import xla_hints as hints
from jaxseir.runtime.background import start_waiting_tasks
from jaxseir.runtime.devices import block_memory

LANES = 32
CHUNK_BYTES = 2**21
CHUNK_MEMBERS = 1024
LARGE = 500
"""A program of this many operations takes XLA some tenths of a second."""

_Filled = tuple[list[jax.Array], jax.Array]


def compile(
    jaxpr: ClosedJaxpr, mapped: int, lanes: int | None, devices: Sequence[Device]
) -> "XlaProgram":
    program = XlaProgram(jaxpr, mapped, lanes or _lanes_for(jaxpr), devices[0])
    program.compiled_for(devices[0])
    return program


def accelerator_lanes(count: int) -> int:
    """An accelerator wants one large block. Three sizes serve every batch."""
    return next((lanes for lanes in (256, 4096) if count <= lanes), 65536)


def _lanes_for(jaxpr: ClosedJaxpr) -> int:
    """Large arrays fill the vector lanes by themselves. In loops within loops, lanes only wait."""
    found = list(equations(jaxpr))
    sizes = [math.prod(shape_of(variable)) for each, _ in found for variable in each.outvars]
    nested = any(loops >= 3 for _, loops in found)
    return 1 if nested or sum(sizes) > 32 * len(sizes) else LANES


class XlaProgram:
    backend = "xla"

    def __init__(self, jaxpr: ClosedJaxpr, mapped: int, lanes: int, device: Device) -> None:
        inputs, self._results = (
            [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]  # pyright: ignore[reportAttributeAccessIssue]
            for avals in (jaxpr.in_avals, jaxpr.out_avals)
        )
        self._own, self._shared = inputs[:mapped], inputs[mapped:]
        self._dtype = self._own[0].dtype
        ends = [0, *accumulate(each.size for each in self._own)]
        self._columns, self._width = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        self._member = jaxpr_as_fun(jaxpr)
        self._fusable = hints.can_be_one_function(jaxpr, vmapped=lanes > 1)
        self._large = sum(1 for _ in equations(jaxpr)) >= LARGE
        member_bytes = max(sum(each.size * each.dtype.itemsize for each in self._results), 1)
        room = max(block_memory(device) // member_bytes, 1)
        self.lanes = min(lanes, 2 ** int(math.log2(room)))
        wanted = min(CHUNK_BYTES // member_bytes, 16 if lanes == 1 else CHUNK_MEMBERS)
        if lanes == 1 and not any(loops for _, loops in equations(jaxpr)):
            # A member with no loop is over in less time than a call takes.
            fitting = CHUNK_BYTES // (member_bytes + 8 * self._width)
            wanted = max(wanted, min(fitting, CHUNK_MEMBERS // 4))
        self.chunk = max(wanted // self.lanes, 1) * self.lanes
        self._compiled: dict[Device, jax.stages.Compiled] = {}
        self._compiling = threading.Lock()

    def run(
        self,
        members: Sequence[np.ndarray],
        shared: Sequence[np.ndarray],
        results: Sequence[np.ndarray],
        device: Device,
    ) -> None:
        count = len(results[0])
        rows = np.empty((self._width, self.chunk), self._dtype)
        for columns, array in zip(self._columns, members, strict=True):
            rows[columns, :count] = array.reshape(len(array), -1).T
        rows[:, count:] = rows[:, count - 1 : count]
        blocks = np.int32(math.ceil(count / self.lanes))
        filled, _ = self.compiled_for(device)(rows, blocks, list(shared))
        for result, chunk in zip(results, filled, strict=True):
            result[...] = np.asarray(chunk)[:count]

    def compiled_for(self, device: Device) -> jax.stages.Compiled:
        with self._compiling:
            if device not in self._compiled:
                self._compiled[device] = self._compile(device)
            return self._compiled[device]

    def _block(self, rows: jax.Array, shared: list[jax.Array]) -> list[jax.Array]:
        def member(row: jax.Array) -> list[jax.Array]:
            pairs = zip(self._columns, self._own, strict=True)
            return self._member(*(row[at].reshape(own.shape) for at, own in pairs), *shared)

        if self.lanes == 1:
            return [leaf[None] for leaf in member(rows[:, 0])]
        return jax.vmap(member, 1)(rows)

    def _chunk(
        self, fused: bool, rows: jax.Array, blocks: jax.Array, shared: list[jax.Array]
    ) -> _Filled:
        def fill(block: jax.Array, carry: _Filled) -> _Filled:
            (results, checksum), first = carry, block * self.lanes
            own = lax.dynamic_slice_in_dim(rows, first, self.lanes, axis=1)
            if fused:
                solved, checksum = hints.as_one_function(self._block, own, shared)
            else:
                solved = self._block(own, shared)
            pairs = zip(results, solved, strict=True)
            return [lax.dynamic_update_slice_in_dim(*pair, first, 0) for pair in pairs], checksum

        empty = [jnp.zeros((self.chunk, *each.shape), each.dtype) for each in self._results]
        return lax.fori_loop(jnp.int32(0), blocks, fill, (empty, jnp.zeros(())))

    def _compile(self, device: Device) -> jax.stages.Compiled:
        rows = jax.ShapeDtypeStruct((self._width, self.chunk), self._dtype)

        def compiled(fused: bool, **options: Any) -> jax.stages.Compiled:
            program = jax.jit(lambda *inputs: self._chunk(fused, *inputs))
            with jax.default_device(device):
                lowered = program.lower(rows, np.int32(0), self._shared)
                if self._large:
                    start_waiting_tasks()
                return lowered.compile(options or None)

        if device.platform == "cpu":
            # The hints are not a stable interface, and the same program works without them.
            if self._fusable:
                with suppress(jax.errors.JaxRuntimeError):
                    return compiled(True, **hints.ONE_FUNCTION_OPTIONS)
            with suppress(jax.errors.JaxRuntimeError):
                return compiled(False, **hints.OPTIONS)
        return compiled(False)
