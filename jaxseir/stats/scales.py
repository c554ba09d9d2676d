"""The unconstrained scale of each unknown."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""An array of NumPy or of JAX, in code that serves both."""


class Scales(NamedTuple):
    """Maps z on the whole line to x between `low` and `high`, which are z = -inf and +inf.

    Between two bounds it is logistic, beside one exponential, and with none `size * sinh(z)`.
    The last axis counts unknowns.
    """

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray

    def value(self, z: Array, xp: ModuleType = np) -> Array:
        """x. `xp` is NumPy or `jax.numpy`."""
        (both, above, below), (low, high) = self._kinds(xp), self._ends(xp)

        def only(kind: np.ndarray) -> Array:
            return xp.where(kind, z, 0)

        with np.errstate(all="ignore"):
            x = self.size * xp.sinh(only(~(both | above | below)))
            x = xp.where(above, low + xp.exp(only(above)), x)
            x = xp.where(below, high - xp.exp(-only(below)), x)
            between = low + (high - low) * xp.exp(-xp.logaddexp(0, -only(both)))
            return xp.where(both, xp.where(z == np.inf, high, xp.minimum(between, high)), x)

    def log_derivative(self, z: Array, xp: ModuleType = np) -> Array:
        """The logarithm of dx/dz."""
        (both, above, below), (low, high) = self._kinds(), self._ends()
        with np.errstate(all="ignore"):
            between = np.log(np.where(both, high - low, 1)) - xp.logaddexp(0, z)
            free = np.log(self.size / 2) + xp.logaddexp(z, -z)
            one_sided = xp.where(above, z, xp.where(below, -z, free))
            return xp.where(both, between - xp.logaddexp(0, -z), one_sided)

    def derivative(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.exp(self.log_derivative(z))

    def point(self, x: np.ndarray | float) -> np.ndarray:
        """z, which is NaN out of bounds."""
        with np.errstate(all="ignore"):
            up, down = np.log(x - self.low), -np.log(self.high - x)
            return np.select(self._kinds(), [up + down, up, down], np.arcsinh(x / self.size))

    def inside(self, x: np.ndarray | float, margin: float = 1e-3) -> np.ndarray:
        """z for an x that is first moved a little way in from any bound that it is on or past."""
        low, high = self._ends()
        room = self.high - self.low
        up = margin * np.minimum(room, np.where(low == 0, self.size, np.abs(low)))
        down = margin * np.minimum(room, np.where(high == 0, self.size, np.abs(high)))
        x = np.where(x <= self.low, low + up, x)
        return self.point(np.where(x >= self.high, high - down, x))

    def take(self, index: int | np.ndarray | tuple[np.ndarray, int]) -> "Scales":
        return Scales(*(array[index] for array in self))

    @classmethod
    def stacked(cls, scales: Iterable["Scales"]) -> "Scales":
        return cls(*map(np.stack, zip(*scales, strict=True)))

    def _kinds(self, xp: ModuleType = np) -> list[np.ndarray]:
        low, high = xp.isfinite(self.low), xp.isfinite(self.high)
        return [low & high, low & ~high, high & ~low]

    def _ends(self, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
        low, high = (xp.where(xp.isfinite(end), end, 0) for end in (self.low, self.high))
        return low, high
