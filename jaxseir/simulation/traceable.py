"""`js.pure.solve`, and the checks that every traceable function makes."""

from collections.abc import Iterable, Mapping
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer

from jaxseir.core.errors import InputError, warn
from jaxseir.formats import ModelLike, load_model
from jaxseir.integrate import controller as control
from jaxseir.integrate import solvers
from jaxseir.integrate.derivatives import solve_outputs
from jaxseir.integrate.member import Plan
from jaxseir.model.checks import as_numbers, check_bounds, check_value_names
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.runtime.batches import as_mapping, as_outputs, as_times, with_declared_shape
from jaxseir.runtime.mapping import remembered


def solve(
    model: ModelLike,
    values: Values | None = None,
    *,
    times: Any,
    outputs: str | Iterable[str] | None = None,
    start: Any = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int | None = None,
    reverse: bool = False,
) -> dict[str, jax.Array]:
    """One member's outputs over time. `jit`, `vmap`, `grad`, `jacfwd` and `hessian` work round it.

    The options are those of `js.simulate`, but `"auto"` cannot try twice under a trace: a stiff
    model needs `solver="implicit"`. From a failure on, outputs and their derivatives are NaN.

    Derivatives cost about one solve for each differentiated number. With `reverse=True` they cost
    the same for any number of inputs, but only `grad` and `jacrev` work.
    """
    model = load_model(model)
    plan = Plan(model, as_outputs(model, outputs), solvers.as_solver(solver), reverse=reverse)
    given = traceable_values(model, values)
    if _is_traced(times) or _is_traced(start):
        times = jnp.atleast_1d(jnp.asarray(times, float))
        start = times[0] if start is None else start
        start = jnp.where(jnp.all(jnp.diff(times) > 0) & (start <= times[0]), start, jnp.nan)
    else:
        times, start = as_times(times, start)
    accuracy = control.accuracy(rtol, atol, max_steps, single_precision=single_precision())
    program = remembered(("pure", plan.key), lambda: jax.jit(partial(solve_outputs, plan)))
    solved = program(given, times, start, accuracy)
    return {name: solved[name] for name in plan.outputs}


def traceable_values(model: Model, values: Values | None) -> dict[str, Any]:
    """One member's values, with the numeric defaults, checked as far as a trace allows."""
    given = as_mapping(values)
    check_value_names(model, given)
    if single_precision():
        _warn_of_float32()
    for name, value in given.items():
        if not _is_traced(value):
            value = as_numbers(name, value, model.groups)
            check_bounds(model, name, value)
        elif isinstance(value, Mapping):
            raise InputError(f"under a trace, give {name!r} as an array in the groups' order")
        value, declared = jnp.asarray(value, float), model._shapes[name]
        if with_declared_shape(model, name, value.shape) != declared:
            raise InputError(
                f"js.pure works on one member, but {name!r} has the shape {value.shape}. "
                "Use jax.vmap for a batch"
            )
        given[name] = value if value.shape == declared else jnp.broadcast_to(value, declared)
    return {k: v for k, v in model._defaults.items() if not callable(v)} | given


def single_precision() -> bool:
    return jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64


def _is_traced(value: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


@cache
def _warn_of_float32() -> None:
    warn(
        "js.pure is working in float32, which loses a few cases in a large population. "
        "Call jax.config.update('jax_enable_x64', True) first"
    )
