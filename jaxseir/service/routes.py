"""The routes under `/v1`."""

from asyncio import to_thread
from dataclasses import asdict
from typing import Annotated, Literal

from fastapi import FastAPI, Header, Query, Request, Response

from jaxseir.core import records
from jaxseir.jobs import TASKS, Job
from jaxseir.service.intake import Intake, while_connected
from jaxseir.service.pool import Lane
from jaxseir.service.quick import Quick
from jaxseir.service.runner import Runner
from jaxseir.service.schemas import JobState, Record, problems, takes

JSON = "application/json"
TABLES = {"csv": "text/csv; charset=utf-8", "parquet": "application/vnd.apache.parquet"}
FORMATS = TABLES | {"txt": "text/plain; charset=utf-8", "png": "image/png"}
QUICK_TASKS: dict[str, tuple[str, records.Record]] = {
    "simulate": ("Solve a model over time", {"values": {"beta": 0.4}, "times": [0, 10, 20]}),
    "analyze": ("Find R0, the equilibria and their stability", {}),
    "sensitivity": ("Differentiate outputs by parameters", {"times": [0, 10, 20]}),
    "data": ("Show how data are read", {"data": {"text": "day,cases\n1,3\n2,5\n"}}),
    "ensemble": ("Summarise a small ensemble", {"values": {"beta": "uniform(0.2, 0.5)"}, "n": 256}),
    "formulas": ("Derive the equations and R0 as formulas", {"endemic": False}),
    "diagram": ("Draw the flow diagram", {}),
}
_REFUSALS = problems(413, 422, 429)


def add_quick_routes(app: FastAPI, intake: Intake, quick: Quick) -> None:
    def post(name: str, summary: str, body: records.Record) -> None:
        async def endpoint(request: Request) -> Response:
            async with intake.body(request) as content:
                with while_connected(request) as wanted:
                    status, content = await quick.answer(name, content, wanted)
            return Response(content, status, media_type=JSON)

        path = f"/v1/{name}"
        app.post(path, name=name, summary=summary, openapi_extra=body, responses=_REFUSALS)(
            endpoint
        )

    for task, (summary, example) in QUICK_TASKS.items():
        post(task, summary, takes(TASKS[task], example={"model": "sir", **example}))
    summary = "Solve a model, and find each output's highest point"
    post("peaks", summary, takes(TASKS["simulate"], example={"model": "sir", "until": 100}))
    summary = "Check a model, and list its values and outputs"
    post("describe", summary, takes(Job, example={"model": "sir"}))
    catalogue = b""

    @app.get("/v1/models", summary="List the built-in models")
    async def models() -> Response:
        nonlocal catalogue
        catalogue = catalogue or await quick.call("models", Lane.EXPRESS, lambda: True, "models")
        return Response(catalogue, media_type=JSON)

    @app.get("/v1/limits", summary="List this server's limits")
    async def limits() -> dict[str, float]:
        return asdict(intake.limits)


def add_job_routes(app: FastAPI, intake: Intake, quick: Quick, runner: Runner) -> None:
    store = runner.store
    example = {"task": "simulate", "model": "sir", "until": 365}

    @app.post(
        "/v1/jobs",
        summary="Submit a job",
        status_code=202,
        response_model=JobState,
        responses={200: {"model": JobState}, **_REFUSALS, **problems(409)},
        openapi_extra=takes(*TASKS.values(), example=example, required="task"),
    )
    async def submit(
        request: Request,
        response: Response,
        key: Annotated[str | None, Header(alias="Idempotency-Key", max_length=200)] = None,
    ) -> records.Record:
        """The same job, sent again with the same key, gets 200 and the first one's state."""
        async with intake.body(request) as body:
            with while_connected(request) as wanted:
                job = await quick.inspect("admit", body, wanted)
            state, new = await to_thread(store.add, job, key or None)
        runner.wake()
        response.status_code = 202 if new else 200
        response.headers["Location"] = f"/v1/jobs/{state['id']}"
        return state

    @app.get("/v1/jobs", response_model=list[JobState], responses=problems(422))
    def list_jobs(count: Annotated[int, Query(ge=1, le=1000)] = 100) -> list[records.Record]:
        """The newest first."""
        return store.newest(count)

    @app.get("/v1/jobs/{id}", response_model=JobState, responses=problems(404, 422))
    def get_job(id: str) -> records.Record:
        return store.get(id)

    @app.delete("/v1/jobs/{id}", response_model=JobState, responses=problems(404, 422))
    def delete_job(id: str) -> records.Record:
        """Cancels an unfinished job. Deletes a finished one, with its result."""
        return store.remove(id)

    @app.post("/v1/jobs/{id}/cancel", response_model=JobState, responses=problems(404, 422))
    def cancel_job(id: str) -> records.Record:
        """Cancels an unfinished job. One that has ended is left as it is."""
        return store.cancel(id)

    @app.get("/v1/jobs/{id}/description", responses=problems(404, 422))
    def get_description(id: str) -> Response:
        """The job as it was accepted, which is also a job file."""
        return Response(store.description(id), media_type=JSON)

    tables = {"model": Record, "content": {media: {} for media in FORMATS.values()}}

    @app.get("/v1/jobs/{id}/result", responses={200: tables, **problems(404, 409, 422, 429)})
    async def get_result(
        request: Request,
        id: str,
        format: Literal["json", "csv", "parquet", "txt", "png"] | None = None,
    ) -> Response:
        """JSON, or a table by `format` or the Accept header. `txt` is the summary, `png` a plot."""
        wanted = request.headers.get("accept", "").partition(",")[0]
        kind = format or next((kind for kind in TABLES if kind in wanted), "json")
        content = await to_thread(store.result, id)
        if kind == "json":
            return Response(content, media_type=JSON)
        with intake.place(len(content)), while_connected(request) as wanted:
            content = await quick.call("table", Lane.BUILT_IN, wanted, "export", content, kind)
        # Only an id of our own making gets this far.
        headers = {"Content-Disposition": f'attachment; filename="jaxseir-{id}.{kind}"'}
        return Response(content, headers=headers, media_type=FORMATS[kind])
