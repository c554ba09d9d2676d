"""A cell of a grid for each compartment, so that disease runs from left to right."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

Link = tuple[int, int]
_TRIES = 1000


def cells(count: int, links: Sequence[Link], infected: Collection[int]) -> np.ndarray:
    """The column and the row of each node. Populations that never mix lie one below the other."""
    joined = np.zeros((count, count), bool)
    for link in links:
        joined[link] = link[0] != link[1]
    labels, found, top = (
        connected_components(joined, directed=False)[1],
        np.zeros((count, 2), int),
        0,
    )
    for label in dict.fromkeys(labels):
        own = np.flatnonzero(labels == label)
        placed = _improved(joined[np.ix_(own, own)], np.isin(own, [*infected]))
        for axis in (0, 1):
            placed[:, axis] = np.unique(placed[:, axis], return_inverse=True)[1]
        found[own] = placed + np.array([0, top])
        top = found[own, 1].max() + 1
    return found


def _forward(joined: np.ndarray) -> np.ndarray:
    """The links that are left once those that close a cycle are cut, latest first."""
    kept, reach = np.zeros_like(joined), np.eye(len(joined), dtype=bool)
    for a, b in sorted(np.argwhere(joined).tolist(), key=lambda link: link[0] > link[1]):
        if not reach[b, a]:
            kept[a, b] = True
            reach |= np.outer(reach[:, a], reach[b])
    return kept


def _improved(joined: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """From a layered start, by simulated annealing with a fixed seed."""
    forward, count = _forward(joined), len(joined)
    ranks = np.zeros(count, int)
    for _ in range(count):
        ranks = np.maximum(ranks, (forward * (ranks[:, None] + 1)).max(0))
    rows = [int(np.sum(ranks[:k] == ranks[k])) for k in range(count)]
    now = best = np.stack([ranks, rows], 1)
    if not any(rows) and forward.sum() == count - 1:
        return now
    a, b = np.nonzero(forward | (joined & ~forward.T))
    weights = np.where(forward[a, b], 0.5 + 0.3 * infected[a] + 0.7 * infected[b], 0)
    random, cost = np.random.default_rng(0), _cost(now, a, b, weights)
    least = cost
    for heat in np.tile(np.geomspace(0.8, 0.05, min(100 * count, _TRIES)), 3):
        node, other = random.integers(count, size=2)
        new, step = now.copy(), random.integers(-1, 2, 2)
        if random.random() < 0.2:
            new[now[:, 0] >= now[node, 0]] += step
        else:
            new[(now == now[other] + step).all(1)] = now[node]
            new[node] = now[other] + step
        if len({*map(tuple, new.tolist())}) < count:
            continue
        if (tried := _cost(new, a, b, weights)) < cost - heat * np.log(random.random()):
            now, cost = new, tried
            best, least = (new, tried) if tried < least - 1e-9 else (best, least)
    return best


def _cost(at: np.ndarray, a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> float:
    """Long, backward and crossing arrows cost, and so do those that must bend round a node."""
    way = at[b] - at[a]
    across, down = way[:, 0], np.abs(way[:, 1])
    lengths = np.hypot(across, down)
    own = 0.9 * (lengths - 1) + 0.5 * (down > 0) + 0.4 * (across == 0) + 2.5 * (across < 0)
    offsets = at[None] - at[a][:, None]
    side = way[:, None, 0] * offsets[..., 1] - way[:, None, 1] * offsets[..., 0]
    along = (offsets * way[:, None]).sum(2) / lengths[:, None] ** 2
    blocked = ((np.abs(side) < 0.35 * lengths[:, None]) & (along > 0) & (along < 1)).any(1)
    # An arrow that returns can go round the outside.
    apart = (side[:, a] * side[:, b] < 0) * np.where(weights > 0, 1, 0.7)
    detours = blocked * np.where((down == 0) & (weights == 0), 0.8, 3.2)
    size = 0.15 * np.ptp(at[:, 0]) + 0.3 * np.ptp(at[:, 1]) + 0.02 * (at[0, 1] - at[:, 1].min())
    return float(
        weights @ own + 0.1 * lengths.sum() + detours.sum() + (apart * apart.T).sum() + size
    )
