"""Solves under a trace: `js.pure.solve`, and one member's for functions that are mapped."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.typing import ArrayLike

from jaxseir.core.calendar import Moment, Times, days_since, run_times
from jaxseir.core.errors import Code, InputError, in_field, warn
from jaxseir.core.options import SOLVER, SolveOptions, SolverLike
from jaxseir.formats import ModelLike, load_model
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.derivatives import Runner, solve_for_derivatives, solve_outputs, transposable
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.integrate.solvers import as_solver
from jaxseir.model.identity import is_autonomous
from jaxseir.model.model import Model
from jaxseir.model.parts import Quantity, State, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import event_values, template
from jaxseir.model.values import as_numbers, check_bounds, check_value_names
from jaxseir.runtime.batches import as_mapping, with_declared_shape
from jaxseir.runtime.embedding import embedded
from jaxseir.runtime.programs import jitted
from jaxseir.simulation.saving import Save, as_outputs, as_times, far_from_zero

In = TypeVar("In")
Out = TypeVar("Out")


def solve(
    model: ModelLike,
    values: Values | None = None,
    *,
    times: ArrayLike | Times,
    outputs: str | Iterable[str] | None = None,
    start: ArrayLike | Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverLike = SOLVER.default,
    max_steps: int | None = None,
    reverse: bool = False,
) -> dict[str, jax.Array]:
    """One member's outputs over time. `jit`, `vmap`, `grad`, `jacfwd` and `hessian` work round it.

    The options are those of `js.simulate`, but `"auto"` cannot try twice under a trace: a stiff
    model needs `solver="implicit"`. From a failure on, outputs and their derivatives are NaN.

    Derivatives cost about one solve for each differentiated number. With `reverse=True` a gradient
    costs several solves for any number of inputs, but `jacfwd` and `jvp` do not work.

    Derivatives miss the movement of a jump that is a `floor` of the state. Unlike `simulate`, this
    does not check for an infection lost to underflow. In float32 it warns.
    """
    model = load_model(model)
    outputs, given = as_outputs(model, outputs), traceable_values(model, values)
    times, start = run_times(model.start_date, times, start)  # pyright: ignore[reportArgumentType]
    if _is_traced(times) or _is_traced(start):
        grid = jnp.atleast_1d(jnp.asarray(times, float))
        first = grid[0] if start is None else jnp.asarray(start, float)
        first = jnp.where(jnp.all(jnp.diff(grid) > 0) & (first <= grid[0]), first, jnp.nan)
    else:
        grid, first = as_times(times, start)  # pyright: ignore[reportArgumentType]
        if single_precision() and is_autonomous(model):
            grid, first = grid - first, 0.0
        elif single_precision() and far_from_zero(first, grid[-1]):
            warn(
                f"float32 cannot resolve times near {first:g}, which the model reads. "
                "Use float64, or count time from the start"
            )
    options = traceable_options(rtol, atol, solver, max_steps, reverse)
    solved = differentiable_outputs(model, given, Save(grid, first, outputs), options)
    return {name: solved[name] for name in outputs}


def differentiable_outputs(
    model: Model, values: Values, save: Save, options: SolveOptions
) -> State:
    """The outputs, under any of JAX's transformations. `values` is from `traceable_values`."""
    program = jitted(
        partial(solve_outputs, plan_for(template(model), save, options), _runner(options.backend))
    )
    return program(values, save.times, save.start, Accuracy.of(options))


def differentiable(
    plain: Callable[[In], Out], differentiated: Callable[[In], Out], backend: str
) -> Callable[[In], Out]:
    """`plain`, with derivatives of any order and mode from the forward ones of `differentiated`."""
    return transposable(plain, differentiated, _runner(backend))


def solve_one(
    model: Model, values: Values, save: Save, options: SolveOptions, *, differentiated: bool = False
) -> Solution:
    """One member's solution, inside a function that is mapped. `"auto"` cannot try twice here.

    It has forward derivatives, or with the mode `"reverse"` reverse ones. Say if they will be
    taken. Those of a member that fails are 0, so read its status.
    """
    solve = solve_for_derivatives if differentiated else solve_member
    return solve(
        plan_for(model, save, options), values, save.times, save.start, Accuracy.of(options)
    )


def plan_for(model: Model, save: Save, options: SolveOptions) -> Plan:
    solver, reverse = as_solver(options.solver), options.mode == "reverse"
    plan = Plan(model, save.outputs, solver, save.peaks, reverse, not save.stops, save.resumed)
    return replace(plan, brief=save.brief)


def traceable_options(
    rtol: float | None, atol: float | None, solver: SolverLike, max_steps: int | None, reverse: bool
) -> SolveOptions:
    """In the caller's precision. A number that is being traced cannot be checked."""
    numbers = {"rtol": rtol, "atol": atol, "max_steps": max_steps}
    traced = {name: number for name, number in numbers.items() if _is_traced(number)}
    rtol, atol, max_steps = (None if name in traced else numbers[name] for name in numbers)
    dtype, mode = "float32" if single_precision() else "float64", "reverse" if reverse else None
    return replace(
        SolveOptions.checked(rtol, atol, solver, max_steps, dtype=dtype, mode=mode), **traced
    )


@in_field("values")
def traceable_values(model: Model, values: Values | None) -> dict[str, Quantity]:
    """One member's values, checked as far as a trace allows, with all that its template needs."""
    given = as_mapping(values)
    check_value_names(model, given)
    if single_precision():
        _warn_of_float32()
    for name, value in given.items():
        value = layout_of(model).flat(name, value, jnp if _is_traced(value) else np)
        if not _is_traced(value):
            value = as_numbers(name, days_since(model.start_date, value, name), model.groups)
            check_bounds(model, name, value)
        elif isinstance(value, Mapping):
            raise InputError(
                f"under a trace, give {name!r} as an array in the groups' order",
                code=Code.WRONG_TYPE,
            )
        value, declared = jnp.asarray(value, float), layout_of(model).shapes[name]
        if with_declared_shape(model, name, value.shape) != declared:
            raise InputError(
                f"js.pure works on one member, but {name!r} has the shape {value.shape}. "
                "Use jax.vmap for a batch",
                code=Code.WRONG_SHAPE,
            )
        given[name] = value if value.shape == declared else jnp.broadcast_to(value, declared)
    defaults = {k: v for k, v in layout_of(model).defaults.items() if not callable(v)}
    return defaults | event_values(model) | given


def single_precision() -> bool:
    return jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64


def _runner(backend: str) -> Runner:
    return (lambda function: function) if backend == "xla" else embedded


def _is_traced(value: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


@cache
def _warn_of_float32() -> None:
    warn(
        "js.pure is working in float32, which loses a few cases in a large population. "
        "Call jax.config.update('jax_enable_x64', True) first"
    )
