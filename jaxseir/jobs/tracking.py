"""The `track` task: from a file of many places to their forecasts."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, JsonValue, model_validator

from jaxseir.core.errors import Code, DataError, InputError, in_field, warn
from jaxseir.core.options import SEED
from jaxseir.core.records import Record
from jaxseir.inference import options as fitting
from jaxseir.inference.filtering import options as o
from jaxseir.jobs.base import Context, Positive, SolvingJob, Strict, as_numbers, field_of
from jaxseir.jobs.data import Time, size_limit
from jaxseir.jobs.inference import Origins, Share
from jaxseir.jobs.scoring import Labels, TableSource, baseline_of, opened
from jaxseir.jobs.series import Delay, Names, SeriesSource

if TYPE_CHECKING:
    from jaxseir.data import Counts
    from jaxseir.inference.filtering.tracks import Tracks
    from jaxseir.inference.forecast.scores import Backtest
    from jaxseir.inference.observation.series import Series
    from jaxseir.jobs.submission import Submission

_SETTINGS = {"likelihood", "method", "members", "step", "start", "delay", "priors", "drift"}


class Span(Strict):
    """Every row from one time to another, both included."""

    since: Time
    until: Time


class Places(NamedTuple):
    """Each place's series and its own values, and why any is left out."""

    data: "dict[str, dict[str, Series]]"
    each: dict[str, Record]
    failed: dict[str, str]

    @property
    def finest(self) -> "Counts":
        """The series whose rows are closest, and of those the one that goes on longest."""
        every = (series.counts for own in self.data.values() for series in own.values())
        return min(every, key=lambda counts: (counts.spacing, -counts.times[-1].astype(float)))


class TrackJob(SolvingJob):
    """Follow each place's data with a filter, and forecast as a hub asks."""

    gives = "jaxseir.jobs.submission:Submission"
    task: Literal["track"] = "track"
    model: str | dict[str, JsonValue] = ""
    track: str | dict[str, JsonValue] | None = Field(
        None, description="A saved track or its path, in place of a model. Data update it"
    )
    data: dict[str, SeriesSource] = Field(
        default_factory=dict, max_length=50, description="By the flow or compartment observed"
    )
    by: str | None = Field(None, description="A column, to track the rows of each of its labels")
    location: str = Field("", max_length=200, description="Without by: the place's name")
    exclude: Labels = Field(default_factory=list, description="Labels to leave out")
    each: dict[str, dict[str, JsonValue]] = Field(
        default_factory=dict, description="Each label's own values"
    )
    each_table: TableSource | None = Field(None, description="A table with a row for each label")
    each_columns: dict[str, str] = Field(
        default_factory=dict, max_length=400, description='Its columns, as in N = "population"'
    )
    priors: dict[str, str] | None = Field(None, description="In place of the model's own")
    drift: Names | dict[str, JsonValue] | None = Field(
        None, description="In place of the model's own: a table, or names for the data to choose"
    )
    variants: list[dict[str, JsonValue]] | None = Field(
        None, max_length=20, description="Sets of values and priors, whose forecasts are averaged"
    )
    likelihood: str = field_of(fitting.LIKELIHOOD)
    method: str = field_of(o.METHOD)
    members: int | None = field_of(o.MEMBERS)
    step: float | None = field_of(o.STEP)
    start: Time | None = None
    delay: Delay | None = Field(None, description="A time, a distribution, or probabilities")
    seed: int = field_of(SEED)
    horizon: Positive = Field(28, description=fitting.HORIZON.help)
    what_if: dict[str, JsonValue] = Field(
        default_factory=dict, description='Values from the last row on, as in "0.7 * beta"'
    )
    quantiles: list[Share] | None = Field(None, max_length=200, description="The hubs' 23")
    samples: bool = Field(False, description="Add 100 sample trajectories to the table")
    target: str | None = Field(None, max_length=200)
    reference_date: Time | None = Field(None, description="By default, the row after the last")
    keep_tracks: bool = Field(False, description="Store the tracks in the result, to update them")
    backtest: Origins | Span | Annotated[list[Time], Field(max_length=200)] | None = Field(
        None, description="Earlier origins: a count, a list, or since and until"
    )
    published: TableSource | None = Field(None, description="For it: the data as first published")
    truth: TableSource | None = Field(None, description="For it: final counts, if not the data")
    baseline: TableSource | None = Field(None, description="For it: another forecaster's table")
    baseline_model: str | None = Field(None, description="The model's name in that table")

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        given = self.model_dump(exclude_defaults=True, exclude={"track", "data"}).keys()
        fixed = _SETTINGS | {"model", "infected", "values", "variants", "each", "each_table"}
        scored = {"published", "truth", "baseline", "baseline_model"}
        for wrong, problem in (
            (self.track is not None and given & fixed, "a saved track keeps its own. Leave it out"),
            (self.track is None and {"model"} - given, "give one, or a saved track"),
            (self.track is None and not self.data and {"data"}, "give at least one series"),
            (self.backtest is None and given & scored, "it is for a backtest, so ask for one"),
            (not self.baseline and given & {"baseline_model"}, "give the baseline's table too"),
            (self.each_table and {"each_columns"} - given, 'name them, as in N = "population"'),
            (self.each_columns and {"each_table"} - given, "give the table of each_columns"),
            (self.by and given & {"location"}, "with by, each place is named by its label"),
        ):
            if isinstance(wrong, set) and wrong:
                raise InputError(f"{min(wrong)}: {problem}", code=Code.CONFLICT, field=min(wrong))
        return self

    def run(self, context: Context) -> "Submission":
        from jaxseir.inference.filtering.tracking import track_many
        from jaxseir.jobs.submission import Submission

        tracks, places = self.saved(context), self.places(context)
        self.check(places, context)
        for label, why in places.failed.items():
            warn(f"{label} is left out: {why}")
        if tracks is None:
            options = self.model_dump(include=_SETTINGS | {"variants", "seed"})
            options |= {"each": places.each or None, "progress": context.progress}
            tracks = track_many(self.load_model(context), places.data, self.numbers(), **options)
        elif places.data:
            tracks = tracks.update(places.data, progress=context.progress)
        options = self.model_dump(include={"quantiles", "seed"}, exclude_none=True)
        ahead = tracks.forecast(self.horizon, self.what_if, **options)
        gone = {*places.failed, *self.exclude}
        submission = Submission(
            {label: own for label, own in ahead.items() if label not in gone},
            {**ahead.failed, **places.failed},
            **self.model_dump(include={"target", "reference_date", "samples", "keep_tracks"}),
            backtest=self._backtest(tracks, places, context),
            _tracks=tracks,
        )
        submission.to_hubverse()  # Its warnings belong to the run.
        return submission

    @in_field("track")
    def saved(self, context: Context) -> "Tracks | None":
        from jaxseir.inference.filtering.tracking import load_track, reopen
        from jaxseir.inference.filtering.tracks import Tracks

        if self.track is None:
            return None
        given = self.track
        named = isinstance(given, str)
        found = load_track(context.path(given, "track")) if named else reopen(given, "track")
        return found if isinstance(found, Tracks) else Tracks._of(found)

    def saved_question(self) -> "tuple[list[str | Record], int, int | None]":
        """An inline track's models, and how many places and members it has, with none opened."""
        if not isinstance(self.track, dict):
            return [], 0, None
        try:
            stored: Record = self.track
            stored = stored.get("result", stored)
            asked = stored.get("tracks", stored)["tracked"]
            models = [variant["model"] for variant in asked["variants"]]
            members = o.MEMBERS.check(asked["settings"]["members"])
            if models and all(isinstance(model, str | dict) for model in models):
                return models, len(asked["places"]), members
        except (AttributeError, KeyError, TypeError):
            pass
        raise InputError("track: it is not a saved track that holds its model", field="track")

    def numbers_kept(self, places: Places, states: int) -> int:
        """About how many the ensembles and the forecasts hold, for a server's limit."""
        models, saved, members = self.saved_question()
        usual = np.clip(o.MEMBERS_EACH * states, *o.KALMAN_MEMBERS)
        members = members or self.members or int(usual)
        variants = len(models or self.variants or [self.model])
        rows = self.horizon / (places.finest.spacing if places.data else 1) * max(len(self.data), 1)
        each = members * states + o.DRAWS.default * (states + math.ceil(rows))
        return max(len(places.data), saved) * variants * each

    def places(self, context: Context) -> Places:
        """Read the data and each place's values. A place whose own rows are bad is left out."""
        from jaxseir.data.columns import read_each
        from jaxseir.data.long import matched

        data, failed = {}, {}
        for name, source in self.data.items():
            with in_field(f"data.{name}"):
                read, faults = self._read(source, context)
            failed |= faults
            for label, series in read.items():
                data.setdefault(label, {})[name] = series
        unwanted = matched(self.exclude, {*data, *failed}).values()
        labels = [label for label in data if label not in failed and label not in unwanted]
        with in_field("each"):
            each = {label: as_numbers(values) for label, values in self.each.items()}
        if self.each_table and labels:
            table, by = opened(self, "each_table", context), self.by or "location"
            with in_field("each_table"):
                own, lacking = read_each(
                    table, labels, by, self.each_columns, **size_limit(context)
                )
            each = {**each, **{label: own[label] | each.get(label, {}) for label in own}}
            labels, failed = [*own], failed | lacking
        if self.data and not labels:
            why = next((f". {label}: {why}" for label, why in failed.items()), "")
            raise DataError(f"no place is left to track{why}", field="data")
        each = {label: own for label, own in each.items() if label in labels or label not in data}
        failed = {label: why for label, why in failed.items() if label not in unwanted}
        return Places({label: data[label] for label in labels}, each, failed)

    def _read(
        self, source: SeriesSource, context: Context
    ) -> "tuple[dict[str, Series], dict[str, str]]":
        if self.by is None:
            return {self.location: source.series(context)}, {}
        try:
            return source.series_by(self.by, context), {}
        except DataError as error:
            read, faults = error._salvage or ({}, {})
            if not read or source._of_trials():
                raise
            return {
                label: source._series(own, source.trials) for label, own in read.items()
            }, faults

    def check(self, places: Places, context: Context) -> None:
        """Refuse a mistake in what follows the filter, before the wait for it."""
        from jaxseir.data.long import as_days
        from jaxseir.data.truth import ends_of
        from jaxseir.inference.forecast.hubverse import reference_day
        from jaxseir.inference.forecast.origins import as_origins
        from jaxseir.inference.forecast.prediction import MAX_ROWS

        for field in ("published", "truth", "baseline"):
            opened(self, field, context)
        if not places.data:
            return
        counts = places.finest
        if not 1 <= self.horizon / counts.spacing + 1e-9 < MAX_ROWS + 1:
            raise InputError(
                f"horizon is a length of time (days, with dates), and must hold 1 to {MAX_ROWS:,} "
                f"rows, which come every {counts.spacing:g}. It is {self.horizon:g}",
                code=Code.OUT_OF_RANGE,
                field="horizon",
            )
        last = ends_of(counts)[-1]
        reference_day(self.reference_date, last, [(as_days(last).item(), counts.spacing)])
        if self.backtest is not None and self.track is None:
            with in_field("backtest"):
                origins = self._origins(places)
                as_origins({**places.data}, self.horizon, origins, to_the_end=bool(self.truth))

    def _origins(self, places: Places) -> Any:
        from jaxseir.data.series.counts import as_times
        from jaxseir.data.truth import ends_of

        if not isinstance(span := self.backtest, Span):
            return span
        ends = ends_of(places.finest) if places.data else np.zeros(0)
        first, last = as_times([span.since, span.until])
        if ends.dtype != first.dtype or not (ends := ends[(ends >= first) & (ends <= last)]).size:
            message = f"backtest: no row of the data lies from {span.since} to {span.until}"
            raise InputError(message, code=Code.OUT_OF_RANGE, field="backtest")
        return ends

    def _backtest(self, tracks: "Tracks", places: Places, context: Context) -> "Backtest | None":
        if self.backtest is None:
            return None
        tables = {name: opened(self, name, context) for name in ("published", "truth")}
        tables["baseline"] = baseline_of(self, self.baseline_model, context)
        options = {"seed": self.seed, "progress": context.progress}
        return tracks.backtest(self.horizon, self._origins(places), **tables, **options)


JOBS = (TrackJob,)
