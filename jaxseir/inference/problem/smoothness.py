"""The cost of changes from piece to piece, which is the same whatever bounds the pieces have."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxseir.stats.scales import Array, Scales


class Smoothness(NamedTuple):
    """A random walk of the pieces' logarithms, or of the `arcsinh` of those that have a sign.

    What other data sets say of shared and pooled values is a normal term too, so it joins this one.
    Methods take points `z` on the unknowns' own `scales`.

    Attributes:
        precision: The cost is `u @ precision @ u / 2 + u @ slope`, with `u` on the `walk`'s scales
            and measured from `origin`.
        smoothed: The pieces that it bears on. `covered` has any other unknowns as well.
    """

    precision: np.ndarray
    walk: Scales
    smoothed: np.ndarray
    covered: np.ndarray
    origin: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, runs: Sequence[Sequence[int]], sd: float, natural: Scales) -> "Smoothness":
        """`runs` are the entries of a point for each parameter in pieces."""
        count = len(natural.low)
        precision = np.zeros((count, count))
        for columns in runs:
            changes = np.diff(np.eye(count)[list(columns)], axis=0)
            precision += changes.T @ changes / sd**2
        walk = Scales(np.where(natural.low < 0, -np.inf, 0), np.full(count, np.inf), natural.size)
        smoothed = np.diag(precision) > 0
        return cls(precision, walk, smoothed, smoothed, np.zeros(count), np.zeros(count))

    def walked(self, z: Array, scales: Scales, xp: ModuleType = np) -> Array:
        """`u`, which is 0 for the other unknowns."""
        x, signed = xp.where(self.covered, scales.value(z, xp), 1), self.walk.low < 0
        with np.errstate(all="ignore"):
            u = xp.where(signed, xp.arcsinh(x / self.walk.size), xp.log(xp.where(signed, 1, x)))
        return xp.where(self.covered, u, 0)

    def log_stretch(self, z: Array, scales: Scales, xp: ModuleType = np) -> Array:
        """The logarithm of du/dz, which is 0 for the other unknowns."""
        of_walk = self.walk.log_derivative(self.walked(z, scales, xp), xp)
        return xp.where(self.covered, scales.log_derivative(z, xp) - of_walk, 0)

    def log_density(self, z: Array, scales: Scales, xp: ModuleType = np) -> Array:
        if not self.covered.any():
            return xp.zeros(z.shape[:-1])
        u = self.walked(z, scales, xp) - self.origin
        with np.errstate(all="ignore"):
            return -((u @ self.precision / 2 + self.slope) * u).sum(-1)

    def gradient(self, z: np.ndarray, scales: Scales) -> np.ndarray:
        if not self.covered.any():
            return np.zeros(z.shape)
        with np.errstate(all="ignore"):
            u = self.walked(z, scales) - self.origin
            return -(u @ self.precision + self.slope) * np.exp(self.log_stretch(z, scales))

    def curvature(self, z: np.ndarray, scales: Scales) -> np.ndarray:
        """Of the cost, and never negative."""
        if not self.covered.any():
            return np.zeros((*z.shape, z.shape[-1]))
        with np.errstate(all="ignore"):
            stretch = np.exp(self.log_stretch(z, scales))
            return self.precision * stretch[..., None] * stretch[..., None, :]
