"""The highest point of an output's curve, wherever the steps and the output times fall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.events import Timeline
from jaxseir.integrate.step import Stepper, Walk, choose
from jaxseir.model.parts import State
from jaxseir.model.switches import Modes


class Summit(NamedTuple):
    """The best so far: about `height`, at `ahead` after the point `(t, y)` of the trajectory."""

    height: jax.Array
    ahead: jax.Array
    t: jax.Array
    y: State
    modes: Modes


Summits = dict[str, Summit]


def first(timeline: Timeline, walk: Walk) -> Summits:
    lowest = jnp.full_like(walk.t, -jnp.inf)
    nothing = Summit(lowest, jnp.zeros_like(walk.t), walk.t, walk.y, timeline.first.modes)
    return dict.fromkeys(timeline.watched, nothing)


def update(timeline: Timeline, best: Summits, old: Walk, new: Walk, modes: Modes) -> Summits:
    """Look at both ends of a step, and between them if the curve turns there."""
    if not best:
        return best
    before, after, h = lax.stop_gradient((old, new, new.t - old.t))
    levels0, rises0 = lax.stop_gradient(_curve(timeline, before.t, before.y, before.slope, modes))
    levels1, rises1 = lax.stop_gradient(_curve(timeline, after.t, after.y, after.slope, modes))
    zero, updated = jnp.zeros_like(h), {}
    for name, summit in best.items():
        fraction, height = _cubic_top(
            levels0[name], levels1[name], h * rises0[name], h * rises1[name]
        )
        turns = (rises0[name] > 0) & (rises1[name] < 0)
        for counts, rival in (
            (h > 0, Summit(levels0[name], zero, old.t, old.y, modes)),
            (h > 0, Summit(levels1[name], zero, new.t, new.y, modes)),
            ((h > 0) & turns, Summit(height, fraction * h, old.t, old.y, modes)),
        ):
            summit = choose(counts & (rival.height > summit.height), rival, summit)
        updated[name] = summit
    return updated


def refine(
    timeline: Timeline, stepper: Stepper, name: str, summit: Summit, end: Walk, modes: Modes
) -> tuple[jax.Array, jax.Array]:
    """The height and the time of the peak, to the solver's accuracy and with their derivatives."""
    field = timeline.field(summit.modes)
    t = summit.t + summit.ahead
    y = stepper.attempt(field, summit.t, t, summit.y, field(summit.t, summit.y)).y

    def curve(t: jax.Array, y: State) -> tuple[jax.Array, jax.Array]:
        levels, rises = _curve(timeline, t, y, field(t, y), summit.modes)
        return levels[name], rises[name]

    def newton_step(t: jax.Array, y: State) -> tuple[jax.Array, jax.Array]:
        """The height of the top, and how far ahead it is."""
        (height, rise), (_, bend) = jax.jvp(curve, (t, y), (jnp.ones_like(t), field(t, y)))
        smooth = (summit.ahead > 0) & (jnp.abs(rise) < -bend * 1e-2 * stepper.span)
        shift = jnp.where(smooth, -rise / jnp.where(smooth, bend, 1), 0)
        return height + jnp.where(smooth, rise * shift / 2, 0), shift

    # From the top itself, a Newton step's derivative is that of the implicit function theorem.
    nearer = lax.stop_gradient(newton_step(*lax.stop_gradient((t, y)))[1])
    t, y = t + nearer, jax.tree.map(lambda level, rate: level + nearer * rate, y, field(t, y))
    height, shift = newton_step(t, y)
    # A pulse at the very end comes after the last step.
    final = timeline.evaluate(end.t, end.y, modes)[1][name]
    return choose(final > height, (final, end.t), (height, t + shift))


def _curve(
    timeline: Timeline, t: jax.Array, y: State, slope: State, modes: Modes
) -> tuple[State, State]:
    return jax.jvp(
        lambda t, y: timeline.evaluate(t, y, modes)[1], (t, y), (jnp.ones_like(t), slope)
    )


def _cubic_top(
    level0: jax.Array, level1: jax.Array, rise0: jax.Array, rise1: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Where on [0, 1] the cubic with these ends is highest, and how high."""
    square = 3 * (level1 - level0) - 2 * rise0 - rise1
    cube = rise0 + rise1 - 2 * (level1 - level0)
    root = jnp.sqrt(jnp.maximum(square * square - 3 * cube * rise0, 0))
    x = jnp.clip(rise0 / (root - square), 0, 1)
    return x, level0 + x * (rise0 + x * (square + x * cube))
