"""A model's numbers at one instant: levels, flow rates and derivatives. All traceable."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxseir.core.errors import Code, ModelError
from jaxseir.model.axes import Axes, pick, split_index
from jaxseir.model.changes import changed
from jaxseir.model.equations import by_state
from jaxseir.model.jaxprs import without_switches
from jaxseir.model.layout import pack
from jaxseir.model.names import Names
from jaxseir.model.parts import (
    Flow,
    Hidden,
    OfState,
    Part,
    Pulse,
    Quantity,
    Rate,
    Reset,
    State,
    Time,
    Values,
    value_of,
)
from jaxseir.model.routes import End, Move, Route, end_of, routed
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

    in_time = None if t is None else partial(changed, model, values, t, in_force)
    return layout_of(model).parameters(values, in_time)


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
        level: Any = past(t, p) if callable(past) else layout.quantity(past, p, layout.axes[name])
        state |= {stage: jnp.zeros(layout.shapes[name]) for stage in layout.stages[name]}
        state[name] = layout.store(name, level, f"the history of {name!r}")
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


def as_values(model: ModelSpec, state: Mapping[str, Any]) -> dict[str, Any]:
    """A state as the values that give it back: a compartment's name is its total over stages."""
    totals = {first: _total(state, stages) for first, stages in layout_of(model).stages.items()}
    return {name: totals.get(name, state[name]) for name in layout_of(model).states}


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
        self._changed = partial(changed, model, values, t, self.in_force)
        self.p, methods = (
            self.layout.parameters(values, self._changed),
            self.layout.methods | {"delay": self._delayed, "flow": self._flow},
        )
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
            try:
                moves += self._moves_of(name, flow)
            except ModelError as error:
                error.culprit = error.culprit or name
                raise
        return moves

    @cached_property
    def derivative(self) -> State:
        """The derivative of the state."""
        derivative = {}
        if equations := self.model.equations:
            derivative = by_state(self.layout, equations(self.t, self.y, self.p))
        for move in self.moves:
            if (source := move.source) is not None:
                rate = move.taken(move.rate)
                derivative[source] = derivative[source] - rate if source in derivative else -rate
            if (target := move.target) is not None:
                rate = move.given(move.rate)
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
            new[name] += self.layout.store(name, rate(self.t, self.y, self.p))
        for move in self.moves:
            if move.flow and move.target and is_infection(model, model.flows[move.flow]):
                new[move.target] += move.given(move.rate)
        return new

    def output(self, name: str) -> jax.Array:
        """The level of a compartment or a definition, or the rate of a flow, with its own axes.

        It may be some groups of one, as in `I[old]`.
        """
        if name in self.model.compartments:
            return _total(self.state, self.layout.stages[name])
        if name in self.model.definitions:
            return self.layout.store(name, self.y[name])
        whole, labels = split_index(name)
        if labels and name not in self.model.flows:
            return self.output(whole)[pick(name, self.axes_of(whole) or (), self.model.groups)[1]]
        if name in self.model.flows:
            rates = [move.rate for move in self.moves if move.flow == name]
        else:
            shared = self.axes_of(name) or ()
            rates = [
                Route(self.layout.grid, None, None, self.layout.axes[state]).placed(
                    self.new_infections[state], End(shared, {})
                )
                for state in self.model.new_infections or self.new_infections
            ]
        return sum(rates[1:], rates[0])

    def axes_of(self, name: str) -> Axes | None:
        """Those of an `output`. `new_infections` have those that their compartments share."""
        layout, grid = self.layout, self.layout.grid
        if name in self.model.compartments:
            return layout.axes[name]
        if name in self.model.definitions:
            return (grid.axes_in if layout.named else grid.repeated)(self.y[name].shape)
        if name in self.model.flows:
            return next(move.route.axes for move in self.moves if move.flow == name)
        return grid.in_order(
            set(grid.axes).intersection(*map(layout.axes.__getitem__, self.model.new_infections))
        )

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
        if isinstance(pulse, Reset):
            for name, level in pulse.levels.items():
                state[name] = self.layout.store(name, level(self.t, self.y, self.p))
            return state
        size = self._size(pulse, before or self, where)
        # What leaves is not summed from its shares, so that a compartment empties exactly.
        for move in self._transfers(replace(pulse, target=None, split=None), size):
            if move.source is not None:
                state[move.source] = state[move.source] - move.taken(move.rate)
        for move in self._transfers(pulse, size, before):
            if move.target is not None:
                state[move.target] = state[move.target] + move.given(move.rate)
        return state

    def transfers(
        self, pulse: Pulse, before: "Instant | None" = None, where: ArrayLike | None = None
    ) -> list[Move]:
        """What `after` does, as a move from each stage. Its `rate` is a number of people."""
        return self._transfers(pulse, self._size(pulse, before or self, where), before)

    def routed(
        self, part: Flow | Pulse, what: str, size: Any = None
    ) -> tuple[Route, jax.Array, ArrayLike]:
        """As `routes.routed`, by default for the flow's own rate or the pulse's own size."""
        if size is None:
            if isinstance(part, Flow):
                size = part.rate(self.t, self.y, self.p)
            else:
                size = self._size(part, self, None)
        shares, ends = None, (part.source, part.target)
        if part.split is not None:
            leaving, joining = (end.free if end else () for end in map(self._end, ends))
            shares = self._quantity(part.split, tuple(k for k in joining if k not in leaving))
        return routed(self.layout, ends, size, shares, what)

    def _end(self, compartment: str | None) -> End | None:
        return end_of(self.layout, compartment)

    def _quantity(self, given: Quantity, own: Axes) -> jax.Array:
        if isinstance(given, OfState):
            return jnp.asarray(given.rate(self.t, self.y, self.p), float)
        return self.layout.quantity(given, self.p, own)

    def _size(self, pulse: Pulse, before: "Instant", where: ArrayLike | None) -> jax.Array:
        """The fraction of its source that a pulse takes, lined up; or the amount from outside."""
        key = "amount" if pulse.fraction is None else "fraction"
        given, end = getattr(pulse, key), self._end(pulse.source or pulse.target)
        assert end is not None
        size = (before if isinstance(given, OfState) else self)._quantity(given, end.free)
        if isinstance(given, OfState):
            size = _within(size, 1.0 if key == "fraction" else np.inf)
        size = size if where is None else jnp.where(where, size, 0)
        if pulse.source is None:
            return size
        what = f"the {key} of a pulse from {Part.text_of(pulse.source)!r}"
        route, size, _ = routed(self.layout, (pulse.source, None), size, None, what)
        if key == "amount":
            held = route.seen(_total(self.state, self.layout.stages[pulse.source]), end)
            enough = size < held
            size = jnp.where(enough, size / jnp.where(enough, held, 1), size > 0)
        return self.layout.grid.line_up(size, route.axes)

    def _transfers(
        self, pulse: Pulse, size: jax.Array, before: "Instant | None" = None
    ) -> list[Move]:
        route, size, _ = (before or self).routed(pulse, "the size of a pulse", size)
        if pulse.source is None:
            return [Move(None, None, _plain(pulse.target), size, route)]
        return self._from_each_stage(None, pulse, size, route)

    def _from_each_stage(
        self, name: str | None, part: Flow | Pulse, share: jax.Array, route: Route
    ) -> list[Move]:
        """Whoever moves between the groups of one compartment keeps their stage."""
        return [
            Move(
                name,
                stage,
                stage if part.target == part.source else _plain(part.target),
                share * route.seen(self.state[stage], route.source),
                route,
            )
            for stage in self.layout.stages[str(part.source)]
        ]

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
        past = self.memory.past(name, lag.reshape(()))
        return jnp.reshape(self.layout.line_up(name, past), jnp.shape(present))

    def _flow(self, name: str) -> jax.Array:
        """`y.flow`: a flow's rate after its split, lined up."""
        route, rate, _ = self.routed(self.model.flows[name], f"the rate of {name!r}")
        return self.layout.grid.line_up(rate, route.axes)

    def _zero(self, state: str) -> jax.Array:
        return jnp.zeros(self.layout.shapes[state])

    def _level(self, name: str) -> jax.Array:
        if name in self.model.compartments:
            return self.layout.line_up(name, self.output(name))
        level = jnp.asarray(self.model.definitions[name](self.t, self.y, self.p), float)
        return self._changed(name, self.layout.computed(level))

    def _moves_of(self, name: str, flow: Flow) -> list[Move]:
        what = f"the rate of {name!r}" if self.layout.named else repr(name)
        source, target = _plain(flow.source), _plain(flow.target)
        if source is None or len(stages := self.layout.stages[source]) == 1:
            route, rate, _ = self.routed(flow, what)
            return [Move(name, source, target, rate, route)]
        occupied = _at_least_a_trace(_total(self.state, stages))
        state = {**self.state, **dict.fromkeys(stages, self._zero(source)), source: occupied}
        nearby = Instant(self.model, self.t, state, self.values, self.memory)
        route, rate, _ = self.routed(flow, what, flow.rate(self.t, nearby.y, self.p))
        hazard = rate / route.seen(occupied, route.source)
        if flow.any_stage or source == target:
            return self._from_each_stage(name, flow, hazard, route)
        *early, last = self._from_each_stage(name, flow, len(stages) * hazard, route)
        onward = Route(route.grid, route.source, route.source, route.leaving)
        return [
            *(
                Move(
                    None,
                    move.source,
                    stage,
                    jnp.sum(move.rate, move.fans) if move.fans else move.rate,
                    onward,
                )
                for move, stage in zip(early, stages[1:], strict=True)
            ),
            last,
        ]


def is_infection(model: ModelSpec, flow: Flow) -> bool:
    if flow.infection is not None:
        return flow.infection
    uninfected_source = flow.source is not None and flow.source not in model.infected
    return uninfected_source and flow.target in model.infected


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


def _plain(end: str | None) -> str | None:
    """Without its labels."""
    return end and str(end)


def _total(state: Mapping[str, Any], stages: tuple[str, ...]) -> Any:
    return sum((state[name] for name in stages[1:]), state[stages[0]])
