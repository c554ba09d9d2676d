"""Trees of arithmetic and their values: in JAX for a model, in NumPy to fold constants."""

import functools
import math
import operator
from collections.abc import Iterator, Mapping
from enum import IntEnum
from types import ModuleType
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax

from jaxseir.model.axes import Grid
from jaxseir.model.jaxprs import without_switches

Numbers: TypeAlias = float | tuple["Numbers", ...]
Array: TypeAlias = jax.Array
"""NumPy's arrays and Python's floats stand in for these where constants are folded."""


class Timing(IntEnum):
    """How a value moves between switches. The engine lands on switches of what is LINEAR in t."""

    STEADY = 0
    LINEAR = 1
    OTHER = 2


class Sign(IntEnum):
    ANY = 0
    NON_NEGATIVE = 1
    POSITIVE = 2


class Node(NamedTuple):
    """An operation on `args`, or a leaf with a `name`. `trees.make` fills in the rest.

    `value` is a number's, or the shape of the groups for an operation across them.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Numbers = ()
    timing: Timing = Timing.STEADY
    sign: Sign = Sign.ANY
    height: int = 1
    size: int = 1
    name: str = ""

    @property
    def scalar(self) -> float | None:
        return self.value if self.op == "number" and isinstance(self.value, float) else None

    @property
    def whole_power(self) -> int | None:
        """The exponent, if this is a power that multiplication gives."""
        power = self.args[1].scalar if self.op == "pow" else None
        return None if power is None or power % 1 or abs(power) > _LARGEST_WHOLE else int(power)

    def names(self, *ops: str) -> list[str]:
        """Those of its leaves of these kinds."""
        return [node.name for node in self.walk() if node.op in ops]

    def walk(self) -> Iterator["Node"]:
        waiting: list[Node] = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += node.args


COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
LOGIC = (*COMPARISONS, "and", "or", "not")
# These can overflow, or have no value, outside the branch that they were written for.
FRAGILE = ("exp", "expm1", "log", "log1p", "log2", "log10")
FRAGILE += ("asin", "acos", "sinh", "cosh", "acosh", "atanh")
ELEMENTWISE = (*FRAGILE, "sin", "cos", "tan", "atan", "tanh", "asinh")
ELEMENTWISE += ("abs", "floor", "ceil", "sign")
SPECIAL = {"erf": "erf", "logistic": "expit", "lgamma": "gammaln"}
_ACROSS_GROUPS = ("total", "least", "greatest", "matmul", "transpose", "interp", "steps", "list")
BY_NAME = ("pick", "sum", "mix", "along")
"""Operations on named axes. Their last arguments are words: labels, or the names of axes."""
_PLAIN = {"neg": operator.neg, "mul": operator.mul}
_LIBRARY = {"mod": "remainder", "least": "min", "greatest": "max", "transpose": "transpose"}
_LIBRARY |= {op: op for op in ELEMENTWISE}
_LARGEST_WHOLE = 64
_ROUNDING = 1e-10
_VAST = 1e30
MAX_CELLS = 1_000_000
LOG_ROUNDING = 2.0
"""How far a quotient of logarithms can be off, in units of the last place."""


class Evaluator:
    """Computes trees with `xp`, NumPy or jax.numpy. `read` has the value of each leaf.

    `live` says where the enclosing conditionals take the branch. Elsewhere fragile operations are
    given a harmless operand, since reverse mode would multiply their infinities by zero.
    """

    def __init__(
        self, xp: ModuleType, read: Mapping[Node, Array], grid: Grid | None = None
    ) -> None:
        self.xp, self.read, self.grid = xp, read, grid or Grid({})

    def number(self, node: Node, live: Array | None = None) -> Array:
        op, xp = node.op, self.xp
        if op == "number":
            return cast(Array, xp.asarray(node.value, float) if node.scalar is None else node.value)
        if not node.args or op == "delay":
            return self.read[node]
        if op in LOGIC:
            return _bounded(xp.asarray(self.truth(node), float))
        if node.timing == Timing.LINEAR:
            live = None  # a mask that depends on the state would hide the switch
        elif op in (*_ACROSS_GROUPS, *BY_NAME) and live is not None:
            live = xp.any(live)
        if op == "if":
            return self._choose(node, live)
        if op in BY_NAME:
            return self._by_name(node, live)
        if op == "add":
            return self._add(node, live)
        args = []
        for arg in node.args:  # a comprehension would take a second frame of the stack
            args.append(self.number(arg, live))
        if live is not None and (place := _fragile_operand(node)) is not None:
            args[place] = xp.where(live, args[place], 0.5)
        if op in ("log2", "log10"):
            return self._snap(node, getattr(xp, op)(*args), LOG_ROUNDING)
        if op in _PLAIN or op in _LIBRARY:
            return _bounded((_PLAIN.get(op) or getattr(xp, _LIBRARY[op]))(*args))
        if op in SPECIAL:
            return getattr(jax.scipy.special if xp is jnp else scipy.special, SPECIAL[op])(*args)
        return _bounded(getattr(self, f"_{op}")(node, *args))

    def truth(self, node: Node) -> Array:
        if node.op in COMPARISONS:
            return getattr(operator, node.op)(self.number(node.args[0]), self.number(node.args[1]))
        if node.op == "not":
            return self.xp.logical_not(self.truth(node.args[0]))
        if node.op in LOGIC:
            join = getattr(self.xp, f"logical_{node.op}")
            return functools.reduce(join, map(self.truth, node.args))
        return self.number(node) != 0

    def _choose(self, node: Node, live: Array | None) -> Array:
        condition, *branches = node.args
        taken, values = self.truth(condition), []
        for branch, wanted in zip(branches, (True, False), strict=True):
            mask = None
            if any(_fragile_operand(inner) is not None for inner in branch.walk()):
                mask = taken if wanted else self.xp.logical_not(taken)
                mask = mask if live is None else mask & live
            values.append(self.number(branch, mask))
        return _bounded(self.xp.where(taken, *values))

    def _by_name(self, node: Node, live: Array | None) -> Array:
        arrays = [self.number(arg, live) for arg in node.args if arg.op != "word"]
        words = [arg.name for arg in node.args if arg.op == "word"]
        if node.op == "along":
            if np.shape(arrays[0]) != self.grid.shape_of(words):
                raise self.grid.misfit("a table", np.shape(arrays[0]), tuple(words))
            return self.grid.line_up(arrays[0], tuple(words))
        if node.op == "pick" and (name := node.args[0].name):
            return self.grid.pick(arrays[0], *words, what=repr(name))
        return getattr(self.grid, node.op)(*arrays, *words)

    def _add(self, node: Node, live: Array | None) -> Array:
        total = self.number(node.args[0], live)
        for term in node.args[1:]:
            if term.op == "neg":
                total = total - self.number(term.args[0], live)
            else:
                total = total + self.number(term, live)
        return _bounded(total)

    def _div(self, node: Node, a: Array, b: Array) -> Array:
        """0/0 is 0. Dividing by infinity there gives that, and zero derivatives, in one select."""
        xp, (top, bottom) = self.xp, node.args
        if bottom.sign == Sign.POSITIVE or top.sign == Sign.POSITIVE:
            return xp.divide(a, b)
        if node.timing == Timing.LINEAR:
            # Testing the numerator would hide from the engine that this is linear in t.
            b = xp.asarray(b, float)
            return a / xp.where(b == 0, float(xp.finfo(b.dtype).tiny) ** 0.3, b)
        return a / xp.where((a == 0) & (b == 0), math.inf, b)

    def _pow(self, node: Node, base: Array, power: Array) -> Array:
        """A dip below 0 is 0. At 0 a power below 1 has an infinite derivative, which makes NaN.

        For the state it is vast instead, so that R0 is. For time and parameters it is 0.
        """
        xp, sign = self.xp, node.args[0].sign
        if node.whole_power is not None:
            return xp.asarray(base, float) ** node.whole_power
        if sign == Sign.POSITIVE:
            return xp.power(base, power)
        nonzero = xp.where(base == 0, 1.0, base)
        fixed = node.args[1].scalar is not None
        fraction = power % 1 != 0
        below = _is_below if xp is jnp else operator.lt
        dip = below(nonzero, 0.0) & fraction
        edge = (base == 0) | (dip if sign else dip & below(-_ROUNDING, nonzero))
        safe = xp.where(edge, 1.0, nonzero)
        of_state = node.args[0].timing == Timing.OTHER
        root = xp.where(base == 0, _VAST * base, 0.0) if of_state else 0.0
        if fixed:
            inside = xp.sqrt(safe) if power == 0.5 else xp.power(safe, power)
            at_edge = math.inf if power < 0 else root if power < 1 else 0.0
            return xp.where(edge, at_edge, inside)
        # Size and sign are kept apart, as the derivative by the power takes a logarithm.
        flip = xp.where(fraction, math.nan, xp.where(power % 2 == 0, 1.0, -1.0))
        inside = xp.power(xp.abs(safe), power) * xp.where(below(safe, 0.0), flip, 1.0)
        at_edge = xp.where(power > 1, 0.0, root)
        at_edge = xp.where(power > 0, at_edge, xp.where(power == 0, 1.0, math.inf))
        at_edge = xp.where(power == 1, base, xp.where(power == 2, base * base, at_edge))
        return xp.where(edge, at_edge, inside)

    def _snap(self, _: Node, x: Array, ulps: Array | float) -> Array:
        """A whole number that `x` is within rounding of, so that floor(log10(1000)) is 3."""
        if self.xp is jnp:
            return _snapped(x, ulps)
        return x + _to_whole(self.xp, x, ulps)

    def _max(self, _: Node, *args: Array) -> Array:
        # A tie goes wholly to the first. JAX's would halve the derivative of max(I, 0), and R0.
        return functools.reduce(lambda a, b: self.xp.where(a < b, b, a), args)

    def _min(self, _: Node, *args: Array) -> Array:
        return functools.reduce(lambda a, b: self.xp.where(a > b, b, a), args)

    def _entry(self, node: Node, a: Array) -> Array:
        return a[int(cast(float, node.value))]

    def _total(self, node: Node, a: Array) -> Array:
        return self.xp.sum(self._each_group(node, a))

    def _matmul(self, node: Node, a: Array, b: Array) -> Array:
        if not np.ndim(a) and not np.ndim(b):
            raise ValueError("@ needs a matrix or a vector. Use * for numbers")
        return self.xp.matmul(self._each_group(node, a), self._each_group(node, b))

    def _list(self, _: Node, *args: Array) -> Array:
        if len({np.shape(arg) for arg in args}) > 1:
            raise ValueError("the entries of a list differ in shape")
        return self.xp.stack([self.xp.asarray(arg, float) for arg in args])

    def _interp(self, node: Node, x: Array, points: Array, values: Array) -> Array:
        points, values, rises = self._table(node, x, points, values)
        along = self.xp.interp
        for _ in range(np.ndim(values) - 1):
            along = jax.vmap(along, (None, None, -1), -1)
        return self.xp.where(rises, along(x, points, values), math.nan)

    def _steps(self, node: Node, x: Array, points: Array, values: Array) -> Array:
        points, values, rises = self._table(node, x, points, values)
        passed = self.xp.searchsorted(points, x, side="right")
        return self.xp.where(rises, values[self.xp.maximum(passed - 1, 0)], math.nan)

    def _table(self, node: Node, x: Array, points: Array, values: Array) -> tuple[Array, ...]:
        """The points, the values, and whether the points rise. `node.value` says it is by group."""
        if node.value and np.ndim(x):
            raise ValueError("a table by group is read at one point")
        # A list that is as long as an axis has been lined up along it.
        points, values = (
            each.ravel() if np.size(each) in np.shape(each) and not by_group else each
            for each, by_group in ((points, False), (values, bool(node.value)))
        )
        if (
            np.ndim(points) != 1
            or np.shape(points) != np.shape(values)[: 1 if node.value else None]
        ):
            raise ValueError("a table needs two lists of the same length")
        return points, values, self.xp.all(points[1:] >= points[:-1])

    def _each_group(self, node: Node, a: Array) -> Array:
        """A plain number means that much in each group."""
        return a if np.ndim(a) else self.xp.broadcast_to(a, node.value)


def _to_whole(xp: ModuleType, x: Array, ulps: Array | float) -> Array:
    x = xp.asarray(x, float)
    eps = float(xp.finfo(x.dtype).eps)
    small = xp.where(xp.abs(x) < 1 / eps, x, 0.0)
    # By a cast, since `round` would mark the model as one whose rates are steps of the state.
    gap = (small + xp.where(small < 0, -0.5, 0.5)).astype(int).astype(x.dtype) - small
    return xp.where(xp.abs(gap) <= ulps * eps * xp.abs(small), gap, 0.0)


@without_switches
def _snapped(x: Array, ulps: Array | float) -> Array:
    return x + _to_whole(jnp, lax.stop_gradient(x), ulps)


@without_switches
def _is_below(a: Array | float, b: Array | float) -> Array:
    """A guard, which the solver need not land on."""
    return jnp.less(a, b)


def _fragile_operand(node: Node) -> int | None:
    if node.op in ("div", "mod"):
        return None if node.args[1].op == "number" else 1
    if node.whole_power is not None:
        return 0 if node.whole_power < 0 else None
    if node.op == "pow":
        return 1 if node.args[0].op == "number" else 0
    return 0 if node.op in (*FRAGILE, "lgamma") else None


def _bounded(value: Array) -> Array:
    if np.size(value) > MAX_CELLS:
        raise ValueError(f"an array is past the limit of {MAX_CELLS:,} numbers")
    return value
