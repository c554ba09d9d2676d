"""The options of a solve, which every study takes as `simulate` does."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxseir.integrate import solvers
from jaxseir.integrate.member import Plan
from jaxseir.runtime.batches import Batch
from jaxseir.simulation import tasks as control
from jaxseir.simulation.saving import as_times
from jaxseir.simulation.tasks import TRAJECTORY, Solved, Task, as_dtype, solve_batch


@dataclass(frozen=True, eq=False)
class Solving:
    """With `auto`, members that prove stiff are solved again by an implicit solver."""

    times: np.ndarray
    start: float
    accuracy: control.Accuracy
    solver: solvers.Solver
    auto: bool
    dtype: np.dtype

    @classmethod
    def checked(
        cls,
        times: Any,
        start: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        solver: Any = "auto",
        max_steps: int | None = None,
        dtype: Any = "float64",
    ) -> "Solving":
        dtype = as_dtype(dtype)
        accuracy = control.accuracy(rtol, atol, max_steps, single_precision=dtype == np.float32)
        auto = isinstance(solver, str) and solver == "auto"
        return cls(*as_times(times, start), accuracy, solvers.as_solver(solver), auto, dtype)

    def through(self, times: np.ndarray) -> "Solving":
        return replace(self, times=times)

    def for_measures(self) -> "Solving":
        """No measure needs more than the last interval, and stopping at each time costs steps."""
        return self.through(self.times[-2:])

    def solve(self, plan: Plan, batch: Batch, task: Task = TRAJECTORY, **placement: Any) -> Solved:
        arguments = plan, batch, self.times, self.start, self.accuracy
        return solve_batch(*arguments, auto=self.auto, task=task, dtype=self.dtype, **placement)
