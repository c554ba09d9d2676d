"""The log density of the whole hierarchy, in coordinates in which NUTS finds it nearly normal.

A hierarchy is a funnel: the smaller a spread, the closer its values must lie. So chains move on the
logarithms of the spreads, and on white noise that the Laplace approximation for those spreads turns
into the common point and each data set's. That only steers the chains: the density is exact.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.inference.observation.expected import Data
from jaxseir.inference.pooling.hierarchy import Block, Hierarchy
from jaxseir.inference.pooling.laplace import Parabolas, SpreadProfile, given_ties
from jaxseir.inference.problem.density import LogDensity
from jaxseir.inference.problem.others import HALF_NORMAL
from jaxseir.inference.sampling import nuts
from jaxseir.inference.uncertainty.optimum import FARTHEST, flat_priors, log_jacobian
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.transforms import event_values, template
from jaxseir.runtime.mapping import Arrays
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Array

OUTERMOST = 8.0
"""An unknown that was heading for a bound starts this far from the centre of its range."""


class BlockArrays(NamedTuple):
    """A block's numbers. Its own unknowns are `z + response @ (ties - at) + root @ white`."""

    fixed: Arrays
    data: Data
    z: np.ndarray
    at: np.ndarray
    response: np.ndarray
    root: np.ndarray


class Target(NamedTuple):
    """The numbers that a chain reads. `spreads` has the mean and the sd of their logarithms."""

    parabolas: Parabolas
    common: np.ndarray
    spreads: np.ndarray
    blocks: tuple[BlockArrays, ...]


class Point(NamedTuple):
    """The values of the common point, the pooled values' spreads, and each block's unknowns."""

    common: Array
    spreads: Array
    blocks: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class BlockDensity:
    """`density` has a row of scales for each data set."""

    density: LogDensity
    model: Model
    options: SolveOptions
    select: np.ndarray

    @property
    def own(self) -> np.ndarray:
        return self.select.sum(1) == 0

    def placed(
        self, arrays: BlockArrays, pooled: np.ndarray, ties: Array, white: Array
    ) -> tuple[Array, Array]:
        """The log prior of the data sets' own unknowns, and every unknown's value."""
        density, scales = self.density, self.density.scales
        moves = arrays.response @ (ties - arrays.at)[..., None] + arrays.root @ white[..., None]
        z = jnp.where(self.own, arrays.z + moves[..., 0], ties @ self.select.T)
        logged = (self.select * pooled).any(1)
        x = jnp.where(logged, jnp.exp(z * logged), scales.value(z, jnp))
        total = density.smoothness.log_density(z, scales, jnp) + log_jacobian(
            density, z, self.own, jnp
        )
        total += sum(prior.log_density(x[:, at]) for at, prior in density.priors.items())
        total -= ((z - arrays.z) / FARTHEST) ** 2 @ (flat_priors(density) & self.own) / 2
        inside = jnp.all((x >= scales.low) & (x <= scales.high))
        return jnp.where(inside, total.sum(), -jnp.inf), x

    def log_likelihood(self, arrays: BlockArrays, x: Array) -> Array:
        """Each data set's gradient is solved forward by itself, so their costs only add."""

        def one(place: tuple[Array, Array]) -> tuple[Array, Array]:
            given = arrays.fixed, arrays.data
            fixed, data = jax.tree.map(lambda a: jnp.asarray(a)[place[0] % len(a)], given)

            def twice(x: Array) -> tuple[Array, ...]:
                return (self.density.log_likelihood(self.model, self.options, fixed, data, x),) * 2

            return jax.jacfwd(twice, has_aux=True)(place[1])

        still = jax.lax.stop_gradient(x)
        gradients, values = jax.lax.map(one, (jnp.arange(len(x)), still))
        return values.sum() + jnp.sum(jnp.nan_to_num(gradients) * (x - still))


@dataclass(frozen=True, eq=False)
class JointDensity:
    common: LogDensity
    pooled: np.ndarray
    spread_priors: tuple[Distribution, ...]
    blocks: tuple[BlockDensity, ...]

    def sizes(self, target: Target) -> list[int]:
        """Of the parts of the white noise: spreads, common point, pooled values, and each block."""
        count, pairs = int(self.pooled.sum()), zip(self.blocks, target.blocks, strict=True)
        own = [len(arrays.z) * int(block.own.sum()) for block, arrays in pairs]
        return [count, len(self.pooled), count * len(target.parabolas.gradient), *own]

    def __call__(self, target: Target, white: Array) -> Array:
        total, point = self.placed(target, white)
        for block, arrays, x in zip(self.blocks, target.blocks, point.blocks, strict=True):
            total += block.log_likelihood(arrays, x)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def placed(self, target: Target, white: Array) -> tuple[Array, Point]:
        """The log prior of the white noise, and the values that it stands for."""
        of_spreads, of_common, of_ties, *of_blocks = jnp.split(
            white, np.cumsum(self.sizes(target))[:-1]
        )
        parabolas, pooled = target.parabolas, self.pooled
        place = np.eye(len(pooled))[pooled]
        logs = target.spreads[0] + target.spreads[1] * of_spreads
        spread = jnp.exp(logs) @ place
        total = logs.sum() + sum(
            p.log_density(jnp.exp(logs[at])) for at, p in enumerate(self.spread_priors)
        )

        gradient, curvature = parabolas.of_centres(spread, jnp)
        slope, precision = parabolas.of_common(gradient, curvature, jnp)
        noise, log_size = _coloured(precision, of_common)
        z = target.common - jnp.linalg.solve(precision, slope) + noise
        x, everything = self.common.scales.value(z, jnp), np.ones(len(pooled), bool)
        total += log_size + log_jacobian(self.common, z, everything, jnp)
        total += sum(prior.log_density(x[at]) for at, prior in self.common.priors.items())
        total -= ((z - target.common) / FARTHEST) ** 2 @ flat_priors(self.common) / 2

        centres = jnp.where(pooled, jnp.log(jnp.where(pooled, x, 1)), z)
        precision = jnp.eye(len(pooled)) + parabolas.curvature * spread * spread[:, None]
        noise, log_size = _coloured(precision, of_ties.reshape(len(gradient), len(place)) @ place)
        standard = noise - spread * (gradient + curvature @ (centres - parabolas.centres))
        total += log_size - jnp.sum(standard**2) / 2

        counts, values = np.cumsum([len(arrays.z) for arrays in target.blocks]), []
        parts = jnp.split(centres + spread * standard, counts[:-1]), of_blocks
        for block, arrays, ties, own in zip(self.blocks, target.blocks, *parts, strict=True):
            noise = own.reshape(len(ties), int(block.own.sum()))
            part, found = block.placed(arrays, pooled, ties, noise)
            total, values = total + part, [*values, found]
        return total, Point(x, jnp.exp(logs), tuple(values))


def prepared(
    hierarchy: Hierarchy, profiles: Mapping[int, SpreadProfile]
) -> tuple[JointDensity, Target]:
    """From a hierarchy at its mode, whose points are moved in from any bounds."""
    ties, densities, arrays = hierarchy.ties, [], []
    for block in hierarchy.blocks:
        centre = block.scaling.centre
        block.z = block.z.clip(centre - OUTERMOST, centre + OUTERMOST)
        for at, tie in np.argwhere(block.select * ~ties.pooled):
            hierarchy.common[tie] = block.z[0, at]
    for block in hierarchy.blocks:
        shared, first = block.select * ~ties.pooled, block.objective.first
        block.z = np.where(shared.any(1), shared @ hierarchy.common, block.z)
        density = replace(first.density, scales=block.objective.scales)
        solving = template(first.model), block.objective.options
        densities.append(BlockDensity(density, *solving, block.select))
        arrays.append(_arrays(block, ties.pooled))
    parabolas = Parabolas.of(hierarchy)
    parabolas = parabolas._replace(prior_curvature=parabolas.prior_curvature + hierarchy.unit**-2)
    spreads = np.zeros((2, len(profiles)))
    for at, profile in enumerate(profiles.values()):
        spreads[0, at] = profile.weights @ np.log(profile.spreads)
        spreads[1, at] = np.sqrt(profile.weights @ (np.log(profile.spreads) - spreads[0, at]) ** 2)
    priors = tuple(ties.spread_priors.get(tie, HALF_NORMAL) for tie in profiles)
    density = JointDensity(ties.density, ties.pooled, priors, tuple(densities))
    return density, Target(parabolas, hierarchy.common, spreads, tuple(arrays))


def chain(
    density: JointDensity, draws: int, warmup: int, member: State, target: Target
) -> tuple[Point, Array]:
    of_white, size = jax.jit(lambda white: density(target, white)), sum(density.sizes(target))
    white, diverging = nuts.chain(of_white, size, draws, warmup, member)
    return jax.lax.map(lambda w: density.placed(target, w)[1], white), diverging


def _arrays(block: Block, pooled: np.ndarray) -> BlockArrays:
    objective, which, own = block.objective, np.arange(len(block.z)), ~block.select.any(1)
    covariance, response = given_ties(
        block, objective.local(block.z, which), block.scaling.unit**-2
    )
    logs, slopes = block.logarithms(block.z, which, pooled)
    root = np.zeros((*block.z.shape, own.sum()))
    root[:, own] = np.linalg.cholesky(covariance[:, own][..., own])
    events = {name: np.asarray(a)[None] for name, a in event_values(objective.first.model).items()}
    at = np.where(pooled, logs, block.z @ block.select)
    response /= np.where(slopes > 0, slopes, 1)[:, None]
    return BlockArrays(objective.fixed | events, objective.data, block.z, at, response, root)


def _coloured(precision: Array, white: Array) -> tuple[Array, Array]:
    """Normal noise of this precision, and the logarithm of that map's determinant."""
    root = jnp.linalg.cholesky(precision)
    noise = jax.scipy.linalg.solve_triangular(root.mT, white[..., None], lower=False)[..., 0]
    return noise, -jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()
