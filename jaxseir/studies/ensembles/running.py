"""Drive an ensemble to its end: here or on a cluster, with progress, files and checkpoints."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from jaxseir.core.machine import check_memory
from jaxseir.core.progress import Progress, tracking
from jaxseir.runtime.clusters import cluster_map, cluster_threads
from jaxseir.runtime.streaming import Worker, WorkerPool, check_cluster_options
from jaxseir.studies.ensembles.checkpoints import Checkpoint
from jaxseir.studies.ensembles.members import MemberFile
from jaxseir.studies.ensembles.sources import Source
from jaxseir.studies.ensembles.work import Chunk, Summary, Work

CHECKPOINT_SECONDS = 10.0
TASK_NUMBERS = 2**24
_BYTES_A_CELL = 2048


@dataclass(frozen=True)
class Placement:
    """Where the work is done, which changes no number."""

    client: Any
    device: Any
    workers: int | None
    chunk_size: int | None


def run(
    work: Work,
    source: Source,
    placement: Placement,
    members: MemberFile | None,
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Summary:
    """The summary of all members. With a checkpoint it goes in rounds, and saves after each."""
    size, dispatch = _dispatcher(work, source, placement)
    total = (checkpoint and checkpoint.load(work)) or Summary(sketch=work.new_sketch())
    if members:
        members.resume(total.size)
    stop: list[BaseException] = []

    def chunks(deadline: float) -> Iterator[Chunk]:
        for first in range(total.size, work.n, size):
            last = min(first + size, work.n)
            yield Chunk(first, last, source.rows(first, last, work.n))
            if stop or time.monotonic() > deadline:
                return

    def take(_: int, part: Summary) -> None:
        if members:
            members.write(total.size, part.columns)
            kept = work.first_kept - work.first_sent
            part.columns = [rows[kept:].copy() for rows in part.columns if kept < len(rows)]
        total.absorb(part)
        try:
            if not stop:
                advance(part.size)
        except BaseException as reason:
            if checkpoint is None:
                raise
            stop.append(reason)

    interrupts = _deferred_interrupt(stop) if checkpoint else nullcontext()
    with tracking(progress, "ensemble", work.n) as advance, interrupts:
        if total.size:
            advance(total.size)
        pause = CHECKPOINT_SECONDS if checkpoint else math.inf
        while total.size < work.n and not stop:
            with members.part(total.size) if members else nullcontext():
                dispatch(chunks(time.monotonic() + pause), total, take)
            if checkpoint:
                began = time.monotonic()
                checkpoint.save(total)
                pause = max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))
    if stop and checkpoint:
        logging.getLogger("jaxseir").warning(
            f"Stopped after {total.size:,} of {work.n:,} members. "
            f"Run the same again to go on from {checkpoint.path}"
        )
        raise stop[0]
    if members:
        members.finish()
    return total


_Dispatch = Callable[[Iterator[Chunk], Summary, Callable[[int, Summary], None]], None]


def _dispatcher(work: Work, source: Source, placement: Placement) -> tuple[int, _Dispatch]:
    """The members in a chunk, and the function that has chunks reduced into a total."""
    client, asked = placement.client, placement.chunk_size
    if client is not None:
        check_cluster_options(placement.device, placement.workers)
        fair = math.ceil(work.n / (4 * max(cluster_threads(client), 1)))
        # A summary is worth sending once it is much smaller than its members.
        ample = TASK_NUMBERS // work.height
        ample = ample if work.first_sent <= work.sketched.start else max(ample, 2**14)
        size, shared = _in_leaves(work, asked or min(fair, ample, 2**18)), (work, placement.device)
        return size, lambda chunks, _, take: cluster_map(client, _task, chunks, shared, take)

    pool = WorkerPool(placement.device, placement.workers)
    usual = min(pool.chunk_size(8 * work.height), math.ceil(work.n / pool.threads))
    size = _in_leaves(work, min(asked or usual, work.n))
    sketched = work.sketched.stop - work.sketched.start
    needed = 24.0 * work.height * size * pool.threads + _BYTES_A_CELL * sketched
    check_memory(needed, f"chunks of {size:,} members with {work.height:,} numbers each")

    def dispatch(
        chunks: Iterator[Chunk], total: Summary, take: Callable[[int, Summary], None]
    ) -> None:
        if work.n > size:
            # Compile once, or every thread would trace the same program.
            first = Chunk(0, 2, source.rows(0, 2, work.n))
            for scenario, (batch, _) in zip(work.scenarios, work.batches(first), strict=True):
                work.solve(scenario, batch, Worker(pool.devices[0]))
        _reduce_all(work, pool, chunks, total, take)

    return size, dispatch


def _task(chunk: Chunk, shared: tuple[Work, Any]) -> Summary:
    work, device = shared
    pool, total = WorkerPool.of_task(device), Summary(sketch=work.new_sketch())
    size = _in_leaves(work, pool.chunk_size(8 * work.height))

    def chunks() -> Iterator[Chunk]:
        for at in range(0, chunk.last - chunk.first, size):
            rows = {name: column[at : at + size] for name, column in chunk.rows.items()}
            yield Chunk(chunk.first + at, min(chunk.first + at + size, chunk.last), rows)

    _reduce_all(work, pool, chunks(), total, lambda _, part: total.absorb(part))
    return total


def _reduce_all(
    work: Work,
    pool: WorkerPool,
    chunks: Iterator[Chunk],
    total: Summary,
    take: Callable[[int, Summary], None],
) -> None:
    sketch = total.sketch
    assert sketch is not None
    pool.map(lambda chunk, worker: work.reduce(chunk, worker, sketch), chunks, take)


def _in_leaves(work: Work, size: int) -> int:
    return max(math.ceil(size / work.leaf), 1) * work.leaf


@contextmanager
def _deferred_interrupt(stop: list[BaseException]) -> Iterator[None]:
    """The first Ctrl-C lets the chunks in hand finish, so that they can be saved."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def note(*_: Any) -> None:
        if stop:
            raise KeyboardInterrupt
        stop.append(KeyboardInterrupt())

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
