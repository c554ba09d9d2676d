"""From a model's outputs to the expected value of each row, and to the log-likelihood.

A row is a weighted sum of outputs on one grid of times. That covers periods, gaps and delays, and
makes the data plain arrays, so that other data of the same size run in the same program.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core.machine import check_memory
from jaxseir.inference.observation.series import Clock, Rows
from jaxseir.simulation.saving import Save
from jaxseir.stats.families import FLOOR, Family
from jaxseir.stats.scales import Array

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class Design(NamedTuple):
    """One series' rows as arrays. Those that pad it have no weight, and their `y` is NaN.

    Attributes:
        y: What was observed, flat.
        times: The places on the grid that each row sums, with their `weights`.
        days: How much of each row's `length` falls on each day of the week.
    """

    y: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    length: np.ndarray
    days: np.ndarray
    mix: np.ndarray


class Data(NamedTuple):
    grid: np.ndarray
    series: tuple[Design, ...]


class Observer(NamedTuple):
    """All that is fixed about the data when a likelihood is compiled: name, output, family."""

    series: tuple[tuple[str, str, Family], ...]
    dated: bool

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(output for _, output, _ in self.series))

    def save(self, grid: Array, start: Array) -> Save:
        """What gives the `grid`, for one start or many. With dates, t is 0 at the start."""
        first = start[:, None] if np.ndim(start) else start
        after = grid > first
        if self.dated:
            return Save((grid - first) * after, 0 * start, self.outputs)
        return Save(first * ~after + grid * after, start, self.outputs)


def lay_out(series: Sequence[Rows], clock: Clock) -> Data:
    """The grid and the weights of every row, padded to a few sizes."""
    edges = [
        np.ravel(times[:, None] - rows.lags)
        for rows in series
        for times in ([rows.ends] if rows.level else [rows.ends, rows.begins])
    ]
    grid = np.unique(np.concatenate(edges))
    grid = grid[np.isfinite(grid)]
    rounding = 1e-9 * min(rows.spacing for rows in series) + 1e-15 * np.abs(grid).max()
    grid = grid[np.append(np.diff(grid) > rounding, True)]
    designs = []
    for rows in series:
        length = np.where(np.isfinite(rows.begins), rows.ends - rows.begins, rows.spacing)
        length = np.ones_like(length) if rows.level else length
        days = _weekday_shares(rows.ends, length, clock)
        widths = (0, _rounded_up(len(days)) - len(days)), (0, 0)
        own = (np.pad(a, widths) for a in (*_weights(rows, grid, rounding), length[:, None], days))
        designs.append(Design(padded(rows.y), *own, mix=rows.mix))
    return Data(np.pad(grid, (0, _rounded_up(len(grid)) - len(grid)), "edge"), tuple(designs))


def padded(y: np.ndarray) -> np.ndarray:
    """A series' values as its `Design` holds them."""
    return np.append(y, np.full((_rounded_up(len(y)) - len(y)) * y.shape[1], np.nan))


def stacked(arrays: Sequence[np.ndarray], **padding: Any) -> np.ndarray:
    """With a first axis that counts them, or is 1 if they agree. `padding` goes to `np.pad`."""
    if all(a is arrays[0] or np.array_equal(a, arrays[0], equal_nan=True) for a in arrays):
        return np.asarray(arrays[0], float)[None]
    gaps = np.max([a.shape for a in arrays], axis=0) - np.array([a.shape for a in arrays])
    pairs = zip(arrays, gaps, strict=True)
    return np.stack([np.pad(a, np.c_[0 * g, g], **padding) if g.any() else a for a, g in pairs])


def stacked_data(sets: Sequence[Data]) -> Data:
    grids, series = zip(*sets, strict=True)
    parts = (zip(*designs, strict=True) for designs in zip(*series, strict=True))
    designs = (
        Design(stacked(y, constant_values=np.nan), *map(stacked, rest)) for y, *rest in parts
    )
    return Data(stacked(grids, mode="edge"), tuple(designs))


def expected(
    name: str, family: Family, design: Design, output: Array, values: Mapping[str, Array]
) -> Array:
    """A series' expected rows from one member's `output`, and values like `onset.reporting`."""
    columns = (output.reshape(-1, 1, design.mix.shape[1]) * design.mix).sum(-1)
    picked = columns[design.times.astype(np.int32)]
    mean = values[f"{name}.reporting"] * (picked * design.weights[..., None]).sum(1)
    if f"{name}.background" in values:
        mean = mean + values[f"{name}.background"] * design.length
    if f"{name}.weekday" in values:
        effects = values[f"{name}.weekday"]
        mean = mean * (design.days * (effects / effects.mean())).sum(-1, keepdims=True)
    return mean if family.signed else mean * (mean >= 0) + FLOOR


def _rounded_up(count: int) -> int:
    """32, 64, 96, 128, 192, 256...: each size is a program. Fewer would be unrolled, slowly."""
    power = max(1 << (count - 1).bit_length(), 32)
    return 3 * power // 4 if 64 < count <= 3 * power // 4 else power


def _weights(rows: Rows, grid: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    def place(times: np.ndarray, lag: float) -> np.ndarray:
        """The last grid time at or before each, which is -1 before the first."""
        return np.searchsorted(grid, times - lag + 2 * rounding, "right")[:, None] - 1

    first = place(rows.ends if rows.level else rows.begins, rows.lags[-1]) + rows.flow
    first = first.clip(0)
    width = (place(rows.ends, rows.lags[0]) - first).max() + 1
    check_memory(64.0 * len(first) * width, f"the periods of {rows.name!r}")
    index = first + np.arange(width)
    weights = np.zeros(index.shape)
    for lag, probability in zip(rows.lags, rows.probabilities, strict=True):
        begin, end = place(rows.begins, lag), place(rows.ends, lag)
        if rows.flow:
            weights += probability * ((index > begin) & (index <= end))
        else:
            weights += probability * (1.0 * (index == end) - (index == begin) * (not rows.level))
    return np.minimum(index, len(grid) - 1).astype(float), weights


def _weekday_shares(ends: np.ndarray, length: np.ndarray, clock: Clock) -> np.ndarray:
    """How much of each row falls on each day of the week. Without dates, t = 0 is a Monday."""
    # Day 0 of datetime64 was a Thursday.
    last = np.ceil(ends) + (0 if clock.origin is None else clock.origin.astype(int) + 3)
    days = np.maximum(np.round(length), 1)[:, None]
    return np.ceil((days - (last[:, None] - np.arange(7)) % 7) / 7) / days
