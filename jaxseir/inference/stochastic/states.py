"""What a filter says at one point: the hidden states, and each row as it was predicted."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxseir.inference.filtering.particle_rows import DueRow, Weighed
from jaxseir.inference.filtering.particles import ParticleFilter, Swarm, systematic
from jaxseir.inference.stochastic.optimum import FilteredOptimum
from jaxseir.inference.uncertainty.diagnostics import Fitted
from jaxseir.model.spec import layout_of
from jaxseir.runtime.mapping import Arrays

DRAWS = 1000


def filtered_states(
    optimum: FilteredOptimum, outputs: Sequence[str], level: float, rng: np.random.Generator
) -> dict[str, Arrays]:
    """Each output, summed over groups, given the rows up to each time: its mean, and a band."""
    problem, tails = optimum.problem, [0.5 - level / 2, 0.5 + level / 2]
    count = math.floor((problem.last - problem.first) / problem.spacing + 1e-9)
    ends = problem.last - problem.spacing * np.arange(count + 1)[::-1]
    plan = ParticleFilter(problem, optimum.step, stops=ends)
    swarm = Swarm(plan, problem.members(optimum.point.z[None]), optimum.particles, rng, outputs)
    stops, flows = {*plan.schedule.place(ends).tolist()}, layout_of(problem.model).flows
    found = {name: [] for name in outputs}
    for place in swarm.places():
        for name in outputs:
            total = swarm.latest[name].reshape(optimum.particles, -1).sum(1) + swarm.extra.pop(
                name, 0
            )
            if place in stops:
                band = np.quantile(total[_likely(swarm)], tails)
                found[name].append([swarm.weights[0] @ total, *band])
            elif name in flows:
                swarm.extra[name] = total
    time, parts = problem.clock.shown(ends[1:]), ("estimate", "low", "high")
    return {
        name: {"time": time, **dict(zip(parts, np.transpose(rows[1:]), strict=True))}
        for name, rows in found.items()
    }


def predicted_rows(optimum: FilteredOptimum, rng: np.random.Generator) -> dict[str, Fitted]:
    """Each series beside what the rows before each of its own predicted."""
    problem = optimum.problem
    members = problem.members(optimum.point.z[None])
    swarm = Swarm(ParticleFilter(problem, optimum.step), members, optimum.particles, rng)
    tables = {rows.name: np.empty((7, *rows.y.shape)) for rows in problem.rows}
    spreads = {
        rows.name: float(members.get(rows.family.dispersion_key(rows.name), np.ones(1))[0])
        for rows in problem.rows
    }

    def record(row: DueRow, weighed: Weighed) -> None:
        rows, mean = row.rows, weighed.mean[_likely(swarm), 0]
        trials = None if rows.trials is None else rows.trials[row.number]
        residual = [_residual(row, at, own, spreads[rows.name]) for at, own in enumerate(mean.T)]
        drawn = rows.family.sample(rng, mean, spreads[rows.name], trials)
        bands = np.vstack([np.quantile(each, [0.025, 0.975], 0) for each in (drawn, mean)])
        tables[rows.name][:, row.number] = mean.mean(0), mean.std(0), residual, *bands

    swarm.follow(record)
    series = {}
    for rows in problem.rows:
        y, table = (a if rows.columns else a[..., 0] for a in (rows.y, tables[rows.name]))
        described = rows.output, rows.family.name, problem.clock.shown(rows.ends), y
        rest = spreads[rows.name], rows.level, rows.columns
        trials, censored = (
            a if a is None or rows.columns else a[:, 0] for a in (rows.trials, rows.censored)
        )
        predicted = table[0], table[1], table[2]
        series[rows.name] = Fitted(*described, *predicted, *rest, trials, censored, table[3:])
    return series


def _residual(row: DueRow, column: int, means: np.ndarray, spread: float) -> float:
    """The normal score of one value, under the mixture of the particles' `means`."""
    rows, at, (means, counts) = row.rows, (row.number, column), np.unique(means, return_counts=True)
    given = means, spread, None if rows.trials is None else rows.trials[at]
    with np.errstate(all="ignore"):
        if not np.isnan(rows.y[at]):
            scores = rows.family.residual(rows.y[at], *given)
        elif rows.censored is not None and not np.isnan(rows.censored[at][0]):
            scores = rows.family.residual_between(
                rows.censored[at][0], rows.censored[at][1], *given
            )
        else:
            return math.nan
    return float(
        special.ndtri(np.average(special.ndtr(scores), weights=counts).clip(1e-15, 1 - 1e-15))
    )


def _likely(swarm: Swarm) -> np.ndarray:
    """Particles of its one filter, as often as their weights say."""
    return systematic(swarm.weights, np.array([0.5]), DRAWS)
