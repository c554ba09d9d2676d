"""`solve`: the verbs' only way to the trajectories of a batch."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import jax
import numpy as np

from jaxseir.core.errors import Code, InputError, warn
from jaxseir.core.machine import check_memory
from jaxseir.core.options import SolveOptions, StepBudget
from jaxseir.integrate import solvers
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.history import MAX_HISTORY
from jaxseir.integrate.member import RESUMED as RESUMED
from jaxseir.integrate.member import Solution as Solution
from jaxseir.integrate.rules import Log
from jaxseir.integrate.status import MAYBE_STIFF
from jaxseir.integrate.status import Status as Status
from jaxseir.model.identity import delayed, is_autonomous
from jaxseir.model.model import Model
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import has_triggers
from jaxseir.model.transforms import nudged, template
from jaxseir.runtime.batches import Batch, split
from jaxseir.runtime.devices import devices
from jaxseir.runtime.mapping import Arrays, OnProgress, run_members
from jaxseir.simulation import events, jacobians, modes, stochastic, underflow
from jaxseir.simulation.members import ORIGIN, TIMES, MemberSolve, Shared
from jaxseir.simulation.members import SHIFT as SHIFT
from jaxseir.simulation.members import START as START
from jaxseir.simulation.saving import Save, far_from_zero
from jaxseir.simulation.traceable import plan_for

IMPLICIT_STEPS = 100_000
FIRST_HISTORY = 128
"""The steps that the past holds at first. A member that needs more is solved again."""
STEP_BYTES = 80.0
"""What a step keeps of each delayed number: a quartic, and a copy of it."""


@dataclass(frozen=True, eq=False)
class Solved:
    """NumPy arrays whose first axis counts members. Numbers are NaN from a failure on.

    Attributes:
        outputs: The saved outputs, or the results of `save.reduce`.
        jacobian: `jacobian[output][value]`, with the axes of both.
        extra: What `save.reduce` gave besides its results.
        culprit: With `status`, what `outcomes` needs to say why a member failed.
        reached: The time that a member got to.
        flushed: Whether an infection sank below the smallest float.
        events: What the triggers did, if `save` asked. See `events.listed`.
        memory: The triggers' state at the end. See `carried`.
        stiff: Which members were solved again by an implicit solver.
        options: Those to solve a batch like this one with: in the mode that was chosen, and with
            an implicit solver if any member needed one.
    """

    outputs: Arrays
    jacobian: dict[str, Arrays]
    extra: Arrays
    final: Arrays
    peaks: Arrays
    peak_times: Arrays
    status: np.ndarray
    culprit: np.ndarray
    reached: np.ndarray
    flushed: np.ndarray
    events: Log | None
    memory: Arrays
    stiff: np.ndarray
    options: SolveOptions
    backend: str

    def take(self, index: slice | np.ndarray) -> "Solved":
        arrays = {k: v for k, v in vars(self).items() if k not in ("options", "backend")}
        return replace(self, **jax.tree.map(itemgetter(index), arrays))


def solve(
    model: Model,
    batch: Batch,
    save: Save,
    options: SolveOptions,
    wrt: Sequence[str] | jacobians.Entries = (),
    *,
    on_progress: OnProgress = None,
) -> Solved:
    """Solve each member, with the derivatives of its outputs by the values in `wrt`.

    `wrt` may also name `START`, `SHIFT`, and what else the batch holds. As a mapping it picks
    entries of the values, and a new choice of entries, or none, is no new program. A value that
    follows a formula is differentiated where it stands, and goes on following.
    """
    entries = dict(wrt) if isinstance(wrt, Mapping) else dict.fromkeys(wrt)
    if save.resumed and delayed(model):
        return _from_the_start(model, batch, save, options, entries, on_progress)
    if options.stochastic:
        batch = stochastic.as_counts(model, batch, save, options)
    timing = {}
    if options.dtype == "float32" and far_from_zero(save.start, np.asarray(save.times)[..., -1]):
        if not is_autonomous(model):
            return _in_float64(model, batch, save, options, entries, on_progress)
        timing[ORIGIN] = origin = np.reshape(save.start, -1)
        save = replace(
            save, times=save.times - (origin[:, None] if np.ndim(save.start) else origin), start=0.0
        )
    timing |= {TIMES: save.times} if np.ndim(save.times) == 2 else {}
    timing |= {START: save.start} if np.ndim(save.start) else {}
    batch = Batch(batch.shape, batch.members | timing, batch.separate or not batch.shape)
    if entries:
        options = replace(options, mode=modes.mode_for(model, batch, save, options, entries))

    budget = None if options.stochastic else options.budget or first_budget(options)
    solved = _with_room(model, batch, save, options, entries, budget, on_progress)
    if options.automatic and solved.status.any():
        solved = _with_stiff_members(model, batch, save, entries, solved)
    if options.fallback == "each" and solved.flushed.any():
        _fail_lost_infections(model, batch, save, solved)
    return solved


def carried(solved: Solved) -> Arrays:
    """All that a `resumed` solve reads of the one before, to be laid over its batch's members."""
    return {RESUMED + name: array for name, array in (solved.final | solved.memory).items()}


def check_options(options: SolveOptions) -> SolveOptions:
    """For a verb that has other work to do before its first solve."""
    solvers.as_solver(options.solver)
    devices(options.device)
    return options


def first_budget(options: SolveOptions) -> StepBudget:
    """`"auto"` gives up early on a stiff member, since it has something better to try."""
    steps = options.max_steps
    return StepBudget(min(steps, 2e3), steps / 20) if options.automatic else StepBudget(steps)


def is_implicit(options: SolveOptions) -> bool:
    return solvers.is_implicit(solvers.as_solver(options.solver))


def _in_float64(
    model: Model,
    batch: Batch,
    save: Save,
    options: SolveOptions,
    entries: jacobians.Entries,
    on_progress: OnProgress,
) -> Solved:
    """For a model that reads a calendar's times, which float32 cannot tell apart."""
    solved = solve(
        model, batch, save, replace(options, dtype="float64"), entries, on_progress=on_progress
    )
    names = ("outputs", "jacobian", "extra", "final", "peaks", "peak_times")
    narrowed = jax.tree.map(np.float32, {name: getattr(solved, name) for name in names})
    return replace(solved, **narrowed, options=replace(solved.options, dtype=options.dtype))


def _from_the_start(
    model: Model,
    batch: Batch,
    save: Save,
    options: SolveOptions,
    entries: jacobians.Entries,
    on_progress: OnProgress,
) -> Solved:
    """A resumed run of a model with delays, as the end of one long run."""
    if save.since is None or save.peaks or save.reduce or np.ndim(save.times) > 1:
        message = "a model with a delay cannot be restarted from a state, which holds no past"
        raise InputError(message, code=Code.UNSUPPORTED)
    whole = replace(save, times=np.append(save.start, save.times), start=save.since, resumed=False)
    members = {k: v for k, v in batch.members.items() if not k.startswith(RESUMED)}
    batch = replace(batch, members=members)
    solved = solve(model, batch, whole, options, entries, on_progress=on_progress)
    outputs, jacobian = jax.tree.map(lambda rows: rows[:, 1:], (solved.outputs, solved.jacobian))
    log = solved.events and events.after(solved.events, float(save.start))
    return replace(solved, outputs=outputs, jacobian=jacobian, events=log)


def _fail_lost_infections(model: Model, batch: Batch, save: Save, solved: Solved) -> None:
    """Fail, in place, the members in which an infection that was made 0 could have come back."""
    index = np.flatnonzero(solved.flushed & (solved.status == Status.OK))
    if not index.size:
        return
    suspects, final = batch.take(index), solved.take(index).final
    start = suspects.members.get(START, np.reshape(save.start, -1))
    end = suspects.members.get(TIMES, np.asarray(save.times)[None])[:, -1]
    lost, at_rest = underflow.at_the_end(model, suspects, end, final)
    if (unsure := np.flatnonzero(~lost & ~at_rest)).size:
        start, end = (np.broadcast_to(each, len(index))[unsure] for each in (start, end))
        options = replace(solved.options, fallback="all", mode="auto", budget=None)
        test = underflow.with_trickle(model, suspects.take(unsure), end - start, options.dtype)
        times, start = np.tile(end, 2)[:, None], np.tile(start, 2)
        both = Save(times, start, underflow.clocks(model), resumed=save.resumed)
        lost[unsure] = underflow.came_back(solve(*test, both, options).outputs)
    solved.status[index[lost]] = Status.UNDERFLOW
    for numbers in jax.tree.leaves(_numbers(solved)):
        numbers[index[lost]] = np.nan


def _with_stiff_members(
    model: Model, batch: Batch, save: Save, entries: jacobians.Entries, solved: Solved
) -> Solved:
    options, stiff = solved.options, np.isin(solved.status, MAYBE_STIFF)
    nearly_all = stiff.sum() > 0.9 * (stiff | (solved.status == Status.OK)).sum()
    if not {"each": stiff.any(), "all": nearly_all, "never": False}[options.fallback]:
        return solved
    steps = min(options.max_steps, IMPLICIT_STEPS)
    implicit = replace(options, solver="implicit", max_steps=steps, budget=None)
    index = np.flatnonzero(stiff)
    again = _with_room(model, batch.take(index), save, implicit, entries, None, None)
    return replace(_overwritten(solved, index, again), stiff=stiff, options=implicit)


def _overwritten(solved: Solved, index: np.ndarray, again: Solved) -> Solved:
    """With these members as they were solved `again`. Its arrays are changed in place."""
    if solved.events and again.events:
        logs = events.equally_long(solved.events, again.events)
        solved, again = replace(solved, events=logs[0]), replace(again, events=logs[1])
    names = "status", "culprit", "reached", "flushed", "events", "memory"
    wholes, parts = (
        jax.tree.leaves((_numbers(each), [getattr(each, name) for name in names]))
        for each in (solved, again)
    )
    for whole, part in zip(wholes, parts, strict=True):
        whole[index] = part
    return solved


def _numbers(solved: Solved) -> object:
    results = solved.outputs, solved.jacobian, solved.extra
    return results, solved.final, solved.peaks, solved.peak_times


def _with_room(
    model: Model,
    batch: Batch,
    save: Save,
    options: SolveOptions,
    entries: jacobians.Entries,
    budget: StepBudget | None,
    on_progress: OnProgress,
) -> Solved:
    """Solve by the one solver that `options` names, and again those whose log or past was full."""
    logged = events.first_room(batch.size) if save.events and has_triggers(model) else 0
    kept = FIRST_HISTORY
    solved = _attempt(model, batch, save, options, entries, budget, on_progress, (logged, kept))
    while solved.events is not None or delayed(model):
        long = (solved.status == Status.HISTORY_FULL) & (kept < MAX_HISTORY)
        busy = (solved.status == Status.OK) & (
            solved.events.length > logged if solved.events else False
        )
        if busy.any() and logged >= events.MAX_LOGGED:
            warn(f"only the first {logged:,} events of a member are listed")
            busy[:] = False
        if not (index := np.flatnonzero(long | busy)).size:
            break
        logged, kept = logged * (32 if busy.any() else 1), kept * (16 if long.any() else 1)
        check_memory(12.0 * logged * batch.size, "so many events")
        delays = sum(math.prod(output_shape(model, name)) for name in delayed(model))
        check_memory(STEP_BYTES * kept * delays * min(index.size, 16), "so long a past")
        again = _attempt(
            model, batch.take(index), save, options, entries, budget, None, (logged, kept)
        )
        solved = _overwritten(solved, index, again)
    return solved


def _attempt(
    model: Model,
    batch: Batch,
    save: Save,
    options: SolveOptions,
    entries: jacobians.Entries,
    budget: StepBudget | None,
    on_progress: OnProgress,
    room: tuple[int, int],
) -> Solved:
    """Solve every member once, with `room` for so many events and so many steps of the past."""
    model, nudges = nudged(model, entries)
    plan = replace(plan_for(template(model), save, options), events=room[0], history=room[1])
    shapes, repeats = modes.shapes_of(batch, entries), 1
    if entries:
        rows = modes.count_rows(model, batch, save) if plan.reverse else 0
        seeds = np.arange(float(rows)) if plan.reverse else jacobians.seeds(shapes, entries)
        batch, repeats = jacobians.seeded(batch, seeds), max(len(seeds), 1)
        check_memory(8.0 * batch.size * np.shape(save.times)[-1], "so many derivatives")
        on_progress = on_progress and _in_members(on_progress, repeats)
    own, common = split(model, batch, entries)
    common |= {nudge: np.zeros(shapes[name]) for name, nudge in nudges.items()}
    common |= {} if TIMES in batch.members else {TIMES: save.times}
    step, words = 0.0, None
    if options.stochastic:
        seed, step = options.stochastic.seed, options.stochastic.step or 0.0
        words = np.random.SeedSequence(seed).generate_state(2)
    start = 0.0 if START in batch.members else save.start
    shared = Shared(common, np.array([start, step, *Accuracy.of(options, budget)], float), words)
    moved = tuple((name, shapes[name], nudges.get(name)) for name in sorted(entries))
    member = MemberSolve(plan, save.reduce, moved)
    (ended, slices, extra), backend = run_members(
        member, own, shared, options, batch.separate, on_progress
    )
    if repeats > 1:
        ended, extra = jax.tree.map(lambda array: array[::repeats].copy(), (ended, extra))
    jacobian = {}
    if entries:
        jacobian = jacobians.assembled(ended.outputs, slices, shapes, entries, plan.reverse)
    stiff = np.zeros(len(ended.status), bool)
    about = {"stiff": stiff, "options": options, "backend": backend}
    return Solved(**ended._asdict(), jacobian=jacobian, extra=extra or {}, **about)


def _in_members(on_progress: Callable[[int], None], repeats: int) -> Callable[[int], None]:
    """Progress in slices of Jacobians, as progress in members."""
    done, lock = 0, threading.Lock()

    def advance(slices: int) -> None:
        nonlocal done
        with lock:
            before, done = done, done + slices
            members = done // repeats - before // repeats
        on_progress(members)

    return advance
