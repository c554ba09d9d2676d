"""Solve the `simulate` requests of several callers as one batch.

The batch runs the program that one member runs by itself, so company changes no digit. It takes
only the first, bounded pass: a member that fails or proves stiff is handed back to be solved alone.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeGuard

import numpy as np
from pydantic_core import to_json

from jaxseir.core.calendar import run_times
from jaxseir.core.errors import InputError, noting_warnings
from jaxseir.core.options import SolveOptions, StepBudget
from jaxseir.core.records import Record
from jaxseir.jobs import Job
from jaxseir.jobs.simulate import SimulateJob
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, as_batch, value_names
from jaxseir.service.answers import Answer
from jaxseir.service.wire import read_object
from jaxseir.service.worker.checks import read_job
from jaxseir.service.worker.refusals import as_refusal
from jaxseir.service.worker.sizes import numbers
from jaxseir.simulation.parts import as_parts, wholes
from jaxseir.simulation.run import Run
from jaxseir.simulation.saving import Save, as_times
from jaxseir.simulation.simulate import as_run
from jaxseir.simulation.solve import Status, first_budget, is_implicit, solve

SMALL_MEMBERS = 32
SMALL_NUMBERS = 50_000
SHARED_STEPS = 20_000.0
_PLAIN = {"stochastic": False, "replicates": None, "seed": None, "step": None, "dtype": "float64"}


def is_plain(job: Job) -> TypeGuard[SimulateJob]:
    """Whether it is a deterministic `simulate` in float64."""
    return isinstance(job, SimulateJob) and all(getattr(job, k) == v for k, v in _PLAIN.items())


class Simulation:
    """All of a plain `simulate` job but its values."""

    def __init__(self, job: SimulateJob, model: Model) -> None:
        self.model, self.numbers = model, numbers(job, model)
        timing = as_times(*run_times(model.start_date, job.grid(model), job.start))
        self.parts = as_parts(model, job.outputs)
        self.save = Save(*timing, wholes(self.parts), events=True)
        self.options = SolveOptions.checked(
            job.rtol, job.atol, job.solver, job.max_steps, device=job.device, backend=job.backend
        )
        budget = StepBudget(*(min(steps, SHARED_STEPS) for steps in first_budget(self.options)))
        self.bounded = replace(self.options, fallback="never", budget=budget, workers=1)
        self.defaults = as_batch(model, None).members
        self.small = self.numbers <= SMALL_NUMBERS and not is_implicit(self.options)

    def alone(self, batch: Batch) -> Run:
        """As `js.simulate`, but a single run that fails is flagged like a member of a batch."""
        solved = solve(self.model, batch, self.save, self.options)
        return as_run(self.model, batch, self.save, self.parts, solved)

    def together(self, bodies: Sequence[bytes], most_numbers: float) -> list[Answer | None]:
        """An answer for each body, or None for one that has to be solved alone."""
        answers: list[Answer | None] = [None] * len(bodies)
        groups = self._stacked([read_object(body).get("values", {}) for body in bodies])
        for at in set(range(len(bodies))).difference(*(group.callers for group in groups)):
            try:
                batch = self._small_batch(read_job(bodies[at], "simulate"), most_numbers)
                groups += [_Group([at], batch, stacked=False)] if batch else []
            except Exception as error:
                answers[at] = as_refusal(error).answer()
        for group, run in zip(groups, self._runs([p.batch for p in groups]), strict=True):
            whole = run.to_dict() | {"warnings": []}
            for place, at in enumerate(group.callers):
                own = _member(whole, place) if group.stacked else whole
                if whole["ok"][place] if group.stacked else run.ok.all():
                    answers[at] = Answer(200, to_json(own))
        return answers

    def _stacked(self, values: list[object]) -> list["_Group"]:
        """Callers who give one number for each of the same names are checked as one."""
        alike: dict[frozenset[str], dict[int, Record]] = defaultdict(dict)
        for at, own in enumerate(values):
            if isinstance(own, dict) and set(map(type, own.values())) <= {int, float}:
                alike[frozenset(own)][at] = own
        groups = []
        for names, callers in alike.items():
            if all(layout_of(self.model).shapes.get(name) == () for name in names):
                columns = {name: [own[name] for own in callers.values()] for name in names}
                with suppress(InputError), noting_warnings() as noted:
                    batch = Batch((len(callers),), as_batch(self.model, columns).members)
                    groups += [] if noted else [_Group([*callers], batch, stacked=True)]
        return groups

    def _small_batch(self, job: Job, most_numbers: float) -> Batch | None:
        if math.prod(map(_entries, job.values.values())) > SMALL_NUMBERS:
            return None
        with noting_warnings() as noted:
            batch = as_batch(self.model, job.numbers())
        # A matrix that members share is part of the program, so another one cannot join them.
        matrix = any(self.defaults[name].ndim > 2 for name in value_names(self.model, job.values))
        large = batch.size * self.numbers > min(SMALL_NUMBERS, most_numbers)
        return None if noted or matrix or large or batch.size > SMALL_MEMBERS else batch

    def _runs(self, batches: list[Batch]) -> Iterator[Run]:
        if not batches:
            return
        ends = np.cumsum([batch.size for batch in batches])
        joined = {name: _joined(batches, name) for name in self.defaults}
        merged = Batch((int(ends[-1]),), joined, separate=True)
        solved = solve(self.model, merged, self.save, self.bounded)
        solved.status[solved.flushed] = Status.UNDERFLOW  # Solved alone, it is looked into.
        for batch, end in zip(batches, ends, strict=True):
            yield as_run(
                self.model, batch, self.save, self.parts, solved.take(slice(end - batch.size, end))
            )


class _Group(NamedTuple):
    """One caller's batch, or several callers `stacked` as one member each."""

    callers: list[int]
    batch: Batch
    stacked: bool


def _member(run: Record, at: int) -> Record:
    """One member of a batch's `to_dict()`, in the form of a single run."""
    named = {key: {k: v[at] for k, v in run[key].items()} for key in ("outputs", "final")}
    return run | named | {key: run[key][at] for key in ("ok", "status", "stiff")}


def _entries(value: object) -> int:
    return sum(map(_entries, value)) if isinstance(value, list) else 1


def _joined(batches: list[Batch], name: str) -> np.ndarray:
    arrays = [batch.members[name] for batch in batches]
    if arrays[0].ndim > 2:
        return arrays[0]
    pairs = zip(arrays, batches, strict=True)
    return np.concatenate([array.repeat(batch.size // len(array), 0) for array, batch in pairs])
