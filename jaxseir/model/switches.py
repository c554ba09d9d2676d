"""Find where a function jumps or bends in time, by reading its jaxpr.

A switch is a comparison, `min`, `max`, `abs`, `floor`, remainder or table look-up of something
linear in `t`. Each has a mode, the whole number that says which branch holds. With its modes held
the function is smooth, so a solver can step right up to a switch, change that one mode, and go on.
That also keeps derivatives right when two switches fall at the same time.

Any other comparison, such as one of the state, cannot be foreseen. It has a side that it is on.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Modes = tuple[jax.Array, ...]


class _Kind(IntEnum):
    """How a value depends on time while the modes are held."""

    CONSTANT = 0
    LINEAR = 1
    OTHER = 2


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


class Switched:
    """`function(t, *others)`, traced once so that it can be run with its modes held."""

    def __init__(self, function: Callable[..., Any], t: jax.Array, state: Any) -> None:
        self._jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(t, state)
        self._tree = jax.tree.structure(shapes)

    def __call__(self, t: jax.Array, state: Any, modes: Modes | None) -> tuple[Any, list[Switch]]:
        """The function's value and its switches. Without `modes`, each is decided afresh."""
        return self._read(reader := _Reader(modes), t, state), reader.switches

    def sides(self, t: jax.Array, state: Any, modes: Modes) -> list[Side]:
        self._read(reader := _Reader(modes), t, state)
        return reader.sides

    def on_sides(self, t: jax.Array, state: Any, modes: Modes, sides: list[Side]) -> Any:
        """The function's value, with its comparisons held on these sides."""
        return self._read(_Reader(modes, sides), t, state)

    def _read(self, reader: "_Reader", t: jax.Array, state: Any) -> Any:
        inputs = [(t, _Kind.LINEAR), *((leaf, _Kind.OTHER) for leaf in jax.tree.leaves(state))]
        outputs = reader.run(self._jaxpr, inputs)
        return jax.tree.unflatten(self._tree, [value for value, _ in outputs])


_Known = tuple[Any, _Kind]


class _Reader:
    def __init__(self, modes: Modes | None, held_sides: list[Side] | None = None) -> None:
        self.modes, self.held_sides = modes, held_sides
        self.switches: list[Switch] = []
        self.sides: list[Side] = []

    def run(self, closed: ClosedJaxpr, inputs: Sequence[_Known]) -> list[_Known]:
        jaxpr = closed.jaxpr
        known: dict[Any, _Known] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = constant, _Kind.CONSTANT

        def read(atom: Any) -> _Known:
            return (atom.val, _Kind.CONSTANT) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, inputs: list[_Known]) -> list[_Known]:
        operands, kinds = [value for value, _ in inputs], [kind for _, kind in inputs]
        name, kind = equation.primitive.name, max(kinds, default=_Kind.CONSTANT)
        called = equation.params["name"] if name in ("jit", "pjit") else None
        if called == "_interp" and kinds[:2] == [_Kind.LINEAR, _Kind.CONSTANT]:
            self._positive(jnp.asarray(operands[0])[..., None] - operands[1])
        elif kind == _Kind.LINEAR and (held := self._held(called or name, operands, kinds)):
            wanted: Any = equation.outvars[0].aval
            return [(jnp.broadcast_to(held[0], wanted.shape).astype(wanted.dtype), held[1])]
        elif called and (_Kind.LINEAR in kinds or called == "heaviside"):
            return self.run(equation.params["jaxpr"], inputs)
        results = _bind(equation, operands)
        if kind == _Kind.OTHER and name in _COMPARISONS:
            return [(self._side(results[0], *operands), kind)]
        if kind == _Kind.LINEAR and name == "convert_element_type":
            if jnp.issubdtype(results[0].dtype, jnp.integer):
                return [(self._truncated(operands[0]).astype(results[0].dtype), _Kind.CONSTANT)]
            kind = kind if jnp.issubdtype(results[0].dtype, jnp.floating) else _Kind.OTHER
        elif kind == _Kind.LINEAR and not _keeps_linear(name, kinds):
            kind = _Kind.OTHER
        return [(result, kind) for result in results]

    def _held(self, name: str, operands: list[Any], kinds: list[_Kind]) -> _Known | None:
        """The result of an operation that switches, or None for any other."""
        a, b = operands[0], operands[-1]
        by_constant = kinds[-1] == _Kind.CONSTANT
        if name in _COMPARISONS:
            return self._positive(_COMPARISONS[name] * (a - b), name[1] == "e"), _Kind.CONSTANT
        if name in ("max", "min"):
            first = self._positive(a - b if name == "max" else b - a)
            return jnp.where(first, a, b), _Kind.LINEAR
        if name == "abs":
            return jnp.where(self._positive(a), a, -a), _Kind.LINEAR
        if name == "sign":
            return 1.0 * self._positive(a) - self._positive(-a), _Kind.CONSTANT
        if name == "floor":
            return self._floor(a), _Kind.CONSTANT
        if name == "ceil":
            return -self._floor(-a), _Kind.CONSTANT
        if name == "round" and len(operands) == 1:
            return self._floor(a + 0.5), _Kind.CONSTANT
        if name == "floor_divide" and by_constant:
            return self._floor(a / b), _Kind.CONSTANT
        if name == "remainder" and by_constant:
            return a - b * self._floor(a / b), _Kind.LINEAR
        if name == "rem" and by_constant:
            return a - b * self._truncated(a / b), _Kind.LINEAR
        if "searchsorted" in name and kinds == [_Kind.CONSTANT, _Kind.LINEAR]:
            return self._positive(jnp.asarray(b)[..., None] - a).sum(-1), _Kind.CONSTANT
        return None

    def _side(self, holds: jax.Array, a: Any, b: Any) -> jax.Array:
        self.sides.append(Side(holds, jnp.asarray(a, float) - jnp.asarray(b, float)))
        return holds if self.held_sides is None else self.held_sides[len(self.sides) - 1].holds

    def _mode(self, fresh: jax.Array) -> jax.Array:
        return fresh if self.modes is None else self.modes[len(self.switches)]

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

    def _truncated(self, position: jax.Array) -> jax.Array:
        whole = self._floor(position)
        return whole + (whole < 0)


def _keeps_linear(name: str, kinds: list[_Kind]) -> bool:
    if name in ("mul", "dot_general"):
        return _Kind.CONSTANT in kinds
    if name in ("div", "dynamic_slice", "gather"):
        return max(kinds[1:]) == _Kind.CONSTANT
    return name in _KEEPS_LINEAR


def _bind(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Run one equation as it stands."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
