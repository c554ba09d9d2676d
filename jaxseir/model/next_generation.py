"""The next-generation matrix of van den Driessche and Watmough (2002). All traceable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.core.errors import Code, InputError
from jaxseir.model.dependence import dependence
from jaxseir.model.dynamics import Instant, is_infection
from jaxseir.model.layout import pack
from jaxseir.model.matrices import eliminate, perron_root, product
from jaxseir.model.parts import State, Time, Values
from jaxseir.model.routes import links
from jaxseir.model.spec import ModelSpec, layout_of


class Generation(NamedTuple):
    """The spectral radius of F V⁻¹, and which of the method's assumptions fail.

    The rates `jump` if the first case changes them by a step. F and V are `improper` if they have
    entries of the wrong sign.
    """

    number: jax.Array
    jumps: jax.Array
    improper: jax.Array


def infected_states(model: ModelSpec) -> list[str]:
    return list(layout_of(model).states_of(model.infected))


def entry_states(model: ModelSpec) -> set[str | None]:
    """The states that new infections arrive in."""
    flows = model.flows.values()
    return {*model.new_infections, *(flow.target for flow in flows if is_infection(model, flow))}


def check_infections(model: ModelSpec, what: str = "R0") -> None:
    if not model.infected:
        raise InputError(
            f"{what} needs to know which compartments are `infected`",
            code=Code.MISSING,
            field="infected",
        )
    if not entry_states(model):
        remedy = "Give `new_infections`" if model.equations else "Mark a flow with infection=True"
        raise InputError(
            f"{what} needs to know which terms are new infections. {remedy}",
            code=Code.MISSING,
            field="model",
        )


def without_infection(model: ModelSpec, state: State) -> State:
    """The infected put back among those they were infected from, in proportion, or removed."""
    if layout_of(model).named:
        return _without_infection_by_entry(model, state)
    cleared = dict(state)
    for name in infected_states(model):
        origins = _origins(model, name.split(".")[0])
        whole = sum(state[origin] for origin in origins)
        for origin in origins:
            part = state[origin] / jnp.where(whole > 0, whole, 1) if len(origins) > 1 else 1
            cleared[origin] += state[name] * jnp.where(whole > 0, part, 1 / len(origins))
        cleared[name] = jnp.zeros_like(state[name])
    return cleared


def nearly_none(model: ModelSpec, t: Time, state: State, values: Values) -> jax.Array:
    """How many infected to differentiate at: 0, or a trace if a term like I^0.5 is NaN at 0."""
    state, values = lax.stop_gradient((state, dict(values)))
    ones = jax.tree.map(jnp.ones_like, state)
    pushed = jax.jvp(lambda state: Instant(model, t, state, values).derivative, (state,), (ones,))[
        1
    ]
    total = jnp.sum(pack(pushed, layout_of(model).states))
    return jnp.where(jnp.isfinite(total), 0, a_trace(total))


def a_trace(like: jax.Array) -> float:
    """So few infected that no smooth rate is changed by them."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


def next_generation(model: ModelSpec, t: Time, state: State, values: Values) -> Generation:
    """In a state that is free of disease. On the edge of a branch, the infected side counts."""
    none, branches = pack(state, infected_states(model)), dependence(model).branches
    trace = a_trace(none) if branches else nearly_none(model, t, state, values)
    new, out = jax.jacfwd(lambda x: rates(model, t, state, values, x))(none + trace)
    apart = ~np.eye(len(none), dtype=bool)
    noise = float(jnp.finfo(none.dtype).eps) ** 0.5 * jnp.max(jnp.abs(new) + jnp.abs(out), 0)
    improper = jnp.any((new < -noise) | (jnp.where(apart, out, -out) > noise))
    if not branches:
        return Generation(_radius(model, new, out), jnp.array(False), improper)
    # A step is a slope as vast as the trace is faint.
    gained, lost = steps_at_no_infection(model, t, state, values)
    lost = jnp.where(apart, jnp.minimum(lost, 0), lost)
    number = _radius(model, new + gained / trace, out + lost / trace)
    jumps = jnp.any((gained != 0) | (lost != 0))
    return Generation(jnp.where(jumps & (number < trace**0.5), 0, number), jumps, improper)


def steps_at_no_infection(
    model: ModelSpec, t: Time, state: State, values: Values
) -> tuple[jax.Array, jax.Array]:
    """How far `rates` jump as each infected state, in a column, gets its first trace."""
    state, values = lax.stop_gradient((state, dict(values)))
    none = pack(state, infected_states(model))
    seeds = np.eye(len(none) + 1, len(none), -1) * a_trace(none)
    both = jax.vmap(lambda x: rates(model, t, state, values, x))(jnp.asarray(seeds, none.dtype))
    new, out = ((each[1:] - each[0]).T for each in both)
    least = a_trace(none) ** 0.25
    return jnp.where(jnp.abs(new) > least, new, 0), jnp.where(jnp.abs(out) > least, out, 0)


def effective_reproduction_number(
    model: ModelSpec, t: Time, state: State, values: Values
) -> jax.Array:
    """The cases that a case would cause if the per capita rates stayed as they are now.

    That is R0·S/N under βSI/N, and 1 at any endemic equilibrium. F and V take their pattern from
    the same people without the infection, and each row is scaled to give the present rate.
    """
    check_infections(model, "Rt")
    present = pack(state, infected_states(model))
    numbers = jnp.finfo(present.dtype)
    trace = jnp.full_like(present, float(numbers.tiny) ** 0.45)
    present = jnp.maximum(present, float(numbers.tiny) ** 0.25)
    cleared = without_infection(model, state)
    matrices, bases = jax.jacfwd(
        lambda x: (rates(model, t, cleared, values, x),) * 2, has_aux=True
    )(trace)
    actual = rates(model, t, state, values, present)

    def scaled(
        matrix: jax.Array, base: jax.Array, now: jax.Array, noise: jax.Array | float
    ) -> jax.Array:
        terms = matrix * (present - trace)
        gap, gross = now - base - terms.sum(1), jnp.abs(base) + jnp.abs(terms).sum(1)
        told = gross > noise
        change = jnp.where(told, gap, 0) / jnp.where(told, gross, 1)
        return matrix + jnp.abs(matrix) * change[:, None]

    # Transitions are found as a difference from new infections, and so carry their rounding.
    noises = 0, numbers.eps**0.4 * jnp.abs(actual[0])
    return _radius(model, *map(scaled, matrices, bases, actual, noises))


def rates(
    model: ModelSpec, t: Time, state: State, values: Values, infected: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """New infections, and the net outflow by all other ways, with these `infected`."""
    names = infected_states(model)
    now = Instant(model, t, state | layout_of(model).unpack(infected, names), values)
    new = pack(now.new_infections, names)
    return new, new - pack(now.derivative, names)


def _radius(model: ModelSpec, new: jax.Array, transitions: jax.Array) -> jax.Array:
    """Only the rows and columns of states that infections arrive in bear on the radius."""
    entries = np.flatnonzero(layout_of(model).mask(infected_states(model), entry_states(model)))
    eps = float(jnp.finfo(new.dtype).eps)
    # A state that nobody leaves is harmless unless it transmits, and then the number is infinite.
    stays = eliminate(transitions, jnp.asarray(np.eye(len(new))[:, entries], new.dtype), eps**2)[0]
    root = perron_root(product(new[entries], stays))
    return jnp.where(root > eps**-1.25, jnp.inf, root)


def _without_infection_by_entry(model: ModelSpec, state: State) -> State:
    """Where compartments differ in their axes, each entry has origins of its own."""
    layout, infected = layout_of(model), infected_states(model)
    others = [name for name in layout.states if name not in infected]
    levels = pack(state, others)
    for name in infected:
        origins = _entry_origins(model, name.split(".")[0], others)
        if origins.any():
            weights = origins * pack(state, others)
            whole = jnp.sum(weights, 1, keepdims=True)
            even = origins / np.maximum(origins.sum(1, keepdims=True), 1)
            parts = jnp.where(whole > 0, weights / jnp.where(whole > 0, whole, 1), even)
            levels += jnp.sum(parts * jnp.ravel(state[name])[:, None], 0)
    cleared = {name: jnp.zeros_like(state[name]) for name in infected}
    return state | cleared | layout.unpack(levels, others)


def _entry_origins(model: ModelSpec, compartment: str, others: list[str]) -> np.ndarray:
    """For each entry of an infected compartment, those of `others` that infection leads from.

    Moves between a compartment's groups, such as ageing, count only where nothing else leads.
    """
    layout = layout_of(model)
    places, size = layout.slices(others), layout.size([compartment])

    def found(between_groups: bool) -> np.ndarray:
        reached = {name: np.zeros((size, layout.size([name])), bool) for name in model.infected}
        reached[compartment] = np.eye(size, dtype=bool)
        origins, count = np.zeros((size, layout.size(others)), bool), 0
        while count < (count := sum(each.sum() for each in reached.values())):
            for flow in model.flows.values():
                source, target = flow.source, flow.target
                if source is None or target is None or target not in reached:
                    continue
                if source == target and not between_groups:
                    continue
                before = reached[target] @ links(layout, source, target).T
                if source in reached:
                    reached[source] |= before
                elif is_infection(model, flow):
                    origins[:, places[source]] |= before
        return origins

    direct = found(False)
    return np.where(direct.any(1, keepdims=True), direct, found(True))


def _origins(model: ModelSpec, compartment: str) -> list[str]:
    """The uninfected compartments from which infection leads to this one."""
    reached, origins = [compartment], []
    for name in reached:
        for flow in model.flows.values():
            if flow.target != name or flow.source in (None, *reached, *origins):
                continue
            if flow.source in model.infected:
                reached.append(flow.source)
            elif is_infection(model, flow):
                origins.append(flow.source)
    return origins
