"""What a particle filter cannot take, and what it must say of its answer."""

import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import SolveOptions, Stochastic
from jaxseir.inference.filtering.particle_options import refuse
from jaxseir.inference.filtering.particles import Filtered, ParticleFilter
from jaxseir.inference.problem.observed import Observed
from jaxseir.inference.problem.problem import Problem
from jaxseir.model.model import Model
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation import stochastic
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.solve import START

FEWEST = 5
"""An estimate that rests on fewer effective particles than this is not to be trusted."""
MAX_UNKNOWNS = 12


def check_problem(problem: Problem, step: float | None) -> None:
    """Refuse what a stochastic fit cannot estimate."""
    if problem.setup.pieces:
        refuse("pieces")
    if problem.pytrees:
        message = "a stochastic fit cannot estimate a pytree, since its likelihood has no gradient"
        raise InputError(message, code=Code.UNSUPPORTED, field="estimate")
    if (count := len(problem.unknowns)) > MAX_UNKNOWNS:
        message = f"that is {count:,} unknowns, and the limit of a stochastic fit is {MAX_UNKNOWNS}"
        raise InputError(message, code=Code.TOO_LARGE, field="estimate")
    check_countable(problem, {key: a[None] for key, a in problem.fixed.items()}, step)


def check_countable(observed: Observed, members: Arrays, step: float | None) -> None:
    """Refuse a model that is not of people who move, or a step that is far too short."""
    save = observed.observer.save(np.array([observed.last]), members[START])
    stochastic.check_stochastic(observed.model, save, SolveOptions(stochastic=Stochastic(0, step)))
    levels = stochastic.initial_levels(observed.model, batch_of(observed, members))
    if np.any(sum(level.reshape(len(level), -1).sum(1) for level in levels.values()) < 2):
        stochastic.check_people(levels)


def about_rounding(observed: Observed, members: Arrays) -> list[str]:
    levels = stochastic.initial_levels(observed.model, batch_of(observed, members))
    names = [name for name, level in levels.items() if np.any(np.abs(level - level.round()) > 1e-6)]
    message = f"each particle rounds the initial {', '.join(names)} up or down, at random"
    return [message] if names else []


def about_collapse(plan: ParticleFilter, found: Filtered) -> list[str]:
    """The row at which the worst of the filters collapsed, or nearly did."""
    if (collapsed := found.collapsed[found.collapsed >= 0]).size:
        return [
            f"the filter collapsed at {plan.words(collapsed.min())}: no particle could give it. "
            "Check that row and the values, use more particles, or allow a background"
        ]
    if found.fewest[worst := found.fewest.argmin()] < FEWEST:
        return [
            f"the filter all but collapsed at {plan.words(found.hardest[worst])}: next to no "
            "particle came near it, so the likelihood is probably too low. Check that row, use "
            "more particles, or a likelihood with more spread"
        ]
    return []


def failure(model: Model, found: Filtered) -> str:
    """Why a particle failed, if any did."""
    at = found.status.argmax()
    return explain(model, found.status[at], found.culprit[at]) if found.status[at] else ""


def batch_of(observed: Observed, members: Arrays) -> Batch:
    """The model's own values among the `members`."""
    own = {name: members[name] for name in observed.model_keys}
    return Batch((max(map(len, members.values())),), own)
