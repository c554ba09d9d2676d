"""Find the top of a noisy likelihood, with the ODE's optimum as one place to begin."""

from dataclasses import replace

import numpy as np

from jaxseir.core.errors import SolveError
from jaxseir.inference.filtering.particles import ParticleFilter, default_step
from jaxseir.inference.optimise.search import Search
from jaxseir.inference.optimise.space import Point
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.stochastic.checks import failure
from jaxseir.inference.stochastic.surface import Cloud, Surface, adapted, climbed
from jaxseir.simulation.solve import START

MOST_STEPS = 40
"""In a row, while searching: the ODE's optimum may lie at absurdly fast rates."""


def first_cloud(
    problem: Problem, guess: Point, starts: int | list[Point], rng: np.random.Generator
) -> tuple[Cloud, np.ndarray, np.ndarray]:
    """A cloud round the ODE's optimum, other points to try, and the unknowns' usual units."""
    objective = Objective([problem])
    search = Search(objective, guess, int(rng.integers(2**63)))
    (found,), (space,) = search.run(starts), search.spaces
    (centre, unit), z = space.scaling, found.minima.z[0]
    z = z if np.isfinite(found.minima.loss[0]) else space.own[-1]
    information = objective.local(z[None]).curvature[0]
    # An unknown that has run off to a bound would find no slope to come back by.
    faint = np.diag(information) * unit**2 < 0.1
    z = np.where(faint, z.clip(centre - 2 * unit, centre + 2 * unit), z)
    covariance = np.linalg.inv(information / 4 + np.diag(unit**-2.0))
    count = 8 + 8 * len(z)
    near = z + 0.5 * unit * rng.normal(size=(count, len(z)))
    others = np.concatenate([space.own, near, space.scatter(count, rng, 0)])
    return Cloud(z, (covariance + covariance.T) / 2), others, unit


def located(surface: Surface, cloud: Cloud, others: np.ndarray, unit: np.ndarray) -> Cloud:
    """A cloud that covers the surface's hill. A quarter of the particles are enough for that."""
    rough = replace(surface, particles=min(max(surface.particles // 4, 100), surface.particles))
    near = np.concatenate([cloud.middle[None], cloud.draw((len(others) // 2,), rough.rng)])
    heights = rough(z := np.concatenate([near, others]))
    if not np.isfinite(heights).any():
        model = surface.problem.model
        reason = failure(model, rough.filtered(z[:1])) or "the likelihood is not finite"
        raise SolveError(f"{model.name} could not be filtered from any starting point: {reason}")
    best, width = z[heights.argmax()], 0.1 if heights.argmax() >= len(near) else 0
    cloud = Cloud(best, cloud.covariance + np.diag(width * unit**2))
    return adapted(lambda z: rough(z) + rough.to_posterior(z, best, unit), cloud, rough.rng)


def top_of(surface: Surface, cloud: Cloud) -> np.ndarray:
    """The highest point near a cloud's middle, which is a mean."""
    z, axes = cloud.middle[None], 0.8 * cloud.root.T[None]
    for _ in range(5):
        z, _, gain = climbed(surface, z, axes)
        if gain[0] < 0.1:
            break
    return z[0]


def filter_at(problem: Problem, z: np.ndarray, searching: bool = False) -> ParticleFilter:
    """With the step that suits the rates at a point."""
    members = problem.members(z[None])
    start = np.asarray(problem.observer.save(np.zeros(1), members[START]).start)
    step = default_step(problem.model, problem.batch(members), start, problem.spacing)
    return ParticleFilter(problem, max(step, problem.spacing / MOST_STEPS * searching))
