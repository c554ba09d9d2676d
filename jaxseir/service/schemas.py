"""The OpenAPI description. Workers check the bodies, so routes declare theirs by reference."""

from typing import Literal

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel, Field, JsonValue
from pydantic.json_schema import models_json_schema

from jaxseir.core import records
from jaxseir.jobs import TASKS, Job

_REFERENCE = "#/components/schemas/{model}"


class Problem(BaseModel):
    """Why a request was refused."""

    detail: str
    code: str = Field(description="The kind of fault, which never changes")
    field: str | None = Field(description="The field or header at fault")
    limit: str | None = Field(description="The limit that was passed")
    choices: dict[str, JsonValue] | None = Field(None, description="What would settle a doubt")


class JobState(BaseModel):
    id: str
    task: str
    model: str
    about: str = Field(description="What it is of, in a line: its data, values and the like")
    status: Literal["queued", "running", "done", "failed", "cancelled", "deleted"]
    progress: float = Field(description="From 0 to 1")
    attempts: int
    error: str | None
    code: str | None = Field(description="The kind of fault that made it fail")
    field: str | None = Field(description="The field at fault")
    bad_input: bool = Field(description="Whether it failed for what it was given")
    created: str
    started: str | None
    finished: str | None
    expires: str | None


class Health(BaseModel):
    status: Literal["ok"]
    version: str
    jobs: dict[str, int]
    workers: dict[str, int]


class Record(BaseModel):
    """A result, with the job and the versions that reproduce it."""

    format: int
    job: dict[str, JsonValue]
    versions: dict[str, str]
    warnings: list[str]
    result: dict[str, JsonValue]


def problems(*statuses: int) -> dict[int | str, records.Record]:
    return {status: {"model": Problem} for status in statuses}


def takes(*kinds: type[BaseModel], example: object, required: str = "") -> records.Record:
    """The `openapi_extra` of a route whose body is one of `kinds`."""
    choices = [{"$ref": _REFERENCE.format(model=kind.__name__)} for kind in kinds]
    schema: records.Record = {"oneOf": choices} if len(choices) > 1 else choices[0]
    schema |= {"required": [required]} if required else {}
    content = {"application/json": {"schema": schema, "example": example}}
    return {"requestBody": {"required": True, "content": content}}


def describe(app: FastAPI, needs_token: bool) -> records.Record:
    description = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    _, bodies = models_json_schema(
        [(kind, "validation") for kind in (*TASKS.values(), Job)],
        ref_template=_REFERENCE,
    )
    description["components"]["schemas"] |= bodies["$defs"]
    if needs_token:
        description["components"]["securitySchemes"] = {
            "token": {"type": "http", "scheme": "bearer"}
        }
        description["security"] = [{"token": []}]
        description["paths"]["/healthz"]["get"]["security"] = []
    return description
