"""What every request passes first: its Host, its Origin and the token."""

import ipaddress
import secrets
import socket
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from jaxseir.service.answers import Refusal
from jaxseir.service.settings import Settings, is_loopback

# Plotly writes style elements. Scripts and connections are held to this server.
_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        b"frame-ancestors 'none'; base-uri 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
    (b"cross-origin-resource-policy", b"same-origin"),
]
_OPEN = ("/", "/healthz", "/openapi.json")


def refused(refusal: Refusal) -> Response:
    advice = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}
    body = refusal.answer().body
    return Response(body, refusal.status, advice.get(refusal.status), "application/json")


class Guards:
    """ASGI middleware."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self.app, self.token = app, settings.token
        self.public = not is_loopback(settings.host)
        self.allowed = {_name(f"//{host}") for host in settings.allowed_hosts} - {""}
        self.own = {socket.gethostname().lower(), settings.host.lower()} if self.public else set()
        self.is_ours = lru_cache(64)(self._is_ours)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refused(refusal) if refusal else self.app)(scope, receive, send_guarded)

    def _refusal(self, scope: Scope) -> Refusal | None:
        headers = dict(scope["headers"])
        host = headers.get(b"host", b"").decode("latin-1").lower()
        if not self.is_ours(host):
            problem = f"this server does not answer to {host!r:.80}. Start it with --allow-host"
            return Refusal(403, problem, "Host")
        if b"origin" in headers:
            origin = headers[b"origin"].decode("latin-1").lower()
            same = origin in (f"http://{host}", f"https://{host}")
            if not same and _name(origin) not in self.allowed:
                return Refusal(403, f"a page at {origin!r:.80} may not use this server", "Origin")
        if self.token and not (scope["path"] in _OPEN or scope["path"].startswith("/page/")):
            scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
            right = secrets.compare_digest(given.strip(), self.token.encode())
            if scheme.lower() != b"bearer" or not right:
                return Refusal(401, "send this server's token, as 'Bearer TOKEN'", "Authorization")
        return None

    def _is_ours(self, host: str) -> bool:
        """A foreign page can point a name of its own at us, but not a bare address."""
        name = _name(f"//{host}")
        if is_loopback(name) or name in self.allowed or name in self.own:
            return True
        try:
            return bool(ipaddress.ip_address(name)) and self.public
        except ValueError:
            return False


def _name(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""
