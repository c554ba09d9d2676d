"""A model at some values, and any result that may be asked of it, with or without derivatives."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxseir.core.calendar import Moment, Times, days_since, run_times
from jaxseir.core.errors import Code, InputError, in_field, unknown_name
from jaxseir.core.options import SolveOptions
from jaxseir.core.progress import Progress, tracking
from jaxseir.model.axes import split_index
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import event_numbers, lifted
from jaxseir.runtime.batches import Batch, as_batch, as_mapping
from jaxseir.simulation.outcomes import outcomes
from jaxseir.simulation.parts import as_parts
from jaxseir.simulation.saving import as_times
from jaxseir.simulation.solve import solve
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.local_sensitivity.long_run import Found, LongRun
from jaxseir.studies.local_sensitivity.options import AT
from jaxseir.studies.measures import as_measure, is_measure, measuring, own_outputs

_ENDEMIC = re.compile(r"\s*endemic\s*\(([^()]*)\)\s*")


class Asked(NamedTuple):
    """The names of results, by the way in which each is worked out."""

    outputs: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    r0: tuple[str, ...] = ()
    endemic: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Study:
    """With nothing in `by`, it gives results alone. With no `times`, only those of no run."""

    model: Model
    batch: Batch
    by: tuple[str, ...]
    options: SolveOptions
    times: np.ndarray | None = None
    start: float = 0.0
    at: float | None = None
    progress: Progress = False

    def spelled(self, name: str) -> str:
        """The one spelling of a result's name, which is checked."""
        model, known = self.model, own_outputs(self.model)
        if name in known:
            return name
        if name in ("R0", "r0"):
            return "R0"
        if endemic := _ENDEMIC.fullmatch(name):
            if (whole := split_index(endemic[1].strip())[0]) not in known:
                raise unknown_name("output", whole, known)
            return f"endemic({as_parts(model, endemic[1].strip())[0].text})"
        return str(as_measure(model, name)) if is_measure(name) else as_parts(model, name)[0].text

    def sort(self, names: Iterable[str]) -> Asked:
        kinds: dict[str, list[str]] = {kind: [] for kind in Asked._fields}
        for name in dict.fromkeys(map(self.spelled, names)):
            long_run_kind = "r0" if name == "R0" else "endemic" if _ENDEMIC.match(name) else None
            kind = long_run_kind or ("measures" if is_measure(name) else "outputs")
            if self.times is None and kind in ("outputs", "measures"):
                message = f"{name} comes from a run, so it needs times"
                raise InputError(message, code=Code.MISSING, field="times")
            kinds[kind].append(name)
        return Asked(*map(tuple, kinds.values()))

    def find(self, asked: Asked) -> Found:
        """Each member's results and status, with no word of any failure."""
        long_run = LongRun(self.model, self.batch, self.by, self.at, self.options)
        found = Found({}, {}, np.full(self.batch.size, "ok", object))
        if asked.r0:
            found = found.joined(long_run.r0())
        if asked.endemic:
            found = found.joined(long_run.endemic(asked.endemic))
        return found.joined(self._solved(asked)) if asked.outputs or asked.measures else found

    def _solved(self, asked: Asked) -> Found:
        assert self.times is not None
        measures = tuple(as_measure(self.model, name) for name in asked.measures)
        model, save, readings = measuring(
            self.model, measures, self.times, self.start, asked.outputs
        )
        save = replace(save, reduce=readings)
        with tracking(self.progress, "differentiating", self.batch.size) as advance:
            solved = solve(model, self.batch, save, self.options, self.by, on_progress=advance)
        places, messages = outcomes(model, solved.status, solved.culprit)
        status = np.array(messages, object)[places]
        return Found(solved.outputs, solved.jacobian, status, solved.options.mode)


def as_study(
    model: Model,
    values: Values | None,
    by: Texts,
    options: SolveOptions,
    times: Times | None,
    start: Moment | None,
    at: Moment | None = None,
    progress: Progress = False,
    field: str = "by",
) -> Study:
    """Check a question. `by` is from the argument `field`, and None is everything."""
    timing = (None, 0.0) if times is None else as_times(*run_times(model.start_date, times, start))
    everything = (*model.parameters, *model.compartments, *event_numbers(model))
    names = everything if by is None else as_texts(field, by, at_least_one=True)
    for name in names:
        if name not in everything and name not in layout_of(model).defaults:
            raise unknown_name("parameter or initial value", name, everything, field)
    given = as_mapping(values)
    model = lifted(model, [*names, *given])
    with in_field("at"):
        held = AT.check(days_since(model.start_date, at, "at"))
    return Study(model, as_batch(model, given), names, options, *timing, held, progress)
