"""What a request must pass before any work starts."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_json

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.records import Record
from jaxseir.formats import model_from_job
from jaxseir.inference.loading import reopen
from jaxseir.jobs import Context, Job, parse_job
from jaxseir.jobs.data import DataJob, DataSource
from jaxseir.jobs.ensemble import CompareJob, Scenario
from jaxseir.jobs.inference import FitJob, ForecastJob
from jaxseir.jobs.scoring import ScoreJob
from jaxseir.jobs.tracking import TrackJob
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import value_names
from jaxseir.service.settings import Limits
from jaxseir.service.wire import read_object
from jaxseir.service.worker.sizes import STREAMED, members, numbers

# With no folder, a job can reach no file. The checks here only make that known at once.
NO_FILES = Context(folder=None)
_PATHS = ("table", "members", "checkpoint", "fit", "track")


def read_job(body: bytes, task: str | None = None) -> Job:
    """`task` is that of the route, where it has one."""
    description = read_object(body)
    if task is not None and description.setdefault("task", task) != task:
        message = f"this route does {task!r}. Send other tasks to /v1/jobs"
        raise InputError(message, code=Code.CONFLICT, field="task")
    return parse_job(description)


def check_job(job: Job, limits: Limits, *, quick: bool) -> str:
    """Refuse what is past a limit or plainly wrong. Gives the model's name."""
    for field, source in _sources(job):
        if source.file is not None:
            NO_FILES.path(source.file, f"{field}.file")
    if isinstance(job, DataJob):
        return ""
    if isinstance(job, ScoreJob):
        job.sources(NO_FILES)
        return ""
    model = checked_model(job, limits)
    # A likelihood or a scenario has values that the model does not know.
    if not (hasattr(job, "estimate") or isinstance(job, CompareJob | TrackJob)):
        with in_field("values"):
            value_names(model, job.values)
    if isinstance(job, TrackJob):
        _check_tracks(job, model, limits)
    else:
        _check_size(job, model, limits, quick)
    return model.name


def checked_model(job: Job, limits: Limits) -> Model:
    """The job's model, once it and any others that the job holds are found within the limits."""
    for field in _PATHS:
        if isinstance(path := getattr(job, field, None), str):
            NO_FILES.path(path, field)
    scenarios = job.scenarios.values() if isinstance(job, CompareJob) else ()
    saved = getattr(job, "fit", None)
    tracked = job.saved_question()[0] if isinstance(job, TrackJob) else []
    size = len(to_json([job.model, job.files, *scenarios, *tracked, _model_within(saved)]))
    if size > limits.model_bytes:
        raise limits.refusal("model_bytes", f"it has {size:,} bytes", 413, "model")
    models = [job.load_model(NO_FILES)] if job.model or (saved is None and not tracked) else []
    with in_field("track"):
        models += [model_from_job(source, folder=None, infected=None) for source in tracked]
    with in_field("fit"):
        models += [] if saved is None else [reopen(saved, "it").model]
    with in_field("scenarios"):
        sources = [_scenario_model(job, each) for each in scenarios]
        folder = job.model_folder(NO_FILES)
        models += [model_from_job(s, folder=folder, infected=job.infected) for s in sources if s]
    states = max(layout_of(each).size() for each in models)
    if states > limits.model_states:
        raise limits.refusal("model_states", f"it has {states:,} states", field="model")
    return models[0]


def check_data(job: Job) -> None:
    """Read a job's data, and see that a fit can be posed with them."""
    if isinstance(job, ScoreJob | TrackJob):
        return
    by = job.by if isinstance(job, FitJob) else None
    for field, source in _sources(job):
        with in_field(field):
            source.read_by(by, NO_FILES) if by else source.read(NO_FILES)
    if isinstance(job, FitJob) and by:
        job.check_many(job.load_model(NO_FILES), NO_FILES)
    elif isinstance(job, FitJob | ForecastJob) and job.model:
        model = job.load_model(NO_FILES)
        data = {name: source.series(NO_FILES) for name, source in job.data.items()}
        job.check(model, data)


def _scenario_model(job: Job, scenario: Scenario) -> str | Record | None:
    added = scenario.model_dump(exclude={"values", "model"}, exclude_none=True)
    base = scenario.model or job.model
    return {"extends": base, **added} if added and base else scenario.model


def _model_within(saved: Any) -> object:
    """The model in a saved fit, or in a job's record of one, as it was sent."""
    try:
        return saved.get("result", saved)["asked"]["model"]
    except (AttributeError, KeyError, TypeError):
        return None


def _check_size(job: Job, model: Model, limits: Limits, quick: bool) -> None:
    count, each = members(job, model), numbers(job, model)
    counting = ("n", "replicates", "points", "table")
    field = next((name for name in counting if getattr(job, name, None)), "values")
    if isinstance(job, STREAMED) and not quick:
        if count > limits.job_members:
            raise limits.refusal("job_members", f"there are {count:,} members", field=field)
        count = 1
    name = "quick_numbers" if quick else "job_numbers"
    if count * each > getattr(limits, name):
        advice = "Send it as a job" if quick else "Ask for fewer, or for an ensemble's summaries"
        asked = f"{count:,} members × {each:,} numbers is too many. {advice}"
        raise limits.refusal(name, asked, field=field if count > each else "times")


def _check_tracks(job: TrackJob, model: Model, limits: Limits) -> None:
    """Their size depends on the data, which are read and checked here."""
    places = job.places(NO_FILES)
    job.check(places, NO_FILES)
    if (count := job.numbers_kept(places, layout_of(model).size())) > limits.job_numbers:
        asked = f"the members and forecasts hold {count:,} numbers. Send fewer places at a time"
        raise limits.refusal("job_numbers", asked, field="members")


def _sources(thing: object, field: str = "") -> Iterator[tuple[str, DataSource]]:
    """Every source of data in a job, with its field."""
    if isinstance(thing, DataSource):
        yield field.removeprefix("."), thing
    elif isinstance(thing, BaseModel | dict):
        for name, entry in dict(thing).items():
            yield from _sources(entry, f"{field}.{name}")
