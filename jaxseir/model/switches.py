"""Find where a function jumps or bends in time, by reading its jaxpr.

A switch is a comparison, `min`, `max`, `abs`, `floor`, remainder or table look-up of something
linear in `t`. Each has a mode, the whole number that says which branch holds. With its modes held
the function is smooth, so a solver can step right up to a switch, change that one mode, and go on.
That also keeps derivatives right when two switches fall at the same time.

Any other comparison, such as one of the state, cannot be foreseen. It is held on its side in the
same way, and its margin is watched for a crossing. One that only picks the larger or the smaller of
its operands makes a mere bend, which is left to error control.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import JaxprEqn, Literal, Var

from jaxseir.model.jaxprs import SMOOTH, bind, dtype_of, equations, operation, shape_of, walk

Modes = jax.Array
"""The mode of every switch, as one vector."""
MOST_KNOTS = 64
"""A table that the state is looked up in has a comparison for each knot, up to so many."""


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


class Holding(NamedTuple):
    """Each comparison is held as in `holds`, while its margin is `within` so much of `near`."""

    holds: jax.Array
    near: jax.Array | None = None
    within: jax.Array | None = None


class Side(NamedTuple):
    """Whether a comparison holds, by how much, and whether it does with a margin of 0."""

    holds: jax.Array
    margin: jax.Array
    closed: jax.Array


_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_KEEPS_LINEAR = {
    *("add", "sub", "neg", "select_n", "reduce_sum", "cumsum", "copy", "stop_gradient"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "concatenate", "stack", "transpose"),
}


Out = TypeVar("Out")
Tree = Any


class Switched(Generic[Out]):
    """`function(t, state, *flags)`, traced once so that it can be run with its modes held.

    The `flags` change only at events. Comparisons that are no switches have sides if `watched`.

    Attributes:
        first: The modes at the `t` that it was traced at.
        sides: The sides there, or None if it has none.
        curves: How many of its operations bend a function of time. With two, as in
            `exp(-(t - 200)**2)`, it could rise and fall again between the stages of a step.
    """

    def __init__(
        self,
        function: Callable[..., Out],
        t: jax.Array,
        state: Tree,
        *flags: Tree,
        watched: bool = False,
    ) -> None:
        self._jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(t, state, *flags)
        self._tree, self.first = jax.tree.structure(shapes), jnp.zeros(0, t.dtype)
        inner, time = [each for each, _ in equations(self._jaxpr)], self._jaxpr.jaxpr.invars[0]
        self._watched = _jumps(inner) if watched else set[int]()
        reader = _Reader(self._watched, None)
        if self._watched or any(v is time for each in inner for v in each.invars):
            self._read(reader, *lax.stop_gradient((t, state, flags)))
        if reader.switches:
            self.first = lax.stop_gradient(_joined(reader.switches).fresh)
        self.sides, self.curves = _joined(reader.sides) if reader.sides else None, reader.curves

    def read(
        self,
        t: jax.Array,
        state: Tree,
        *flags: Tree,
        modes: Modes,
        holding: Holding | None = None,
        nudge: jax.Array | None = None,
    ) -> "Reading[Out]":
        """`nudge` moves each traced number that the function closes over, by a different share."""
        reader = _Reader(self._watched, modes, holding, nudge)
        return Reading(self._read(reader, t, state, flags), reader)

    def timings(self, t: jax.Array, state: jax.Array) -> list[jax.Array]:
        """All that decides when a switch comes: its position, and any table's knots."""
        self._read(reader := _Reader(self._watched, self.first), t, state, ())
        return [*(switch.position for switch in reader.switches), *reader.knots]

    def _read(self, reader: "_Reader", t: jax.Array, state: Tree, flags: Tree) -> Out:
        given = (t, _Kind.LINEAR), (state, _Kind.OTHER), (flags, _Kind.CONSTANT)
        inputs = [(leaf, kind) for tree, kind in given for leaf in jax.tree.leaves(tree)]
        outputs = walk(self._jaxpr, inputs, reader.apply, reader.constant, _enters)
        return jax.tree.unflatten(self._tree, [value for value, _ in outputs])


class Reading(Generic[Out]):
    """A function's value, with its switches and its sides as vectors."""

    def __init__(self, value: Out, reader: "_Reader") -> None:
        self.value, self._reader = value, reader

    @property
    def switches(self) -> Switch:
        return _joined(self._reader.switches)

    @property
    def sides(self) -> Side:
        return _joined(self._reader.sides)


def uneven(size: int, seed: int = 0) -> np.ndarray:
    """Weights from 0.5 to 1.5, with no pattern that a model would cancel."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, size)


_Known = tuple[jax.Array, _Kind]
_Vectors = TypeVar("_Vectors", Switch, Side)


class _Reader:
    def __init__(
        self,
        watched: Container[int],
        modes: Modes | None,
        holding: Holding | None = None,
        nudge: jax.Array | None = None,
    ) -> None:
        self.watched, self.modes, self.holding, self.nudge = watched, modes, holding, nudge
        self.switches: list[Switch] = []
        self.sides: list[Side] = []
        self.knots: list[jax.Array] = []
        self.curves = self._modes_read = self._sides_read = self._nudged = 0

    def constant(self, value: jax.Array) -> _Known:
        if self.nudge is not None and isinstance(value, Tracer) and _is_float(value):
            self._nudged += 1
            weights = uneven(value.size, self._nudged).reshape(value.shape)
            size = jnp.where(jnp.isfinite(value) & (value != 0), value, 1)
            value += (self.nudge * weights * size).astype(value.dtype)
        return value, _Kind.CONSTANT

    def apply(self, equation: JaxprEqn, inputs: list[_Known]) -> list[_Known]:
        operands, kinds = [value for value, _ in inputs], [kind for _, kind in inputs]
        name, kind = operation(equation), max(kinds, default=_Kind.CONSTANT)
        if kind == _Kind.LINEAR and _is_switch(name, kinds):
            held, kind = self._held(equation, operands)
            wanted: Any = equation.outvars[0].aval
            return [(jnp.broadcast_to(held, wanted.shape).astype(wanted.dtype), kind)]
        results = bind(equation, operands)
        if kind >= _Kind.CURVED and id(equation) in self.watched:
            return [
                (self._sided(name, operands, results[0]).astype(results[0].dtype), _Kind.CONSTANT)
            ]
        if kind >= _Kind.CURVED and name in _COMPARISONS:
            return [(results[0], _Kind.OTHER)]
        if kind == _Kind.LINEAR and name == "convert_element_type":
            if jnp.issubdtype(results[0].dtype, jnp.integer):
                return [(self._truncated(operands[0]).astype(results[0].dtype), _Kind.CONSTANT)]
            kind = kind if _is_float(results[0]) else _Kind.OTHER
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

    def _sided(self, name: str, operands: list[jax.Array], fresh: jax.Array) -> jax.Array:
        """The result of a comparison, a sign or a table look-up, with its sides held."""
        a, b = jnp.asarray(operands[0], float), jnp.asarray(operands[-1], float)
        if name == "sign":
            return 1.0 * self._side(a) - self._side(-a)
        if "searchsorted" in name:
            passed = jnp.arange(len(a)) < fresh[..., None]
            return self._side(b[..., None] - a, True, passed).sum(-1)
        return self._side(a - b if _COMPARISONS[name] > 0 else b - a, name[1] == "e")

    def _side(
        self, margin: jax.Array, closed: bool = False, fresh: jax.Array | None = None
    ) -> jax.Array:
        holds = (margin >= 0 if closed else margin > 0) if fresh is None else fresh
        first, self._sides_read = self._sides_read, self._sides_read + margin.size
        if self.holding is not None:
            held, near, within = jax.tree.map(
                lambda each: lax.slice(each, [first], [self._sides_read]).reshape(margin.shape),
                self.holding,
            )
            if within is not None:
                gap = margin if near is None else margin - near
                held = jnp.where(jnp.abs(gap) <= within, held, holds)
            holds = cast(jax.Array, held)
        self.sides.append(Side(holds, margin, jnp.full(margin.shape, closed)))
        return holds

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


def _joined(parts: Sequence[_Vectors]) -> _Vectors:
    vectors = (jnp.concatenate([*map(jnp.ravel, each)]) for each in zip(*parts, strict=True))
    return type(parts[0])(*vectors)


def _is_float(value: jax.Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def _jumps(inner: Sequence[JaxprEqn]) -> set[int]:
    """The `id` of each comparison or sign of floats, but for those that make a `min` or a `max`."""
    copied: dict[Var, Hashable] = {}
    readers: dict[Var, list[JaxprEqn]] = defaultdict(list)

    def origin(atom: Var | Literal) -> Hashable:
        return (
            np.asarray(atom.val).tobytes() if isinstance(atom, Literal) else copied.get(atom, atom)
        )

    for each in inner:
        if each.primitive.name in ("convert_element_type", "broadcast_in_dim"):
            copied[each.outvars[0]] = origin(each.invars[0])
        for atom in each.invars:
            if isinstance(atom, Var):
                readers[atom].append(each)

    def bends(comparison: JaxprEqn) -> bool:
        operands, uses = {*map(origin, comparison.invars)}, readers[comparison.outvars[0]]
        return bool(uses) and all(
            operation(use) in ("_where", "select_n") and {*map(origin, use.invars[1:])} == operands
            for use in uses
        )

    return {
        id(each)
        for each in inner
        if (operation(each) in (*_COMPARISONS, "sign") or _is_short_table(each))
        and jnp.issubdtype(dtype_of(each.invars[0]), jnp.floating)
        and not bends(each)
    }


def _is_short_table(call: JaxprEqn) -> bool:
    if "searchsorted" not in operation(call) or len(call.invars) != 2:
        return False
    return len(knots := shape_of(call.invars[0])) == 1 and knots[0] <= MOST_KNOTS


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
    if _is_short_table(call) or (max(kinds) == _Kind.LINEAR and _is_switch(name, kinds)):
        return False
    return _Kind.LINEAR in kinds or max(kinds) == _Kind.CURVED


def _keeps_linear(name: str, kinds: list[_Kind]) -> bool:
    if name in ("mul", "dot_general"):
        return _Kind.CONSTANT in kinds
    if name in ("div", "dynamic_slice", "gather"):
        return max(kinds[1:]) == _Kind.CONSTANT
    return name in _KEEPS_LINEAR
