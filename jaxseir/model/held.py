"""A model as it would go on for ever from one time, which is its hidden parameter `AT`."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.model.names import Names
from jaxseir.model.parts import Change, Hidden, Pulse, Rate, TimeVarying, value_of
from jaxseir.model.spec import ModelSpec, Spec, unchecked

AT = Hidden("the time held")
LONGEST_CYCLE = 64
"""Periods that differ must all repeat within this many of the longest."""


def repeating(model: ModelSpec) -> list[Pulse]:
    return [pulse for pulse in model.pulses if isinstance(pulse, Pulse) and pulse.every is not None]


def common_period(model: ModelSpec, p: Names) -> jax.Array:
    """The time after which the seasons and all pulses repeat, or NaN if there is none."""
    stated = [model.period, *(pulse.every for pulse in repeating(model))]
    periods = jnp.stack([value_of(period, p) for period in stated if period is not None])
    multiples = jnp.max(periods) * jnp.arange(1, LONGEST_CYCLE + 1)
    counts = multiples[:, None] / periods
    whole = jnp.all(jnp.abs(counts - jnp.round(counts)) <= 1e-6 * counts, axis=1)
    return jnp.where(whole.any() & (periods.min() > 0), multiples[jnp.argmax(whole)], jnp.nan)


def held(model: Spec) -> Spec:
    """Seasons and repeating pulses go on, with the first pulse after `AT`. All else stands still.

    Hold a `template`, or the numbers of its events become constants of the program.
    """

    def still(rate: Rate) -> Rate:
        return rate if model.period is not None else lambda t, y, p: rate(p[AT], y, p)

    def aligned(pulse: Pulse) -> Pulse:
        every, start = partial(_every, model, pulse), partial(_next_pulse, model, pulse)
        return replace(pulse, every=every, start=start, until=None)

    curves_first = sorted(model.changes, key=lambda change: not isinstance(change, TimeVarying))
    return unchecked(
        model,
        parameters={**model.parameters, AT: 0.0},
        bounds={**model.bounds, AT: (None, None)},
        flows={name: replace(flow, rate=still(flow.rate)) for name, flow in model.flows.items()},
        definitions={name: still(rate) for name, rate in model.definitions.items()},
        new_infections={name: still(rate) for name, rate in model.new_infections.items()},
        equations=model.equations and still(model.equations),
        changes=tuple(
            replace(k, when=k.when and still(k.when)) for k in map(_lasting, curves_first)
        ),
        pulses=tuple(map(aligned, repeating(model))),
    )


def _lasting(change: Change) -> Change:
    """A change that is in force always or never."""
    if isinstance(change, TimeVarying):
        return Change(change.name, lambda _: -jnp.inf, value=lambda p: change.at_time(p[AT], p))

    def start(p: Names) -> jax.Array:
        until = jnp.inf if change.until is None else value_of(change.until, p)
        at = -jnp.inf if change.at is None else value_of(change.at, p)
        return jnp.where((p[AT] >= at) & (p[AT] < until), -jnp.inf, jnp.inf)

    return replace(change, at=start, until=None)


def _every(model: ModelSpec, pulse: Pulse, p: Names) -> jax.Array:
    """The pulse's period, rounded so that it divides the common one."""
    period, every = common_period(model, p), value_of(pulse.every, p)
    return _moved(every, period / jnp.round(period / every))


def _next_pulse(model: ModelSpec, pulse: Pulse, p: Names) -> jax.Array:
    at, every = p[AT], _every(model, pulse, p)
    first = every if pulse.start is None else value_of(pulse.start, p)
    wait = first - at + every * (jnp.floor((at - first) / every + 1e-6) + 1)
    return at + _moved(wait, jnp.where(wait > (1 - 1e-6) * every, every, wait))


def _moved(value: jax.Array, to: jax.Array) -> jax.Array:
    """`to`, with the derivative of `value`."""
    return lax.stop_gradient(to) + (value - lax.stop_gradient(value))
