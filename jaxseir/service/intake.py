"""The limits on what the front holds: one request's body, and all requests in progress."""

from asyncio import CancelledError
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from starlette.requests import ClientDisconnect, Request

from jaxseir.service.answers import Refusal
from jaxseir.service.settings import Limits

PLACE_BYTES = 2**20


class Intake:
    def __init__(self, limits: Limits) -> None:
        self.limits, self.taken = limits, 0

    @contextmanager
    def place(self, size: int) -> Iterator[None]:
        """A request takes one place, and one more for each whole megabyte that it holds."""
        if self.taken >= self.limits.waiting:
            raise self.limits.refusal("waiting", "the server is busy, so try again later", 429)
        places = 1 + size // PLACE_BYTES
        self.taken += places
        try:
            yield
        except CancelledError:
            raise Refusal(503, "the server is stopping") from None
        finally:
            self.taken -= places

    @asynccontextmanager
    async def body(self, request: Request) -> AsyncIterator[bytes]:
        """A body past the limit is refused as soon as that is known."""
        declared = request.headers.get("content-length", "")
        self._check(int(declared) if declared.isdecimal() else 0)
        body = bytearray()
        try:
            async for chunk in request.stream():
                body += chunk
                self._check(len(body))
        except ClientDisconnect:
            raise Refusal(400, "the connection closed before it had all come", "body") from None
        with self.place(len(body)):
            yield bytes(body)

    def _check(self, size: int) -> None:
        if size > self.limits.body_bytes:
            raise self.limits.refusal("body_bytes", "it is too large", 413, "body")
