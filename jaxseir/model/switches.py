"""Find where a function jumps or bends in time, by reading its jaxpr.

A switch is a comparison, `min`, `max`, `abs`, `floor`, remainder or table look-up of something
linear in `t`. Each has a mode, the whole number that says which branch holds. With its modes held
the function is smooth, so a solver can step right up to a switch, change that one mode, and go on.
That also keeps derivatives right when two switches fall at the same time.

Any other comparison, such as one of the state, cannot be foreseen. It has a side that it is on.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxseir.model.jaxprs import SMOOTH, bind, equations, operation, walk

Modes = jax.Array
"""The mode of every switch, as one vector."""


class _Kind(IntEnum):
    """How a value depends on time while the modes are held."""

    CONSTANT = 0
    LINEAR = 1
    CURVED = 2
    OTHER = 3


class Switch(NamedTuple):
    """The mode stays right while `low <= position <= high`. `fresh` is the mode as of now."""

    position: jax.Array
    low: jax.Array
    high: jax.Array
    fresh: jax.Array


class Side(NamedTuple):
    """A comparison that is no switch: whether it holds, and the difference of its operands."""

    holds: jax.Array
    margin: jax.Array


_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_KEEPS_LINEAR = {
    *("add", "sub", "neg", "select_n", "reduce_sum", "cumsum", "copy", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack", "transpose"),
}


Out = TypeVar("Out")
Part = TypeVar("Part")


class Switched(Generic[Out]):
    """`function(t, state)`, traced once so that it can be run with its modes held.

    Attributes:
        first: The modes at the `t` that it was traced at.
        may_jump: Whether it has a comparison that is no switch.
        curves: How many of its operations bend a function of time. With two, as in
            `exp(-(t - 200)**2)`, it could rise and fall again between the stages of a step.
    """

    def __init__(
        self, function: Callable[[jax.Array, jax.Array], Out], t: jax.Array, state: jax.Array
    ) -> None:
        self._jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(t, state)
        self._tree, reader = jax.tree.structure(shapes), _Reader(None)
        self.first = jnp.zeros(0, t.dtype)
        time = self._jaxpr.jaxpr.invars[0]
        if any(
            e.primitive.name in _COMPARISONS or any(v is time for v in e.invars)
            for e, _ in equations(self._jaxpr)
        ):
            self._read(reader, *lax.stop_gradient((t, state)))
        if reader.switches:
            self.first = lax.stop_gradient(_joined(reader.switches).fresh)
        self.may_jump, self.curves = bool(reader.sides), reader.curves

    def part(self, pick: Callable[[Out], Part]) -> Callable[[jax.Array, jax.Array, Modes], Part]:
        """A part of the function's value, as a function of the time, the state and the modes."""
        return lambda t, state, modes: pick(self._read(_Reader(modes), t, state))

    def switches(self, t: jax.Array, state: jax.Array, modes: Modes) -> Switch:
        """All of them, as vectors."""
        self._read(reader := _Reader(modes), t, state)
        return _joined(reader.switches)

    def timings(self, t: jax.Array, state: jax.Array) -> list[jax.Array]:
        """All that decides when a switch comes: its position, and any table's knots."""
        self._read(reader := _Reader(self.first), t, state)
        return [*(switch.position for switch in reader.switches), *reader.knots]

    def sides(self, t: jax.Array, state: jax.Array, modes: Modes) -> list[Side]:
        self._read(reader := _Reader(modes), t, state)
        return reader.sides

    def on_sides(self, t: jax.Array, state: jax.Array, modes: Modes, sides: list[Side]) -> Out:
        """The function's value, with its comparisons held on these sides."""
        return self._read(_Reader(modes, sides), t, state)

    def _read(self, reader: "_Reader", t: jax.Array, state: jax.Array) -> Out:
        outputs = reader.run(self._jaxpr, [(t, _Kind.LINEAR), (state, _Kind.OTHER)])
        return jax.tree.unflatten(self._tree, [value for value, _ in outputs])


_Known = tuple[jax.Array, _Kind]


class _Reader:
    def __init__(self, modes: Modes | None, held_sides: list[Side] | None = None) -> None:
        self.modes, self.held_sides = modes, held_sides
        self.switches: list[Switch] = []
        self.sides: list[Side] = []
        self.knots: list[jax.Array] = []
        self.curves = self._modes_read = 0

    def run(self, jaxpr: ClosedJaxpr, inputs: Sequence[_Known]) -> list[_Known]:
        return walk(jaxpr, inputs, self._apply, lambda value: (value, _Kind.CONSTANT), _enters)

    def _apply(self, equation: JaxprEqn, inputs: list[_Known]) -> list[_Known]:
        operands, kinds = [value for value, _ in inputs], [kind for _, kind in inputs]
        name, kind = operation(equation), max(kinds, default=_Kind.CONSTANT)
        if kind == _Kind.LINEAR and _is_switch(name, kinds):
            held, kind = self._held(equation, operands)
            wanted: Any = equation.outvars[0].aval
            return [(jnp.broadcast_to(held, wanted.shape).astype(wanted.dtype), kind)]
        results = bind(equation, operands)
        if kind >= _Kind.CURVED and name in _COMPARISONS:
            return [(self._side(results[0], *operands), _Kind.OTHER)]
        if kind == _Kind.LINEAR and name == "convert_element_type":
            if jnp.issubdtype(results[0].dtype, jnp.integer):
                return [(self._truncated(operands[0]).astype(results[0].dtype), _Kind.CONSTANT)]
            kind = kind if jnp.issubdtype(results[0].dtype, jnp.floating) else _Kind.OTHER
        elif kind in (_Kind.LINEAR, _Kind.CURVED) and not _keeps_linear(name, kinds):
            curves = name not in ("convert_element_type", SMOOTH)
            self.curves, kind = self.curves + curves, _Kind.CURVED if curves else _Kind.OTHER
        return [(result, kind) for result in results]

    def _held(self, equation: JaxprEqn, operands: list[jax.Array]) -> _Known:
        """The result of an operation that switches, with its mode held."""
        name, a, b = operation(equation), operands[0], operands[-1]
        match name:
            case "gt" | "ge" | "lt" | "le":
                return self._positive(_COMPARISONS[name] * (a - b), name[1] == "e"), _Kind.CONSTANT
            case "max" | "min":
                first = self._positive(a - b if name == "max" else b - a)
                return jnp.where(first, a, b), _Kind.LINEAR
            case "abs":
                return jnp.where(self._positive(a), a, -a), _Kind.LINEAR
            case "sign":
                return 1.0 * self._positive(a) - self._positive(-a), _Kind.CONSTANT
            case "floor":
                return self._floor(a), _Kind.CONSTANT
            case "ceil":
                return -self._floor(-a), _Kind.CONSTANT
            case "round":
                return self._floor(a + 0.5), _Kind.CONSTANT
            case "floor_divide":
                return self._floor(a / b), _Kind.CONSTANT
            case "remainder":
                return a - b * self._floor(a / b), _Kind.LINEAR
            case "rem":
                return a - b * self._truncated(a / b), _Kind.LINEAR
            case _:  # searchsorted
                return self._interval(a, b, bind(equation, operands)[0]), _Kind.CONSTANT

    def _side(self, holds: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        self.sides.append(Side(holds, jnp.asarray(a, float) - jnp.asarray(b, float)))
        return holds if self.held_sides is None else self.held_sides[len(self.sides) - 1].holds

    def _mode(self, fresh: jax.Array) -> jax.Array:
        if self.modes is None:
            return fresh
        first, self._modes_read = self._modes_read, self._modes_read + fresh.size
        return lax.slice(self.modes, [first], [self._modes_read]).reshape(fresh.shape)

    def _positive(self, position: jax.Array, or_zero: bool = False) -> jax.Array:
        fresh = (position >= 0 if or_zero else position > 0).astype(position.dtype)
        on = self._mode(fresh) > 0
        low, high = jnp.where(on, 0.0, -jnp.inf), jnp.where(on, jnp.inf, 0.0)
        self.switches.append(Switch(position, low, high, fresh))
        return on

    def _floor(self, position: jax.Array) -> jax.Array:
        fresh = jnp.floor(position)
        whole = self._mode(fresh)
        self.switches.append(Switch(position, whole, whole + 1, fresh))
        return whole

    def _interval(self, knots: jax.Array, position: jax.Array, fresh: jax.Array) -> jax.Array:
        """A whole table is one switch, whose mode is the number of knots that have been passed."""
        fresh = fresh.astype(position.dtype)
        passed = self._mode(fresh).astype(jnp.int32)
        self.knots.append(knots)
        edges = jnp.pad(jnp.asarray(knots, position.dtype), 1, constant_values=(-jnp.inf, jnp.inf))
        self.switches.append(Switch(position, edges[passed], edges[passed + 1], fresh))
        return passed

    def _truncated(self, position: jax.Array) -> jax.Array:
        whole = self._floor(position)
        return whole + (whole < 0)


def _joined(switches: Sequence[Switch]) -> Switch:
    return Switch(
        *(jnp.concatenate([*map(jnp.ravel, each)]) for each in zip(*switches, strict=True))
    )


def _is_switch(name: str, kinds: list[_Kind]) -> bool:
    """Whether an operation on something linear in time has branches."""
    if name in ("floor_divide", "remainder", "rem"):
        return kinds[-1] == _Kind.CONSTANT
    if "searchsorted" in name:
        return kinds == [_Kind.CONSTANT, _Kind.LINEAR]
    if name in ("abs", "sign", "floor", "ceil", "round"):
        return len(kinds) == 1
    return name in (*_COMPARISONS, "max", "min")


def _enters(call: JaxprEqn, inputs: list[_Known]) -> bool:
    """Look inside all of a user's own functions, and those of JAX's that could hide a switch."""
    name, kinds = operation(call), [kind for _, kind in inputs]
    if name == SMOOTH or not any(kinds):
        return False
    if name in (call.primitive.name, "heaviside"):
        return True
    if max(kinds) == _Kind.LINEAR and _is_switch(name, kinds):
        return False
    return _Kind.LINEAR in kinds or max(kinds) == _Kind.CURVED


def _keeps_linear(name: str, kinds: list[_Kind]) -> bool:
    if name in ("mul", "dot_general"):
        return _Kind.CONSTANT in kinds
    if name in ("div", "dynamic_slice", "gather"):
        return max(kinds[1:]) == _Kind.CONSTANT
    return name in _KEEPS_LINEAR
