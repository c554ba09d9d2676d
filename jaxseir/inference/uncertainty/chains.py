"""Draws from a density that is roughly standard normal: the ends of many short Metropolis chains.

Each step of all the chains is one batch. Their length is doubled until they have forgotten where
they were half way, and their mean and spread have stopped moving. Steps are Crank–Nicolson's round
a t distribution that follows the chains, so a density that is nearly normal needs only a few.
"""

import math
from collections.abc import Callable

import numpy as np

FEWEST_CHAINS = 400
CHECKS = (4, 8, 16, 32, 64, 128)
"""The steps at which the chains are compared with what they were at the check before."""
FORGOTTEN = 0.25
"""The autocorrelation below which the chains may stop."""
ACCEPTED = 0.35
"""The share of steps that the stride is tuned to have taken."""

LogDensity = Callable[[np.ndarray], np.ndarray]


def run_chains(
    log_density: LogDensity, size: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, str]:
    """`count` points of `size` entries, and how they fail the check, if they do.

    `log_density` takes rows, and is about 0 at its mode.
    """
    points, heights = _starts(log_density, size, max(count, FEWEST_CHAINS), rng)
    middle, root, degrees = np.zeros(size), np.eye(size), 2 + size
    stride, trouble, earlier = 1.0, "", None

    def reference(white: np.ndarray) -> np.ndarray:
        return -(degrees + size) / 2 * np.log1p(np.sum(white**2, 1) / degrees)

    for step in range(1, CHECKS[-1] + 1):
        white = np.linalg.solve(root, (points - middle).T).T
        # Strides vary, so that a chain in a narrow place moves too.
        strides = np.minimum(stride * rng.lognormal(0, 0.6, (len(white), 1)), 1)
        squares = (degrees + np.sum(white**2, 1)) / rng.chisquare(degrees + size, len(white))
        noise = np.sqrt(squares)[:, None] * rng.normal(size=white.shape)
        trial = np.sqrt(1 - strides**2) * white + strides * noise
        tried = log_density(proposed := middle + trial @ root.T)
        gain = tried - heights + reference(white) - reference(trial)
        taken = -rng.exponential(size=len(gain)) < gain
        points[taken], heights[taken] = proposed[taken], tried[taken]
        stride = min(stride * math.exp(2 * (taken.mean() - ACCEPTED)), 3)
        if step in CHECKS:
            watched = np.c_[points, np.abs(points), heights]
            if earlier is not None and not (trouble := _trouble(earlier, watched)):
                break
            earlier = watched
        if step % 4 == 0:
            # As far as there are enough chains to tell.
            trust = 0.7 * len(points) / (len(points) + 20 * size)
            middle += trust * (points.mean(0) - middle)
            root = np.linalg.cholesky((1 - trust) * root @ root.T + trust * np.cov(points.T))
    return points[:count], trouble


def _trouble(earlier: np.ndarray, now: np.ndarray) -> str:
    """Whether any column is correlated with its earlier self, or has moved more than by chance."""
    a, b = ((each - each.mean(0)) / (each.std(0) + 1e-300) for each in (earlier, now))
    if (worst := np.mean(a * b, 0).max()) > FORGOTTEN:
        return f"their autocorrelation is still {worst:.2f}"
    change = now - earlier
    moving = np.abs(change.mean(0)) > 3.5 * change.std(0) / math.sqrt(len(change))
    return "they are still spreading" if moving.any() else ""


def _starts(
    log_density: LogDensity, size: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Normal draws. Those that have left a curved ridge are drawn in until they are plausible."""
    points = rng.normal(size=(count, size))
    heights = log_density(points)
    for factor in (*[0.6] * 12, 0):
        if not (far := ~(heights > -(size + 8))).any():
            break
        points[far] *= factor
        heights[far] = log_density(points[far])
    return points, heights
