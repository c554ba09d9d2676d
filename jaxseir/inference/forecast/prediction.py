"""Quantiles of rows that have not been seen."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.core.machine import check_memory
from jaxseir.inference.forecast.projection import project, solved_members
from jaxseir.inference.observation.expected import expected, lay_out
from jaxseir.inference.observation.series import Rows
from jaxseir.inference.options import HORIZON
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.optimum import Optimum
from jaxseir.stats.drift import transition

LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
"""The 23 quantiles that forecast hubs ask for."""

MAX_ROWS = 5000
OBSERVATIONS = 20_000
HALF_LIFE = 3
"""Of the pull back, in pieces, where the model does not give its own drift."""


def future_rows(problem: Problem, horizon: object) -> list[Rows]:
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
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each series' quantiles and mean for each row, over the points `z` and the noise."""
    problem, own = optimum.problem, optimum.problem.model_keys
    members, (grid, designs) = problem.members(z), lay_out(series, problem.clock)
    changed = problem.by_key(changed or {})
    for key in [key for key in changed if key not in own]:
        members[key] = problem.own_value(key, changed.pop(key))[None]
    width = len(grid) * sum(rows.mix.shape[1] for rows in series)
    check_memory(32.0 * len(z) * width, "the forecast's draws")
    drifts = {name: _drift(optimum, name, z, rng, pull_back) for name in problem.lengths}
    outputs = project(optimum, members, grid, problem.observer.outputs, changed, drifts)
    good = np.flatnonzero(solved_members(outputs))
    draws = [{key: a[at % len(a)] for key, a in members.items() if key not in own} for at in good]
    found = []
    for rows, design in zip(series, designs, strict=True):
        key, pairs = (
            rows.family.dispersion_key(rows.name),
            zip(outputs[rows.output][good], draws, strict=True),
        )
        means = np.array([expected(rows.name, rows.family, design, *pair) for pair in pairs])
        means = means[:, : len(rows.ends)]
        dispersions = np.array([known.get(key, 1.0) for known in draws])[:, None]
        again = np.arange(max(OBSERVATIONS // len(good), 1) * len(good)) % len(good)
        method = "inverted_cdf" if rows.family.counts else "linear"
        quantiles = [
            np.quantile(
                rows.family.sample(rng, row[again], dispersions[again]), levels, 0, method=method
            )
            for row in means.swapaxes(0, 1)
        ]
        found.append((np.stack(quantiles, axis=1), means.mean(0)))
    return found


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
    changes = np.ma.diff(walked[0]).compressed()
    sd, per = math.sqrt(np.sum(changes**2) / max(len(changes), 1)), length
    half_life = HALF_LIFE * length
    if declared := problem.plain_model.drift.get(name):
        sd, per = (sd, per) if declared.sd is None else (declared.sd, declared.per)
        half_life = declared.half_life or math.inf
    kept, noise = transition(sd, per, half_life if pull_back else math.inf, length)
    path = [(walked[1:, -1] - walked[1:].mean(1)).filled(0)]
    for _ in problem.breaks[name]:
        path.append(kept * path[-1] + rng.normal(0, noise, len(z)))
    return np.transpose(path[1:] - path[0])
