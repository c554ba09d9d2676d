"""R0: for a batch, and as a function that JAX can transform."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.reproduction.disease_free import Rest, disease_free
from jaxseir.analysis.reproduction.periodic import Cycle
from jaxseir.analysis.structure import is_periodic
from jaxseir.core.errors import SolveError, warn
from jaxseir.core.options import BACKEND, DeviceLike, SolveOptions
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model import dynamics
from jaxseir.model.dependence import dependence
from jaxseir.model.held import LONGEST_CYCLE
from jaxseir.model.layout import Array, pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import check_infections, entry_states, reproduction_number
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import template
from jaxseir.runtime.batches import Batch, as_batch, map_batch
from jaxseir.runtime.mapping import OnProgress
from jaxseir.runtime.programs import jitted
from jaxseir.simulation.traceable import differentiable, traceable_values

TROUBLES: Mapping[int, str] = {
    Rest.GROWS: (
        "without the infection the population grows for ever, so there is no disease-free "
        "equilibrium, and R0 is its limit"
    ),
    Rest.IMPORTED: (
        "infection arises even with nobody infected, so no state is free of disease, and R0 "
        "counts only the cases that cases cause"
    ),
    Rest.RESTLESS: (
        "without the infection the model does not settle, or its rates are not finite. State its "
        "disease-free state as `disease_free`"
    ),
    Rest.NO_PERIOD: (
        "the seasons and pulses have no common period. Each must be above 0, and all must repeat "
        f"within {LONGEST_CYCLE} of the longest"
    ),
    Rest.UNSOLVED: (
        "a value or a pulse is NaN or out of bounds, or the rates near the disease-free state "
        "are not finite"
    ),
}


class Resting(NamedTuple, Generic[Array]):
    """R0, how the search for the disease-free state ended, and that state as a vector.

    A periodic model's `cycle` holds its period, the Jacobian of what a period adds to the
    uninfected, and the matrix that it multiplies the infected by, with the log of its scale.
    """

    r0: Array
    status: Array
    state: Array
    cycle: tuple[Array, ...] = ()


@placing
def r0(
    model: ModelLike,
    values: Values | None = None,
    *,
    at: float | None = None,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    progress: Progress = False,
) -> Any:
    """The basic reproduction number, by the next-generation matrix. Batched like `simulate`.

    With repeating pulses or a stated `period` it is the periodic threshold. Any other model that
    depends on time is taken as it is at the time `at`, by default 0. A member of a batch that has
    no R0 is NaN, with a warning. A single one raises.
    """
    model = load_model(model)
    check_infections(model)
    time, batch, options = as_time(at), as_batch(model, values), SolveOptions()
    warn_of_unstated_period(model, at)
    with tracking(progress, "R0", batch.size) as advance:
        numbers, status = r0_batch(model, batch, time, options, on_progress=advance)
    if not batch.shape and np.isnan(numbers[0]):
        raise SolveError(f"{model.name} has no R0: {TROUBLES[status[0]]}")
    if status.any():
        found = zip(*np.unique(status[status > 0], return_counts=True), strict=True)
        among = f"for {{:,}} of {batch.size:,} members, " if batch.shape else ""
        warn("; ".join(among.format(count) + TROUBLES[code] for code, count in found))
    return batch.unflatten(numbers)[()]


def pure_r0(model: ModelLike, values: Values | None = None, *, at: Time = 0.0) -> jax.Array:
    """One member's R0, or NaN. `jit`, `vmap`, `grad`, `jacfwd` and `hessian` work round it."""
    model = load_model(model)
    check_infections(model)
    program = jitted(partial(_differentiable_r0, template(model), SolveOptions().backend))
    return program(traceable_values(model, values), at)


def _differentiable_r0(model: Model, backend: str, values: Values, t: Time) -> jax.Array:
    """R0 at the time `t`, or the periodic threshold."""

    def number(derivatives: bool, inputs: tuple[Values, Time]) -> jax.Array:
        return _resting(model, *inputs, derivatives).r0

    inputs = jax.tree.map(lambda x: jnp.asarray(x, float), (dict(values), t))
    return differentiable(partial(number, False), partial(number, True), backend)(inputs)


def r0_batch(
    model: Model,
    batch: Batch,
    at: float,
    options: SolveOptions | None = None,
    on_progress: OnProgress = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's R0, and how the search for its disease-free state ended."""
    # Where the state is small enough to carry along, one program serves `analyze` too.
    member = _resting if is_periodic(model) or layout_of(model).size() <= 16 else r0_and_status
    number, status, *_ = map_batch(member, model, batch, at, options, on_progress=on_progress)
    return np.asarray(number), np.asarray(status)


def at_rest(model: Model, batch: Batch, at: float) -> Resting[np.ndarray]:
    return jax.tree.map(np.asarray, map_batch(_resting, model, batch, at))


def warn_of_unstated_period(model: Model, at: float | None) -> None:
    if at is None and dependence(model).seasonal and model.period is None:
        warn(
            f"{model.name} looks seasonal but states no `period`, so this is R0 under the rates at "
            "t = 0. State the period for the periodic threshold, or give the time as `at`"
        )


def in_bounds(model: Model, values: Values) -> jax.Array:
    return ~dynamics.bad_values(model, values).any()


def r0_and_status(
    model: Model, values: Values, t: Time, derivatives: bool = False
) -> tuple[jax.Array, jax.Array]:
    return _resting(model, values, t, derivatives)[:2]


def _resting(
    model: Model, values: Values, t: Time, derivatives: bool = False
) -> Resting[jax.Array]:
    cycle = Cycle(model, values, t) if is_periodic(model) else None
    state, jacobian, status = (
        cycle.disease_free(derivatives) if cycle else disease_free(model, values, t, derivatives)
    )
    number, monodromy, scale = jnp.zeros(()), jnp.zeros(1), jnp.zeros(())
    if cycle and model.infected:
        number, monodromy, scale = cycle.threshold(state)
    elif entry_states(model):
        number = reproduction_number(model, t, state, values)
    status = jnp.where(in_bounds(model, values), status, Rest.UNSOLVED.value)
    status = jnp.where(jnp.isnan(number) & (status < Rest.RESTLESS), Rest.UNSOLVED.value, status)
    # A product, so that the derivatives of a failed member are NaN too.
    number *= jnp.where(status < Rest.RESTLESS, 1, jnp.nan)
    jacobian = jacobian if jacobian.size else jnp.zeros(1)
    rest = (cycle.period, jacobian, monodromy, scale) if cycle else ()
    return Resting(number, status, pack(state, layout_of(model).states), rest)
