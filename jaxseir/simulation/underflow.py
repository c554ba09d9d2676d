"""Catch an infection that sank below the smallest float, and so could not come back."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.integrate.member import Solution
from jaxseir.integrate.status import Status
from jaxseir.model.dynamics import Instant, initial_state
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, Values
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import map_members

_FINAL = "final."


def flag_lost_infections(model: Model, batch: Batch, end: float, solution: Solution) -> None:
    """Fail, in place, members in which something that decayed to exactly 0 would now be growing."""
    if all(level.all() for level in solution.final.values()):
        return
    emptied = [[p.source] if isinstance(p, Pulse) else p.levels for p in model.pulses]
    names = [n for n in model.infected or model.compartments if not any(n in e for e in emptied)]
    vanished = np.zeros(batch.size, bool)
    for name in names:
        vanished |= _empty(np.asarray(solution.final[name])) & ~_empty(batch.members[name])
    if not vanished.any():
        return
    index = np.flatnonzero(vanished)
    final = {_FINAL + name: np.asarray(level)[index] for name, level in solution.final.items()}

    def coupling(values: Values, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The Jacobian among the compartments that are empty now, and which began occupied."""
        own = {name: values[name] for name in model._defaults}
        state = initial_state(model, own | {s: values[_FINAL + s] for s in model._states})
        states = [state for name in names for state in model._stage_names[name]]

        def slope(levels: jax.Array) -> jax.Array:
            now = Instant(model, end, state | dict(zip(states, levels, strict=True)), own)
            return jnp.stack([now.slope[name] for name in states])

        levels = jnp.stack([state[name] for name in states])
        seeded = jnp.stack([initial_state(model, own)[name] for name in states]).ravel() > 0
        jacobian, empty = jax.jacfwd(slope)(levels).reshape(levels.size, -1), levels.ravel() == 0
        return jnp.where(empty & empty[:, None], jacobian, 0), seeded & empty

    members = batch.take(index).members | final
    jacobians, reached = map_members(("underflow", model._structure), coupling, members, end)
    for _ in range(reached.shape[1]):
        reached |= np.any((jacobians != 0) & reached[:, None, :], axis=2)
    block = np.nan_to_num(jacobians * reached[:, None, :], posinf=0, neginf=0)
    growth = np.linalg.eigvals(block).real.max(axis=1)
    lost = index[growth > 1e-9 * np.abs(block).max(axis=(1, 2))]
    solution.status[lost] = Status.UNDERFLOW
    for numbers in jax.tree.leaves(solution[:4]):
        numbers[lost] = np.nan


def _empty(levels: np.ndarray) -> np.ndarray:
    return ~np.any(levels.reshape(len(levels), -1), axis=1)
