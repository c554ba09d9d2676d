"""The one log density: the likelihood, smoothness and priors, over one space of unknowns.

Samplers trace it whole. Optimisers take its terms for many points at once, so that the solve, which
is much the slowest to compile, serves any likelihood and any description of reporting.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.inference.observation.expected import Data, Observer
from jaxseir.inference.observation.sensor import Design
from jaxseir.inference.problem.smoothness import Smoothness
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.snapshots import Immutable
from jaxseir.runtime.mapping import Arrays, map_members
from jaxseir.simulation.solve import START
from jaxseir.simulation.traceable import solve_one
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Array, Scales

SMALL = 2**17
"""Work on fewer numbers than this is done before threads would have started."""


class Unknown(NamedTuple):
    """One number to estimate: the entry `place` of the flattened value `key`."""

    label: str
    name: str
    key: str
    place: int


class Compared(NamedTuple):
    """What the likelihood reads: the model's outputs, and the series' own values."""

    outputs: Mapping[str, Array]
    values: Mapping[str, Array]


class Comparison(NamedTuple):
    """The log-likelihood, and the expected rows of all series end to end. Or their derivatives."""

    log_likelihood: Array
    means: Array


@dataclass(frozen=True, eq=False)
class LogDensity:
    """A point `z` has an entry for each unknown, on its unconstrained scale. `x` is its values.

    Attributes:
        priors: By entry of the point. They are densities of `x`.
    """

    observer: Observer
    unknowns: tuple[Unknown, ...]
    scales: Scales
    smoothness: Smoothness
    priors: Mapping[int, Distribution] = field(default_factory=dict)

    def __call__(
        self, model: Model, options: SolveOptions, fixed: Mapping[str, Array], data: Data, z: Array
    ) -> jax.Array:
        """Traceable, with forward derivatives. It is -inf where the solve fails."""
        x = self.scales.value(z, jnp)
        total = self.log_likelihood(model, options, fixed, data, x)
        total += self.smoothness.log_density(z, self.scales, jnp)
        total += sum(prior.log_density(x[own]).sum() for prior, own in self._by_prior().items())
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def log_likelihood(
        self, model: Model, options: SolveOptions, fixed: Mapping[str, Array], data: Data, x: Array
    ) -> jax.Array:
        """Likewise, but of the values `x`."""
        values = {**fixed, **filled(self.unknowns, fixed, x, jnp)}
        save = self.observer.save(data.grid, values[START])
        end = solve_one(model, values, save, options, differentiated=True)
        total = compare(self.observer, data.series, Compared(end.outputs, values)).log_likelihood
        return jnp.where((end.status == 0) & jnp.isfinite(total), total, -jnp.inf)

    def log_prior(self, z: np.ndarray, scales: Scales) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms besides the likelihood at each row of `z`, and their gradient.

        Last comes what the priors add to the diagonal of the curvature.
        """
        value, gradient, diagonal = self._priors_at(z, scales)
        return (
            self.smoothness.log_density(z, scales) + value.sum(1),
            gradient + self.smoothness.gradient(z, scales),
            diagonal,
        )

    def _by_prior(self) -> dict[Distribution, np.ndarray]:
        """The entries of a point that have each prior."""
        return {
            prior: np.array([at for at, each in self.priors.items() if each == prior])
            for prior in dict.fromkeys(self.priors.values())
        }

    def _priors_at(self, z: np.ndarray, scales: Scales) -> np.ndarray:
        """Each entry's log prior, its derivative by z, and a curvature that is never negative."""
        terms = np.zeros((3, *z.shape))
        if not self.priors:
            return terms
        x, dx = scales.value(z), scales.derivative(z)
        for prior, own in self._by_prior().items():
            found = map_members(partial(_with_derivatives, prior), {"x": x[:, own].ravel()})
            terms[..., own] = np.reshape(found, (3, len(z), -1))
        with np.errstate(all="ignore"):
            bend = (scales.derivative(z + 1e-4) - scales.derivative(z - 1e-4)) / 2e-4
            first, second = terms[1:]
            curvature = np.maximum(-second * dx**2 - first * bend, 0)
            # On a bound the point cannot move, and the density's derivatives may be infinite.
            terms[1:] = np.where(dx > 0, [first * dx, curvature], 0)
        return terms


def filled(
    unknowns: Sequence[Unknown], values: Mapping[str, Array], x: Array, xp: ModuleType = np
) -> Arrays:
    """The values that have unknowns in them, set to `x`. They have as many batch axes as it."""
    sources = {key: np.full(values[key].shape[x.ndim - 1 :], -1) for _, _, key, _ in unknowns}
    for at, unknown in enumerate(unknowns):
        sources[unknown.key].flat[unknown.place] = at
    return {key: xp.where(at < 0, values[key], x[..., at]) for key, at in sources.items()}


def compare(observer: Observer, series: Sequence[Design], given: Compared) -> Comparison:
    """The likelihood of one member. Traceable."""
    terms, means = pointwise(observer, series, given)
    return Comparison(terms.sum(), means)


def pointwise(
    observer: Observer, series: Sequence[Design], given: Compared
) -> tuple[jax.Array, jax.Array]:
    """Each row's log density, which is 0 if it is missing, and its expected value. End to end."""
    terms, means = [], []
    for sensor, design in zip(observer.series, series, strict=True):
        mean = sensor.expected(design, given.outputs, given.values)
        terms.append(sensor.log_density(design, mean, given.values).ravel())
        means.append(mean.ravel())
    return jnp.concatenate(terms), jnp.concatenate(means)


def linearised(
    observer: Observer, series: Sequence[Design], which: np.ndarray, at: Compared, along: Compared
) -> tuple[Comparison, Comparison]:
    """The comparison of each member with `which` data, and its derivative `along` one direction.

    So a gradient of k unknowns is k members, and the program does not grow with k. Every array's
    first axis counts members, or in `series` data sets, or is 1. Outputs are flat.
    """

    def is_shared(array: np.ndarray) -> bool:
        return len(array) == 1 and array.ndim > 2

    shared = jax.tree.map(lambda a: a[0] if is_shared(a) else None, series)
    own = jax.tree.map(lambda a: None if is_shared(a) else a[which] if len(a) > 1 else a, series)
    leaves, tree = jax.tree.flatten((own, at, along))
    members = {str(place): leaf for place, leaf in enumerate(leaves)}
    small = sum(output.size for output in at.outputs.values()) < SMALL
    options = SolveOptions(workers=1 if small else None)
    return map_members(_Linearised(observer, tree), members, shared, options)


@dataclass(frozen=True)
class _Linearised(Immutable):
    observer: Observer
    tree: Any

    def __call__(self, member: State, shared: Sequence[Design]) -> tuple[Comparison, Comparison]:
        own, at, along = self.tree.unflatten(member[str(place)] for place in range(len(member)))
        series = jax.tree.map(
            lambda a, b: b if a is None else a, own, shared, is_leaf=lambda a: a is None
        )

        def compared(moved: Compared) -> Comparison:
            values = {**at.values, **moved.values}
            return compare(self.observer, series, Compared(moved.outputs, values))

        point = Compared(at.outputs, {key: at.values[key] for key in along.values})
        return jax.jvp(compared, (point,), (along,))


def _with_derivatives(prior: Distribution, member: State, _: None) -> list[jax.Array]:
    first = jax.grad(prior.log_density)
    return [each(member["x"]) for each in (prior.log_density, first, jax.grad(first))]
