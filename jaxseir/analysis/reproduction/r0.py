"""R0: for a batch, and as a function that JAX can transform."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.reproduction.carriers import carriers_note, with_carriers
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.invasion import numbers_of, with_state
from jaxseir.analysis.reproduction.oscillation import own_cycles
from jaxseir.analysis.reproduction.resting import TROUBLES, r0_and_status, report_troubles, resting
from jaxseir.analysis.structure import is_periodic
from jaxseir.core.calendar import Moment
from jaxseir.core.errors import warn
from jaxseir.core.options import BACKEND, DeviceLike, SolveOptions
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.dependence import dependence
from jaxseir.model.identity import delayed
from jaxseir.model.model import Model
from jaxseir.model.next_generation import check_infections
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import template
from jaxseir.runtime.batches import Batch, as_batch, as_mapping, map_batch
from jaxseir.runtime.mapping import OnProgress
from jaxseir.runtime.programs import jitted
from jaxseir.simulation.traceable import differentiable, traceable_values


@placing
def r0(
    model: ModelLike,
    values: Values | None = None,
    *,
    of: str | Sequence[str] | None = None,
    state: Values | None = None,
    at: Moment | None = None,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    progress: Progress = False,
) -> Any:
    """The basic reproduction number, by the next-generation matrix. Batched like `simulate`.

    With repeating pulses or a stated `period` it is the periodic threshold. Any other model that
    depends on time is taken as it is at the time `at`, by default 0. A member of a batch that has
    no R0 is NaN, with a warning. A single one raises.

    Args:
        of: Infected compartments, or groups of them such as `"I[delta]"`. The result is then their
            type reproduction number: the cases of these types that one causes, by way of any
            others. Of one strain, that is its own R0. It is infinite if the others are enough to
            keep the infection going.
        state: An equilibrium without `of`, or its `state`, for their invasion number there. A
            compartment that is left out is empty, and `of` is by default all the empty infected.
    """
    model = load_model(model)
    check_infections(model)
    time, batch, options = as_time(at, model.start_date), as_batch(model, values), SolveOptions()
    warn_of_unstated_period(model, at)
    whole = with_carriers(model, batch, time)
    warn_of_carriers(model, whole)
    batch = batch if state is None else with_state(whole, batch, state)
    with tracking(progress, "R0", batch.size) as advance:
        if of is None and state is None:
            numbers, status = r0_batch(whole, batch, time, options, on_progress=advance)
        else:
            numbers, status = numbers_of(whole, batch, of, time, advance)
    report_troubles(batch, numbers, status, f"{model.name} has no R0", TROUBLES)
    return batch.unflatten(numbers)[()]


def pure_r0(model: ModelLike, values: Values | None = None, *, at: Time = 0.0) -> jax.Array:
    """One member's R0, or NaN. `jit`, `vmap`, `grad`, `jacfwd` and `hessian` work round it.

    It is NaN too where the disease-free state is unstable without the infection.
    """
    model = load_model(model)
    check_infections(model)
    given = traceable_values(model, values)
    if dependence(model).may_infect:
        traced = [k for k, v in as_mapping(values).items() if _is_traced(v)]
        known = {k: v for k, v in as_mapping(values).items() if k not in traced}
        time = 0.0 if _is_traced(at) else float(at)
        whole = with_carriers(model, as_batch(model, known), time, traced)
        warn_of_carriers(model, whole)
        model = whole
    program = jitted(partial(_differentiable_r0, template(model), SolveOptions().backend))
    return program(given, at)


def _is_traced(value: object) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))


def _differentiable_r0(model: Model, backend: str, values: Values, t: Time) -> jax.Array:
    """R0 at the time `t`, or the periodic threshold."""

    def number(derivatives: bool, inputs: tuple[Values, Time]) -> jax.Array:
        r0, status = r0_and_status(model, *inputs, derivatives)
        return r0 * jnp.where(status == Rest.UNSTABLE, jnp.nan, 1)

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
    model = with_carriers(model, batch, at)
    # Where the state is small enough to carry along, one program serves `analyze` too.
    member = resting if is_periodic(model) or layout_of(model).size() <= 16 else r0_and_status
    number, status, *_ = map_batch(member, model, batch, at, options, on_progress=on_progress)
    number, status = np.asarray(number), np.asarray(status)
    unstable = np.flatnonzero(status == Rest.UNSTABLE)
    if len(unstable) and not is_periodic(model) and not delayed(model):
        thresholds = own_cycles(model, batch.take(unstable), at).r0
        found = ~np.isnan(thresholds)
        number[unstable[found]], status[unstable[found]] = thresholds[found], Rest.CYCLES
    return number, status


def warn_of_carriers(model: Model, whole: Model) -> None:
    for note in carriers_note(model, whole):
        warn(note)


def warn_of_unstated_period(model: Model, at: Moment | None) -> None:
    if at is None and dependence(model).seasonal and model.period is None:
        warn(
            f"{model.name} looks seasonal but states no `period`, so this is R0 under the rates at "
            "t = 0. State the period for the periodic threshold, or give the time as `at`"
        )
