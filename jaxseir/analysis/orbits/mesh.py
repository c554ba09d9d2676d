"""Piecewise polynomials over one period, whose phase runs from 0 to 1.

The nodes of an interval are its start and the five points of Radau IIA, which has order 9. Gauss
points, as AUTO uses, would leave a stiff mode undamped and so give it a multiplier near ±1.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

STAGES = 5
FEWEST = 16
"""The intervals of a period, however smooth the orbit."""

NODES = np.append(0, (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2)
NODES[-1] = 1
_POWERS = np.arange(STAGES + 1)
_COEFFICIENTS = np.linalg.inv(NODES[:, None] ** _POWERS)
SLOPES = _POWERS * NODES[:, None] ** (_POWERS - 1).clip(0) @ _COEFFICIENTS
"""From a polynomial's values at the nodes to its derivatives there."""
TABLEAU = np.linalg.inv(SLOPES[1:, 1:])


def basis(shares: np.ndarray) -> np.ndarray:
    """The weight of each node in a polynomial's value at these shares of its interval."""
    return shares[..., None] ** _POWERS @ _COEFFICIENTS


class Mesh:
    """Intervals between `edges`. None lies across two of the `pieces`, which are of equal phase.

    `turns` is how many times the orbit goes round. Values on a mesh have the axes
    (interval, node, state).
    """

    def __init__(self, edges: np.ndarray, pieces: int = 1, turns: int = 1) -> None:
        self.edges, self.pieces, self.turns, self.widths = edges, pieces, turns, np.diff(edges)

    @classmethod
    def even(cls, count: int, pieces: int = 1, turns: int = 1) -> "Mesh":
        return cls(np.linspace(0, 1, -(-count // pieces) * pieces + 1), pieces, turns)

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def phases(self) -> np.ndarray:
        return self.edges[:-1, None] + self.widths[:, None] * NODES

    @cached_property
    def piece(self) -> np.ndarray:
        """The piece that each interval lies in."""
        return ((self.edges[:-1] + self.widths / 2) * self.pieces).astype(int)

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each node in a mean over the period. None is 0, so they make a norm."""
        return self.widths[:, None] * np.append(1e-3, 0.999 * TABLEAU[-1])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, values, 2)

    def interval(self, phases: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.edges, phases, "right") - 1).clip(0, len(self) - 1)

    def within(self, values: np.ndarray, interval: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The polynomials of these intervals, at these phases."""
        weights = basis((phases - self.edges[interval]) / self.widths[interval])
        return (weights[..., None, :] @ values[interval])[..., 0, :]

    def onto(
        self, other: "Mesh", values: np.ndarray, speed: float = 1, shift: float = 0
    ) -> np.ndarray:
        """The values at another mesh's nodes, whose phase s is `speed * s + shift` here."""
        # At a pulse, each node belongs to its own side.
        inside = other.phases + other.widths[:, None] * (0.5 - NODES) * 1e-6
        laps, inside = np.divmod(speed * inside + shift, 1)
        return self.within(values, self.interval(inside), speed * other.phases + shift - laps)

    def doubled(self, forced: bool) -> "Mesh":
        """For going round twice. The pieces of a forced orbit come twice too."""
        edges = np.append(self.edges, 1 + self.edges[1:]) / 2
        return Mesh(edges, self.pieces * (2 if forced else 1), 2 * self.turns)

    def split(self, counts: np.ndarray) -> "Mesh":
        """With each interval in this many."""
        total = np.append(0, np.cumsum(counts))
        return Mesh(np.interp(np.arange(total[-1] + 1), total, self.edges), self.pieces, self.turns)

    def spread(self, counts: np.ndarray) -> "Mesh":
        """With about this many intervals in place of each, which may be a fraction (de Boor)."""
        density = np.maximum(counts.clip(0.5) / self.widths, FEWEST * self.turns)
        # What needs short intervals may have moved on to a neighbour by the next orbit.
        beside = np.maximum(np.roll(density, 1), np.roll(density, -1)) / 2
        counts = np.maximum(density, np.minimum(beside, 2 * density)) * self.widths
        total = np.append(0, np.cumsum(counts))
        ends = total[np.searchsorted(self.piece, np.arange(self.pieces + 1))]
        each = np.append(0, np.cumsum(np.ceil(np.diff(ends) - 1e-6).clip(1)))
        wanted = np.interp(np.arange(each[-1] + 1), each, ends)
        return Mesh(np.interp(wanted, total, self.edges), self.pieces, self.turns)
