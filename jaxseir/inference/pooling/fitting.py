"""Fit data sets together, and give each a `Fit` that carries the uncertainty of the whole."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import DataError, SolveError
from jaxseir.inference.estimates import Row
from jaxseir.inference.finishing import finished
from jaxseir.inference.fitting import Settings
from jaxseir.inference.optimise.optimiser import Minima, Scaling
from jaxseir.inference.optimise.search import Found
from jaxseir.inference.optimise.space import as_point
from jaxseir.inference.pooling import search
from jaxseir.inference.pooling.hierarchy import Block, Hierarchy
from jaxseir.inference.pooling.laplace import SpreadProfile
from jaxseir.inference.pooling.ties import Problems, Ties
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.others import Others
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.result import Fit
from jaxseir.inference.uncertainty.inverses import inverse
from jaxseir.stats.distributions import Distribution

BORROWED = 0.05
"""The width of the prior that holds a dispersion at the other data sets' median."""


@dataclass(frozen=True)
class Pooled:
    """How a value varies between data sets: its logarithm is normal.

    Attributes:
        median: Of the values, with its `median_interval`.
        sd: Of their logarithms, where the marginal likelihood is greatest. It is at least 0.001.
        sd_interval: From the ratio of marginal likelihoods.
    """

    median: float
    sd: float
    median_interval: tuple[float, float]
    sd_interval: tuple[float, float]


class Together(NamedTuple):
    fits: dict[Hashable, Fit | SolveError]
    shared: dict[str, Row]
    pooled: dict[str, Pooled]


def fit_pooled(
    ties: Ties, problems: Problems, settings: Settings, advance: Callable[[int], None]
) -> Together:
    """`advance` counts `descents(ties, settings)` for each data set."""
    counted = {name for name, problem in problems.items() if not _all_zero(problem)}
    if not counted:
        raise DataError("every observed value is 0, so there is nothing to fit", field="data")
    first = next(iter(problems.values()))
    values, failed, options = search.searched(problems, settings, first.options, advance)
    if not counted & values.keys():
        return Together({**failed}, {}, {})
    middle = search.typical(problems, values)
    middle |= search.typical(problems, {name: values[name] for name in values if name in counted})
    for each, x in zip(first.unknowns, as_point(first, settings.guess, "guess"), strict=True):
        middle |= {(each.key, each.place): x} if np.isfinite(x) else {}
    common = np.array([middle.get((u.key, u.place), np.nan) for u in ties.density.unknowns])
    common = np.where(np.isnan(common), ties.scales.value(np.zeros(len(common))), common)
    tied = {name: ties.applied(problems[name]) for name in values}
    tied |= {name: _with_noise_of(tied[name], ties, middle) for name in tied if name not in counted}
    if not ties.pooled.all():
        # A data set's own best may lie far along a ridge from where the shared values are.
        z = ties.scales.inside(common)

        def shared(problem: Problem) -> dict[int, float]:
            return {at: z[tie] for tie, at in ties.columns(problem).items() if not ties.pooled[tie]}

        again = settings._replace(guess={}, starts=settings.descents)
        found, _, options = search.searched(tied, again, options, advance, shared)
        values |= found
    for name in values.keys() - counted:
        values[name] = np.array([middle[each.key, each.place] for each in tied[name].unknowns])
    hierarchy = search.started(ties, tied, values, common, options)
    together = _finished(hierarchy, settings.level, advance)
    return together._replace(fits=together.fits | failed)


def descents(ties: Ties, settings: Settings) -> int:
    return settings.descents * (1 if ties.pooled.all() else 2) + 1


def _all_zero(problem: Problem) -> bool:
    return not any(np.any(np.abs(rows.rough) > 0) for rows in problem.rows)


def _with_noise_of(
    problem: Problem, ties: Ties, middle: Mapping[tuple[str, int], float]
) -> Problem:
    """Boundless noise would explain any run of zeros, which would then say nothing."""
    priors = {label: problem.priors.get(at) for at, label in enumerate(problem.labels)}
    for rows in problem.rows:
        for at in problem.columns(key := rows.family.dispersion_key(rows.name)):
            if at not in (*problem.priors, *ties.columns(problem).values()):
                usual = float(f"{min(middle[key, 0], problem.scales.high[at] / 2):.3g}")
                priors[problem.labels[at]] = Distribution("lognormal", (usual, BORROWED))
    return problem.with_setup(priors=priors)


def _finished(hierarchy: Hierarchy, level: float, advance: Callable[[int], None]) -> Together:
    ties, (parabolas, profiles, converged) = hierarchy.ties, search.optimise(hierarchy, advance)
    # The spreads are uncertain too, and one at 0 would claim that the data sets are the same.
    spread = np.array(
        [profiles[t].typical if t in profiles else 0 for t in range(len(ties.pooled))]
    )
    curvature = parabolas.of_common(*parabolas.of_centres(spread))[1]
    variances, fits = np.diag(inverse(curvature)), {}
    covariances = iter(parabolas.without_each(spread))
    for block in hierarchy.blocks:
        gradients = block.objective.local(block.z, np.arange(len(block.z))).gradient
        for at, name in enumerate(block.names):
            problem, z = block.objective.problems[at], block.z[at]
            others = _others(ties, problem, z, gradients[at], next(covariances), variances)
            try:
                fits[name] = _fit_of(block, at, others, converged, level)
            except SolveError as error:
                fits[name] = error
            advance(1)
    names = [name for block in hierarchy.blocks for name in block.names]
    shared, owed = {}, (variances * parabolas.prior_curvature).clip(0, 1)
    for tie in np.flatnonzero(~ties.pooled).tolist():
        # The data set that says most of it has the truest profile, since the rest are parabolas.
        ranked = (fits[names[at]] for at in np.argsort(-parabolas.curvature[:, tie, tie]))
        for fit in (each for each in ranked if isinstance(each, Fit)):
            if (at := ties.columns(fit._optimum.problem).get(tie)) is not None:
                row, prior = fit.table[at], ties.density.priors.get(tie)
                row = replace(row, prior=str(prior), from_prior=owed[tie]) if prior else row
                shared[tie] = replace(row, name=ties.labels[tie])
                break
    fits |= {name: _marked(fit, ties, shared) for name, fit in fits.items() if isinstance(fit, Fit)}
    pooled = {ties.labels[t]: _pooled(hierarchy, t, profiles[t], level) for t in profiles}
    return Together(fits, {row.name: row for row in shared.values()}, pooled)


def _others(
    ties: Ties,
    problem: Problem,
    z: np.ndarray,
    gradient: np.ndarray,
    covariance: np.ndarray,
    variances: np.ndarray,
) -> Others:
    """The term that balances this `gradient` at `z`, with the others' `covariance` of the ties."""
    own, at = np.array([*ties.columns(problem).items()], int).reshape(-1, 2).T
    scales, pooled = problem.scales.take(at), ties.pooled[own]
    x, dx = scales.value(z[at]), scales.derivative(z[at])
    # A shared value's term is in its logarithm, but in itself within a standard error of 0.
    size = np.where(scales.low < 0, 1e3, 1) * np.sqrt(variances[own]) * dx
    labels = tuple(problem.labels[column] for column in at)
    others = Others(labels, scales.low, scales.high, np.where(pooled, 0, size.clip(1e-300, None)))
    origin = others.scales.point(x)
    stretch = dx / others.scales.derivative(origin)
    change = np.where(pooled, 1, stretch)
    precision = inverse(covariance[np.ix_(own, own)]) / change / change[:, None]
    return replace(
        others,
        origin=origin,
        slope=-gradient[at] / stretch,
        precision=precision,
        priors=tuple(map(ties.density.priors.get, own.tolist())),
        spread_priors=tuple(map(ties.spread_priors.get, own.tolist())),
    )


def _fit_of(block: Block, at: int, others: Others, converged: bool, level: float) -> Fit:
    tied, z = block.objective.problems[at], block.z[at : at + 1]
    problem = tied.with_setup(others=others)
    objective = Objective([problem], block.objective.options)
    minima = Minima(z, objective.evaluate(z).loss, block.converged[at : at + 1] & converged)
    scaling = Scaling(*(part[at] for part in block.scaling))
    fit = finished(objective, 0, Found(minima, scaling, ""), level)
    if not _all_zero(problem):
        return fit
    note = "every observed value is 0, so the estimates rest largely on the other data sets"
    return replace(fit, notes=(*fit.notes, note))


def _marked(fit: Fit, ties: Ties, shared: Mapping[int, Row]) -> Fit:
    """With a remark on each tie, and the same figures for a shared one in every data set."""
    optimum, table, z = fit._optimum, list(fit.table), fit.point.z.copy()
    for tie, at in ties.columns(optimum.problem).items():
        row, word = shared.get(tie, table[at]), "pooled" if ties.pooled[tie] else "shared"
        remark = ", ".join(filter(None, (word, row.remark)))
        table[at] = replace(row, name=table[at].name, remark=remark)
        z[at] = optimum.problem.scales.take(at).point(row.estimate) if tie in shared else z[at]
    x, low, high = map(optimum.by_name, np.array([(r.estimate, r.low, r.high) for r in table]).T)
    intervals, point = {name: (low[name], high[name]) for name in x}, replace(fit.point, z=z)
    return replace(fit, estimates=x, intervals=intervals, table=tuple(table), point=point)


def _pooled(hierarchy: Hierarchy, tie: int, profile: SpreadProfile, level: float) -> Pooled:
    scale, z = hierarchy.ties.scales.take(tie), hierarchy.common[tie]
    low, high = scale.value(z + profile.median_interval(level)).tolist()
    sd = float(hierarchy.spread[tie])
    return Pooled(float(scale.value(z)), sd, (low, high), profile.interval(level))
