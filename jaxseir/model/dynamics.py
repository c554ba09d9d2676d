"""A model's numbers at one instant: levels, flow rates and derivatives. All traceable."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxseir.core.errors import Code, ModelError, unknown_name
from jaxseir.model.jaxprs import without_switches
from jaxseir.model.layout import Shape, pack
from jaxseir.model.names import Names
from jaxseir.model.parts import (
    Flow,
    Hidden,
    Pulse,
    Reset,
    State,
    Time,
    TimeVarying,
    Values,
    value_of,
)
from jaxseir.model.spec import ModelSpec, layout_of


def parameters(model: ModelSpec, values: Values, t: Time | None = None) -> Names:
    """The `p` in force at time `t`, or without any change if there is no `t`."""
    changed = None if t is None else partial(_changed, model, values, t)
    return layout_of(model).parameters(values, changed)


def initial_state(model: ModelSpec, values: Values) -> State:
    layout = layout_of(model)
    p = layout.parameters(values)
    state = {name: layout.value(name, values, p) for name in layout.states}
    for first, *later in layout.stages.values():
        if later:
            rest = state[first] - sum(state[name] for name in later)
            rounding = 1e3 * jnp.finfo(rest.dtype).eps * state[first]
            state[first] = jnp.where((rest < 0) & (rest >= -rounding), 0, rest)
    return state


def bad_values(model: ModelSpec, values: Values) -> jax.Array:
    """For each number of the model's own values, whether it is out of bounds or not finite."""
    layout, initial, p = layout_of(model), initial_state(model, values), parameters(model, values)
    names = [name for name in layout.defaults if not isinstance(name, Hidden)]
    given = {name: initial[name] if name in initial else p[name] for name in names}
    low, high = np.repeat([layout.bounds[k] for k in names], [given[k].size for k in names], 0).T
    flat = pack(given, names)
    return ~(jnp.isfinite(flat) & (flat >= low) & (flat <= high))


def output_shape(model: ModelSpec, name: str) -> Shape:
    """The shape of an output at one time."""
    layout = layout_of(model)
    if name in model.definitions:
        return jax.eval_shape(
            lambda: Instant(model, 0.0, initial_state(model, {}), {}).y[name]
        ).shape
    if name in model.compartments:
        return layout.shapes[name]
    return layout.group_shape if name in layout.flows else ()


def as_values(model: ModelSpec, state: Mapping[str, Any]) -> dict[str, Any]:
    """A state as the values that give it back: a compartment's name is its total over stages."""
    totals = {first: _total(state, stages) for first, stages in layout_of(model).stages.items()}
    return {name: totals.get(name, state[name]) for name in layout_of(model).states}


class Move(NamedTuple):
    """People going from one state to another, as part of `flow` (or of none, between stages)."""

    flow: str | None
    source: str | None
    target: str | None
    rate: jax.Array


class Instant:
    """A model at time `t` in a `state`. Each attribute is computed when first read."""

    def __init__(self, model: ModelSpec, t: Time, state: Mapping[str, Any], values: Values) -> None:
        self.model, self.t, self.state, self.values = model, t, state, values
        self.layout, self.p = layout_of(model), parameters(model, values, t)
        self.y = Names("compartment", tuple(model.compartments), self._level, [*model.definitions])

    @cached_property
    def moves(self) -> list[Move]:
        """Every flow, split over Erlang stages."""
        moves = []
        for name, flow in self.model.flows.items():
            if flow.source is not None and self.model.stages.get(flow.source, 1) > 1:
                moves += self._staged_moves(name, flow, flow.source)
            else:
                rate = flow.rate(self.t, self.y, self.p)
                moves.append(Move(name, flow.source, flow.target, self._each_group(rate, name)))
        return moves

    @cached_property
    def derivative(self) -> State:
        """The derivative of the state."""
        derivative = self._equations() if self.model.equations else {}
        for _, source, target, rate in self.moves:
            if source is not None:
                derivative[source] = derivative[source] - rate if source in derivative else -rate
            if target is not None:
                derivative[target] = derivative[target] + rate if target in derivative else rate
        return {
            name: derivative[name] if name in derivative else self._zero(name)
            for name in self.layout.states
        }

    @cached_property
    def new_infections(self) -> State:
        """The rate of new infections into each infected state."""
        model = self.model
        new = {s: self._zero(s) for name in model.infected for s in self.layout.stages[name]}
        for name, rate in model.new_infections.items():
            new[name] += self._each_group(rate(self.t, self.y, self.p), name)
        for flow, _, target, rate in self.moves:
            if flow and target is not None and is_infection(model, model.flows[flow]):
                new[target] += rate
        return new

    def output(self, name: str) -> jax.Array:
        """The level of a compartment or a definition, or the rate of a flow."""
        if name in self.y:
            return self.y[name]
        if name in self.model.flows:
            rates = [move.rate for move in self.moves if move.flow == name]
        else:
            rates = list(self.new_infections.values())
        return sum(rates[1:], rates[0])

    def after(self, pulse: Pulse | Reset) -> State:
        """The state once `pulse` has come."""
        state = dict(self.state)
        if isinstance(pulse, Reset):
            for name, level in pulse.levels.items():
                state[name] = self._each_group(level(self.t, self.y, self.p), name)
            return state
        if pulse.source is None:
            moved = self._each_group(value_of(pulse.amount, self.p), "amount")
        else:
            held = self.y[pulse.source]
            if pulse.fraction is not None:
                fraction = self._each_group(value_of(pulse.fraction, self.p), "fraction")
            else:
                amount = self._each_group(value_of(pulse.amount, self.p), "amount")
                enough = amount < held
                fraction = jnp.where(enough, amount / jnp.where(enough, held, 1), amount > 0)
            moved = fraction * held
            for name in self.layout.stages[pulse.source]:
                state[name] = state[name] - fraction * state[name]
        if pulse.target is not None:
            state[pulse.target] = state[pulse.target] + moved
        return state

    def _zero(self, state: str) -> jax.Array:
        return jnp.zeros(self.layout.shapes[state])

    def _level(self, name: str) -> jax.Array:
        if name in self.model.compartments:
            return _total(self.state, self.layout.stages[name])
        level = jnp.asarray(self.model.definitions[name](self.t, self.y, self.p), float)
        return _changed(self.model, self.values, self.t, name, level)

    def _each_group(self, value: ArrayLike, name: str) -> jax.Array:
        value, shape = jnp.asarray(value, float), self.layout.group_shape
        if value.shape == shape:
            return value
        try:
            return jnp.broadcast_to(value, shape)
        except ValueError:
            fault = f"{name!r} has the shape {value.shape}, but compartments have the shape {shape}"
            raise ModelError(fault, code=Code.WRONG_SHAPE, culprit=name) from None

    def _staged_moves(self, name: str, flow: Flow, source: str) -> list[Move]:
        stages, total = self.layout.stages[source], self.y[source]
        occupied = _at_least_a_trace(total)
        state = {**self.state, **dict.fromkeys(stages, self._zero(source)), source: occupied}
        nearby = Instant(self.model, self.t, state, self.values)
        hazard = self._each_group(flow.rate(self.t, nearby.y, self.p), name) / occupied
        if flow.any_stage:
            return [Move(name, stage, flow.target, hazard * self.state[stage]) for stage in stages]
        onward = [(None, stage) for stage in stages[1:]] + [(name, flow.target)]
        return [
            Move(label, stage, target, len(stages) * hazard * self.state[stage])
            for stage, (label, target) in zip(stages, onward, strict=True)
        ]

    def _equations(self) -> State:
        assert self.model.equations is not None
        derivatives, names = self.model.equations(self.t, self.y, self.p), self.layout.states
        if not isinstance(derivatives, Mapping):
            count = (
                len(derivatives)
                if isinstance(derivatives, list | tuple) or jnp.ndim(derivatives)
                else 1
            )
            if count != len(names):
                raise ModelError(f"{count} derivatives were given for {len(names)} compartments")
            derivatives = (
                dict(zip(names, derivatives, strict=True))
                if count > 1
                else _only(names, derivatives)
            )
        for name in derivatives:
            if name not in names:
                raise unknown_name("compartment", name, names)
        if missing := [name for name in names if name not in derivatives]:
            raise ModelError(f"there is no equation for {', '.join(missing)}")
        return {name: self._each_group(derivatives[name], name) for name in names}


def is_infection(model: ModelSpec, flow: Flow) -> bool:
    if flow.infection is not None:
        return flow.infection
    uninfected_source = flow.source is not None and flow.source not in model.infected
    return uninfected_source and flow.target in model.infected


def derivative_like(model: ModelSpec, t: Time, y: Any, values: Values) -> Any:
    """The derivative of `y`, in the form that `y` has."""
    for name in values:
        if name not in layout_of(model).defaults:
            raise unknown_name("parameter", name, layout_of(model).defaults)
    if isinstance(y, Mapping):
        return Instant(model, t, y, values).derivative
    if len(y) != len(layout_of(model).states):
        raise ModelError(
            f"y must hold {', '.join(layout_of(model).states)}, but has {len(y)} entries"
        )
    derivatives = Instant(
        model, t, dict(zip(layout_of(model).states, y, strict=True)), values
    ).derivative.values()
    if isinstance(y, list | tuple):
        return list(derivatives) if isinstance(y, list) else tuple(derivatives)
    return jnp.stack(list(derivatives))


@without_switches
def _at_least_a_trace(level: jax.Array) -> jax.Array:
    """R0 needs the per capita rate of an empty compartment, so take it from a nearly empty one."""
    trace = float(jnp.finfo(level.dtype).tiny) ** 0.2
    return jnp.where(jnp.abs(level) > trace, level, trace)


def _only(names: tuple[str, ...], derivatives: Any) -> dict[str, Any]:
    return {
        names[0]: derivatives[0]
        if isinstance(derivatives, list | tuple) or jnp.ndim(derivatives)
        else derivatives
    }


def _total(state: Mapping[str, Any], stages: tuple[str, ...]) -> Any:
    return sum((state[name] for name in stages[1:]), state[stages[0]])


def _changed(model: ModelSpec, values: Values, t: Time, name: str, value: jax.Array) -> jax.Array:
    changes = [change for change in model.changes if change.name == name]
    if not changes:
        return value
    p = parameters(model, values)
    for change in sorted(changes, key=lambda c: (not isinstance(c, TimeVarying), c.value is None)):
        if isinstance(change, TimeVarying):
            value = change.at_time(t, p)
            continue
        active = t >= value_of(change.at, p)
        if change.until is not None:
            active &= t < value_of(change.until, p)
        if change.value is not None:
            value = jnp.where(active, value_of(change.value, p), value)
        else:
            value = value * jnp.where(active, value_of(change.factor, p), 1)
    return value
