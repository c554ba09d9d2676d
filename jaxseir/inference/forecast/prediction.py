"""Quantiles of rows that have not been seen."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.core.machine import check_memory
from jaxseir.inference.forecast.ahead import SAMPLES
from jaxseir.inference.forecast.projection import project, solved_members
from jaxseir.inference.observation.expected import lay_out
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.options import HORIZON
from jaxseir.inference.problem.observed import Observed
from jaxseir.inference.uncertainty.optimum import Optimum
from jaxseir.runtime.mapping import Arrays
from jaxseir.stats.drift import transition

MAX_ROWS = 5000
OBSERVATIONS = 20_000
BLOCK = 2**20
"""The terms of rows that are summed at once."""
HALF_LIFE = 3
"""Of the pull back, in pieces, where the model does not give its own drift."""


def future_rows(problem: Observed, horizon: object) -> list[Rows]:
    """The rows of each series up to `horizon` after the last. A sparse one may have none."""
    horizon, future = HORIZON.given(horizon), []
    finest = min(problem.rows, key=lambda rows: rows.spacing)
    for rows in problem.rows:
        reach = (problem.last + np.array([0, horizon]) - rows.ends[-1]) / rows.spacing
        first, last = math.floor(reach[0] + 1e-9) + 1, math.floor(reach[1] + 1e-9)
        if first <= last < first + MAX_ROWS:
            future.append(rows.at(rows.ends[-1] + rows.spacing * np.arange(first, last + 1)))
        elif rows is finest:
            raise InputError(
                f"horizon is a length of time (days, with dates), and must hold 1 to {MAX_ROWS:,} "
                f"rows of {rows.name!r}, which come every {rows.spacing:g}. It is {horizon:g}",
                code=Code.OUT_OF_RANGE,
                field="horizon",
            )
    return future


def predict(
    optimum: Optimum,
    z: np.ndarray,
    series: Sequence[Rows],
    levels: np.ndarray,
    rng: np.random.Generator,
    changed: Mapping[str, object] | None = None,
    pull_back: bool = True,
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each series' quantiles, mean and some trajectories, over the points `z` and the noise."""
    drifts = {name: _drift(optimum, name, z, rng, pull_back) for name in optimum.problem.lengths}
    drawn = expected_rows(optimum, z, series, changed, drifts)
    quantiles = [
        quantiles_of(rows, means, dispersions, levels, rng)
        for rows, (means, dispersions) in zip(series, drawn, strict=True)
    ]
    return [
        (table, means.mean(0), trajectories(rows, means, dispersions, rng))
        for rows, table, (means, dispersions) in zip(series, quantiles, drawn, strict=True)
    ]


def expected_rows(
    optimum: Optimum,
    z: np.ndarray,
    series: Sequence[Rows],
    changed: Mapping[str, object] | None = None,
    drifts: Arrays | None = None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each series' expected values by draw, row and column, and dispersions to go with them.

    The draws are the points `z` that could be solved.
    """
    if simulated := optimum.simulated_rows(z, series, changed or {}):
        return simulated
    problem, own = optimum.problem, optimum.problem.model_keys
    members, (grid, designs) = problem.members(z), lay_out(series, problem.clock)
    changed = problem.by_key(changed or {})
    for key in [key for key in changed if key not in own]:
        members[key] = problem.own_value(key, changed.pop(key))[None]
    width = len(grid) * sum(rows.mix.shape[1] for rows in series)
    check_memory(32.0 * len(z) * width, "the forecast's draws")
    outputs = project(optimum, members, grid, problem.observer.outputs, changed, drifts)
    good, found = np.flatnonzero(solved_members(outputs)), []
    sensors = {sensor.name: sensor for sensor in problem.observer.series}

    def of(arrays: Arrays, draws: np.ndarray) -> Arrays:
        return {key: a[draws % len(a)] for key, a in arrays.items()}

    values = {key: a for key, a in members.items() if key not in own}
    for rows, design in zip(series, designs, strict=True):
        parts = np.array_split(good, min(len(good), 1 + len(good) * design.times.size // BLOCK))
        expected = partial(sensors[rows.name].expected, design, batch=1)
        means = np.concatenate([expected(of(outputs, at), of(values, at)) for at in parts])
        dispersions = of(values, good).get(
            rows.family.dispersion_key(rows.name), np.ones(len(good))
        )
        found.append((means[:, : len(rows.ends)], dispersions[:, None, None]))
    return found


def quantiles_of(
    rows: Rows,
    means: np.ndarray,
    dispersions: np.ndarray,
    levels: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """By level, row and column, of observations that scatter round each draw of the `means`."""
    again = np.arange(max(OBSERVATIONS // len(means), 1) * len(means)) % len(means)
    method, quantiles = "inverted_cdf" if rows.family.counts else "linear", []
    dispersions = np.broadcast_to(dispersions, means.shape)
    for at in range(len(rows.ends)):
        trials = None if rows.trials is None else rows.trials[at]
        drawn = rows.family.sample(rng, means[again, at], dispersions[again, at], trials)
        quantiles.append(np.quantile(drawn, levels, 0, method=method))
    return np.stack(quantiles, axis=1)


def trajectories(
    rows: Rows, means: np.ndarray, dispersions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Observations of all the rows, for each of some draws."""
    some = rng.choice(len(means), SAMPLES, replace=len(means) < SAMPLES)
    return rows.family.sample(rng, means[some], dispersions[some], rows.trials)


def _drift(
    optimum: Optimum, name: str, z: np.ndarray, rng: np.random.Generator, pull_back: bool
) -> np.ndarray:
    """How far each piece to come is from the last, in logarithms, for each of the points `z`.

    They drift as the model says, or else with steps as large as the past's. The pull is back
    towards the mean of the fitted pieces.
    """
    problem, length = optimum.problem, optimum.problem.lengths[name]
    walked = problem.smoothness.walk.point(problem.scales.value(np.vstack([optimum.point.z, z])))
    # Unsmoothed, a piece may be on a bound of 0, and a step from there has no size.
    walked = np.ma.masked_invalid(walked[:, problem.pieces_seen(name)])
    changes = np.ma.diff(walked[0], axis=0)
    squares = np.sum(changes.filled(0) ** 2, 0)
    sd, per = np.sqrt(squares / np.maximum(changes.count(0), 1)), length
    half_life = HALF_LIFE * length
    if declared := problem.plain_model.drift.get(name):
        sd, per = (sd, per) if declared.sd is None else (declared.sd, declared.per)
        half_life = declared.half_life or math.inf
    kept, noise = transition(sd, per, half_life if pull_back else math.inf, length)
    path = [(walked[1:, -1] - walked[1:].mean(1)).filled(0)]
    for _ in problem.breaks[name]:
        if changes.ndim > 1 and squares.all():
            # Groups move together as much as they did.
            past = changes.filled(0) / np.sqrt(squares)
            step = np.tensordot(rng.normal(size=(len(z), len(past))), past, 1)
        else:
            step = rng.normal(size=path[0].shape)
        path.append(kept * path[-1] + noise * step)
    return np.swapaxes(path[1:] - path[0], 0, 1)
