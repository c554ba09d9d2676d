"""Run the application under uvicorn."""

import gc
import logging
import signal
import socket

import uvicorn

from jaxseir.core.errors import InputError
from jaxseir.service.app import create_app
from jaxseir.service.settings import Settings

SHUTDOWN_SECONDS = 5

log = logging.getLogger("jaxseir")


def serve(settings: Settings) -> None:
    """Serve until SIGINT or SIGTERM."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    logging.getLogger("uvicorn.access").setLevel(logging.INFO)
    with _listen(settings.host, settings.port) as listener:
        config = uvicorn.Config(
            create_app(settings),
            loop="asyncio",
            ws="none",
            lifespan="on",
            log_config=None,
            access_log=settings.access_log,
            server_header=False,
            proxy_headers=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=SHUTDOWN_SECONDS,
        )
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        log.info("serving on http://%s:%d/", host, listener.getsockname()[1])
        log.info("jobs are kept in %s", settings.store)
        server = uvicorn.Server(config)
        # Uvicorn raises the signal again once it has stopped, and a clean stop should exit with 0.
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, server.handle_exit)
        gc.freeze()
        server.run([listener])
    log.info("stopped")


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise InputError(f"cannot listen on {host} port {port}: {error.strerror}") from None
    # Without this, which connections inherit, a body would wait 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
