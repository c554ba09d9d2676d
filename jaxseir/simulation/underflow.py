"""Catch an infection that sank below the smallest float, and so could not come back."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch, map_batch
from jaxseir.runtime.mapping import Arrays

_FINAL, _END = "final.", ".end"


def lost_infections(model: Model, batch: Batch, end: np.ndarray, final: Arrays) -> np.ndarray:
    """The members in which something that decayed to exactly 0 would be growing by the `end`."""
    vanished = np.zeros(batch.size, bool)
    if not all(level.all() for level in final.values()):
        for name in _watched(model):
            vanished |= _empty(final[name]) & ~_empty(batch.members[name])
    index = np.flatnonzero(vanished)
    if not index.size:
        return index
    ended = {_FINAL + name: level for name, level in final.items()} | {_END: np.reshape(end, -1)}
    suspects = Batch(batch.shape, batch.members | ended).take(index)
    jacobians, reached = map_batch(_coupling, model, suspects)
    for _ in range(reached.shape[1]):
        reached |= np.any((jacobians != 0) & reached[:, None, :], axis=2)
    block = np.nan_to_num(jacobians * reached[:, None, :], posinf=0, neginf=0)
    growth = np.linalg.eigvals(block).real.max(axis=1)
    return index[growth > 1e-9 * np.abs(block).max(axis=(1, 2))]


def _watched(model: Model) -> list[str]:
    """The compartments that might be infected, but for those that a pulse can empty."""
    emptied = [[p.source] if isinstance(p, Pulse) else p.levels for p in model.pulses]
    return [n for n in model.infected or model.compartments if not any(n in e for e in emptied)]


def _coupling(model: Model, values: Values, _: None) -> tuple[jax.Array, jax.Array]:
    """The Jacobian among the compartments that are empty at the end, and which began occupied."""
    layout = layout_of(model)
    state = initial_state(model, {**values, **{s: values[_FINAL + s] for s in layout.states}})
    names = layout.states_of(_watched(model))

    def derivative(levels: jax.Array) -> jax.Array:
        now = Instant(model, values[_END], state | layout.unpack(levels, names), values)
        return pack(now.derivative, names)

    levels = pack(state, names)
    empty, seeded = levels == 0, pack(initial_state(model, values), names) > 0
    return jnp.where(empty & empty[:, None], jax.jacfwd(derivative)(levels), 0), seeded & empty


def _empty(levels: np.ndarray) -> np.ndarray:
    return ~np.any(levels.reshape(len(levels), -1), axis=1)
