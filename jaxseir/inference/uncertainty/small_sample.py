"""Intervals that allow for the noise being judged from the rows that were fitted.

Estimates absorb some of the noise, so a fitted dispersion understates it, and is itself uncertain.
Cox and Reid's adjustment (1987) gives the first effect, and Satterthwaite's degrees of freedom
(1946) the second. For a linear model with normal noise, the t and χ² intervals result exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.uncertainty.inverses import inverse

STEP = 0.01
MOST_ABSORBED = 0.9
NO_FEWER = 1e9
"""Degrees of freedom past which Student's t is the normal."""


class SmallSample(NamedTuple):
    """All on the unknowns' scales. The first axis of the last five counts estimated dispersions.

    Attributes:
        covariance: The inverse of the Fisher information, and `slopes` are its derivatives.
        columns: Each dispersion's place in a point.
        variance: Its own, as the likelihood has it.
        absorbed: The share of the information on it that the other estimates use up.
        bias: How far it should be moved, to first order.
        power: The derivative by it of the logarithm of the rows' variance.
    """

    covariance: np.ndarray
    slopes: np.ndarray
    columns: list[int]
    variance: np.ndarray
    absorbed: np.ndarray
    bias: np.ndarray
    power: np.ndarray

    @classmethod
    def at(cls, objective: Objective, z: np.ndarray, sd: np.ndarray) -> "SmallSample":
        """At the optimum `z` of the objective's one problem, with its standard errors."""
        problem, free = objective.first, np.isfinite(z)
        keys = [rows.family.dispersion_key(rows.name) for rows in problem.rows]
        columns = [at for key in keys for at in problem.columns(key) if free[at]]
        if not columns:
            return cls(np.eye(len(z)), np.zeros((0, len(z), len(z))), [], *np.zeros((4, 0)))
        steps = STEP * np.eye(len(z))[columns]
        information = objective.local(np.vstack([z, z + steps, z - steps])).curvature
        covariance = inverse(information[0] * free * free[:, None], 1e-9) * free * free[:, None]
        free[columns] = False
        above, below = np.split(information[1:] * free * free[:, None], 2)
        relative = covariance @ (above - below) / (2 * STEP)
        first, second = np.einsum("jii->j", relative), np.einsum("jab,jba->j", relative, relative)
        variance, sign = sd[columns] ** 2, np.where(first > 0, -1, 1)
        absorbed = variance * second / 2
        # Near the Poisson limit a dispersion is all but free, and nothing hangs on its value.
        variance = variance * MOST_ABSORBED / np.maximum(absorbed, MOST_ABSORBED)
        absorbed = np.minimum(absorbed, MOST_ABSORBED)
        power = sign * np.maximum(second / np.maximum(np.abs(first), 1e-300), 1e-4)
        bias = -first / 2 * variance / (1 - absorbed)
        return cls(covariance, -relative @ covariance, columns, variance, absorbed, bias, power)

    def reach(self, gradients: np.ndarray, level: float) -> np.ndarray:
        """How many standard errors either side hold the `level`, for values of these gradients."""
        ratio, degrees = self._student(gradients)
        return np.sqrt(ratio) * special.stdtrit(degrees, 0.5 + level / 2)

    def offsets(self, sd: np.ndarray, level: float) -> np.ndarray:
        """From each estimate to the low and the high end of its interval."""
        offsets = self.reach(np.eye(len(sd)), level) * sd * np.array([[-1], [1]])
        offsets[:, self.columns] = self._of_dispersions(level)
        return offsets

    def limits(self, level: float) -> np.ndarray:
        """The root of the deviance at which each unknown's profile ends, below and above."""
        ratio, degrees = self._student(np.eye(len(self.covariance)))
        t = special.stdtrit(degrees, 0.5 + level / 2)
        limits = np.tile(np.sqrt(ratio * degrees * np.log1p(t**2 / degrees)), (2, 1))
        x = self.power * self._of_dispersions(level)
        limits[:, self.columns] = np.sqrt(2 * (x + np.expm1(-x)) / self.power**2 / self.variance)
        return limits

    def _student(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By what factor each value's variance is too small, and its degrees of freedom."""
        variances = np.einsum("na,ab,nb->n", gradients, self.covariance, gradients)
        slopes = np.einsum("na,jab,nb->nj", gradients, self.slopes, gradients)
        slopes = slopes / np.maximum(variances, 1e-300)[:, None]
        doubt = slopes**2 @ (self.variance / (1 - self.absorbed))
        return 1 + np.maximum(slopes @ self.bias, 0), 2 / doubt.clip(2 / NO_FEWER, 2)

    def _of_dispersions(self, level: float) -> np.ndarray:
        """The offsets that make the rows' variance χ², but never leave out the estimate."""
        degrees = (2 * (1 - self.absorbed) / self.power**2 / self.variance).clip(1, None)
        squares = special.chdtri(degrees, np.array([[0.5 - level / 2], [0.5 + level / 2]]))
        logs = np.log1p(self.power * self.bias) + np.log(degrees / squares)
        low, high = np.sort(logs / self.power, axis=0)
        return np.array([np.minimum(low, 0), np.maximum(high, 0)])
