"""The legs that a filter takes from row to row, and the outputs that it must keep meanwhile."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jaxseir.core.errors import Code, DataError
from jaxseir.inference.observation.expected import lay_out
from jaxseir.inference.observation.rows import Clock, Rows
from jaxseir.inference.observation.sensor import Design
from jaxseir.runtime.mapping import Arrays

MAX_LEGS = 20_000
BY_ROW = ("begins", "ends", "y", "trials", "censored")


class Schedule:
    """Leg 0 has no length, and ends at the start. Each later one ends with a row, or in a gap.

    Attributes:
        ends: When each leg ends.
        grid: The times at which outputs are needed. `stops` counts those up to each leg's end.
        due: For each leg, the series and the number of each row that ends with it.
        width: The most times of the grid in one leg.
        window: How many of the latest times of the grid a row, or a forecast, can read.
    """

    def __init__(self, series: Sequence[Rows], clock: Clock, start: float) -> None:
        self.series, spacing = series, min(rows.spacing for rows in series)
        self.rounding = rounding = 1e-6 * spacing
        self.ends = _legs(np.concatenate([rows.ends for rows in series]), start, spacing)
        # A delayed row that is yet to come reads times that have passed.
        last = self.ends[-1]
        longer = [filled(rows, last + rows.lags[-1] + rows.spacing) for rows in series]
        grid, self.designs = lay_out(longer, clock, self.ends)
        self.grid = np.unique(grid)
        self.stops = np.searchsorted(self.grid, self.ends + rounding)
        self.width = int(np.diff(self.stops).max(initial=1))
        self.due: list[list[tuple[int, int]]] = [[] for _ in self.ends]
        self.window = self.width
        for at, (rows, design) in enumerate(zip(longer, self.designs, strict=True)):
            legs = np.searchsorted(self.ends, rows.ends - rounding)
            for row, leg in enumerate(legs[: len(series[at].ends)]):
                self.due[leg].append((at, row))
            earliest = design.times[: len(legs)].min(1)
            earliest = (
                earliest if design.now is None else np.minimum(earliest, design.now[: len(legs), 0])
            )
            read = self.stops[np.minimum(legs, len(self.ends) - 1)] - earliest
            # Between rows, a forecast also needs the time at which the first amount begins.
            waiting = self.stops[np.maximum(legs - 1, 0)] - earliest + 1
            self.window = int(max(self.window, read.max(), waiting.max()))

    def leg_at(self, time: float) -> int:
        """The last leg that has ended by then."""
        return int(np.searchsorted(self.ends, time + self.rounding)) - 1

    def length(self, leg: int) -> float:
        return float(self.ends[leg] - self.ends[leg - 1])

    def times(self, leg: int) -> np.ndarray:
        return self.grid[self.stops[leg - 1] : self.stops[leg]] if leg else self.ends[:1]

    def recent(self, leg: int) -> np.ndarray:
        """The times of the window, as a leg ends."""
        return self.grid[np.arange(self.stops[leg] - self.window, self.stops[leg]).clip(0)]

    def row(self, series: int, row: int, leg: int) -> Design:
        """One row, which reads the window."""
        design, first = self.designs[series].row(row), self.stops[leg] - self.window
        places = {"times": design.times, "now": design.now}
        moved = {
            k: (a - first).clip(0, self.window - 1) for k, a in places.items() if a is not None
        }
        return design._replace(**moved)


def filled(rows: Rows, last: float) -> Rows:
    """With blank rows in its gaps and up to `last`, so that places with gaps share a schedule."""
    begins = rows.ends - rows.spacing if rows.level else rows.begins
    room = np.floor((np.append(begins[1:], last) - rows.ends) / rows.spacing + 1e-6)
    if room.max() < 1:
        return rows
    _check_legs(room.clip(0).sum())
    gaps = np.flatnonzero(room > 0)
    ends = [rows.ends[at] + rows.spacing * np.arange(1, room[at] + 1) for at in gaps]
    blank = rows.at(np.concatenate(ends))
    if rows.censored is not None:
        blank = replace(blank, censored=np.full((*blank.y.shape, 2), np.nan))
    pairs = {name: (getattr(rows, name), getattr(blank, name)) for name in BY_ROW}
    joined = {name: np.concatenate(pair) for name, pair in pairs.items() if pair[0] is not None}
    return replace(rows, **joined).take(np.argsort(joined["ends"]))


def on_grid(recent: Arrays, flows: Sequence[str], times: np.ndarray, grid: np.ndarray) -> Arrays:
    """The window's outputs at other times. Times that it lacks are interpolated."""
    levels = np.array([np.interp(grid, times, unit) for unit in np.eye(len(times))]).T
    totals = levels @ np.tri(len(times))
    amounts = np.diff(totals, axis=0, prepend=totals[:1])
    return {
        name: np.einsum("gw,fmw...->fmg...", amounts if name in flows else levels, array)
        for name, array in recent.items()
    }


def _legs(ends: np.ndarray, start: float, spacing: float) -> np.ndarray:
    ends = np.unique(np.append(ends[ends > start], start))
    ends = ends[np.append(True, np.diff(ends) > 1e-6 * spacing)]
    _check_legs((ends[-1] - start) / spacing)
    legs = [start]
    for begin, end in pairwise(ends):
        count = math.ceil((end - begin) / spacing - 0.5)
        legs += [*(begin + (end - begin) / count * k for k in range(1, count)), end]
    return np.array(legs)


def _check_legs(count: float) -> None:
    if count > MAX_LEGS:
        message = f"that is {count:,.0f} periods from the start, and a track takes {MAX_LEGS:,}"
        raise DataError(message, code=Code.TOO_LARGE, field="data")
