"""Where a job's data come from, and the `data` task, which only reads them."""

import base64
import io
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, create_model, model_validator

from jaxseir.core.errors import Code, DataError
from jaxseir.core.options import Option
from jaxseir.core.records import Record, plain
from jaxseir.data.options import READING
from jaxseir.jobs.base import Context, Finite, Job, Positive, Strict

if TYPE_CHECKING:
    from jaxseir.data import Counts

MAX_ROWS = 1_000_000
# A server's memory is shared, so what it is sent may unpack to less than a user's own file.
MAX_REQUEST_BYTES = 128 * 2**20

Label = str | bool | int | Finite
# TOML has dates of its own, which a job keeps as text.
Time = Annotated[Finite | str, BeforeValidator(plain)]
Cell = Finite | Annotated[str, Field(pattern=r"^(<|<=|≤) ?[0-9.]{1,20}$")] | None
Limits = tuple[Finite | None, Finite | None]
Names = Annotated[list[str], Field(min_length=1, max_length=1000)]
# Where a field takes more than its option's flag does, or has a limit on its size.
_TYPES = {
    **dict.fromkeys(("value", "time"), str | Names),
    **dict.fromkeys(("since", "until"), Time),
    "where": Annotated[dict[str, Label | list[Label]], Field(max_length=100)],
    "period": Positive,
    "missing": Annotated[list[Label], Field(max_length=100)],
    "sheet": str | int,
    "separator": Annotated[str, Field(max_length=10)],
    "encoding": Annotated[str, Field(max_length=40)],
}


def _field(option: Option) -> tuple[object, object]:
    kind: Any = Literal[option.choices] if option.choices else _TYPES.get(option.name, option.kind)
    return kind | None, Field(option.default, description=option.help)


_INLINE = ("period", "kind", "since", "until", "dated_by", "absent")
_FIELDS: Record = {option.name: _field(option) for option in READING}


class DataSource(create_model("Reading", __base__=Strict, **_FIELDS)):
    """One of `file`, `text`, `base64` or `values`. The rest are `js.read_counts`'s arguments."""

    file: str | None = Field(None, description="A path. A request cannot name one")
    text: str | None = Field(None, description="The content of a text file")
    base64: str | None = Field(None, description="The bytes of any file")
    times: list[Time] | None = Field(None, max_length=MAX_ROWS, description="Numbers or dates")
    values: list[Cell | list[Cell]] | None = Field(None, max_length=MAX_ROWS)
    censored: list[Limits | list[Limits]] | None = Field(
        None, max_length=MAX_ROWS, description="The least and the most of each value, or nulls"
    )
    spans: list[tuple[Time, Time]] | None = Field(
        None, max_length=MAX_ROWS, description="Each row counts from after one time up to another"
    )
    name: str | None = Field(None, max_length=300, description="What to call inline data")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = (self.file, self.text, self.base64, self.values)
        if sum(given is not None for given in sources) != 1:
            raise ValueError("give one of file, text, base64, or times and values")
        if (self.times is None) != (self.values is None):
            raise ValueError("times and values go together")
        unused = self._options().keys() - _INLINE
        if self.values is not None and unused:
            raise ValueError(f"{min(unused)} is for files, not for times and values")
        if self.spans is not None and self._options().keys() & {"dated_by", "absent"}:
            raise ValueError("spans say when each row counts, so dated_by and absent have no use")
        return self

    def read(self, context: Context) -> "Counts":
        from jaxseir.data import Counts, read_counts
        from jaxseir.data.parse.dates import Times
        from jaxseir.data.series.periods import Dating, dated
        from jaxseir.data.series.reader import declared

        if self.values is None:
            source = self._source(context)
            counts = read_counts(source, by=None, **self._options(), **size_limit(context))
            stated = self.model_dump(include={"spans", "censored"}, exclude_none=True)
            return replace(counts, **stated) if stated else counts
        period, kind, since, until, dated_by, absent = map(self._options().get, _INLINE)
        name = self.name or "value"
        more = {"name": name, "spans": self.spans, "censored": self.censored}
        counts = Counts(self.times, self.values, period, kind, **more)
        if dated_by or absent:
            timeline = Times(counts.times.astype(float), "day" if counts.dated else None)
            counts = dated(counts, timeline, None, Dating(period, dated_by, absent == "zero"))
        return declared(counts, since, until)

    def read_by(self, by: str, context: Context) -> "dict[str, Counts]":
        """One series for each value of the column `by`."""
        from jaxseir.data import read_counts

        if self.values is not None:
            message = "by: times and values have no columns. Give a file or its text"
            raise DataError(message, code=Code.CONFLICT, field="by")
        if self.spans is not None or self.censored is not None:
            message = "by: spans and censored are for one series. Give them in the file"
            raise DataError(message, code=Code.CONFLICT, field="by")
        return read_counts(self._source(context), by=by, **self._options(), **size_limit(context))

    def _options(self) -> Record:
        return self.model_dump(include={*_FIELDS}, exclude_none=True)

    def _source(self, context: Context) -> Path | io.StringIO | io.BytesIO:
        if self.file is not None:
            from jaxseir.data.io.sources import refuse_address

            refuse_address(self.file)
            return context.path(self.file, "file")
        if self.text is not None:
            content = io.StringIO(self.text)
        else:
            try:
                encoded = "".join((self.base64 or "").split())
                content = io.BytesIO(base64.b64decode(encoded, validate=True))
            except ValueError:
                message = "base64: this is not base64. Send plain text as text"
                raise DataError(message, code=Code.SYNTAX, field="base64") from None
        content.name = self.name or "the data"
        return content


def size_limit(context: Context) -> dict[str, int]:
    """As a reader's keyword: the lower limit of a request, or none for a user's own job."""
    return {"max_bytes": MAX_REQUEST_BYTES} if context.folder is None else {}


class DataJob(Job):
    """Read data, and show how they were read. It needs no model."""

    gives = "jaxseir.data:Counts"
    task: Literal["data"] = "data"
    model: str | dict[str, JsonValue] = ""
    data: DataSource

    def run(self, context: Context) -> "Counts":
        return self.data.read(context)


JOBS = (DataJob,)
