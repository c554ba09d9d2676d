"""From what a search found to a `Fit`, with its intervals and its warnings."""

import numpy as np

from jaxseir.inference import pytrees
from jaxseir.inference.estimates import Row, owed_to_priors
from jaxseir.inference.optimise.search import Found, best_of
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.result import Fit
from jaxseir.inference.stochastic.small import about_chance
from jaxseir.inference.uncertainty import derived, diagnostics
from jaxseir.inference.uncertainty.limits import running_off
from jaxseir.inference.uncertainty.optimum import Curvature, Optimum, settle
from jaxseir.inference.uncertainty.profiles import profiles
from jaxseir.simulation.solve import START

LOOSE = 0.4
"""The standard error, on a log or logit scale, past which a likelihood is seldom a parabola."""


def finished(objective: Objective, at: int, found: Found, level: float) -> Fit:
    """The fit of one of the objective's problems, from what its search found."""
    problem, minima = objective.problems[at], found.minima
    if problem.pytrees:
        return pytrees.finished(objective, at, found, level)
    point, curvature = settle(objective, at, best_of(found, problem.model.name), found.scaling)
    optimum, x = Optimum(problem, point), problem.scales.value(point.z)
    runaways = running_off(optimum, curvature)
    ends, profiled = _intervals(optimum, curvature, runaways, level)
    series, misfits = diagnostics.examine(objective, at, optimum)
    notes, doubtful = diagnostics.about_data(problem)
    warnings = [*diagnostics.about_search(minima, problem.labels, curvature.sd), *doubtful]
    warnings += [*diagnostics.about_estimates(optimum, curvature, runaways, ends), *misfits]
    warnings += about_chance(objective, at, point.z)
    r0, trouble = _r0(optimum, level)
    warnings += [f"R0: {trouble}"] if trouble else []
    log_likelihood = float(objective.penalty(point.z[None], at).loss[0] - point.loss)
    penalty = problem.smoothness.curvature(point.z, problem.scales)
    degrees = float(len(x) - np.sum(point.covariance * penalty))
    low, high = optimum.by_name(ends[0]), optimum.by_name(ends[1])
    return Fit(
        name=problem.model.name,
        estimates=optimum.by_name(x),
        intervals={name: (low[name], high[name]) for name in low},
        level=level,
        table=_table(optimum, x, ends, profiled, runaways),
        log_likelihood=log_likelihood,
        aic=2 * degrees - 2 * log_likelihood,
        degrees=degrees,
        r0=r0 and r0.estimate,
        r0_interval=r0 and r0.interval,
        converged=bool(minima.converged[0]),
        warnings=tuple(warnings),
        notes=tuple(notes),
        start=problem.clock.shown(problem.members(point.z[None])[START][0]),
        series=series,
        starts=objective.penalty(minima.z, at).loss - minima.loss,
        point=point,
        _asked=problem,
    )


def _intervals(
    optimum: Optimum, curvature: Curvature, runaways: np.ndarray, level: float
) -> tuple[np.ndarray, list[int]]:
    """The ends of the intervals, and which are the profile's: those at a limit, or loose."""
    point, ends = optimum.point, optimum.wald(level)
    loose = (optimum.sd > LOOSE * point.unit) & (curvature.inflation < 30) & ~curvature.idle
    loose &= ~optimum.problem.smoothness.smoothed
    profiled = np.flatnonzero(np.isinf(point.z) | loose | (runaways != 0)).tolist()
    for column, profile in zip(
        profiled, profiles(optimum, profiled, level, corrected=True), strict=True
    ):
        ends[:, column] = profile.interval
    low, high, _ = optimum.problem.scales
    return np.where([runaways < 0, runaways > 0], [low, high], ends), profiled


def _r0(optimum: Optimum, level: float) -> tuple[derived.Derived | None, str]:
    problem = optimum.problem
    if not derived.has_r0(problem):
        return None, ""
    (r0,), trouble = derived.r0_of(problem, problem.members(optimum.point.z[None]))
    if not np.isfinite(r0):
        return None, trouble or "it is not finite at these estimates, as when nobody recovers"
    return derived.derive(optimum, derived.R0, level), trouble


def _table(
    optimum: Optimum, x: np.ndarray, ends: np.ndarray, profiled: list[int], runaways: np.ndarray
) -> tuple[Row, ...]:
    problem, z, rows = optimum.problem, optimum.point.z, []
    errors = np.where(np.isinf(z), np.nan, optimum.sd * problem.scales.derivative(z))
    begins = {at: t for run, times in problem.runs for at, t in zip(run[1:], times, strict=True)}
    owed = owed_to_priors(optimum)
    for at, (label, _, key, _) in enumerate(problem.unknowns):
        remark = "on its bound" if np.isinf(z[at]) else "by profile" * (at in profiled)
        if runaways[at]:
            remark = f"runs off to {diagnostics.limit(problem, at, runaways[at])}"
        elif key == START and problem.clock.origin is not None:
            origin = "the first row" if problem.observer.dated else "start_date"
            remark = f"days from {origin}: {problem.clock.words(x[at])}"
        elif at in begins:
            remark = f"after {problem.clock.words(begins[at])}"
        low, high = ends[:, at].tolist()
        prior = (str(problem.priors[at]), float(owed[at])) if at in problem.priors else ("", 0.0)
        rows.append(Row(label, float(x[at]), low, high, float(errors[at]), remark, *prior))
    return tuple(rows)
