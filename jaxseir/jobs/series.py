"""An observed series in a job."""

import math
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from jaxseir.core.errors import Code, InputError
from jaxseir.inference import options as o
from jaxseir.jobs.base import (
    Context,
    Finite,
    Positive,
)
from jaxseir.jobs.data import DataSource, Time

if TYPE_CHECKING:
    from jaxseir.data.series.counts import Counts
    from jaxseir.inference.observation.series import Series

Delay = Finite | str | Annotated[list[Finite], Field(max_length=400)]
Names = Annotated[list[str], Field(max_length=400)]


class SeriesSource(DataSource):
    """Where a series comes from, and the fields of `js.Series`."""

    output: str | None = Field(None, description="What was observed, by default the series' name")
    likelihood: str | None = Field(None, description=o.LIKELIHOOD.help)
    delay: Delay | None = None
    group: str | Names | None = Field(None, description="The model's groups that were observed")
    trials: str | Positive | list[Finite | list[Finite | None] | None] | list[str] | None = Field(
        None, description="How many were tested: a column of the same file, a number, or a list"
    )
    of: str | Positive | None = Field(None, description="What the output is a share of")
    as_of: Time | None = Field(None, description="When rows that are dated by event were read")
    reporting: str | None = Field(None, description="The model's definition of the share reported")

    def series(self, context: Context) -> "Series":
        column = self._of_trials()
        return self._series(self.read(context), column.read(context) if column else self.trials)

    def series_by(self, by: str, context: Context) -> "dict[str, Series]":
        """One for each label of the column `by`."""
        column = self._of_trials()
        trials = column.read_by(by, context) if column else {}
        each = self.read_by(by, context).items()
        return {
            label: self._series(counts, trials.get(label, math.nan) if column else self.trials)
            for label, counts in each
        }

    def _of_trials(self) -> DataSource | None:
        """The same rows of the same file, if the trials are among its columns."""
        first = self.trials[0] if isinstance(self.trials, list) and self.trials else self.trials
        if not isinstance(first, str):
            return None
        if self.values is not None:
            message = "trials: times and values have no columns. Give the trials as a list"
            raise InputError(message, code=Code.CONFLICT, field="trials")
        return self.model_copy(update={"value": self.trials})

    def _series(self, counts: "Counts", trials: object) -> "Series":
        from jaxseir.inference.observation.series import Series

        own = SeriesSource.model_fields.keys() - DataSource.model_fields.keys() - {"trials"}
        return Series(counts, trials=trials, **self.model_dump(include=own))
