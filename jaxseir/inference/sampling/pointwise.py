"""Each row's log-likelihood for each draw, from which ArviZ compares models."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxseir.core.machine import check_memory
from jaxseir.core.placement import placed
from jaxseir.inference.estimates import Estimates
from jaxseir.inference.observation.expected import Observer
from jaxseir.inference.observation.sensor import Design
from jaxseir.inference.problem.density import Compared, pointwise
from jaxseir.inference.problem.objective import Objective
from jaxseir.model.parts import State
from jaxseir.runtime.mapping import map_members

_OUTPUT = "output "


class Pointwise(NamedTuple):
    """The rows that were seen, of all series end to end. `log_likelihoods` is by draw, then row."""

    labels: list[str]
    observed: np.ndarray
    log_likelihoods: np.ndarray


def pointwise_of(fit: Estimates, z: np.ndarray) -> Pointwise:
    with placed(*fit._placement):
        problem = fit._optimum.problem
        objective = Objective([problem], fit._optimum.options)
        check_memory(24.0 * len(z) * objective.y.size, "the rows' log-likelihoods")
        outputs = objective.solve(z, 0, fallback="each", budget=None).outputs
        members = problem.members(z) | {_OUTPUT + name: a for name, a in outputs.items()}
        found = map_members(partial(_of_draw, problem.observer), members, problem.data.series)
    labels, observed, kept = [], [], []
    for rows, part in zip(problem.rows, objective.parts, strict=True):
        seen, groups = rows.seen, [f" {label}" for label in rows.columns] or [""]
        times = [problem.clock.words(end) for end in rows.ends.tolist()]
        labels += [f"{rows.name}{groups[column]} {times[row]}" for row, column in np.argwhere(seen)]
        observed.append(rows.rough[seen])
        kept.append(part.start + np.flatnonzero(seen))
    return Pointwise(labels, np.concatenate(observed), found[:, np.concatenate(kept)])


def _of_draw(observer: Observer, member: State, series: tuple[Design, ...]) -> jax.Array:
    outputs = {name: member[_OUTPUT + name] for name in observer.outputs}
    return pointwise(observer, series, Compared(outputs, member))[0]
