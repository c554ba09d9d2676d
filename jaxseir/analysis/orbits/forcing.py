"""The period of a seasonal or pulsed model, cut into pieces in which its rates are smooth."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.equilibria.system import STATE, TIME, System, flat_field
from jaxseir.core.errors import Code, InputError
from jaxseir.model import dynamics
from jaxseir.model.held import AT, LONGEST_CYCLE, common_period, held, repeating
from jaxseir.model.layout import pack
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, Values, value_of
from jaxseir.model.spec import layout_of
from jaxseir.model.switches import Switched
from jaxseir.runtime.batches import Batch

MAX_PIECES = 400
SAME_INSTANT = 1e-9
"""Events within this share of the period come together."""
_HELD, _COMES = ".held", ".comes"


class HeldSystem(System):
    """The same system, whose seasons and pulses go on with the time that its settings give."""

    def __init__(self, system: System) -> None:
        vars(self).update(vars(system))

    def map(
        self,
        function: Callable[[Model, Values, Values], tuple[jax.Array, ...]],
        states: np.ndarray,
        settings: Batch | None = None,
        shared: Values | None = None,
    ) -> list[np.ndarray]:
        settings = with_members(settings or self.batch, {_HELD: np.array([self.at])})
        return super().map(partial(_of_held, function), states, settings, shared)


class Schedule(NamedTuple):
    """The `knots` between the pieces of a period, and which pulses come at the end of each."""

    knots: np.ndarray
    comes: np.ndarray

    @property
    def period(self) -> float:
        return float(self.knots[-1] - self.knots[0])


def schedule(system: HeldSystem, setting: Batch) -> Schedule:
    """One period from the system's time. A pulse at that very time comes at the period's end."""
    at, state = system.at, np.full((1, len(system.indices)), system.size / len(system.indices))

    def upcoming(time: float) -> list[np.ndarray]:
        found = system.map(_upcoming, state, with_members(setting, {TIME: np.array([time])}))
        return [each[0] for each in found]

    period, _, every, first = upcoming(at)
    if not period > 0:
        raise InputError(
            f"the seasons and pulses of {system.model.name} have no common period. Each must be "
            f"above 0, and all must repeat within {LONGEST_CYCLE} of the longest",
            code=Code.OUT_OF_RANGE,
            field="values",
        )
    gap, count = SAME_INSTANT * float(period), len(repeating(system.model))
    every, first = every[:count], first[:count]
    counts = np.round(period / every).clip(0, MAX_PIECES + 1)
    times = [t + e * k for t, e, n in zip(first, every, counts, strict=True) for k in np.arange(n)]
    if system.model.period is not None:
        time = at
        while (time := float(upcoming(time + gap)[1])) < at + period and len(
            times
        ) <= 2 * MAX_PIECES:
            times.append(time)
        # A switch of a curve in time, as in `cos(t) > 0`, cannot be foreseen.
        times += [
            *jumps(
                lambda t: (
                    system.local(
                        state.repeat(len(t), 0), with_members(setting, {TIME: t})
                    ).derivative
                ),
                np.linspace(at, at + period, 1025),
            )
        ]
    inner = np.sort([t for t in times if at + gap < t < at + period - gap])
    knots = np.array([at, *inner[np.diff(inner, prepend=at) > gap], at + period])
    if len(knots) > MAX_PIECES + 1:
        raise InputError(
            f"cycles are followed for at most {MAX_PIECES} pulses and switches in a period, and "
            f"{system.model.name} has more",
            code=Code.TOO_LARGE,
            field="model",
        )
    late = (knots[1:, None] - first) / every
    return Schedule(knots, np.abs(late - np.round(late)) * every <= 2 * gap)


def after_pulses(
    system: System, states: np.ndarray, setting: Batch, times: np.ndarray, comes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state once the pulses that `comes` marks have come, and the Jacobian of that."""
    settings, at = with_members(setting, {TIME: times, _COMES: 1.0 * comes}), system.indices
    after, jacobian = system.map(_pulsed, states, settings)
    return after[:, at], jacobian[:, at[:, None], at]


@np.errstate(all="ignore")
def jumps(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> np.ndarray:
    """Where a function of one variable, which gives a row for each, jumps. Found by section."""
    values = function(grid)
    sizes = np.abs(values).max(0) + 1e-300
    rises = np.diff(values / sizes, axis=0)
    odd = np.abs(np.diff(rises, 2, 0, rises[:1], rises[-1:])).max(1)
    peaks = np.flatnonzero((odd >= np.roll(odd, 1)) & (odd >= np.roll(odd, -1)) & (odd > 1e-6))
    peaks = peaks[np.argsort(-odd[peaks])[:MAX_PIECES]]
    low, high = grid[(peaks - 1).clip(0)], grid[(peaks + 2).clip(0, len(grid) - 1)]
    for _ in range(10):
        if not len(low):
            break
        places = np.linspace(low, high, 17, axis=1)
        rises = np.diff(function(places.ravel()).reshape(*places.shape, -1) / sizes, axis=1)
        odd = np.abs(rises - np.median(rises, 1, keepdims=True)).max(2)
        rows = np.flatnonzero(odd.max(1) > 1e-6)
        at = odd.argmax(1)[rows]
        low, high = places[rows, at], places[rows, at + 1]
    return (low + high) / 2


def with_members(batch: Batch, members: dict[str, np.ndarray]) -> Batch:
    return Batch(batch.shape, batch.members | members)


def _of_held(
    function: Callable[[Model, Values, Values], tuple[jax.Array, ...]],
    model: Model,
    values: Values,
    shared: Values,
) -> tuple[jax.Array, ...]:
    return function(held(model), {**values, AT: values[_HELD]}, shared)


def _upcoming(model: Model, values: Values, _: Values) -> tuple[jax.Array, ...]:
    """The period, the time of the next switch, and each pulse's spacing and first time."""
    t, state, p = values[TIME], values[STATE], dynamics.parameters(model, values)
    switched = Switched(lambda t, y: flat_field(model, {**values, TIME: t}, y), t, state)
    wait = jnp.array(jnp.inf)
    if switched.first.size:
        switch, slope = jax.jvp(
            lambda t: switched.read(t, state, modes=switched.first).switches,
            (t,),
            (jnp.ones_like(t),),
        )
        edge = jnp.where(slope.position > 0, switch.high, switch.low)
        waits = (edge - switch.position) / slope.position
        wait = jnp.min(jnp.where(waits >= 0, waits, jnp.inf))
    # One more than the pulses, since a result cannot be empty.
    every = jnp.stack([*(value_of(pulse.every, p) for pulse in repeating(model)), t])
    first = jnp.stack([*(value_of(pulse.start, p) for pulse in repeating(model)), t])
    return common_period(model, p), t + wait, every, first


def _pulsed(model: Model, values: Values, _: Values) -> tuple[jax.Array, ...]:
    layout = layout_of(model)

    def now(state: jax.Array) -> dynamics.Instant:
        return dynamics.Instant(model, values[TIME], layout.unpack(state, layout.states), values)

    def after(state: jax.Array) -> jax.Array:
        before, pulses = now(state), [each for each in model.pulses if isinstance(each, Pulse)]
        for place, pulse in enumerate(pulses):
            moved = pack(now(state).after(pulse, before), layout.states)
            state = jnp.where(values[_COMES][place] > 0, moved, state)
        return state

    return after(values[STATE]), jax.jacfwd(after)(values[STATE])
