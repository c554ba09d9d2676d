"""The next-generation matrix of van den Driessche and Watmough (2002)."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxseir.model.dynamics import Instant
from jaxseir.model.parts import State, Values

if TYPE_CHECKING:
    from jaxseir.model.model import Model


def effective_reproduction_number(
    model: "Model", t: Any, state: State, values: Values
) -> jax.Array:
    """The spectral radius of F V⁻¹ in this state."""
    names = [stage for name in model.infected for stage in model._stage_names[name]]
    infected, unravel = ravel_pytree([state[name] for name in names])

    def rates(infected: jax.Array) -> tuple[jax.Array, jax.Array]:
        now = Instant(model, t, state | dict(zip(names, unravel(infected), strict=True)), values)
        new = ravel_pytree([now.new_infections[name] for name in names])[0]
        return new, new - ravel_pytree([now.slope[name] for name in names])[0]

    new, transitions = jax.jacfwd(rates)(infected)
    return jnp.max(jnp.abs(jnp.linalg.eigvals(jnp.linalg.solve(transitions, new))))
