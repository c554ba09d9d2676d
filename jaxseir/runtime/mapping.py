"""Map a traceable function over many members, on every core and local device."""

import math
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
    program, shapes, results_tree = program_for(
        function, members, jax.tree.unflatten(tree, leaves), dtype, single, options.backend, used
    )
    member_bytes = sum(shape.size * shape.dtype.itemsize for shape in shapes)
    check_memory(count * member_bytes, f"the results of {count:,} members")
    results = [np.empty((count, *shape.shape), shape.dtype) for shape in shapes]
    threads = max(options.workers or (cores() if on_cpu else 1), len(used))
    size = min(program.chunk, math.ceil(count / threads / program.lanes) * program.lanes) or 1

    def work(number: int, worker: Worker) -> None:
        part = slice(number * size, min(number * size + size, count))
        own = [array if len(array) == 1 else array[part] for array in members.values()]

        def check() -> None:
            for told in filter(None, (worker.on_progress, on_progress)):
                told(0)

        program.run(own, leaves, [each[part] for each in results], used[number % len(used)], check)
        if on_progress:
            on_progress(part.stop - part.start)

    chunks = math.ceil(count / size) if results else 0
    WorkerPool(used, min(threads, chunks)).map(work, range(chunks))
    return jax.tree.unflatten(results_tree, results), program.backend


def _as_array(leaf: object, dtype: str) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array
