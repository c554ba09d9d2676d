"""A stochastic fit at its optimum, and draws round it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import special

from jaxseir.core.errors import SolveError, warn
from jaxseir.inference.filtering.particle_options import refuse
from jaxseir.inference.filtering.particles import ParticleFilter, effective_size, systematic
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.stochastic import paths
from jaxseir.inference.stochastic.surface import Cloud, Surface, adapted
from jaxseir.inference.uncertainty.optimum import Optimum

PROPOSALS = 400
REPLICATES = 10
"""The filters whose mean is a fit's likelihood, and whose spread gives its error."""


@dataclass(frozen=True)
class FilteredOptimum(Optimum):
    """The point's `centre` and `covariance` are those of a cloud that covers the likelihood.

    `noise` is the standard deviation of the log-likelihood from one filter of these `particles`.
    """

    particles: int
    step: float
    noise: float

    @property
    def options(self) -> NoReturn:
        """Whatever solves the ODE reads these, and would answer for the wrong model."""
        refuse("ode", "stochastic")

    @property
    def cloud(self) -> Cloud:
        return Cloud(self.point.centre, self.point.covariance)

    @property
    def enough_particles(self) -> int:
        """For samplers, which do best with more noise and more points (Doucet and others, 2015)."""
        return min(max(round(self.particles * (self.noise / 0.6) ** 2), 100), self.particles)

    def surface(self, problem: Problem, particles: int, rng: np.random.Generator) -> Surface:
        return Surface(problem, ParticleFilter(problem, self.step), particles, rng)

    def simulated_rows(
        self, z: np.ndarray, series: Sequence[Rows], changed: Mapping[str, object]
    ) -> paths.Drawn:
        """The data's own rows are simulated afresh, and any others given the data."""
        # The points came from the caller's seed, so they can stand for it.
        rng = np.random.default_rng(np.frombuffer(z[:16].tobytes(), np.uint32))
        if series is self.problem.rows:
            return paths.afresh(self.problem, self.step, z, rng)
        return paths.onward(self.problem, self.step, z, rng, self.enough_particles, series, changed)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points that are as likely as the data and any priors say, by importance sampling."""
        surface = self.surface(self.problem, self.enough_particles, rng)

        def log_density(z: np.ndarray) -> np.ndarray:
            return surface(z) + surface.to_posterior(z, self.point.centre, self.point.unit)

        def weighted(cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
            z = cloud.draw((PROPOSALS,), rng)
            if not np.isfinite(heights := log_density(z)).any():
                raise SolveError("the filter failed at every draw of the estimates")
            return z, special.softmax(heights - cloud.log_density(z))

        z, weights = weighted(self.cloud)
        if effective_size(weights) < PROPOSALS / 5:
            z, weights = weighted(adapted(log_density, self.cloud, rng))
        if (size := effective_size(weights)) < PROPOSALS / 10:
            warn(
                f"the draws of the estimates are worth only {size:.0f} independent ones, so bands "
                "from them are rough. Use more particles, or draw from fit.posterior()"
            )
        return rng.permutation(z[systematic(weights[None], rng.random(1), count)])
