"""Building trees, with their constants folded, and the functions that a model makes of them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxseir.core.errors import ModelError
from jaxseir.formats.expressions.arithmetic import LOGIC, Evaluator, Node, Sign, Timing
from jaxseir.model.snapshots import Immutable

MAX_STATES = 2_000
MAX_HEIGHT = 100
MAX_SIZE = 20_000
MAX_CHAIN = 300
"""Levels of operations, counted through formulas that read each other. A link adds 2 to 4."""

TIME = Node("time", timing=Timing.LINEAR)
_LARGEST_WHOLE_POWER = 64


def number(value: Any) -> Node:
    array = np.asarray(value, float)
    sign = Sign(int(np.all(array >= 0)) + int(np.all(array > 0)))
    return Node("number", value=_frozen(array.tolist()), sign=sign)


def parameter(name: str, sign: Sign = Sign.ANY) -> Node:
    return Node("parameter", value=name, sign=sign)


def initial(name: str, sign: Sign = Sign.ANY) -> Node:
    """A value as it was given, before any flow or change."""
    return Node("initial", value=name, sign=sign)


def level(name: str, sign: Sign = Sign.ANY, timing: Timing = Timing.OTHER) -> Node:
    """A compartment or a definition."""
    return Node("level", value=name, timing=timing, sign=sign)


def make(op: str, *args: Node, value: Any = None) -> Node:
    """An operation on trees, worked out as far as their constants allow."""
    if simpler := _simplified(op, args):
        return simpler
    if op in ("min", "max"):
        args = tuple(sorted(args, key=lambda arg: (-arg.timing, arg.op == "number")))
    height, size = 1 + max(arg.height for arg in args), 1 + sum(arg.size for arg in args)
    if height > MAX_HEIGHT:
        raise ModelError(f"an expression is past the limit of {MAX_HEIGHT} operations deep")
    if size > MAX_SIZE:
        raise ModelError(f"an expression is past the limit of {MAX_SIZE:,} operations")
    node = Node(op, args, value, _timing(op, args), _sign(op, args, value), height, size)
    if any(arg.op != "number" for arg in args) or (op != "list" and _spreads(args)):
        return node
    try:
        with np.errstate(all="ignore"):
            return number(Evaluator(np, lambda _: None).number(node))
    except ValueError as error:
        raise ModelError(f"the shapes do not fit ({str(error).strip()})") from None


def substitute(tree: Node, replace: Callable[[Node], Node | None]) -> Node:
    """The tree with each node that `replace` has an answer for replaced."""
    if replacement := replace(tree):
        return replacement
    args = [substitute(arg, replace) for arg in tree.args]
    return make(tree.op, *args, value=tree.value) if args else tree


def in_order(reads: Mapping[str, Iterable[str]]) -> list[str]:
    """The names, each after those that it reads."""
    try:
        return [name for name in TopologicalSorter(reads).static_order() if name in reads]
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = cycle if len(cycle) < 12 else [*cycle[:8], "...", cycle[-1]]
        raise Blamed(cycle[0], f"{cycle[0]!r} depends on itself: {' -> '.join(shown)}") from None


def check_chains(formulas: Mapping[str, Node]) -> None:
    """Refuse cycles, and chains of formulas too long for Python's stack."""
    leaves = ("parameter", "initial", "level", "symbol")
    reads = {k: [n.value for n in tree.walk() if n.op in leaves] for k, tree in formulas.items()}
    depths: dict[str, int] = {}
    for name in in_order(reads):
        below = max((depths.get(other, 0) for other in reads[name]), default=0)
        of_state = any(node.op in ("level", "symbol") for node in formulas[name].walk())
        depths[name] = below + formulas[name].height + (2 if of_state else 4)
        if depths[name] > MAX_CHAIN:
            raise Blamed(name, f"{name!r} ends a chain of formulas past {MAX_CHAIN} levels deep")


class Blamed(ModelError):
    """A fault of one name or one tree, which the reader of a file can find the line of."""

    def __init__(self, culprit: str | Node, message: str = "") -> None:
        super().__init__(message or culprit)
        self.culprit = culprit


@dataclass(frozen=True)
class Formula(Immutable):
    """A function of `(t, y, p)`. Equal trees are equal functions, so they share programs."""

    tree: Node = field(repr=False)
    formula: str = field(default="", compare=False)

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        # Reading every name first keeps a chain of formulas shallow on Python's stack.
        read = {TIME: t}
        for leaf in self.tree.walk():
            if leaf.op == "level":
                read[leaf] = y[leaf.value]
            elif leaf.op in ("parameter", "initial"):
                read[leaf] = p[leaf.value if leaf.op == "parameter" else f"{leaf.value}(0)"]
            elif leaf.op == "rate" and leaf not in read:
                read[leaf] = leaf.value(t, y, p)
        try:
            return Evaluator(jnp, read.__getitem__).number(self.tree)
        except (TypeError, ValueError) as error:
            raise Blamed(self.tree, _misfit(read, error)) from None


def _misfit(read: Mapping[Node, Any], error: Exception) -> str:
    """Says which of the names that a formula read are arrays, and of what shape."""
    shapes = [
        f"{leaf.value!r} has {' x '.join(map(str, np.shape(value)))} values"
        for leaf, value in read.items()
        if isinstance(leaf.value, str) and np.ndim(value)
    ]
    return f"the shapes do not fit ({str(error).rstrip('.')})\n{', '.join(sorted(shapes))}"


@dataclass(frozen=True)
class Derived(Immutable):
    """A function of `p` alone."""

    tree: Node = field(repr=False)
    formula: str = field(default="", compare=False)

    def __call__(self, p: Any) -> Any:
        return jnp.asarray(Formula(self.tree)(None, None, p), float)


@dataclass(frozen=True)
class Equations(Immutable):
    """A vector field with a function for each compartment."""

    slopes: tuple[tuple[str, Callable[..., Any]], ...]

    def __call__(self, t: Any, y: Any, p: Any) -> dict[str, Any]:
        return {name: slope(t, y, p) for name, slope in self.slopes}


def as_quantity(tree: Node, text: str) -> Any:
    """What a model takes for a default, a time or a size: numbers where they will do."""
    return tree.value if tree.op == "number" else Derived(tree, text)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _spreads(constants: tuple[Node, ...]) -> bool:
    """Whether broadcasting could make too large an array to keep in a tree."""
    shapes = {np.shape(node.value) for node in constants}
    return math.prod(map(math.prod, shapes)) > MAX_SIZE


def _scalar(node: Node) -> float | None:
    return node.value if node.op == "number" and isinstance(node.value, float) else None


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    first, last = _scalar(args[0]), _scalar(args[-1])
    if op == "if" and first is not None:
        return args[-2] if first else args[-1]
    if op in ("and", "or") and any(_scalar(arg) is not None for arg in args):
        if any(_scalar(arg) is not None and bool(arg.value) == (op == "or") for arg in args):
            return number(op == "or")
        unknown = [arg for arg in args if _scalar(arg) is None]
        return make(op, *unknown) if unknown else number(op == "and")
    if len(args) == 1 and (op == "add" or (op in ("and", "or") and args[0].op in LOGIC)):
        return args[0]
    if op in ("mul", "div", "pow") and last == 1:
        return args[0]
    if op == "mul" and first == 1:
        return args[-1]
    if op == "pow" and last is not None and last % 1 == 0 and abs(last) <= _LARGEST_WHOLE_POWER:
        return make("whole_power", args[0], value=int(last))
    return None


def _timing(op: str, args: tuple[Node, ...]) -> Timing:
    timings = [arg.timing for arg in args]
    if (most := max(timings)) != Timing.LINEAR:
        return most
    if op in ("lt", "le", "gt", "ge", "floor", "ceil", "sign", "steps"):
        return Timing.STEADY
    linear = {
        "mul": Timing.STEADY in timings,
        "div": timings[-1] == Timing.STEADY,
        "mod": timings[-1] == Timing.STEADY,
        "if": timings[0] == Timing.STEADY,
    }.get(op, op in ("add", "neg", "abs", "min", "max", "list", "total"))
    return Timing.LINEAR if linear else Timing.OTHER


def _sign(op: str, args: tuple[Node, ...], value: Any) -> Sign:
    signs = [arg.sign for arg in args]
    if op == "add":
        return max(signs) if all(signs) else Sign.ANY
    if op == "max":
        return max(signs)
    if op in ("min", "if", "total", "list"):
        return min(signs[op == "if" :])
    if op in (*LOGIC, "exp", "abs", "logistic") or (op == "whole_power" and value % 2 == 0):
        return Sign.NON_NEGATIVE
    # A product of positive numbers may still round to zero.
    if op in ("mul", "div", "matmul"):
        return min(*signs, Sign.NON_NEGATIVE)
    return min(signs[0], Sign.NON_NEGATIVE) if op in ("pow", "whole_power") else Sign.ANY
