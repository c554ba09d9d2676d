"""The posterior of a stochastic fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxseir.core.errors import SolveError
from jaxseir.core.progress import Progress, tracking
from jaxseir.inference.estimates import Estimates
from jaxseir.inference.sampling.posterior import Posterior, as_posterior, for_sampling
from jaxseir.inference.stochastic.chains import sample
from jaxseir.inference.stochastic.optimum import FilteredOptimum
from jaxseir.inference.stochastic.surface import Cloud
from jaxseir.inference.uncertainty.optimum import flat_priors, generator


@dataclass(frozen=True, repr=False, eq=False)
class ParticlePosterior(Posterior):
    def _pointwise(self) -> None:
        """Rows depend on each other through the path, so none has a likelihood of its own."""


def posterior(
    fit: Estimates,
    priors: Mapping[str, object] | None,
    chains: int,
    draws: int,
    warmup: int,
    seed: int | None,
    level: float,
    progress: Progress,
) -> Posterior:
    optimum, rng = fit._optimum, generator(seed)
    assert isinstance(optimum, FilteredOptimum)
    fitted, problem = optimum.problem.scales, for_sampling(optimum.problem, priors or {})
    # A prior's support may narrow the bounds, and so change the scales.
    middle = problem.scales.inside(fitted.value(fit.point.centre), 0.01)
    stretch = fitted.derivative(fit.point.centre) / problem.scales.derivative(middle)
    stretch = np.minimum(stretch, np.maximum(1 / optimum.sd, 1))
    cloud = Cloud(middle, fit.point.covariance * stretch * stretch[:, None])
    surface = optimum.surface(problem, optimum.enough_particles, rng)

    def log_density(z: np.ndarray) -> np.ndarray:
        return surface(z) + surface.to_posterior(z, middle, fit.point.unit)

    with tracking(progress, "sampling", warmup + draws) as advance:
        z = sample(log_density, cloud, chains, draws, warmup, rng, advance)
    moved = np.diff(z, axis=1).any(-1)
    if not moved.any(-1).all():
        raise SolveError("a chain never moved. Fit with more particles, or check the priors")
    title = (
        f"Posterior from {chains} chains of {draws} draws, by particle MCMC with "
        f"{surface.particles:,} particles, {moved.mean():.0%} accepted"
    )
    vague = np.array(problem.labels)[flat_priors(problem.density)].tolist()
    x, diverging = problem.scales.value(z), np.zeros((chains, draws), bool)
    return ParticlePosterior(**vars(as_posterior(fit, problem, x, diverging, level, title, vague)))
