"""What a user should know before trusting a fit, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxseir.core.display import number
from jaxseir.data.series.counts import GraveNote, has_value
from jaxseir.inference.observation.rows import COMPLETE, Rows
from jaxseir.inference.observation.start import starts_on_its_date
from jaxseir.inference.optimise.optimiser import Minima
from jaxseir.inference.optimise.search import AGREE
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.optimum import Curvature, Optimum
from jaxseir.simulation.solve import START
from jaxseir.stats.families import SUREST


@dataclass(frozen=True)
class Fitted:
    """One series beside the fit. With groups, arrays have a column for each.

    Attributes:
        times: When each row ends.
        observed: The values that were fitted, which for cumulative data are the differences.
        expected: The fit's expected values.
        error: The standard error of each expected value.
        residuals: Normal scores: the standard normal values that are as far out as the rows are.
        spread: The likelihood's `dispersion` or `sd`.
        level: Whether the rows are levels, as against counts per period.
        trials: Those of a binomial series.
        censored: The least and the most of each censored value, on a further axis.
        bands: From a filter, which predicts each row from those before it: the ends of 95% of the
            observations, and then of the expected values, on a first axis.
    """

    output: str
    likelihood: str
    times: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    error: np.ndarray
    residuals: np.ndarray
    spread: float
    level: bool
    groups: tuple[str, ...]
    trials: np.ndarray | None = None
    censored: np.ndarray | None = None
    bands: np.ndarray | None = None


def examine(objective: Objective, at: int, optimum: Optimum) -> tuple[dict[str, Fitted], list[str]]:
    """Each series beside the fit, and the warnings that its residuals raise."""
    problem, z = optimum.problem, optimum.point.z[None]
    _, _, means, jacobian, *_ = objective.evaluate(z, at, derivatives=True)
    fitted, warnings = {}, []
    dispersions = objective.dispersions(z, np.array([at]))
    for rows, (part, family, spread, _) in zip(problem.rows, dispersions, strict=True):
        mean, gradients = means[0, part][: rows.y.size], jacobian[0, :, part][:, : rows.y.size]
        y, spread = rows.y.ravel(), float(spread[0, 0])
        trials = objective.trials[at, part][: rows.y.size]
        with np.errstate(all="ignore"):
            error = np.sqrt(np.sum(gradients * (optimum.point.covariance @ gradients), 0).clip(0))
            residuals = _residuals(rows, mean, spread, trials)
            # About how many standard errors the estimates would move without each row.
            influence = np.abs(family.score(y, mean, spread, trials)) * error
        tables = [array.reshape(rows.y.shape) for array in (y, mean, error, residuals, influence)]
        warnings += _too_many(problem, z, rows, tables[1]) + _not_counts(rows)
        warnings += _too_sure(rows, tables[1]) + _cut_off(problem, z[0], rows)
        warnings += about_residuals(rows, tables[3])
        warnings += _outliers(problem, rows, tables[1], *tables[3:])
        y, mean, error, residuals = (t if rows.columns else t[:, 0] for t in tables[:4])
        described = rows.output, family.name, problem.clock.shown(rows.ends)
        shown = y, mean, error, residuals, spread
        more = (a if a is None or rows.columns else a[:, 0] for a in (rows.trials, rows.censored))
        fitted[rows.name] = Fitted(*described, *shown, rows.level, rows.columns, *more)
    return fitted, warnings


def _residuals(rows: Rows, mean: np.ndarray, spread: float, trials: np.ndarray) -> np.ndarray:
    y, residuals = rows.y.ravel(), np.full(rows.y.size, np.nan)
    known = ~np.isnan(y)
    residuals[known] = rows.family.residual(y[known], mean[known], spread, trials[known])
    if rows.censored is not None:
        hidden = rows.seen.ravel() & ~known
        least, most = rows.censored.reshape(-1, 2)[hidden].T
        given = mean[hidden], spread, trials[hidden]
        residuals[hidden] = rows.family.residual_between(least, most, *given)
    return residuals


def about_data(problem: Problem) -> tuple[list[str], list[str]]:
    """Notes on what was done to the data, and warnings where the estimates may hang on that."""
    clock, setup, notes, warnings = problem.clock, problem.setup, [], []
    for rows in problem.rows:
        grave = [note for note in rows.notes if isinstance(note, GraveNote)]
        for note in dict.fromkeys((*setup.series[rows.name].counts.notes, *rows.notes)):
            (warnings if note in grave else notes).append(f"{rows.name}: {note}")
    # Blank rows at the top could be taken to move the start, so say that they do not.
    chosen = setup.start is not None or START in (*problem.by_key(setup.values), *problem.free_keys)
    top = min(clock.numbers(each.counts.times[0]) for each in setup.series.values())
    blank = any(not has_value(each.counts)[0] for each in setup.series.values())
    start = f"the run starts at {clock.words(float(problem.fixed[START]))}"
    if starts_on_its_date(problem.model):
        if not chosen and problem.first > max(problem.last - problem.first, 366):
            warnings.append(f"{start}, the model's start_date, long before the data. Give start")
    elif not chosen and problem.fixed[START] < problem.first:
        notes.append(f"the first rows report earlier events, so {start}. Give start to change that")
    elif not chosen and blank and top < min(rows.ends[0] for rows in problem.rows):
        notes.append(f"the first rows are blank, so {start}. Give start to change that")
    return notes, warnings


def about_search(minima: Minima, labels: list[str], sd: np.ndarray) -> Iterator[str]:
    if not minima.converged[0]:
        yield (
            "the fit has not converged, so these are only the best values that were seen. Give a "
            "guess or bounds, use more starts, or estimate fewer values"
        )
    gaps = minima.loss - minima.loss[0]
    agreeing, others = np.sum(gaps < AGREE), minima.converged & (gaps >= AGREE) & (gaps < 2)
    if others.any():
        other = others.argmax()
        apart = np.abs(minima.z[other] - minima.z[0]) / sd
        yield (
            f"the starts disagree: another optimum, with a different {labels[apart.argmax()]}, is "
            f"only {gaps[other]:.2g} lower in log-likelihood. Wald intervals see one optimum "
            "alone, so use a profile"
        )
    elif agreeing < min(3, len(gaps)) and minima.converged[0]:
        yield (
            f"the starts disagree: only {agreeing} of {len(gaps)} reached this optimum, so there "
            "may be a better one. Use more starts"
        )


def about_estimates(
    optimum: Optimum, curvature: Curvature, runaways: np.ndarray, ends: np.ndarray
) -> Iterator[str]:
    problem, z = optimum.problem, optimum.point.z
    labels, x = np.array(problem.labels), problem.scales.value(z)
    for at in np.flatnonzero(runaways).tolist():
        yield (
            f"{labels[at]} runs off to {limit(problem, at, runaways[at])}: it has no best value, "
            f"and {number(x[at], 3)} is only where the search stopped. Fix it, bound it, or use "
            "the simpler model that is its limit"
        )
    if (idle := curvature.idle & (runaways == 0)).any():
        yield f"the fit does not depend on {_listed(labels[idle])}, so the data say nothing there"
    for at in np.flatnonzero(np.isinf(z)).tolist():
        yield _on_bound(problem, at, x[at])

    timed = (optimum.point.unit < 1) | [each.key == START for each in problem.unknowns]
    size = np.where(timed, (problem.last - problem.first) / 4, np.abs(x))
    size = np.where(problem.scales.low < 0, np.maximum(size, problem.scales.size), size)
    with np.errstate(all="ignore"):
        vagueness = np.where(
            np.isinf(z), np.inf, curvature.sd * problem.scales.derivative(z) / size
        )
    vague = ~curvature.idle & (vagueness > 0.5) & ~problem.smoothness.smoothed
    tied = vague & (curvature.inflation > np.where(np.isinf(z), 30, 8))
    partners = np.any(np.abs(curvature.correlation[tied]) > 0.9, 0) | tied
    if partners.sum() > 1:
        yield (
            f"{_listed(labels[partners])} are not separately determined: the data fix only a "
            "combination of them. Fix one from other knowledge, or use more data"
        )
        vague &= ~partners
    # A dispersion may well be unbounded: that is Poisson noise.
    wanted = np.array([not each.key.endswith(".dispersion") for each in problem.unknowns])
    wanted &= runaways == 0
    if (vague := vague & (vagueness > 1.5) & np.isfinite(z) & wanted).any():
        verb = "is" if vague.sum() == 1 else "are"
        yield f"{_listed(labels[vague])} {verb} poorly determined by these data. See the profile"
    elif partners.sum() <= 1:
        for at in np.flatnonzero(wanted & np.isfinite(x) & np.isinf(ends).any(0)):
            side = "upper" if np.isinf(ends[1, at]) else "lower"
            yield f"the data set no {side} limit to {labels[at]}"


def limit(problem: Problem, at: int, side: float) -> str:
    """The end of an unknown's range on that side, in words."""
    end = (problem.scales.high if side > 0 else problem.scales.low)[at]
    return number(end) if np.isfinite(end) else "infinity" if side > 0 else "minus infinity"


def _on_bound(problem: Problem, at: int, value: float) -> str:
    label, _, key, _ = problem.unknowns[at]
    if key.endswith(".dispersion") and value > 1e9:
        trials = any(r.family.trials for r in problem.rows if key == f"{r.name}.dispersion")
        plain = "binomial" if trials else "Poisson"
        return (
            f"{label} is on its upper bound: the counts vary no more than {plain} counts do, and "
            f"likelihood={plain.lower()!r} gives the same fit"
        )
    side = "lower" if value == problem.scales.low[at] else "upper"
    hint = " If that is a surprise, check the population." if key.endswith(".reporting") else ""
    return (
        f"{label} is on its {side} bound, {number(value)}.{hint} Its interval is from the profile "
        "likelihood, and the other intervals take it as fixed"
    )


def _too_many(problem: Problem, z: np.ndarray, rows: Rows, mean: np.ndarray) -> list[str]:
    """The commonest mistake is to leave the population at the model's default."""
    whole, known = np.max if rows.level else np.sum, ~np.isnan(rows.y)
    if rows.family.trials or not known.any():
        return []
    seen = whole(rows.y[known])
    if whole(mean[known]) > 0.8 * seen or not problem.model.infected:
        return []
    people = problem.population(problem.members(z), problem.model.compartments)
    if people >= seen:
        return []
    return [
        f"{rows.name} comes to {seen:,.0f}, but the model starts with {people:,.0f} "
        "people in all. Set its population, or estimate it"
    ]


def _too_sure(rows: Rows, mean: np.ndarray) -> list[str]:
    if rows.trials is None or not np.any((mean >= SUREST * rows.trials) & rows.seen):
        return []
    return [f"the chance of a positive in {rows.name} reaches 1, and is cut off there. Check `of`"]


def _cut_off(problem: Problem, z: np.ndarray, rows: Rows) -> list[str]:
    if rows.delay is None or problem.delay_at(rows.delay, z).ppf(COMPLETE) <= rows.lags[-1]:
        return []
    return [
        f"the delay of {rows.name} is cut off at {rows.lags[-1]:g}, but over 1% of it lies beyond, "
        "so its estimate is biased. Give the delay in numbers, or add a compartment to wait in"
    ]


def _not_counts(rows: Rows) -> list[str]:
    if not rows.family.counts or np.any(rows.y >= 10) or not np.any(rows.y % 1 > 0):
        return []
    return [
        f"the values of {rows.name} are small fractions, not counts, so the {rows.family.name} "
        "likelihood misjudges their noise. For shares or rates, use 'lognormal' or 'normal'"
    ]


def about_residuals(rows: Rows, residuals: np.ndarray) -> list[str]:
    known = np.isfinite(residuals)
    count, r = known.sum(), np.where(known, residuals, 0).clip(-5, 5)
    power = np.sum(r**2)
    if count < 8 or power < 0.25 * count:
        return []
    found = []
    correlation = np.sum(r[1:] * r[:-1]) / power
    if correlation > max(0.4, 3 / np.sqrt(count)):
        found.append(
            f"the residuals of {rows.name} come in runs (lag-1 correlation {correlation:.2f}), so "
            "the model misses part of the curve's shape, and the intervals are too narrow"
        )
    if power / count > max(1.5, 1 + 4 * np.sqrt(2 / count)):
        wider = "betabinomial" if rows.family.trials else "negbin"
        remedy = (
            f"Try likelihood={wider!r}" if rows.family.dispersion is None else "Check the model"
        )
        found.append(
            f"the residuals of {rows.name} are {np.sqrt(np.nanmean(residuals**2)):.1f} times as "
            f"wide as the {rows.family.name} likelihood allows, so the intervals are too narrow. "
            f"{remedy}"
        )
    return found


def _outliers(
    problem: Problem, rows: Rows, mean: np.ndarray, residuals: np.ndarray, influence: np.ndarray
) -> list[str]:
    """Rows that are far out even among rows as scattered as these."""
    count = np.isfinite(residuals).sum()
    if count < 5:
        return []
    scatter = max(1.5 * np.nanmedian(np.abs(residuals)), 1)
    size = np.nan_to_num(np.abs(residuals)) / scatter
    far = size > np.sqrt(2 * np.log(count)) + 1.2
    far |= (size > 2) & (influence > max(4 * scatter, 0.5 * np.fmax.reduce(influence, None)))
    places = np.argwhere(far)[np.argsort(-size[far])]
    groups = [f" in {label}" for label in rows.columns] or [""]
    words = [
        f"{problem.clock.words(float(rows.ends[row]))}{groups[column]}"
        f" ({number(rows.rough[row, column])} seen, {number(mean[row, column], 3)} expected)"
        for row, column in places[:3].tolist()
    ]
    if not words:
        return []
    some = "a row dominates" if len(places) == 1 else f"{len(places)} rows dominate"
    return [
        f"{some} the likelihood of {rows.name}: {', '.join(words)}{', ...' * (len(places) > 3)}. "
        "Check the data there, mark it as missing, or estimate a background"
    ]


def _listed(names: np.ndarray) -> str:
    shown = [*names[:8], f"{len(names) - 8} more"] if len(names) > 9 else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
