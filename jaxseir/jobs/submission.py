"""What the `track` task gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from jaxseir.core.errors import Code, InputError
from jaxseir.core.records import Record, plain, revive
from jaxseir.inference.filtering.tracking import reopen
from jaxseir.inference.filtering.tracks import Tracks
from jaxseir.inference.forecast.forecasts import Forecasts
from jaxseir.inference.forecast.hubverse import OUTPUT_TYPES
from jaxseir.inference.forecast.scores import Backtest

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Submission(Forecasts):
    """Each place's forecast, with the `tracks` that made them and any `backtest`.

    `target`, `reference_date` and `samples` are the job's, and the defaults of `to_hubverse`.
    The tracks are large, so they are stored only with `keep_tracks`.
    """

    target: str | None = None
    reference_date: str | float | None = None
    samples: bool = False
    backtest: Backtest | None = None
    keep_tracks: bool = False
    # The tracks themselves, or their stored form until they are needed.
    _tracks: Tracks | Record | None = None

    @cached_property
    def tracks(self) -> Tracks:
        if self._tracks is None:
            message = "this result was stored without its tracks. Give the job keep_tracks = true"
            raise InputError(message, code=Code.MISSING, field="keep_tracks")
        found = self._tracks if isinstance(self._tracks, Tracks) else reopen(self._tracks, "it")
        assert isinstance(found, Tracks)
        return found

    def to_hubverse(
        self,
        target: str | None = None,
        reference_date: object = None,
        *,
        output_type: "str | Sequence[str] | None" = None,
    ) -> "pd.DataFrame":
        reference = self.reference_date if reference_date is None else reference_date
        types = output_type or (OUTPUT_TYPES if self.samples else "quantile")
        return super().to_hubverse(target or self.target, reference, output_type=types)

    def summary(self) -> str:
        return "\n\n".join(
            [super().summary(), *([self.backtest.summary()] if self.backtest else [])]
        )

    def to_dict(self) -> Record:
        if not self.keep_tracks:
            return plain(self)
        tracks = self._tracks.to_dict() if isinstance(self._tracks, Tracks) else self._tracks
        return plain(self) | {"tracks": tracks}

    @classmethod
    def from_dict(cls, data: Record) -> "Submission":
        return revive(cls, data, _tracks=data.get("tracks"))
