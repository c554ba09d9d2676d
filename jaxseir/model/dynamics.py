"""A model's numbers at one instant: levels, flow rates and derivatives. All traceable."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import ModelError, unknown_name
from jaxseir.model.names import Names
from jaxseir.model.parts import Course, Flow, Pulse, Reset, State, Values, measure

if TYPE_CHECKING:
    from jaxseir.model.model import Model

USE_FORMULA = -np.inf
"""Stands for a value that follows its formula, so giving it or not is the same program."""


def parameters(model: "Model", values: Values, t: Any = None) -> Names:
    """The `p` in force at time `t`, or without any change if there is no `t`.

    `p["X(0)"]` is what any parameter or compartment starts as.
    """
    at_start = {f"{name}(0)": name for name in model._defaults}

    def compute(name: str) -> jax.Array:
        if name not in at_start:
            value = _given_or_default(model, values, name, p)
            return value if t is None else _changed(model, values, name, value, t)
        if t is not None:
            return parameters(model, values)[name]
        if at_start[name] in model.parameters:
            return p[at_start[name]]
        level = _given_or_default(model, values, at_start[name], p)
        return jnp.broadcast_to(level, model._group_shape)

    p = Names("parameter", tuple(model.parameters), compute, at_start)
    return p


def parameter_shapes(model: "Model") -> dict[str, tuple[int, ...]]:
    formulas = [name for name, default in model.parameters.items() if callable(default)]
    derived = jax.eval_shape(lambda: {name: parameters(model, {})[name] for name in formulas})
    return {name: np.shape(derived.get(name, value)) for name, value in model.parameters.items()}


def initial_state(model: "Model", values: Values) -> State:
    p = parameters(model, values)
    state = {
        name: jnp.broadcast_to(_given_or_default(model, values, name, p), model._group_shape)
        for name in model._states
    }
    for first, *later in model._stage_names.values():
        if later:
            rest = state[first] - sum(state[name] for name in later)
            rounding = 1e3 * jnp.finfo(rest.dtype).eps * state[first]
            state[first] = jnp.where((rest < 0) & (rest >= -rounding), 0, rest)
    return state


def as_values(model: "Model", state: Mapping[str, Any]) -> dict[str, Any]:
    """A state as the values that give it back: a compartment's name is its total over stages."""
    totals = {first: _total(state, stages) for first, stages in model._stage_names.items()}
    return {name: totals.get(name, state[name]) for name in model._states}


class Move(NamedTuple):
    """People going from one state to another, as part of `flow` (or of none, between stages)."""

    flow: str | None
    source: str | None
    target: str | None
    rate: jax.Array


class Instant:
    """A model at time `t` in a `state`. Each attribute is computed when first read."""

    def __init__(self, model: "Model", t: Any, state: Mapping[str, Any], values: Values) -> None:
        self.model, self.t, self.state, self.values = model, t, state, values
        self.p = parameters(model, values, t)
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
    def slope(self) -> State:
        """The derivative of the state."""
        slope = self._equations() if self.model.equations else {}
        for _, source, target, rate in self.moves:
            if source is not None:
                slope[source] = slope[source] - rate if source in slope else -rate
            if target is not None:
                slope[target] = slope[target] + rate if target in slope else rate
        return {name: slope.get(name, self._zero) for name in self.model._states}

    @cached_property
    def new_infections(self) -> State:
        """The rate of new infections into each infected state."""
        model = self.model
        new = {s: self._zero for name in model.infected for s in model._stage_names[name]}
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
            moved = self._each_group(measure(pulse.amount, self.p), "amount")
        else:
            held = self.y[pulse.source]
            if pulse.fraction is not None:
                fraction = self._each_group(measure(pulse.fraction, self.p), "fraction")
            else:
                amount = self._each_group(measure(pulse.amount, self.p), "amount")
                enough = amount < held
                fraction = jnp.where(enough, amount / jnp.where(enough, held, 1), amount > 0)
            moved = fraction * held
            for name in self.model._stage_names[pulse.source]:
                state[name] = state[name] - fraction * state[name]
        if pulse.target is not None:
            state[pulse.target] = state[pulse.target] + moved
        return state

    @cached_property
    def _zero(self) -> jax.Array:
        return jnp.zeros(self.model._group_shape)

    def _level(self, name: str) -> jax.Array:
        if name in self.model.compartments:
            return _total(self.state, self.model._stage_names[name])
        level = jnp.asarray(self.model.definitions[name](self.t, self.y, self.p), float)
        return _changed(self.model, self.values, name, level, self.t)

    def _each_group(self, value: Any, name: str) -> jax.Array:
        value, shape = jnp.asarray(value, float), self.model._group_shape
        if value.shape == shape:
            return value
        try:
            return jnp.broadcast_to(value, shape)
        except ValueError:
            raise ModelError(
                f"{name!r} has the shape {value.shape}, but compartments have the shape {shape}"
            ) from None

    def _staged_moves(self, name: str, flow: Flow, source: str) -> list[Move]:
        stages, total = self.model._stage_names[source], self.y[source]
        occupied = _at_least_a_trace(total)
        state = {**self.state, **dict.fromkeys(stages, self._zero), source: occupied}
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
        slopes, names = self.model.equations(self.t, self.y, self.p), self.model._states
        if not isinstance(slopes, Mapping):
            count = len(slopes) if isinstance(slopes, list | tuple) or jnp.ndim(slopes) else 1
            if count != len(names):
                raise ModelError(f"{count} derivatives were given for {len(names)} compartments")
            slopes = dict(zip(names, slopes, strict=True)) if count > 1 else _only(names, slopes)
        for name in slopes:
            if name not in names:
                raise unknown_name("compartment", name, names)
        if missing := [name for name in names if name not in slopes]:
            raise ModelError(f"there is no equation for {', '.join(missing)}")
        return {name: self._each_group(slopes[name], name) for name in names}


def is_infection(model: "Model", flow: Flow) -> bool:
    if flow.infection is not None:
        return flow.infection
    uninfected_source = flow.source is not None and flow.source not in model.infected
    return uninfected_source and flow.target in model.infected


def slope_like(model: "Model", t: Any, y: Any, values: Values) -> Any:
    """The derivative of `y`, in the form that `y` has."""
    for name in values:
        if name not in model._defaults:
            raise unknown_name("parameter", name, model._defaults)
    if isinstance(y, Mapping):
        return Instant(model, t, y, values).slope
    if len(y) != len(model._states):
        raise ModelError(f"y must hold {', '.join(model._states)}, but has {len(y)} entries")
    slopes = Instant(model, t, dict(zip(model._states, y, strict=True)), values).slope.values()
    if isinstance(y, list | tuple):
        return list(slopes) if isinstance(y, list) else tuple(slopes)
    return jnp.stack(list(slopes))


@jax.jit  # Which hides its comparison from the search for jumps.
def _at_least_a_trace(level: jax.Array) -> jax.Array:
    """R0 needs the rate a head of an empty compartment, so take it from a nearly empty one."""
    trace = float(jnp.finfo(level.dtype).tiny) ** 0.2
    return jnp.where(jnp.abs(level) > trace, level, trace)


def _only(names: tuple[str, ...], slopes: Any) -> dict[str, Any]:
    return {names[0]: slopes[0] if isinstance(slopes, list | tuple) or jnp.ndim(slopes) else slopes}


def _total(state: Mapping[str, Any], stages: tuple[str, ...]) -> Any:
    return sum((state[name] for name in stages[1:]), state[stages[0]])


def _given_or_default(model: "Model", values: Values, name: str, p: Names) -> jax.Array:
    default = model._defaults[name]
    if name not in values:
        return measure(default, p)
    given = jnp.asarray(values[name], float)
    if given.ndim < len(model._shapes[name]):
        given = jnp.broadcast_to(given, model._shapes[name])
    return (
        jnp.where(given == USE_FORMULA, measure(default, p), given) if callable(default) else given
    )


def _changed(model: "Model", values: Values, name: str, value: jax.Array, t: Any) -> jax.Array:
    changes = [change for change in model.changes if change.name == name]
    if not changes:
        return value
    p = parameters(model, values)
    for change in sorted(changes, key=lambda c: (not isinstance(c, Course), c.value is None)):
        if isinstance(change, Course):
            value = change.at_time(t, p)
            continue
        active = t >= measure(change.at, p)
        if change.until is not None:
            active &= t < measure(change.until, p)
        if change.value is not None:
            value = jnp.where(active, measure(change.value, p), value)
        else:
            value = value * jnp.where(active, measure(change.factor, p), 1)
    return value
