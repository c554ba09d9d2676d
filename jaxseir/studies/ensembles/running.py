"""Drive an ensemble to its end: here or on a cluster, with progress, files and checkpoints."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

from jaxseir.core.machine import check_memory
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.signals import deferring_stops, unwinding_on_termination
from jaxseir.runtime.clusters import cluster_map, cluster_threads
from jaxseir.runtime.streaming import Worker, WorkerPool, check_cluster_options
from jaxseir.studies.ensembles.checkpoints import Checkpoint
from jaxseir.studies.ensembles.sources import Chunk, Source
from jaxseir.studies.ensembles.work import Summary, Work

if TYPE_CHECKING:
    from distributed import Client

    from jaxseir.studies.ensembles.members import MemberFile

CHECKPOINT_SECONDS = 10.0
TASK_NUMBERS = 2**24
_BYTES_A_CELL = 2048


@unwinding_on_termination()
def run(
    work: Work,
    source: Source,
    client: "Client | None",
    chunk_size: int | None,
    members: "MemberFile | None",
    checkpoint: Checkpoint | None,
    progress: Progress,
) -> Summary:
    """The summary of all members. With a checkpoint it goes in rounds, and saves after each."""
    pool = WorkerPool.on(work.options.device if client is None else "cpu", work.options.workers)
    size = (
        _chunk_size(work, pool, chunk_size)
        if client is None
        else _task_size(work, client, chunk_size)
    )
    total = (checkpoint and checkpoint.load()) or Summary(sketch=work.new_sketch())
    if members:
        members.resume(total.size)
    stop: list[BaseException] = []

    def chunks(deadline: float) -> Iterator[Chunk]:
        for first in range(total.size, work.n, size):
            yield source.chunk(first, size)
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

    # The chunks in hand finish first, so that they can be saved.
    interrupts = deferring_stops(stop) if checkpoint else nullcontext()
    with tracking(progress, "ensemble", work.n) as advance, interrupts:
        if total.size:
            advance(total.size)
        if client is None and work.n - total.size > size:
            # Compile once, or every thread would trace the same program.
            for scenario, batch, _ in work.batches(source.chunk(0, 2)):
                work.solve(scenario, batch, Worker(pool.devices[0]))
        pause = CHECKPOINT_SECONDS if checkpoint else math.inf
        while total.size < work.n and not stop:
            with members.writing(total.size) if members else nullcontext():
                this_round = chunks(time.monotonic() + pause)
                if client is None:
                    pool.map(partial(work.reduce, total.sketch), this_round, take)
                else:
                    cluster_map(client, _task, this_round, work, take)
            # A checkpoint must not count members whose rows were lost.
            if checkpoint and not (members and members.failure):
                began = time.monotonic()
                checkpoint.save(total)
                pause = max(CHECKPOINT_SECONDS, 20 * (time.monotonic() - began))
    if stop and checkpoint:
        advice = f" Run the same again to go on from {checkpoint.path}" * checkpoint.path.exists()
        logging.getLogger("jaxseir").warning(
            f"Stopped after {total.size:,} of {work.n:,} members.{advice}"
        )
        raise stop[0]
    if members:
        members.finish()
    return total


def _chunk_size(work: Work, pool: WorkerPool, asked: int | None) -> int:
    usual = min(pool.chunk_size(8 * work.height), math.ceil(work.n / pool.threads))
    size = _in_leaves(work, min(asked or usual, work.n))
    sketched = work.sketched.stop - work.sketched.start
    needed = 24.0 * work.height * size * pool.threads + _BYTES_A_CELL * sketched
    check_memory(needed, f"chunks of {size:,} members with {work.height:,} numbers each")
    return size


def _task_size(work: Work, client: "Client", asked: int | None) -> int:
    check_cluster_options(work.options)
    fair = math.ceil(work.n / (4 * max(cluster_threads(client), 1)))
    # A summary is worth sending once it is much smaller than its members.
    ample = TASK_NUMBERS // work.height
    ample = ample if work.first_sent <= work.sketched.start else max(ample, 2**14)
    return _in_leaves(work, asked or min(fair, ample, 2**18))


def _task(task: Chunk, work: Work) -> Summary:
    pool, total = (
        WorkerPool.on(work.options.device, in_task=True),
        Summary(sketch=work.new_sketch()),
    )
    size = _in_leaves(work, pool.chunk_size(8 * work.height))

    def chunks() -> Iterator[Chunk]:
        for at in range(0, task.last - task.first, size):
            rows = {name: column[at : at + size] for name, column in task.rows.items()}
            yield Chunk(task.first + at, min(task.first + at + size, task.last), rows)

    pool.map(partial(work.reduce, total.sketch), chunks(), lambda _, part: total.absorb(part))
    return total


def _in_leaves(work: Work, size: int) -> int:
    return max(math.ceil(size / work.leaf), 1) * work.leaf
