"""Work through chunks of members on every core and device, and take the results in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

from jaxseir.core.errors import Code, InputError
from jaxseir.core.machine import cores
from jaxseir.core.options import Device, DeviceLike, SolveOptions
from jaxseir.runtime.devices import block_memory, devices

Item = TypeVar("Item")
Result = TypeVar("Result")

CPU_CHUNK_BYTES = 2**23
CPU_CHUNK = 4096
ACCELERATOR_CHUNK = 2**16


class Worker(NamedTuple):
    """One thread's device, and its `on_progress`, which raises once the work is cancelled."""

    device: DeviceLike
    on_progress: Callable[[int], None] | None = None

    def placed(self, options: SolveOptions) -> SolveOptions:
        return replace(options, device=self.device, workers=1)


def check_cluster_options(options: SolveOptions) -> None:
    if options.workers is not None or not isinstance(options.device, str | None):
        message = "on a cluster, leave out workers, and give device as 'cpu' or 'gpu'"
        raise InputError(message, code=Code.CONFLICT, field="client")


class WorkerPool:
    """Threads of this process, which take the devices in turn. With one, the caller's is used."""

    def __init__(self, devices: Sequence[Device], threads: int) -> None:
        self.devices, self.threads = devices, threads

    @classmethod
    def on(cls, device: DeviceLike, workers: int | None = None, *, in_task: bool = False) -> Self:
        """By default a thread for each core, but in a task Dask itself shares out the cores."""
        used = devices(device)
        if used[0].platform != "cpu":
            return cls(used, workers or 2 * len(used))  # One reduces while the other solves.
        return cls(used, workers or max(1 if in_task else cores(), len(used)))

    @cached_property
    def _executor(self) -> ThreadPoolExecutor:
        # It outlives a map, since the allocator holds on to memory for each thread that has run.
        return ThreadPoolExecutor(self.threads)

    def chunk_size(self, member_bytes: int) -> int:
        """The members that fit in a CPU's cache, or in a share of an accelerator's memory."""
        if self.devices[0].platform == "cpu":
            return min(CPU_CHUNK_BYTES // member_bytes, CPU_CHUNK)
        return min(min(map(block_memory, self.devices)) // member_bytes, ACCELERATOR_CHUNK)

    def map(
        self,
        function: Callable[[Item, Worker], Result],
        items: Iterable[Item],
        on_result: Callable[[int, Result], None] | None = None,
    ) -> None:
        """As in `cluster_map`, `on_result` is called in order, with `items` read a little ahead."""
        take = on_result or (lambda index, result: None)
        if self.threads <= 1:
            for index, item in enumerate(items):
                take(index, function(item, Worker(self.devices[index % len(self.devices)])))
            return
        waiting: deque[tuple[int, Future[Result]]] = deque()
        cancelled = threading.Event()

        def check(_: int) -> None:
            if cancelled.is_set():
                raise CancelledError

        def collect(until: int) -> None:
            while len(waiting) > until:
                index, future = waiting[0]
                take(index, future.result())
                waiting.popleft()

        try:
            for index, item in enumerate(items):
                worker = Worker(self.devices[index % len(self.devices)], check)
                task = self._executor.submit(copy_context().run, function, item, worker)
                waiting.append((index, task))
                if on_result:  # Otherwise no result is held, so none need wait for a slow item.
                    collect(2 * self.threads)
            collect(0)
        finally:
            cancelled.set()
            wait([future for _, future in waiting if not future.cancel()])
