"""A model at some values, and any result that may be asked of it, with or without derivatives."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core import machine
from jaxseir.core.errors import InputError, SolveError, unknown_name, warn
from jaxseir.core.progress import Progress, tracking
from jaxseir.integrate.derivatives import solve_for_derivatives
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import event_numbers, lifted
from jaxseir.runtime.batches import Batch, as_batch, as_mapping
from jaxseir.simulation.outcomes import outcomes
from jaxseir.simulation.saving import as_outputs
from jaxseir.simulation.tasks import Task
from jaxseir.simulation.underflow import flag_lost_infections
from jaxseir.studies import jacobian
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.jacobian import Ending, Found, Slice
from jaxseir.studies.local_sensitivity import long_run
from jaxseir.studies.local_sensitivity.checks import check_for_jumps
from jaxseir.studies.measures import (
    as_measure,
    is_measure,
    measuring_plan,
    output_shape,
    own_outputs,
)
from jaxseir.studies.solving import Solving

RTOL = 1e-9
MODES = ("auto", "forward", "reverse")
# A row in reverse costs about as much as this many columns, and takes longer to compile.
ROW_COST = 32
# With events, this many columns in all are solved in the time that reverse mode takes to compile.
EVENTFUL_COLUMNS = 20_000
_ENDEMIC = re.compile(r"\s*endemic\s*\(([^()]*)\)\s*")


class Answers(NamedTuple):
    """Arrays with the batch's axes in front. `derivatives[of][by]` has the axes of both."""

    outputs: dict[str, np.ndarray]
    derivatives: dict[str, dict[str, np.ndarray]]
    status: Any
    mode: str
    over_time: tuple[str, ...]


class Sorted(NamedTuple):
    """What was asked for, by the way in which it is worked out."""

    outputs: tuple[str, ...]
    measures: tuple[str, ...]
    r0: tuple[str, ...]
    endemic: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Study:
    """With nothing in `by`, it gives results alone. With no `solving`, only those of no run."""

    model: Model
    batch: Batch
    by: tuple[str, ...]
    solving: Solving | None
    at: float | None = None
    mode: str = "auto"
    progress: Progress = False
    placement: Mapping[str, Any] = field(default_factory=dict)

    @property
    def times(self) -> np.ndarray | None:
        return None if self.solving is None else self.solving.times

    def answer(self, names: Sequence[str]) -> Answers:
        """A failure raises, or in a batch warns."""
        asked = self.sort(names)
        found = self._finite(asked, self.find(asked))
        failed = found.status[found.status != "ok"]
        if failed.size and not self.batch.shape:
            raise SolveError(f"{self.model.name} failed: {failed[0]}")
        if failed.size:
            causes = zip(*np.unique(failed, return_counts=True), strict=True)
            listed = "; ".join(f"{count:,} failed: {cause}" for cause, count in causes)
            warn(f"of {self.batch.size:,} members, {listed}. See .ok and .status")
        if asked.outputs or asked.measures:
            check_for_jumps(self, asked._replace(r0=(), endemic=()), found)

        def shaped(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: self.batch.unflatten(array)[()] for name, array in arrays.items()}

        order = dict.fromkeys(map(self.spelled, names))
        return Answers(
            shaped({name: found.results[name] for name in order}),
            {name: shaped(found.slopes[name]) for name in order},
            self.batch.unflatten(found.status)[()],
            "reverse" if self._reverse(asked) else "forward",
            asked.outputs,
        )

    def spelled(self, name: str) -> str:
        """The one spelling of a result's name, which is checked."""
        model, known = self.model, own_outputs(self.model)
        if name in known:
            return name
        if name in ("R0", "r0"):
            return "R0"
        if endemic := _ENDEMIC.fullmatch(name):
            if endemic[1].strip() not in known:
                raise unknown_name("output", endemic[1].strip(), known)
            return f"endemic({endemic[1].strip()})"
        return str(as_measure(model, name)) if is_measure(name) else as_outputs(model, name)[0]

    def one_number(self, name: str) -> str:
        """The spelling of a result that must not be a curve."""
        name = self.spelled(name)
        if self.sort([name]).outputs:
            raise InputError(f"{name} is a curve. Name one number, such as peak({name})")
        return name

    def sort(self, names: Sequence[str]) -> Sorted:
        kinds: dict[str, list[str]] = {kind: [] for kind in Sorted._fields}
        own = (*own_outputs(self.model), "Rt")
        for name in dict.fromkeys(map(self.spelled, names)):
            long_run_kind = "r0" if name == "R0" else "endemic" if _ENDEMIC.match(name) else None
            kind = "outputs" if name in own else long_run_kind or "measures"
            if self.times is None and kind in ("outputs", "measures"):
                raise InputError(f"{name} comes from a run, so it needs times")
            kinds[kind].append(name)
        return Sorted(*map(tuple, kinds.values()))

    def find(self, asked: Sorted) -> Found:
        """Each member's results and status, with no word of any failure."""
        model, batch = jacobian.nudgeable(self.model, self.batch, self.by)
        parts = []
        if asked.r0:
            parts.append(long_run.r0(model, batch, self.by, self.at, self.placement))
        if asked.endemic:
            where = self.at, self.placement
            parts.append(long_run.endemic(model, batch, self.by, *where, asked.endemic))
        if asked.outputs or asked.measures:
            parts.append(self._solved(model, batch, asked))
        found, *others = parts
        for other in others:
            status = np.where(found.status == "ok", other.status, found.status)
            found = Found(found.results | other.results, found.slopes | other.slopes, status)
        return found

    def _solved(self, model: Model, batch: Batch, asked: Sorted) -> Found:
        assert self.solving is not None
        solving = self.solving if asked.outputs else self.solving.for_measures()
        measures, by = [as_measure(model, name) for name in asked.measures], self.by
        reverse = self._reverse(asked)
        plan = measuring_plan(model, measures, asked.outputs, solving.solver, reverse=reverse)
        solve = solve_for_derivatives if by else solve_member

        def compute(plan: Plan, values: Values, *when: Any) -> Slice:
            def numbers(values: Values) -> Any:
                solution = solve(plan, values, *when)
                results = {name: solution.outputs[name] for name in asked.outputs}
                results |= {str(measure): measure.value(solution) for measure in measures}
                return results, Ending(solution.status, solution.culprit, solution.final)

            return jacobian.one_slice(numbers, by, reverse, values)

        rows, columns = self._size(asked)
        count = rows if reverse else max(columns, 1)
        each = rows + (columns if reverse else rows)
        machine.check_memory(8.0 * batch.size * count * each, "so many derivatives")
        task = Task(("sensitivity", asked.outputs, asked.measures, by), compute)
        with tracking(self.progress, "differentiating", batch.size * count) as advance:
            placement = {"on_progress": advance, **self.placement}
            solved = solving.solve(plan, jacobian.seeded(batch, count), task, **placement)
        whole = jacobian.assembled(
            solved.result, count, {k: layout_of(model).shapes[k] for k in by}, reverse
        )
        ended = Solution(whole.results, whole.extra, whole.slopes, {}, *whole[2:4], whole.status)
        flag_lost_infections(model, batch, solving.times[-1], ended)
        places, messages = outcomes(plan.model, whole.status, whole.culprit)
        return Found(whole.results, whole.slopes, np.array(messages, object)[places])

    def _size(self, asked: Sorted) -> tuple[int, int]:
        """The rows and the columns of the Jacobian of a run's results."""
        model = self.model
        sizes = [math.prod(output_shape(model, name)) for name in asked.outputs]
        rows = len(asked.measures) + sum(sizes) * (0 if self.times is None else len(self.times))
        return rows, jacobian.width({name: layout_of(model).shapes[name] for name in self.by})

    def _reverse(self, asked: Sorted) -> bool:
        rows, columns = self._size(asked)
        pays = columns > ROW_COST * (rows + 1)
        if jacobian.slow_to_reverse(self.model):
            pays &= columns * self.batch.size > EVENTFUL_COLUMNS
        return (self.mode == "reverse" or (self.mode == "auto" and pays)) and rows * columns > 0

    def _finite(self, asked: Sorted, found: Found) -> Found:
        """One infinite derivative makes NaN of the others, as 0 * inf. So take those singly."""
        good = found.status == "ok"

        def lost(found: Found, by: str) -> bool:
            return not all(np.isfinite(each[by][good]).all() for each in found.slopes.values())

        spoiled = [by for by in self.by if lost(found, by)]
        if len(self.by) > 1:
            for by in spoiled:
                alone = replace(self, by=(by,), mode="forward").find(asked)
                for of, each in alone.slopes.items():
                    found.slopes[of][by] = each[by]
        if infinite := [by for by in spoiled if lost(found, by)]:
            warn(
                f"some derivatives by {', '.join(infinite)} are NaN or infinite. The model may not "
                "be smooth there, as a root or a power is not at zero"
            )
        return found


def precise_solving(
    times: Any,
    start: float | None,
    rtol: float | None,
    atol: float | None,
    solver: Any,
    max_steps: int | None,
) -> Solving | None:
    """By default to the tolerance that derivatives need. With no `times` there is no run."""
    if times is None:
        return None
    return Solving.checked(times, start, RTOL if rtol is None else rtol, atol, solver, max_steps)


def as_study(
    model: Model,
    values: Values | None,
    by: Texts,
    solving: Solving | None,
    *,
    at: float | None = None,
    mode: str = "auto",
    progress: Progress = False,
) -> Study:
    """Check a question. With `by` None, it is asked by everything."""
    if mode not in MODES:
        raise unknown_name("mode", mode, MODES)
    given, events = as_mapping(values), event_numbers(model)
    everything = (*model.parameters, *model.compartments, *events)
    names = everything if by is None else as_texts("by", by, at_least_one=True)
    for name in names:
        if name not in everything and name not in layout_of(model).defaults:
            raise unknown_name("parameter or initial value", name, everything)
    model = lifted(model, [*names, *given])
    return Study(model, as_batch(model, given), names, solving, at, mode, progress)
