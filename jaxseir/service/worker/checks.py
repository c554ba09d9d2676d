"""What a request must pass before any work starts, and errors as refusals that name a field."""

import math
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_json

from jaxseir.engine.batch import as_batch, as_outputs, as_times
from jaxseir.errors import Error, InputError, ResultWarning
from jaxseir.jobs import Context, Job, parse_job
from jaxseir.jobs.base import TimedJob
from jaxseir.jobs.data import DataJob, DataSource
from jaxseir.model.checks import check_value_names
from jaxseir.model.model import Model
from jaxseir.records import plain
from jaxseir.service.answers import Refusal, read_object
from jaxseir.service.settings import Limits

NO_FILES = Context(folder=None)
_LEADING_FIELD = re.compile(r"([\w.\-]+):")


def as_refusal(error: Exception, field: str = "") -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, Error):
        named = _LEADING_FIELD.match(str(error)) if isinstance(error, InputError) else None
        refusal = Refusal(422, str(error), field or (named[1] if named else ""))
        refusal.bad_input = isinstance(error, InputError)
        if hasattr(error, "candidates"):
            offered = ("option", "candidates", "columns")
            refusal.choices = plain({name: getattr(error, name) for name in offered})
        return refusal
    if isinstance(error, MemoryError | RecursionError):
        return Refusal(422, "the work is too large for this server", field)
    traceback.print_exception(error, file=sys.stderr)
    return Refusal(500, f"a fault in jaxseir ({type(error).__name__}). The server's log has more")


@contextmanager
def blaming(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise as_refusal(error, field) from None


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Gives a list that gains each of our warnings, once."""
    noted: list[str] = []

    def note(message: Warning | str, category: type[Warning], *_: Any) -> None:
        if issubclass(category, ResultWarning) and str(message) not in noted:
            noted.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", ResultWarning)
        warnings.showwarning = note
        yield noted


def read_job(body: bytes, task: str | None = None) -> Job:
    """`task` is that of the route, where it has one."""
    description = read_object(body)
    if task is not None and description.setdefault("task", task) != task:
        raise Refusal(422, f"this route does {task!r}. Send other tasks to /v1/jobs", "task")
    return parse_job(description)


def checked_model(job: Job, limits: Limits) -> Model:
    size = len(job.model.encode() if isinstance(job.model, str) else to_json(job.model))
    if size > limits.model_bytes:
        raise limits.refusal("model_bytes", f"it has {size:,} bytes", 413, "model")
    with blaming("model"):
        model = job.load_model(NO_FILES)
    if (states := len(model._states) * math.prod(model._group_shape)) > limits.model_states:
        raise limits.refusal("model_states", f"it has {states:,} states", field="model")
    return model


def check_job(job: Job, limits: Limits, *, quick: bool) -> str:
    """Refuse what is past a limit or plainly wrong. Gives the model's name."""
    for field, source in _sources(job):
        if source.file is not None:
            raise Refusal(422, "a request cannot name a file. Send its content inline", field)
    if isinstance(job, DataJob):
        return ""
    model = checked_model(job, limits)
    with blaming("values"):
        # A dotted name belongs to a series of a fit, as do the three that are listed.
        own = {"reporting", "dispersion", "start"} if job.model_fields_set & {"data"} else set()
        if isinstance(job, TimedJob):
            check_value_names(model, (k for k in job.values if k not in own and "." not in k))
    if isinstance(job, TimedJob):
        _check_size(job, model, limits, quick)
    return model.name


def check_data(job: Job) -> None:
    for field, source in _sources(job):
        with blaming(field):
            by = getattr(job, "by", None)
            source.read_by(by, NO_FILES) if by else source.read(NO_FILES)


def numbers_a_member(job: TimedJob, model: Model) -> int:
    grid = job.grid()
    with blaming("times"):
        times, _ = as_times(grid, job.start)
    outputs = getattr(job, "outputs", None)
    if getattr(job, "task", None) == "simulate":
        with blaming("outputs"):
            outputs = as_outputs(model, outputs)
    return len(times) * len(outputs or model.compartments) * math.prod(model._group_shape)


def drawn_members(job: Job) -> int:
    """The members of a task that draws them, and keeps only summaries."""
    return int(getattr(job, "n", None) or 0)


def _check_size(job: TimedJob, model: Model, limits: Limits, quick: bool) -> None:
    each, drawn = numbers_a_member(job, model), drawn_members(job)
    if drawn > limits.job_members:
        raise limits.refusal("job_members", f"it is {drawn:,}", field="n")
    kept = drawn if quick and drawn else 1
    if not hasattr(job, "n"):
        with blaming("values"):
            kept = _members(job, model) * (getattr(job, "replicates", None) or 1)
    name = "quick_numbers" if quick else "job_numbers"
    if kept * each > getattr(limits, name):
        advice = "Send it as a job" if quick else "An ensemble keeps summaries, and can be larger"
        asked = f"{kept:,} members × {each:,} numbers each is too many. {advice}"
        raise limits.refusal(name, asked, field="values" if kept > each else "times")


def _members(job: Job, model: Model) -> int:
    """The size of the batch, found without making it."""
    shapes = [as_batch(model, {name: value}).shape for name, value in job.numbers().items()]
    longest = max(map(len, shapes), default=0)
    axes = zip(*((1,) * (longest - len(shape)) + shape for shape in shapes), strict=True)
    return math.prod(map(max, axes))


def _sources(thing: Any, field: str = "") -> Iterator[tuple[str, DataSource]]:
    """Every source of data in a job, with its field."""
    if isinstance(thing, DataSource):
        yield field.removeprefix("."), thing
    elif isinstance(thing, BaseModel | dict | list):
        entries = enumerate(thing) if isinstance(thing, list) else dict(thing).items()
        for name, entry in entries:
            if name not in ("model", "values", "times"):
                yield from _sources(entry, f"{field}.{name}")
