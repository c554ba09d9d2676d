"""Profile likelihoods, and the likelihood-ratio test of one value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxseir.core.display import number
from jaxseir.core.errors import warn
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.results import Result, Summarised
from jaxseir.inference.optimise.optimiser import minimise
from jaxseir.inference.optimise.search import AGREE, Search, as_point, best_of
from jaxseir.inference.options import STARTS
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.uncertainty.optimum import Optimum, normal_quantile

ROUNDS = 10
REACH = 20.0
"""How far out on its scale an unknown is followed before its interval is called open."""


@dataclass(frozen=True, repr=False)
class Profile(Result):
    """The best log-likelihood for each value of one unknown.

    Attributes:
        interval: Where the log-likelihood is within the `level`'s χ² limit of its best. An end
            that the data do not reach is the unknown's bound.
        values: The values tried, in order, with their `log_likelihoods`.
        corrected: Whether the limit allows for the small sample, as `Fit.intervals` do.
    """

    name: str
    estimate: float
    interval: tuple[float, float]
    level: float
    values: np.ndarray
    log_likelihoods: np.ndarray
    corrected: bool = False

    def summary(self) -> str:
        ends = " to ".join(number(end, 5) for end in self.interval)
        kind = f"{self.level:.0%}{' corrected' * self.corrected} profile"
        return f"{self.name} = {number(self.estimate, 5)} ({kind}: {ends})"

    def _table(self) -> dict[str, np.ndarray]:
        return {"value": self.values, "log_likelihood": self.log_likelihoods}


@dataclass(frozen=True, repr=False)
class LikelihoodRatio(Summarised):
    """Whether the data need `name` to differ from `value`.

    Attributes:
        log_likelihood: The best with `name` held at `value`, and `aic` is that fit's.
        statistic: Twice the log-likelihood that is lost.
        on_bound: Whether `value` is a bound, which halves the p-value.
        corrected: Whether the p-value allows for the small sample.
    """

    name: str
    value: float
    log_likelihood: float
    aic: float
    statistic: float
    p_value: float
    on_bound: bool
    corrected: bool = False

    def summary(self) -> str:
        verdict = "reject" if self.p_value < 0.05 else "do not reject"
        return (
            f"The data {verdict} {self.name} = {number(self.value)} at 5%: log-likelihood "
            f"{self.log_likelihood:.3f}, AIC {self.aic:.2f}, ratio statistic {self.statistic:.2f}, "
            f"p = {self.p_value:.2g}{', allowing for the bound' * self.on_bound}"
            f"{', corrected for the small sample' * self.corrected}"
        )


def profiles(
    optimum: Optimum,
    columns: Sequence[int],
    level: float,
    progress: Progress = False,
    corrected: bool = False,
) -> list[Profile]:
    """Every point of every profile in a round is one member of one batch."""
    plain = np.full((2, len(optimum.point.z)), normal_quantile(level))
    limits = np.maximum(optimum.small_sample.limits(level), plain / 10) if corrected else plain
    sides = [
        _Side(optimum, column, way, limit)
        for column in columns
        for way, limit in zip((-1, 1), limits[:, column], strict=True)
    ]
    with tracking(progress, "profiling", ROUNDS) as advance:
        for _ in range(ROUNDS):
            wanted = [(side, z) for side in sides for z in side.next_points()]
            if not wanted:
                break
            z = np.array([z for _, z in wanted])
            free = np.arange(z.shape[1]) != np.array([[side.column] for side, _ in wanted])
            which = np.zeros(len(z), int)
            options = {"rounds": 80, "tolerance": 1e-5}
            found = minimise(optimum.objective.local, z, which, free, optimum.scaling, **options)
            for (side, _), point, loss in zip(wanted, found.z, found.loss, strict=True):
                side.add(point, loss)
            advance(1)
        advance(ROUNDS)
    pairs = zip(sides[::2], sides[1::2], strict=True)
    return [replace(_joined(optimum, *pair, level), corrected=corrected) for pair in pairs]


def likelihood_ratio(
    optimum: Optimum,
    name: str,
    value: object,
    log_likelihood: float,
    aic: float,
    corrected: bool = False,
) -> LikelihoodRatio:
    """A prior on `name` itself is left out, since the question is what the data say of it."""
    column, objective, best = optimum.problem.find_one(name), optimum.objective, optimum.point.loss
    label, fitted = optimum.point.labels[column], optimum.problem.scales.value(optimum.interior)
    problem = optimum.problem.with_priors({label: None})
    x = as_point(problem, {label: value}, "value")
    held, estimates = (
        float(problem.scales.point(x)[column]),
        dict(zip(problem.labels, fitted, strict=True)),
    )
    if column in optimum.problem.priors:
        objective = Objective([problem], optimum.options)
        best = Search(objective, estimates, 0).run(STARTS.default)[0].minima.loss[0]
    found = Search(objective, estimates, 0, {column: held}).run(STARTS.default)[0]
    z = best_of(found, f"{problem.model.name} with {label} = {x[column]:g}")
    if not found.minima.converged[0]:
        warn(f"the fit with {label} = {x[column]:g} has not converged, so p may be too small")
    lost = float(found.minima.loss[0] - best)
    _check_best(lost, label, x[column])
    statistic = 2 * lost if lost > 1e-6 else 0.0
    p_value = math.erfc(math.sqrt(statistic / 2))
    if corrected and statistic:
        p_value = _corrected(optimum, int(x[column] > fitted[column]), column, statistic)
    p_value /= 2 if math.isinf(held) and statistic else 1
    restricted = float(objective.penalty(z[None], 0).loss[0] - found.minima.loss[0])
    figures = restricted, aic + 2 * (log_likelihood - restricted) - 2, statistic, p_value
    return LikelihoodRatio(label, x[column], *figures, math.isinf(held), corrected)


def _corrected(optimum: Optimum, side: int, column: int, statistic: float) -> float:
    """One less the level of the corrected interval that ends at this deviance. At least 1e-15."""
    low, high = 1e-15, 1.0
    for _ in range(30):
        middle = math.sqrt(low * high)
        within = statistic < optimum.small_sample.limits(1 - middle)[side, column] ** 2
        low, high = (middle, high) if within else (low, middle)
    return high


class _Side:
    """One half of a profile. A point's `place` is its entry of z, signed to grow outward."""

    def __init__(self, optimum: Optimum, column: int, way: int, limit: float) -> None:
        self.optimum, self.column, self.way, self.limit = optimum, column, way, limit
        self.best, self.unit = way * optimum.point.z[column], optimum.point.unit[column]
        self.tried: dict[float, tuple[float, np.ndarray]] = {}
        self.origin = way * optimum.interior[column]

    def add(self, z: np.ndarray, loss: float) -> None:
        place = self.way * z[self.column]
        if place not in self.tried or loss < self.tried[place][0]:
            self.tried[place] = loss, z

    def next_points(self) -> list[np.ndarray]:
        if self.best == np.inf:
            return []
        if not self.tried:
            return self._first_points()
        places, roots, points = self._path()
        if roots.max() < self.limit:
            gone = places[-1] - self.origin
            centre = self.way * self.optimum.point.centre[self.column]
            past = places[-1] - max(centre, self.origin)
            if past >= REACH or (past > 2 and self._levelled(places, roots)):
                return []
            further = np.minimum(gone * np.array([0.25, 0.6, 1.2]), np.array([1, 2, 4]))
            return self._onward(places, points, len(places) - 1, places[-1] + further)
        out = int(np.argmax(roots >= self.limit))
        inner, outer = places[out - 1], places[out]
        if min(self.limit - roots[out - 1], roots[out] - self.limit) < 0.003 and (
            roots[out] - roots[out - 1] < 0.3
        ):
            return []
        crossing = self._crossing(places, roots, out)
        # The outer point is tried again from nearer by, in case it had lost its way.
        between = [(inner + crossing) / 2, crossing, (3 * crossing + outer) / 4, outer]
        return self._onward(places, points, out - 1, np.array(between))

    def end(self) -> float:
        """The interval's end, on the unknown's scale."""
        if self.tried:
            places, roots, _ = self._path()
            if roots.max() >= self.limit:
                return self.way * self._crossing(places, roots, int(np.argmax(roots >= self.limit)))
        return self.way * np.inf

    def _levelled(self, places: np.ndarray, roots: np.ndarray) -> bool:
        """The deviance rises ever more slowly, far short of the limit. Further out it is stiff."""
        before, last = np.diff(roots[-3:] ** 2) / np.diff(places[-3:])
        return bool(0 <= last < 0.8 * before and roots[-1] ** 2 + 10 * last < self.limit**2)

    def _first_points(self) -> list[np.ndarray]:
        z, variance = self.optimum.interior, self.optimum.point.covariance[self.column]
        if self.best == -np.inf:
            reach, along = np.arange(1.0, 13), np.eye(len(z))[self.column]
        else:
            sd = min(self.optimum.sd[self.column], self.unit)
            reach, along = sd * self.limit * np.arange(1, 9) / 6, variance / variance[self.column]
        # A point set on the Wald line can be far off a curved ridge, so each moves a modest way.
        steps = np.clip(self.way * reach[:, None] * along, -2, 2)
        steps[:, self.column] = self.way * reach
        return list(z + steps)

    def _path(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From the optimum outward: places, roots of the deviance, and points."""
        path = [(self.origin, (self.optimum.point.loss, self.optimum.interior))]
        path += sorted(self.tried.items(), key=lambda pair: pair[0])
        lost = np.array([loss for _, (loss, _) in path]) - self.optimum.point.loss
        places, points = [place for place, _ in path], [z for _, (_, z) in path]
        return np.array(places), np.sqrt(2 * lost.clip(0)), np.array(points)

    def _crossing(self, places: np.ndarray, roots: np.ndarray, out: int) -> float:
        share = (self.limit - roots[out - 1]) / (roots[out] - roots[out - 1])
        share = share if np.isfinite(roots[out]) else 0.5
        return float(places[out - 1] + share * (places[out] - places[out - 1]))

    def _onward(
        self, places: np.ndarray, points: np.ndarray, last: int, wanted: np.ndarray
    ) -> list[np.ndarray]:
        """Points at the `wanted` places, carrying on the way that the path came to `last`."""
        before = max(last - 2, 0)
        heading = (points[last] - points[before]) / (places[last] - places[before] or 1)
        z = points[last] + np.clip((wanted - places[last])[:, None] * heading, -4, 4)
        z[:, self.column] = self.way * wanted
        return list(z)


def _joined(optimum: Optimum, below: _Side, above: _Side, level: float) -> Profile:
    column, point = below.column, optimum.point
    scale, label = optimum.problem.scales.take(column), point.labels[column]
    tried = [(z[column], loss) for side in (below, above) for loss, z in side.tried.values()]
    z, loss = np.array(sorted([(point.z[column], point.loss), *tried])).T
    _check_best(loss.min() - point.loss, label, scale.value(z[loss.argmin()]))
    low, high = scale.value(np.array([below.end(), above.end()])).tolist()
    solved = np.isfinite(loss)
    estimate = float(scale.value(point.z[column]))
    return Profile(label, estimate, (low, high), level, scale.value(z[solved]), -loss[solved])


def _check_best(lost: float, label: str, value: float) -> None:
    if lost < -AGREE:
        warn(
            f"the fit was not the best: {label} = {value:.4g} gives a log-likelihood higher by "
            f"{-lost:.3g}. Fit again with that as a guess"
        )
