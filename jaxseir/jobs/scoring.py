"""The `score` task, and the tables that it shares with backtests."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, JsonValue, model_validator

from jaxseir.core.errors import Code, DataError, in_field
from jaxseir.jobs.base import Context, Finite, Job, Strict
from jaxseir.jobs.data import DataSource, Label, Time, size_limit

if TYPE_CHECKING:
    from jaxseir.inference.forecast.scores import Scores

Labels = Annotated[list[str], Field(max_length=10_000)]


class TableSource(Strict):
    """One of `file`, `text`, `base64` or `table`. A path or a table's columns will do for it."""

    file: str | None = Field(None, description="A path. A request cannot name one")
    text: str | None = Field(None, description="The content of a text file")
    base64: str | None = Field(None, description="The bytes of any file")
    table: dict[str, list[Label | None]] | None = Field(None, description="Its columns, by name")
    name: str | None = Field(None, max_length=300, description="What to call an inline file")

    @model_validator(mode="before")
    @classmethod
    def _in_full(cls, given: object) -> object:
        if (
            isinstance(given, Mapping)
            and given
            and all(isinstance(v, list) for v in given.values())
        ):
            return {"table": given}
        return {"file": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(each is not None for each in (self.file, self.text, self.base64, self.table)) != 1:
            raise ValueError("give one of file, text, base64 or table")
        return self

    def opened(self, context: Context) -> object:
        """What the readers take. It is a path only where the job may read files."""
        if self.table is None:
            own = self.model_dump(include={"file", "text", "base64", "name"})
            return DataSource(**own)._source(context)
        import pandas as pd

        if len({len(column) for column in self.table.values()}) > 1:
            raise DataError("the table's columns differ in length", code=Code.WRONG_SHAPE)
        return pd.DataFrame(self.table)


def opened(job: Job, field: str, context: Context) -> object:
    """The table in a job's field, or None."""
    with in_field(field):
        source = getattr(job, field)
        return source and source.opened(context)


def baseline_of(job: Job, name: str | None, context: Context) -> object:
    """A name is never handed on as text, which a reader might take for a path."""
    from jaxseir.inference.forecast.quantiles import OneModel

    table = opened(job, "baseline", context)
    return None if name is None and table is None else OneModel(name, table)


class ScoreJob(Job):
    """Score anyone's hubverse table. It needs no model."""

    gives = "jaxseir.inference.forecast.scores:Scores"
    task: Literal["score"] = "score"
    model: str | dict[str, JsonValue] = ""
    forecasts: TableSource | Annotated[list[TableSource], Field(min_length=1, max_length=20_000)]
    truth: TableSource | None = Field(None, description="A table of date, location and value")
    data: DataSource | None = Field(None, description="The truth, in any other layout")
    by: str | None = Field(None, description="The column of locations in data")
    baseline: TableSource | None = Field(None, description="Another table. By default it is flat")
    baseline_model: str | None = Field(None, description="Its name there, or in the forecasts")
    target: str | None = None
    since: Time | None = Field(None, description="The first reference date")
    until: Time | None = Field(None, description="The last reference date")
    horizons: list[Finite] | None = Field(None, max_length=5000)
    exclude: Labels = Field(default_factory=list, description="Locations to leave out")

    @model_validator(mode="after")
    def _has_one_truth(self) -> Self:
        if (self.truth is None) == (self.data is None) or (self.by and self.data is None):
            raise ValueError("give either truth, or data and its by")
        return self

    def run(self, context: Context) -> "Scores":
        from jaxseir.inference.forecast.scoring import score

        forecasts, truth, baseline = self.sources(context)
        if self.data is not None:
            truth = self.data.read_by(self.by, context) if self.by else self.data.read(context)
        options = self.model_dump(include={"target", "since", "until", "horizons", "exclude"})
        options |= size_limit(context)
        return score(forecasts, truth, baseline, **options, progress=context.progress)

    def sources(self, context: Context) -> tuple[list[object], object, object]:
        """The forecasts, the truth and the baseline, unread."""
        tables = self.forecasts if isinstance(self.forecasts, list) else [self.forecasts]
        with in_field("forecasts"):
            forecasts = [table.opened(context) for table in tables]
        baseline = baseline_of(self, self.baseline_model, context)
        return forecasts, opened(self, "truth", context), baseline


JOBS = (ScoreJob,)
