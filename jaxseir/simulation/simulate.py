"""`js.simulate`: NumPy in, NumPy out, any number of members."""

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from jaxseir.core import options as o
from jaxseir.core.calendar import Moment, Times, run_times, time_text
from jaxseir.core.errors import Code, InputError, SolveError, warn
from jaxseir.core.machine import check_memory
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import has_triggers, layout_of
from jaxseir.runtime.batches import Batch, as_batch, check_float32
from jaxseir.simulation.events import listed
from jaxseir.simulation.outcomes import outcomes
from jaxseir.simulation.parts import Part, as_parts, axes_by_name, groups_of, wholes
from jaxseir.simulation.run import Run
from jaxseir.simulation.saving import Save, as_times
from jaxseir.simulation.solve import Solved, carried, solve


@placing
def simulate(
    model: ModelLike,
    values: Values | None = None,
    *,
    times: Times,
    outputs: str | Iterable[str] | None = None,
    start: Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: o.SolverLike = o.SOLVER.default,
    max_steps: int | None = None,
    stochastic: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    dtype: DTypeLike = o.DTYPE.default,
    device: o.DeviceLike = None,
    backend: str = o.BACKEND.default,
    progress: Progress = False,
) -> Run:
    """Solve a model for one set of values, or for a batch of them.

    A member that fails is flagged in `run.ok` and is NaN from there on. A single run raises.

    A step passes if each compartment's error is within `atol + rtol * level`. Below `atol`, an
    infected compartment (if none is named, any that starts occupied) is still followed to
    100 * `rtol` of its size. Below 1e-298 (1e-28 in float32) it becomes 0, and the member fails if
    the infection could have come back. A dip below zero within about ten tolerances is given as 0,
    and a deeper one fails. No step is longer than 1/16 of the run, or 1/256 where a rate composes
    curves in time, as `exp(-(t - 200)**2)` does.

    In a stochastic step exits from a compartment compete, arrivals from outside are Poisson, and a
    pulse by fraction is binomial. Initial values are rounded, with a warning.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        values: Parameters and initial values. Leading axes make a batch, and broadcast.
        times: Increasing output times, or dates if the model has a `start_date`.
        outputs: Compartments, definitions, flows (their incidence) or `"Rt"`. By default, all
            compartments. `"I[old]"` is a part of one.
        start: When the run starts, by default the model's `start_date`, or else `times[0]`.
        rtol: Relative tolerance, by default 1e-7.
        atol: Absolute tolerance, by default `rtol` times the smallest positive initial value.
        solver: A diffrax solver or its name. `"auto"` is Tsit5, then Kvaerno5 for stiff members:
            those that need over 2,000 steps, plus 50,000 earned over the run. `"implicit"` is
            Kvaerno5. A solver with no error estimate gets one from two half steps.
        max_steps: The steps that a member may take besides those onto events, by default 1e6.
        stochastic: Run the flows as discrete counts, by Euler-multinomial steps.
        replicates: Stochastic runs of each member, by default 1.
        seed: Makes a stochastic run repeatable. None draws a fresh one.
        step: The length of a stochastic step, by default set from the model's rates.
        dtype: `"float64"`, or `"float32"`, whose default `rtol` is 1e-5. That warns if the initial
            values span more than 5e5.
        device: `"cpu"`, `"gpu"` or JAX devices. By default, all of JAX's default kind.
        backend: What runs the solve. `JAXSEIR_BACKEND` sets the default.
        progress: True for a bar, or a function of `(done, total)`.
    """
    model = load_model(model)
    parts = as_parts(model, outputs)
    save = Save(*as_times(*run_times(model.start_date, times, start)), wholes(parts), events=True)
    options = o.SolveOptions.checked(
        rtol, atol, solver, max_steps, dtype=dtype, device=device, backend=backend
    )
    batch = as_batch(model, values)
    if stochastic:
        batch = batch.repeated(o.REPLICATES.check(replicates) or 1)
        options = replace(options, stochastic=o.Stochastic(o.as_seed(seed), o.STEP.check(step)))
    elif (replicates, seed, step) != (None, None, None):
        message = "replicates, seed and step need stochastic=True"
        field = "replicates" if replicates is not None else "seed" if seed is not None else "step"
        raise InputError(message, code=Code.CONFLICT, field=field)
    check_float32(model, batch, options.dtype)
    return _run(model, batch, save, parts, options, progress)


def _run(
    model: Model,
    batch: Batch,
    save: Save,
    parts: Sequence[Part],
    options: o.SolveOptions,
    progress: Progress,
    before: Solved | None = None,
) -> Run:
    shapes = [output_shape(model, name) if model.groups else () for name in save.outputs]
    numbers = batch.size * len(save.times) * sum(map(math.prod, shapes))
    check_memory(numbers * np.dtype(options.dtype).itemsize, f"{batch.size:,} members' outputs")
    with tracking(progress, "simulating", batch.size) as advance:
        solved = solve(model, batch, save, options, on_progress=advance)
    if before is not None:
        failed = before.status != 0
        solved.status[failed], solved.culprit[failed] = (
            before.status[failed],
            before.culprit[failed],
        )
    resume = partial(
        _resumed, model, batch, save, parts, options, progress, replace(solved, outputs={})
    )
    run = as_run(model, batch, save, parts, solved, options.stochastic is not None, resume)
    if not batch.shape and not run.ok:
        raise SolveError(f"{model.name} failed at t = {solved.reached[0]:g}: {run.status}")
    if failures := run._failures():
        warn(f"of {batch.size:,} members, {'; '.join(failures)}. See run.ok and run.status")
    return run


def _resumed(
    model: Model,
    batch: Batch,
    save: Save,
    parts: Sequence[Part],
    options: o.SolveOptions,
    progress: Progress,
    before: Solved,
    times: Times,
) -> Run:
    end = float(save.times[-1])
    grid, _ = as_times(*run_times(model.start_date, times, -sys.float_info.max))
    if grid[0] < end:
        last, first = (time_text(model.start_date, time) for time in (end, grid[0]))
        message = f"times must not be before the end of the run ({last}), but begin at {first}"
        raise InputError(message, code=Code.OUT_OF_RANGE, field="times")
    if chance := options.stochastic:
        seed = np.random.SeedSequence([chance.seed, 1]).generate_state(1, np.uint64)
        options = replace(options, stochastic=chance._replace(seed=int(seed[0])))
    since = float(save.start) if save.since is None else save.since
    save = replace(save, times=grid, start=end, resumed=True, since=since)
    batch = replace(batch, members=batch.members | carried(before))
    return _run(model, batch, save, parts, options, progress, before)


def as_run(
    model: Model,
    batch: Batch,
    save: Save,
    parts: Sequence[Part],
    solved: Solved,
    stochastic: bool = False,
    resume: Callable[[Times], Run] | None = None,
) -> Run:
    outcome, messages = outcomes(model, solved.status, solved.culprit)
    layout = layout_of(model)
    return Run(
        name=model.name,
        times=np.asarray(save.times),
        outputs={part.text: batch.unflatten(part.of(solved.outputs)) for part in parts},
        final={name: batch.unflatten(solved.final[name])[()] for name in layout.states},
        stiff=batch.unflatten(solved.stiff)[()],
        _outcome=batch.unflatten(outcome)[()],
        _messages=messages,
        groups=groups_of(model),
        flows=tuple(part.text for part in parts if part.name in layout.flows),
        stochastic=stochastic,
        backend=solved.backend,
        start_date=model.start_date,
        axes=axes_by_name(model, [*(part.text for part in parts), *layout.states]),
        _log=listed(model, solved.events) if has_triggers(model) else None,
        _resume=resume,
    )
