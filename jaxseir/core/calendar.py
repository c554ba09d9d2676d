"""Dates as a model's times, which count days from its `start_date`, and back."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.display import number
from jaxseir.core.errors import Code, InputError, in_field

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

Moment: TypeAlias = float | date | np.datetime64 | str
"""A time, or a date. As text, a date is written `2021-03-01` or `2021-03-01T12:00`."""
Times: TypeAlias = ArrayLike | Moment | Sequence[Moment]

_DATE = re.compile(
    r"(?<![\w.])(?:1[3-9]|2\d)\d\d-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(?![\w.])"
)
_DAY = np.timedelta64(1, "D")


class Dated:
    """A result with output times, which are dates too if its model has a `start_date`."""

    start_date: date | None

    @property
    def dates(self) -> np.ndarray | None:
        """The output times as `datetime64`, or None if the model has no `start_date`."""
        times = vars(self)["times"]
        return dates_at(self.start_date, times) if self.start_date and times is not None else None


def is_date(thing: object) -> bool:
    if isinstance(thing, str):
        return _DATE.fullmatch(thing.strip()) is not None
    return isinstance(thing, date | np.datetime64)


def days_since(start_date: date | None, when: T, name: str) -> T | float | np.ndarray | list:
    """`when` with each date in it as a time. What is no date is left for the caller to check."""
    if is_date(when):
        return _days(start_date, when, name)
    if isinstance(when, list | tuple):
        if set(map(type, when)) <= {int, float}:
            return when
        return [days_since(start_date, entry, name) for entry in when]
    kind = getattr(getattr(when, "dtype", None), "kind", None)
    if kind not in ("M", "O", "U", "T") or not np.size(when):  # pyright: ignore[reportArgumentType]
        return when
    array = np.asarray(when)
    if array.dtype.kind == "M":
        return (array - np.datetime64(_needed(start_date, array.flat[0], name))) / _DAY
    if not any(map(is_date, array.flat)):
        return when
    return days_since(start_date, array.tolist(), name)


def run_times(
    start_date: date | None, times: Times, start: Moment | None
) -> tuple[ArrayLike, float | None]:
    """A run's times and its start as numbers. By default, a dated model starts on its date."""
    with in_field("times"):
        days = cast(ArrayLike, days_since(start_date, times, "times"))
    if start_date is None or start is not None:
        with in_field("start"):
            return days, cast(float | None, days_since(start_date, start, "start"))
    first = 0.0
    with suppress(TypeError, ValueError):  # Such times are traced, or are refused later.
        first = np.asarray(days, float).min()
    if first < 0:
        raise InputError(
            f"the times begin on {time_text(start_date, first)}, before the model's start_date "
            f"({start_date}). To run from then, give that as `start`",
            code=Code.OUT_OF_RANGE,
            field="times",
        )
    return days, 0.0


def with_days(start_date: date | None, text: str, name: str) -> str:
    """`text` with a number for each date in it, which would be read as two subtractions."""
    return _DATE.sub(lambda found: repr(_days(start_date, found[0], name)), text)


def dates_at(start_date: date, times: ArrayLike) -> np.ndarray:
    """In days if all the times are whole, and else to the second. NaN gives NaT."""
    times = np.asarray(times, float)
    times = np.where(np.abs(times) < 1e9, times, np.nan)
    if not np.any(times % 1 > 0):
        return np.datetime64(start_date) + times.astype("timedelta64[D]")
    return np.datetime64(start_date) + np.rint(86400 * times).astype("timedelta64[s]")


def time_text(start_date: date | None, time: ArrayLike) -> str:
    """For a reader: the number, or the day in which it falls."""
    time = np.asarray(time, float)
    return number(time) if start_date is None else str(dates_at(start_date, np.floor(time + 1e-9)))


def time_span(start_date: date | None, times: np.ndarray) -> str:
    return f"from {time_text(start_date, times[0])} to {time_text(start_date, times[-1])}"


def with_dates(
    start_date: date | None, frame: "pd.DataFrame", time: str = "time"
) -> "pd.DataFrame":
    """The frame, given a column of dates after any that it has of times."""
    if start_date is not None and time in frame:
        dates = dates_at(start_date, frame[time].to_numpy())
        frame.insert([*frame].index(time) + 1, "date_" if "date" in frame else "date", dates)
    return frame


def _days(start_date: date | None, when: object, name: str) -> float:
    origin = _needed(start_date, when, name)
    if isinstance(when, str):
        try:
            when = datetime.fromisoformat(when.strip())
        except ValueError as error:
            message = f"{name}: {when} is not a date: {error}"
            raise InputError(message, code=Code.OUT_OF_RANGE) from None
    if isinstance(when, datetime):  # By its own clock, whatever its zone.
        midnight = datetime.combine(origin, datetime.min.time())
        return float(np.float64((when.replace(tzinfo=None) - midnight) / timedelta(days=1)))
    return float((np.datetime64(when) - np.datetime64(origin)) / _DAY)  # pyright: ignore[reportCallIssue, reportArgumentType]


def _needed(start_date: date | None, when: object, name: str) -> date:
    if start_date is None:
        raise InputError(
            f"{name}: {str(when)[:10]} is a date, but the model has no start_date to count days "
            "from. Give it one, as in start_date = 2021-01-01, or give a number",
            code=Code.MISSING,
        )
    return start_date
