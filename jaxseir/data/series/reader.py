"""`read_counts`: a file as an agency publishes it, to a series."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Literal, overload

import numpy as np

from jaxseir.core.errors import Code, DataError, warn
from jaxseir.data.io.sources import MAX_BYTES, read_grids
from jaxseir.data.messages import (
    AmbiguousDataError,
    choose_one,
    counted,
    moment,
    option_error,
    quoted,
    some,
)
from jaxseir.data.options import READING
from jaxseir.data.parse.dates import Calendar, given_times, stamp
from jaxseir.data.parse.grid import Grid
from jaxseir.data.series import counts as c
from jaxseir.data.series.counts import Counts, Kind
from jaxseir.data.series.extraction import Choices, Extraction
from jaxseir.data.series.layout import Sheet, find_tables
from jaxseir.data.series.periods import Dating, absent_note
from jaxseir.data.series.selection import split_rows
from jaxseir.data.series.timeline import Clock, find_timeline


@overload
def read_counts(source: object, *, by: str, **options: Any) -> dict[str, Counts]: ...
@overload
def read_counts(source: object, *, by: None = None, **options: Any) -> Counts: ...
def read_counts(  # pyright: ignore[reportInconsistentOverload]
    source: object,
    *,
    value: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    since: object = None,
    until: object = None,
    kind: Kind | None = None,
    period: float | None = None,
    by: str | None = None,
    groups: str | None = None,
    combine: Literal["sum", "mean", "last"] | None = None,
    count_rows: bool | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    dated_by: Literal["start", "end"] | None = None,
    absent: Literal["missing", "zero"] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: object = (),
    sheet: str | int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Counts | dict[str, Counts]:
    """Read a series from a file or a data frame. What is not given is worked out, and noted.

    Args:
        source: A path, bytes, an open file, a data frame or a series. Never an address.
        {options}
        by: A column. The result is then a dict with one `Counts` for each of its labels.
        max_bytes: The most that the file may hold, once unpacked.

    Raises:
        AmbiguousDataError: The file can be read in several ways. It names the option to give.
        DataError: It cannot be read.
    """
    _check(locals())
    values, times, marks = (
        [] if x is None else list(map(str, _listed(x))) for x in (value, time, missing)
    )
    if count_rows and (values or kind not in (None, "incidence")):
        problem = "counting rows gives incidence, and takes no value column"
        raise option_error("count_rows", problem, Code.CONFLICT)
    if groups is not None and len(values) > 1:
        problem = "give a column of groups or several value columns, not both"
        raise option_error("groups", problem, Code.CONFLICT)
    wanted = {column: _listed(labels) for column, labels in (where or {}).items()}
    clock = Clock(times, Calendar(date_order, weeks), decimal)
    period = c.check_period(period)
    dating = Dating(period, dated_by, absent == "zero")
    choices = Choices(values, marks, clock, dating, wanted, by, groups, combine, count_rows)
    words = list(map(str, chain(values, times, wanted, *wanted.values())))
    table = _chosen_sheet(read_grids(source, sheet, separator, encoding, max_bytes, words), choices)
    try:
        extraction = Extraction(table, choices)
        if by is None:
            return declared(extraction.counts(extraction.rows, kind), since, until)
        return _each(extraction, by, kind, since, until)
    except AmbiguousDataError as error:
        error.columns = tuple(name for name in table.names if not stamp(name))
        raise


read_counts.__doc__ = (read_counts.__doc__ or "").format(
    options="\n        ".join(f"{option.name}: {option.help}" for option in READING)
)


def _check(given: Mapping[str, object]) -> None:
    c.check_kind(given["kind"])
    for option in READING:
        if option.choices and (chosen := given[option.name]) not in (None, *option.choices):
            allowed = " or ".join(map(repr, option.choices))
            raise option_error(option.name, f"give {allowed}, not {chosen!r:.40}")
    if not isinstance(given["where"] or {}, Mapping):
        raise option_error("where", 'give columns and labels, as in {"state": "Virginia"}')


def _listed(given: object) -> list[object]:
    """One thing or several, as a list."""
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    return list(given)


def _each(
    extraction: Extraction, by: str, kind: Kind | None, since: object, until: object
) -> dict[str, Counts]:
    column = extraction.sheet.column(extraction.sheet.find(by, "by"))
    found, empty, failed = {}, {}, {}
    for label, rows in split_rows(column, extraction.rows).items():
        try:
            found[label] = declared(extraction.counts(rows, kind), since, until, label)
        except c.NoValuesError as error:
            empty[label] = error
        except DataError as error:
            failed[label] = error
    if failed:
        first = next(iter(failed.values()))
        first._salvage = found, {label: str(error) for label, error in (empty | failed).items()}
        raise first
    if not found:
        raise next(iter(empty.values()))
    if labels := [label for label in empty if label]:
        warn(f"left out {some(map(quoted, labels))} of {quoted(column.name)}, with no values")
    return found


def _chosen_sheet(grids: Mapping[str, Grid], choices: Choices) -> Sheet:
    """The one sheet that has a table with the named columns and with times."""
    tables = find_tables(grids)

    def has_columns(table: Sheet) -> bool:
        return all(map(table.matching, [*choices.value, *choices.where]))

    def has_times(table: Sheet) -> bool:
        try:
            found = find_timeline(table, choices.clock, ())
        except DataError as error:
            return isinstance(error, AmbiguousDataError) and error.candidates != tuple(table.names)
        return bool(found.columns) and len(np.unique(found.values)) > 2

    for test in (has_columns, has_times):
        if len(tables) > 1:
            tables = {title: table for title, table in tables.items() if test(table)} or tables
    if len(tables) > 1:
        raise choose_one("several sheets hold a table", "sheet", tables)
    [(title, table)] = tables.items()
    if len(grids) > 1:
        table.notes.insert(0, f"read the sheet {quoted(title)}, of {len(grids)}")
    return table


def declared(counts: Counts, since: object, until: object, label: str = "") -> Counts:
    """Cut to a range of times, with notes on whether the values suit their kind."""
    counts = _between(counts, since, until)
    table = c.by_group(counts)
    if not c.has_value(counts).any():
        raise c.NoValuesError(f"every value of {quoted(counts.name)} is missing in the chosen rows")
    notes = [*counts.notes, *_censored_note(counts)]
    if counts.kind in (None, "incidence"):
        notes += absent_note(counts)
    if counts.kind in ("incidence", "cumulative"):
        notes += counts.periods().notes
        if c.LOOKS_CUMULATIVE in notes:
            warn(f"{label}: {c.LOOKS_CUMULATIVE}" if label else c.LOOKS_CUMULATIVE)
    elif counts.kind is None and c.looks_cumulative(table):
        notes.append(c.LOOKS_CUMULATIVE)
        if falls := c.falls(counts.times, table):
            notes.append(f"they fall {some(falls)}")
    elif negative := c.negatives(counts.times, table):
        notes.append(f"kept {counted(len(negative), 'negative value')}: {some(negative)}")
    return replace(counts, notes=notes)


def _censored_note(counts: Counts) -> list[str]:
    if counts.censored is None:
        return []
    limits = counts.censored[np.isfinite(counts.censored[..., 0])]
    ranges = some((f"{least:g} to {most:g}" for least, most in np.unique(limits, axis=0)), 3)
    return [f"a fit takes {counted(len(limits), 'suppressed value')} as censored: {ranges}"]


def _between(counts: Counts, since: object, until: object) -> Counts:
    def limit(given: object, option: str, side: Literal["left", "right"]) -> int:
        if counts.dated and (found := stamp(str(given))) and found.kind != "date":
            raise option_error(option, f"write the date as YYYY-MM-DD, not {quoted(given)}")
        [time] = given_times([given], option)
        if isinstance(time, np.datetime64) != counts.dated:
            need = "a date such as 2020-03-31" if counts.dated else "a number"
            unit = "dates" if counts.dated else "numbers"
            raise option_error(option, f"the times are {unit}, so give {need}, not {quoted(given)}")
        return int(np.searchsorted(counts.times, time, side))

    first = 0 if since is None else limit(since, "since", "left")
    end = len(counts) if until is None else limit(until, "until", "right")
    if end - first == len(counts):
        return counts
    if end <= first:
        span = f"{moment(counts.times[0])} to {moment(counts.times[-1])}"
        raise c.NoValuesError(f"no row lies between since and until. The rows run from {span}")
    alone = end - first == 1 and counts.spans is None  # One row has no spacing of its own.
    known = np.flatnonzero(c.has_value(counts)[:first])[-1:]
    note = f"left out {counted(len(counts) - end + first, 'row')} outside the range"
    return replace(
        counts,
        times=counts.times[first:end],
        values=counts.values[first:end],
        period=counts.spacing if alone else counts.period,
        spans=None if counts.spans is None else counts.spans[first:end],
        censored=None if counts.censored is None else counts.censored[first:end],
        before=Counts(counts.times[known], counts.values[known]) if known.size else None,
        notes=(*counts.notes, note),
    )
