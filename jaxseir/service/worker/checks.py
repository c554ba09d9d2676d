"""What a request must pass before any work starts."""

import math
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_json

from jaxseir.engine.batch import as_batch, as_outputs, as_times
from jaxseir.formats import model_from_job
from jaxseir.inference.fitting import as_problem, reopen
from jaxseir.jobs import Context, Job, parse_job
from jaxseir.jobs.base import TimedJob, as_numbers
from jaxseir.jobs.data import DataJob, DataSource
from jaxseir.jobs.ensemble import CompareJob, EnsembleJob, SobolJob
from jaxseir.jobs.inference import FitJob, ForecastJob
from jaxseir.jobs.simulate import SimulateJob
from jaxseir.model.checks import check_value_names
from jaxseir.model.model import Model
from jaxseir.service.answers import Refusal, read_object
from jaxseir.service.settings import Limits
from jaxseir.service.worker.blame import blaming
from jaxseir.studies.draws import split_values

NO_FILES = Context(folder=None)
_PATHS = ("table", "members", "checkpoint", "fit")
STREAMED = (EnsembleJob, CompareJob, SobolJob)
"""The tasks that keep summaries of their members, and not each one's numbers."""


def read_job(body: bytes, task: str | None = None) -> Job:
    """`task` is that of the route, where it has one."""
    description = read_object(body)
    if task is not None and description.setdefault("task", task) != task:
        raise Refusal(422, f"this route does {task!r}. Send other tasks to /v1/jobs", "task")
    return parse_job(description)


def checked_model(job: Job, limits: Limits) -> Model:
    """The job's model, once it and any others that the job holds are found within the limits."""
    scenarios = job.scenarios.values() if isinstance(job, CompareJob) else ()
    size = len(to_json([job.model, *scenarios]))
    if size > limits.model_bytes:
        raise limits.refusal("model_bytes", f"it has {size:,} bytes", 413, "model")
    with blaming("scenarios"):
        others = [model_from_job(s.model, folder=None) for s in scenarios if s.model]
    saved = getattr(job, "fit", None)
    for field in _PATHS:
        if isinstance(path := getattr(job, field, None), str):
            NO_FILES.path(path, field)
    with blaming("fit" if saved else "model"):
        model = reopen(saved, "fit").model if saved and not job.model else job.load_model(NO_FILES)
    states = max(len(each._states) * math.prod(each._group_shape) for each in (model, *others))
    if states > limits.model_states:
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
        # A likelihood or a scenario has values that the model does not know.
        if not (hasattr(job, "estimate") or isinstance(job, CompareJob)):
            check_value_names(model, job.values)
        count = members(job, model)
    if isinstance(job, TimedJob):
        _check_size(job, count, _numbers_a_member(job, model), limits, quick)
    return model.name


def check_data(job: Job) -> None:
    """Read a job's data, and see that a fit can be posed with them."""
    by, read = getattr(job, "by", None), {}
    for field, source in _sources(job):
        with blaming(field):
            read[field] = source.read_by(by, NO_FILES) if by else source.read(NO_FILES)
    if isinstance(job, FitJob | ForecastJob) and job.model and not by:
        model = job.load_model(NO_FILES)
        data = {name: source.series(read[f"data.{name}"]) for name, source in job.data.items()}
        searching = ("guess", "starts", "level", "seed")
        as_problem(
            model, data, **{k: v for k, v in job._arguments(model).items() if k not in searching}
        )


def members(job: Job, model: Model) -> int:
    """How many members a job has, found without making them."""
    values = {name: value for name, value in job.values.items() if name in model._defaults}
    if isinstance(vary := getattr(job, "vary", None), dict):
        drawn = {name: value for name, value in vary.items() if name in model._defaults}
        values = split_values(model, values | drawn)[0]
    shapes = [as_batch(model, {name: value}).shape for name, value in as_numbers(values).items()]
    longest = max(map(len, shapes), default=0)
    axes = zip(*((1,) * (longest - len(shape)) + shape for shape in shapes), strict=True)
    count = math.prod(map(max, axes)) * (getattr(job, "replicates", None) or 1)
    if isinstance(job, EnsembleJob | CompareJob):
        count *= math.prod(map(_rows, [*(job.axes or {}).values(), job.table]))
    return max(count, getattr(job, "n", None) or 1)


def _rows(table: Any) -> int:
    if isinstance(table, dict):
        return max(map(_rows, table.values()), default=1)
    return len(table) if isinstance(table, list) else 1


def _numbers_a_member(job: TimedJob, model: Model) -> int:
    grid = job.grid()
    with blaming("times"):
        times, _ = as_times(grid, job.start)
    outputs = getattr(job, "outputs", None)
    if isinstance(job, SimulateJob):
        with blaming("outputs"):
            outputs = as_outputs(model, outputs)
    return len(times) * len(outputs or model.compartments) * math.prod(model._group_shape)


def _check_size(job: Job, count: int, each: int, limits: Limits, quick: bool) -> None:
    field = next((name for name in ("n", "replicates") if getattr(job, name, None)), "values")
    if isinstance(job, STREAMED) and not quick:
        if count > limits.job_members:
            raise limits.refusal("job_members", f"there are {count:,} members", field=field)
        count = 1
    name = "quick_numbers" if quick else "job_numbers"
    if count * each > getattr(limits, name):
        advice = "Send it as a job" if quick else "An ensemble keeps summaries, and can be larger"
        asked = f"{count:,} members × {each:,} outputs is too many. {advice}"
        raise limits.refusal(name, asked, field=field if count > each else "times")


def _sources(thing: Any, field: str = "") -> Iterator[tuple[str, DataSource]]:
    """Every source of data in a job, with its field."""
    if isinstance(thing, DataSource):
        yield field.removeprefix("."), thing
    elif isinstance(thing, BaseModel | dict | list):
        entries = enumerate(thing) if isinstance(thing, list) else dict(thing).items()
        for name, entry in entries:
            if name not in ("model", "values", "times"):
                yield from _sources(entry, f"{field}.{name}")
