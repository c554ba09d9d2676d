"""Compartments that carry the infection, though the model does not list them as `infected`.

Those who will relapse are such, and so are a forgotten latent stage and a pathogen in water.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.dormant import dormant
from jaxseir.analysis.reproduction.resting import at_rest
from jaxseir.analysis.reproduction.steady import steady
from jaxseir.model.dependence import dependence
from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.next_generation import a_trace, entry_states
from jaxseir.model.parts import Time, Values
from jaxseir.model.spec import layout_of, unchecked
from jaxseir.model.transforms import derived
from jaxseir.runtime.batches import Batch, map_batch

_RESTING = ".resting"
_PROBES = 16


def with_carriers(model: Model, batch: Batch, at: float, varied: Iterable[str] = ()) -> Model:
    """The model with its carriers among the infected. Values that are `varied` may leave 0.

    A carrier is empty without the infection, is filled by it, and gives rise to more of it.
    """
    if not dependence(model).may_infect or not entry_states(model) or not batch.size:
        return model
    probes = _probes(batch, [name for name in varied if name in model.parameters])
    rest = at_rest(model, probes, at)
    probes = Batch(probes.shape, probes.members | {_RESTING: rest.state})
    links, spare = map(np.asarray, map_batch(_links, dormant(model), probes, at))
    listed = np.isin([*model.compartments], [*model.infected])
    found = listed.copy()
    for member in np.flatnonzero(rest.status < Rest.RESTLESS):
        allowed = links[member] & np.outer(spare[member] | listed, spare[member] | listed)
        found |= _reached(allowed, listed) & _reached(allowed.T, listed)
    if found.sum() == listed.sum():
        return model
    names = tuple(name for name, flag in zip(model.compartments, found, strict=True) if flag)
    whole = derived(model, ("infected", names), lambda: unchecked(model, infected=names))
    return whole if entry_states(whole) else model


def carriers_note(model: Model, whole: Model) -> list[str]:
    names = ", ".join(name for name in whole.infected if name not in model.infected)
    note = (
        f"`infected` leaves out {names}, which the infection fills and which gives rise to more "
        f"of it. So this counts {names} as infected too."
    )
    return [note] if names else []


def _probes(batch: Batch, varied: list[str]) -> Batch:
    """Some members from all over the batch, with those at which each value is least and most."""
    places = {*np.linspace(0, batch.size - 1, _PROBES).astype(int).tolist()}
    for array in batch.members.values():
        if len(array) > 1:
            sums = np.nan_to_num(array.reshape(len(array), -1)).sum(1)
            places |= {int(sums.argmin()), int(sums.argmax())}
    index = np.array(sorted(places))
    zeros = [name for name in varied if not batch.members[name].any()]
    # Each in turn is moved off 0, as one could open a way in that another hides.
    probes = batch.take(np.append(index, np.zeros(len(zeros), int)))
    for place, name in enumerate(zeros, len(index)):
        probes.members[name] = np.zeros((probes.size, *batch.members[name].shape[1:]))
        probes.members[name][place] = 1e-3
    return probes


def _reached(links: np.ndarray, first: np.ndarray) -> np.ndarray:
    reached = first
    while (more := reached | links[:, reached].any(1)).sum() > reached.sum():
        reached = more
    return reached


def _links(model: Model, values: Values, t: Time) -> tuple[jax.Array, jax.Array]:
    """At rest: which compartment, in a column, fills which. And which have nobody to infect."""
    layout, names, values = layout_of(model), [*model.compartments], steady(model, values)
    owners = jnp.array([layout.mask(layout.states, layout.stages[name]) for name in names], float)
    state, first = values[_RESTING], pack(initial_state(model, values), layout.states)
    empty = owners @ jnp.abs(state) <= 1e-9 * (owners @ jnp.abs(first)) + 1e-13 * jnp.max(state)
    infected = np.isin(names, [*model.infected])

    def moved(by: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        levels = state + (a_trace(state) + by) @ owners
        now = Instant(model, t, layout.unpack(levels, layout.states), values)
        return owners @ pack(now.derivative, layout.states), [jnp.sum(m.rate) for m in now.moves]

    slopes, by_move = jax.jacfwd(moved)(jnp.zeros(len(names)))
    noise = 1e-12 * jnp.max(jnp.abs(jnp.diag(slopes)))
    # The search for the resting state holds back those who leave for an infected compartment.
    # If they would go with no contact, they are not susceptible but on their way to disease.
    moves = Instant(model, t, layout.unpack(state, layout.states), values).moves
    leaving, caught = {}, {}
    for move, slope in zip(moves, by_move, strict=True):
        if move.source and move.target in model.infected:
            name = move.source.split(".")[0]
            leaving[name] = leaving.get(name, False) | (slope[names.index(name)] > noise)
            caught[name] = caught.get(name, False) | jnp.any(infected & (slope > 0))
    bound = jnp.array([name in leaving and leaving[name] & ~caught[name] for name in names])
    return slopes > noise, empty | bound
