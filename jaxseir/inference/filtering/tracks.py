"""The result of `js.track_many`."""

import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError, SolveError, unknown_name, warn
from jaxseir.core.files import save_json
from jaxseir.core.progress import Progress
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.data.messages import counted, some
from jaxseir.inference.filtering import forecasting, revising, stored
from jaxseir.inference.filtering.options import BACKTEST_DRAWS, DRAWS
from jaxseir.inference.filtering.question import Followed
from jaxseir.inference.filtering.track import Track
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.forecast.forecasts import PLACES_SHOWN, Forecasts
from jaxseir.inference.forecast.scores import Backtest
from jaxseir.inference.options import ORIGINS
from jaxseir.model.model import Model
from jaxseir.stats.scores import LEVELS


class Tracks(Result, Mapping[Hashable, Track]):
    """A `Track` for each place, by its name. Its methods do for all places what a track's do."""

    def __init__(self, followed: Followed) -> None:
        self._followed = followed

    @classmethod
    def _of(cls, track: Track) -> "Tracks":
        """Just one, under the name of its location."""
        question, places, filters, _ = track._followed
        name = track._location
        return cls(Followed(question, {name: places[""]}, {name: filters[""]}, {}))

    @property
    def failed(self) -> dict[Hashable, str]:
        """Why each place that was left out has no track."""
        return dict(self._followed.failed)

    def __getitem__(self, name: Hashable) -> Track:
        if name in self._followed.failed:
            raise SolveError(f"{name} has no track: {self._followed.failed[name]}")
        if name not in self:
            raise unknown_name("place", name, map(str, self))
        return Track(self._followed.only(name), str(name))

    def __contains__(self, name: object) -> bool:
        return name in self._followed.filters

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._followed.filters)

    def __len__(self) -> int:
        return len(self._followed.filters)

    def forecast(
        self,
        horizon: float,
        values: Mapping[str, object] | None = None,
        *,
        quantiles: Sequence[float] = LEVELS,
        n: int = DRAWS.default,
        seed: int | None = 0,
    ) -> Forecasts:
        """Each place's forecast, with `to_hubverse()` and `plot()`. See `Track.forecast`."""
        request, (question, _, filters, _) = (
            forecasting.as_request(horizon, values, n, seed),
            self._followed,
        )
        found = forecasting.forecasts(question, filters, request, quantiles)
        sound = {name: each for name, each in found.items() if isinstance(each, Forecast)}
        if failed := {name: str(error) for name, error in found.items() if name not in sound}:
            name, why = next(iter(failed.items()))
            if not sound:
                raise SolveError(f"no place could be forecast. {name}: {why}")
            warn(f"left out {some(map(str, failed))}. See `failed`. {name}: {why}")
        return Forecasts(sound, self.failed | failed)

    def backtest(
        self,
        horizon: float,
        origins: int | Sequence[object] = ORIGINS.default,
        *,
        published: object = None,
        baseline: object = None,
        truth: object = None,
        n: int = BACKTEST_DRAWS.default,
        seed: int | None = 0,
        progress: Progress = False,
    ) -> Backtest:
        """One backtest of all places. The arguments are those of `Track.backtest`."""
        request = forecasting.as_request(horizon, None, n, seed)
        tables = {"published": published, "baseline": baseline, "truth": truth}
        return forecasting.backtest(self._followed, origins, request, progress, **tables)

    def update(self, data: Mapping[Any, object], *, progress: Progress = False) -> "Tracks":
        """New tracks, with these rows for each place that is named. A failed one may recover."""
        if not isinstance(data, Mapping):
            message = "data must map places to their rows, as in {'06': {'admission': counts}}"
            raise InputError(message, code=Code.WRONG_TYPE, field="data")
        return Tracks(revising.updated(self._followed, data, progress))

    def summary(self) -> str:
        rows, said = [], []
        for name, track in islice(self.items(), PLACES_SHOWN):
            first = next(iter(track.series.values()))
            last = (float(number(np.sum(a[-1]), 4)) for a in (first.observed, first.expected))
            rows.append((str(name), len(first.times), *last, round(track.log_likelihood, 2)))
            said += [f"{name}: warning: {text}" for text in track.warnings]
        observed = next(iter(self._followed.filters.values()))[0].observed
        lines = [
            f"Tracks of {self._followed.question.name} in {counted(len(self), 'place')}, "
            f"up to {observed.clock.words(observed.last)}",
            columns(("", "rows", "last", "expected", "log-likelihood"), rows),
            *[f"and {len(self) - len(rows):,} more"] * (len(self) > len(rows)),
        ]
        return "\n".join([*lines, *said, *(f"{k} failed: {why}" for k, why in self.failed.items())])

    def _table(self) -> list[Mapping[str, object]]:
        return [{"location": name, **row} for name, each in self.items() for row in each._table()]

    def to_dict(self) -> Record:
        """Plain data for JSON, with the data and the model, from which `from_dict` reopens it."""
        failed = {str(name): why for name, why in self.failed.items()}
        return {"locations": [*map(str, self)], "failed": failed} | stored.written(self._followed)

    @classmethod
    def from_dict(cls, data: Record, model: Model | None = None) -> "Tracks":
        """The tracks that `to_dict` gave. `model` is for one that it could not hold."""
        return cls(stored.read(data, model))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `js.load_track` opens."""
        save_json(self.to_dict(), path)
