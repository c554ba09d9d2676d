"""Building trees, with their constants folded, and the functions that a model makes of them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.errors import ModelError
from jaxseir.formats.expressions.arithmetic import (
    BY_NAME,
    LOG_ROUNDING,
    LOGIC,
    Evaluator,
    Node,
    Numbers,
    Sign,
    Timing,
)
from jaxseir.formats.faults import Fault, bad_shape, bad_type, out_of_range, too_large
from jaxseir.model.names import Names
from jaxseir.model.parts import Rate, Time
from jaxseir.model.snapshots import Immutable

MAX_STATES = 2_000
MAX_HEIGHT = 100
MAX_SIZE = 20_000
MAX_CHAIN = 300
"""Levels of operations, counted through formulas that read each other. A link adds 2 to 4."""

_NO_STATE: Mapping[str, jax.Array] = {}
TIME = Node("time", timing=Timing.LINEAR)


def number(value: "ArrayLike | Sequence[object]") -> Node:
    array = np.asarray(value, float)
    sign = Sign(int(np.all(array >= 0)) + int(np.all(array > 0)))
    return Node("number", value=_frozen(array.tolist()), sign=sign)


def parameter(name: str, sign: Sign = Sign.ANY) -> Node:
    return Node("parameter", name=name, sign=sign)


def initial(name: str, sign: Sign = Sign.ANY) -> Node:
    """A value as it was given, before any flow or change."""
    return Node("initial", name=name, sign=sign)


def level(name: str, sign: Sign = Sign.ANY, timing: Timing = Timing.OTHER) -> Node:
    """A compartment or a definition."""
    return Node("level", name=name, timing=timing, sign=sign)


def make(op: str, *args: Node, value: Numbers = ()) -> Node:
    """An operation on trees, worked out as far as their constants allow."""
    if simpler := _simplified(op, args):
        return simpler
    if op in ("min", "max"):
        args = tuple(sorted(args, key=lambda arg: (-arg.timing, arg.op == "number")))
    height, size = 1 + max(arg.height for arg in args), 1 + sum(arg.size for arg in args)
    if height > MAX_HEIGHT:
        raise too_large(f"an expression is past the limit of {MAX_HEIGHT} operations deep")
    if size > MAX_SIZE:
        raise too_large(f"an expression is past the limit of {MAX_SIZE:,} operations")
    node = Node(op, args, value, _timing(op, args), Sign.ANY, height, size)
    node = node._replace(sign=_sign(node))
    if op in BY_NAME or (op in ("interp", "steps") and value):
        return node  # These need the model's axes.
    if any(arg.op != "number" for arg in args) or (op != "list" and _spreads(args)):
        return node
    try:
        with np.errstate(all="ignore"):
            return number(Evaluator(np, {}).number(node))
    except ValueError as error:
        raise bad_shape(f"the shapes do not fit ({str(error).strip()})") from None


def by_name(op: str, arrays: Iterable[Node], words: Iterable[str]) -> Node:
    """One of the operations `BY_NAME`."""
    return make(op, *arrays, *(Node("word", name=word) for word in words))


def delay(what: Node, lag: Node) -> Node:
    """A compartment or a definition, or a part or a sum of one, as it was `lag` ago."""
    if what.op in ("pick", "sum", "total"):
        return make(what.op, delay(what.args[0], lag), *what.args[1:], value=what.value)
    if what.op != "level":
        hint = "Give it a name under [define], and delay that."
        raise bad_type("delay reads a compartment or a definition", hint)
    if (lag.scalar or 0) < 0:
        raise out_of_range("a delay cannot be negative")
    return make("delay", what, lag)


def logarithm(x: Node, base: Node) -> Node:
    """Whole for a whole power of the base."""
    return make("snap", make("div", make("log", x), make("log", base)), number(LOG_ROUNDING))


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
        problem = f"{cycle[0]!r} depends on itself: {' -> '.join(shown)}"
        raise Fault(problem, culprit=cycle[0]) from None


def check_chains(formulas: Mapping[str, Node]) -> list[str]:
    """Refuse cycles, and chains of formulas too long for Python's stack. Gives their order."""
    leaves = ("parameter", "initial", "level", "symbol")
    reads = {name: tree.names(*leaves) for name, tree in formulas.items()}
    depths: dict[str, int] = {}
    for name in in_order(reads):
        below = max((depths.get(other, 0) for other in reads[name]), default=0)
        link = 2 if formulas[name].names("level", "symbol") else 4
        depths[name] = below + formulas[name].height + link
        if depths[name] > MAX_CHAIN:
            problem = f"{name!r} ends a chain of formulas past {MAX_CHAIN} levels deep"
            raise too_large(problem, culprit=name)
    return list(depths)


@dataclass(frozen=True)
class Formula(Immutable):
    """A function of `(t, y, p)`. A tree holds only names and numbers, so it cannot change."""

    tree: Node = field(repr=False)
    formula: str = field(default="", compare=False)

    def __call__(self, t: Time, y: Names | Mapping[str, jax.Array], p: Names) -> jax.Array:
        return evaluate(self.tree, t, y, p)


@dataclass(frozen=True)
class Derived(Immutable):
    """A function of `p` alone."""

    tree: Node = field(repr=False)
    formula: str = field(default="", compare=False)

    def __call__(self, p: Names) -> jax.Array:
        return jnp.asarray(Formula(self.tree)(math.nan, _NO_STATE, p), float)


@dataclass(frozen=True)
class Equations:
    """A vector field with a function for each compartment, which may be one that can change."""

    derivatives: tuple[tuple[str, Rate], ...]

    def __call__(self, t: Time, y: Names, p: Names) -> dict[str, jax.Array]:
        return {name: derivative(t, y, p) for name, derivative in self.derivatives}


@dataclass(frozen=True)
class History(Immutable):
    """A function of `(t, p)`."""

    tree: Node = field(repr=False)
    formula: str = field(default="", compare=False)

    def __call__(self, t: Time, p: Names) -> jax.Array:
        return evaluate(self.tree, t, _NO_STATE, p)


def evaluate(
    tree: Node,
    t: Time,
    y: Names | Mapping[str, Any],
    p: Names,
    compute: Callable[[Evaluator, Node], jax.Array] = Evaluator.number,
) -> jax.Array:
    # Reading every name first keeps a chain of formulas shallow on Python's stack.
    read, grid = {TIME: cast(jax.Array, t)}, None
    for leaf in tree.walk():
        if leaf.op == "level":
            read[leaf] = y[leaf.name]
        elif leaf.op in ("parameter", "initial"):
            read[leaf] = p[leaf.name if leaf.op == "parameter" else f"{leaf.name}(0)"]
        elif leaf.op in BY_NAME and grid is None:
            grid = (p if y is _NO_STATE else y)["grid()"]()
        elif leaf.op == "delay" and leaf not in read:
            read[leaf] = y["delay()"](leaf.args[0].name, evaluate(leaf.args[1], t, y, p))
    try:
        return compute(Evaluator(jnp, read, grid), tree)
    except ModelError as error:
        raise Fault(str(error), code=error.code, culprit=tree) from None
    except (TypeError, ValueError) as error:
        shapes = sorted(
            f"{leaf.name!r} has {' x '.join(map(str, np.shape(value)))} values"
            for leaf, value in read.items()
            if leaf.name and np.ndim(value)
        )
        problem = f"the shapes do not fit ({str(error).rstrip('.')})"
        raise bad_shape(problem, ", ".join(shapes), culprit=tree) from None


def as_quantity(tree: Node, text: str) -> Numbers | Derived:
    """What a model takes for a default, a time or a size: numbers where they will do."""
    return tree.value if tree.op == "number" else Derived(tree, text)


def _frozen(value: float | list) -> Numbers:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _spreads(constants: tuple[Node, ...]) -> bool:
    """Whether broadcasting could make too large an array to keep in a tree."""
    shapes = {np.shape(node.value) for node in constants}
    return math.prod(map(math.prod, shapes)) > MAX_SIZE


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    first, last = args[0].scalar, args[-1].scalar
    if op == "if" and first is not None:
        return args[-2] if first else args[-1]
    if op in ("and", "or") and any(arg.scalar is not None for arg in args):
        if any(arg.scalar is not None and bool(arg.value) == (op == "or") for arg in args):
            return number(op == "or")
        others = [arg for arg in args if arg.scalar is None]
        return make(op, *others) if others else number(op == "and")
    if len(args) == 1 and (op == "add" or (op in ("and", "or") and args[0].op in LOGIC)):
        return args[0]
    if op in ("mul", "div", "pow") and last == 1:
        return args[0]
    if op == "mul" and first == 1:
        return args[-1]
    return None


def _timing(op: str, args: tuple[Node, ...]) -> Timing:
    if op == "delay":
        return Timing.OTHER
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
    }.get(op, op in ("add", "neg", "abs", "min", "max", "list", "total", "pick", "sum", "along"))
    return Timing.LINEAR if linear else Timing.OTHER


def _sign(node: Node) -> Sign:
    op, signs = node.op, [arg.sign for arg in node.args]
    if op == "add":
        return max(signs) if all(signs) else Sign.ANY
    if op == "max":
        return max(signs)
    if op in ("snap", "delay", "pick", "sum", "along"):
        return signs[0]
    if op in ("min", "if", "total", "list"):
        return min(signs[op == "if" :])
    even_power = node.whole_power is not None and node.whole_power % 2 == 0
    if op in (*LOGIC, "exp", "abs", "logistic") or even_power:
        return Sign.NON_NEGATIVE
    # A product of positive numbers may still round to zero.
    if op in ("mul", "div", "matmul", "mix"):
        return min(*signs[:2], Sign.NON_NEGATIVE)
    return min(signs[0], Sign.NON_NEGATIVE) if op == "pow" else Sign.ANY
