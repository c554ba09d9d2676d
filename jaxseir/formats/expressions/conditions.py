"""A trigger's condition, whose plain numbers can be given at run time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import count

import jax
import jax.numpy as jnp

from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.arithmetic import COMPARISONS, LOGIC, Evaluator, Node, Timing
from jaxseir.formats.expressions.trees import Formula
from jaxseir.formats.faults import bad_type
from jaxseir.model.names import Names
from jaxseir.model.parts import Condition, Rate, Time
from jaxseir.model.snapshots import Immutable


@dataclass(frozen=True)
class Comparison(Condition, Immutable):
    """A truth value, as a function of `(t, y, p)`."""

    tree: Node = field(repr=False)
    formula: str = field(default="", compare=False)

    def __call__(self, t: Time, y: Names, p: Names) -> jax.Array:
        return jnp.asarray(trees.evaluate(self.tree, t, y, p, Evaluator.truth))

    def thresholds(self) -> list[float]:
        found: list[float] = []
        _with_thresholds(self.tree, lambda node: found.append(node.scalar or 0.0) or node)
        return found

    def reading(self, name: str) -> "Comparison":
        places, source, several = count(), trees.parameter(name), len(self.thresholds()) > 1

        def read(_: Node) -> Node:
            return trees.make("entry", source, value=float(next(places))) if several else source

        return replace(self, tree=_with_thresholds(self.tree, read))


def as_condition(formula: Formula, definitions: Mapping[str, Rate]) -> Comparison:
    """Refuses a plain quantity, which would be true whenever it is not 0."""
    tree = formula.tree
    while tree.op == "level" and isinstance(defined := definitions.get(tree.name), Formula):
        tree = defined.tree
    if tree.op not in LOGIC and tree.scalar not in (0, 1):
        raise bad_type(f"{formula.formula!r:.60} is not a condition", "Compare, as in I > 100.")
    for node in tree.walk():
        if node.op in ("eq", "ne") and any(arg.timing == Timing.LINEAR for arg in node.args):
            raise bad_type("a condition cannot test the time for equality", "Use >=, or `at`.")
    return Comparison(formula.tree, formula.formula)


def _with_thresholds(node: Node, read: Callable[[Node], Node], side: bool = False) -> Node:
    """A threshold is a number that is a `side` of a comparison, or a factor or a term of one."""
    if side and node.scalar is not None:
        return read(node)
    if node.op not in (*LOGIC, "add", "neg", "mul"):
        return node
    side = node.op in COMPARISONS or (side and node.op not in LOGIC)
    return trees.make(node.op, *(_with_thresholds(arg, read, side) for arg in node.args))
