"""Work through chunks of members on every core and device, and take the results in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxseir.engine import blocks, control, machine
from jaxseir.engine.batch import Batch, as_dtype, as_times
from jaxseir.engine.member import Plan
from jaxseir.engine.solve import TRAJECTORY, Solved, Task, solve_batch

CPU_CHUNK_BYTES = 2**23
CPU_CHUNK = 4096
ACCELERATOR_CHUNK = 2**16


@dataclass(frozen=True)
class Place:
    """The device that one thread solves on. `check` raises once the work is called off."""

    device: Any
    check: Callable[[int], None] | None = None


@dataclass(frozen=True, eq=False)
class Solving:
    """The options of a solve, checked."""

    times: np.ndarray
    start: float
    accuracy: control.Accuracy
    auto: bool
    dtype: np.dtype

    @classmethod
    def checked(
        cls, times: Any, start: Any, rtol: Any, atol: Any, max_steps: Any, solver: Any, dtype: Any
    ) -> "Solving":
        dtype = as_dtype(dtype)
        accuracy = control.accuracy(rtol, atol, max_steps, single_precision=dtype == np.float32)
        auto = isinstance(solver, str) and solver == "auto"
        return cls(*as_times(times, start), accuracy, auto, dtype)

    def solve(self, plan: Plan, batch: Batch, place: Place, task: Task = TRAJECTORY) -> Solved:
        # One width of block, so that a member rounds alike in a chunk of any size.
        options = {"lanes": blocks.LANES, "workers": 1, "dtype": self.dtype}
        options |= {"device": place.device, "on_progress": place.check}
        arguments = plan, batch, self.times, self.start, self.accuracy
        return solve_batch(*arguments, auto=self.auto, task=task, **options)


class Crew:
    """Threads of this process: by default one for each core, or for each accelerator."""

    def __init__(self, device: Any = None, workers: int | None = None) -> None:
        self.devices = machine.devices(device)
        self.on_cpu = self.devices[0].platform == "cpu"
        # An accelerator gets two, so that one reduces while the other solves.
        usual = max(machine.cores(), len(self.devices)) if self.on_cpu else 2 * len(self.devices)
        self.threads = workers or usual

    @classmethod
    def of_task(cls, device: Any) -> "Crew":
        """For a task on a Dask worker, where Dask itself shares out the cores."""
        crew = cls(device)
        return cls(device, len(crew.devices)) if crew.on_cpu else crew

    def chunk_size(self, member_bytes: int) -> int:
        """The members that fit in a CPU's cache, or in a share of an accelerator's memory."""
        if self.on_cpu:
            return min(CPU_CHUNK_BYTES // member_bytes, CPU_CHUNK)
        return min(min(map(machine.block_memory, self.devices)) // member_bytes, ACCELERATOR_CHUNK)

    def map(
        self,
        function: Callable[[Any, Place], Any],
        items: Iterable[Any],
        on_result: Callable[[int, Any], None],
    ) -> None:
        """Like `cluster_map`: `items` is read a little ahead, and results come in order."""
        waiting: deque[tuple[int, Future[Any]]] = deque()
        called_off = threading.Event()

        def check(_: int) -> None:
            if called_off.is_set():
                raise CancelledError

        def collect(until: int) -> None:
            while len(waiting) > until:
                index, future = waiting.popleft()
                on_result(index, future.result())

        pool = ThreadPoolExecutor(self.threads)
        try:
            for index, item in enumerate(items):
                place = Place(self.devices[index % len(self.devices)], check)
                waiting.append((index, pool.submit(function, item, place)))
                collect(2 * self.threads)
            collect(0)
        finally:
            called_off.set()
            pool.shutdown(cancel_futures=True)
