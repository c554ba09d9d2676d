"""`js.extinction`: the chance that an outbreak dies out, by a multitype branching process."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.analysis.arguments import as_time, refuse_periodic
from jaxseir.analysis.options import UNTIL
from jaxseir.analysis.reproduction.carriers import with_carriers
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.r0 import warn_of_carriers
from jaxseir.analysis.reproduction.resting import TROUBLES, at_rest, report_troubles
from jaxseir.core.calendar import Moment, days_since
from jaxseir.core.errors import Code, InputError, in_field, warn
from jaxseir.core.machine import check_memory
from jaxseir.core.options import BACKEND, DeviceLike, SolveOptions
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.dependence import dependence
from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.layout import pack
from jaxseir.model.matrices import eliminate
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.next_generation import a_trace, check_infections, infected_states, nearly_none
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import has_triggers, layout_of
from jaxseir.runtime.batches import Batch, as_batch, map_batch
from jaxseir.runtime.mapping import OnProgress
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import solve

_STATE = ".state"
NEWTON_STEPS = 120
_NO_PROCESS = {
    Rest.IMPORTED: "infection arises even with nobody infected, so it never dies out for good",
    Rest.UNSTABLE: "the disease-free state is unstable even without the infection",
    Rest.JUMPS: "the rates jump between no infection and any at all",
    Rest.IMPROPER: (
        "the rates are not those of cases who infect, move on and recover one by one. Write the "
        "model as flows, with none from a compartment for what it sheds"
    ),
}


class Process(NamedTuple):
    """What one case of the type in a row does, at what rate: beget a type, become one, or end."""

    births: Any
    moves: Any
    ends: Any


@placing
def extinction(
    model: ModelLike,
    values: Values | None = None,
    *,
    until: object = None,
    at: Moment | None = None,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    progress: Progress = False,
) -> Any:
    """The chance that the initial cases and all whom they infect die out. Batched like `simulate`.

    Cases act one by one, at the rates of the disease-free state (Allen and van den Driessche,
    2013). So this is the chance of no major outbreak, and holds while cases are few beside the
    susceptible. A member of a batch that has no such chance is NaN, with a warning.

    Args:
        values: Parameters and initial values. The infected must be counts, not shares.
        until: The time, or date, by which they must have died out. By default, ever.
        at: The time of the initial cases, whose rates are held. By default 0.
    """
    listed = load_model(model)
    check_infections(listed, "the chance of dying out")
    refuse_periodic(listed, "the chance of dying out")
    time, batch = as_time(at, listed.start_date), as_batch(listed, values)
    span = _span(listed, until, time)
    model = with_carriers(listed, batch, time)
    warn_of_carriers(listed, model)
    if at is None and dependence(model).timed:
        warn(f"{model.name} depends on time, and its rates are held as at t = 0. See `at`")
    if has_triggers(model) or dependence(model).thresholds:
        warn(f"{model.name} has a threshold or a trigger. The chance is that without it set off")
    check_memory(48.0 * batch.size * layout_of(model).size(infected_states(model)) ** 2, "rates")
    rest = at_rest(model, batch, time)
    resting = Batch(batch.shape, batch.members | {_STATE: rest.state})
    with tracking(progress, "extinction", batch.size) as advance:
        found = map_batch(_member, model, resting, time, on_progress=None if span else advance)
        process, proper, cases, ever = jax.tree.map(np.asarray, found)
        _check_reading(model, process, cases)
        status = np.where(proper | (rest.status > Rest.GROWS), rest.status, Rest.IMPROPER)
        sound = status <= Rest.GROWS
        each = ever if span is None else _by_time(process, sound, span, advance)
    chances = np.where(sound, np.prod(np.clip(each, 0, 1) ** cases, axis=1), np.nan)
    status = np.where(sound & np.isnan(chances), Rest.UNSOLVED, status)
    lacks = f"{model.name} has no chance of dying out to give"
    report_troubles(batch, chances, status, lacks, {**TROUBLES, **_NO_PROCESS})
    return batch.unflatten(chances)[()]


@in_field("until")
def _span(model: Model, until: object, at: float) -> float | None:
    if (end := UNTIL.check(days_since(model.start_date, until, "until"))) is None:
        return None
    if end < at:
        message = f"until must not come before the initial cases, at t = {at:g}, but is {end:g}"
        raise InputError(message, code=Code.OUT_OF_RANGE)
    return end - at


def _check_reading(model: Model, process: Process, cases: np.ndarray) -> None:
    total = cases.sum(1)
    if np.any(partial := (total > 0) & (total < 1 - 1e-9)):
        raise InputError(
            f"the chance of dying out needs whole cases, but the infected add up to "
            f"{total[partial][0]:g}. Give the model in counts, not shares",
            code=Code.OUT_OF_RANGE,
            field="values",
        )
    if model.equations and np.any(process.moves > 0):
        warn(
            "equations do not say who goes where, so a term that fills one infected compartment "
            "from another is taken as a move. If it is shedding, write the model as flows"
        )


def _member(
    model: Model, values: Values, t: Time
) -> tuple[Process, jax.Array, jax.Array, jax.Array]:
    """The process, whether it is one, the initial cases, and each type's chance to die out."""
    layout, names = layout_of(model), infected_states(model)
    state = layout.unpack(values[_STATE], layout.states)
    none = pack(state, names)
    trace = a_trace(none) if dependence(model).branches else nearly_none(model, t, state, values)

    def rates(infected: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Arrivals that cost no case its place, and all other change."""
        now = Instant(model, t, state | layout.unpack(infected, names), values)
        born = {name: jnp.zeros(layout.shapes[name]) for name in names}
        for name, rate in model.new_infections.items():
            born[name] += layout.store(name, rate(t, now.y, now.p))
        for move in now.moves:
            if move.source not in names and (target := move.target) in names:
                born[target] += move.given(move.rate)
        return pack(born, names), pack(now.derivative, names) - pack(born, names)

    births, change = (each.T for each in jax.jacfwd(rates)(none + trace))
    noise = 1e3 * jnp.finfo(none.dtype).eps * jnp.max(jnp.abs(births) + jnp.abs(change), 1)
    moves, ends = jnp.where(np.eye(len(none), dtype=bool), 0, change), -jnp.sum(change, 1)
    proper = jnp.all((jnp.minimum(births, moves) >= -noise[:, None]) & (ends >= -noise)[:, None])
    process = Process(
        jnp.maximum(births, 0),
        jnp.where(moves > noise[:, None], moves, 0),
        jnp.where(ends > noise, ends, 0),
    )
    return process, proper, pack(initial_state(model, values), names), _ever(process)


def _backward(process: Process, q: jax.Array) -> jax.Array:
    """Kolmogorov's backward equation for `q`, each type's chance to have died out by now."""
    births, moves, ends = process
    return ends * (1 - q) + jnp.sum(moves * (q - q[:, None]) - births * q[:, None] * (1 - q), 1)


def _ever(process: Process) -> jax.Array:
    """Newton's method from 0 rises to the least root (Etessami and Yannakakis, 2009)."""
    eps = float(jnp.finfo(process.ends.dtype).eps)

    def step(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        q, _, count = carry
        slopes = jax.jacfwd(lambda q: _backward(process, q))(q)
        move = eliminate(-slopes, _backward(process, q)[:, None], eps**2)[0][:, 0]
        ahead = jnp.clip(q + move, q, 1)
        return ahead, jnp.any(ahead - q > 4 * eps * ahead) & (count < NEWTON_STEPS), count + 1

    first: tuple[jax.Array, ...] = jnp.zeros_like(process.ends), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1], step, first)[0]


def _by_time(process: Process, sound: np.ndarray, span: float, advance: OnProgress) -> np.ndarray:
    if not span:
        return np.zeros_like(process.ends)
    model = _equation(process.ends.shape[1])
    rates = {k: np.where(sound, v.T, 0).T for k, v in process._asdict().items()}
    save, options = Save(np.array([span]), 0.0, ("q",)), SolveOptions(1e-10, 1e-20)
    return solve(model, as_batch(model, rates), save, options, on_progress=advance).final["q"]


@cache
def _equation(types: int) -> Model:
    def field(_: Time, y: Names, p: Names) -> dict[str, jax.Array]:
        return {"q": _backward(Process(p.births, p.moves, p.ends), y.q)}

    square = np.zeros((types, types))
    parameters = {"births": square, "moves": square, "ends": np.zeros(types)}
    groups = {"type": [f"type{at}" for at in range(types)]}
    return Model.from_vector_field(field, {"q": 0.0}, parameters, groups=groups)
