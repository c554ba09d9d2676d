"""The joint mode of many data sets, for given spreads of the pooled values.

The Hessian is an arrow: a block for each data set, bordered by the common point. So each data set
descends by itself for a given common point, in a batch, and that point descends on what is left,
with the Schur complement as its curvature. The cost is in proportion to the data sets.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxseir.inference.optimise.optimiser import Minima, Scaling, minimise
from jaxseir.inference.pooling.ties import Ties
from jaxseir.inference.problem.objective import Local, Objective
from jaxseir.inference.uncertainty.inverses import inverse

FURTHEST = 2.0
"""How far a data set's unknowns follow the common point, in moderate steps, before descending."""


@dataclass(eq=False)
class Block:
    """Data sets that are solved as one batch, with a row of `z` for each.

    Attributes:
        select: 1 where an entry of their points, by row, is a tie, by column.
        response: The derivative of each one's best `z` by the common point.
    """

    names: list[Hashable]
    objective: Objective
    scaling: Scaling
    select: np.ndarray
    z: np.ndarray
    response: np.ndarray
    converged: np.ndarray

    def logarithms(self, z: np.ndarray, which: np.ndarray, pooled: np.ndarray) -> np.ndarray:
        """Of each pooled value, and their derivatives by `z`. Other ties have 0 for both."""
        scales, select = self.objective.scales.take(which), self.select * pooled
        used = select.any(1)
        with np.errstate(all="ignore"):
            logs = np.log(np.where(used, scales.value(z), 1))
            slopes = np.where(used, np.exp(scales.log_derivative(z) - logs), 0)
            return np.array([logs @ select, slopes @ select])


class Hierarchy:
    """Holds the best point so far: the `common` one, and each block's `z`.

    Attributes:
        spread: The standard deviation of each tie's logarithms, which is 0 if it is shared.
    """

    def __init__(
        self, ties: Ties, blocks: Sequence[Block], common: np.ndarray, spread: np.ndarray
    ) -> None:
        self.ties, self.blocks, self.common, self.spread = ties, blocks, common, spread
        self.unit = np.ones(len(common))
        for block in blocks:
            own = block.scaling.unit.min(0) @ block.select
            self.unit = np.where(block.select.any(0), np.minimum(self.unit, own), self.unit)
        self.loss = np.inf

    def descend(self) -> bool:
        """Move to the mode, and say whether that converged."""
        self.loss, scaling = np.inf, Scaling(self.common, self.unit)
        options = {"rounds": 100, "tolerance": 1e-6}
        found = minimise(
            self._local, self.common[None], np.zeros(1, int), np.array(True), scaling, **options
        )
        return bool(found.converged[0])

    def offer(self, points: Sequence[np.ndarray]) -> bool:
        """Descend from other points for each block too. True if any data set has gained."""
        gained = False
        for block, z in zip(self.blocks, points, strict=True):
            held, new = (self._descended(block, each, self.common) for each in (block.z, z))
            better = new.loss < held.loss - 0.01
            block.z, gained = np.where(better[:, None], new.z, held.z), gained or better.any()
        return bool(gained)

    def centres(self, common: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of each median, or a shared value's own z, and their derivatives by z."""
        pooled, scales = self.ties.pooled, self.ties.scales
        with np.errstate(all="ignore"):
            logs = np.log(np.where(pooled, scales.value(common), 1))
            slopes = np.exp(scales.log_derivative(common) - logs)
        return np.where(pooled, logs, common), np.where(pooled, slopes, 1)

    def _local(self, points: np.ndarray, _: np.ndarray) -> Local:
        """The least loss at one common point."""
        (common,), pooled = points, self.ties.pooled
        prior, slope, diagonal = self.ties.density.log_prior(points, self.ties.scales)
        loss, gradient, curvature, found = -prior[0], -slope[0], np.diag(diagonal[0]), []
        centres, stretch = self.centres(common)
        for block in self.blocks:
            limit, which = FURTHEST * block.scaling.unit, np.arange(len(block.z))
            z = block.z + np.clip(block.response @ (common - self.common), -limit, limit)
            z, _, converged = self._descended(block, z, common)
            own, shared = self._tied(block, common, z, which), block.select * ~pooled
            if not np.isfinite(own.loss).all():
                return Local(np.full(1, np.inf), 0 * points, 0 * curvature[None])
            (logs, slopes), weights = block.logarithms(z, which, pooled), self._weights(block)
            border = own.curvature @ shared - block.select * (weights * slopes * stretch)[:, None]
            free = shared.sum(1) == 0
            # By a bound the gradient bends the scale more than the data do, and holds it there.
            inner = own.curvature + np.abs(own.gradient)[:, None] * np.eye(len(free))
            response = -inverse(inner * free * free[:, None], 1e-12) * free * free[:, None] @ border
            corner = shared.T @ own.curvature.sum(0) @ shared + len(z) * np.diag(
                weights * stretch**2
            )
            loss += own.loss.sum()
            gradient += np.sum(own.gradient @ shared - weights * (logs - centres) * stretch, 0)
            gradient += np.einsum("nk,nkt->t", own.gradient, response)
            curvature += corner + np.einsum("nks,nkt->st", response, border)
            curvature += np.diag(1e-11 * np.diag(corner))
            found.append((z, response, converged))
        if loss < self.loss:
            self.loss, self.common = loss, common.copy()
            for block, state in zip(self.blocks, found, strict=True):
                block.z, block.response, block.converged = state
        # Rounding may have left a ridge slightly negative.
        curvature = inverse(inverse((curvature + curvature.T) / 2, 1e-12), 1e-13)
        return Local(np.array([loss]), gradient[None], curvature[None])

    def _descended(self, block: Block, z: np.ndarray, common: np.ndarray) -> Minima:
        shared = block.select * ~self.ties.pooled
        z, which = np.where(shared.any(1), shared @ common, z), np.arange(len(z))
        local = partial(self._tied, block, common)
        return minimise(local, z, which, shared.sum(1) == 0, block.scaling, rounds=100)

    def _tied(self, block: Block, common: np.ndarray, z: np.ndarray, which: np.ndarray) -> Local:
        """Each data set's own loss, and the cost of its pooled values' distance from the median."""
        loss, gradient, curvature = block.objective.local(z, which)
        logs, slopes = block.logarithms(z, which, self.ties.pooled)
        weights, apart = self._weights(block), logs - self.centres(common)[0]
        diagonal = weights * slopes**2 @ block.select.T
        return Local(
            loss + apart**2 @ weights / 2,
            gradient + weights * apart * slopes @ block.select.T,
            curvature + diagonal[:, None] * np.eye(z.shape[1]),
        )

    def _weights(self, block: Block) -> np.ndarray:
        used = self.ties.pooled & block.select.any(0)
        return used / np.where(used, self.spread, 1) ** 2
