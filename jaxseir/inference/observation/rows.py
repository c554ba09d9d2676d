"""A series as the rows that a fit compares with the model, and the clock that times them."""

import math
from dataclasses import dataclass, field, replace
from datetime import date
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import DataError, InputError
from jaxseir.data.series.counts import as_times
from jaxseir.inference.observation.delays import Delay
from jaxseir.stats.families import Family
from jaxseir.stats.scales import Array

COMPLETE = 0.99
"""The share of a row that must have been reported for it to count as complete."""


class Clock(NamedTuple):
    """Times as numbers. Dates become days since `origin`.

    That is the model's `start_date`, or else the date of the first row.
    """

    origin: np.datetime64 | None

    def numbers(self, times: Array) -> np.ndarray:
        return np.asarray(times if self.origin is None else times - self.origin).astype(float)

    def shown(self, numbers: np.ndarray | float) -> np.ndarray:
        """As the user's kind of time."""
        if self.origin is None:
            return np.asarray(numbers, float)[()]
        return self.origin + np.round(numbers).astype("m8[D]")

    def read(self, time: object, what: str) -> float:
        """A date or a number. Beside dates, a number counts days from the origin."""
        if isinstance(time, str | date | np.datetime64):
            try:
                time = as_times([time])[0]
            except DataError:
                raise InputError(
                    f"{what} must be a time, as in 12 or 2020-03-01: {time!r:.40}"
                ) from None
            if isinstance(time, np.datetime64):
                if self.origin is None:
                    raise InputError(f"{what} is a date, but the data's times are numbers")
                return float(self.numbers(time))
        if not isinstance(time, int | float | np.number) or not math.isfinite(time):
            raise InputError(f"{what} must be a date or a finite number, not {time!r:.40}")
        return float(time)

    def words(self, number: float) -> str:
        return f"t = {number:g}" if self.origin is None else str(self.shown(number))


class Whole(NamedTuple):
    """The output that a series is a share of, and for each column the entries that it sums."""

    output: str
    mix: np.ndarray
    flow: bool


class Factor(NamedTuple):
    """An output that scales a series, and which of its entries goes with each of the series'."""

    output: str
    entries: tuple[int, ...]


@dataclass(frozen=True)
class Rows:
    """One series, ready to be compared.

    Attributes:
        begins: Where each row's period begins, which is -inf for all that came before.
        y: A row for each time and a column for each group that was observed.
        mix: For each column, how much of each of the output's groups it holds.
        lags: The reporting delays, which have the probabilities `probabilities`.
        flow: Whether the output is an amount moved, as against a level.
        level: Whether a row is a level, as against what happened in a period.
        delay: A delay with names in it. Its `probabilities` here are only placeholders.
        as_of: When the rows were read, if they are dated by event. The delay then leaves them
            incomplete, and does not move them.
        trials: For each value of a binomial series.
        censored: The least and the most of each value that is censored, whose `y` is NaN.
        breaks: When each piece of reporting but the first begins.
    """

    name: str
    output: str
    family: Family
    begins: np.ndarray
    ends: np.ndarray
    y: np.ndarray
    spacing: float
    mix: np.ndarray
    flow: bool
    level: bool
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    lags: np.ndarray = field(default_factory=lambda: np.zeros(1))
    probabilities: np.ndarray = field(default_factory=lambda: np.ones(1))
    delay: Delay | None = None
    as_of: float | None = None
    trials: np.ndarray | None = None
    censored: np.ndarray | None = None
    of: Whole | None = None
    reporting: Factor | None = None
    breaks: np.ndarray | None = None

    @property
    def least_lag(self) -> float:
        return 0.0 if self.as_of is not None else self.lags[np.argmax(self.probabilities > 0)]

    @property
    def rough(self) -> np.ndarray:
        """`y`, with the middle of its limits for a censored value."""
        if self.censored is None:
            return self.y
        return np.where(np.isnan(self.y), self.censored.mean(-1), self.y)

    @property
    def seen(self) -> np.ndarray:
        """Which values are known or censored."""
        return ~np.isnan(self.rough)

    def at(self, ends: np.ndarray) -> "Rows":
        """Rows of the usual period, with no values, that end at these times. They are complete.

        Each has as many trials as the last row that was seen.
        """
        blank = np.full((len(ends), self.y.shape[1]), np.nan)
        trials = self.trials
        if trials is not None:
            last = len(trials) - 1 - self.seen[::-1].argmax(0)
            trials = np.tile(trials[last, np.arange(len(last))], (len(ends), 1))
        own = {"y": blank, "trials": trials, "censored": None}
        return replace(self.completed(), begins=ends - self.spacing, ends=ends, **own)

    def completed(self) -> "Rows":
        """The same rows, once all their reports have come in."""
        if self.as_of is None:
            return self
        return replace(self, as_of=None, delay=None, lags=np.zeros(1), probabilities=np.ones(1))

    def take(self, chosen: np.ndarray) -> "Rows":
        """Only these rows."""
        parts = {
            name: getattr(self, name) for name in ("begins", "ends", "y", "trials", "censored")
        }
        return replace(self, **{name: a[chosen] for name, a in parts.items() if a is not None})

    def without(self, dropped: np.ndarray) -> "Rows":
        """With these rows marked as missing."""
        y, censored = np.where(dropped[:, None], np.nan, self.y), self.censored
        if censored is not None:
            censored = np.where(dropped[:, None, None], np.nan, censored)
        return replace(self, y=y, censored=censored)

    def holding(self, y: np.ndarray) -> "Rows":
        """With other values, of which those within the commonest limits are censored as ours."""
        if self.censored is None:
            return replace(self, y=y)
        limits = self.censored[~np.isnan(self.censored[..., 0])]
        pairs, counts = np.unique(limits, axis=0, return_counts=True)
        least, most = pairs[counts.argmax()] if len(pairs) else (np.nan, np.nan)
        hidden = ((y >= least) | (least == 0)) & (y <= most)
        censored = np.where(hidden[..., None], [least, most], np.nan)
        return replace(self, y=np.where(hidden, np.nan, y), censored=censored)
