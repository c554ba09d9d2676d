"""Curves and places for labels that keep clear of the boxes and of each other. Units are points."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

HEAD = 7.0
_STUB, _GAP = 30.0, 3.0
_TIMES = np.linspace(0, 1, 41)[:, None]
_BENDS = (22, -22, 38, -38, 55, -55, 75, -75, 100, -100)
# By angle, with y upwards: how unusual it is for an inflow or an outflow to lie that way.
_INFLOWS = {180: 0, 90: 1, 135: 2, 225: 2.5, 270: 2.5, 45: 3, 315: 3, 0: 4}
_OUTFLOWS = {270: 0, 90: 1.5, 0: 2, 315: 2.2, 45: 2.6, 225: 2.6, 135: 3, 180: 4}


class Wanted(NamedTuple):
    """An arrow between two boxes, or with None outside, and the size of its label."""

    source: int | None
    target: int | None
    size: tuple[float, float]


class Route(NamedTuple):
    """The four points of a cubic Bézier curve, and the centre of its label."""

    curve: np.ndarray
    label: np.ndarray


def sampled(curve: np.ndarray, t: np.ndarray = _TIMES) -> np.ndarray:
    return np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]) @ curve


def routes(centres: np.ndarray, halves: np.ndarray, arrows: Sequence[Wanted]) -> list[Route]:
    """Each takes its best place among the others, shortest first, and then again."""
    placed: dict[int, Route] = {}

    def span(k: int) -> float:
        a, b, _ = arrows[k]
        return 1e6 if a is None or b is None or a == b else np.hypot(*(centres[a] - centres[b]))

    for k in sorted(range(len(arrows)), key=span) * 3:
        placed.pop(k, None)
        points = np.vstack([np.zeros((0, 2)), *(_dense(x.curve) for x in placed.values())])
        labels = np.reshape(
            [[*x.label, *np.divide(arrows[j].size, 2)] for j, x in placed.items()], (-1, 4)
        )
        boxes, arrow = np.hstack([centres, halves]), arrows[k]
        shared = sum({x.source, x.target} == {arrow.source, arrow.target} for x in arrows) > 1
        options = [
            (cost + _obstruction(curve, boxes, labels, points), curve)
            for cost, curve in _curves(centres, halves, arrow, shared)
        ]
        choices = [
            (cost + more, Route(curve, at))
            for cost, curve in sorted(options, key=lambda x: x[0])[:4]
            for more, at in [_label(curve, arrow, np.vstack([boxes, labels]), points)]
        ]
        placed[k] = min(choices, key=lambda x: x[0])[1]
    return [placed[k] for k in range(len(arrows))]


def _dense(curve: np.ndarray) -> np.ndarray:
    count = int(np.hypot(*np.diff(curve, axis=0).T).sum() / 4) + 2
    return sampled(curve, np.linspace(0, 1, count)[:, None])


def _towards(degrees: float) -> np.ndarray:
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def _curves(
    centres: np.ndarray, halves: np.ndarray, arrow: Wanted, shared: bool
) -> Iterator[tuple[float, np.ndarray]]:
    def rim(box: int, way: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        room = halves[box] + 1.5 - shift * np.sign(way)
        return centres[box] + shift + way * np.min(room / np.maximum(np.abs(way), 1e-9))

    def straight(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.linspace(start, end, 4)

    a, b, _ = arrow
    if a is None or b is None:
        box, usual = (b, _INFLOWS) if a is None else (a, _OUTFLOWS)
        assert box is not None
        for angle, cost in usual.items():
            near = rim(box, way := _towards(angle))
            yield cost, straight(near, near + _STUB * way)[:: -1 if a is None else 1]
    elif a == b:
        for cost, angle in enumerate((90, 270, 180, 0)):
            out, back = _towards(angle + 32), _towards(angle - 32)
            start, end = rim(a, out), rim(a, back)
            yield cost, np.array([start, start + 38 * out, end + 38 * back, end])
    else:
        gap = centres[b] - centres[a]
        angle = np.degrees(np.arctan2(gap[1], gap[0]))
        way, left = _towards(angle), _towards(angle + 90)
        for cost, shift in ((0, 5), (1, -5)) if shared else ((0, 0),):
            yield cost, straight(rim(a, way, shift * left), rim(b, -way, shift * left))
        for bend in _BENDS:
            out, back = _towards(angle + bend), -_towards(angle - bend)
            start, end = rim(a, out), rim(b, back)
            reach = min(0.36 * np.hypot(*(end - start)), 75 + abs(bend) / 2)
            cost = 2 + abs(bend) / 30 + 0.2 * (out[1] < way[1])
            yield cost, np.array([start, start + reach * out, end + reach * back, end])


def _inside(points: np.ndarray, boxes: np.ndarray, margin: float) -> np.ndarray:
    """Which points, in rows, are in which boxes."""
    return np.asarray((np.abs(points[:, None] - boxes[:, :2]) < boxes[:, 2:] + margin).all(2))


def _obstruction(
    curve: np.ndarray, boxes: np.ndarray, labels: np.ndarray, others: np.ndarray
) -> float:
    points = _dense(curve)
    near = _inside(points, boxes, 9)
    near &= ~(near[0] | near[-1])
    touching = (np.abs(points[:, None] - others).max(2) < 5).any(1)
    crowded = touching.sum() + 3 * touching[[0, -1]].sum()
    through = 40 * _inside(points, boxes, 0).any(0).sum() + 12 * near.any(0).sum()
    return float(through + 8 * _inside(points, labels, 2).any(0).sum() + 1.2 * crowded)


def _label(
    curve: np.ndarray, arrow: Wanted, boxes: np.ndarray, others: np.ndarray
) -> tuple[float, np.ndarray]:
    """Beside the curve, or past the free end of a stub."""
    half, points = np.divide(arrow.size, 2), sampled(curve)
    spots = []
    for cost, at in ((0, 20), (0.6, 15), (0.6, 25), (1.5, 10), (1.5, 30)):
        way = points[at + 1] - points[at - 1]
        normal = np.array([-way[1], way[0]]) / np.hypot(*way)
        spots += [(cost + 0.3 * (x @ [0.5, 1] < 0), points[at], x) for x in (normal, -normal)]
    if arrow.source is None or arrow.target is None:
        free, fixed = (points[0], points[-1]) if arrow.source is None else (points[-1], points[0])
        spots.append((-0.2, free, (free - fixed) / np.hypot(*(free - fixed))))
    costs = np.array([cost for cost, _, _ in spots])
    places = np.array([x + way * (_GAP + np.abs(way) @ half) for _, x, way in spots])
    gaps = np.abs(places[:, None] - boxes[:, :2]) - boxes[:, 2:] - half
    costs += 30 * (gaps < 2).all(2).sum(1) + 1.0 * (gaps < 7).all(2).sum(1)
    own = np.hstack([places, np.broadcast_to(half, places.shape)])
    costs += 15 * _inside(np.vstack([others, points]), own, 1.5).any(0)
    costs += 2.5 * _inside(others, own, 9).any(0)
    return float(costs.min()), places[costs.argmin()]
