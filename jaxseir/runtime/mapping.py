"""Map a traceable function over many members: in blocks, on every core and local device.

On a CPU a block is a few dozen members under `vmap`. It stays in cache, and waits only for its own
slowest member. A chunk is the blocks that one call of the compiled program works through. Chunks
have one shape, filled as far as needed, so a new batch size is never a new program.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxseir.runtime import devices as machine
from jaxseir.runtime.backends import xla_hints as fusion
from jaxseir.runtime.background import start_waiting_tasks

MemberFunction = Callable[[dict[str, jax.Array], Any], Any]
"""Takes one member's arrays by name and what all members share. Gives a pytree of arrays."""

LANES = 64
CHUNK_BYTES = 2**21
CHUNK_BLOCKS = 16
PROGRAMS_KEPT = 48
LARGE = 500
"""A program of this many operations takes XLA some tenths of a second."""

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_programs_lock = threading.Lock()


def remembered(key: Hashable, make: Callable[[], Any]) -> Any:
    """`make()`, kept under `key` in the bounded cache that all compiled programs share."""
    with _programs_lock:
        if key in _programs:
            _programs.move_to_end(key)
            return _programs[key]
    made = make()
    with _programs_lock:
        made = _programs.setdefault(key, made)
        while len(_programs) > PROGRAMS_KEPT:
            _programs.popitem(last=False)
    return made


@contextmanager
def precision(dtype: Any = np.float64) -> Iterator[None]:
    """Work in `dtype` on this thread, and leave JAX's global settings alone."""
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        yield


def map_members(
    key: Hashable,
    function: MemberFunction,
    members: Mapping[str, np.ndarray],
    shared: Any = None,
    *,
    lanes: int | None = None,
    dtype: Any = np.float64,
    device: Any = None,
    workers: int | None = None,
    on_progress: Callable[[int], None] | None = None,
) -> Any:
    """`function` of each member, as NumPy arrays whose first axis counts members.

    Args:
        key: Stands for `function` in the cache, so it must cover all that the function closes over.
        members: Arrays whose first axis counts members, or is 1 for a value that all of them have.
        shared: A pytree of arrays and floats, passed whole to each member.
        lanes: Members a block on a CPU. Give it where one member must round like one among many.
        workers: Threads to use; by default one for each core or device.
        on_progress: Told how many more members are done.
    """
    count = max((len(a) for a in members.values() if len(a) != 1), default=1)
    devices = machine.devices(device)
    # A matrix that all members have stays one matrix, so that mixing is one matrix product.
    common = {name: a[0] for name, a in members.items() if a.ndim > 2 and len(a) == 1}
    own = {name: a for name, a in members.items() if name not in common}
    leaves, tree = jax.tree.flatten((common, shared))
    leaves = [_as_array(leaf, dtype) for leaf in leaves]
    layout = tuple((name, a.shape[1:]) for name, a in own.items())
    if devices[0].platform != "cpu":
        lanes = machine.accelerator_lanes(count)
    lanes = lanes or (1 if count == 1 else LANES)
    signature = layout, tree, tuple((a.shape, a.dtype) for a in leaves), lanes, np.dtype(dtype)
    arguments = jax.tree.unflatten(tree, leaves)
    with precision(dtype):
        program: _Program = remembered(
            (key, signature, devices[0].platform),
            lambda: _Program(function, layout, arguments, lanes, dtype, devices[0]),
        )
    machine.check_memory(count * program.member_bytes, f"the results of {count:,} members")
    results = [np.empty((count, *shape.shape), shape.dtype) for shape in program.shapes]
    threads = workers or (machine.cores() if devices[0].platform == "cpu" else len(devices))
    threads = max(threads, len(devices))
    size = min(program.chunk, math.ceil(count / threads / program.lanes) * program.lanes) or 1
    chunks = math.ceil(count / size)
    for used in devices[:chunks]:
        program.compile_for(used, arguments)

    def work(number: int) -> None:
        part = slice(number * size, min(number * size + size, count))
        with precision(dtype):
            done = program.run(own, part, arguments, devices[number % len(devices)])
        for result, chunk in zip(results, done, strict=True):
            result[part] = chunk
        if on_progress:
            on_progress(part.stop - part.start)

    _each(work, range(chunks), threads)
    return jax.tree.unflatten(program.tree, results)


def _as_array(leaf: Any, dtype: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array


def _each(work: Callable[[int], None], numbers: Sequence[int], threads: int) -> None:
    if min(threads, len(numbers)) <= 1:
        for number in numbers:
            work(number)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(work, numbers))
    finally:
        pool.shutdown(cancel_futures=True)


class _Program:
    """`function` compiled for chunks of one shape."""

    def __init__(
        self,
        function: MemberFunction,
        layout: tuple[tuple[str, tuple[int, ...]], ...],
        arguments: Any,
        lanes: int,
        dtype: Any,
        device: Any,
    ) -> None:
        self.dtype, self.columns, self.width = dtype, {}, 0
        for name, shape in layout:
            self.columns[name] = slice(self.width, self.width + math.prod(shape))
            self.width += math.prod(shape)

        def member(row: jax.Array, arguments: Any) -> Any:
            common, shared = arguments
            own = {name: row[self.columns[name]].reshape(shape) for name, shape in layout}
            return function(common | own, shared)

        row = jax.ShapeDtypeStruct((self.width,), dtype)
        jaxpr, shapes = jax.make_jaxpr(member, return_shape=True)(row, arguments)
        # From here on it is the jaxpr that runs, since `jit` would trace again for each device.
        self.member = jaxpr_as_fun(jaxpr)
        self.fusable = fusion.can_be_one_function(jaxpr, vmapped=lanes > 1)
        self.large = sum(1 for _ in fusion.equations(jaxpr)) >= LARGE
        self.shapes, self.tree = jax.tree.flatten(shapes)
        self.member_bytes = max(sum(s.size * s.dtype.itemsize for s in self.shapes), 1)
        room = max(machine.block_memory(device) // self.member_bytes, 1)
        self.lanes = min(lanes, 2 ** int(math.log2(room)))
        wanted = min(CHUNK_BYTES // self.member_bytes, CHUNK_BLOCKS * lanes)
        self.blocks = max(wanted // self.lanes, 1)
        self.chunk = self.blocks * self.lanes
        self._compiled: dict[Any, Any] = {}
        self._compiling = threading.Lock()

    def compile_for(self, device: Any, arguments: Any) -> None:
        with self._compiling:
            if device not in self._compiled:
                rows = jax.ShapeDtypeStruct((self.width, self.chunk), self.dtype)
                with precision(self.dtype):
                    self._compiled[device] = self._compile((rows, np.int32(0), arguments), device)

    def run(
        self, members: Mapping[str, np.ndarray], part: slice, arguments: Any, device: Any
    ) -> list[np.ndarray]:
        count = part.stop - part.start
        rows = np.empty((self.width, self.chunk), self.dtype)
        for name, array in members.items():
            chosen = array if len(array) == 1 else array[part]
            rows[self.columns[name], :count] = chosen.reshape(len(chosen), -1).T
        rows[:, count:] = rows[:, count - 1 : count]
        blocks = np.int32(math.ceil(count / self.lanes))
        results, _ = self._compiled[device](rows, blocks, arguments)
        return [np.asarray(result)[:count] for result in results]

    def _block(self, rows: jax.Array, arguments: Any) -> list[jax.Array]:
        def solved(row: jax.Array) -> list[jax.Array]:
            return self.member(row, *jax.tree.leaves(arguments))

        if self.lanes == 1:
            return [leaf[None] for leaf in solved(rows[:, 0])]
        return jax.vmap(solved, 1)(rows)

    def _chunk(self, fused: bool, rows: jax.Array, blocks: jax.Array, arguments: Any) -> Any:
        def fill(block: jax.Array, carry: tuple[list[jax.Array], jax.Array]) -> Any:
            (results, receipt), first = carry, block * self.lanes
            own = lax.dynamic_slice_in_dim(rows, first, self.lanes, axis=1)
            if fused:
                solved, receipt = fusion.as_one_function(self._block, own, arguments)
            else:
                solved = self._block(own, arguments)
            pairs = zip(results, solved, strict=True)
            return [lax.dynamic_update_slice_in_dim(*pair, first, 0) for pair in pairs], receipt

        empty = [jnp.zeros((self.chunk, *shape.shape), shape.dtype) for shape in self.shapes]
        return lax.fori_loop(jnp.int32(0), blocks, fill, (empty, jnp.zeros(())))

    def _compile(self, inputs: Any, device: Any) -> Any:
        def compiled(fused: bool, **options: Any) -> Any:
            program = jax.jit(lambda *inputs: self._chunk(fused, *inputs))
            with jax.default_device(device):
                lowered = program.lower(*inputs)
                if self.large:
                    start_waiting_tasks()
                return lowered.compile(options or None)

        if device.platform == "cpu":
            # The hints are not a stable interface, and the same program works without them.
            if self.fusable:
                with suppress(jax.errors.JaxRuntimeError):
                    return compiled(True, **fusion.ONE_FUNCTION_OPTIONS)
            with suppress(jax.errors.JaxRuntimeError):
                return compiled(False, **fusion.OPTIONS)
        return compiled(False)
