"""Comparisons of the state: a step is cut where one turns, and it then changes side or slides."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate import crossings
from jaxseir.integrate.controller import Tolerance
from jaxseir.integrate.field import Field, Held
from jaxseir.integrate.sliding import DUE, Sides, only_if
from jaxseir.integrate.step import SolverState, Trial
from jaxseir.model.switches import Holding, uneven

NONE = -1
"""In place of the margin that a step was cut at."""


class Thresholds:
    """Watches each comparison's margin and, for each slot, how far its share is from 0 and 1."""

    def __init__(self, field: Field, closed: jax.Array) -> None:
        self.field, self.closed, self.count = field, closed, len(closed)
        numbers = jnp.finfo(jnp.result_type(float))
        self.eps, self.tiny = float(numbers.eps), float(numbers.tiny)
        self.same = self.eps**0.6
        """Numbers that differ by this share are taken for one."""

    def cut(self, trial: Trial, held: Held) -> tuple[Trial, jax.Array]:
        """The trial as far as its first crossing, and which margin that is of."""
        curve, sides = trial.curve._replace(stages=None), _sides(held)
        still = lax.stop_gradient(curve)

        def watched(theta: jax.Array) -> jax.Array:
            return self._watched(curve.t0 + theta * curve.h, curve.level(theta), held)

        spread = jnp.abs(still.y0) + jnp.abs(still.change)
        moves = jnp.abs(still.t0) + still.h, spread * jnp.asarray(uneven(spread.size), spread.dtype)
        margins, sizes = lax.stop_gradient(
            jax.jvp(lambda t, y: self.field.margins(t, y, held), (still.t0, still.y0), moves)
        )
        noise = 8 * self.eps * (jnp.abs(sizes) + jnp.abs(margins))
        noise = jnp.where(jnp.isfinite(noise), noise, 0) + self.tiny**0.5
        first = lax.stop_gradient(watched(jnp.zeros_like(still.h)))
        # After a crossing, rounding may leave a margin on either side of 0.
        own, slack = first[: self.count], noise + lax.stop_gradient(sides.slack)
        floor = jnp.where(sides.slack == DUE, own + noise, jnp.where(own < slack, own - slack, 0))
        floor = jnp.pad(floor, (0, len(first) - self.count))
        noise = jnp.pad(noise, (0, len(first) - self.count), constant_values=self.same / 4)

        def above(theta: jax.Array) -> jax.Array:
            return watched(theta) - floor

        within = crossings.bracket(above, first - floor, noise, trial.ratio <= 1)

        def shortened() -> tuple[Trial, jax.Array]:
            theta, place = crossings.root(above, within, noise, self.count)
            short = curve.until(theta)
            y, rise = jax.jvp(curve.level, (theta,), (jnp.ones_like(theta),))
            # What has run out is exactly 0, or it could grow from a rounding error.
            y -= lax.stop_gradient(jnp.where(jnp.abs(y) <= 64 * self.eps * spread, y, 0))
            slope = jnp.where(
                curve.h > 0, rise / jnp.where(curve.h > 0, curve.h, 1), trial.derivative
            )
            ended = {"t": short.t0 + short.h, "y": y, "derivative": slope, "curve": short}
            return trial._replace(landing=jnp.array(True), **ended), place

        return only_if(within.found, shortened, (trial._replace(curve=curve), jnp.int32(NONE)))

    def turned(
        self, state: SolverState, held: Held, place: jax.Array, tolerance: Tolerance
    ) -> tuple[Sides, jax.Array]:
        """The sides after the margin at `place` has crossed, and whether a slide found no slot."""
        t, y, slope, held = lax.stop_gradient((state.t, state.y, state.derivative, held))
        sides, own = _sides(held), jnp.arange(self.count) == place
        spread = lax.stop_gradient(jnp.abs(y) + tolerance.atol / tolerance.rtol)
        same, alike, along = self._twins(t, y, held, own, spread)
        beyond = along ^ jnp.any(own & sides.holds)
        # Any other that is at its threshold crosses next, with its own derivative, even if this
        # crossing turns the state back.
        due = alike & (sides.holds != beyond)
        if self.count > 1:
            due |= self._arrived(t, y, slope, held) & jnp.any(own & (sides.slack != DUE))
        slack = jnp.where(same, 0, jnp.where(due, DUE, sides.slack))
        crossed = Sides(jnp.where(same, beyond, sides.holds), sides.slot, slack)
        if not self.field.slides:
            return crossed, jnp.array(False)

        over = held._replace(sides=sides._replace(holds=jnp.where(alike, beyond, sides.holds)))
        motion = jnp.ones_like(t), self.field.derivative(t, y, over)
        rates = jax.jvp(lambda t, y: self.field.margins(t, y, over), (t, y), motion)[1]
        slides, taken = jnp.any(own & jnp.where(beyond, rates < 0, rates > 0)), sides.members.any(1)
        joins = alike & slides & ~taken.all()
        slot = jnp.where(joins, jnp.argmin(taken).astype(jnp.int32), sides.slot)

        share = place - self.count
        leaves = (share >= 0) & (sides.slot == share % sides.slots)
        holds = jnp.where(joins, beyond, crossed.holds) ^ (leaves & (share >= sides.slots))
        slack = lax.stop_gradient(tolerance.rtol * self.field.sizes(t, y, held, spread))
        slack = jnp.where(leaves, slack, jnp.where(joins, 0, crossed.slack))
        after = Sides(holds, jnp.where(leaves, -1, slot), slack)
        return after, slides & taken.all()

    def refreshed(
        self, t: jax.Array, y: jax.Array, held: Held, before: tuple[jax.Array, Held]
    ) -> Sides:
        """Each comparison whose margin has jumped since `before` is on the side where it now is."""
        t, y, held, before = lax.stop_gradient((t, y, held, before))
        margins = self.field.margins(t, *before)
        sizes = self.field.sizes(t, *before, jnp.abs(before[0])) + jnp.abs(margins)
        return self.kept(t, y, held, margins, self.same * sizes)

    def kept(
        self, t: jax.Array, y: jax.Array, held: Held, near: jax.Array, within: jax.Array
    ) -> Sides:
        """The sides whose margins are `within` so much of `near`, with the others read afresh."""
        sides = _sides(held)
        found = self.field.read(t, y, held, Holding(sides.holds, near, within)).sides
        stays = jnp.abs(found.margin - near) <= within
        return Sides(
            found.holds, jnp.where(stays, sides.slot, -1), jnp.where(stays, sides.slack, 0)
        )

    def _arrived(self, t: jax.Array, y: jax.Array, slope: jax.Array, held: Held) -> jax.Array:
        """Which comparisons have reached their thresholds, as those of equal groups do together."""
        sides = _sides(held)
        margins, rates = jax.jvp(
            lambda t, y: jnp.where(sides.holds, 1, -1) * self.field.margins(t, y, held),
            (t, y),
            (jnp.ones_like(t), slope),
        )
        return (margins <= 0) & (rates < 0) & (sides.slot < 0) & (sides.slack == 0)

    def _watched(self, t: jax.Array, y: jax.Array, held: Held) -> jax.Array:
        sides, margins = _sides(held), self.field.margins(t, y, held)
        margins = jnp.where(sides.holds, margins, -margins)
        margins -= jnp.where((margins == 0) & (sides.holds != self.closed), self.tiny, 0)
        if not self.field.slides:
            return margins

        def room() -> jax.Array:
            shares = self.field.slide(t, y, held).shares
            both = jnp.concatenate([shares, 1 - shares]) + self.same
            return jnp.where(jnp.tile(sides.members.any(1), 2), both, 1)

        shares = only_if(sides.sliding, room, jnp.ones(2 * sides.slots, margins.dtype))
        return jnp.concatenate([jnp.where(sides.slot < 0, margins, 1), shares])

    def _twins(
        self, t: jax.Array, y: jax.Array, held: Held, own: jax.Array, spread: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Which comparisons have the threshold of `own` for any values, which have it for these,
        and which are true on the same side of it."""
        if self.count == 1:
            return own, own, jnp.ones_like(own)

        def margins(t: jax.Array, y: jax.Array, nudge: jax.Array) -> jax.Array:
            return self.field.read(t, y, held, nudge=nudge).sides.margin

        def of_own(each: jax.Array) -> jax.Array:
            return jnp.sum(jnp.where(own, each, 0))

        zero, weights = jnp.zeros_like(t), [uneven(y.size + 1, seed) for seed in (0, 1)]
        levels, linear = jax.linearize(margins, t, y, zero)
        first, second = (
            linear(float(w[0]) * (jnp.abs(t) + 1), jnp.asarray(w[1:], y.dtype) * spread, zero)
            for w in weights
        )

        def in_step(each: jax.Array, sizes: jax.Array) -> jax.Array:
            gap = jnp.abs(each * of_own(first) - first * of_own(each))
            return gap <= self.same * (
                jnp.abs(sizes * of_own(first)) + jnp.abs(first * of_own(sizes))
            )

        alike = (first * of_own(first) != 0) & (_sides(held).slot < 0) & in_step(second, second)
        alike &= in_step(
            levels,
            self.field.sizes(t, y, held, jnp.abs(y))
            + jnp.abs(levels)
            + jnp.abs(linear(t, 0 * y, zero)),
        )
        by_values = linear(zero, 0 * y, zero + 1)
        same = alike & in_step(by_values, by_values)
        return own | same, own | alike, own | (first * of_own(first) > 0)


def _sides(held: Held) -> Sides:
    assert held.sides is not None
    return held.sides
