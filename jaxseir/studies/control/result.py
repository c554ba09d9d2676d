"""The result of `js.optimal_control`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.calendar import Dated, time_span, time_text, with_dates
from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError
from jaxseir.core.figures import figure_of
from jaxseir.core.groups import labels_of
from jaxseir.core.records import Record, revive
from jaxseir.core.results import Result
from jaxseir.model.layout import entry_labels
from jaxseir.model.model import Model
from jaxseir.studies.control.ramps import Ramps

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Constraint:
    """A `"cap"` on a peak or a `"budget"` on a total, and what the worst member `reached`.

    `baseline` is what it reaches if nothing is done, and `met` whether the plan keeps the `limit`.
    """

    kind: str
    name: str
    limit: float
    reached: float
    baseline: float
    met: bool


@dataclass(frozen=True, eq=False, repr=False)
class ControlPlan(Result, Dated):
    """The best plan that was found, beside doing nothing.

    Attributes:
        name: The model's name.
        times: The output times.
        controls: Each control at those times.
        cost: The plan's cost. For an ensemble, the mean over members.
        baseline_cost: The cost of doing nothing, which leaves each control at its own value.
        converged: Whether the search ended at an optimum, and not for want of iterations.
        gap: The share of the cost that a nearby plan could still save, to first order.
        iterations: The optimiser's steps.
        constraints: Each cap and budget.
        knots: The times between which each control is a straight line.
        levels: Each control at the knots.
        bounds: The least and the most that each control may be.
        costs: Each member's cost.
        trajectories: Compartments and capped outputs under the plan, summed over groups.
        baseline_trajectories: The same when doing nothing.
        groups: The labels of each axis of groups.
        start_date: The date at the time 0, if the model has one.
        axes: The axes of groups that each control has.
    """

    name: str
    times: np.ndarray
    controls: dict[str, np.ndarray]
    cost: float
    baseline_cost: float
    converged: bool
    gap: float
    iterations: int
    constraints: tuple[Constraint, ...]
    knots: np.ndarray
    levels: dict[str, np.ndarray]
    bounds: dict[str, tuple[float, float]]
    costs: np.ndarray
    trajectories: dict[str, np.ndarray]
    baseline_trajectories: dict[str, np.ndarray]
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    start_date: date | None = None
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    _model: Model | None = None

    _also_stored = ("feasible",)

    @property
    def feasible(self) -> bool:
        """Whether every cap and budget is met."""
        return all(constraint.met for constraint in self.constraints)

    @cached_property
    def model(self) -> Model:
        """The model that follows the plan, with the values that all members share as defaults.

        A later Erlang stage, such as `E.2`, has no default. Give it again to simulate the plan.
        """
        if self._model is None:
            raise InputError("this plan was read without its model", code=Code.MISSING)
        ramps = [Ramps(name, self.knots, value=level) for name, level in self.levels.items()]
        return replace(self._model, changes=(*self._model.changes, *ramps))

    @classmethod
    def from_dict(cls, data: Record, model: Model | None = None) -> "ControlPlan":
        """The plan that `to_dict` gave. To run it again, give the `model` that it was made for."""
        return revive(cls, data, _model=model)

    def _table(self) -> "pd.DataFrame":
        """The controls and trajectories at each time. For an ensemble, the mean trajectories."""
        import pandas as pd

        means = {
            name: curves.reshape(-1, len(self.times)).mean(0)
            for name, curves in self.trajectories.items()
        }
        table = self._entries(self.controls)
        table |= {name: curve for name, curve in means.items() if name not in table}
        time = "time_" if "time" in table else "time"
        return with_dates(self.start_date, pd.DataFrame({time: self.times, **table}), time)

    def plot(self, *outputs: str) -> "Figure":
        """The controls, over the trajectories with and without them."""
        return figure_of(self, outputs)

    def summary(self) -> str:
        span = time_span(self.start_date, self.knots)
        members = f", over {np.size(self.costs):,} members" if np.ndim(self.costs) else ""
        verdict = "Converged" if self.converged else "NOT converged"
        lines = [
            f"Optimal control of {self.name} {span}{members}",
            f"{'Mean cost' if members else 'Cost'} {number(self.cost, 8)}, against "
            f"{number(self.baseline_cost, 8)} for doing nothing",
            f"{verdict} after {self.iterations} iterations (gap {self.gap:.1g})",
        ]
        shown = np.linspace(self.knots[0], self.knots[-1], 11)
        curves = self._entries(self.levels)
        rows = [
            (
                time_text(self.start_date, t) if self.start_date else t,
                *(round(float(np.interp(t, self.knots, c)), 12) for c in curves.values()),
            )
            for t in shown
        ]
        lines += ["", columns(("date" if self.start_date else "time", *curves), rows)]
        if self.constraints:
            rows = [
                (f"{c.kind} on {c.name}", c.limit, c.reached, c.baseline, "yes" if c.met else "NO")
                for c in self.constraints
            ]
            lines += ["", columns(("constraint", "limit", "plan", "doing nothing", "met"), rows)]
        return "\n".join(lines)

    def _entries(self, curves: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A curve for each number that a control holds."""
        return {
            label: curve
            for name, array in curves.items()
            for label, curve in zip(
                entry_labels(
                    name, array.shape[1:], labels_of(self.groups, self.axes, name, array.shape[1:])
                ),
                array.reshape(len(array), -1).T,
                strict=True,
            )
        }
