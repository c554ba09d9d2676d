"""Map a traceable function over many members, on every core and local device."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from jaxseir.core.machine import check_memory, cores
from jaxseir.core.options import SolveOptions
from jaxseir.model.parts import State
from jaxseir.runtime.devices import devices
from jaxseir.runtime.programs import program_for
from jaxseir.runtime.streaming import Worker, WorkerPool

Shared = TypeVar("Shared")

THREAD_SECONDS = 1.5e-3
"""Work that takes less than this is not worth starting threads for."""

Arrays = dict[str, np.ndarray]
OnProgress = Callable[[int], None] | None
"""Told how many more members are done. It may raise, to stop the work."""


def map_members(
    function: Callable[[State, Shared], object],
    members: Mapping[str, np.ndarray],
    shared: Shared = None,
    options: SolveOptions | None = None,
    *,
    on_progress: OnProgress = None,
) -> Any:
    """`function(member, shared)` of each, as a pytree of NumPy arrays whose first axis counts them.

    The function is traced again whenever anything that it reads differs, so give it numbers as
    arguments, and bind only what is fixed.

    Args:
        members: Arrays whose first axis counts members, or is 1 for a value that all of them have.
        shared: A pytree of arrays and floats, passed whole to each member.
        options: Only the precision, the back end, the device and the workers apply.
    """
    return run_members(function, members, shared, options or SolveOptions(), False, on_progress)[0]


def run_members(
    function: Callable[[State, Shared], object],
    members: Mapping[str, np.ndarray],
    shared: Shared,
    options: SolveOptions,
    single: bool,
    on_progress: OnProgress,
) -> tuple[Any, str]:
    """`map_members` for `solve`, whose members may be `single` runs. Also names the back end."""
    members, dtype = dict(sorted(members.items())), options.dtype
    count = max((len(array) for array in members.values() if len(array) != 1), default=1)
    used = devices(options.device)
    on_cpu = used[0].platform == "cpu"
    leaves, tree = jax.tree.flatten(shared)
    leaves = [_as_array(leaf, dtype) for leaf in leaves]
    traced = program_for(
        function, members, jax.tree.unflatten(tree, leaves), dtype, single, options.backend, used
    )
    program = traced.program
    check_memory(count * traced.member_bytes, f"the results of {count:,} members")
    results = [np.empty((count, *shape), kind) for shape, kind in traced.shapes]
    brief = on_cpu and (count <= program.lanes or count * traced.member_seconds < THREAD_SECONDS)
    threads = 1 if brief else max(options.workers or (cores() if on_cpu else 1), len(used))
    size = min(program.chunk, math.ceil(count / threads / program.lanes) * program.lanes) or 1

    def work(number: int, worker: Worker) -> None:
        own, filled, began = [*members.values()], results, time.perf_counter()
        if size < count:
            part = slice(number * size, number * size + size)
            own = [array if len(array) == 1 else array[part] for array in own]
            filled = [each[part] for each in results]

        def check() -> None:
            for told in filter(None, (worker.on_progress, on_progress)):
                told(0)

        program.run(own, leaves, filled, used[number % len(used)], check)
        traced.member_seconds = (time.perf_counter() - began) / len(filled[0])
        if on_progress:
            on_progress(len(filled[0]))

    chunks = math.ceil(count / size) if results else 0
    WorkerPool(used, min(threads, chunks)).map(work, range(chunks))
    return jax.tree.unflatten(traced.tree, results), program.backend


def _as_array(leaf: object, dtype: str) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array
