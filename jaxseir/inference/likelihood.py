"""`js.pure.log_likelihood`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxseir.core.errors import InputError
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.observation.expected import START, Observer, spread_key
from jaxseir.inference.observation.series import as_series
from jaxseir.inference.problem.problem import RTOL, Observed
from jaxseir.integrate import solvers
from jaxseir.integrate.derivatives import solve_outputs
from jaxseir.integrate.member import Plan
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_mapping
from jaxseir.runtime.keyed import remembered
from jaxseir.simulation import tasks as control
from jaxseir.simulation.traceable import single_precision, traceable_values


def log_likelihood(
    model: ModelLike,
    data: Mapping[str, Any],
    values: Values | None = None,
    *,
    likelihood: str = "negbin",
    start: Any = None,
    delay: Any = None,
    solver: Any = "auto",
    rtol: float | None = None,
    reverse: bool = False,
) -> jax.Array:
    """What `js.fit` maximises, for one member. `jit`, `vmap`, `grad` and `hessian` work round it.

    `values` also holds `dispersion` or `sd`, and may hold `reporting`, `background`, `weekday` and
    `start`. The data are constants. A solve that fails gives NaN.
    """
    model = load_model(model)
    observed = Observed(model, as_series(data, likelihood, delay))
    given = observed.by_key(as_mapping(values))
    start = given.pop(START, start)
    own: dict[str, Any] = {f"{rows.name}.reporting": 1.0 for rows in observed.rows}
    own[START] = start if isinstance(start, jax.Array) else observed.checked_start(start)
    for key in [key for key in given if key not in layout_of(model).defaults]:
        value = given.pop(key)
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        own[key] = jnp.asarray(value, float) if traced else observed.own_value(key, value)
    for rows in observed.rows:
        if rows.family.spread and (key := spread_key(rows.name, rows.family)) not in own:
            raise InputError(
                f"the {rows.family.name} likelihood needs {observed.name_of(key)!r} among the "
                "values. Give it, or use likelihood='poisson'"
            )
    single = single_precision()
    accuracy = control.accuracy(rtol or (None if single else RTOL), single_precision=single)
    plan = Plan(model, observed.observer.outputs, solvers.as_solver(solver), reverse=reverse)
    key = "log likelihood", plan.key, observed.observer
    program = remembered(key, lambda: jax.jit(partial(_total, plan, observed.observer)))
    return program(traceable_values(model, given), own | observed.arrays, accuracy)


def _total(plan: Plan, observer: Observer, values: Values, known: Any, accuracy: Any) -> jax.Array:
    outputs = solve_outputs(plan, values, *observer.times(known), accuracy)
    return observer.compare(outputs, known)[0]
