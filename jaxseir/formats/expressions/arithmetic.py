"""Trees of arithmetic and their values: in JAX for a model, in NumPy to fold constants."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special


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
    """An operation on `args`, or a leaf with a `value`. `trees.make` fills in the rest."""

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None
    timing: Timing = Timing.STEADY
    sign: Sign = Sign.ANY
    height: int = 1
    size: int = 1

    def walk(self) -> Iterator["Node"]:
        waiting: list[Node] = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += node.args


COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
LOGIC = (*COMPARISONS, "and", "or", "not")
# These can overflow, or have no value, outside the branch that they were written for.
FRAGILE = ("exp", "expm1", "log", "log1p", "log2", "log10")
FRAGILE += ("asin", "acos", "sinh", "cosh", "acosh", "atanh")
ELEMENTWISE = (*FRAGILE, "sin", "cos", "tan", "atan", "tanh", "asinh")
ELEMENTWISE += ("abs", "floor", "ceil", "sign")
SPECIAL = {"erf": "erf", "logistic": "expit", "lgamma": "gammaln"}
_ACROSS_GROUPS = ("total", "least", "greatest", "matmul", "transpose", "interp", "steps", "list")
_ROUNDING = 1e-10
_VAST = 1e30
MAX_CELLS = 1_000_000


class Evaluator:
    """Computes trees with `xp`, NumPy or jax.numpy. `read` gives the value of a leaf.

    `live` says where the enclosing conditionals take the branch. Elsewhere fragile operations are
    given a harmless operand, since reverse mode would multiply their infinities by zero.
    """

    def __init__(self, xp: Any, read: Callable[[Node], Any]) -> None:
        self.xp, self.read = xp, read

    def number(self, node: Node, live: Any = None) -> Any:
        op, xp = node.op, self.xp
        if op == "number":
            return xp.asarray(node.value, float) if isinstance(node.value, tuple) else node.value
        if not node.args:
            return self.read(node)
        if op in LOGIC:
            return _bounded(xp.asarray(self.truth(node), float))
        if node.timing == Timing.LINEAR:
            live = None  # a mask that depends on the state would hide the switch
        elif op in _ACROSS_GROUPS and live is not None:
            live = xp.any(live)
        if op == "if":
            return self._choose(node, live)
        if op == "add":
            return self._add(node, live)
        args = []
        for arg in node.args:  # a comprehension would take a second frame of the stack
            args.append(self.number(arg, live))
        if live is not None and (place := _fragile_operand(node)) is not None:
            args[place] = xp.where(live, args[place], 0.5)
        if op in ELEMENTWISE:
            return getattr(xp, op)(*args)
        if op in SPECIAL:
            return getattr(jax.scipy.special if xp is jnp else scipy.special, SPECIAL[op])(*args)
        return _bounded(getattr(self, f"_{op}")(node, *args))

    def truth(self, node: Node) -> Any:
        if node.op in COMPARISONS:
            return getattr(operator, node.op)(self.number(node.args[0]), self.number(node.args[1]))
        if node.op == "not":
            return self.xp.logical_not(self.truth(node.args[0]))
        if node.op in LOGIC:
            return functools.reduce(
                getattr(self.xp, f"logical_{node.op}"), map(self.truth, node.args)
            )
        return self.number(node) != 0

    def _choose(self, node: Node, live: Any) -> Any:
        condition, *branches = node.args
        taken, values = self.truth(condition), []
        for branch, wanted in zip(branches, (True, False), strict=True):
            mask = None
            if any(_fragile_operand(inner) is not None for inner in branch.walk()):
                mask = taken if wanted else self.xp.logical_not(taken)
                mask = mask if live is None else mask & live
            values.append(self.number(branch, mask))
        return _bounded(self.xp.where(taken, *values))

    def _add(self, node: Node, live: Any) -> Any:
        total = self.number(node.args[0], live)
        for term in node.args[1:]:
            if term.op == "neg":
                total = total - self.number(term.args[0], live)
            else:
                total = total + self.number(term, live)
        return _bounded(total)

    def _neg(self, _: Node, a: Any) -> Any:
        return -a

    def _mul(self, _: Node, a: Any, b: Any) -> Any:
        return a * b

    def _mod(self, _: Node, a: Any, b: Any) -> Any:
        return self.xp.remainder(a, b)

    def _div(self, node: Node, a: Any, b: Any) -> Any:
        """0/0 is 0. Dividing by infinity there gives that, and zero derivatives, in one select."""
        xp, (top, bottom) = self.xp, node.args
        if bottom.sign == Sign.POSITIVE or top.sign == Sign.POSITIVE:
            return xp.divide(a, b)
        if node.timing == Timing.LINEAR:
            # Testing the numerator would hide from the engine that this is linear in t.
            b = xp.asarray(b, float)
            return a / xp.where(b == 0, float(xp.finfo(b.dtype).tiny) ** 0.3, b)
        return a / xp.where((a == 0) & (b == 0), math.inf, b)

    def _whole_power(self, node: Node, base: Any) -> Any:
        return self.xp.asarray(base, float) ** node.value

    def _pow(self, node: Node, base: Any, power: Any) -> Any:
        """A dip below 0 is 0. At 0 a power below 1 has an infinite slope, which would make NaN.

        For the state it is vast instead, so that R0 is. For time and parameters it is 0.
        """
        xp, sign = self.xp, node.args[0].sign
        if sign == Sign.POSITIVE:
            return xp.power(base, power)
        nonzero = xp.where(base == 0, 1.0, base)
        fixed = node.args[1].op == "number" and isinstance(power, float)
        fraction = power % 1 != 0
        dip = (nonzero < 0) & fraction
        edge = (base == 0) | (dip if sign else dip & (nonzero > -_ROUNDING))
        safe = xp.where(edge, 1.0, nonzero)
        of_state = node.args[0].timing == Timing.OTHER
        root = xp.where(base == 0, _VAST * base, 0.0) if of_state else 0.0
        if fixed:
            inside = xp.sqrt(safe) if power == 0.5 else xp.power(safe, power)
            at_edge = math.inf if power < 0 else root if power < 1 else 0.0
            return xp.where(edge, at_edge, inside)
        # The size and the sign are kept apart, as the slope by the power takes a logarithm.
        flip = xp.where(fraction, math.nan, xp.where(power % 2 == 0, 1.0, -1.0))
        inside = xp.power(xp.abs(safe), power) * xp.where(safe < 0, flip, 1.0)
        at_edge = xp.where(power > 1, 0.0, root)
        at_edge = xp.where(power > 0, at_edge, xp.where(power == 0, 1.0, math.inf))
        at_edge = xp.where(power == 1, base, xp.where(power == 2, base * base, at_edge))
        return xp.where(edge, at_edge, inside)

    def _max(self, _: Node, *args: Any) -> Any:
        # A tie goes wholly to the first. JAX's maximum would halve the slope of max(I, 0), and R0.
        return functools.reduce(lambda a, b: self.xp.where(a < b, b, a), args)

    def _min(self, _: Node, *args: Any) -> Any:
        return functools.reduce(lambda a, b: self.xp.where(a > b, b, a), args)

    def _total(self, node: Node, a: Any) -> Any:
        return self.xp.sum(self._each_group(node, a))

    def _least(self, _: Node, a: Any) -> Any:
        return self.xp.min(a)

    def _greatest(self, _: Node, a: Any) -> Any:
        return self.xp.max(a)

    def _matmul(self, node: Node, a: Any, b: Any) -> Any:
        if not np.ndim(a) and not np.ndim(b):
            raise ValueError("@ needs a matrix or a vector. Use * for numbers")
        return self.xp.matmul(self._each_group(node, a), self._each_group(node, b))

    def _transpose(self, _: Node, a: Any) -> Any:
        return self.xp.transpose(a)

    def _list(self, _: Node, *args: Any) -> Any:
        if len({np.shape(arg) for arg in args}) > 1:
            raise ValueError("the entries of a list differ in shape")
        return self.xp.stack([self.xp.asarray(arg, float) for arg in args])

    def _interp(self, _: Node, x: Any, points: Any, values: Any) -> Any:
        _check_table(points, values)
        return self._if_increasing(points, self.xp.interp(x, points, values))

    def _steps(self, _: Node, x: Any, points: Any, values: Any) -> Any:
        _check_table(points, values)
        passed = self.xp.sum(self.xp.asarray(x)[..., None] >= points[1:], axis=-1)
        return self._if_increasing(points, values[passed])

    def _if_increasing(self, points: Any, value: Any) -> Any:
        return self.xp.where(self.xp.all(points[1:] >= points[:-1]), value, math.nan)

    def _each_group(self, node: Node, a: Any) -> Any:
        """A plain number means that much in each group."""
        return a if np.ndim(a) else self.xp.broadcast_to(a, node.value or ())


def _fragile_operand(node: Node) -> int | None:
    if node.op in ("div", "mod"):
        return None if node.args[1].op == "number" else 1
    if node.op == "pow":
        return 1 if node.args[0].op == "number" else 0
    negative_power = node.op == "whole_power" and node.value < 0
    return 0 if negative_power or node.op in (*FRAGILE, "lgamma") else None


def _bounded(value: Any) -> Any:
    if np.size(value) > MAX_CELLS:
        raise ValueError(f"an array is past the limit of {MAX_CELLS:,} numbers")
    return value


def _check_table(points: Any, values: Any) -> None:
    if np.ndim(points) != 1 or np.shape(points) != np.shape(values):
        raise ValueError("a table needs two lists of the same length")
