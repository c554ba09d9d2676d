"""libsbml's mathematics as our trees. An id stays a `symbol` until the model is assembled."""

import functools
import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from types import ModuleType
from typing import TYPE_CHECKING

from jaxseir.formats.expressions.arithmetic import Node, Timing
from jaxseir.formats.expressions.trees import MAX_HEIGHT, TIME, logarithm, make, number, substitute
from jaxseir.formats.faults import too_large

if TYPE_CHECKING:
    from libsbml import ASTNode, Model

ONE, ZERO = number(1), number(0)
_MOST_OPERATIONS = 200_000


def symbol(name: str) -> Node:
    return Node("symbol", name=name, timing=Timing.OTHER)


def refused(what: str) -> Node:
    """Stands for what we cannot compute. It is an error only if a species depends on it."""
    return Node("refused", name=what, timing=Timing.OTHER)


def _chained(op: str) -> Callable[..., Node]:
    return lambda *args: make("and", ONE, *(make(op, a, b) for a, b in pairwise(args)))


def _quotient(a: Node, b: Node) -> Node:
    ratio = make("div", a, b)
    return make("if", make("lt", ratio, ZERO), make("ceil", ratio), make("floor", ratio))


def _factorial(x: Node) -> Node:
    return make("snap", make("exp", make("lgamma", make("add", x, ONE))), number(256))


def _root(degree: Node, x: Node) -> Node:
    """1/3 is rounded, which would leave the cube root of 1000 short of 10."""
    power = make("pow", x, make("div", ONE, degree))
    return power if degree.scalar == 2 else make("snap", power, number(8))


def _piecewise(*args: Node) -> Node:
    if len(args) < 2:
        return args[0] if args else number(math.nan)
    if len(args) < 32:
        return make("if", args[1], args[0], _piecewise(*args[2:]))
    half = len(args) // 4 * 2  # halves keep a long table shallow
    first = _piecewise(*args[: half - 1])
    return make("if", make("or", *args[1:half:2]), first, _piecewise(*args[half:]))


def _op(op: str) -> Callable[..., Node]:
    return functools.partial(make, op)


_reciprocal = functools.partial(make, "div", ONE)
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = list(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRIC, strict=True))
_UNARY: dict[str, Callable[..., Node]] = {
    **{f"FUNCTION_{op}": _op(op) for op in ("abs", "exp", "floor", *_TRIGONOMETRIC)},
    **{f"FUNCTION_arc{op}": _op(f"a{op}") for op in _TRIGONOMETRIC},
    **{f"FUNCTION_{k}": lambda x, op=op: _reciprocal(make(op, x)) for k, op in _RECIPROCALS},
    **{f"FUNCTION_arc{k}": lambda x, f=op: make(f"a{f}", _reciprocal(x)) for k, op in _RECIPROCALS},
    "FUNCTION_ceiling": _op("ceil"),
    "FUNCTION_ln": _op("log"),
    "FUNCTION_factorial": _factorial,
    "LOGICAL_not": _op("not"),
}
_BINARY: dict[str, Callable[..., Node]] = {
    "DIVIDE": _op("div"),
    "POWER": _op("pow"),
    "FUNCTION_power": _op("pow"),
    "FUNCTION_root": _root,
    "FUNCTION_log": lambda base, x: logarithm(x, base),
    "FUNCTION_quotient": _quotient,
    "FUNCTION_rem": lambda a, b: make("add", a, make("neg", make("mul", b, _quotient(a, b)))),
    "FUNCTION_delay": lambda x, lag: (
        x if lag == ZERO or x.op == "number" else make("delay", x, lag)
    ),
    "LOGICAL_implies": lambda a, b: make("or", make("not", a), b),
}
_ANY: dict[str, Callable[..., Node]] = {
    "TIMES": lambda *args: functools.reduce(_op("mul"), args, ONE),
    "FUNCTION_piecewise": _piecewise,
    "FUNCTION_min": lambda *args: make("min", *args) if args else number(math.nan),
    "FUNCTION_max": lambda *args: make("max", *args) if args else number(math.nan),
    "LOGICAL_and": lambda *args: make("and", ONE, *args),
    "LOGICAL_or": lambda *args: make("or", ZERO, *args),
    "LOGICAL_xor": lambda *args: functools.reduce(
        lambda a, b: make("ne", make("not", a), make("not", b)), args, ZERO
    ),
    **{f"RELATIONAL_{op}": _chained(op) for op in ("lt", "gt", "eq")},
    **{f"RELATIONAL_{op}q": _chained(op) for op in ("le", "ge", "ne")},
    "NAME_time": lambda: TIME,
    "NAME_avogadro": lambda: number(6.02214179e23),
    "CONSTANT_e": lambda: number(math.e),
    "CONSTANT_pi": lambda: number(math.pi),
    "CONSTANT_true": lambda: ONE,
    "CONSTANT_false": lambda: ZERO,
}


class Translator:
    """Translates the mathematics of one model, writing its function definitions out in place."""

    def __init__(self, libsbml: ModuleType, model: "Model") -> None:
        self._libsbml, self._model, self._operations = libsbml, model, 0
        self._bodies: dict[str, Node] = {}
        self._builders = {
            getattr(libsbml, f"AST_{name.upper()}"): (count, build)
            for count, table in ((1, _UNARY), (2, _BINARY), (None, _ANY))
            for name, build in table.items()
        }

    def tree(self, ast: "ASTNode | None", local: Mapping[str, Node] = {}, depth: int = 0) -> Node:
        if ast is None:
            return refused("an empty formula")
        if depth > MAX_HEIGHT:
            raise too_large(f"a formula is past the limit of {MAX_HEIGHT} operations deep")
        self._spend(1)
        lib, kind = self._libsbml, ast.getType()
        if ast.isNumber():
            return number(_value(lib, ast))
        if kind == lib.AST_NAME:
            return local.get(ast.getName()) or symbol(ast.getName())
        if kind in (lib.AST_PLUS, lib.AST_MINUS):
            terms = [(self.tree(term, local, depth + 1), minus) for term, minus in self._terms(ast)]
            return make("add", *[make("neg", t) if minus else t for t, minus in terms] or [ZERO])
        args = [self.tree(child, local, depth + 1) for child in _children(ast)]
        if kind == lib.AST_FUNCTION:
            return self._called(ast.getName(), args, depth)
        count, build = self._builders.get(kind, (None, None))
        if build is None or count not in (None, len(args)):
            return refused(f"the function {ast.getName() or ast.getOperatorName()}")
        return build(*args)

    def _terms(self, ast: "ASTNode") -> list[tuple["ASTNode", bool]]:
        """A sum's terms, with whether each is subtracted. libsbml nests a long sum deeply."""
        terms, waiting = [], [(ast, False)]
        while waiting:
            node, minus = waiting.pop()
            if node.getType() not in (self._libsbml.AST_PLUS, self._libsbml.AST_MINUS):
                terms.append((node, minus))
                continue
            children = _children(node)
            flipped = node.getType() == self._libsbml.AST_MINUS
            for k, child in reversed(list(enumerate(children))):
                waiting.append((child, minus ^ (flipped and (k > 0 or len(children) == 1))))
        return terms

    def _called(self, name: str, args: list[Node], depth: int) -> Node:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(args):
            return refused(f"the function {name!r}, which is not defined as it is called")
        slots = {Node("argument", value=k): arg for k, arg in enumerate(args)}
        if name not in self._bodies:
            self._bodies[name] = refused(f"the function {name!r}, which calls itself")
            places = {function.getArgument(k).getName(): each for k, each in enumerate(slots)}
            body = self.tree(function.getBody(), places, depth + 1)
            # Tools mark random draws and rateOf by an annotation, over a placeholder body.
            marked = "sbml.org/annotations/" in function.getAnnotationString()
            opaque = marked or math.isnan(body.scalar or 0)
            self._bodies[name] = refused(f"the function {name!r}") if opaque else body
        self._spend(self._bodies[name].size)
        return substitute(self._bodies[name], lambda node: None if node.args else slots.get(node))

    def _spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations > _MOST_OPERATIONS:
            raise too_large(f"the model is past the limit of {_MOST_OPERATIONS:,} operations")


def _children(ast: "ASTNode") -> list["ASTNode"]:
    return [ast.getChild(k) for k in range(ast.getNumChildren())]


def _value(libsbml: ModuleType, ast: "ASTNode") -> float:
    if ast.getType() == libsbml.AST_REAL_E and math.isfinite(ast.getReal()):
        return float(f"{ast.getMantissa():.17f}e{ast.getExponent()}")  # rounded once, not twice
    return ast.getValue()
