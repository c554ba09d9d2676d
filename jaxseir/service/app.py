"""The application: its parts put together, with health, metrics and the page."""

import mimetypes
import sqlite3
from asyncio import to_thread
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from jaxseir.core.errors import Code
from jaxseir.core.records import Record
from jaxseir.core.version import __version__
from jaxseir.service import schemas
from jaxseir.service.answers import Refusal
from jaxseir.service.guards import Guards, refused
from jaxseir.service.intake import Intake, Lingering
from jaxseir.service.metrics import Measured, Metrics
from jaxseir.service.pool import Pool
from jaxseir.service.quick import Quick
from jaxseir.service.routes import add_job_routes, add_quick_routes
from jaxseir.service.runner import Runner
from jaxseir.service.settings import Settings
from jaxseir.service.store import Store

PAGE = Path(__file__).parent / "page"
# Else a browser may run one release's scripts beside another's.
_REVALIDATED = {"Cache-Control": "no-cache"}


def create_app(settings: Settings) -> ASGIApp:
    metrics, store = Metrics(), Store(settings.store, settings.limits)
    pool, runner = Pool(settings, metrics), Runner(store, settings, metrics)
    quick = Quick(pool, metrics, settings.batching)
    # Apart, so that a crowd of quick requests leaves room for jobs.
    intake, job_intake = Intake(settings.limits), Intake(settings.limits)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        await pool.start()
        runner.start()
        yield
        await runner.stop()
        await pool.stop()
        store.close()

    app = FastAPI(
        title="jaxseir",
        version=__version__,
        description="Simulate, analyse and fit compartmental epidemic models.",
        lifespan=lifespan,
        # FastAPI's own documentation pages load their scripts from a CDN.
        docs_url=None,
        redoc_url=None,
        responses=schemas.problems(401, 403, 503),
        exception_handlers=dict.fromkeys((Refusal, RequestValidationError, sqlite3.Error), _refuse),
    )
    metrics.waiting.set_function(lambda: intake.taken + job_intake.taken)
    add_quick_routes(app, intake, quick)
    add_job_routes(app, job_intake, quick, runner)
    _add_operations(app, metrics, pool, runner)
    _add_page(app)
    app.openapi = lambda: schemas.describe(app, needs_token=settings.token is not None)
    return Lingering(Measured(Guards(_with_shortcut(app, "/v1/simulate"), settings), metrics))


def _with_shortcut(app: FastAPI, path: str) -> ASGIApp:
    """Call one route directly. FastAPI's layers would cost more than the solve that it asks for."""
    route = next(each for each in app.routes if isinstance(each, Route) and each.path == path)

    async def shortcut(scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("path") != path or scope.get("method") != "POST":
            return await app(scope, receive, send)
        scope["route"] = route
        try:
            response = await route.endpoint(Request(scope, receive))
        except Refusal as refusal:
            response = refused(refusal)
        return await response(scope, receive, send)

    return shortcut


async def _refuse(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        problem = error.errors()[0]
        error = Refusal(422, problem["msg"], str(problem["loc"][-1]), code=Code.INPUT)
    return refused(error if isinstance(error, Refusal) else Refusal(503, f"the store: {error}"))


def _add_operations(app: FastAPI, metrics: Metrics, pool: Pool, runner: Runner) -> None:
    kinds = {"quick": pool.workers, "job": runner.workers}

    @app.get("/healthz", summary="Check that the server is up", response_model=schemas.Health)
    async def health() -> Record:
        workers = {kind: sum(worker.alive for worker in each) for kind, each in kinds.items()}
        jobs = await to_thread(runner.store.counts)
        return {"status": "ok", "version": __version__, "jobs": jobs, "workers": workers}

    @app.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
    async def scrape() -> Response:
        for status, count in (await to_thread(runner.store.counts)).items():
            metrics.jobs.labels(status).set(count)
        for kind, workers in kinds.items():
            metrics.workers.labels(kind).set(sum(worker.alive for worker in workers))
            metrics.worker_bytes.labels(kind).set(sum(worker.memory() for worker in workers))
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)


class _PageFiles(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_REVALIDATED)
        return response


def _add_page(app: FastAPI) -> None:
    # Some systems map .js to plain text, which a browser will not run as a module.
    mimetypes.add_type("text/javascript", ".js")
    plotly: Any = find_spec("plotly")

    @app.get("/", include_in_schema=False)
    def page() -> Response:
        return FileResponse(PAGE / "index.html", headers=_REVALIDATED)

    @app.get("/page/plotly.min.js", include_in_schema=False)
    def script() -> Response:
        path = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
        return FileResponse(path, headers={"Cache-Control": "max-age=86400"})

    app.mount("/page", _PageFiles(directory=PAGE))
