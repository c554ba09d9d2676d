"""The Prometheus metrics of one server."""

import time
from functools import lru_cache
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_SECONDS = (0.001, 0.005, 0.025, 0.1, 0.5, 2, 10, 60)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        ours: dict[str, Any] = {"namespace": "jaxseir", "registry": self.registry}
        self.requests = Counter("requests", "Requests answered", ["route", "status"], **ours)
        self.seconds = Histogram(
            "request_seconds", "Time to answer", ["route"], buckets=_SECONDS, **ours
        )
        self.waiting = Gauge("waiting", "Requests in progress, as the limit counts them", **ours)
        self.batch_size = Histogram(
            "batch_size", "Requests solved as one batch", buckets=(1, 2, 4, 16, 64, 256), **ours
        )
        self.jobs = Gauge("jobs", "Jobs in the store", ["status"], **ours)
        self.jobs_ended = Counter("jobs_ended", "Jobs that ended here", ["task", "status"], **ours)
        self.workers = Gauge("workers", "Live worker processes", ["kind"], **ours)
        self.worker_bytes = Gauge("worker_bytes", "Workers' resident memory", ["kind"], **ours)
        self.workers_lost = Counter("workers_lost", "Workers that ended early", ["reason"], **ours)


class Measured:
    """ASGI middleware. Labels come from our own routes, so a caller cannot multiply them."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self.app = app
        self.requests = lru_cache(256)(metrics.requests.labels)
        self.seconds = lru_cache(256)(metrics.seconds.labels)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began = time.perf_counter()

        async def send_measured(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "path", "other")
                self.requests(route, message["status"]).inc()
                self.seconds(route).observe(time.perf_counter() - began)
            await send(message)

        await self.app(scope, receive, send_measured)
