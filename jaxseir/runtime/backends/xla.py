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
from jaxseir.runtime.background import start_waiting_tasks
from jaxseir.runtime.devices import block_memory

CPU_LANES = (64,)
"""One size, so that a member rounds alike in any batch. It stays in the processor's cache."""
ACCELERATOR_LANES = (1, 256, 4096, 65536)


def compile(
    jaxpr: ClosedJaxpr, digest: Digest | None, mapped: int, single: bool, devices: Sequence[Device]
) -> "XlaProgram":
    on_cpu = devices[0].platform == "cpu"
    # In loops within loops, such as a Markov chain's, a CPU's lanes would only wait for each other.
    single = single or (on_cpu and any(loops >= 4 for _, loops in equations(jaxpr)))
    sizes = CPU_LANES if on_cpu else ACCELERATOR_LANES
    return XlaProgram(jaxpr, mapped, (1,) if single else sizes)


class XlaProgram:
    backend = "xla"

    def __init__(self, jaxpr: ClosedJaxpr, mapped: int, sizes: Sequence[int]) -> None:
        inputs = [jax.ShapeDtypeStruct(shape_of(v), dtype_of(v)) for v in jaxpr.jaxpr.invars]
        self._own, self._shared, self._member = (
            inputs[:mapped],
            inputs[mapped:],
            jaxpr_as_fun(jaxpr),
        )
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
        wanted = next((size for size in self._sizes if count <= size), self._sizes[-1])
        with jax.enable_x64(self._dtype == np.float64):
            while done < count:
                lanes, compiled = self._fitted(wanted, device)
                taken = np.minimum(np.arange(done, done + lanes), count - 1)
                rows = np.empty((self._width, lanes), self._dtype)
                for columns, array in zip(self._columns, members, strict=True):
                    rows[columns] = array.reshape(len(array), -1)[taken % len(array)].T
                try:
                    filled = [np.asarray(each) for each in compiled(rows, list(shared))]
                except jax.errors.JaxRuntimeError as error:
                    self._halve(lanes, error)
                    continue
                for result, block in zip(results, filled, strict=True):
                    result[done : done + lanes] = block[: count - done]
                done += lanes
                check()

    def lowered(self, lanes: int, platform: str | None = None) -> jax.stages.Lowered:
        """One block's program, by default for the default device."""

        def member(row: jax.Array, shared: list[jax.Array]) -> list[jax.Array]:
            pairs = zip(self._columns, self._own, strict=True)
            return self._member(*(row[at].reshape(own.shape) for at, own in pairs), *shared)

        def block(rows: jax.Array, shared: list[jax.Array]) -> list[jax.Array]:
            if lanes == 1:
                return [each[None] for each in member(rows[:, 0], shared)]
            return jax.vmap(member, (1, None))(rows, shared)

        rows = jax.ShapeDtypeStruct((self._width, lanes), self._dtype)
        with jax.enable_x64(self._dtype == np.float64):
            traced = jax.jit(block).trace(rows, self._shared)
            return traced.lower(lowering_platforms=(platform,)) if platform else traced.lower()

    def _fitted(self, wanted: int, device: Device) -> tuple[int, jax.stages.Compiled]:
        """The block of up to `wanted` lanes whose compiled program fits in the device's memory."""
        with self._compiling:
            while (device, lanes := min(wanted, self._most)) not in self._compiled:
                try:
                    with jax.default_device(device):
                        lowered = self.lowered(lanes)
                        start_waiting_tasks()
                        compiled = lowered.compile()
                except jax.errors.JaxRuntimeError as error:
                    self._halve(lanes, error)
                    continue
                excess = working_memory(compiled) / block_memory(device)
                if excess <= 1 or lanes == 1:
                    self._compiled[device, lanes] = compiled
                else:
                    self._most = max(lanes >> math.ceil(math.log2(excess)), 1)
            return lanes, self._compiled[device, lanes]

    def _halve(self, lanes: int, error: Exception) -> None:
        # XLA gives its status as the first word of the text, and in no other way.
        if not str(error).startswith("RESOURCE_EXHAUSTED"):
            raise error
        if lanes == 1:
            raise SolveError(
                "one member needs more memory than the device has", code=Code.TOO_LARGE
            ) from error
        self._most = min(self._most, lanes // 2)


def working_memory(compiled: jax.stages.Compiled) -> int:
    """The bytes of a program's arguments, results and temporaries."""
    parts = ("argument", "output", "temp")
    return sum(getattr(compiled.memory_analysis(), f"{part}_size_in_bytes", 0) for part in parts)
