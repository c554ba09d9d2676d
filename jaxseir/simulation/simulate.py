"""`js.simulate`: NumPy in, NumPy out, any number of members."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxseir.core.errors import InputError, SolveError, warn
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.integrate import controller as control
from jaxseir.integrate import solvers
from jaxseir.integrate.member import Plan
from jaxseir.integrate.status import outcomes
from jaxseir.integrate.stochastic import sample_batch
from jaxseir.model.checks import as_count
from jaxseir.model.parts import Values
from jaxseir.runtime import devices as machine
from jaxseir.runtime.batches import Batch, as_batch, as_dtype, as_outputs, as_times, check_float32
from jaxseir.simulation.run import Run
from jaxseir.simulation.solve import Solved, solve_batch


def simulate(
    model: ModelLike,
    values: Values | None = None,
    *,
    times: Any,
    outputs: str | Iterable[str] | None = None,
    start: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int | None = None,
    stochastic: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    dtype: Any = "float64",
    device: Any = None,
    progress: Progress = False,
) -> Run:
    """Solve a model for one set of values, or for a batch of them.

    A member that fails is flagged in `run.ok` and is NaN from there on. A single run raises.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        values: Parameters and initial values. Leading axes make a batch, and broadcast.
        times: Increasing output times.
        outputs: Compartments, definitions, flows (their incidence) or `"Rt"`. By default, all
            compartments.
        start: When the run starts, by default `times[0]`.
        rtol: Relative tolerance, by default 1e-7.
        atol: Absolute tolerance, by default `rtol` times the smallest positive initial value.
        solver: A diffrax solver or its name. `"auto"` is Tsit5, then Kvaerno5 for stiff members.
        max_steps: The steps that a member may take between output times, in all.
        stochastic: Run the flows as whole people, by Euler-multinomial steps.
        replicates: Stochastic runs of each member, by default 1.
        seed: Makes a stochastic run repeatable.
        step: The length of a stochastic step, by default set from the model's rates.
        dtype: `"float64"` or `"float32"`.
        device: `"cpu"`, `"gpu"` or JAX devices. By default, all of JAX's default kind.
        progress: True for a bar, or a function of `(done, total)`.
    """
    model = load_model(model)
    plan = Plan(model, as_outputs(model, outputs), solvers.as_solver(solver))
    times, start = as_times(times, start)
    dtype = as_dtype(dtype)
    accuracy = control.accuracy(rtol, atol, max_steps, single_precision=dtype == np.float32)
    batch = as_batch(model, values)
    if stochastic:
        batch = batch.repeated(
            1 if replicates is None else as_count("replicates", replicates, 1, 2**32)
        )
    elif (replicates, seed, step) != (None, None, None):
        raise InputError("replicates, seed and step need stochastic=True")
    numbers = len(times) * len(plan.outputs) * math.prod(model._group_shape)
    machine.check_memory(batch.size * numbers * dtype.itemsize, f"{batch.size:,} members' outputs")
    check_float32(model, batch, dtype)

    with tracking(progress, "simulating", batch.size) as advance:
        placement = {"dtype": dtype, "device": device, "on_progress": advance}
        if stochastic:
            solved = sample_batch(plan, batch, times, start, accuracy, seed, step, **placement)
        else:
            auto = isinstance(solver, str) and solver == "auto"
            solved = solve_batch(plan, batch, times, start, accuracy, auto=auto, **placement)
    run = as_run(plan, batch, times, solved, stochastic)
    if not batch.shape and not run.ok:
        raise SolveError(f"{model.name} failed at t = {solved.result.reached[0]:g}: {run.status}")
    if failures := run._failures():
        warn(f"of {batch.size:,} members, {'; '.join(failures)}. See run.ok and run.status")
    return run


def as_run(
    plan: Plan, batch: Batch, times: np.ndarray, solved: Solved, stochastic: bool = False
) -> Run:
    model, solution = plan.model, solved.result
    outcome, messages = outcomes(model, solution.status, solution.culprit)
    return Run(
        name=model.name,
        times=times,
        outputs={name: batch.unflatten(solution.outputs[name]) for name in plan.outputs},
        final={name: batch.unflatten(solution.final[name])[()] for name in model._states},
        stiff=batch.unflatten(solved.stiff)[()],
        _outcome=batch.unflatten(outcome)[()],
        _messages=messages,
        groups={axis: tuple(labels) for axis, labels in model.groups.items()},
        flows=tuple(name for name in plan.outputs if name in model._flow_names),
        stochastic=stochastic,
    )
