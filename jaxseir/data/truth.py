"""What was observed in many places: the final counts, or each version as it was published."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jaxseir.core.errors import Code, DataError, unknown_name
from jaxseir.data.io.sources import MAX_BYTES
from jaxseir.data.long import LongTable, as_days, from_days
from jaxseir.data.messages import choose_one, moment, quoted
from jaxseir.data.series.counts import Counts, commonest

LOCATION = ("location", "location_id", "place", "region", "state", "geo_value")
GROUP = ("group", "age_group")
TIME = ("target_end_date", "date", "time", "time_value", "week_ending_date")
_VALUE = ("value", "observation", "oracle_value", "observed", "count")
_AS_OF = ("as_of", "issue", "version")
_OTHER_LAYOUTS = ". For another layout, read it with js.read_counts, or give --value and --by"


class Reports(NamedTuple):
    """One series' rows, in the order in which they were published. Dates count days from 1970."""

    times: np.ndarray
    values: np.ndarray
    as_of: np.ndarray

    def known(self, as_of: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Each time, and the last value that had been published for it."""
        end = np.searchsorted(self.as_of, as_of, "right")
        times, last = np.unique(self.times[:end][::-1], return_index=True)
        return times, self.values[:end][::-1][last]


@dataclass(frozen=True)
class Truth:
    """`Reports` by location and group, either of which may be blank."""

    reports: dict[tuple[str, str], Reports]
    dated: bool
    target: str | None = None

    @property
    def locations(self) -> list[str]:
        return list(dict.fromkeys(location for location, _ in self.reports))

    @property
    def period(self) -> float:
        """The usual gap between rows. One date alone is taken for a week's."""
        gaps = np.concatenate([np.diff(np.unique(each.times)) for each in self.reports.values()])
        return commonest(gaps) if gaps.size or not self.dated else 7.0

    def versions(self) -> dict[float, float]:
        """When each version was published, and the time of its last row with a value."""
        times, values, as_of = map(np.concatenate, zip(*self.reports.values(), strict=True))
        known = np.isfinite(values)
        times, as_of = times[known], as_of[known]
        return {day: float(times[as_of == day].max()) for day in np.unique(as_of).tolist()}


def read_truth(
    source: object, target: str | None = None, max_bytes: int = MAX_BYTES, versioned: bool = False
) -> Truth:
    """A long table, `Counts`, a pandas series, or a mapping from locations to such series.

    `target` chooses among a table's targets. With `versioned`, it must have a column `as_of`.
    """
    if _is_series(source):
        source = {"": source}
    places = source if isinstance(source, Mapping) and not {*source} & {*_VALUE} else {}
    if places and all(map(_is_series, places.values())):
        if versioned:
            raise DataError("give a table with the columns as_of, date, location and value")
        return _from_series(places)
    table = LongTable(source, (*_VALUE, *TIME), max_bytes)
    for names in (TIME, _VALUE, *[_AS_OF] * versioned):
        table.require(names, "" if versioned else _OTHER_LAYOUTS)
    # A hub's oracle output repeats each count for each type of output.
    table.rows = table.rows[~np.isin(table.labels(["output_type"]), ("pmf", "cdf"))]
    target = _choose_target(table, target)
    columns = {"location": table.labels(LOCATION), "group": table.labels(GROUP)}
    columns |= {"as_of": np.nan_to_num(table.times(_AS_OF)), "time": table.times(TIME)}
    rows = pd.DataFrame(columns | {"value": table.numbers(_VALUE)}).dropna(subset="time")
    rows = rows.drop_duplicates().sort_values(["as_of", "time"])
    if not np.any(rows["value"].notna()):
        raise DataError(f"{table.name} has no row with a time and a value")
    for row in rows.loc[rows.duplicated([*columns])].head(1).to_dict("records"):
        place = f" in {quoted(row['location'])}" * bool(row["location"])
        when = moment(from_days(row["time"], table.dated)[()])
        message = f"{table.name} has several values for {when}{place}{_OTHER_LAYOUTS}"
        raise DataError(message, code=Code.CONFLICT)
    numbers = rows[["time", "value", "as_of"]].to_numpy(float)
    indices = cast(dict[tuple[str, str], np.ndarray], rows.groupby(["location", "group"]).indices)
    reports = {place: Reports(*numbers[at].T) for place, at in indices.items()}
    return Truth(reports, bool(table.dated), target)


def _choose_target(table: LongTable, wanted: str | None) -> str | None:
    """Keeps the rows of one target, and gives its name if the table has any."""
    targets = table.labels(["target"])
    if not (known := sorted(set(targets) - {""})):
        return None
    if wanted is None and len(known) > 1:
        raise choose_one(f"{table.name} has several targets", "target", known)
    if wanted is not None and wanted not in known:
        raise unknown_name(f"target of {table.name},", wanted, known, "target")
    table.rows = table.rows[targets == (wanted or known[0])]
    return wanted or known[0]


def _is_series(thing: object) -> bool:
    return isinstance(thing, Counts) or (isinstance(thing, pd.Series) and thing.index.nlevels == 1)


def _from_series(places: Mapping[object, "Counts | pd.Series"]) -> Truth:
    reports, dated = {}, set()
    for location, given in places.items():
        counts = given if isinstance(given, Counts) else Counts(given.index, given)
        times, table = as_days(ends_of(counts)), counts.per_period.reshape(len(counts), -1)
        for group, values in zip(groups_of(counts), table.T, strict=True):
            reports[str(location), group] = Reports(times, values, np.zeros(len(times)))
        dated.add(counts.dated)
    if len(dated) > 1:
        raise DataError("some series have dates and others have numbers as times. Use one kind")
    return Truth(reports, dated.pop())


def ends_of(counts: Counts) -> np.ndarray:
    """When each row's period ends."""
    return counts.times if counts.spans is None else counts.spans[:, 1]


def groups_of(counts: Counts) -> list[str]:
    """A label for each column, which for a lone one is blank."""
    width = counts.values[0].size
    return [""] if width == 1 else [*map(str, counts.groups or range(width))]
