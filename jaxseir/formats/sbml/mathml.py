"""libsbml's mathematics as our trees. An id stays a `symbol` until the model is assembled."""

import functools
import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from jaxseir.core.errors import ModelError
from jaxseir.formats.expressions.arithmetic import Node, Timing
from jaxseir.formats.expressions.trees import MAX_HEIGHT, TIME, make, number, substitute

ONE, ZERO = number(1), number(0)
_MOST_OPERATIONS = 200_000


def symbol(name: str) -> Node:
    return Node("symbol", value=name, timing=Timing.OTHER)


def refused(what: str) -> Node:
    """Stands for what we cannot compute. It is an error only if a species depends on it."""
    return Node("refused", value=what, timing=Timing.OTHER)


def _inverse(op: str) -> Callable[[Node], Node]:
    return lambda x: make("div", ONE, make(op, x))


def _of_inverse(op: str) -> Callable[[Node], Node]:
    return lambda x: make(op, make("div", ONE, x))


def _chained(op: str) -> Callable[..., Node]:
    return lambda *args: make("and", ONE, *(make(op, a, b) for a, b in pairwise(args)))


def _quotient(a: Node, b: Node) -> Node:
    ratio = make("div", a, b)
    return make("if", make("lt", ratio, ZERO), make("ceil", ratio), make("floor", ratio))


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


_SAME = ("abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_UNARY: dict[str, Callable[..., Node]] = {
    **{f"FUNCTION_{op}": _op(op) for op in _SAME},
    **{f"FUNCTION_arc{op}": _op(f"a{op}") for op in _SAME[3:]},
    **{f"FUNCTION_{name}": _inverse(op) for name, op in _RECIPROCALS.items()},
    **{f"FUNCTION_arc{name}": _of_inverse(f"a{op}") for name, op in _RECIPROCALS.items()},
    "FUNCTION_ceiling": _op("ceil"),
    "FUNCTION_ln": _op("log"),
    "FUNCTION_factorial": lambda x: make("exp", make("lgamma", make("add", x, ONE))),
    "LOGICAL_not": _op("not"),
}
_BINARY: dict[str, Callable[..., Node]] = {
    "DIVIDE": _op("div"),
    "POWER": _op("pow"),
    "FUNCTION_power": _op("pow"),
    "FUNCTION_root": lambda degree, x: make("pow", x, make("div", ONE, degree)),
    "FUNCTION_log": lambda base, x: make("div", make("log", x), make("log", base)),
    "FUNCTION_quotient": _quotient,
    "FUNCTION_rem": lambda a, b: make("add", a, make("neg", make("mul", b, _quotient(a, b)))),
    "FUNCTION_delay": lambda x, lag: x if lag == ZERO else refused("the delay function"),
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

    def __init__(self, libsbml: Any, model: Any) -> None:
        self._libsbml, self._model, self._operations = libsbml, model, 0
        self._bodies: dict[str, Node] = {}
        self._builders = {
            getattr(libsbml, f"AST_{name.upper()}"): (count, build)
            for count, table in ((1, _UNARY), (2, _BINARY), (None, _ANY))
            for name, build in table.items()
        }

    def tree(self, ast: Any, local: Mapping[str, Node] | None = None, depth: int = 0) -> Node:
        if ast is None:
            return refused("an empty formula")
        if depth > MAX_HEIGHT:
            raise ModelError(f"a formula is past the limit of {MAX_HEIGHT} operations deep")
        self._spend(1)
        lib, kind = self._libsbml, ast.getType()
        if ast.isNumber():
            return number(_value(lib, ast))
        if kind == lib.AST_NAME:
            return (local or {}).get(ast.getName()) or symbol(ast.getName())
        if kind in (lib.AST_PLUS, lib.AST_MINUS):
            terms = [(self.tree(term, local, depth + 1), minus) for term, minus in self._terms(ast)]
            return make(
                "add", *(make("neg", t) if minus else t for t, minus in terms or [(ZERO, 0)])
            )
        args = [self.tree(child, local, depth + 1) for child in _children(ast)]
        if kind == lib.AST_FUNCTION:
            return self._called(ast.getName(), args, depth)
        count, build = self._builders.get(kind, (None, None))
        if build is None or count not in (None, len(args)):
            return refused(f"the function {ast.getName() or ast.getOperatorName()}")
        return build(*args)

    def _terms(self, ast: Any) -> list[tuple[Any, bool]]:
        """A sum's terms, with whether each is subtracted. libsbml nests a long sum deeply."""
        terms, waiting = [], [(ast, False)]
        while waiting:
            node, minus = waiting.pop()
            if node.getType() not in (self._libsbml.AST_PLUS, self._libsbml.AST_MINUS):
                terms.append((node, minus))
                continue
            children = _children(node)
            flipped = node.getType() == self._libsbml.AST_MINUS
            signs = [
                minus ^ (flipped and (k > 0 or len(children) == 1)) for k in range(len(children))
            ]
            waiting += reversed(list(zip(children, signs, strict=True)))
        return terms

    def _called(self, name: str, args: list[Node], depth: int) -> Node:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getNumArguments() != len(args):
            return refused(f"the function {name!r}, which is not defined as it is called")
        if name not in self._bodies:
            self._bodies[name] = refused(f"the function {name!r}, which calls itself")
            places = {
                function.getArgument(k).getName(): Node("argument", value=k)
                for k in range(len(args))
            }
            body = self.tree(function.getBody(), places, depth + 1)
            # Tools mark random draws and rateOf by an annotation, over a placeholder body.
            marked = "sbml.org/annotations/" in function.getAnnotationString()
            unknown = marked or (body.op == "number" and math.isnan(body.value))
            self._bodies[name] = refused(f"the function {name!r}") if unknown else body
        self._spend(self._bodies[name].size)
        return substitute(
            self._bodies[name], lambda n: args[n.value] if n.op == "argument" else None
        )

    def _spend(self, operations: int) -> None:
        self._operations += operations
        if self._operations > _MOST_OPERATIONS:
            raise ModelError(f"the model is past the limit of {_MOST_OPERATIONS:,} operations")


def _children(ast: Any) -> list[Any]:
    return [ast.getChild(k) for k in range(ast.getNumChildren())]


def _value(libsbml: Any, ast: Any) -> float:
    if ast.getType() == libsbml.AST_REAL_E and math.isfinite(ast.getReal()):
        return float(f"{ast.getMantissa():.17f}e{ast.getExponent()}")  # rounded once, not twice
    return ast.getValue()
