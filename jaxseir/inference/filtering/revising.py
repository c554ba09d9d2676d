"""A track's data with new rows, or with new values in old ones."""

from collections.abc import Hashable, Mapping
from dataclasses import fields, replace

import numpy as np

from jaxseir.core.errors import Code, DataError, Error, InputError, in_field, unknown_name
from jaxseir.core.progress import Progress
from jaxseir.data.series.counts import Counts
from jaxseir.inference.filtering.question import Followed, follow
from jaxseir.inference.observation.series import Series, as_series


def updated(followed: Followed, data: Mapping[Hashable, object], progress: Progress) -> Followed:
    """A place whose new rows cannot be read is left out, and keeps its old ones for next time."""
    places, unread = dict(followed.places), dict[Hashable, Error]()
    # A place whose data could never be read has its series set up as the others have.
    usual = followed.places[next(iter(followed.filters))].series
    strangers = [name for name in data if name not in places]
    if strangers and len(strangers) == len(data):
        raise unknown_name("place", strangers[0], map(str, places), "data")
    unread |= dict.fromkeys(strangers, DataError("it is not among the places that were tracked"))
    for name, rows in data.items():
        if name not in places:
            continue
        try:
            places[name] = places[name]._replace(series=_revised(places[name].series, usual, rows))
        except InputError as error:
            unread[name] = error
    for name in (name for name, place in places.items() if not place.series):
        unread.setdefault(name, DataError(followed.failed[name]))
    return follow(followed.question, places, unread, [followed.filters], progress)


def _revised(old: dict[str, Series], usual: dict[str, Series], data: object) -> dict[str, Series]:
    known, series = old or usual, dict(old)
    if not isinstance(data, Mapping) and len(known) > 1:
        message = f"say which series the rows are of, as in {{{next(iter(known))!r}: rows}}"
        raise InputError(message, code=Code.WRONG_TYPE, field="data")
    for name, given in (data if isinstance(data, Mapping) else dict.fromkeys(known, data)).items():
        if name not in known:
            raise unknown_name("series", name, known, "data")
        given = given if isinstance(given, Series) else Series(given)
        own = {f.name: v for f in fields(given) if (v := getattr(given, f.name)) is not None}
        new = as_series({name: replace(known[name], **own)}, "negbin", None)[name]
        if name in old:
            with in_field(f"data.{name}"):
                counts = _timed(old[name].counts, new.counts, given.counts)
                new = replace(new, counts=_merged(old[name].counts, counts))
        series[name] = new
    return series


def _timed(old: Counts, new: Counts, given: object) -> Counts:
    """Bare values are the next rows, unless they are the whole series again."""
    if not isinstance(given, list | np.ndarray):
        return new
    again = len(new) >= len(old) and new.values.shape[1:] == old.values.shape[1:]
    known = len(old) * bool(again and np.mean(new.values[: len(old)] == old.values) > 0.5)
    steps = old.spacing * np.arange(1, len(new) - known + 1)
    later = old.times[-1] + (steps.astype("m8[D]") if old.dated else steps)
    return replace(new, times=np.append(old.times[:known], later))


def _merged(old: Counts, new: Counts) -> Counts:
    """Rows from before the first old one are passed over."""
    if new.dated != old.dated:
        raise DataError("of the new rows and the old, one has dates and one has numbers as times")
    order = [new.groups.index(label) for label in old.groups if label in new.groups]
    values = new.values[:, order] if old.groups and len(order) == len(old.groups) else new.values
    if values.shape[1:] != old.values.shape[1:] or (new.groups and len(order) < len(old.groups)):
        raise DataError("the new rows have other groups than the old", code=Code.WRONG_SHAPE)
    if (new.kind == "cumulative") != (old.kind == "cumulative") and new.kind is not None:
        raise DataError(f"the new rows are {new.kind}, and the old are {old.kind or 'not'}")
    taken, kept = new.times >= old.times[0], ~np.isin(old.times, new.times)
    times, spans = np.append(old.times[kept], new.times[taken]), None
    if old.spans is not None:
        like_the_last = new.times[:, None] + (old.spans[-1] - old.times[-1])
        spans = np.vstack(
            [old.spans[kept], (like_the_last if new.spans is None else new.spans)[taken]]
        )
    values = np.concatenate([old.values[kept], values[taken]])
    return replace(old, times=times, values=values, spans=spans, notes=(*old.notes, *new.notes))
