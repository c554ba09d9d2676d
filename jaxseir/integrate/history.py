"""The recent past of what a model delays: a ring of quartics, one for each step.

Each event leaves a kink in it. A delay lands on the kink a lag later, which leaves a smoother kink,
for a few generations. Between two kinks a delay reads only the steps between them, so the field is
smooth within a step, and the lag has its derivative (Bellen and Zennaro, 2003).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.integrate.crossings import TO_POWERS, weighed
from jaxseir.model.delays import Delays
from jaxseir.model.layout import pack
from jaxseir.model.parts import State

MAX_HISTORY = 2**15
"""The steps that the longest delay may span."""
GENERATIONS = 4
MOST_KINKS = 100
"""With many delays, fewer generations are landed on, so that an event leaves about this many."""
_OPEN = 2**30


class Piece(NamedTuple):
    """A quartic in the share of a step that began at `t0`. `pace` is 1 over its length."""

    t0: jax.Array
    pace: jax.Array
    powers: jax.Array

    def at(self, t: jax.Array) -> jax.Array:
        theta, total = (t - self.t0) * self.pace, self.powers[-1]
        for term in self.powers[-2::-1]:
            total = term + theta * total
        return total


class Pieces(NamedTuple):
    """For each delay, the piece that it reads at some time, and the latest piece."""

    read: tuple[Piece, ...]
    latest: tuple[Piece, ...]


class Ring(NamedTuple):
    """Step n is in row n, modulo their number. Step `length` is to come, and `guess` is its row."""

    rows: jax.Array
    length: jax.Array
    guess: jax.Array


class Kinks(NamedTuple):
    """A ring of `length` kinks, with each one's time, generation and the step that follows it.

    `passed` says how many each delay has landed on.
    """

    times: jax.Array
    generations: jax.Array
    steps: jax.Array
    length: jax.Array
    passed: jax.Array


class Window(NamedTuple):
    """For each delay: whether it reads the time before the start, or else which steps.

    With a `weight`, it follows that share of the present's gap from the guess. That makes a lag of
    0 exact, and the iteration for a short one quick.
    """

    before: jax.Array
    first: jax.Array
    last: jax.Array
    weight: jax.Array


class History:
    """It holds `capacity` steps, a power of 2. Times that differ by `rounding` are one."""

    def __init__(
        self, delays: Delays, capacity: int, start: jax.Array, rounding: jax.Array
    ) -> None:
        self.delays, self.capacity, self.start, self.rounding = delays, capacity, start, rounding
        self.lags, self.shortest = delays.lags, lax.stop_gradient(jnp.min(delays.lags))
        sizes = [math.prod(shape) for shape in delays.shapes.values()]
        self._columns = dict(zip(delays.shapes, 2 + 5 * np.cumsum([0, *sizes]), strict=False))
        self._width, count = 2 + 5 * sum(sizes), len(delays.names)
        few = [n for n in range(1, GENERATIONS + 1) if math.comb(count + n, n) <= MOST_KINKS]
        self._generations = max(few, default=1) + delays.nesting

    def blank(self) -> tuple[Ring, Kinks]:
        whole, zero = jnp.zeros(self.capacity, jnp.int32), jnp.int32(0)
        passed = jnp.zeros(len(self.lags), jnp.int32)
        kinks = Kinks(jnp.full(self.capacity, self.start), whole, whole, zero + 1, passed)
        return Ring(jnp.zeros((self.capacity, self._width)), zero, jnp.zeros(self._width)), kinks

    def window(self, kinks: Kinks) -> Window:
        first, after = (self._at(kinks.steps, kinks.passed + back) for back in (-1, 0))
        last = jnp.where(kinks.passed < kinks.length, after - 1, _OPEN)
        return Window(kinks.passed == 0, first, last, (self.lags <= 0).astype(self.lags.dtype))

    def upcoming(self, kinks: Kinks) -> jax.Array:
        """When each delay reaches its next kink."""
        times = self._at(kinks.times, kinks.passed) + self.lags
        return jnp.where(kinks.passed < kinks.length, times, jnp.inf)

    def kinked(
        self, ring: Ring, kinks: Kinks, t: jax.Array, landed: jax.Array, due: jax.Array
    ) -> tuple[Ring, Kinks]:
        """The ring and the kinks after an event, in which the `landed` delay met one."""
        parent = jnp.max(jnp.where(landed, self._at(kinks.generations, kinks.passed), -1))
        newest = kinks.length - 1
        known = self._at(kinks.times, newest) >= t - self.rounding
        known &= (parent >= 0) & (self._at(kinks.generations, newest) <= parent + 1)
        adds = due & (parent + 1 < self._generations) & ~known
        # With no step since the last kink, the guess stands in for one.
        ring = self._added(ring, adds & (self._at(kinks.steps, newest) == ring.length))
        columns = zip(kinks[:3], (t, parent + 1, ring.length), strict=True)
        times, generations, steps = (
            self._with(column, kinks.length, new, adds) for column, new in columns
        )
        return ring, Kinks(
            times, generations, steps, kinks.length + adds, kinks.passed + (landed & due)
        )

    def restarted(self, ring: Ring, t: jax.Array, levels: State, wanted: jax.Array) -> Ring:
        """With the guess that `levels` will stay as they are."""
        row = self.row(t, jnp.zeros_like(t), {k: [level] * 5 for k, level in levels.items()})
        return ring._replace(guess=jnp.where(wanted, row, ring.guess))

    def row(self, t0: jax.Array, pace: jax.Array, samples: dict[str, list[jax.Array]]) -> jax.Array:
        """From what is delayed, at the first five `NODES` of a step."""
        parts = {"t0": t0, "pace": pace}
        for name in self.delays.shapes:
            first, *later = samples[name][:5]
            rises = [each - first for each in later]
            parts[f".{name}"] = jnp.stack([first, *(weighed(w[1:], rises) for w in TO_POWERS[1:])])
        return pack(parts, parts)

    def written(self, ring: Ring, row: jax.Array, guess: jax.Array, done: jax.Array) -> Ring:
        """With a better `guess` at this step, or with the step `done` and going on as the guess."""
        return self._added(ring._replace(guess=jnp.where(guess | done, row, ring.guess)), done)

    def is_full(self, ring: Ring, t: jax.Array) -> jax.Array:
        """Whether a step that may be read at `t` or later is about to be lost."""
        oldest = ring.length + 3 - self.capacity
        return (oldest > 0) & (self._begins(ring, oldest) > t - jnp.max(self.lags))

    def pieces(self, ring: Ring, window: Window, t: jax.Array) -> Pieces:
        steps = self._find(ring, window.first, window.last, t - self.lags + self.rounding)
        names = self.delays.names
        read = tuple(self.piece(ring, name, steps[at]) for at, name in enumerate(names))
        latest = {name: self.piece(ring, name, ring.length) for name in self.delays.shapes}
        return Pieces(read, tuple(latest[name] for name in names))

    def values(self, pieces: Pieces, window: Window, t: jax.Array) -> Sequence[jax.Array]:
        """What each delay reads, less its weight of the guess at the present."""
        return [
            read.at(t - self.lags[at]) - window.weight[at] * latest.at(t)
            for at, (read, latest) in enumerate(zip(*pieces, strict=True))
        ]

    def past(self, ring: Ring, t: jax.Array, name: str, lag: jax.Array) -> jax.Array:
        """For outputs and pulses, which read no further than the last step."""
        then = t - lag
        step = self._find(ring, jnp.int32(0), ring.length, then + self.rounding)
        before = then < self.start - self.rounding
        given = self.delays.before(name, jnp.where(before, then, self.start))
        return jnp.where(before, given, self.piece(ring, name, step).at(then))

    def piece(self, ring: Ring, name: str, step: jax.Array) -> Piece:
        shape, row = self.delays.shapes[name], step & (self.capacity - 1)

        def columns(first: int, count: int) -> jax.Array:
            corner = row, jnp.int32(first)
            kept = lax.dynamic_slice(ring.rows, corner, (1, count), allow_negative_indices=False)
            return jnp.where(step == ring.length, ring.guess[first : first + count], kept[0])

        powers = columns(self._columns[name], 5 * math.prod(shape))
        t0, pace = columns(0, 2)
        return Piece(t0, pace, powers.reshape(5, *shape))

    def _find(self, ring: Ring, first: jax.Array, last: jax.Array, t: jax.Array) -> jax.Array:
        """The latest of these steps that began by `t`, or else the first."""
        last, ring = jnp.minimum(last, ring.length), lax.stop_gradient(ring)
        first = jnp.minimum(jnp.maximum(first, ring.length + 1 - self.capacity), last)

        def halve(ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = ends
            middle = (low + high + 1) >> 1
            begun = (self._begins(ring, middle) <= lax.stop_gradient(t)) | (middle == low)
            return jnp.where(begun, middle, low), jnp.where(begun, high, middle - 1)

        return lax.while_loop(lambda ends: jnp.any(ends[0] < ends[1]), halve, (first, last))[0]

    def _begins(self, ring: Ring, steps: jax.Array) -> jax.Array:
        kept = ring.rows.at[steps & (self.capacity - 1), 0].get(**_WITHIN)
        return jnp.where(steps == ring.length, ring.guess[0], kept)

    def _added(self, ring: Ring, wanted: jax.Array) -> Ring:
        """With the guess as a step, and as the guess at the next. A write may copy all the rows."""
        place = ring.length & (self.capacity - 1)
        rows = lax.dynamic_update_index_in_dim(
            ring.rows, ring.guess, place, 0, allow_negative_indices=False
        )
        return Ring(rows, ring.length + wanted, ring.guess)

    def _at(self, column: jax.Array, places: jax.Array) -> jax.Array:
        return column.at[places & (self.capacity - 1)].get(**_WITHIN)

    def _with(
        self, table: jax.Array, place: jax.Array, new: jax.Array, wanted: jax.Array
    ) -> jax.Array:
        place &= self.capacity - 1
        old = lax.dynamic_index_in_dim(table, place, 0, False, allow_negative_indices=False)
        new = jnp.where(wanted, new, old).astype(table.dtype)
        return lax.dynamic_update_index_in_dim(table, new, place, 0, allow_negative_indices=False)


_WITHIN = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
