"""From a model's outputs to the expected value of each row, and to the log-likelihood.

A row is a weighted sum of outputs on one grid of times. That covers periods, gaps and delays, and
makes the data plain arrays, so that other data of the same size run in the same program.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.machine import check_memory
from jaxseir.inference.observation.series import Clock, Rows
from jaxseir.stats.families import FLOOR, Family

START = ".start"
"""The key of the start among a fit's values. A series' own have keys like `onset.reporting`."""

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

Arrays = dict[str, np.ndarray]


def lay_out(series: Sequence[Rows], clock: Clock) -> Arrays:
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
    arrays = {"/grid": grid}
    for rows in series:
        index, weights = _weights(rows, grid, rounding)
        length = np.where(np.isfinite(rows.begins), rows.ends - rows.begins, rows.spacing)
        length = np.ones_like(length) if rows.level else length
        own = {"y": rows.y, "index": index, "weights": weights, "length": length[:, None]}
        own["days"] = _weekday_shares(rows.ends, length, clock)
        arrays |= {f"{rows.name}/{part}": array for part, array in own.items()}
    arrays = {key: padded(key, a, (_rounded_up(len(a)), *a.shape[1:])) for key, a in arrays.items()}
    return arrays | {f"{rows.name}/mix": rows.mix for rows in series}


def padded(key: str, array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Grown to `shape` by entries that change nothing."""
    widths = [(0, wanted - size) for wanted, size in zip(shape, array.shape, strict=True)]
    if key == "/grid":
        return np.pad(array, widths, "edge")
    return np.pad(array, widths, constant_values=np.nan if key.endswith("/y") else 0)


def model_times(grid: Any, start: Any, dated: bool) -> tuple[Any, Any]:
    """The output times and the start of the solve. With dates, t is 0 at the start."""
    since = (grid - start) * (grid > start)
    return (since, 0.0) if dated else (start * (grid <= start) + grid * (grid > start), start)


def expected(name: str, family: Family, output: Any, known: Mapping[str, Any]) -> Any:
    """A series' expected rows from one member's `output`. Works in NumPy and in JAX."""
    columns = (output.reshape(len(output), 1, -1) * known[f"{name}/mix"]).sum(-1)
    picked = columns[known[f"{name}/index"].astype(np.int32)]
    mean = known[f"{name}.reporting"] * (picked * known[f"{name}/weights"][..., None]).sum(1)
    if f"{name}.background" in known:
        mean = mean + known[f"{name}.background"] * known[f"{name}/length"]
    if f"{name}.weekday" in known:
        effects = known[f"{name}.weekday"]
        mean = mean * (known[f"{name}/days"] * (effects / effects.mean())).sum(-1, keepdims=True)
    return mean if family.signed else mean * (mean >= 0) + FLOOR


def spread_key(name: str, family: Family) -> str:
    return f"{name}.{family.spread}"


@dataclass(frozen=True)
class Observer:
    """All that is fixed about the data when a likelihood is compiled: name, output, family."""

    series: tuple[tuple[str, str, Family], ...]
    dated: bool

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(output for _, output, _ in self.series))

    def times(self, known: Mapping[str, Any]) -> tuple[Any, Any]:
        return model_times(known["/grid"], known[START], self.dated)

    def compare(
        self, outputs: Mapping[str, jax.Array], known: Mapping[str, Any]
    ) -> tuple[jax.Array, jax.Array]:
        """The log-likelihood, and the expected values of all series, end to end."""
        total, means = jnp.zeros(()), []
        for name, output, family in self.series:
            mean = expected(name, family, outputs[output], known).ravel()
            y = known[f"{name}/y"].ravel()
            missing = jnp.isnan(y)
            spread = known.get(spread_key(name, family))
            rows = family.log_density(jnp.where(missing, 1, y), jnp.where(missing, 1, mean), spread)
            total += jnp.where(missing, 0, rows).sum()
            means.append(mean)
        return total, jnp.concatenate(means)


def _rounded_up(count: int) -> int:
    """16, 32, 64, 96, 128, 192, 256...: each size is a program, and each padded time a step."""
    power = max(1 << (count - 1).bit_length(), 16)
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
    for lag, chance in zip(rows.lags, rows.chances, strict=True):
        begin, end = place(rows.begins, lag), place(rows.ends, lag)
        if rows.flow:
            weights += chance * ((index > begin) & (index <= end))
        else:
            weights += chance * (1.0 * (index == end) - (index == begin) * (not rows.level))
    return np.minimum(index, len(grid) - 1).astype(float), weights


def _weekday_shares(ends: np.ndarray, length: np.ndarray, clock: Clock) -> np.ndarray:
    """How much of each row falls on each day of the week. Without dates, t = 0 is a Monday."""
    # Day 0 of datetime64 was a Thursday.
    last = np.ceil(ends) + (0 if clock.origin is None else clock.origin.astype(int) + 3)
    days = np.maximum(np.round(length), 1)[:, None]
    return np.ceil((days - (last[:, None] - np.arange(7)) % 7) / 7) / days
