"""The tables that a backtest may be given: the final counts, and those first published."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field, unknown_name
from jaxseir.data.long import from_days, matched
from jaxseir.data.messages import quoted, some
from jaxseir.data.series.counts import Counts
from jaxseir.data.truth import Reports, Truth, groups_of, read_truth
from jaxseir.inference.observation.series import Series

Places = Mapping[Hashable, Mapping[str, Series]]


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
                if any(name in own and own[name].trials is not None for own in places.values()):
                    message = f"{field}: a table gives no trials, which {name!r} needs"
                    raise InputError(message, code=Code.UNSUPPORTED)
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
        return replace(own, times=times, values=values, spans=spans, before=None, censored=None)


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
