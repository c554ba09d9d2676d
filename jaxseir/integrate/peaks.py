"""The highest point of an output's curve, wherever the steps and the output times fall."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.field import Field, Held
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.step import SolverState
from jaxseir.model.matrices import choose
from jaxseir.model.parts import State


class Maximum(NamedTuple):
    """The highest so far: about `height`, at the point `(t, y)`, which may be `inside` a step."""

    height: jax.Array
    inside: jax.Array
    t: jax.Array
    y: jax.Array
    held: Held


Maxima = dict[str, Maximum]


def first(field: Field, state: SolverState, held: Held) -> Maxima:
    lowest = jnp.full_like(state.t, -jnp.inf)
    nothing = Maximum(lowest, jnp.array(False), state.t, state.y, field.near(state.t, held))
    return dict.fromkeys(field.watched, nothing)


def update(
    field: Field,
    maxima: Maxima,
    old: SolverState,
    new: SolverState,
    interpolant: Interpolant | None,
    held: Held,
) -> Maxima:
    """Look at both ends of a step, and between them if the curve turns there."""
    if not maxima or interpolant is None:
        return maxima
    before, after, h = lax.stop_gradient((old, new, new.t - old.t))
    levels0, rises0 = _curve(field, before.t, before.y, before.derivative, held)
    levels1, rises1 = _curve(field, after.t, after.y, after.derivative, held)
    updated = {}
    for name, best in maxima.items():
        ends = lax.stop_gradient((levels0[name], levels1[name], h * rises0[name], h * rises1[name]))
        top, height = _cubic_top(*ends)
        inside = (ends[2] > 0) & (ends[3] < 0)
        at_end = ~inside & (ends[1] > ends[0])
        height = jnp.where(inside, height, jnp.maximum(ends[0], ends[1]))
        theta = jnp.where(inside, top, 0)
        t, y = choose(
            at_end, (new.t, new.y), (old.t + theta * interpolant.h, interpolant.level(theta))
        )
        higher = (h > 0) & (height > _raised(field, best.height))
        updated[name] = choose(higher, Maximum(height, inside, t, y, field.near(t, held)), best)
    return updated


def refine(
    field: Field, name: str, best: Maximum, end: SolverState, held: Held, span: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The height and the time of the peak, to the solver's accuracy and with their derivatives."""
    slope, t, y = partial(field.derivative, held=best.held), best.t, best.y

    def curve(t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        levels, rises = _curve(field, t, y, slope(t, y), best.held)
        return levels[name], rises[name]

    def newton_step(t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The height of the top, and how far ahead it is."""
        (height, rise), (_, bend) = jax.jvp(curve, (t, y), (jnp.ones_like(t), slope(t, y)))
        smooth = best.inside & (jnp.abs(rise) < -bend * 1e-2 * span)
        shift = jnp.where(smooth, -rise / jnp.where(smooth, bend, 1), 0)
        return height + jnp.where(smooth, rise * shift / 2, 0), shift

    # From the top itself, a Newton step's derivative is that of the implicit function theorem.
    nearer = lax.stop_gradient(newton_step(*lax.stop_gradient((t, y)))[1])
    t, y = t + nearer, y + nearer * slope(t, y)
    height, shift = newton_step(t, y)
    # A pulse at the very end comes after the last step.
    final = field.levels(end.t, end.y, held)[name]
    return choose(final > _raised(field, height), (final, end.t), (height, t + shift))


def _raised(field: Field, height: jax.Array) -> jax.Array:
    """Peaks that a threshold caps differ only by rounding, and the first of them counts."""
    share = float(jnp.finfo(height.dtype).eps) ** 0.75
    return height if field.switched.sides is None else height * (1 + share * jnp.sign(height))


def _curve(
    field: Field, t: jax.Array, y: jax.Array, derivative: jax.Array, held: Held
) -> tuple[State, State]:
    return jax.jvp(lambda t, y: field.levels(t, y, held), (t, y), (jnp.ones_like(t), derivative))


def _cubic_top(
    level0: jax.Array, level1: jax.Array, rise0: jax.Array, rise1: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Where on [0, 1] the cubic with these ends is highest, and how high."""
    square = 3 * (level1 - level0) - 2 * rise0 - rise1
    cube = rise0 + rise1 - 2 * (level1 - level0)
    root = jnp.sqrt(jnp.maximum(square * square - 3 * cube * rise0, 0))
    x = jnp.clip(rise0 / (root - square), 0, 1)
    return x, level0 + x * (rise0 + x * (square + x * cube))
