"""One member's model between two events, where all that could jump is held, and so it is smooth."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from jaxseir.core.errors import Code, ModelError
from jaxseir.integrate import sliding
from jaxseir.integrate.coordinates import Coordinates
from jaxseir.integrate.history import History, Pieces, Ring, Window
from jaxseir.integrate.sliding import Sides, Slide, only_if
from jaxseir.model import triggers
from jaxseir.model.delays import Delays, Past
from jaxseir.model.dynamics import MEMORY, Instant, Memory, parameters
from jaxseir.model.identity import delayed
from jaxseir.model.jaxprs import reads
from jaxseir.model.model import Model
from jaxseir.model.parts import State, Values
from jaxseir.model.spec import rule_names
from jaxseir.model.switches import Holding, Modes, Reading, Switched, uneven

Tree = TypeVar("Tree")
_Result = TypeVar("_Result", covariant=True)
Flags = dict[int, jax.Array]
"""Whether each latched change is in force, by its place."""


class Held(NamedTuple):
    """What is held. A model has None for what it lacks.

    When `loose`, comparisons that do not slide are let go: a branch had no value past its edge.
    """

    modes: Modes
    flags: Flags
    sides: Sides | None = None
    loose: jax.Array | None = None
    window: Window | None = None
    past: Ring | Pieces | None = None


class Evaluated(NamedTuple):
    """`levels` has each watched output summed over groups, and `delayed` what the past is of."""

    derivative: jax.Array
    levels: State
    conditions: list[triggers.Conditions]
    delayed: State


class _Method(Protocol[_Result]):
    def __call__(self, t: jax.Array, y: jax.Array, held: Held) -> _Result: ...


class Field:
    """Each method of `(t, y, held)` is traced once, however many stages call it.

    Attributes:
        first: What is held at the start, before any rule is set off.
        slides: Whether the derivative reads a comparison of the state.
        feeds_back: Whether a latched change alters a condition.
    """

    def __init__(
        self,
        model: Model,
        values: Values,
        coordinates: Coordinates,
        watched: Sequence[str],
        y: jax.Array,
        times: tuple[jax.Array, jax.Array],
        history: int,
        discrete: bool,
    ) -> None:
        self.model, self.values, self.coordinates = model, values, coordinates
        self.watched, self.rules, (start, rounding) = watched, triggers.triggered(model), times
        self.p, self.history = parameters(model, values), None
        self.latched = [k for k, c in enumerate(model.changes) if c.when is not None and c.latched]
        flags, window, ring = self._off(start, y), None, None
        if delayed(model):

            def probe(t: jax.Array, state: State, past: Past) -> object:
                return self._evaluated(t, state, {k: v | (t > 0) for k, v in flags.items()}, past)

            self.history = History(Delays(model, values, probe), history, start, rounding)
            ring, kinks = self.history.blank()
            window = self.history.window(kinks)
        held = self.near(start, Held(jnp.zeros(0), flags, window=window, past=ring))
        self.switched = switched = Switched(
            self._traced, start, *self._inputs(start, y, held), watched=not discrete
        )
        self.first = held = Held(switched.first, flags, window=window, past=ring)
        self.slides = self.feeds_back = False
        if (found := switched.sides) is not None:
            sides = Sides(
                found.holds, jnp.full(len(found.holds), -1, jnp.int32), jnp.zeros(len(found.holds))
            )
            self.first = held = held._replace(sides=sides)
            self.slides = reads(
                lambda holds: self._on(holds, start, y, held).derivative, sides.holds
            )
        if flags:
            self.feeds_back = reads(lambda on: self._seen(start, y, held._replace(flags=on)), flags)
        self.derivative = self._once(partial(self._mean, attrgetter("derivative")))
        self.levels = self._once(partial(self._mean, attrgetter("levels")))
        self.delayed = self._once(partial(self._mean, attrgetter("delayed")))
        self.margins = self._once(lambda t, y, held: self.read(t, y, held).sides.margin)
        self.slide = self._once(self._slide)

    def near(self, t: jax.Array, held: Held) -> Held:
        """With only as much of the past as is read at `t`."""
        if self.history is None or held.window is None or not isinstance(held.past, Ring):
            return held
        return held._replace(past=self.history.pieces(held.past, held.window, t))

    def read(
        self,
        t: jax.Array,
        y: jax.Array,
        held: Held,
        holding: Holding | None = None,
        nudge: jax.Array | None = None,
    ) -> Reading[Evaluated]:
        if holding is None and (sides := held.sides) is not None:
            holding = Holding(sides.holds)
            if held.loose is not None:
                let_go = held.loose & (sides.slot < 0)
                holding = Holding(sides.holds, None, jnp.where(let_go, -1, jnp.inf))
        inputs = self._inputs(t, y, self.near(t, held))
        return self.switched.read(t, *inputs, modes=held.modes, holding=holding, nudge=nudge)

    def conditions(self, t: jax.Array, y: jax.Array, held: Held) -> list[triggers.Conditions]:
        """While the state slides, a condition is true if it is so on either side."""
        found = self.read(t, y, held).value.conditions
        if not self.slides or (sides := held.sides) is None:
            return found
        others = self._on(sides.holds ^ (sides.slot >= 0), t, y, held).conditions
        return jax.tree.map(jnp.logical_or, found, others)

    def sizes(self, t: jax.Array, y: jax.Array, held: Held, spread: jax.Array) -> jax.Array:
        """How far each margin moves as the state does by about `spread`."""
        direction = spread * jnp.asarray(uneven(y.size), y.dtype)
        return jnp.abs(jax.jvp(lambda y: self.margins(t, y, held), (y,), (direction,))[1])

    def values_at(self, t: jax.Array, state: State, held: Held) -> Values:
        """The values, with the memory that any `Instant` of this moment needs."""
        if not self.rules and self.history is None:
            return self.values
        past = None
        if self.history is not None and isinstance(held.past, Ring):
            past = partial(self.history.past, held.past, t)
        in_force = self._instant(t, state, held.flags, past).memory.in_force  # pyright: ignore[reportOptionalMemberAccess]
        return {**self.values, MEMORY: Memory(dict(in_force), past)}

    def observed(
        self, value: Callable[[State, Values], Tree], t: jax.Array, y: jax.Array, held: Held
    ) -> Tree:
        """A function of the state and the values. While the state slides, it is its average."""

        def at(y: jax.Array) -> Tree:
            state = self.coordinates.states(y)
            return value(state, self.values_at(t, state, held))

        def mean(sides: Sides) -> Tree:
            now = self.slide(t, y, held)
            spread = jnp.abs(y) + jnp.abs(now.pushes).sum(0) * jnp.abs(t)
            gaps = 16 * jnp.finfo(y.dtype).eps * self.sizes(t, y, held, spread)
            return sliding.observed(at, y, sides, now, gaps + jnp.finfo(y.dtype).tiny ** 0.5)

        if not self.slides or held.sides is None:
            return at(y)
        return only_if(held.sides.sliding, partial(mean, held.sides), at(y))

    def _once(self, method: Callable[[jax.Array, jax.Array, Held], Tree]) -> _Method[Tree]:
        jitted = jax.jit(method)
        return lambda t, y, held: jitted(t, y, self.near(t, held))

    def _mean(
        self, pick: Callable[[Evaluated], Tree], t: jax.Array, y: jax.Array, held: Held
    ) -> Tree:
        plain = pick(self.read(t, y, held).value)
        if not self.slides or (sides := held.sides) is None:
            return plain

        def mean() -> Tree:
            shares = self._slide(t, y, held).shares
            return sliding.blended(lambda holds: pick(self._on(holds, t, y, held)), sides, shares)

        return only_if(sides.sliding, mean, plain)

    def _slide(self, t: jax.Array, y: jax.Array, held: Held) -> Slide:
        assert held.sides is not None
        return sliding.slide(
            lambda holds: self._on(holds, t, y, held).derivative,
            lambda t, y: self.margins(t, y, held),
            *(t, y, held.sides),
        )

    def _on(self, holds: jax.Array, t: jax.Array, y: jax.Array, held: Held) -> Evaluated:
        assert held.sides is not None
        return self.read(t, y, held._replace(sides=held.sides._replace(holds=holds))).value

    def _seen(self, t: jax.Array, y: jax.Array, held: Held) -> object:
        reading = self.read(t, y, held)
        return reading.value.conditions, held.sides and reading.sides.margin

    def _off(self, t: jax.Array, y: jax.Array) -> Flags:
        def conditions() -> Flags:
            now = Instant(self.model, t, self.coordinates.states(y), self.values, Memory())
            return {k: triggers.conditions(self.rules[k], now, self.p).when for k in self.latched}

        shapes = jax.eval_shape(conditions) if self.latched else {}
        return {place: jnp.zeros(each.shape, bool) for place, each in shapes.items()}

    def _inputs(self, t: jax.Array, y: jax.Array, held: Held) -> tuple[object, object]:
        """Those of `_traced` that move within a step, and those that do not."""
        if self.history is None or held.window is None or not isinstance(held.past, Pieces):
            return (y, ()), (held.flags, None)
        return (y, self.history.values(held.past, held.window, t)), (held.flags, held.window)

    def _traced(
        self,
        t: jax.Array,
        moving: tuple[jax.Array, Sequence[jax.Array]],
        still: tuple[Flags, Window | None],
    ) -> Evaluated:
        (y, values), (flags, window), history = moving, still, self.history
        state = self.coordinates.unpack(y)
        if history is None or window is None:
            return self._evaluated(t, state, flags, None)
        calls = iter(history.delays.calls)

        def past(name: str, _: jax.Array) -> jax.Array:
            at = next(calls)
            then = jnp.where(window.before[at], t - history.lags[at], history.start)
            present = now.y[name].reshape(values[at].shape)
            kept = values[at] + window.weight[at] * present
            return jnp.where(window.before[at], history.delays.before(name, then), kept)

        now = self._instant(t, state, flags, past)
        return self._of(now)

    def _evaluated(self, t: jax.Array, state: State, flags: Flags, past: Past | None) -> Evaluated:
        return self._of(self._instant(t, state, flags, past))

    def _of(self, now: Instant) -> Evaluated:
        # What is delayed comes first, since each delay reads its present too.
        kept = {name: now.output(name) for name in delayed(self.model)}
        flows = {k: now.output(k) for k in self.coordinates.shapes if k not in now.derivative}
        levels = {name: jnp.sum(now.output(name)) for name in self.watched}
        seen = [triggers.conditions(rule, now, self.p) for rule in self.rules.values()]
        return Evaluated(self.coordinates.pack(now.derivative | flows), levels, seen, kept)

    def _instant(self, t: jax.Array, state: State, flags: Flags, past: Past | None) -> Instant:
        in_force = _InForce(self.model, flags)
        in_force.now = Instant(self.model, t, state, self.values, Memory(in_force, past))
        return in_force.now


class _InForce(Mapping[int, jax.Array]):
    """A change that is not latched is in force where its condition holds `now`."""

    now: Instant

    def __init__(self, model: Model, flags: Flags) -> None:
        self.model, self.known = model, dict(flags)
        self.conditions = {k: c.when for k, c in enumerate(model.changes) if c.when is not None}

    def __getitem__(self, place: int) -> jax.Array:
        if place not in self.known:
            try:
                self.known[place] = self.now.holds(self.conditions[place])
            except ModelError as error:
                raise ModelError(
                    f"the condition of the change {rule_names(self.model)[place]!r} reads what "
                    "the change alters. Give it a `release` or `lasts`",
                    code=Code.CONFLICT,
                ) from error
        return self.known[place]

    def __iter__(self) -> Iterator[int]:
        return iter(self.conditions)

    def __len__(self) -> int:
        return len(self.conditions)
