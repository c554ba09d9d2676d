"""The quick routes' way to a worker. Like `simulate` requests gather while their worker is busy."""

import asyncio
from collections.abc import Hashable
from hashlib import blake2b
from typing import Any, NamedTuple

from pydantic_core import to_json

from jaxseir.service.answers import Answer, Refusal, Wanted
from jaxseir.service.metrics import Metrics
from jaxseir.service.pool import Lane, Pool
from jaxseir.service.process import Lost
from jaxseir.service.wire import read_object

SMALL_BYTES = 2**17
LARGEST_BATCH = 256
_OPEN_ENDED = frozenset({"data", "fit", "scenarios"})
"""A job's fields that hold files or models, whose checking may take long."""


class Routing(NamedTuple):
    """What routing needs of a request. Checking it is the worker's job."""

    key: bytes
    """A small request without its values, which like requests share. A large one's digest."""
    built_in: bool
    small: bool


def routing_of(body: bytes) -> Routing:
    # Parsing a large body here would hold up every other caller.
    if len(body) > SMALL_BYTES:
        return Routing(blake2b(body).digest(), built_in=False, small=False)
    content = read_object(body)
    content.pop("values", None)
    model = content.get("model", "none")
    built_in = isinstance(model, str) and model.replace("-", "").isalnum()
    return Routing(to_json(dict(sorted(content.items()))), built_in, small=True)


class _Caller(NamedTuple):
    body: bytes
    wanted: Wanted
    answer: "asyncio.Future[Answer | None]"


class Quick:
    """No request waits for company: a batch is whatever has come by the time a worker is free."""

    def __init__(self, pool: Pool, metrics: Metrics, batching: bool) -> None:
        self.pool, self.metrics = pool, metrics
        self.largest = LARGEST_BATCH if batching else 1
        self._gathering: dict[Hashable, list[_Caller]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def answer(self, task: str, body: bytes, wanted: Wanted) -> Answer:
        if task == "describe":
            return Answer(200, await self.inspect(task, body, wanted))
        key, built_in, small = routing_of(body)
        batched = task == "simulate" and small
        if batched and (answer := await self._join(key, built_in, body, wanted)):
            return answer
        lane = Lane.BUILT_IN if built_in else Lane.ANY
        return Answer(200, await self.call((task, key), lane, wanted, "quick", task, body))

    async def inspect(self, name: str, body: bytes, wanted: Wanted) -> Any:
        """A call that reads a request and solves nothing."""
        lane = Lane.BUILT_IN if routing_of(body).built_in else Lane.ANY
        if name == "admit" and lane == Lane.BUILT_IN and _OPEN_ENDED.isdisjoint(read_object(body)):
            lane = Lane.EXPRESS
        return await self.call((name, lane), lane, wanted, name, body)

    async def call(
        self, key: Hashable, lane: Lane, wanted: Wanted, name: str, *arguments: object
    ) -> Any:
        """A worker that died may not have died of this request, so it gets a second try."""

        async def attempt() -> Any:
            async with self.pool.worker(key, lane, wanted, admitting=name == "admit") as worker:
                return await worker.call(name, *arguments, wanted=wanted)

        try:
            return await attempt()
        except Lost as lost:
            if lost.limit:
                raise
        return await attempt()

    def _join(
        self, key: Hashable, built_in: bool, body: bytes, wanted: Wanted
    ) -> "asyncio.Future[Answer | None]":
        """Comes to None for a request that has to be solved by itself."""
        callers = self._gathering.get(key)
        if callers is None or len(callers) >= self.largest:
            callers = self._gathering[key] = []
            lane = Lane.EXPRESS if built_in else Lane.ANY
            self._tasks.add(task := asyncio.create_task(self._solve(key, lane, callers)))
            task.add_done_callback(self._tasks.discard)
        callers.append(_Caller(body, wanted, asyncio.Future()))
        return callers[-1].answer

    async def _solve(self, key: Hashable, lane: Lane, callers: list[_Caller]) -> None:
        def wanted() -> bool:
            return any(caller.wanted() for caller in callers)

        answers: list[Answer | None] = []
        try:
            async with self.pool.worker(key, lane, wanted) as worker:
                self._close(key, callers)
                self.metrics.batch_size.observe(len(callers))
                bodies = [caller.body for caller in callers]
                answers = await worker.call("together", key, bodies, wanted=wanted)
        except Refusal as refusal:
            # What stops a batch may be the doing of one caller, so each then tries alone.
            if refusal.status == 429 or (refusal.limit and len(callers) == 1):
                answers = [refusal.answer()] * len(callers)
        finally:
            self._close(key, callers)
            for caller, answer in zip(callers, answers or [None] * len(callers), strict=True):
                if not caller.answer.done():
                    caller.answer.set_result(answer)

    def _close(self, key: Hashable, callers: list[_Caller]) -> None:
        if self._gathering.get(key) is callers:
            del self._gathering[key]
