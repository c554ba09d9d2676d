"""Where a job's data come from, and the `data` task, which only reads them."""

import base64
import io
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, model_validator

from jaxseir.core.errors import DataError
from jaxseir.core.records import plain
from jaxseir.jobs.base import Context, Finite, Job, Positive, Strict

if TYPE_CHECKING:
    from jaxseir.data import Counts

MAX_ROWS = 1_000_000
# A server's memory is shared, so what it is sent may unpack to less than a user's own file.
MAX_REQUEST_BYTES = 128 * 2**20

Label = str | bool | int | Finite
# TOML has dates of its own, which a job keeps as text.
Time = Annotated[Finite | str, BeforeValidator(plain)]
Names = Annotated[list[str], Field(min_length=1, max_length=1000)]


class DataSource(Strict):
    """One of `file`, `text`, `base64` or `values`. The rest are `js.read_counts`'s arguments."""

    file: str | None = Field(None, description="A path. A request cannot name one")
    text: str | None = Field(None, description="The content of a text file")
    base64: str | None = Field(None, description="The bytes of any file")
    times: list[Time] | None = Field(None, max_length=MAX_ROWS, description="Numbers or dates")
    values: list[Finite | list[Finite | None] | None] | None = Field(None, max_length=MAX_ROWS)
    name: str | None = Field(None, max_length=300, description="What to call inline data")

    value: str | Names | None = Field(None, description="The column of values, or one a group")
    time: str | Names | None = Field(None, description="The column of times, or its parts")
    where: dict[str, Label | list[Label]] | None = Field(None, max_length=100)
    since: Time | None = Field(None, description="The first date or time to keep")
    until: Time | None = Field(None, description="The last date or time to keep")
    kind: Literal["incidence", "cumulative", "level"] | None = None
    period: Positive | None = Field(None, description="The length of time that a row counts")
    groups: str | None = Field(None, description="The column that names a model's groups")
    combine: Literal["sum", "mean", "last"] | None = Field(None, description="For rows of a date")
    count_rows: bool | None = Field(None, description="Whether each row is one case")
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    weeks: Literal["iso", "mmwr"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[Label] | None = Field(None, max_length=100, description="Marks of no value")
    sheet: str | int | None = Field(None, description="A sheet's name, or its number from 1")
    separator: str | None = Field(None, max_length=10)
    encoding: str | None = Field(None, max_length=40)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = (self.file, self.text, self.base64, self.values)
        if sum(given is not None for given in sources) != 1:
            raise ValueError("give one of file, text, base64, or times and values")
        if (self.times is None) != (self.values is None):
            raise ValueError("times and values go together")
        unused = self._options().keys() - {"since", "until", "kind", "period"}
        if self.values is not None and unused:
            raise ValueError(f"{min(unused)} is for files, not for times and values")
        return self

    def read(self, context: Context) -> "Counts":
        from jaxseir.data import Counts, read_counts
        from jaxseir.data.series.reader import declared

        if self.values is None:
            return read_counts(self._source(context), by=None, **self._options(), **_limit(context))
        counts = Counts(self.times, self.values, name=self.name or "value")
        return declared(replace(counts, kind=self.kind, period=self.period), self.since, self.until)

    def read_by(self, by: str, context: Context) -> "dict[str, Counts]":
        """One series for each value of the column `by`."""
        from jaxseir.data import read_counts

        if self.values is not None:
            raise DataError("by: times and values have no columns. Give a file or its text")
        return read_counts(self._source(context), by=by, **self._options(), **_limit(context))

    def _options(self) -> dict[str, Any]:
        sources = {"file", "text", "base64", "times", "values", "name"}
        return self.model_dump(exclude=sources, exclude_none=True)

    def _source(self, context: Context) -> Any:
        if self.file is not None:
            from jaxseir.data.io.sources import refuse_address

            refuse_address(self.file)
            return context.path(self.file, "file")
        if self.text is not None:
            content: Any = io.StringIO(self.text)
        else:
            try:
                encoded = "".join((self.base64 or "").split())
                content = io.BytesIO(base64.b64decode(encoded, validate=True))
            except ValueError:
                raise DataError("base64: this is not base64. Send plain text as text") from None
        content.name = self.name or "the data"
        return content


def _limit(context: Context) -> dict[str, Any]:
    return {"max_bytes": MAX_REQUEST_BYTES} if context.folder is None else {}


class DataJob(Job):
    """Read data, and show how they were read. It needs no model."""

    task: Literal["data"] = "data"
    model: str | dict[str, JsonValue] = ""
    data: DataSource

    def run(self, context: Context) -> "Counts":
        return self.data.read(context)

    def restore(self, data: Mapping[str, Any], context: Context) -> "Counts":
        from jaxseir.data import Counts

        return Counts.from_dict(data)


JOBS = (DataJob,)
