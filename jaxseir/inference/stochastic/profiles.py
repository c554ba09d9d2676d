"""Profiles of a noisy log density: follow each ridge, filter afresh along it, and smooth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from jaxseir.inference.stochastic.smoothing import Adjusted, adjusted_profile
from jaxseir.inference.stochastic.surface import Cloud, Surface, climbed

POINTS = 28
ROUNDS = 30
EXTENSIONS = 2
REACH = 10.0
"""How far out on their scales unknowns are followed before an interval is called open."""


@dataclass(frozen=True)
class Ridge:
    """The best points for each value of one linear function of the unknowns.

    Attributes:
        nodes: Points along the ridge, at these `places`.
        tried: The places at which the filter gave the `heights` that were `smoothed`.
        ends: The places of the interval's ends, which are infinite where it is open.
    """

    places: np.ndarray
    nodes: np.ndarray
    tried: np.ndarray
    heights: np.ndarray
    smoothed: Adjusted
    ends: np.ndarray

    def at(self, places: np.ndarray | float) -> np.ndarray:
        return _along(self.places, self.nodes, places)

    @property
    def best(self) -> np.ndarray:
        return self.at(self.smoothed.best)


def ridges(
    surface: Surface, cloud: Cloud, gradients: Sequence[np.ndarray], limit: float, noise: float
) -> list[Ridge]:
    """One for each of the `gradients`, from the top of the `cloud` until it falls past `limit`.

    `noise` is the standard deviation of the surface. Each round of all of them is one batch.
    """
    fall = limit * (1 + min(noise, 1) ** 2 / 4) + 0.8 + noise
    top = float(surface(np.tile(cloud.middle, (4, 1))).mean())
    pairs = [[_Side(cloud, way * each, top) for way in (-1, 1)] for each in gradients]
    found: list[Ridge | None] = [None] * len(pairs)
    for turn in range(1 + EXTENSIONS):
        short = [at for at, pair in enumerate(pairs) if any(side.wanted for side in pair)]
        if not short:
            break
        _walk(surface, [pairs[at] for at in short], fall)
        paths = [_path(pairs[at], fall) for at in short]
        heights = surface(np.array([_along(*path) for path in paths]))
        for at, path, more in zip(short, paths, heights, strict=True):
            found[at] = ridge = _ridge(pairs[at], *path, more, limit, found[at])
            # The smoother rounds off a steep wall, and a plateau leaves few points for the wall.
            again = np.isinf(ridge.ends) | (turn == 0 and np.isinf(ridge.ends).any())
            for side, wanted in zip(pairs[at], again, strict=True):
                side.wanted = side.fell and wanted
                side.ended = not side.wanted
        fall += 2 + noise
    return [ridge for ridge in found if ridge]


def _walk(surface: Surface, pairs: Sequence[Sequence["_Side"]], fall: float) -> None:
    for _ in range(ROUNDS):
        walking = [(side, pair) for pair in pairs for side in pair if not side.ended]
        if not walking:
            break
        trials, axes = zip(*((side.trial, side.axes) for side, _ in walking), strict=True)
        found = climbed(surface, np.array(trials), np.array(axes))
        for (side, pair), *result in zip(walking, *found, strict=True):
            side.add(*result, floor=max(max(each.heights) for each in pair) - fall)


class _Side:
    """One way along a ridge. Distances are in standard deviations of the cloud.

    It is `wanted` while the smoother needs more points on it.
    """

    def __init__(self, cloud: Cloud, gradient: np.ndarray, top: float) -> None:
        white = gradient @ cloud.root
        self.way = cloud.root @ white / np.linalg.norm(white)
        self.axes = 0.8 * (cloud.root @ linalg.null_space(white[None])).T
        self.reach = REACH * np.abs(gradient).max() / np.linalg.norm(white)
        self.distances, self.nodes, self.heights = [0.0], [cloud.middle], [top]
        self.stride, self.tries, self.ended, self.fell, self.cliff = 0.8, 0, False, False, False
        self.trial, self.wanted = cloud.middle + self.stride * self.way, True

    def add(self, point: np.ndarray, height: float, gain: float, floor: float) -> None:
        """Take the result of a climb from the `trial`, and choose the next."""
        self.tries += 1
        if gain > 0.7 and self.tries < 3 and height > floor - 20:
            self.trial = point
            return
        self.tries, height = 0, height + gain
        # A ridge may bend where it leaves a plateau, and a straight line would fall beside it.
        leap = len(self.axes) and self.stride > max(1 / np.abs(self.way).max(), 0.3)
        if height < floor - 4 or (leap and height < self.heights[-1] - 0.7):
            self.stride /= 2.5
            self.ended = self.cliff = self.stride < 0.05
        else:
            self.way = 0.3 * self.way + 0.7 * (point - self.nodes[-1]) / self.stride
            self.distances.append(self.distances[-1] + self.stride)
            self.stride *= 1.7 if self.heights[-1] - height < 0.25 else 1
            self.nodes.append(point)
            self.heights.append(height)
            self.fell = height < floor
            self.ended = self.fell or self.distances[-1] > self.reach
        self.trial = self.nodes[-1] + self.stride * self.way


def _path(pair: Sequence[_Side], fall: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the nodes, the nodes, and the places to try."""
    low, high = pair
    distances = np.array([*(-each for each in low.distances[:0:-1]), *high.distances])
    floor, ends = max(*low.heights, *high.heights) - fall, []
    for side in pair:
        last, heights = side.distances[-1], side.heights[:-3:-1]
        end = np.interp(floor, heights, side.distances[:-3:-1]) if side.fell else last
        ends.append(end * side.wanted)
    # Far out, places are logarithms of distances, so that a long plateau takes few of the points.
    places, (down, up) = np.arcsinh(distances / 3), np.arcsinh(np.maximum(ends, 1e-3) / 3)
    return places, np.array([*low.nodes[:0:-1], *high.nodes]), np.linspace(-down, up, POINTS)


def _along(places: np.ndarray, nodes: np.ndarray, at: np.ndarray | float) -> np.ndarray:
    return np.stack([np.interp(np.sinh(at), np.sinh(places), each) for each in nodes.T], -1)


def _ridge(
    pair: Sequence[_Side],
    places: np.ndarray,
    nodes: np.ndarray,
    tried: np.ndarray,
    heights: np.ndarray,
    limit: float,
    before: Ridge | None,
) -> Ridge:
    if before is not None:
        tried, heights = np.append(before.tried, tried), np.append(before.heights, heights)
    # A filter that collapses by bad luck would drag the smoother down.
    heights = np.fmax(heights, max(heights.max(), -1e100) - limit - 10)
    smoothed = adjusted_profile(tried, heights, limit)
    beyond = [places[-at] if side.cliff else (-np.inf, np.inf)[at] for at, side in enumerate(pair)]
    ends = np.where(np.isnan(smoothed.ends), beyond, smoothed.ends)
    return Ridge(places, nodes, tried, heights, smoothed, ends)
