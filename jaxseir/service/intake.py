"""The limits on what the front holds: one request's body, and all requests in progress."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from jaxseir.service.answers import Refusal, Wanted
from jaxseir.service.settings import Limits

PLACE_BYTES = 2**20
LINGER_SECONDS = 10
LISTEN_SECONDS = 0.1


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
        except asyncio.CancelledError:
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


@contextmanager
def while_connected(request: Request) -> Iterator[Wanted]:
    """Tells whether the client is still there. Its body must have been read, or be empty."""
    listening: asyncio.Task[None] | None = None

    async def until_gone() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    def listen() -> None:
        nonlocal listening
        listening = asyncio.create_task(until_gone())

    # Most requests are answered sooner, and are spared the cost of a task.
    timer = asyncio.get_running_loop().call_later(LISTEN_SECONDS, listen)
    try:
        yield lambda: not (listening and listening.done())
    finally:
        (listening or timer).cancel()


class Lingering:
    """ASGI middleware. After an early refusal, it drops the rest of the body for a while.

    A client that sends everything before it listens would else see only a broken connection.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        unread = scope.get("method") == "POST"

        async def receive_noting() -> Message:
            nonlocal unread
            message = await receive()
            unread = message.get("more_body", False)
            return message

        async def send_lingering(message: Message) -> None:
            if unread and message["type"] == "http.response.body" and not message.get("more_body"):
                await send({**message, "more_body": True})
                with suppress(TimeoutError):
                    async with asyncio.timeout(LINGER_SECONDS):
                        while unread:
                            await receive_noting()
                message = {"type": "http.response.body"}
            await send(message)

        await self.app(scope, receive_noting, send_lingering)
