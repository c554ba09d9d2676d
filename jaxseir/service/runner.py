"""Take jobs from the store, and see each through on a worker of its own."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from asyncio import to_thread

from jaxseir.service.answers import Refusal
from jaxseir.service.metrics import Metrics
from jaxseir.service.process import Worker
from jaxseir.service.settings import Settings
from jaxseir.service.store import Claim, Store

RENEW_SECONDS = 0.3
LOOK_SECONDS = 1.0
EXPIRE_SECONDS = 60.0

log = logging.getLogger("jaxseir")


class Runner:
    def __init__(self, store: Store, settings: Settings, metrics: Metrics) -> None:
        self.store, self.metrics = store, metrics
        self.workers = [Worker("job", settings, metrics) for _ in range(settings.job_workers)]
        self._running: dict[Worker, asyncio.Task[None]] = {}
        self._claims: set[Claim] = set()
        self._woken, self._stopping = asyncio.Event(), False

    def start(self) -> None:
        self._loop = asyncio.create_task(self._hand_out())

    def wake(self) -> None:
        self._woken.set()

    async def stop(self) -> None:
        """Running jobs go back in the queue."""
        self._stopping = True
        self.wake()
        await asyncio.gather(self._loop, *self._running.values())
        await asyncio.gather(*self._running.values(), *(worker.stop() for worker in self.workers))

    async def _hand_out(self) -> None:
        expiry = min(EXPIRE_SECONDS, self.store.limits.keep_days * 86400)
        due = 0.0
        while not self._stopping:
            self._woken.clear()
            try:
                if time.monotonic() >= due:
                    due = time.monotonic() + expiry
                    await to_thread(self.store.expire)
                idle = [worker for worker in self.workers if worker not in self._running]
                if idle and (claim := await to_thread(self.store.claim, [*self._claims])):
                    self._claims.add(claim)
                    worker = max(idle, key=lambda worker: worker.alive)
                    self._running[worker] = asyncio.create_task(self._run(worker, claim))
                    continue
            except sqlite3.Error as error:
                log.error("the store failed: %s", error)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._woken.wait(), LOOK_SECONDS)

    async def _run(self, worker: Worker, claim: Claim) -> None:
        log.info("job %s (%s) started", claim.id, claim.task)
        try:
            status = await self._follow(worker, claim)
            self.metrics.jobs_ended.labels(claim.task, status.partition(":")[0]).inc()
            log.info("job %s %s", claim.id, ascii(status)[1:-1])
        except (sqlite3.Error, OSError) as error:
            log.error("job %s will be tried again, since %s", claim.id, error)
        finally:
            del self._running[worker]
            self._claims.remove(claim)
            self.wake()

    async def _follow(self, worker: Worker, claim: Claim) -> str:
        progress, held = 0.0, True

        def note(share: float) -> None:
            nonlocal progress
            progress = share

        call = asyncio.create_task(
            worker.call("job", claim.description, wanted=lambda: held, on_progress=note)
        )
        try:
            while not (await asyncio.wait([call], timeout=RENEW_SECONDS))[0]:
                if self._stopping:
                    if not held:
                        break
                    await to_thread(self.store.release, claim)
                    return "requeued"
                held = held and await to_thread(self.store.renew, claim, progress)
            if not held:
                return "cancelled"
            try:
                outcome = call.result()
            except Refusal as refusal:
                outcome = refusal
            await to_thread(self.store.finish, claim, outcome)
            await to_thread(self.store.expire)
            return f"failed: {outcome.detail}" if isinstance(outcome, Refusal) else "done"
        finally:
            call.cancel()
            await asyncio.gather(call, return_exceptions=True)
