"""`js.pure.log_likelihood`."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.options import SOLVER, SolverLike
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.observation.series import as_series
from jaxseir.inference.options import LIKELIHOOD, RTOL
from jaxseir.inference.problem.density import Compared, compare
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.parts import Values
from jaxseir.model.transforms import lifted
from jaxseir.runtime.batches import as_mapping
from jaxseir.runtime.programs import jitted
from jaxseir.simulation import traceable
from jaxseir.simulation.solve import START
from jaxseir.stats.scales import Array


def log_likelihood(
    model: ModelLike,
    data: Mapping[str, object],
    values: Values | None = None,
    *,
    likelihood: str = LIKELIHOOD.default,
    start: object = None,
    delay: object = None,
    solver: SolverLike = SOLVER.default,
    rtol: float | None = None,
    reverse: bool = False,
) -> jax.Array:
    """What `js.fit` maximises, for one member. `jit`, `vmap`, `grad` and `hessian` work round it.

    `values` also holds `dispersion` or `sd`, and may hold `reporting`, `background`, `weekday` and
    `start`. The data are constants. A solve that fails gives NaN.

    `solver` and `reverse` are as for `js.pure.solve`, and the other arguments as for `js.fit`.
    """
    model = lifted(load_model(model), as_mapping(values))
    observed = Observed(model, as_series(data, likelihood, delay))
    model, (given, own, start) = observed.model, split_values(observed, values, start)
    rtol = rtol or (None if traceable.single_precision() else RTOL.default)
    options = traceable.traceable_options(rtol, None, solver, None, reverse)
    observer, (grid, series) = observed.observer, observed.data
    given, save = traceable.traceable_values(model, given), observer.save(grid, start)
    outputs = traceable.differentiable_outputs(model, given, save, options)
    return jitted(partial(compare, observer))(series, Compared(outputs, own)).log_likelihood


def split_values(
    observed: Observed, values: Values | None, start: object
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The model's values, the series' own by key, and the start. Those not traced are checked."""
    with in_field("values"):
        given = observed.by_key(as_mapping(values))
    start = given.pop(START, start)
    own: dict[str, Array] = {f"{rows.name}.reporting": 1.0 for rows in observed.rows}
    start = start if isinstance(start, jax.Array) else observed.begin(start)
    for key in [key for key in given if key not in observed.model_keys]:
        value = given.pop(key)
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        own[key] = jnp.asarray(value, float) if traced else observed.own_value(key, value)
    for rows in observed.rows:
        if rows.family.dispersion and (key := rows.family.dispersion_key(rows.name)) not in own:
            simpler = "binomial" if rows.family.trials else "poisson"
            raise InputError(
                f"the {rows.family.name} likelihood needs {observed.name_of(key)!r} among the "
                f"values. Give it, or use likelihood={simpler!r}",
                code=Code.MISSING,
                field="values",
            )
    if lacking := observed.lags.keys() - own.keys():
        message = f"the delay needs {min(lacking)!r} among the values"
        raise InputError(message, code=Code.MISSING, field="values")
    return given, own, start
