"""What a model's equations read, and the model held as it is at one time."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxseir.model.dynamics import Instant, parameters
from jaxseir.model.model import Model
from jaxseir.model.next_generation import infected_states
from jaxseir.model.parts import Change, Pulse, TimeVarying, Values, value_of
from jaxseir.model.spec import layout_of

LONGEST_CYCLE = 64
"""Periods that differ must all repeat within this many of the longest."""


class Structure(NamedTuple):
    """`tallies` are the states that nothing depends on, such as cumulative cases."""

    timed: bool
    seasonal: bool
    tallies: tuple[str, ...]


_structures: WeakKeyDictionary[Model, Structure] = WeakKeyDictionary()


def structure(model: Model) -> Structure:
    if model not in _structures:
        _structures[model] = _read(model)
    return _structures[model]


def repeating(model: Model) -> list[Pulse]:
    return [pulse for pulse in model.pulses if isinstance(pulse, Pulse) and pulse.at is None]


def is_periodic(model: Model) -> bool:
    return model.period is not None or bool(repeating(model))


def common_period(model: Model, values: Values) -> jax.Array:
    """The time after which the seasons and all pulses repeat, or NaN if there is none."""
    p = parameters(model, values)
    stated = [model.period, *(pulse.every for pulse in repeating(model))]
    periods = jnp.stack([value_of(period, p) for period in stated if period is not None])
    multiples = jnp.max(periods) * jnp.arange(1, LONGEST_CYCLE + 1)
    counts = multiples[:, None] / periods
    whole = jnp.all(jnp.abs(counts - jnp.round(counts)) <= 1e-6 * counts, axis=1)
    return jnp.where(whole.any() & (periods.min() > 0), multiples[jnp.argmax(whole)], jnp.nan)


def held(model: Model, values: Values, at: Any) -> Model:
    """The model as it would go on for ever from the time `at`. Traceable.

    Seasons and repeating pulses go on, with the first pulse after `at`. All else stands still.
    """
    if not structure(model).timed and not model.pulses:
        return model
    p = parameters(model, values)

    def lasting(change: Change) -> Change:
        if isinstance(change, TimeVarying):
            return Change(
                change.name, _given(jnp.array(-jnp.inf)), value=_given(change.at_time(at, p))
            )
        active = at >= value_of(change.at, p)
        if change.until is not None:
            active &= at < value_of(change.until, p)
        return replace(change, at=_given(jnp.where(active, -jnp.inf, jnp.inf)), until=None)

    def aligned(pulse: Pulse) -> Pulse:
        period, every = common_period(model, values), value_of(pulse.every, p)
        every = _moved(every, period / jnp.round(period / every))
        first = every if pulse.start is None else value_of(pulse.start, p)
        wait = first - at + every * (jnp.floor((at - first) / every + 1e-6) + 1)
        wait = _moved(wait, jnp.where(wait > (1 - 1e-6) * every, every, wait))
        return replace(pulse, every=_given(every), start=_given(at + wait), until=None)

    def still(rate: Any) -> Any:
        return rate if rate is None or model.period is not None else lambda t, y, p: rate(at, y, p)

    return variant(
        model,
        flows={name: replace(flow, rate=still(flow.rate)) for name, flow in model.flows.items()},
        definitions={name: still(rate) for name, rate in model.definitions.items()},
        new_infections={name: still(rate) for name, rate in model.new_infections.items()},
        equations=still(model.equations),
        changes=tuple(
            map(lasting, sorted(model.changes, key=lambda c: not isinstance(c, TimeVarying)))
        ),
        pulses=tuple(map(aligned, repeating(model))),
    )


def variant(model: Model, **changed: Any) -> Model:
    """Like `replace`, but without a new model's checks, which cannot read traced numbers."""
    other = object.__new__(Model)
    vars(other).update({each.name: getattr(model, each.name) for each in fields(model)} | changed)
    return other


def time_notes(model: Model, at: float) -> list[str]:
    """What a report must say of how time was treated."""
    notes, pulses = [], repeating(model)
    if model.changes if model.period is not None else structure(model).timed:
        what = "changes are" if model.period is not None else "rates are"
        notes.append(f"The model depends on time. Its {what} held as they are at t = {at:g}.")
    if structure(model).seasonal and model.period is None:
        notes.append("It looks seasonal: state its `period` to get the periodic threshold.")
    if len(pulses) < len(model.pulses):
        notes.append("Pulses at given times do not repeat, and are left out.")
    if any(pulse.until is not None for pulse in pulses):
        notes.append("Repeating pulses are taken to go on for ever, past their `until`.")
    return notes


def _given(value: jax.Array) -> Callable[[Any], jax.Array]:
    return lambda _: value


def _moved(value: jax.Array, to: jax.Array) -> jax.Array:
    """`to`, with the derivative of `value`."""
    return lax.stop_gradient(to) + (value - lax.stop_gradient(value))


def _read(model: Model) -> Structure:
    def slope(t: jax.Array, *levels: jax.Array) -> Any:
        return Instant(
            model, t, dict(zip(layout_of(model).states, levels, strict=True)), {}
        ).derivative

    kind = jax.dtypes.canonicalize_dtype(float)
    levels = [jax.ShapeDtypeStruct(layout_of(model).group_shape, kind)] * len(
        layout_of(model).states
    )
    jaxpr = jax.make_jaxpr(slope)(jax.ShapeDtypeStruct((), kind), *levels).jaxpr
    needed, of_time, waves = set(_variables(jaxpr.outvars)), {jaxpr.invars[0]}, False
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(_variables(equation.invars))
    for equation in jaxpr.eqns:
        if of_time.intersection(_variables(equation.invars)):
            of_time.update(equation.outvars)
            name = equation.params.get("name", equation.primitive.name)
            waves |= name in ("sin", "cos", "rem", "remainder")
    timed, *read = (variable in needed for variable in jaxpr.invars)
    moved = {pulse.source for pulse in repeating(model)}
    kept = {*infected_states(model), *moved}
    tallies = [
        s
        for s, used in zip(layout_of(model).states, read, strict=True)
        if not used and s not in kept
    ]
    return Structure(timed, timed and waves, tuple(tallies) if any(read) else ())


def _variables(atoms: Any) -> Iterator[Any]:
    return (atom for atom in atoms if not isinstance(atom, Literal))
