"""One member's switches and pulses: when the next one comes, and what it does."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.integrate.coordinates import Coordinates
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.jumps import across_jumps
from jaxseir.integrate.solvers import Field
from jaxseir.integrate.step import SolverState, Stepper
from jaxseir.model.dynamics import Instant, parameters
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

    Switches in the `watched` outputs count as events too.
    """

    def __init__(
        self,
        model: Model,
        values: Values,
        coordinates: Coordinates,
        watched: Sequence[str],
        start: jax.Array,
        end: jax.Array,
        y: jax.Array,
    ) -> None:
        self.model, self.values, self.coordinates, self.watched = (
            model,
            values,
            coordinates,
            watched,
        )
        reach = lax.stop_gradient(jnp.maximum(jnp.abs(start), jnp.abs(end)))
        self.rounding = 16 * jnp.finfo(start.dtype).eps * reach
        self._y = lax.stop_gradient(y)
        self._switched = switched = Switched(self._evaluate, start, y)
        # Under `jit` each is traced once, however many stages call it.
        self._derivative = jax.jit(switched.part(lambda both: both[0]))
        self.levels = jax.jit(switched.part(lambda both: both[1]))
        self.upcoming = jax.jit(self._upcoming)
        p = parameters(model, values)
        self._schedules = [_Schedule(pulse, p, self.rounding) for pulse in model.pulses]
        self.eventful, self.curves = bool(switched.first.size or model.pulses), switched.curves

    def first(self, start: jax.Array, resumed: bool) -> Phase:
        """A pulse at the start is still to come, unless the run that is `resumed` ended with it."""
        since = (
            start + self.rounding + jnp.finfo(start.dtype).tiny
            if resumed
            else start - self.rounding
        )
        return Phase(
            self._switched.first, tuple(each.count_until(since) for each in self._schedules)
        )

    def field(self, modes: Modes) -> Field:
        """The derivative, with the switches held."""
        return lambda t, y: self._derivative(t, y, modes)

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
        p, bounds = parameters(self.model, self.values), layout_of(self.model).bounds
        ranges = [limits for schedule in self._schedules for limits in schedule.ranges]
        for change in self.model.changes:
            low, high = bounds.get(change.name, (-np.inf, np.inf))
            ranges += (change.value, low, high), (change.factor, 0 if low >= 0 else -np.inf, np.inf)
            ranges += (change.at, -np.inf, np.inf), (change.until, -np.inf, np.inf)
        given = [
            (value_of(quantity, p), *ends) for quantity, *ends in ranges if quantity is not None
        ]
        if not given:
            return jnp.array(True)
        numbers, *ends = zip(*given, strict=True)
        low, high = np.repeat(ends, [each.size for each in numbers], axis=1)
        flat = jnp.concatenate([*map(jnp.ravel, numbers)])
        return jnp.all((flat >= low) & (flat <= high))

    def _upcoming(self, t: jax.Array, phase: Phase) -> Upcoming:
        times, modes = [], phase.modes
        if modes.size:
            switch, speed = jax.jvp(
                lambda t: self._switched.switches(t, self._y, phase.modes),
                (t,),
                (jnp.ones_like(t),),
            )
            time, modes = self._flip(t, switch, speed.position, modes)
            times.append(time)
        times += [s.time(count) for s, count in zip(self._schedules, phase.counts, strict=True)]
        flat = jnp.concatenate([jnp.ravel(time) for time in times])
        # Of events within rounding of each other, the first declared goes first.
        index = jnp.argmax(flat <= jnp.min(flat) + self.rounding)
        time = jnp.sum(jnp.where(jnp.arange(flat.size) == index, flat, 0))
        return Upcoming(time, index, modes)

    def cross(
        self, stepper: Stepper, state: SolverState, phase: Phase, event: Upcoming
    ) -> tuple[jax.Array, Phase]:
        """The state and the phase after `event`."""
        modes = jnp.where(jnp.arange(phase.modes.size) == event.place, event.modes, phase.modes)
        if not phase.counts:
            return state.y, Phase(modes, ())
        y, counts = self.coordinates.unpack(state.y), []
        now = Instant(self.model, event.time, dict(y), self.values)
        for pulse, count in zip(self.model.pulses, phase.counts, strict=True):
            comes = event.place == modes.size + len(counts)
            for name, level in stepper.after(now, pulse, state).items():
                y[name] = y[name] if level is now.state[name] else jnp.where(comes, level, y[name])
            counts.append(count + comes)
        return self.coordinates.pack(y), Phase(modes, tuple(counts))

    def _evaluate(self, t: jax.Array, y: jax.Array) -> tuple[jax.Array, State]:
        """The derivative, and each watched output summed over groups."""
        now = Instant(self.model, t, self.coordinates.unpack(y), self.values)
        flows = {k: now.output(k) for k in self.coordinates.shapes if k not in now.derivative}
        levels = {name: jnp.sum(now.output(name)) for name in self.watched}
        return self.coordinates.pack(now.derivative | flows), levels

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
        self.rounding, self.listed = rounding, None
        self.ranges: list[tuple[Quantity, float, float]] = [
            (t, -np.inf, np.inf) for t in pulse.at or ()
        ]
        if isinstance(pulse, Pulse):
            least = float(jnp.finfo(rounding.dtype).tiny)
            self.ranges += (
                (pulse.fraction, 0, 1),
                (pulse.amount, 0, np.inf),
                (pulse.every, least, np.inf),
            )
            self.ranges += (pulse.start, -np.inf, np.inf), (pulse.until, -np.inf, np.inf)
        if isinstance(pulse, Pulse) and pulse.at is None:
            self.every = value_of(pulse.every, p)
            self.first = self.every if pulse.start is None else value_of(pulse.start, p)
            self.last = jnp.inf if pulse.until is None else value_of(pulse.until, p)
        else:
            times = [jnp.ravel(value_of(time, p)) for time in pulse.at or ()]
            self.listed = jnp.concatenate([*times, jnp.array([jnp.inf])])
            if not isinstance(pulse.at, Ascending):
                self.listed = jnp.sort(self.listed)

    def count_until(self, time: jax.Array) -> jax.Array:
        if self.listed is not None:
            return jnp.sum(self.listed < time).astype(time.dtype)
        return lax.stop_gradient(jnp.maximum(jnp.ceil((time - self.first) / self.every), 0))

    def time(self, count: jax.Array) -> jax.Array:
        if self.listed is not None:
            return self.listed[count.astype(jnp.int32)]
        time = self.first + count * self.every
        return jnp.where(time <= self.last + self.rounding, time, jnp.inf)
