"""The derivative across a jump that the solver cannot land on, such as a rule for `I > 100`.

Error control takes such a jump in one very short step, which gets the state right. But a change in
the values also moves the jump, and so swaps a moment of the old field for the new. The step's own
derivative knows nothing of that, so it is added here (the saltation term).
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.step import SolverState
from jaxseir.model.parts import State
from jaxseir.model.switches import Modes, Switched


def across_jumps(
    switched: Switched[tuple[jax.Array, State]], old: SolverState, new: SolverState, modes: Modes
) -> jax.Array:
    """`new.y`, with the derivative that it gets from any comparison that turned since `old`."""
    before, after = lax.stop_gradient((old, new))
    sides0, speeds = jax.jvp(
        lambda t, y: switched.sides(t, y, modes),
        (before.t, before.y),
        (jnp.ones_like(before.t), before.derivative),
    )
    sides1 = lax.stop_gradient(switched.sides(after.t, after.y, modes))
    moving = switched.sides(old.t, old.y, modes)
    count = fraction = lead = jnp.zeros_like(before.t)
    for first, last, speed, side in zip(sides0, sides1, speeds, moving, strict=True):
        gap, pace = lax.stop_gradient((first.margin, speed.margin))
        turned = (first.holds != last.holds) & jnp.isfinite(gap / pace + last.margin)
        count += jnp.sum(turned)
        fraction += jnp.sum(jnp.where(turned, gap / (gap - last.margin), 0))
        lead += jnp.sum(jnp.where(turned, side.margin / jnp.where(turned, pace, 1), 0))
    # Comparisons that turn together are one rule that is read in several places.
    fraction, lead = fraction / jnp.maximum(count, 1), lead / jnp.maximum(count, 1)

    # Both derivatives are taken at the crossing, so that a mere bend, as in `min`, adds nothing.
    t, y = jax.tree.map(
        lambda a, b: a + fraction * (b - a), (before.t, before.y), (after.t, after.y)
    )
    field0, field1 = (switched.on_sides(t, y, modes, sides)[0] for sides in (sides0, sides1))

    jump = lax.stop_gradient(field1 - field0)
    return _with_derivative_of(new.y, jnp.where(jnp.isfinite(jump), jump, 0) * lead)


@jax.custom_jvp
def _with_derivative_of(y: jax.Array, extra: jax.Array) -> jax.Array:
    """`y` alone, so a solve that is not differentiated never computes `extra`."""
    return y


@_with_derivative_of.defjvp
def _sum_of_tangents(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _with_derivative_of(*primals), tangents[0] + tangents[1]
