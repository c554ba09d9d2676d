"""The workers behind the quick routes, and which of them takes which request.

A request goes where its program is already compiled, unless that worker stays busy. Lanes keep the
first workers from work that might not end, so a runaway model cannot hold them all. One more worker
only admits jobs, when the others are busy.
"""

import asyncio
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from enum import IntEnum

from jaxseir.service.answers import Wanted, unwanted
from jaxseir.service.metrics import Metrics
from jaxseir.service.process import Worker
from jaxseir.service.settings import Settings

PATIENCE_SECONDS = 0.3
COMPILE_PATIENCE_SECONDS = 8.0
CACHED_KEYS = 48
WORKERS_PER_KEY = 2


class Lane(IntEnum):
    """The first worker that a request may use."""

    EXPRESS = 0
    """Work of bounded length on a built-in model."""
    BUILT_IN = 1
    ANY = 2


@dataclass(eq=False)
class _Request:
    key: Hashable
    lane: Lane
    wanted: Wanted
    admitting: bool
    since: float = field(default_factory=time.monotonic)
    granted: "asyncio.Future[_Slot]" = field(default_factory=asyncio.Future)


@dataclass(eq=False)
class _Slot:
    worker: Worker
    serving: _Request | None = None
    began: float = 0.0
    compiled: OrderedDict[Hashable, None] = field(default_factory=OrderedDict)

    def worth_waiting_for(self, request: _Request, now: float) -> bool:
        if self.serving is None:
            return False
        if request.key in self.compiled:
            return now - min(self.began, request.since) < PATIENCE_SECONDS
        return self.serving.key == request.key and now - self.began < COMPILE_PATIENCE_SECONDS


class Pool:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.limits = settings.limits
        self.workers = [Worker("quick", settings, metrics) for _ in range(settings.quick_workers)]
        self.workers.append(Worker("admission", settings, metrics))
        self._slots = [_Slot(worker) for worker in self.workers]
        self._waiting: list[_Request] = []
        self._timer: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        """The workers for inline models start when one is sent."""
        for worker in self.workers[: Lane.ANY]:
            await worker.start()

    async def stop(self) -> None:
        await asyncio.gather(*(worker.stop() for worker in self.workers))

    @asynccontextmanager
    async def worker(
        self, key: Hashable, lane: Lane, wanted: Wanted, admitting: bool = False
    ) -> AsyncIterator[Worker]:
        """Requests with equal keys are expected to share a compiled program."""
        request = _Request(key, lane, wanted, admitting)
        self._waiting.append(request)
        self._dispatch()
        try:
            yield (await request.granted).worker
        finally:
            for slot in self._slots:
                if slot.serving is request:
                    slot.serving = None
                    slot.compiled[key] = None
                    slot.compiled.move_to_end(key)
                    if len(slot.compiled) > CACHED_KEYS:
                        slot.compiled.popitem(last=False)
            self._dispatch()

    def _dispatch(self) -> None:
        now = time.monotonic()
        for slot in self._slots:
            if slot.serving is None and not slot.worker.alive:
                slot.compiled.clear()
        passed_over = set()
        for request in self._waiting:
            if not (request.granted.done() or request.wanted()):
                request.granted.set_exception(unwanted())
            if request.key in passed_over or request.granted.done():
                continue
            if slot := self._choose(request, now):
                slot.serving, slot.began = request, now
                request.granted.set_result(slot)
            elif now - request.since > self.limits.quick_seconds:
                busy = "no worker came free in time, so try again later"
                request.granted.set_exception(self.limits.refusal("quick_seconds", busy, 429))
            else:
                passed_over.add(request.key)
        self._waiting = [request for request in self._waiting if not request.granted.done()]
        if self._waiting and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(PATIENCE_SECONDS / 3, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self._dispatch()

    def _choose(self, request: _Request, now: float) -> _Slot | None:
        chosen, spare = self._choose_quick(request, now), self._slots[-1]
        if not request.admitting or spare.serving or (chosen and chosen.worker.alive):
            return chosen
        if spare.worker.alive:
            return spare
        return chosen or (spare if now - request.since > PATIENCE_SECONDS else None)

    def _choose_quick(self, request: _Request, now: float) -> _Slot | None:
        slots = self._slots[request.lane : -1]
        alike = sum(bool(slot.serving and slot.serving.key == request.key) for slot in slots)
        if alike >= min(WORKERS_PER_KEY, max(len(slots) - 1, 1)):
            return None
        idle = [slot for slot in slots if slot.serving is None]
        if warm := [slot for slot in idle if request.key in slot.compiled]:
            return warm[0]
        if not idle or any(slot.worth_waiting_for(request, now) for slot in slots):
            return None
        chosen = next((slot for slot in idle if slot.worker.alive), idle[0])
        # Starting a process takes seconds, and a busy worker is often free sooner than that.
        brief = any(slot.serving and now - slot.began < PATIENCE_SECONDS for slot in slots)
        patient = brief and now - request.since < PATIENCE_SECONDS
        return None if patient and not chosen.worker.alive else chosen
