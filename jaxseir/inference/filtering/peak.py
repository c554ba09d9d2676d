"""When an epidemic's rows will be highest, and how high."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import InputError, in_field, unknown_name
from jaxseir.core.results import Result
from jaxseir.inference.filtering.filters import Filter
from jaxseir.inference.filtering.outlook import Paths
from jaxseir.stats.scores import LEVELS

SHOWN = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True, repr=False, eq=False)
class Peak(Result):
    """The highest row of a series, among those seen and those to come, summed over groups.

    Attributes:
        times: When each row ends, and `chances` the probability that it is the highest.
        origin: The time of the last row of data.
        heights: The quantiles of the highest row's value, at `levels`.
    """

    series: str
    origin: np.ndarray
    times: np.ndarray
    chances: np.ndarray
    levels: np.ndarray
    heights: np.ndarray

    @property
    def time(self) -> np.datetime64 | float:
        """The median time."""
        return self._time(0.5)

    @property
    def height(self) -> float:
        """The median height."""
        return float(np.interp(0.5, self.levels, self.heights))

    @property
    def passed(self) -> float:
        """The probability that no row to come is higher than one that was seen."""
        return float(self.chances[self.times <= self.origin].sum())

    def summary(self) -> str:
        heights = np.interp(SHOWN, self.levels, self.heights)
        rows = [
            ("time", *(_shown(self._time(level)) for level in SHOWN)),
            ("height", *(number(height, 4) for height in heights)),
        ]
        lines = [
            f"Peak of {self.series} from {_shown(self.times[0])} to {_shown(self.times[-1])}. "
            f"The chance that it has passed is {self.passed:.0%}",
            columns(("", *(f"{100 * level:g}%" for level in SHOWN)), rows),
        ]
        if (last := self.chances[-1]) > 0.1:
            lines.append(f"warning: {last:.0%} of paths are highest at the end. Look further ahead")
        return "\n".join(lines)

    def _table(self) -> Mapping[str, object]:
        return {"time": self.times, "chance": self.chances}

    def _time(self, level: float) -> np.datetime64 | float:
        return self.times[np.searchsorted(np.cumsum(self.chances), level)]


def peak(filter: Filter, ahead: Mapping[str, Paths], series: str | None, since: object) -> Peak:
    """Rows that were seen count as they were reported. By default `since` is half a period ago."""
    observed = filter.observed
    series = next(iter(ahead)) if series is None else series
    if series not in ahead:
        raise unknown_name("series", series, ahead, "series")
    rows, paths = next(each for each in observed.rows if each.name == series), ahead[series]
    period = observed.model.period
    begin = observed.last - period / 2 if isinstance(period, int | float) else -np.inf
    with in_field("since"):
        begin = begin if since is None else observed.clock.read(since, "since")
        if begin > paths.rows.ends[-1]:
            raise InputError("since is after the horizon")
    ends = np.append(rows.ends, paths.rows.ends)
    seen = np.nan_to_num(rows.y.sum(1), nan=-np.inf)
    whole = np.hstack([np.tile(seen, (len(paths.draws), 1)), paths.draws.sum(2)])[:, ends >= begin]
    return Peak(
        series=series,
        origin=observed.clock.shown(observed.last),
        times=observed.clock.shown(ends[ends >= begin]),
        chances=np.bincount(whole.argmax(1), minlength=whole.shape[1]) / len(whole),
        levels=np.array(LEVELS),
        heights=np.quantile(whole.max(1), LEVELS, method="inverted_cdf"),
    )


def _shown(time: np.datetime64 | float) -> str:
    return str(time) if isinstance(time, np.datetime64) else number(time)
