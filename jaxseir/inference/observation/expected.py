"""The series of a fit as arrays, on one grid of times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.machine import check_memory
from jaxseir.inference.observation.rows import Clock, Rows
from jaxseir.inference.observation.sensor import Design, Sensor, weights_of
from jaxseir.simulation.saving import Save
from jaxseir.stats.scales import Array

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class Data(NamedTuple):
    grid: np.ndarray
    series: tuple[Design, ...]


class Observer(NamedTuple):
    """All that is fixed about the data when a likelihood is compiled.

    `dated` is whether the data have dates and the model has none, so that t is 0 at the start.
    """

    series: tuple[Sensor, ...]
    dated: bool

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(output for each in self.series for output in each.outputs))

    def save(self, grid: Array, start: Array) -> Save:
        """What gives the `grid`, for one start or many."""
        first = start[:, None] if np.ndim(start) else start
        after = grid > first
        if self.dated:
            return Save((grid - first) * after, 0 * start, self.outputs)
        return Save(first * ~after + grid * after, start, self.outputs)


def lay_out(series: Sequence[Rows], clock: Clock, stops: ArrayLike = ()) -> Data:
    """The grid and the weights of every row, padded to a few sizes. `stops` join the grid."""
    grid = np.unique(np.concatenate([*map(_edges, series), np.ravel(stops)]))
    grid = grid[np.isfinite(grid)]
    rounding = 1e-9 * min(rows.spacing for rows in series) + 1e-15 * np.abs(grid).max()
    grid = grid[np.append(np.diff(grid) > rounding, True)]
    designs = [_design(rows, grid, rounding, clock) for rows in series]
    return Data(np.pad(grid, (0, _rounded_up(len(grid)) - len(grid)), "edge"), tuple(designs))


def padded(y: np.ndarray) -> np.ndarray:
    """A series' values as its `Design` holds them."""
    return np.append(y, np.full((_rounded_up(len(y)) - len(y)) * y[0].size, np.nan))


def stacked(arrays: Sequence[np.ndarray], **padding: Any) -> np.ndarray:
    """With a first axis that counts them, or is 1 if they agree. `padding` goes to `np.pad`."""
    if all(a is arrays[0] or np.array_equal(a, arrays[0], equal_nan=True) for a in arrays):
        return np.asarray(arrays[0], float)[None]
    gaps = np.max([a.shape for a in arrays], axis=0) - np.array([a.shape for a in arrays])
    pairs = zip(arrays, gaps, strict=True)
    return np.stack([np.pad(a, np.c_[0 * g, g], **padding) if g.any() else a for a, g in pairs])


def stacked_data(sets: Sequence[Data]) -> Data:
    grids, series = zip(*sets, strict=True)
    designs = (
        Design(*map(_stacked_field, Design._fields, zip(*alike, strict=True)))
        for alike in zip(*series, strict=True)
    )
    return Data(stacked(grids, mode="edge"), tuple(designs))


def _stacked_field(name: str, arrays: Sequence[np.ndarray | None]) -> Any:
    given = [each for each in arrays if each is not None]
    padding = {"y": np.nan, "censored": np.nan, "trials": 1}.get(name, 0)
    return stacked(given, constant_values=padding) if given else None


def _edges(rows: Rows) -> np.ndarray:
    """The times at which a series reads its outputs."""
    edges = rows.ends if rows.level else np.append(rows.ends, rows.begins)
    middles = _middles(rows) if rows.of or rows.reporting else []
    if rows.as_of is None:
        return np.append(edges[:, None] - rows.lags, middles)
    # Within a row, later events are the less complete.
    within = rows.as_of - rows.lags[: 0 if rows.level else None]
    within = within[(within < rows.ends[-1]) & (within > rows.begins[0])]
    return np.concatenate([edges, within, middles])


def _middles(rows: Rows) -> np.ndarray:
    return rows.ends if rows.level else rows.ends - _lengths(rows) / 2


def _lengths(rows: Rows) -> np.ndarray:
    if rows.level:
        return np.ones(len(rows.ends))
    return np.where(np.isfinite(rows.begins), rows.ends - rows.begins, rows.spacing)


def _design(rows: Rows, grid: np.ndarray, rounding: float, clock: Clock) -> Design:
    length, (times, reach) = _lengths(rows), _reach(rows, grid, 2 * rounding)
    own = {
        "times": times,
        "weights": weights_of(rows.probabilities, reach, not (rows.flow or rows.level)),
        "length": np.ones((len(length), 1)) if rows.family.trials else length[:, None],
        "days": _weekday_shares(rows.ends, length, clock),
        "reach": reach if rows.delay else None,
        "pieces": None if rows.breaks is None else _piece_shares(rows, rows.breaks, length),
        "trials": rows.trials,
        "censored": rows.censored,
    }
    if rows.of or rows.reporting:
        own["now"] = np.searchsorted(grid, _middles(rows)[:, None] - 2 * rounding)
    extra, fills = _rounded_up(len(length)) - len(length), {"trials": 1, "censored": np.nan}
    arrays = {
        name: np.concatenate([a, np.full((extra, *a.shape[1:]), fills.get(name, 0), float)])
        for name, a in own.items()
        if a is not None
    }
    return Design(padded(rows.y), **arrays, mix=rows.mix, whole=rows.of and rows.of.mix)


def _rounded_up(count: int) -> int:
    """32, 64, 96, 128, 192, 256...: each size is a program. Fewer would be unrolled, slowly."""
    power = max(1 << (count - 1).bit_length(), 32)
    return 3 * power // 4 if 64 < count <= 3 * power // 4 else power


def _reach(rows: Rows, grid: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """A `Design`'s `times` and `reach`."""

    def place(times: np.ndarray) -> np.ndarray:
        """The last grid time at or before each, which is -1 before the first."""
        return np.searchsorted(grid, times + rounding, "right")[:, None] - 1

    def lags_up_to(gaps: np.ndarray) -> np.ndarray:
        return np.searchsorted(rows.lags, gaps + rounding, "right")

    shifts = rows.lags if rows.as_of is None else np.zeros(1)
    first = (place((rows.ends if rows.level else rows.begins) - shifts[-1]) + rows.flow).clip(0)
    last = place(rows.ends - shifts[0])
    check_memory(96.0 * len(first) * ((last - first).max() + 1), f"the periods of {rows.name!r}")
    index = first + np.arange((last - first).max() + 1)
    times = np.minimum(index, last)
    until_end, until_begin = (edge[:, None] - grid[times] for edge in (rows.ends, rows.begins))
    until_begin = until_end - 2 * rounding if rows.level else until_begin
    if rows.as_of is None:
        reach = np.stack([lags_up_to(until_begin), lags_up_to(until_end)], -1)
    else:
        reported = lags_up_to(rows.as_of - grid[times]) * (until_begin < -rounding)
        reach = np.stack([0 * reported, reported], -1)
    return times, reach * (index <= last)[..., None]


def _piece_shares(rows: Rows, breaks: np.ndarray, length: np.ndarray) -> np.ndarray:
    """How much of each row falls in each piece. A level on a break belongs to the later one."""
    since = rows.ends[:, None] - breaks
    after = 1.0 * (since >= 0) if rows.level else (since / length[:, None]).clip(0, 1)
    return -np.diff(after, prepend=1, append=0)


def _weekday_shares(ends: np.ndarray, length: np.ndarray, clock: Clock) -> np.ndarray:
    """How much of each row falls on each day of the week. Without dates, t = 0 is a Monday."""
    # Day 0 of datetime64 was a Thursday.
    last = np.ceil(ends) + (0 if clock.origin is None else clock.origin.astype(int) + 3)
    days = np.maximum(np.round(length), 1)[:, None]
    return np.ceil((days - (last[:, None] - np.arange(7)) % 7) / 7) / days
