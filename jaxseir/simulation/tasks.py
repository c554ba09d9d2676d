"""Tasks over batches, for the verbs that do not use `solve` yet."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.integrate import solvers
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.integrate.status import MAYBE_STIFF
from jaxseir.model.parts import Values
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.keyed import map_members
from jaxseir.simulation.underflow import flag_lost_infections

IMPLICIT_STEPS = 100_000.0


class Solved(NamedTuple):
    """NumPy arrays whose first axis counts members, and which members were solved again."""

    result: Any
    stiff: np.ndarray


@dataclass(frozen=True)
class Task:
    """What to compute for each member: `compute(plan, values, times, start, accuracy)`.

    Its result is a named tuple with a `status`. `key` stands for `compute` in the cache.
    """

    key: Hashable
    compute: Callable[[Plan, Values, Any, Any, Accuracy], Any]


TRAJECTORY = Task("trajectory", solve_member)


def solve_batch(
    plan: Plan,
    batch: Batch,
    times: np.ndarray,
    start: float,
    accuracy: Accuracy,
    *,
    auto: bool = True,
    task: Task = TRAJECTORY,
    **placement: Any,
) -> Solved:
    """By default a `Solution` for each member. `placement` goes to `map_members`."""

    def run(plan: Plan, batch: Batch, accuracy: Accuracy, **changes: Any) -> Any:
        def member(values: Values, shared: Any) -> Any:
            times, settings = shared
            return task.compute(plan, values, times, settings[0], Accuracy(*settings[1:]))

        shared = times, np.array([start, *accuracy], float)
        if plan.one_at_a_time:
            changes["lanes"] = 1
        return map_members(
            (task.key, plan.key), member, batch.members, shared, **placement | changes
        )

    result: Any = run(plan, batch, accuracy.impatient() if auto else accuracy)
    stiff = auto & ((result.status == MAYBE_STIFF[0]) | (result.status == MAYBE_STIFF[1]))
    if stiff.any():
        index = np.flatnonzero(stiff)
        limited = accuracy._replace(initial_steps=min(accuracy.initial_steps, IMPLICIT_STEPS))
        implicit = replace(plan, solver=solvers.IMPLICIT)
        again = run(implicit, batch.take(index), limited, on_progress=None)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(again), strict=True):
            whole[index] = part
    if isinstance(result, Solution):
        flag_lost_infections(plan.model, batch, times[-1], result)
    return Solved(result, stiff)


def accuracy(
    rtol: Any = None, atol: Any = None, max_steps: Any = None, *, single_precision: bool = False
) -> Accuracy:
    dtype = "float32" if single_precision else "float64"
    return Accuracy.of(SolveOptions.checked(rtol, atol, "auto", max_steps, dtype=dtype))


def as_dtype(dtype: Any) -> np.dtype:
    return np.dtype(SolveOptions.checked(dtype=dtype).dtype)
