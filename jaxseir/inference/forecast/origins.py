"""A backtest's origins, and the data as they were known at each."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field, unknown_name, warn
from jaxseir.data.long import as_days, from_days, matched
from jaxseir.data.messages import counted, moment, quoted, some
from jaxseir.data.series.counts import Counts, by_group
from jaxseir.data.truth import Reports, Truth, ends_of, groups_of, read_truth
from jaxseir.inference.observation.series import Clock, Series
from jaxseir.inference.options import ORIGINS
from jaxseir.stats.families import as_family

Places = Mapping[Hashable, Mapping[str, Series]]


@dataclass(frozen=True, eq=False)
class Case:
    """One forecast that a backtest asks for.

    Attributes:
        origin: A date or a time, as the data's are.
        revised: Whether what was known then differs from the first rows of the data: it was
            published otherwise, or a later correction is taken off those rows.
        known: Each series that had a value by then, and its values up to the origin.
    """

    place: Hashable
    origin: np.datetime64 | float
    revised: bool
    known: dict[str, tuple[Series, np.ndarray]]

    @cached_property
    def data(self) -> dict[str, Series]:
        """Each of those series as it was known."""
        return {name: _first_rows(*pair) for name, pair in self.known.items()}


@in_field("origins")
def as_origins(places: Places, horizon: float, origins: object, *, to_the_end: bool) -> np.ndarray:
    """In days from 1970, if they are dates. With `to_the_end`, the last row may be one."""
    every = [series.counts for data in places.values() for series in data.values()]
    ends = [as_days(ends_of(counts)) for counts in every]
    first, last = min(own[0] for own in ends), max(own[-1] for own in ends)
    if isinstance(origins, str) or not hasattr(origins, "__len__"):
        count, begins = ORIGINS.given(origins), first - min(counts.spacing for counts in every)
        # A horizon apart if they fit in the later two thirds of the data, and else closer.
        earliest, latest = begins + (last - begins) / 3, last - horizon
        if latest < earliest:
            raise InputError("the data are too short for this horizon. Give origins as a list")
        wanted = np.linspace(max(earliest, latest - (count - 1) * horizon), latest, count)
        wanted[-1], rows = latest, max(ends, key=len)
        return np.unique(rows[np.maximum(np.searchsorted(rows, wanted + 1e-9, "right") - 1, 0)])
    dated = every[0].dated
    clock, zero = (Clock(from_days(first, dated)[()]), first) if dated else (Clock(None), 0)
    cuts = np.unique([zero + clock.read(origin, "an origin") for origin in origins])  # pyright: ignore
    if (
        not 0 < len(cuts) <= ORIGINS.high
        or cuts[-1] > last
        or (cuts[-1] == last and not to_the_end)
    ):
        raise InputError(
            f"give 1 to {ORIGINS.high} origins, all before the last row, "
            f"{moment(from_days(last, dated)[()])}"
        )
    return cuts


class Tables:
    """A backtest's `truth` or `published`: one table, or one for each of some series."""

    def __init__(self, source: object, places: Places, field: str) -> None:
        names = {name: each.counts for data in places.values() for name, each in data.items()}
        self.tables: dict[str, Truth] = {}
        self.labels: dict[str, dict[str, str]] = {}
        if source is None:
            return
        with in_field(field):
            if not (isinstance(source, Mapping) and source.keys() & names.keys()):
                if len(names) > 1:
                    example = f"{{{next(iter(names))!r}: table}}"
                    raise InputError(f"{field}: say which series it is of, as in {example}")
                source = dict.fromkeys(names, source)
            for name, given in source.items():
                if name not in names:
                    raise unknown_name("series", name, names)
                table = read_truth(given, versioned=field == "published")
                if table.dated != names[name].dated:
                    raise DataError(f"of {field} and the data, one has dates and one has numbers")
                self.tables[name], self.labels[name] = table, _labels(places, table, field)

    def columns(
        self, place: Hashable, name: str, like: Counts, as_of: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values of a place's series as it stood, with the groups of `like`."""
        reports, label = self.tables[name].reports, self.labels[name].get(str(place), "")
        none = Reports(*np.zeros((3, 0)))
        columns = [reports.get((label, group), none).known(as_of) for group in groups_of(like)]
        days = np.unique(np.concatenate([times for times, _ in columns]))
        values = np.column_stack([on_times(*column, days) for column in columns])
        return days, values.reshape(len(days), *like.values.shape[1:])

    def final(self, place: Hashable, name: str, own: Counts) -> Counts:
        """A place's series as its table has it, or its `own` counts if there is no table."""
        if name not in self.tables:
            return own
        days, values = self.columns(place, name, own)
        if not len(days):
            return replace(own, values=own.values * np.nan)
        times = from_days(days, own.dated)
        spans = None if own.spans is None else times[:, None] + (own.spans[0] - own.times[0])
        return replace(own, times=times, values=values, spans=spans, before=None)


def _labels(places: Places, table: Truth, field: str) -> dict[str, str]:
    names, known = [str(place) for place in places], table.locations
    if len(names) == len(known) == 1 and "" in (*names, *known):
        return {names[0]: known[0]}
    if not (found := matched(names, known)):
        advice = "Give the rows of one" if names == [""] else f"The data have {some(names)}"
        message = f"{field} has the locations {some(map(quoted, known))}. {advice}"
        raise DataError(message, code=Code.UNKNOWN_NAME)
    return found


def on_times(times: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The row of `values` at each wanted time, or NaN."""
    found = np.full((len(wanted), *values.shape[1:]), np.nan)
    if len(times):
        at = np.searchsorted(times, wanted - 1e-9).clip(max=len(times) - 1)
        same = np.abs(times[at] - wanted) < 1e-9
        found[same] = values[at[same]]
    return found


def cases_of(places: Places, origins: np.ndarray, published: Tables) -> list[Case]:
    """What each place knew at each origin. One that knew nothing yet has no case."""
    dated = next(iter(next(iter(places.values())).values())).counts.dated
    versions = {name: _versions(table, origins) for name, table in published.tables.items()}
    lacking = [cut for cut in origins if any(cut not in own for own in versions.values())]
    if lacking:
        dates = some(map(moment, from_days(np.array(lacking), dated)))
        if len(lacking) == len(origins):
            raise DataError(f"published has no version that ends with {dates}", field="published")
        warn(f"left out {counted(len(lacking), 'origin')} with no published version: {dates}")
    cuts, cases = np.setdiff1d(origins, lacking), []
    shown = from_days(cuts, dated)
    for place, data in places.items():
        known, revised = [{} for _ in cuts], np.full(len(cuts), bool(versions))
        for name, series in data.items():
            counts, values = series.counts, series.counts.values
            rows = np.searchsorted(as_days(ends_of(counts)), cuts + 1e-9)
            revised |= _corrected_later(series)[rows]
            for at, cut in enumerate(cuts):
                if name in versions:
                    then = published.columns(place, name, counts, versions[name][cut])
                    values = on_times(*then, as_days(counts.times))
                if np.isfinite(values[: rows[at]]).any():
                    known[at][name] = series, values[: rows[at]]
        each = zip(shown, revised.tolist(), known, strict=True)
        cases += [Case(place, *case) for case in each if case[-1]]
    return cases


def is_repaired(series: Series) -> bool:
    """Whether its rows are counts per period, from which falls and negative values are taken."""
    kind = series.counts.kind
    return kind == "cumulative" or (kind != "level" and not as_family(series.likelihood).signed)


def _corrected_later(series: Series) -> np.ndarray:
    """For each number of first rows, whether a later correction changes them."""
    table = by_group(series.counts)
    totals = table if series.counts.kind == "cumulative" else np.nancumsum(table, axis=0)
    falls = np.fmin.accumulate(totals[::-1])[::-1][1:] < np.fmax.accumulate(totals)[:-1]
    return np.concatenate([[False], falls.any(1) & is_repaired(series), [False]])


def _versions(table: Truth, origins: np.ndarray) -> dict[float, float]:
    """For each origin: the first version that ends with its row, or else that of its own day."""
    versions, found = table.versions(), {}
    for cut in origins:
        ending = [as_of for as_of, last in versions.items() if abs(last - cut) < 1e-9]
        if ending or cut in versions:
            found[cut] = min(ending, default=cut)
    return found


def _first_rows(series: Series, values: np.ndarray) -> Series:
    counts, rows = series.counts, len(values)
    spans = None if counts.spans is None else counts.spans[:rows]
    # A few rows may not show their spacing. Calendar months are known by having none.
    period = counts.period if counts.dated and counts.spacing >= 28 and rows > 1 else counts.spacing
    times = counts.times[:rows]
    return replace(
        series, counts=replace(counts, times=times, values=values, spans=spans, period=period)
    )
