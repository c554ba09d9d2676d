"""From ridges to the profiles of estimates, and to intervals of what follows from them."""

from collections.abc import Sequence

import numpy as np

from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.stochastic.profiles import Ridge, ridges
from jaxseir.inference.stochastic.surface import Cloud, Surface
from jaxseir.inference.uncertainty import derived
from jaxseir.inference.uncertainty.optimum import normal_quantile
from jaxseir.inference.uncertainty.profiles import Profile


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


def derived_along(
    problem: Problem, quantity: derived.Quantity, ridge: Ridge | None, z: np.ndarray, level: float
) -> derived.Derived:
    """A quantity's range along the ridge on which it changes fastest, or with none its value."""

    def at(points: np.ndarray) -> np.ndarray:
        return derived.evaluate(problem, quantity, problem.members(points))

    found = at(z[None]).tolist()
    for end in () if ridge is None else ridge.ends:
        assert ridge is not None
        last = ridge.at(end)
        if np.isfinite(end):
            found += at(last[None]).tolist()
            continue
        # Where the data set no limit, the end is whatever the quantity tends to.
        way = (last - z) / np.abs(last - z).max()
        first, near, far = at(last + np.outer([0, 10, 20], way))
        runs_off = not abs(far - near) < 0.5 * abs(near - first) + 1e-9 * abs(first)
        limit = np.copysign(np.inf, first - found[0]) if runs_off else far
        found += [first, limit * (abs(limit) > 1e-6 * abs(first))]
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "value")
    return derived.Derived(
        name, found[0], (float(np.nanmin(found)), float(np.nanmax(found))), level
    )
