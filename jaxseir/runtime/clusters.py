"""Map a function over Dask's long-lived workers."""

import ctypes
import logging
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import TYPE_CHECKING, TypeVar

from jaxseir.core.errors import Code, InputError, SolveError, import_extra
from jaxseir.core.files import open_input
from jaxseir.core.placement import placed, placement, share_gpus
from jaxseir.core.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

Item = TypeVar("Item")
Shared = TypeVar("Shared")
Result = TypeVar("Result")

CONNECT_SECONDS = 10
LOOK_SECONDS = 2.0
TASKS_A_THREAD = 3


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    """A client of the scheduler at `address`, or of the one that a scheduler file describes."""
    distributed = import_extra("distributed", "cluster")
    where = {"scheduler_file" if address.endswith(".json") else "address": address}
    try:
        if "scheduler_file" in where:
            open_input(address).close()  # Dask would wait for ever for a missing file.
        client = distributed.Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except InputError:
        raise
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address}: {error}", field="scheduler"
        ) from None
    with client:
        yield client


def cluster_threads(client: "Client") -> int:
    """The tasks that the cluster can run at once."""
    if not isinstance(client, import_extra("distributed", "cluster").Client):
        raise InputError(
            f"client must be a dask.distributed.Client, not {client!r:.60}",
            code=Code.WRONG_TYPE,
            field="client",
        )
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}", field="client")
    return sum(client.nthreads().values())  # pyright: ignore[reportAttributeAccessIssue]


def cluster_map(
    client: "Client",
    function: Callable[[Item, Shared], Result],
    items: Iterable[Item],
    shared: Shared,
    on_result: Callable[[int, Result], None],
) -> None:
    """Run `function(item, shared)` on the workers, and `on_result(index, result)` here, in order.

    `items` is read a few tasks ahead. Dask runs a dead worker's tasks again elsewhere, so
    `function` must be repeatable. Whatever raises, the tasks still out are cancelled.
    """
    distributed, threads = import_extra("distributed", "cluster"), cluster_threads(client)
    if not threads:
        logging.getLogger("jaxseir").warning("The Dask cluster has no worker yet. Waiting for one")
    device, backend, _ = placement()
    if not isinstance(device, str | None):
        message = "on a cluster, give device as 'cpu' or 'gpu'"
        raise InputError(message, code=Code.CONFLICT, field="device")
    # Unlike scattered data, a task's result is made again if the workers that hold it die.
    payload = client.submit(bytes, _dumps((function, shared, device, backend)), pure=False)
    waiting: deque[tuple[int, Future]] = deque()

    def collect() -> None:
        index, future = waiting[0]
        try:
            result = _result(client, future, staffed=threads > 0)
        except distributed.KilledWorker:
            raise SolveError(
                "several Dask workers died on the same task. They may be short of memory"
            ) from None
        except CancelledError:
            raise SolveError("the Dask scheduler went away, or cancelled the work") from None
        waiting.popleft()
        on_result(index, result)

    try:
        for index, item in enumerate(items):
            task = client.submit(_run, __version__, payload, _dumps(item), pure=False)
            waiting.append((index, task))
            while len(waiting) > TASKS_A_THREAD * max(threads, 1):
                collect()
                threads = cluster_threads(client) if index % 8 == 0 or not threads else threads
        while waiting:
            collect()
    finally:
        if waiting and client.status == "running":
            with suppress(OSError):
                client.cancel([future for _, future in waiting])


def _result(client: "Client", future: "Future[Result]", staffed: bool) -> Result:
    """Dask waits for a new worker without a word, and that may be for ever."""
    while not future.done():
        with suppress(TimeoutError):
            return future.result(LOOK_SECONDS)  # pyright: ignore[reportReturnType]
        with suppress(OSError, InputError):  # If the scheduler has gone, the future will say so.
            had, staffed = staffed, cluster_threads(client) > 0
            if had and not staffed:
                logging.getLogger("jaxseir").warning(
                    "The Dask cluster's last worker has left. Waiting for another"
                )
    return future.result()  # pyright: ignore[reportReturnType]


def _run(version: str, payload: bytes, item: bytes) -> object:
    """Its arguments come as bytes, since to unpickle them may start JAX."""
    if version != __version__:
        raise InputError(f"a Dask worker has jaxseir {__version__}, but this is {version}")
    share_gpus()
    _reuse_freed_memory()
    function, shared, device, backend = _loads(payload)
    with placed(device, backend):
        return function(pickle.loads(item), shared)


@cache
def _reuse_freed_memory() -> None:
    """By default Dask has glibc hand back every freed array, and faulting them in again is slow.

    This sets the limits that glibc reaches by itself. A threshold that the user chose is kept.
    """
    trim_threshold, mmap_threshold = -1, -3
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        with suppress(OSError, AttributeError, TypeError):  # Not glibc.
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(trim_threshold, 2**26)
            mallopt(mmap_threshold, 2**25)


def _dumps(thing: object) -> bytes:
    try:
        return import_extra("cloudpickle", "cluster").dumps(thing)
    except (pickle.PicklingError, TypeError) as error:
        message = f"the model cannot be sent to Dask's workers: {error}"
        raise InputError(message, code=Code.UNSUPPORTED, field="model") from None


_loads = lru_cache(maxsize=4)(pickle.loads)
