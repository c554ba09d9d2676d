"""Events whose times are known beforehand: switches in time, and pulses with `at` or `every`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Ascending, Pulse, Quantity, Reset, value_of
from jaxseir.model.spec import layout_of
from jaxseir.model.switches import Switch


def next_flip(
    t: jax.Array, switch: Switch, speed: jax.Array, mode: jax.Array, rounding: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """When a switch next changes its mode, and to what."""
    edge = jnp.where(speed > 0, switch.high, switch.low)
    arrives = (speed != 0) & jnp.isfinite(edge) & jnp.isfinite(switch.position)
    wait = jnp.where(arrives, edge - switch.position, 0) / jnp.where(arrives, speed, 1)
    # A switch that depends on another can be left behind when that one jumps.
    beyond = jnp.maximum(switch.low - switch.position, switch.position - switch.high)
    overdue = (switch.fresh != mode) & (beyond >= 4 * rounding * jnp.abs(speed))
    overdue &= (beyond > 0) | (speed == 0)
    time = jnp.where(overdue, t, jnp.where(arrives, t + wait, jnp.inf))
    return time, lax.stop_gradient(jnp.where(overdue, switch.fresh, mode + jnp.sign(speed)))


class Schedule:
    """The times of one pulse."""

    def __init__(self, pulse: Pulse | Reset, p: Names, rounding: jax.Array) -> None:
        self.rounding, self.listed = rounding, None
        if isinstance(pulse, Pulse) and pulse.every is not None:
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


def in_range(model: Model, p: Names, lags: jax.Array | None) -> jax.Array:
    """Whether the sizes and times that came from parameters are in range."""
    bounds, least = layout_of(model).bounds, float(jnp.finfo(jnp.result_type(float)).tiny)
    ranges: list[tuple[Quantity, float, float]] = [(lags, 0, np.inf)]
    for pulse in model.pulses:
        ranges += [(t, -np.inf, np.inf) for t in pulse.at or ()]
        if isinstance(pulse, Pulse):
            ranges += (
                (pulse.fraction, 0, 1),
                (pulse.amount, 0, np.inf),
                (pulse.every, least, np.inf),
            )
            ranges += (pulse.start, -np.inf, np.inf), (pulse.until, -np.inf, np.inf)
    for change in model.changes:
        low, high = bounds.get(change.name, (-np.inf, np.inf))
        ranges += (change.value, low, high), (change.factor, 0 if low >= 0 else -np.inf, np.inf)
        ranges += (change.at, -np.inf, np.inf), (change.until, -np.inf, np.inf)
    for rule in (*model.changes, *model.pulses):
        ranges += (rule.lasts, 0, np.inf), (rule.after, 0, np.inf)
    given = [(value_of(quantity, p), *ends) for quantity, *ends in ranges if quantity is not None]
    if not given:
        return jnp.array(True)
    numbers, *ends = zip(*given, strict=True)
    low, high = np.repeat(ends, [each.size for each in numbers], axis=1)
    flat = jnp.concatenate([*map(jnp.ravel, numbers)])
    return jnp.all((flat >= low) & (flat <= high))
