"""A backtest's origins, and each place's data as they were known at each."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field, warn
from jaxseir.data.long import as_days, from_days
from jaxseir.data.messages import counted, moment, some
from jaxseir.data.series.counts import as_times, by_group
from jaxseir.data.truth import Truth, ends_of
from jaxseir.inference.forecast.tables import Places, Tables, on_times
from jaxseir.inference.observation.delays import lags_of, named_delay
from jaxseir.inference.observation.rows import COMPLETE, Clock
from jaxseir.inference.observation.series import Series
from jaxseir.inference.options import ORIGINS
from jaxseir.stats.families import as_family


@dataclass(frozen=True, eq=False)
class Case:
    """One forecast that a backtest asks for.

    Attributes:
        origin: A date or a time, as the data's are.
        revised: Whether what was known then differs from the first rows of the data: it was
            `published` otherwise, or was incomplete, or a later correction is taken off it.
        known: Each series that had a value by then, and its values up to the origin.
    """

    place: Hashable
    origin: np.datetime64 | float
    revised: bool
    known: dict[str, tuple[Series, np.ndarray]]
    published: bool = False

    @cached_property
    def data(self) -> dict[str, Series]:
        """Each of those series as it was known."""
        return {name: self._first_rows(*pair) for name, pair in self.known.items()}

    def _first_rows(self, series: Series, values: np.ndarray) -> Series:
        counts, rows = series.counts, len(values)

        def first(column: np.ndarray | None) -> np.ndarray | None:
            return None if column is None else column[:rows]

        # A few rows may not show their spacing. Calendar months are known by having none.
        monthly = counts.dated and counts.spacing >= 28 and rows > 1
        as_now = not self.published and series.as_of is None
        then = replace(
            counts,
            times=first(counts.times),
            values=values,
            spans=first(counts.spans),
            period=counts.period if monthly else counts.spacing,
            censored=first(counts.censored) if as_now else None,
        )
        read = as_days(np.asarray(self.origin)) + _read_after(series)
        as_of = None if series.as_of is None else from_days(read, counts.dated)[()]
        return replace(series, counts=then, trials=first(series.trials), as_of=as_of)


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
    clock, zero = (Clock(from_days(first, dated).flat[0]), first) if dated else (Clock(None), 0)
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


def cases_of(places: Places, origins: np.ndarray, published: Tables) -> list[Case]:
    """A place that knew nothing yet has no case."""
    dated = next(iter(next(iter(places.values())).values())).counts.dated
    versions = {name: _versions(table, origins) for name, table in published.tables.items()}
    lacking = [cut for cut in origins if any(cut not in own for own in versions.values())]
    if lacking:
        dates = some(map(moment, from_days(np.array(lacking), dated)))
        if len(lacking) == len(origins):
            raise DataError(f"published has no version that ends with {dates}", field="published")
        warn(f"left out {counted(len(lacking), 'origin')} with no published version: {dates}")
    cuts, cases = np.setdiff1d(origins, lacking), []
    for place, data in places.items():
        known, revised = [{} for _ in cuts], np.full(len(cuts), bool(versions))
        for name, series in data.items():
            counts, wait = series.counts, wait_of(series)
            ends = as_days(ends_of(counts))
            rows = np.searchsorted(ends, cuts + 1e-9)
            revised |= _corrected_later(series)[rows] | (series.as_of is not None)
            for at, cut in enumerate(cuts):
                values = counts.values[: rows[at]]
                if name in versions:
                    then = published.columns(place, name, counts, versions[name][cut])
                    values = on_times(*then, as_days(counts.times[: rows[at]]))
                elif wait:
                    values = values.copy()
                    values[ends[: rows[at]] + wait > cut] = np.nan
                if np.isfinite(values).any():
                    known[at][name] = series, values
        each = zip(from_days(cuts, dated), revised.tolist(), known, strict=True)
        cases += [Case(place, *case, bool(versions)) for case in each if case[-1]]
    return cases


def wait_of(series: Series) -> float:
    """A row that is dated by event is complete once the data go on this far past it."""
    if series.as_of is None:
        return 0.0
    if named_delay(series.delay, series.counts):
        message = "a backtest must know which rows were complete, so give the delay in numbers"
        raise InputError(message, code=Code.UNSUPPORTED, field="delay")
    lags, probabilities = lags_of(series.delay, series.counts)
    return max(lags[np.argmax(np.cumsum(probabilities) >= COMPLETE)] - _read_after(series), 0.0)


def _read_after(series: Series) -> float:
    """How long after the last row the data were read. Beside dates, a number counts days."""
    if series.as_of is None:
        return 0.0
    counts, read = series.counts, as_times([series.as_of])
    first = as_days(counts.times[0]) * (counts.dated and read.dtype.kind != "M")
    return max(float(first + as_days(read)[0] - as_days(ends_of(counts)[-1])), 0.0)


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
