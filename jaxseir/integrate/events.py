"""One member's switches and pulses: when the next one comes, and what it does."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.jumps import across_jumps
from jaxseir.integrate.solvers import Field
from jaxseir.integrate.step import SolverState, Stepper
from jaxseir.model.dynamics import Instant, parameters
from jaxseir.model.matrices import choose
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Ascending, Pulse, Quantity, Reset, State, Values, value_of
from jaxseir.model.spec import layout_of
from jaxseir.model.switches import Modes, Switch, Switched


class Phase(NamedTuple):
    """The mode of each switch, and how many times each pulse has come."""

    modes: Modes
    counts: tuple[jax.Array, ...]


class Upcoming(NamedTuple):
    """The next event: its time, its place among all of them, and the modes if all switched."""

    time: jax.Array
    place: jax.Array
    modes: Modes


class Timeline:
    """A member's dynamics between events, and the events.

    `y` is a state plus the amount moved by each of the flows in `counted`. Switches in the
    `watched` outputs count as events too.
    """

    def __init__(
        self,
        model: Model,
        values: Values,
        counted: Sequence[str],
        watched: Sequence[str],
        start: jax.Array,
        end: jax.Array,
        y: State,
    ) -> None:
        self.model, self.values, self.counted, self.watched = model, values, counted, watched
        reach = lax.stop_gradient(jnp.maximum(jnp.abs(start), jnp.abs(end)))
        self.rounding = 16 * jnp.finfo(start.dtype).eps * reach
        self._y = lax.stop_gradient(y)
        self._switched = Switched(self._evaluate, start, y)
        p = parameters(model, values)
        self._schedules = [_Schedule(pulse, p, self.rounding) for pulse in model.pulses]
        counts = tuple(schedule.count_before(start) for schedule in self._schedules)
        self.first = Phase(self._switched.first, counts)
        self.eventful = bool(self.first.modes or self.first.counts)
        self.may_spike = self._switched.may_spike

    def evaluate(self, t: jax.Array, y: State, modes: Modes) -> tuple[State, State]:
        """The derivative, and the level of each watched output, with the switches held."""
        return self._switched(t, y, modes)

    def field(self, modes: Modes) -> Field:
        return lambda t, y: self.evaluate(t, y, modes)[0]

    def step(
        self, stepper: Stepper, state: SolverState, target: jax.Array, modes: Modes
    ) -> tuple[SolverState, Interpolant | None]:
        """Try one step towards `target`, which is no further than the next event."""
        new, interpolant = stepper.step(self.field(modes), state, target)
        if self._switched.may_jump:
            new = new._replace(y=across_jumps(self._switched, state, new, modes))
        return new, interpolant

    def valid(self) -> jax.Array:
        """Whether the sizes and times that came from parameters are in range."""
        p, valid = parameters(self.model, self.values), jnp.array(True)
        for schedule in self._schedules:
            valid &= schedule.valid
        for change in self.model.changes:
            low, high = layout_of(self.model).bounds.get(change.name, (-jnp.inf, jnp.inf))
            valid &= _between(change.value, p, low, high) & _between(change.at, p, -jnp.inf)
            valid &= _between(change.factor, p, 0 if low >= 0 else -jnp.inf)
            valid &= _between(change.until, p, -jnp.inf)
        return valid

    def upcoming(self, t: jax.Array, phase: Phase) -> Upcoming:
        switches, speeds = jax.jvp(
            lambda t: self._switched.switches(t, self._y, phase.modes), (t,), (jnp.ones_like(t),)
        )
        flips = [
            self._flip(t, switch, speed.position, mode)
            for switch, speed, mode in zip(switches, speeds, phase.modes, strict=True)
        ]
        times = [time for time, _ in flips]
        times += [s.time(count) for s, count in zip(self._schedules, phase.counts, strict=True)]
        flat = jnp.concatenate([jnp.ravel(time) for time in times])
        # Of events within rounding of each other, the first declared goes first.
        index = jnp.argmax(flat <= jnp.min(flat) + self.rounding)
        time = jnp.sum(jnp.where(jnp.arange(flat.size) == index, flat, 0))
        return Upcoming(time, index, tuple(mode for _, mode in flips))

    def cross(
        self, stepper: Stepper, state: SolverState, phase: Phase, event: Upcoming
    ) -> tuple[State, Phase]:
        """The state and the phase after `event`."""
        modes, place = [], 0
        for old, new in zip(phase.modes, event.modes, strict=True):
            places = place + jnp.arange(old.size).reshape(old.shape)
            modes.append(jnp.where(places == event.place, new, old))
            place += old.size
        y, counts = state.y, []
        now = Instant(self.model, event.time, y, self.values)
        for pulse, count in zip(self.model.pulses, phase.counts, strict=True):
            comes = event.place == place + len(counts)
            y = choose(comes, stepper.after(now, pulse, state), y)
            counts.append(count + comes)
        return y, Phase(tuple(modes), tuple(counts))

    def _evaluate(self, t: jax.Array, y: State) -> tuple[State, State]:
        now = Instant(self.model, t, y, self.values)
        derivative = now.derivative | {name: now.output(name) for name in self.counted}
        return derivative, {name: jnp.sum(now.output(name)) for name in self.watched}

    def _flip(
        self, t: jax.Array, switch: Switch, speed: jax.Array, mode: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """When a switch next changes its mode, and to what."""
        edge = jnp.where(speed > 0, switch.high, switch.low)
        arrives = (speed != 0) & jnp.isfinite(edge) & jnp.isfinite(switch.position)
        wait = jnp.where(arrives, edge - switch.position, 0) / jnp.where(arrives, speed, 1)
        # A switch that depends on another can be left behind when that one jumps.
        beyond = jnp.maximum(switch.low - switch.position, switch.position - switch.high)
        overdue = (switch.fresh != mode) & (beyond >= 4 * self.rounding * jnp.abs(speed))
        overdue &= (beyond > 0) | (speed == 0)
        time = jnp.where(overdue, t, jnp.where(arrives, t + wait, jnp.inf))
        return time, lax.stop_gradient(jnp.where(overdue, switch.fresh, mode + jnp.sign(speed)))


class _Schedule:
    """The times of one pulse."""

    def __init__(self, pulse: Pulse | Reset, p: Names, rounding: jax.Array) -> None:
        self.rounding, self.listed, self.valid = rounding, None, jnp.array(True)
        if isinstance(pulse, Pulse):
            self.valid = _between(pulse.fraction, p, 0, 1) & _between(pulse.amount, p, 0)
        if isinstance(pulse, Pulse) and pulse.at is None:
            self.every = value_of(pulse.every, p)
            self.first = self.every if pulse.start is None else value_of(pulse.start, p)
            self.last = jnp.inf if pulse.until is None else value_of(pulse.until, p)
            self.valid &= (self.every > 0) & ~jnp.isnan(self.first + self.last)
        else:
            times = [jnp.ravel(value_of(time, p)) for time in pulse.at or ()]
            self.listed = jnp.concatenate([*times, jnp.array([jnp.inf])])
            if not isinstance(pulse.at, Ascending):
                self.listed = jnp.sort(self.listed)
            self.valid &= ~jnp.any(jnp.isnan(self.listed))

    def count_before(self, start: jax.Array) -> jax.Array:
        start = start - self.rounding
        if self.listed is not None:
            return jnp.sum(self.listed < start).astype(start.dtype)
        return lax.stop_gradient(jnp.maximum(jnp.ceil((start - self.first) / self.every), 0))

    def time(self, count: jax.Array) -> jax.Array:
        if self.listed is not None:
            return self.listed[count.astype(jnp.int32)]
        time = self.first + count * self.every
        return jnp.where(time <= self.last + self.rounding, time, jnp.inf)


def _between(quantity: Quantity, p: Names, low: float, high: float = jnp.inf) -> jax.Array:
    if quantity is None:
        return jnp.array(True)
    value = value_of(quantity, p)
    return jnp.all((value >= low) & (value <= high))
