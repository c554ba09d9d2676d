"""One validated description of a piece of work, shared by the command line and the service."""

from collections.abc import Iterable, Mapping
from importlib import metadata

from pydantic import ValidationError

from jaxseir.core.errors import Code, InputError, suggestion, warn
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.core.version import __version__
from jaxseir.jobs import (
    analysis,
    data,
    ensemble,
    inference,
    paper,
    reproduction,
    scoring,
    sensitivity,
    tracking,
)
from jaxseir.jobs.base import Context, Job
from jaxseir.jobs.simulate import SimulateJob

__all__ = ["TASKS", "Context", "Job", "Result", "parse_job", "record", "restore", "versions"]

RECORD_FORMAT = 1
# By a word in the type of pydantic's error.
_CODES = {
    Code.MISSING: {"missing"},
    Code.WRONG_TYPE: {"type", "parsing", "from"},
    Code.WRONG_SHAPE: {"short", "long"},
    Code.OUT_OF_RANGE: {"than", "finite"},
    Code.UNKNOWN_NAME: {"forbidden", "literal"},
}

TASKS: dict[str, type[Job]] = {
    kind.model_fields["task"].default: kind
    for kind in (
        SimulateJob,
        *data.JOBS,
        *analysis.JOBS,
        *reproduction.JOBS,
        *paper.JOBS,
        *inference.JOBS,
        *tracking.JOBS,
        *scoring.JOBS,
        *ensemble.JOBS,
        *sensitivity.JOBS,
    )
}


def parse_job(description: Mapping[str, object]) -> Job:
    """The job that `description` asks for. An error begins with the name of the field at fault."""
    task = description.get("task")
    if not isinstance(task, str) or task not in TASKS:
        problem = "it is missing" if task is None else f"unknown task {task!r:.60}"
        code = Code.MISSING if task is None else Code.UNKNOWN_NAME
        raise InputError(f"task: {problem}. {suggestion(task, TASKS)}", code=code, field="task")
    try:
        return TASKS[task].model_validate(description)
    except ValidationError as error:
        raise _first_problem(error, TASKS[task].model_fields) from None


def record(job: Job, result: Result, warnings: Iterable[str] = ()) -> Record:
    """A result as it is stored and printed, with the job and the versions that reproduce it."""
    return {
        "format": RECORD_FORMAT,
        "job": job.model_dump(mode="json", exclude_none=True),
        "versions": versions(),
        "warnings": list(warnings),
        "result": result.to_dict(),
    }


def restore(stored: Record, context: Context) -> Result:
    """The result that `record` stored. Its warnings are given again."""
    result = parse_job(stored["job"]).restore(stored["result"], context)
    for message in stored["warnings"]:
        warn(message)
    return result


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "diffrax", "optax", "numpy")}
    return {"jaxseir": __version__, **libraries}


def _first_problem(error: ValidationError, fields: Iterable[str]) -> InputError:
    problems = error.errors()
    # A misspelt field is also a missing one, and the spelling is the more useful to hear of.
    problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
    field, words = ".".join(map(str, problem["loc"])), problem["type"].split("_")
    code = next((code for code, own in _CODES.items() if own.intersection(words)), None)
    cause = problem.get("ctx", {}).get("error")
    message = str(cause) if isinstance(cause, ValueError) else problem["msg"]
    if problem["type"] == "extra_forbidden":
        hint = suggestion(field, fields) if len(problem["loc"]) == 1 else ""
        message = f"there is no such field. {hint}".strip()
    elif field == "format":
        message = "this release reads jobs of format 1. A later format needs a later jaxseir"
        code = Code.UNSUPPORTED
    message = f"{field}: {message[0].lower()}{message[1:]}" if field else message
    if isinstance(cause, InputError):
        code, field = cause.code, field or cause.field
    return InputError(message, code=code, field=field or None)
