"""Work through chunks of members on every core and device, and take the results in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from jaxseir.core.errors import InputError
from jaxseir.core.machine import cores
from jaxseir.core.options import as_count
from jaxseir.runtime import keyed as blocks
from jaxseir.runtime.devices import block_memory, devices

CPU_CHUNK_BYTES = 2**23
CPU_CHUNK = 4096
ACCELERATOR_CHUNK = 2**16


@dataclass(frozen=True)
class Worker:
    """The device that one thread solves on. `check` raises once the work is called off."""

    device: Any
    check: Callable[[int], None] | None = None

    @property
    def options(self) -> dict[str, Any]:
        """For `Solving.solve`. With one width of block, a member rounds alike in any chunk."""
        worker = {"device": self.device, "on_progress": self.check}
        return {"lanes": blocks.LANES, "workers": 1, **worker}


def check_cluster_options(device: Any, workers: int | None) -> None:
    if workers is not None or not isinstance(device, str | None):
        raise InputError("on a cluster, leave out workers, and give device as 'cpu' or 'gpu'")


class WorkerPool:
    """Threads of this process: by default one for each core, or for each accelerator."""

    def __init__(self, device: Any = None, workers: int | None = None) -> None:
        self.devices = devices(device)
        self.on_cpu = self.devices[0].platform == "cpu"
        # An accelerator gets two, so that one reduces while the other solves.
        usual = max(cores(), len(self.devices)) if self.on_cpu else 2 * len(self.devices)
        self.threads = usual if workers is None else as_count("workers", workers, 1, 1024)
        # Kept between maps, since the allocator holds on to memory for each thread that has run.
        self._pool = ThreadPoolExecutor(self.threads)

    @classmethod
    def of_task(cls, device: Any) -> "WorkerPool":
        """For a task on a Dask worker, where Dask itself shares out the cores."""
        pool = cls(device)
        return cls(device, len(pool.devices)) if pool.on_cpu else pool

    def chunk_size(self, member_bytes: int) -> int:
        """The members that fit in a CPU's cache, or in a share of an accelerator's memory."""
        if self.on_cpu:
            return min(CPU_CHUNK_BYTES // member_bytes, CPU_CHUNK)
        return min(min(map(block_memory, self.devices)) // member_bytes, ACCELERATOR_CHUNK)

    def map(
        self,
        function: Callable[[Any, Worker], Any],
        items: Iterable[Any],
        on_result: Callable[[int, Any], None],
    ) -> None:
        """Like `cluster_map`: `items` is read a little ahead, and results come in order."""
        if self.threads == 1:
            for index, item in enumerate(items):
                on_result(index, function(item, Worker(self.devices[index % len(self.devices)])))
            return
        waiting: deque[tuple[int, Future[Any]]] = deque()
        called_off = threading.Event()

        def check(_: int) -> None:
            if called_off.is_set():
                raise CancelledError

        def collect(until: int) -> None:
            while len(waiting) > until:
                index, future = waiting[0]
                on_result(index, future.result())
                waiting.popleft()

        try:
            for index, item in enumerate(items):
                worker = Worker(self.devices[index % len(self.devices)], check)
                waiting.append((index, self._pool.submit(function, item, worker)))
                collect(2 * self.threads)
            collect(0)
        finally:
            called_off.set()
            wait([future for _, future in waiting if not future.cancel()])
