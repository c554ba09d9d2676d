"""The `xla` back end: the jaxpr under `vmap`. It is the way to a GPU, and the reference on a CPU.

Members run in blocks of a few fixed sizes, filled as far as needed, so a new batch size is seldom
a new program. A block waits for its slowest member.
"""

import math
import threading
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxseir.core.errors import Code, SolveError
from jaxseir.core.forks import check_xla
from jaxseir.core.options import Device
from jaxseir.model.jaxprs import Digest, dtype_of, equations, shape_of
from jaxseir.runtime.backends import executables
from jaxseir.runtime.devices import block_memory, precision

CPU_LANES = (64,)
"""One size, so that a member rounds alike in any batch. It stays in the processor's cache."""
ACCELERATOR_LANES = (1, 256, 4096, 65536)
_FAILURES = jax.errors.JaxRuntimeError, ValueError
"""A copy to a device that is full raises the second."""


def compile(
    jaxpr: ClosedJaxpr, digest: Digest | None, mapped: int, single: bool, devices: Sequence[Device]
) -> "XlaProgram":
    on_cpu = devices[0].platform == "cpu"
    # In loops within loops, such as a Markov chain's, a CPU's lanes would only wait for each other.
    single = single or (on_cpu and any(loops >= 4 for _, loops in equations(jaxpr)))
    sizes = CPU_LANES if on_cpu else ACCELERATOR_LANES
    return XlaProgram(jaxpr, digest, mapped, (1,) if single else sizes)


class XlaProgram:
    backend = "xla"

    def __init__(
        self, jaxpr: ClosedJaxpr, digest: Digest | None, mapped: int, sizes: Sequence[int]
    ) -> None:
        inputs = [jax.ShapeDtypeStruct(shape_of(v), dtype_of(v)) for v in jaxpr.jaxpr.invars]
        self._own, self._shared = inputs[:mapped], inputs[mapped:]
        self._member, self._digest = jaxpr_as_fun(jaxpr), digest
        self._dtype = self._own[0].dtype
        ends = [0, *accumulate(each.size for each in self._own)]
        self._columns, self._width = [slice(*pair) for pair in pairwise(ends)], ends[-1]
        self._sizes, self._most = sizes, sizes[-1]
        self.lanes, self.chunk = sizes[0], max(sizes[-1], 1024)
        self._compiled: dict[tuple[Device, int], jax.stages.Compiled] = {}
        self._compiling = threading.Lock()

    def run(
        self,
        members: Sequence[np.ndarray],
        shared: Sequence[np.ndarray],
        results: Sequence[np.ndarray],
        device: Device,
        check: Callable[[], None],
    ) -> None:
        check_xla()
        count, done = len(results[0]), 0
        with precision(self._dtype):
            while done < count:
                lanes, compiled = self.block_for(count, device)
                taken = np.minimum(np.arange(done, done + lanes), count - 1)
                rows = np.empty((self._width, lanes), self._dtype)
                for columns, array in zip(self._columns, members, strict=True):
                    rows[columns] = array.reshape(len(array), -1)[taken % len(array)].T
                try:
                    filled = [np.asarray(each) for each in compiled(rows, list(shared))]
                except _FAILURES as error:
                    self._halve(lanes, error)
                    continue
                for result, block in zip(results, filled, strict=True):
                    result[done : done + lanes] = block[: count - done]
                done += lanes
                check()

    def traced(self, lanes: int, device: Device) -> jax.stages.Traced:
        """One block's program."""

        def member(row: jax.Array, shared: list[jax.Array]) -> list[jax.Array]:
            pairs = zip(self._columns, self._own, strict=True)
            return self._member(*(row[at].reshape(own.shape) for at, own in pairs), *shared)

        def block(rows: jax.Array, shared: list[jax.Array]) -> list[jax.Array]:
            if lanes == 1:
                return [each[None] for each in member(rows[:, 0], shared)]
            return jax.vmap(member, (1, None))(rows, shared)

        there = jax.sharding.SingleDeviceSharding(device)
        rows = jax.ShapeDtypeStruct((self._width, lanes), self._dtype, sharding=there)
        with precision(self._dtype):
            return jax.jit(block, keep_unused=True).trace(rows, self._shared)

    def block_for(self, count: int, device: Device) -> tuple[int, jax.stages.Compiled]:
        """The lanes and the program of a block for `count` members, within the device's memory."""
        wanted = next((size for size in self._sizes if count <= size), self._sizes[-1])
        with self._compiling:
            while (device, lanes := min(wanted, self._most)) not in self._compiled:
                try:
                    self._compile_if_it_fits(lanes, device)
                except _FAILURES as error:
                    self._halve(lanes, error)
            return lanes, self._compiled[device, lanes]

    def _compile_if_it_fits(self, lanes: int, device: Device) -> None:
        def fits(needed: int) -> bool:
            if (excess := needed / block_memory(device)) <= 1 or lanes == 1:
                return True
            self._most = max(lanes >> math.ceil(math.log2(excess)), 1)
            return False

        # An estimate comes first, since a GPU's compiler tries out kernels at their full size.
        traced = self.traced(lanes, device)
        if fits(2 * _largest_array(traced.jaxpr, lanes)):
            with precision(self._dtype):
                compiled = executables.compiled(traced.lower(), self._digest, device)
            if fits(working_memory(compiled)):
                self._compiled[device, lanes] = compiled

    def _halve(self, lanes: int, error: Exception) -> None:
        # XLA gives its status in the text, and in no other way.
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise error
        if lanes == 1:
            raise SolveError(
                "one member needs more memory than the device has", code=Code.TOO_LARGE
            ) from error
        self._most = min(self._most, lanes // 2)


def _largest_array(block: ClosedJaxpr, lanes: int) -> int:
    """In bytes, among those of which each lane has its own part."""
    made = (variable for equation, _ in equations(block) for variable in equation.outvars)
    own = (each for each in made if lanes in shape_of(each))
    return max((math.prod(shape_of(each)) * dtype_of(each).itemsize for each in own), default=0)


def working_memory(compiled: jax.stages.Compiled) -> int:
    """The bytes of a program's arguments, results and temporaries."""
    parts = ("argument", "output", "temp")
    return sum(getattr(compiled.memory_analysis(), f"{part}_size_in_bytes", 0) for part in parts)
