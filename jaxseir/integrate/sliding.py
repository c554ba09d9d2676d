"""Motion along thresholds that the fields on both sides push the state onto (Filippov, 1988).

It is the blend of those fields that keeps each margin where it is. A threshold may be read by
several comparisons, so those that slide are gathered in slots, one for each threshold.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax

from jaxseir.model.matrices import choose, eliminate

MAX_SLIDING = 64
"""The thresholds that the state may slide along at once."""
DUE = -1.0
"""As a `slack`: the comparison is at its threshold, and crosses before time goes on."""

Tree = TypeVar("Tree")
Margins = Callable[[jax.Array, jax.Array], jax.Array]


class Sides(NamedTuple):
    """Whether each comparison is held true, and its slot if it slides, or else -1.

    One that has stopped sliding may seem to dip by its `slack`, as it leaves at a tangent.
    """

    holds: jax.Array
    slot: jax.Array
    slack: jax.Array

    @property
    def slots(self) -> int:
        return min(len(self.slot), MAX_SLIDING)

    @property
    def members(self) -> jax.Array:
        """For each slot, the comparisons in it."""
        return self.slot == jnp.arange(self.slots)[:, None]

    @property
    def sliding(self) -> jax.Array:
        return jnp.any(self.slot >= 0)


class Slide(NamedTuple):
    """For each slot: the share of the time spent on its other side, what that side adds to the
    derivative, its margin, and a column of what that side adds to each margin's rate."""

    shares: jax.Array
    pushes: jax.Array
    margins: jax.Array
    effects: jax.Array


def slide(
    field: Callable[[jax.Array], jax.Array],
    margins: Margins,
    t: jax.Array,
    y: jax.Array,
    sides: Sides,
) -> Slide:
    """`field` takes the sides to hold, and `margins` are positive where a comparison is true."""
    members, base = sides.members, field(sides.holds)
    used, first = members.any(1), jnp.argmax(members, 1)
    pushes = jnp.where(used[:, None], jax.vmap(field)(sides.holds ^ members) - base, 0)

    def own(t: jax.Array, y: jax.Array) -> jax.Array:
        signed = jnp.where(sides.holds, 1, -1) * margins(t, y)
        return jnp.where(used, signed[first], 0)

    levels, rates = jax.jvp(own, (t, y), (jnp.ones_like(t), base))
    effects = jax.vmap(lambda push: jax.jvp(lambda y: own(t, y), (y,), (push,))[1], 0, 1)(pushes)
    effects += jnp.diag(~used)
    return Slide(_solved(effects, -rates), pushes, levels, effects)


def blended(value: Callable[[jax.Array], Tree], sides: Sides, shares: jax.Array) -> Tree:
    """A function of the sides, on average. What cancels to rounding is exactly 0."""
    # Past 0 and 1 it goes on smoothly, so that the end of the slide can be found in a step.
    shares = jnp.clip(shares, -1, 2)

    def mean(base: jax.Array, others: jax.Array) -> jax.Array:
        terms = shares.reshape(-1, *[1] * base.ndim) * (others - base)
        total, size = base + terms.sum(0), jnp.abs(terms).sum(0)
        noise = jnp.abs(total) <= 64 * jnp.finfo(total.dtype).eps * size
        return total - lax.stop_gradient(jnp.where(noise, total, 0))

    return jax.tree.map(mean, value(sides.holds), jax.vmap(value)(sides.holds ^ sides.members))


def observed(
    value: Callable[[jax.Array], Tree], y: jax.Array, sides: Sides, now: Slide, gaps: jax.Array
) -> Tree:
    """Any function of the state, on average, from states that are `gaps` off each threshold."""
    members = sides.members
    gaps = jnp.where(members.any(1), gaps[jnp.argmax(members, 1)], 0)
    aims = gaps * (1 - 2 * jnp.eye(sides.slots + 1, sides.slots, -1, y.dtype))
    moves = jax.vmap(lambda aim: _solved(now.effects, aim - now.margins))(aims) @ now.pushes
    values = jax.vmap(value)(y + lax.stop_gradient(moves))
    shares = jnp.where(now.shares < 0, 0, jnp.where(now.shares > 1, 1, now.shares))
    return jax.tree.map(lambda v: v[0] + jnp.tensordot(shares, v[1:] - v[0], 1), values)


def only_if(wanted: jax.Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Skipped where no lane wants it, under `vmap` too."""
    return lax.cond(
        unvmap_any(wanted), lambda: choose(wanted, compute(), otherwise), lambda: otherwise
    )


def _solved(effects: jax.Array, rates: jax.Array) -> jax.Array:
    """A side that does not push back gets a vast share, of the sign that says where to leave."""
    least = float(jnp.finfo(rates.dtype).tiny) ** 0.2
    return eliminate(effects, rates[:, None], least)[0][:, 0]
