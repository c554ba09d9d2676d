"""From ridges to the profiles of estimates, and to intervals of what follows from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.stochastic.profiles import Ridge, ridges
from jaxseir.inference.stochastic.surface import Cloud, Surface
from jaxseir.inference.uncertainty import derived
from jaxseir.inference.uncertainty.optimum import normal_quantile
from jaxseir.inference.uncertainty.profiles import Profile

SAMPLED = 63
"""The points of an interval at which a quantity is read, since it may turn between the ends."""


def followed(
    surface: Surface, cloud: Cloud, gradients: Sequence[np.ndarray], level: float, noise: float
) -> list[Ridge]:
    return ridges(surface, cloud, gradients, normal_quantile(level) ** 2 / 2, noise)


def as_profile(problem: Problem, column: int, ridge: Ridge, z: np.ndarray, level: float) -> Profile:
    """The smoothed profile of one unknown, whose estimate is in `z`."""
    scale, shown = problem.scales.take(column), slice(None, None, 10)
    ends = np.where(np.isinf(ridge.ends), ridge.ends, ridge.at(ridge.ends)[:, column])
    estimate, (low, high) = float(scale.value(z[column])), scale.value(ends).tolist()
    values = scale.value(ridge.at(ridge.smoothed.grid[shown])[:, column])
    interval = min(low, estimate), max(high, estimate)
    heights = ridge.smoothed.heights[shown]
    return Profile(problem.labels[column], estimate, interval, level, values, heights)


def gradient_of(problem: Problem, quantity: derived.Quantity, cloud: Cloud) -> np.ndarray:
    """Of a quantity by the unknowns' scales. Rounding's share of it is made 0."""
    steps = 0.01 * np.sqrt(np.diag(cloud.covariance))
    points = cloud.middle + np.concatenate([np.diag(steps), -np.diag(steps)])
    above, below = derived.evaluate(problem, quantity, problem.members(points)).reshape(2, -1)
    change = np.nan_to_num(above - below, posinf=0, neginf=0)
    return np.where(np.abs(change) > 1e-9 * np.abs(above), change, 0) / steps


class Span(NamedTuple):
    """The `points` across an interval, and whether it is `open` beyond the first and the last."""

    points: np.ndarray
    open: np.ndarray


def along(ridge: Ridge) -> Span:
    low, high = ridge.ends.clip(*ridge.places[[0, -1]])
    return Span(ridge.at(np.linspace(low, high, SAMPLED)), np.isinf(ridge.ends))


def across(problem: Problem, z: np.ndarray, column: int, profile: Profile) -> Span:
    """Of one unknown, with the others as in `z`."""
    ends, points = np.clip(profile.interval, *profile.values[[0, -1]]), np.tile(z, (SAMPLED, 1))
    low, high = problem.scales.take(column).point(ends)
    points[:, column] = np.linspace(low, high, SAMPLED)
    return Span(points, ~np.isclose(ends, profile.interval, rtol=1e-9, atol=0))


def derived_over(
    problem: Problem, quantity: derived.Quantity, span: Span | None, z: np.ndarray, level: float
) -> derived.Derived:
    """A quantity at `z`, and its range over any `span`."""

    def at(points: np.ndarray) -> list[float]:
        return derived.evaluate(problem, quantity, problem.members(points)).tolist()

    points, unbounded = span or (z[None], np.zeros(2, bool))
    found = at(np.vstack([z, points]))
    # Where the data set no limit, the end is whatever the quantity tends to.
    for last in points[[0, -1]][unbounded]:
        way = last - points[SAMPLED // 2]
        first, near, far = at(last + np.outer([0, 10, 20], way / np.abs(way).max()))
        runs_off = not abs(far - near) < 0.5 * abs(near - first) + 1e-9 * abs(first)
        limit = np.copysign(np.inf, near - first) if runs_off else far
        found.append(limit if abs(limit) > 1e-6 * abs(first) else 0)
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "value")
    interval = float(np.fmin.reduce(found)), float(np.fmax.reduce(found))
    return derived.Derived(name, found[0], interval, level)
