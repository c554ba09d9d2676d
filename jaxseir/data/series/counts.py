"""A series of observations, and what its rows mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from jaxseir.core.display import number
from jaxseir.core.errors import Code, DataError, suggestion
from jaxseir.core.records import Record, plain
from jaxseir.core.results import Result
from jaxseir.data.messages import amount, counted, flag, moment, option_error, some
from jaxseir.data.options import KIND
from jaxseir.data.parse.dates import given_times
from jaxseir.data.parse.numbers import limits

Kind = Literal["incidence", "cumulative", "level"]
FORMAT = 1


class GraveNote(str):
    """A note on the data that estimates from them may hang on."""


LOOKS_CUMULATIVE = GraveNote(
    "the values look cumulative, since they never or hardly ever fall. "
    f"If they are, give {flag('kind')} as cumulative"
)


UP_TO_THE_DAY = (
    "each row is taken to count the month up to its date. For calendar months, date each by its "
    "last day"
)


class NoValuesError(DataError):
    """The chosen rows hold no value."""


@dataclass(frozen=True)
class Reading:
    """How a file was read.

    Attributes:
        file: Its name.
        columns: The columns that it has, but for those that are headed by dates.
        time: The columns that gave the times.
        value: The columns that gave the values. There are none if rows were counted.
    """

    file: str
    columns: tuple[str, ...]
    time: tuple[str, ...]
    value: tuple[str, ...]


class Periods(NamedTuple):
    """`amounts[i]` happened after `begins[i]` and up to `ends[i]`."""

    begins: np.ndarray
    ends: np.ndarray
    amounts: np.ndarray
    notes: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False, init=False)
class Counts(Result):
    """Observations in time order.

    Attributes:
        times: Model times (float64) or dates (datetime64[D]), rising.
        values: One row for each time, with any further axes for groups. NaN is missing.
        period: The length of time that a row counts, in days if the times are dates.
            With None, it is the usual spacing of the rows.
        kind: "incidence" (counts per period), "cumulative", "level", or None if undeclared.
        notes: Whatever was guessed, dropped, summed or repaired.
        name: What the values are called.
        groups: The labels of the second axis, if it has any.
        reading: How the file was read, if the counts came from one.
        before: The row before the first, if a range cut it off. Cumulative counts start from it.
        spans: Where each row's period begins and ends, as in `periods`, if the file tells.
        censored: The least and the most that each suppressed value may be, on a further axis.
            It is NaN for the others, and None if there are none. Text such as `"<5"` among the
            values gives it too.
    """

    times: np.ndarray
    values: np.ndarray
    period: float | None
    kind: Kind | None
    notes: tuple[str, ...]
    name: str
    groups: tuple[str, ...]
    reading: Reading | None
    before: "Counts | None"
    spans: np.ndarray | None
    censored: np.ndarray | None

    def __init__(
        self,
        times: object,
        values: object,
        period: float | None = None,
        kind: Kind | None = None,
        notes: Sequence[str] = (),
        name: str = "value",
        groups: Sequence[str] = (),
        reading: Reading | None = None,
        before: "Counts | None" = None,
        spans: object = None,
        censored: object = None,
    ) -> None:
        values, written = _without_limits(values)
        times, values, period = as_times(times), _as_values(values), check_period(period)
        check_kind(kind)
        if values.shape[:1] != times.shape:
            message = f"there are {len(times)} times, but the values' shape is {values.shape}"
            raise DataError(message, code=Code.WRONG_SHAPE, field="values")
        if len(groups) and values.shape[1:] != (len(groups),):
            raise DataError(f"{len(groups)} groups do not fit values of shape {values.shape}")
        order = np.argsort(times, kind="stable")
        spans = None if spans is None else _as_spans(spans, times)[order]
        censored = _as_censored(written if censored is None else censored, values)
        censored = None if censored is None else censored[order]
        times, values = times[order], values[order]
        if (twice := times[1:][times[1:] == times[:-1]]).size:
            raise option_error("times", f"{moment(twice[0])} comes more than once")
        if period is not None and times.dtype.kind == "M" and period % 1:
            raise option_error("period", f"with dates it is a whole number of days, not {period:g}")
        times.flags.writeable = values.flags.writeable = False
        vars(self).update(times=times, values=values, period=period, kind=kind, name=name)
        vars(self).update(notes=tuple(dict.fromkeys(notes)), groups=tuple(groups))
        vars(self).update(reading=reading, before=before, spans=spans, censored=censored)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.times.dtype.kind == "M"

    @cached_property
    def spacing(self) -> float:
        """`period`, or else the commonest length of `spans`, or else of the gaps between rows."""
        if self.period is not None:
            return self.period
        return commonest(np.diff(self.times if self.spans is None else self.spans))

    def periods(self) -> Periods:
        """What happened in each row's period. Rows with no value are left out.

        A row of incidence counts its span, or the `spacing` that ends with it. Cumulative values
        are differenced over whatever gaps they have, the first from `before` or else from 0.
        Amounts are never negative.
        With groups, a row's amount is NaN for a group in which it is not known.
        """
        if self.kind == "level":
            raise DataError(f"{self.name!r} is a level, so its rows count no periods")
        known = has_value(self)
        if not known.any():
            raise DataError(f"every value of {self.name!r} is missing")
        ends, table = self.times[known], by_group(self)[known]
        begins = ends - (np.timedelta64(int(self.spacing), "D") if self.dated else self.spacing)
        if self.spans is not None:
            begins, ends = self.spans[known].T
        if self.kind == "cumulative":
            begins[1:] = ends[:-1]
            base = np.zeros(table.shape[1])
            if self.before is not None:
                begins[0], base = self.before.times[-1], self.before.values[-1].ravel()
            amounts, notes = _differenced(ends, table, base, falls(self.times, by_group(self)))
        else:
            amounts, notes = _without_negatives(ends, table)
            if self.spans is None:
                notes += self._fit_periods(begins, np.flatnonzero(known))
            else:
                notes += overlaps(begins, ends)
            if looks_cumulative(table):
                notes.append(LOOKS_CUMULATIVE)
        return Periods(begins, ends, amounts.reshape(-1, *self.values.shape[1:]), tuple(notes))

    @property
    def per_period(self) -> np.ndarray:
        """The amounts of `periods`, one for each time. A level or no `kind` gives `values`."""
        if self.kind not in ("incidence", "cumulative"):
            return self.values
        aligned = np.full(self.values.shape, np.nan)
        aligned[has_value(self)] = self.periods().amounts
        return aligned

    def _fit_periods(self, begins: np.ndarray, rows: np.ndarray) -> list[str]:
        """Moves `begins` so that no time is counted twice, and calendar months are whole."""
        ends = self.times[rows]
        if self.period is None and self.dated and 28 <= self.spacing <= 31:
            months, one_day = ends.astype("M8[M]"), np.timedelta64(1, "D")
            if ((ends + one_day).astype("M8[M]") > months).all():
                begins[:] = months.astype("M8[D]") - one_day
                return []
            if ((day := ends - months) == day[0]).all():
                begins[:] = np.minimum(
                    months - np.timedelta64(1, "M") + day, months.astype("M8[D]") - one_day
                )
                return [UP_TO_THE_DAY]
        before = np.append(begins[:1], self.times[rows[1:] - 1])
        overlap = (before - begins).astype(float) > 1e-6 * self.spacing
        np.maximum(begins, before, out=begins)
        if not overlap.any():
            return []
        return [
            f"{counted(overlap.sum(), 'row')} came less than the period ({self.spacing:g}) after "
            f"the row before, and counted only the time since: {some(map(moment, ends[overlap]))}"
        ]

    def summary(self) -> str:
        known = has_value(self)
        title = f"{self.name} ({self.kind})" if self.kind else self.name
        span = f"{moment(self.times[0])} to {moment(self.times[-1])}"
        lines = [f"{title}: {counted(known.sum(), 'row')} with a value, {span}"]
        if self.values.ndim > 1:
            lines.append(f"groups: {some(self.groups, 8) or self.values.shape[1:]}")
        if known.any():
            totals = np.nansum(by_group(self)[known], 1)
            figures = {"largest": totals.max(), "last": totals[-1]}
            figures |= {"sum": totals.sum()} if self.kind in (None, "incidence") else {}
            said = ", ".join(f"{name} {number(value)}" for name, value in figures.items())
            lines.append(f"period {self.spacing:g}{' d' if self.dated else ''}; {said}")
        return "\n".join(lines + [f"note: {note}" for note in self.notes])

    def to_dict(self) -> Record:
        """Plain data for JSON. Dates are ISO text, and a missing value is None."""
        times = self.times.astype(str) if self.dated else self.times
        derived = {"times": times.tolist(), "before": self.before and self.before.to_dict()}
        return {"format": FORMAT, **plain(self), **derived, "per_period": plain(self.per_period)}

    @classmethod
    def from_dict(cls, data: Record) -> Self:
        """The inverse of `to_dict`."""
        if data.get("format", FORMAT) != FORMAT:
            message = f"counts of format {data['format']!r:.20} need a later jaxseir"
            raise DataError(message, code=Code.UNSUPPORTED)
        return super().from_dict(data)

    def _table(self) -> dict[str, np.ndarray]:
        """The columns `time` and `value`, which is `per_period`, and any `group` between them."""
        table = self.per_period.reshape(len(self), -1)
        columns = {"time": np.repeat(self.times, table.shape[1])}
        if self.values.ndim > 1:
            columns["group"] = np.tile(self.groups or range(table.shape[1]), len(self))
        return columns | {"value": table.flatten()}


def commonest(gaps: np.ndarray) -> float:
    """The shortest, if several tie, and 1 if there are none."""
    if not (gaps := gaps.astype(float).ravel()).size:
        return 1.0
    # Rounding, since 0.3 - 0.2 and 0.2 - 0.1 are the same gap.
    _, first, seen = np.unique(np.round(gaps / gaps.max(), 9), True, return_counts=True)
    return float(gaps[first[seen.argmax()]])


def overlaps(begins: np.ndarray, ends: np.ndarray) -> list[str]:
    if not (twice := ends[1:][begins[1:] < ends[:-1]]).size:
        return []
    note = f"the periods that end with {some(map(moment, twice))} overlap earlier ones"
    return [GraveNote(f"{note}, so some cases are counted more than once")]


def by_group(counts: Counts) -> np.ndarray:
    """The values with one column for each group."""
    return counts.values.reshape(len(counts), -1)


def has_value(counts: Counts) -> np.ndarray:
    return np.isfinite(by_group(counts)).sum(1) > 0


def check_kind(kind: object) -> None:
    if kind is not None and kind not in KIND.choices:
        raise option_error("kind", f"{kind!r:.40} is not known. {suggestion(kind, KIND.choices)}")


def check_period(period: Any) -> float | None:
    if period is None:
        return None
    if hasattr(period, "days") or isinstance(period, np.timedelta64):
        period = np.timedelta64(period) / np.timedelta64(1, "D")
    if not isinstance(period, int | float | np.number) or not 0 < period < 1e12:
        raise option_error("period", f"it must be a number above 0, not {period!r:.40}")
    return float(period)


def as_times(times: object) -> np.ndarray:
    """Numbers as float64, and dates of any type as datetime64[D], each on its own calendar day."""
    try:
        array = np.asarray(times)
        if array.ndim != 1 or not array.size:
            raise option_error("times", f"give a list of one or more, not the shape {array.shape}")
        if array.dtype.kind in "OUS":
            array = given_times(array.tolist())
        if array.dtype.kind == "m":
            array = array / np.timedelta64(1, "D")
        array = array.astype("M8[D]" if array.dtype.kind == "M" else float)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise option_error("times", f"they must be numbers or dates ({error})") from None
    if not np.isfinite(array).all():
        raise option_error("times", f"row {np.isfinite(array).argmin() + 1} has no finite time")
    return array


def _as_spans(given: object, times: np.ndarray) -> np.ndarray:
    pairs = given if isinstance(given, np.ndarray) else np.array(given, object)
    if pairs.shape != (len(times), 2):
        raise option_error("spans", "give a begin and an end for each time", Code.WRONG_SHAPE)
    spans = as_times(pairs.ravel()).reshape(-1, 2)
    if spans.dtype != times.dtype or (spans[:, 0] >= spans[:, 1]).any():
        raise option_error("spans", "each must begin before it ends, and be of the times' kind")
    if (np.diff(spans[np.argsort(times), 1]).astype(float) <= 0).any():
        raise option_error("spans", "they must end in the order of the times")
    return spans


def _without_limits(values: Any) -> tuple[object, np.ndarray | None]:
    """NaN in place of text such as `"<5"`, and the limits that the text gives."""
    if getattr(getattr(values, "dtype", None), "kind", "O") in "biuf":
        return values, None
    try:
        cells = np.array(values, object)
        texts = [cell if isinstance(cell, str) else "" for cell in cells.flat]
        marked = np.reshape([text.lstrip().startswith(("<", "≤")) for text in texts], cells.shape)
        if not marked.any():
            return values, None
        numbers = np.where(marked, np.nan, cells).astype(float)
    except (TypeError, ValueError):
        return values, None
    found = limits(texts, numbers.ravel()).reshape(*cells.shape, 2)
    return (values, None) if np.isnan(found[marked]).any() else (numbers, found)


def _as_censored(given: object, values: np.ndarray) -> np.ndarray | None:
    if given is None:
        return None
    try:
        pairs = np.array(given, float)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape != (*values.shape, 2):
        problem = "give the least and the most of each value, with NaN where it is not censored"
        raise option_error("censored", problem, Code.WRONG_SHAPE)
    pairs[~np.isnan(values)] = np.nan
    least, most = pairs[~np.isnan(pairs).all(-1)].T
    if not np.all((least >= 0) & (least <= most) & np.isfinite(most)):
        raise option_error("censored", "each needs a least of 0 or more, and a most above that")
    return pairs if least.size else None


def _as_values(values: Any) -> np.ndarray:
    try:
        if hasattr(values, "isna"):
            values = values.astype(float)
        array = np.ma.filled(np.ma.array(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        problem = f"they must be numbers, with NaN for missing ({error})"
        raise option_error("values", problem, Code.WRONG_TYPE) from None
    if np.isinf(array).any() or not array.size:
        raise option_error("values", "they must be finite and one or more, with NaN for missing")
    return array


def looks_cumulative(table: np.ndarray) -> bool:
    """Whether a series of some length keeps rising, with at most a rare correction."""
    series = [column[~np.isnan(column)] for column in table.T]
    steps = np.concatenate([np.diff(column) for column in series])
    return bool((steps > 0).sum() >= max(3 * len(series), 30 * (steps < 0).sum()))


def falls(times: np.ndarray, table: np.ndarray) -> list[str]:
    """Each fall of a cumulative series, in words."""
    found = []
    for column in table.T:
        rows = np.flatnonzero(~np.isnan(column))
        for at in np.flatnonzero(np.diff(column[rows]) < 0):
            before, row = rows[at], rows[at + 1]
            change = f"from {amount(column[before])} to {amount(column[row])}"
            found.append(f"{change} at {moment(times[row])} (row {row + 1})")
    return found


def negatives(times: np.ndarray, table: np.ndarray) -> list[str]:
    return [f"{amount(table[r, g])} at {moment(times[r])}" for r, g in np.argwhere(table < 0)]


def _differenced(
    times: np.ndarray, table: np.ndarray, base: np.ndarray, found: list[str]
) -> tuple[np.ndarray, list[str]]:
    if negative := negatives(times, table):
        raise DataError(f"a cumulative count cannot be negative, but is {some(negative)}")
    # A later total is the better informed, so earlier ones give way to it.
    repaired = np.where(np.isnan(table), np.nan, np.fmin.accumulate(table[::-1])[::-1])
    amounts = np.diff(repaired, axis=0, prepend=np.minimum(base, repaired[0])[None])
    notes = []
    if found:
        lowered = counted((repaired < table).sum(), "earlier value")
        note = GraveNote(
            f"the cumulative count falls {some(found)}. Lowered {lowered} to the later one, "
            f"which keeps the total at {amount(np.nansum(table[-1]))}"
        )
        notes.append(note)
    if (repaired[0] < base).any():
        note = "the cumulative count falls below its value before the range, so starts at 0"
        notes.append(GraveNote(note))
    first, *later = np.nansum(amounts[:8], axis=1)
    if not base.any() and first > 20 + 5 * max(later, default=np.inf):
        notes.append(
            f"the first cumulative count, {amount(first)}, is taken for one period's, but seems "
            f"to hold earlier cases. To count from it, give a later {flag('since')}"
        )
    return amounts, notes


def _without_negatives(times: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A negative count corrects earlier ones, so it is taken off the rows before it."""
    if not (table < 0).any():
        return table, []
    running = np.nancumsum(table, axis=0)
    repaired = np.minimum.accumulate(running[::-1])[::-1].clip(0)
    changed = np.diff(repaired, axis=0, prepend=0)
    amounts = np.where(np.isnan(table) | np.isclose(changed, table, 1e-9, 0), table, changed)
    found = negatives(times, table)
    effect = "keeps the total at" if (running[-1] >= 0).all() else "leaves a total of"
    note = GraveNote(
        f"{counted(len(found), 'negative count')} ({some(found)}) set to 0 and taken off the rows "
        f"before, which {effect} {amount(repaired[-1].sum())}"
    )
    return amounts, [note]
