"""A model's numbers at one instant: levels, flow rates and derivatives. All traceable."""

from collections.abc import Callable, Mapping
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
    OfState,
    Pulse,
    Quantity,
    Rate,
    Reset,
    State,
    Time,
    TimeVarying,
    Values,
    value_of,
)
from jaxseir.model.spec import ModelSpec, layout_of, rule_names


class Memory(NamedTuple):
    """What a model with triggers or delays needs to know of the run so far.

    Attributes:
        in_force: Whether each triggered change is on, by its place among the model's changes. One
            that is left out is off. A float between 0 and 1 blends off and on.
        past: Gives a compartment or a definition as it was a lag ago. Without it, the past is
            like the present.
    """

    in_force: Mapping[int, ArrayLike] = {}
    past: Callable[[str, jax.Array], jax.Array] | None = None


AT_REST = Memory()
"""No rule is in force, and nothing has moved. For shapes, and for steady states."""
MEMORY = "the memory"
"""Among `values`, it stands in for the argument `memory`, and so reaches whatever is given them."""


def parameters(
    model: ModelSpec, values: Values, t: Time | None = None, memory: Memory | None = None
) -> Names:
    """The `p` in force at time `t`, or without any change if there is no `t`."""
    memory = memory or values.get(MEMORY)

    def in_force(place: int) -> ArrayLike:
        if memory is None:
            raise _needs_a_run(model, place)
        return memory.in_force.get(place, False)

    changed = None if t is None else partial(_changed, model, values, t, in_force)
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


def history(model: ModelSpec, t: Time, values: Values) -> State:
    """The state at a time `t` before the start. Whoever a history gives is in the first stage."""
    layout, state = layout_of(model), initial_state(model, values)
    p = layout.parameters(values)
    for name, past in model.history.items():
        level = jnp.asarray(past(t, p) if callable(past) else value_of(past, p), float)
        state |= {stage: jnp.zeros(layout.shapes[name]) for stage in layout.stages[name]}
        state[name] = jnp.broadcast_to(level, layout.shapes[name])
    return state


def bad_values(model: ModelSpec, values: Values) -> jax.Array:
    """For each number of the model's own values, whether it is out of bounds or not finite."""
    layout, initial, p = layout_of(model), initial_state(model, values), parameters(model, values)
    names = [name for name in layout.defaults if not isinstance(name, Hidden)]
    given = {
        name: initial[name] if name in initial else layout.flat(name, p[name]) for name in names
    }
    low, high = np.repeat([layout.bounds[k] for k in names], [given[k].size for k in names], 0).T
    flat = pack(given, names)
    return ~(jnp.isfinite(flat) & (flat >= low) & (flat <= high))


def output_shape(model: ModelSpec, name: str) -> Shape:
    """The shape of an output at one time."""
    layout = layout_of(model)
    if name in model.definitions:
        return jax.eval_shape(
            lambda: Instant(model, 0.0, initial_state(model, {}), {}, AT_REST).y[name]
        ).shape
    if name in model.compartments:
        return layout.shapes[name]
    return layout.group_shape if name in layout.flows else ()


def axes_of(model: ModelSpec, name: str) -> tuple[str, ...] | None:
    """The named axes of an output or a value, in its array's order. None if they have no names."""
    layout = layout_of(model)
    shape = layout.shapes[name] if name in layout.defaults else output_shape(model, name)
    axes = tuple(model.groups) * (len(shape) // max(len(model.groups), 1))
    return axes if shape == tuple(len(model.groups[axis]) for axis in axes) else None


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
    """A model at time `t` in a `state`. Each attribute is computed when first read.

    Without a `memory`, a change that has only a `when` is in force where that holds, and any other
    trigger or delay is refused.
    """

    def __init__(
        self,
        model: ModelSpec,
        t: Time,
        state: Mapping[str, Any],
        values: Values,
        memory: Memory | None = None,
    ) -> None:
        self.model, self.t, self.state, self.values = model, t, state, values
        self.layout, self.memory = layout_of(model), memory or values.get(MEMORY)
        self._changed = partial(_changed, model, values, t, self.in_force)
        self.p, methods = self.layout.parameters(values, self._changed), {"delay": self._delayed}
        self.y = Names(
            "compartment", (*model.compartments,), self._level, [*model.definitions], methods
        )

    @cached_property
    def moves(self) -> list[Move]:
        """Every flow, split over Erlang stages."""
        for place, pulse in enumerate(self.model.pulses, len(self.model.changes)):
            if self.memory is None and pulse.when is not None:
                raise _needs_a_run(self.model, place)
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

    def in_force(self, place: int) -> ArrayLike:
        """Where the model's triggered change at this place is on."""
        if self.memory is not None:
            return self.memory.in_force.get(place, False)
        if (change := self.model.changes[place]).latched or change.when is None:
            raise _needs_a_run(self.model, place)
        return self.holds(change.when)

    def holds(self, condition: Rate) -> jax.Array:
        """A rule's `when` or `release`, as one boolean, or one for each group."""
        truth = jnp.asarray(condition(self.t, self.y, self.p))
        text = (
            repr(getattr(condition, "formula", ""))
            if hasattr(condition, "formula")
            else "that is a function"
        )
        culprit = getattr(condition, "tree", None)
        if truth.dtype != bool:
            fault = f"the condition {text} gives a number. Compare, as in y.I > 100"
            raise ModelError(fault, code=Code.WRONG_TYPE, culprit=culprit)
        return truth.reshape(()) if truth.size == 1 else truth

    def after(
        self, pulse: Pulse | Reset, before: "Instant | None" = None, where: ArrayLike | None = None
    ) -> State:
        """The state once `pulse` has come, to the groups `where` its condition set it off.

        `before` is this instant before any of its pulses.
        """
        state = dict(self.state)

        def size(quantity: Quantity, what: str) -> jax.Array:
            value = self._size(before or self, quantity, what)
            return value if where is None else self._each_group(jnp.where(where, value, 0), what)

        if isinstance(pulse, Reset):
            for name, level in pulse.levels.items():
                state[name] = self._each_group(level(self.t, self.y, self.p), name)
            return state
        if pulse.source is None:
            moved = size(pulse.amount, "amount")
        else:
            held = self.y[pulse.source]
            if pulse.fraction is not None:
                fraction = size(pulse.fraction, "fraction")
            else:
                amount = size(pulse.amount, "amount")
                enough = amount < held
                fraction = jnp.where(enough, amount / jnp.where(enough, held, 1), amount > 0)
            moved = fraction * held
            for name in self.layout.stages[pulse.source]:
                state[name] = state[name] - fraction * state[name]
        if pulse.target is not None:
            state[pulse.target] = state[pulse.target] + moved
        return state

    def _size(self, before: "Instant", size: Quantity, what: str) -> jax.Array:
        if not isinstance(size, OfState):
            return self._each_group(value_of(size, self.p), what)
        value = self._each_group(size.rate(before.t, before.y, before.p), what)
        return _within(value, 1.0 if what == "fraction" else np.inf)

    def _delayed(self, name: str, lag: Quantity) -> jax.Array:
        """`y.delay`: a compartment or a definition as it was `lag` ago."""
        if not isinstance(name, str):
            raise ModelError('delay takes a name, as in y.delay("I", p.tau)', code=Code.WRONG_TYPE)
        present, lag = self.y[name], value_of(lag, self.p)
        if lag.size != 1:
            raise ModelError(f"the delay of {name!r} must be one number", code=Code.WRONG_SHAPE)
        if self.memory is None:
            fault = f"this is not supported for a model with a delay, such as that of {name!r}"
            raise ModelError(fault, code=Code.UNSUPPORTED)
        if self.memory.past is None:
            return present
        return jnp.reshape(self.memory.past(name, lag.reshape(())), jnp.shape(present))

    def _zero(self, state: str) -> jax.Array:
        return jnp.zeros(self.layout.shapes[state])

    def _level(self, name: str) -> jax.Array:
        if name in self.model.compartments:
            return _total(self.state, self.layout.stages[name])
        level = jnp.asarray(self.model.definitions[name](self.t, self.y, self.p), float)
        return self._changed(name, level)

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
        nearby = Instant(self.model, self.t, state, self.values, self.memory)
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


@without_switches
def _within(size: jax.Array, most: float) -> jax.Array:
    """A size that reads the state cannot be checked beforehand, so it is cut to its range."""
    return jnp.where(size < 0, 0, jnp.where(size > most, most, size))


def _needs_a_run(model: ModelSpec, place: int) -> ModelError:
    name = rule_names(model)[place]
    fault = f"this is not supported for a model with a trigger, such as the `when` of {name!r}"
    return ModelError(fault, code=Code.UNSUPPORTED)


def _only(names: tuple[str, ...], derivatives: Any) -> dict[str, Any]:
    return {
        names[0]: derivatives[0]
        if isinstance(derivatives, list | tuple) or jnp.ndim(derivatives)
        else derivatives
    }


def _total(state: Mapping[str, Any], stages: tuple[str, ...]) -> Any:
    return sum((state[name] for name in stages[1:]), state[stages[0]])


def _changed(
    model: ModelSpec,
    values: Values,
    t: Time,
    in_force: Callable[[int], ArrayLike],
    name: str,
    value: jax.Array,
) -> jax.Array:
    changes = [pair for pair in enumerate(model.changes) if pair[1].name == name]
    if not changes:
        return value
    p = parameters(model, values)
    changes.sort(key=lambda pair: (not isinstance(pair[1], TimeVarying), pair[1].value is None))
    for place, change in changes:
        if isinstance(change, TimeVarying):
            value = change.at_time(t, p)
            continue
        active = True if change.at is None else t >= value_of(change.at, p)
        if change.until is not None:
            active &= t < value_of(change.until, p)
        if change.value is not None:
            changed = jnp.where(active, value_of(change.value, p), value)
        else:
            changed = value * jnp.where(active, value_of(change.factor, p), 1)
        if change.when is None:
            value = changed
            continue
        on = jnp.asarray(in_force(place))
        if on.ndim and np.broadcast_shapes(on.shape, value.shape) != value.shape:
            fault = f"the condition that changes {name!r} is by group, but {name!r} is not"
            advice = "Use a sum, pick one group, or give it those axes"
            culprit = getattr(change.when, "tree", None)
            raise ModelError(f"{fault}. {advice}", code=Code.WRONG_SHAPE, culprit=culprit)
        value = (
            jnp.where(on, changed, value) if on.dtype == bool else value + on * (changed - value)
        )
    return value
