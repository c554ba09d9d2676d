"""The Monte Carlo adjusted profile (Ionides, Bretó, Park, Smith and King, 2017)."""

from typing import NamedTuple

import numpy as np

SPANS = (0.3, 0.45, 0.65, 1.0)


class Adjusted(NamedTuple):
    """A smoothed profile: its `heights` on a `grid`, and where it is highest.

    Attributes:
        cutoff: How far the profile falls at the ends of the interval.
        ends: NaN where it does not fall so far.
        noise: The Monte Carlo variance of `best`, as a share of its statistical variance.
    """

    grid: np.ndarray
    heights: np.ndarray
    best: float
    cutoff: float
    ends: np.ndarray
    noise: float


def adjusted_profile(x: np.ndarray, y: np.ndarray, limit: float) -> Adjusted:
    """Smooth the noisy heights `y`, and widen the plain `limit` by the noise of their maximum.

    The smoother is a local quadratic, of the widest span that cross-validates nearly the best.
    """
    fits = {span: _smoother(x, x, span)[:, 0] for span in SPANS}
    spare = {span: len(x) - np.trace(hat) for span, hat in fits.items()}
    squares = {span: np.sum((y - hat @ y) ** 2) for span, hat in fits.items()}
    scores = {span: squares[span] / spare[span] ** 2 for span in SPANS}
    span = max(span for span in SPANS if scores[span] <= 1.4 * min(scores.values()))
    grid = np.linspace(x.min(), x.max(), 401)
    smoother = _smoother(x, grid, span)
    heights = smoother[:, 0] @ y
    top = int(heights.argmax())
    plain = _crossings(grid, heights, limit)
    # The curvature is that of the whole interval, since a flat top has none of its own.
    half = np.ptp(np.where(np.isnan(plain), grid[[0, -1]], plain)) / 2
    slope_variance = squares[span] / spare[span] * np.sum(smoother[top, 1] ** 2)
    noise = float(slope_variance * half**2 / (2 * limit))
    cutoff = limit * (1 + noise)
    return Adjusted(grid, heights, grid[top], cutoff, _crossings(grid, heights, cutoff), noise)


def _smoother(x: np.ndarray, at: np.ndarray, span: float) -> np.ndarray:
    """For each of `at`, the rows that give the local quadratic's coefficients from the heights."""
    offsets = x - at[:, None]
    reach = np.sort(np.abs(offsets))[:, min(max(round(span * len(x)), 6), len(x)) - 1, None]
    root = (1 - np.minimum(np.abs(offsets) / (1.05 * reach), 1) ** 3) ** 1.5
    return np.linalg.pinv(root[..., None] * offsets[..., None] ** np.arange(3)) * root[:, None]


def _crossings(grid: np.ndarray, heights: np.ndarray, fall: float) -> np.ndarray:
    """The outermost places at which the heights are `fall` below their top."""
    above = heights - heights.max() + fall
    first, last = np.flatnonzero(above > 0)[[0, -1]]

    def between(inner: int, outer: int) -> float:
        if not 0 <= outer < len(grid):
            return np.nan
        return np.interp(0, above[[outer, inner]], grid[[outer, inner]])

    return np.array([between(first, first - 1), between(last, last + 1)])
