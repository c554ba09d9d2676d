"""What all jobs share. Describing and checking a job needs no JAX; running it does."""

import base64
import math
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, cast

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue, PlainValidator

from jaxseir.core import options as o
from jaxseir.core.calendar import days_since, is_date, time_text
from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.options import MAX_TIMES
from jaxseir.core.placement import placed
from jaxseir.core.progress import Progress
from jaxseir.core.records import Record
from jaxseir.core.results import Result

if TYPE_CHECKING:
    from distributed import Client

    from jaxseir.model.model import Model

Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def _number_or_date(value: object) -> float | str:
    if is_date(value):
        return value.isoformat() if isinstance(value, date) else str(value)
    try:
        number, code = float(value), Code.OUT_OF_RANGE  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError, OverflowError):
        number, code = math.nan, Code.WRONG_TYPE
    if not math.isfinite(number):
        message = f"it must be a finite number, or a date such as 2021-03-01, not {value!r:.40}"
        raise InputError(message, code=code)
    return number


Time = Annotated[float | str, PlainValidator(_number_or_date, json_schema_input_type=float | date)]
"""A number, or a date as text."""


@dataclass(frozen=True)
class Context:
    """Where a job runs.

    Attributes:
        folder: What the job's paths are relative to. With None, it may touch no file.
        progress: Passed on to the verb.
        client: A Dask client, for the tasks that can use one.
    """

    folder: Path | None = None
    progress: Progress = False
    client: "Client | None" = None

    def path(self, name: str, field: str) -> Path:
        """The one way from a job to a file."""
        if self.folder is None:
            raise InputError(
                f"{field}: a request cannot name a file. Send its content inline, "
                "as js.Client does for a pathlib.Path",
                code=Code.FILE,
                field=field,
            )
        try:
            return self.folder / Path(name).expanduser()
        except RuntimeError:
            message = f"{field}: {name} begins with a home folder that does not exist"
            raise InputError(message, code=Code.FILE, field=field) from None


def field_of(option: o.Option) -> Any:
    """A job's field, with the default, the limits and the help of the verb's option."""
    if option.dates:  # The type `Time` checks it.
        return Field(option.default, description=option.help)
    low, high = ("gt", "lt") if option.exclusive else ("ge", "le")
    ends = {low: option.low, high: option.high}
    limits: dict[str, Any] = {side: end for side, end in ends.items() if abs(end) < np.inf}
    if option.kind is float:
        limits["allow_inf_nan"] = False
    if option.choices:
        limits["json_schema_extra"] = {"enum": list(option.choices)}
    field = Field(option.default, description=option.help, **limits)
    field.metadata.append(AfterValidator(option.check))
    return field


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Encoded(Strict):
    """The bytes of a file. `name` is passed over, since a file is known by its key."""

    base64: str
    name: str | None = Field(None, max_length=300)


class Job(Strict):
    """One piece of work on a model. Each task is a subclass with a `task` of its own."""

    gives: ClassVar[str]
    """The class of its result, as "module:name", since importing that would import JAX."""

    format: Literal[1] = 1
    model: str | dict[str, JsonValue] = Field(
        description="A built-in's name, a path, or a model file as its text or its tables"
    )
    files: dict[str, str | Encoded] | None = Field(
        None, max_length=100, description="The content of each file that the model names"
    )
    infected: list[str] | None = Field(None, description="The infected, if the model does not say")
    values: dict[str, JsonValue] = Field(
        default_factory=dict, description='Numbers, lists, or arithmetic such as "1/4.1"'
    )

    def run(self, context: Context) -> Result:
        raise NotImplementedError

    def restore(self, data: Record, context: Context) -> Result:
        """The result whose `to_dict()` is `data`."""
        return pkgutil.resolve_name(self.gives).from_dict(data)

    def load_model(self, context: Context) -> "Model":
        from jaxseir.formats import model_from_job

        folder = self.model_folder(context)
        with in_field("model"):
            return model_from_job(self.model, folder=folder, infected=self.infected)

    def model_folder(self, context: Context) -> Path | dict[str, bytes] | None:
        """Where a model finds the files that it names. With `files`, it finds no others."""
        if self.files is None:
            return context.folder
        return {name: _content(name, file) for name, file in self.files.items()}

    @in_field("values")
    def numbers(self) -> dict[str, Any]:
        """`values` as the verbs take them."""
        return as_numbers(self.values)

    def fields_beyond(self, parent: type["Job"]) -> dict[str, Any]:
        """What the task adds to `parent`, which is named as the keywords of its verb."""
        own = type(self).model_fields.keys() - parent.model_fields.keys() - {"task"}
        return self.model_dump(include=own)


class SolvingJob(Job):
    """A job that solves. Every task's `run` is placed as these fields ask."""

    # None by default, so that a stored job holds them only if its author did.
    device: str | None = field_of(o.DEVICE)
    backend: str | None = field_of(replace(o.BACKEND, default=None))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if run := vars(cls).get("run"):

            @wraps(run)
            def placed_run(self: SolvingJob, context: Context) -> Result:
                with placed(self.device, self.backend):
                    return run(self, context)

            cls.run = placed_run


class TimedJob(SolvingJob):
    """A job with output times, given as `times` or as `until` and `every`."""

    times: list[Time] | None = None
    start: Time | None = field_of(o.START)
    until: Time | None = field_of(o.UNTIL)
    every: float | None = field_of(o.EVERY)
    rtol: float | None = field_of(o.RTOL)
    atol: float | None = field_of(o.ATOL)
    solver: str = field_of(o.SOLVER)
    max_steps: int | None = field_of(o.MAX_STEPS)

    def grid(self, model: "Model") -> np.ndarray:
        def days(field: str) -> float | None:
            with in_field(field):
                return cast(float | None, days_since(model.start_date, getattr(self, field), field))

        if self.times is not None:
            if self.until is not None or self.every is not None:
                message = "times: give either times, or until and every"
                raise InputError(message, code=Code.CONFLICT, field="times")
            return np.array(days("times"), float)
        first, until = days("start") or 0.0, days("until")
        last, every = first + 100 if until is None else until, self.every or 1.0
        if last <= first:
            start, end = (time_text(model.start_date, time) for time in (first, last))
            message = f"until: it must come after the start ({start}), but is {end}"
            raise InputError(message, code=Code.OUT_OF_RANGE, field="until")
        if (last - first) / every > MAX_TIMES:
            message = f"every: that makes more than {MAX_TIMES:,} output times, the limit"
            raise InputError(message, code=Code.TOO_LARGE, field="every")
        whole_steps = max(np.ceil((last - first) / every - 1e-9), 1)
        return np.append(first + every * np.arange(whole_steps), last)

    def solving(self, model: "Model") -> dict[str, Any]:
        """The keywords that every verb with output times takes."""
        options = self.model_dump(include={each.name for each in (o.START, *o.SOLVING)})
        return {"times": self.grid(model), **options}


def _content(name: str, file: str | Encoded) -> bytes:
    if isinstance(file, str):
        return file.encode(errors="replace")
    try:
        return base64.b64decode("".join(file.base64.split()), validate=True)
    except ValueError:
        message = f"files: {name!r:.60} is not base64. Send plain text as it is"
        raise InputError(message, code=Code.SYNTAX, field="files") from None


def as_numbers(values: Mapping[str, Any]) -> dict[str, Any]:
    """Work out the arithmetic in a job's values. A null in a list is NaN, and a date stays."""
    from jaxseir.formats import constant

    def convert(name: str, value: Any) -> Any:
        if isinstance(value, str):
            return value if is_date(value) else constant(value, name)
        if isinstance(value, list):
            return [np.nan if entry is None else convert(name, entry) for entry in value]
        if isinstance(value, dict):
            return {label: convert(name, entry) for label, entry in value.items()}
        return value

    return {name: convert(name, value) for name, value in values.items()}
