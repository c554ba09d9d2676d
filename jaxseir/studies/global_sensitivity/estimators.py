"""Sobol indices, partial rank correlations and derivative-based measures from streamed designs.

A design has `REPLICATES` independent scrambles of Sobol's sequence. Their scatter gives intervals.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.runtime.mapping import Arrays
from jaxseir.runtime.streaming import Worker
from jaxseir.stats.draws import UnitPoints
from jaxseir.studies.global_sensitivity.subjects import Runs, Subject

REPLICATES = 16
_T, _Z = special.stdtrit(REPLICATES - 1, 0.975), special.ndtri(0.975)

Span = tuple[int, int]
"""The points of each replicate, from the first up to the last."""


class Part(NamedTuple):
    """What some points of a design gave. A point is `dropped` whole if any of its runs failed."""

    numbers: np.ndarray
    failures: Counter[str]
    dropped: int


class Design:
    """Each cell is taken from its `centre` and in its `unit`, so that squares are safe."""

    def __init__(
        self, subject: Subject, points: int, seed: int, centre: np.ndarray, unit: np.ndarray
    ) -> None:
        self.subject, self.centre, self.unit = subject, centre[:, None], unit[:, None]
        self.inputs = len(subject.inputs)
        self.points = UnitPoints(2 * self.inputs, points, seed, replicates=REPLICATES)

    def index_sums(self, span: Span, worker: Worker) -> Part:
        """Runs at A, at B, and at A with each input in turn from B (Saltelli and others, 2010)."""
        a, b = map(self.subject.drawn, self._levels(span))
        mixed = [np.where(own[:, None], b, a) for own in np.eye(self.inputs, dtype=bool)]
        runs = self.subject.values(np.concatenate([a, b, *mixed], axis=1), worker)
        y = ((runs.numbers - self.centre) / self.unit).reshape(len(self.unit), -1, a.shape[1])
        y, ok = _without_failures(y.swapaxes(0, 1))
        changes = y[2:] - y[0]
        moments = [np.broadcast_to(ok, y[0].shape), (y[0] + y[1]) / 2, (y[0] ** 2 + y[1] ** 2) / 2]
        terms = np.array(moments), y[1] * changes, changes, changes**2
        return _part(np.concatenate([_by_replicate(each) for each in terms]), runs, ok)

    def indices(self, sums: np.ndarray) -> Arrays:
        """Saltelli's estimator of the first-order indices, and Jansen's of the total ones."""

        def estimate(means: np.ndarray) -> np.ndarray:
            products, changes, squares = np.split(means[3:], 3)
            return np.array([products - means[1] * changes, squares / 2]) / self._variance(means)

        (first, total), intervals = _jackknife(estimate, sums)
        found = {"first": first, "first_interval": intervals[:, 0]}
        return found | {"total": total, "total_interval": intervals[:, 1]} | self._moments(sums)

    def gradient_sums(self, span: Span, worker: Worker) -> Part:
        u = self._levels(span)[0]
        scales = self._scales(u)
        runs = self.subject.gradients(self.subject.drawn(u), scales, worker)
        runs.numbers[0] -= self.centre
        y, ok = _without_failures(runs.numbers / self.unit)
        moments = np.array([np.broadcast_to(ok, y[0].shape), y[0], y[0] ** 2])
        terms = moments, y[1:] ** 2, (y[1:] * scales[:, None]) ** 2
        return _part(np.concatenate([_by_replicate(each) for each in terms]), runs, ok)

    def bounds(self, sums: np.ndarray) -> Arrays:
        """Poincaré's inequality bounds each total index by a mean square derivative."""
        rows = slice(3 + self.inputs, None)
        bound, interval = _jackknife(lambda means: means[rows] / self._variance(means), sums)
        squares = sums[3 : 3 + self.inputs].sum(-1) / sums[0].sum(-1) * self.unit[:, 0] ** 2
        found = {"dgsm": squares, "bound": bound, "bound_interval": interval.clip(0)}
        return found | self._moments(sums)

    def sample(self, span: Span, worker: Worker) -> Part:
        """The inputs above the results, at each point of A that could be solved."""
        x = self.subject.drawn(self._levels(span)[0])
        runs = self.subject.values(x, worker)
        ok = runs.why == "ok"
        return _part(np.concatenate([x, (runs.numbers - self.centre) / self.unit])[:, ok], runs, ok)

    def correlations(self, sample: np.ndarray) -> Arrays:
        """The correlation of ranks that is left once the other inputs are regressed out."""
        from scipy.stats import rankdata

        y, count = sample[self.inputs :], sample.shape[1]
        means = np.array([np.ones(len(y)), y.mean(1), (y**2).mean(1)])
        ranks = rankdata(sample, axis=1) - (count + 1) / 2
        ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-300)
        x, y = np.split(ranks, [self.inputs])
        inverse, plain = np.linalg.pinv(x @ x.T, hermitian=True), x @ y.T
        coefficients = inverse @ plain
        unexplained = np.maximum(1 - np.sum(coefficients * plain, 0), 1e-15)
        prcc = coefficients / np.sqrt(coefficients**2 + unexplained * np.diag(inverse)[:, None])
        prcc = np.where(np.isnan(self._variance(means)), np.nan, prcc)
        freedom = count - self.inputs - 1
        half_width = np.array([-_Z, _Z])[:, None, None] / math.sqrt(freedom - 1)
        return {
            "prcc": prcc,
            "prcc_interval": np.tanh(np.arctanh(prcc) + half_width),
            "prcc_p": special.betainc(freedom / 2, 0.5, 1 - prcc**2),
            **self._moments(means[..., None]),
        }

    def _levels(self, span: Span) -> np.ndarray:
        """A and B, each with a row for each input. A replicate's points are together."""
        u = self.points.between(*span).reshape(REPLICATES, 2, self.inputs, -1)
        return u.transpose(1, 2, 0, 3).reshape(2, self.inputs, -1)

    def _scales(self, u: np.ndarray) -> np.ndarray:
        """How fast each input moves with a variable whose Poincaré constant is 1.

        That is a uniform one on [0, π] for flat distributions, and a standard normal for others.
        """
        rows = []
        for each, level in zip(self.subject.inputs.values(), u, strict=True):
            if each.family in ("uniform", "loguniform"):
                step = 1e-3 * np.minimum(level, 1 - level)
                low, high, gap = level - step, level + step, 2 * math.pi * step
            else:
                low, high = (special.ndtr(special.ndtri(level) + step) for step in (-1e-3, 1e-3))
                gap = 2e-3
            rows.append((each.ppf(high) - each.ppf(low)) / gap)
        return np.array(rows)

    def _variance(self, means: np.ndarray) -> np.ndarray:
        """NaN where the numbers vary by no more than their own error, so nothing drives them."""
        variance, size = means[2] - means[1] ** 2, means[1] + (self.centre / self.unit)[:, 0]
        return np.where(variance > (self.subject.noise * size) ** 2, variance, np.nan)

    def _moments(self, sums: np.ndarray) -> Arrays:
        _, mean, square = sums[:3].sum(-1) / sums[0].sum(-1)
        sd = np.sqrt(np.maximum(square - mean**2, 0))
        return {"mean": self.centre[:, 0] + self.unit[:, 0] * mean, "sd": self.unit[:, 0] * sd}


def _without_failures(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ok = ~np.asarray(np.isnan(y[:, 0]).any(0))
    return y if ok.all() else np.where(ok, y, 0), ok


def _by_replicate(terms: np.ndarray) -> np.ndarray:
    return terms.reshape(*terms.shape[:-1], REPLICATES, -1).sum(-1)


def _part(numbers: np.ndarray, runs: Runs, ok: np.ndarray) -> Part:
    failed = [] if ok.all() else runs.why[runs.why != "ok"].tolist()
    return Part(numbers, Counter(failed), int(np.sum(~ok)))


def _jackknife(
    estimate: Callable[[np.ndarray], np.ndarray], sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An estimate from all replicates, and its 95% interval from leaving out each in turn."""
    whole = sums.sum(-1)
    rests = (whole - sums[..., at] for at in range(REPLICATES))
    others = np.array([estimate(rest / rest[0]) for rest in rests])
    found, half_width = estimate(whole / whole[0]), _T * math.sqrt(REPLICATES - 1) * others.std(0)
    return found, np.array([found - half_width, found + half_width])
