"""The expected rows along random paths, for forecasts, nowcasts and predictive checks."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxseir.core.errors import Code, InputError, SolveError, in_field, warn
from jaxseir.inference.filtering.particle_rows import DueRow, Weighed
from jaxseir.inference.filtering.particles import ParticleFilter, Swarm, systematic
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.stochastic.checks import about_collapse, failure
from jaxseir.inference.uncertainty.derived import formula_of
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch
from jaxseir.simulation.solve import RESUMED

FILTERS = 100
"""The draws of the estimates that are filtered. Each gives many paths."""

Drawn = list[tuple[np.ndarray, np.ndarray]]
"""For each series, its expected values by path, row and column, and dispersions to go with them."""


def afresh(problem: Problem, step: float, z: np.ndarray, rng: np.random.Generator) -> Drawn:
    """The data's own rows along one path from each point, which the data do not steer."""
    swarm = Swarm(ParticleFilter(problem, step), problem.members(z), 1, rng)
    means = [np.empty((len(z), *rows.y.shape)) for rows in problem.rows]

    def record(row: DueRow, weighed: Weighed) -> None:
        means[row.series][:, row.number] = weighed.mean[:, 0]

    swarm.follow(record)
    return _drawn(swarm, problem.rows, means)


def onward(
    problem: Problem,
    step: float,
    z: np.ndarray,
    rng: np.random.Generator,
    particles: int,
    series: Sequence[Rows],
    changed: Mapping[str, object],
) -> Drawn:
    """Other rows, along as many paths as points, from where the data leave the filters."""
    with in_field("values"):
        changed = problem.by_key(changed)
    plan = ParticleFilter(problem, step, series, [problem.last])
    swarm, schedule = Swarm(plan, problem.members(z[:FILTERS]), particles, rng), plan.schedule
    found = swarm.follow()
    good = (found.collapsed < 0) & (found.status == 0)
    if good.mean() < 0.5:
        reason = failure(problem.model, found) or about_collapse(plan, found)[0]
        raise SolveError(f"there is nothing to go on from: {reason}")
    swarm.keep(systematic((swarm.weights * good[:, None]).reshape(1, -1), rng.random(1), len(z)))
    _change(problem, swarm, changed)
    means = [np.empty((len(z), *rows.y.shape)) for rows in series]
    for place in range(schedule.last, max(schedule.ahead) + 1):
        if place > schedule.last:
            swarm.advance(place)
        for row in schedule.ahead.get(place, ()):
            means[row.series][:, row.number] = swarm.compare(row).mean[:, 0]
    return _drawn(swarm, series, means)


def _drawn(swarm: Swarm, series: Sequence[Rows], means: Sequence[np.ndarray]) -> Drawn:
    good = np.all([np.isfinite(each).all((1, 2)) for each in means], 0)
    if not good.all():
        message = (
            f"{np.sum(~good):,} of {len(good):,} paths failed: {failure(swarm.model, swarm.found)}"
        )
        if good.mean() < 0.5:
            raise SolveError(message)
        warn(f"{message}. They are left out")
    spreads = (swarm.values.get(rows.family.dispersion_key(rows.name), 1.0) for rows in series)
    pairs = zip(means, spreads, strict=True)
    return [(m[good], np.broadcast_to(s, good.shape)[good, None, None]) for m, s in pairs]


@in_field("values")
def _change(problem: Problem, swarm: Swarm, changed: Mapping[str, object]) -> None:
    """Set values from the last row on. Expressions read each particle as it is then."""
    model, states = problem.model, layout_of(problem.model).states
    now = swarm.values | {name: swarm.state[RESUMED + name] for name in states}
    for key, value in changed.items():
        if key not in problem.model_keys:
            new = problem.own_value(key, value)[None]
        elif isinstance(value, str):
            new = formula_of(problem, value, now, swarm.now())
            new = new.reshape(new.shape + (1,) * (now[key].ndim - new.ndim))
            new = np.broadcast_to(new, (len(new), *now[key].shape[1:]))
        elif (batch := as_batch(model, {key: value})).shape:
            message = f"{key!r} takes one value here. Make a forecast for each"
            raise InputError(message, code=Code.WRONG_SHAPE)
        else:
            new = batch.members[key]
        if any(change.name == key and change.value is not None for change in model.changes):
            warn(f"{key} has a change to a set value, which still holds while it is in force")
        if key in states:
            swarm.state[RESUMED + key] = np.floor(new + swarm.rng.random(now[key].shape))
        else:
            swarm.values[key] = new
