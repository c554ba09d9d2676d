"""Dates as a model's times, which count days from its `start_date`, and back."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.display import number
from jaxseir.core.errors import Code, InputError

T = TypeVar("T")

Moment: TypeAlias = float | date | np.datetime64 | str
"""A time, or a date. As text, a date is written `2021-03-01` or `2021-03-01T12:00`."""
Times: TypeAlias = ArrayLike | Moment | Sequence[Moment]

_DATE = re.compile(
    r"(?<![\w.])(?:1[3-9]|2\d)\d\d-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?(?![\w.])"
)
_DAY = np.timedelta64(1, "D")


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


def time_columns(start_date: date | None, times: ArrayLike) -> dict[str, np.ndarray]:
    """A table's `time`, and beside it any `date`."""
    dated = {} if start_date is None else {"date": dates_at(start_date, times)}
    return {"time": np.asarray(times), **dated}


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
