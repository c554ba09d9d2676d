"""`js.fit` with `stochastic=True`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.core.display import number
from jaxseir.core.errors import SolveError
from jaxseir.core.options import STEP
from jaxseir.core.progress import Progress, tracking
from jaxseir.inference.estimates import Row, owed_to_priors
from jaxseir.inference.filtering.particle_options import PARTICLES, USUAL_PARTICLES, refuse
from jaxseir.inference.filtering.particles import ParticleFilter
from jaxseir.inference.optimise.descent import Method
from jaxseir.inference.optimise.space import Point
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.stochastic import checks, intervals, search, states
from jaxseir.inference.stochastic.optimum import REPLICATES, FilteredOptimum
from jaxseir.inference.stochastic.profiles import Ridge
from jaxseir.inference.stochastic.result import StochasticFit
from jaxseir.inference.stochastic.surface import Cloud, Surface
from jaxseir.inference.uncertainty import derived, diagnostics
from jaxseir.inference.uncertainty.optimum import BestPoint
from jaxseir.inference.uncertainty.profiles import Profile
from jaxseir.simulation.solve import START


def fit_by_filter(
    problem: Problem,
    guess: Point,
    starts: int | list[Point],
    level: float,
    seed: int,
    method: Method,
    particles: int | None,
    step: float | None,
    progress: Progress,
) -> StochasticFit:
    """Locate the likelihood's hill, profile each unknown and R0 from its top, and describe it."""
    rng, step = np.random.default_rng(seed), STEP.check(step)
    if method.optimizer is not None:
        refuse("optimizer")
    checks.check_problem(problem, step)
    particles = PARTICLES.check(particles) or USUAL_PARTICLES
    with tracking(progress, "fitting", 4) as advance:
        cloud, others, unit = search.first_cloud(problem, guess, starts, rng)
        advance(1)
        plan = (
            ParticleFilter(problem, step) if step else search.filter_at(problem, cloud.middle, True)
        )
        surface = Surface(problem, plan, particles, rng, lambda: advance(0))
        cloud = search.located(surface, cloud, others, unit)
        if not step:
            surface = replace(surface, plan=search.filter_at(problem, cloud.middle))
        advance(1)
        top = _profiled(surface, cloud, level)
        advance(1)
        fit = _finished(surface, cloud, unit, top, level)
        advance(1)
    return fit


class _Top(NamedTuple):
    """The estimates and the ridges. It is `settled` if those found nothing much higher."""

    z: np.ndarray
    ridges: list[Ridge]
    of_r0: Ridge | None
    settled: bool


def _profiled(surface: Surface, cloud: Cloud, level: float) -> _Top:
    """If the profiles find a point that is clearly higher, they are made again from there."""

    def from_point(z: np.ndarray) -> _Top:
        noise = min(float(_replicated(surface, z, 6)[0].std(ddof=1)), 5)
        ridges, of_r0 = _ridges(surface, Cloud(z, cloud.covariance), level, noise)
        best, gain = _best(surface, z, ridges)
        return _Top(best, ridges, of_r0, gain < 0.7 + noise)

    top = from_point(search.top_of(surface, cloud))
    return top if top.settled else from_point(top.z)


def _finished(
    surface: Surface, cloud: Cloud, unit: np.ndarray, top: _Top, level: float
) -> StochasticFit:
    (z, ridges, of_r0, settled), problem = top, surface.problem
    particles, rng = surface.particles, surface.rng
    replicates, warnings = _replicated(surface, z, REPLICATES)
    log_likelihood = float(special.logsumexp(replicates) - np.log(REPLICATES))
    noise = float(replicates.std(ddof=1))
    loss = -log_likelihood - float(surface.log_prior(z))
    point = BestPoint(tuple(problem.labels), z, cloud.covariance, loss, cloud.middle, unit, False)
    optimum = FilteredOptimum(problem, point, particles, surface.plan.step, noise)
    profiles = [intervals.as_profile(problem, at, ridges[at], z, level) for at in range(len(z))]
    r0 = None
    if derived.has_r0(problem):
        r0 = intervals.derived_over(problem, derived.R0, of_r0 and intervals.along(of_r0), z, level)
        r0 = r0 if np.isfinite(r0.estimate) else None
    notes, doubtful = diagnostics.about_data(problem)
    series = states.predicted_rows(optimum, rng)
    warnings = [*_about_search(optimum, settled), *warnings, *doubtful]
    warnings += _about_estimates(optimum, profiles, ridges)
    for rows, seen in zip(problem.rows, series.values(), strict=True):
        warnings += diagnostics.about_residuals(rows, seen.residuals.reshape(rows.y.shape))
    low, high = (optimum.by_name(ends) for ends in np.transpose([p.interval for p in profiles]))
    members = problem.members(z[None])
    names = dict.fromkeys((*problem.model.infected, *problem.plain_model.compartments))
    filtered = states.filtered_states(optimum, tuple(names), level, rng)
    return StochasticFit(
        name=problem.model.name,
        estimates=optimum.by_name(problem.scales.value(z)),
        intervals={name: (low[name], high[name]) for name in low},
        level=level,
        table=tuple(_table(optimum, profiles)),
        log_likelihood=log_likelihood,
        aic=2 * len(z) - 2 * log_likelihood,
        degrees=float(len(z)),
        r0=r0 and r0.estimate,
        r0_interval=r0 and r0.interval,
        converged=settled and noise < 3,
        warnings=tuple(warnings),
        notes=(*notes, *checks.about_rounding(problem, members)),
        start=problem.clock.shown(members[START][0]),
        series=series,
        starts=np.array([log_likelihood]),
        point=point,
        log_likelihood_error=noise / np.sqrt(REPLICATES),
        particles=particles,
        step=surface.plan.step,
        profiles=tuple(profiles),
        states=filtered,
        _asked=problem,
    )


def _replicated(surface: Surface, z: np.ndarray, count: int) -> tuple[np.ndarray, list[str]]:
    """Log-likelihoods at one point, and any warning. A point that no filter gets past is no fit."""
    found, model = surface.filtered(np.tile(z, (count, 1))), surface.problem.model
    warnings = checks.about_collapse(surface.plan, found)
    if reason := checks.failure(model, found):
        raise SolveError(f"{model.name} failed at its best estimates: {reason}")
    if np.all(found.collapsed >= 0):
        raise SolveError(f"at the best estimates that were found, {warnings[0]}")
    return found.log_likelihood, warnings


def _ridges(
    surface: Surface, cloud: Cloud, level: float, noise: float
) -> tuple[list[Ridge], Ridge | None]:
    """Each unknown's, and R0's. If R0 rests on one unknown alone, it shares that one's."""
    problem, gradients = surface.problem, [*np.eye(len(cloud.middle))]
    of_r0 = np.zeros(len(gradients))
    if derived.has_r0(problem):
        of_r0 = intervals.gradient_of(problem, derived.R0, cloud)
    used = np.flatnonzero(of_r0)
    found = intervals.followed(surface, cloud, gradients + [of_r0] * (len(used) > 1), level, noise)
    return found, found[-1 if len(used) > 1 else used[0]] if len(used) else None


def _best(surface: Surface, z: np.ndarray, ridges: Sequence[Ridge]) -> tuple[np.ndarray, float]:
    """The mean of the ridges' tops, unless they curve so that one is clearly higher.

    Also how much higher it is than `z`.
    """
    tops = np.array([ridge.best for ridge in ridges])
    points = np.concatenate([z[None], tops.mean(0)[None], tops[: len(tops) * (len(tops) > 1)]])
    heights = surface(np.repeat(points[:, None], 3, 1)).clip(-1e300)
    means = heights.mean(1)
    means[1] += 0.05 + 2 * np.median(heights.std(1, ddof=1))
    best = means.argmax()
    return points[best], float(heights[best].mean() - means[0])


def _about_search(optimum: FilteredOptimum, settled: bool) -> Iterator[str]:
    if optimum.noise > 1.5:
        yield (
            f"the log-likelihood varies by {optimum.noise:.2g} from one filter to the next, so the "
            "estimates and their intervals are rough. Use more particles, or a likelihood with "
            "more spread. A large outbreak needs no stochastic fit"
        )
    if not settled:
        yield "the search has not settled, so there may be better estimates. Give a guess or bounds"
    usual = search.filter_at(optimum.problem, optimum.point.z).step
    if optimum.step > 15 * usual:
        yield (
            f"steps of {optimum.step:g} are long beside the model's fastest rate, which biases the "
            f"estimates. By default they would be {usual:.2g}"
        )


def _about_estimates(
    optimum: FilteredOptimum, profiles: Sequence[Profile], ridges: Sequence[Ridge]
) -> Iterator[str]:
    for unknown, profile, ridge in zip(optimum.problem.unknowns, profiles, ridges, strict=False):
        sides = zip(("lower", "upper"), ridge.ends, profile.interval, strict=True)
        for side, place, end in sides:
            # A dispersion may well be unbounded: that is Poisson noise.
            if np.isinf(place) and not (side == "upper" and unknown.key.endswith(".dispersion")):
                bound = f" but its bound, {number(end)}" if np.isfinite(end) else ""
                yield f"the profile of {unknown.label} shows no {side} limit{bound}"


def _table(optimum: FilteredOptimum, profiles: Sequence[Profile]) -> Iterator[Row]:
    problem, owed = optimum.problem, owed_to_priors(optimum)
    errors = optimum.sd * problem.scales.derivative(optimum.point.z)
    for at, (unknown, each) in enumerate(zip(problem.unknowns, profiles, strict=True)):
        remark = "by profile"
        if unknown.key == START and problem.observer.dated:
            remark = f"days from the first row: {problem.clock.words(each.estimate)}"
        prior = (str(problem.priors[at]), float(owed[at])) if at in problem.priors else ("", 0.0)
        yield Row(each.name, each.estimate, *each.interval, float(errors[at]), remark, *prior)
