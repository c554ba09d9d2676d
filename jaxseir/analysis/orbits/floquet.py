"""Floquet multipliers, and the ways in which neighbouring orbits leave an orbit."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from jaxseir.analysis.orbits.collocation import most_intervals, through_stages
from jaxseir.analysis.orbits.mesh import NODES, SLOPES
from jaxseir.analysis.orbits.orbit import Orbit

RESOLUTION = 2e-8
"""A multiplier whose modulus is this near 1 cannot be told from it."""
FAINTEST = 1e-11
"""A multiplier below this share of the largest of its block is lost in rounding."""
_TRACE = 1e-120


class Floquet(NamedTuple):
    """The logarithms of an orbit's multipliers, largest first, since they may be past any float.

    Attributes:
        inside: Among the states that are present, without the 1 of a shift along the orbit or of
            a conserved total.
        outside: Among the states that are empty.
        invasion: For each empty state, the largest among those that it both feeds and is fed by.
    """

    inside: np.ndarray
    outside: np.ndarray
    invasion: np.ndarray

    @property
    def growth(self) -> float:
        return float(np.real(np.append(self.inside, self.outside)).max(initial=-np.inf))

    @property
    @np.errstate(all="ignore")
    def multipliers(self) -> np.ndarray:
        logs = np.sort(np.append(self.inside, self.outside))[::-1]
        size, angle = np.exp(np.real(logs)), np.imag(logs)
        real = np.abs(np.sin(angle)) < 1e-12
        return np.where(real, size * np.sign(np.cos(angle)), size * np.exp(1j * angle))


@np.errstate(all="ignore")
def floquet(orbit: Orbit) -> Floquet:
    inside = _logs(*_Block(orbit).monodromy())
    if not orbit.family.forced and not orbit.swing.max() > 1e-9:  # At a Hopf point.
        inside = np.delete(inside, np.abs(inside).argmin())
    outside, invasion = [np.zeros(0, complex)], np.zeros(np.count_nonzero(~orbit.face.present))
    if len(invasion):
        count, labels = connected_components(_links(orbit), connection="strong")
        for label in range(count):
            outside.append(_logs(*_Block(orbit, labels == label).monodromy()))
            invasion[labels == label] = np.real(outside[-1][0])
    return Floquet(inside, np.concatenate(outside), invasion)


def mode(orbit: Orbit, multiplier: float) -> np.ndarray:
    """The change of the levels that a period multiplies by 1 or -1, on the orbit's mesh."""
    ways, logs = _Block(orbit).mode(multiplier)
    return ways * np.exp(logs - logs.max())[..., None]


@np.errstate(all="ignore")
def invader(orbit: Orbit, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The empty states that the `first` of them leads to, and their logarithms as it just lasts."""
    links, reached = _links(orbit), np.arange(np.sum(~orbit.face.present)) == first
    for _ in reached:
        reached = reached | links[:, reached].any(1)
    ways, logs = _Block(orbit, reached).mode(1)
    logs = np.log(np.abs(ways).clip(1e-12)) + logs[..., None]
    return np.flatnonzero(~orbit.face.present)[reached], logs - logs.max()


def _links(orbit: Orbit) -> np.ndarray:
    """Which empty state, in a column, feeds which."""
    mesh = orbit.mesh
    field = orbit.field(orbit.levels, np.arange(len(mesh))[:, None], mesh.phases, _TRACE)
    pulses = orbit.handed_on(_TRACE).outside
    return np.any(np.abs(field.outside) > 1e-90, (0, 1)) | np.any(np.abs(pulses) > 1e-90, 0)


def _logs(matrix: np.ndarray, log_scale: float) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan, complex)
    values = np.linalg.eigvals(matrix).astype(complex)
    values[np.abs(values) < FAINTEST * np.abs(values).max(initial=0)] = 0
    return np.sort(np.log(values) + log_scale)[::-1]


class _Block:
    """The equations linearised about an orbit, in its levels or in these of its `empty` states."""

    def __init__(self, orbit: Orbit, empty: np.ndarray | None = None) -> None:
        self.orbit, self.empty = orbit, empty
        ends = orbit.handed_on(0 if empty is None else _TRACE)
        self.seams = ends.jacobian if empty is None else ends.outside[:, empty][:, :, empty]

    def monodromy(self) -> tuple[np.ndarray, float]:
        """The matrix of a period, and the log of its scale.

        An orbit can be smooth where its neighbours are not, so steps are halved until that no
        longer changes the product.
        """
        mesh, (across, basis) = self.orbit.mesh, self._across()
        if not basis.size:
            return np.zeros((0, 0)), 0.0
        steps = self._twice(np.arange(len(mesh)), mesh.edges[:-1], mesh.edges[1:])
        while True:
            owner, low, high, coarse, fine, logs = steps
            last = (high == mesh.edges[owner + 1])[:, None, None]
            seams = np.where(last, across[owner], np.eye(len(basis)))
            whole = seams @ fine
            before, scale = _products(np.concatenate([(basis @ basis.T)[None], whole]))
            after = _products(np.concatenate([whole[1:], (basis @ basis.T)[None]])[::-1].mT)[0]
            after, scale = after[::-1].mT @ seams, scale + logs.sum()
            change, size = (
                np.abs(after @ each @ before[:-1]).max((1, 2)) for each in (coarse - fine, fine)
            )
            rough = change * min(np.exp(scale) / 1e-6, 1) > 5e-7 * size
            rough &= high - low > 1e-7 * mesh.widths[owner]
            if not rough.any() or len(owner) > 2 * most_intervals(self.orbit):
                return basis.T @ before[-1] @ basis, float(scale)
            middle = (low + high)[rough] / 2
            ends = np.append(low[rough], middle), np.append(middle, high[rough])
            halves = self._twice(np.tile(owner[rough], 2), *ends)
            steps = [np.concatenate([a[~rough], b]) for a, b in zip(steps, halves, strict=True)]
            steps = [each[np.argsort(steps[1])] for each in steps]

    def mode(self, multiplier: float) -> tuple[np.ndarray, np.ndarray]:
        """A Floquet solution at each node: its direction, and the log of its size."""
        mesh = self.orbit.mesh
        jacobians = self._jacobians(np.arange(len(mesh)), mesh.edges[:-1], mesh.edges[1:])
        shift, eye = _shift(jacobians), np.eye(jacobians.shape[2])
        stages = through_stages(jacobians - shift[:, None, None, None] * eye)
        whole, scale = _products(self.seams @ stages[:, -1])
        matrix = whole[-1] * np.exp(np.clip(scale + shift.sum(), -600, 600))
        if self.empty is None and multiplier > 0:
            basis = self._across()[1]
            way = basis @ _nearest(basis.T @ matrix @ basis, multiplier)
        else:
            way = _nearest(matrix, multiplier)
        ways, logs, log = np.empty((len(mesh), len(NODES), len(way))), [], 0.0
        for at, each in enumerate(stages):
            ways[at] = np.vstack([way, each @ way])
            logs.append(log + shift[at] * NODES)
            way = self.seams[at] @ ways[at, -1]
            way, log = way / np.abs(way).max(), log + shift[at] + np.log(np.abs(way).max())
        return ways, np.array(logs)

    def _across(self) -> tuple[np.ndarray, np.ndarray]:
        """The seams, with the part along the orbit taken out, and the changes that count."""
        orbit, face, size = self.orbit, self.orbit.face, self.seams.shape[1]
        if self.empty is not None:
            return self.seams, np.eye(size)
        seams, rows = self.seams, face.system.laws[:, face.present] * face.slopes(orbit.state)
        if not orbit.family.forced and orbit.swing.max() > 1e-9:
            flow = SLOPES[-1] @ orbit.levels
            flow /= np.linalg.norm(flow, axis=1, keepdims=True)
            seams, rows = (
                np.eye(size) - flow[:, None] * flow[..., None],
                np.vstack([rows, flow[-1]]),
            )
        if not len(rows := rows[rows.any(1)]):
            return seams, np.eye(size)
        return seams, scipy.linalg.null_space(rows / np.abs(rows).max(1, keepdims=True))

    def _jacobians(self, owner: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        orbit, widths = self.orbit, (high - low)[:, None]
        where = owner[:, None], low[:, None] + widths * NODES[1:]
        levels = orbit.mesh.within(orbit.levels, *where)
        if self.empty is None:
            return widths[..., None, None] * orbit.field(levels, *where).jacobian
        outside = orbit.field(levels, *where, _TRACE).outside
        return widths[..., None, None] * outside[..., self.empty, :][..., self.empty]

    def _twice(self, owner: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
        """The matrix of each step, in one go and in halves, and the log of their scale."""
        middle, count = (low + high) / 2, len(owner)
        ends = np.concatenate([low, low, middle]), np.concatenate([high, middle, high])
        jacobians = self._jacobians(np.tile(owner, 3), *ends)
        shift = _shift(jacobians[:count])
        each = np.concatenate([shift, shift / 2, shift / 2])[:, None, None, None]
        steps = through_stages(jacobians - each * np.eye(jacobians.shape[2]))[:, -1]
        coarse, first, second = steps.reshape(3, count, *steps.shape[1:])
        return [owner, low, high, coarse, second @ first, shift]


def _shift(jacobians: np.ndarray) -> np.ndarray:
    """Growth that is too fast for a step, and so is taken out of it and added to the scale."""
    rates = np.linalg.eigvals(np.nan_to_num(jacobians[:, 2])).real.max(1)
    return np.where(np.abs(rates) > 1, rates, 0)


def _products(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """The product up to each, later ones on the left, scaled to 1; and the last one's log scale."""
    products, logs, reach = matrices.copy(), np.zeros(len(matrices)), 1
    while True:
        sizes = np.abs(products).max((1, 2)).clip(1e-300)
        products, logs = products / sizes[:, None, None], logs + np.log(sizes)
        if reach >= len(products):
            return products, logs[-1]
        products[reach:] = products[reach:] @ products[:-reach]
        logs[reach:], reach = logs[reach:] + logs[:-reach], 2 * reach


def _nearest(matrix: np.ndarray, eigenvalue: float) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    return np.real(vectors[:, np.abs(values - eigenvalue).argmin()])
