"""What the names and calls in an expression mean. Anything not listed here is refused."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from datetime import date
from typing import Self

import jax
import numpy as np

from jaxseir.core.calendar import days_since
from jaxseir.core.errors import Code, InputError, nearest, suggestion
from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.arithmetic import BY_NAME, ELEMENTWISE, SPECIAL, Node, Sign, Timing
from jaxseir.formats.expressions.syntax import parse
from jaxseir.formats.expressions.trees import Formula, logarithm, make, number
from jaxseir.formats.expressions.unparsing import as_text
from jaxseir.formats.faults import (
    Fault,
    bad_shape,
    bad_syntax,
    bad_type,
    known,
    missing,
    out_of_range,
    too_large,
    unknown,
)
from jaxseir.model.axes import Axes, Grid
from jaxseir.model.names import Names
from jaxseir.model.parts import Flow, Rate, Time
from jaxseir.model.spec import ModelSpec, layout_of

_OURS = {"t": trees.TIME, "pi": number(math.pi), "π": number(math.pi)}
_ELSEWHERE = {
    **dict.fromkeys(("ifelse", "if_else", "piecewise"), "Write 'a if condition else b'."),
    **dict.fromkeys(("dot", "matmul"), "Write C @ x."),
    "mix": "Write mix(C, x, age), with the name of the axis.",
    **dict.fromkeys(("heaviside", "Heaviside", "H"), "Write (x >= 0), which is 1 or 0."),
}
"""Functions that other tools have, and how they are said here."""
_LISTS = ("number", "list")
_MANY = 1000
_MOST_TERMS = 50_000
_Function = tuple[int, int, Callable[..., Node]]


def _plain(op: str, count: int = 1) -> _Function:
    return count, count, lambda *args: make(op, *args)


def _log(x: Node, base: Node | None = None) -> Node:
    return logarithm(x, base) if base else make("log", x)


def interpolated(op: str, x: Node, points: Node, values: Node) -> Node:
    """A table read at `x`, by "interp" or by "steps"."""
    check_points(points)
    return make(op, x, points, values)


def check_points(points: Node) -> None:
    if points.op == "number" and np.ndim(points.value) == 1 and np.any(np.diff(points.value) <= 0):
        raise out_of_range("the points of a table must increase")


def looked_up(x: Node, op: str, points: Node, values: Node, axes: Axes) -> Node:
    """One of the user's tables, whose values have a row for each point."""
    if not axes:
        return make(op, x, points, values)
    return trees.by_name("along", [make(op, x, points, values, value=1.0)], axes)


FUNCTIONS: dict[str, _Function] = {
    **{name: _plain(name) for name in (*ELEMENTWISE, *SPECIAL, "transpose")},
    **{f"arc{name}": _plain(f"a{name}") for name in ("sin", "cos", "tan")},
    "ln": _plain("log"),
    "log": (1, 2, _log),
    "sqrt": (1, 1, lambda x: make("pow", x, number(0.5))),
    "pow": _plain("pow", 2),
    "mod": _plain("mod", 2),
    "round": (1, 1, lambda x: make("floor", make("add", x, number(0.5)))),
    "min": (1, _MANY, lambda *args: make("min" if args[1:] else "least", *args)),
    "max": (1, _MANY, lambda *args: make("max" if args[1:] else "greatest", *args)),
    "sum": _plain("total"),
    "clip": (3, 3, lambda x, low, high: make("min", make("max", x, low), high)),
    "delay": (2, 2, trees.delay),
    "where": _plain("if", 3),
    "interp": (3, 3, lambda *args: interpolated("interp", *args)),
    "steps": (3, 3, lambda *args: interpolated("steps", *args)),
}


@dataclass
class Scope:
    """What an expression may read.

    Attributes:
        names: The leaf that each name stands for.
        grid: The axes of the groups.
        named: Whether the model names axes, so that arrays are lined up by them.
        tables: The operation, points, values and axes of each of the user's tables.
        settable: The parameters and compartments, which have an initial value such as `S(0)`.
        flows: The flows, which cannot be read but deserve a hint.
        start_date: The day of t = 0.
        terms_read: How many terms have been read in this scope, which has a limit.
    """

    names: dict[str, Node] = field(default_factory=dict)
    grid: Grid = field(default_factory=lambda: Grid({}))
    named: bool = False
    tables: dict[str, tuple[str, Node, Node, Axes]] = field(default_factory=dict)
    settable: set[str] = field(default_factory=set)
    flows: set[str] = field(default_factory=set)
    start_date: date | None = None
    terms_read: int = 0

    @classmethod
    def of(cls, model: ModelSpec) -> Self:
        layout = layout_of(model)
        scope = cls(
            {}, layout.grid, layout.named, flows={*model.flows}, start_date=model.start_date
        )
        for name in (*model.parameters, *model.compartments):
            scope.declare(name, name in model.compartments, layout.bounds[name][0])
        for name, definition in model.definitions.items():
            timing = definition.tree.timing if isinstance(definition, Formula) else Timing.OTHER
            scope.names[name] = trees.level(name, timing=timing)
        return scope

    def declare(self, name: str, compartment: bool, low: float) -> None:
        leaf = trees.level if compartment else trees.parameter
        self.names[name] = leaf(name, Sign.NON_NEGATIVE if low >= 0 else Sign.ANY)
        self.settable.add(name)

    def spelled(self, name: str) -> str:
        """The user's own spelling of a name that has look-alikes, such as µ for μ or β0 for β₀."""
        if name in self.names:
            return name
        alike = [each for each in self.names if _plainly(each) == _plainly(name)]
        return alike[0] if len(alike) == 1 else name

    def read(self, text: str) -> Node:
        syntax = parse(text)
        if any(map(self._names_an_axis, syntax.walk())):
            self.name_axes()
        return self.tree(syntax)

    def name_axes(self) -> None:
        """Called where what is read needs named axes."""
        if not self.grid.axes:
            raise missing("labels and axes need [groups]", "Brackets for grouping are ( ).")
        self.named = True

    def lined_up(self, tree: Node, own: Axes = (), bare: bool = False) -> Node:
        """With each list in its arithmetic along the axis that it fits, if possible one of `own`.

        With `bare`, a list that is the whole tree is left for the model to line up.
        """
        if not self.named or len(self.grid.axes) < 2:
            return tree

        def along(node: Node) -> Node | None:
            if node.op in ("interp", "steps"):
                first = self.lined_up(node.args[0], own)
                return make(node.op, first, *node.args[1:], value=node.value)
            if node.op in ("along", "matmul") or (bare and node is tree and node.op in _LISTS):
                return node
            if node.op not in _LISTS:
                return None
            shape = np.shape(node.value) if node.op == "number" else (len(node.args),)
            if len(shape) != 1 or any(
                arg.op == "list" or np.size(arg.value) > 1 for arg in node.args if arg.op in _LISTS
            ):
                return node
            fits = self.grid.fitting(shape[0], own) or self.grid.fitting(shape[0], self.grid.axes)
            if len(fits) > 1:
                hint = f'Make it a parameter, as in x = {{ value = [...], by = "{fits[0]}" }}.'
                raise bad_shape(f"a list of {shape[0]} fits the axes {' and '.join(fits)}", hint)
            return trees.by_name("along", [node], fits) if fits else node

        return trees.substitute(tree, along)

    def tree(self, syntax: Node, depth: int = 0) -> Node:
        if depth > trees.MAX_HEIGHT:
            raise too_large(f"an expression is past the limit of {depth - 1} operations deep")
        self.terms_read += 1
        if self.terms_read > _MOST_TERMS:
            raise too_large(f"the model passes the limit of {_MOST_TERMS:,} terms")
        if syntax.op == "name":
            return self._leaf(syntax.name)
        if syntax.op == "date":
            return self.day(syntax.name)
        if syntax.op == "call":
            if self._names_an_axis(syntax):
                return self._over_axes(syntax, depth)
            self._check_callable(syntax)
        if syntax.op == "word":
            return syntax
        args = [self.tree(part, depth + 1) for part in syntax.args]
        if syntax.op == "number":
            node = number(syntax.value)
        elif syntax.op == "call":
            node = self._call(syntax.name, args)
        elif syntax.op == "floordiv":
            node = make("floor", make("div", *args))
        elif not args:
            raise missing("a list is empty")
        else:
            node = make(syntax.op, *args, value=self.grid.shape if syntax.op == "matmul" else ())
        if node.op == "number" and not np.isfinite(node.value).all():
            raise out_of_range("the arithmetic gives infinity or no number")
        return node

    def day(self, when: date | str) -> Node:
        """The time of a date."""
        if self.start_date is None:
            hint = "Add start_date = 2021-01-01, the day of t = 0, above the first [section]."
            raise missing(f"the date {when} needs the model's start_date", hint)
        return number(np.asarray(days_since(self.start_date, when, "the date"), float))

    def _names_an_axis(self, syntax: Node) -> bool:
        if syntax.op != "call" or syntax.name in self.tables:
            return syntax.op == "pick"
        return syntax.name in ("sum", "mix") and len(syntax.args) > 1

    def _over_axes(self, call: Node, depth: int) -> Node:
        count = 2 if call.name == "mix" else 1
        arrays, axes = call.args[:count], call.args[count:]
        if any(axis.op != "name" for axis in axes) or (call.name == "mix" and len(axes) != 1):
            example = f"{'mix(C, x' if call.name == 'mix' else 'sum(x'}, {self.grid.axes[0]})"
            raise bad_syntax(f"{call.name} ends with the name of an axis", f"Write {example}.")
        words = [known("axis", axis.name, self.grid.axes) for axis in axes]
        return trees.by_name(call.name, [self.tree(each, depth + 1) for each in arrays], words)

    def _total(self, x: Node) -> Node:
        """Over the axes that `x` has. A plain parameter still means that much in each group."""
        if self.named and any(node.op in ("level", "initial", *BY_NAME) for node in x.walk()):
            return make("sum", x)
        return make("total", x, value=self.grid.shape)

    def _leaf(self, name: str) -> Node:
        if leaf := self.names.get(name) or _OURS.get(name) or self.names.get(self.spelled(name)):
            return leaf
        raise unknown(f"unknown name {name!r:.60}", self._hint(name))

    def _hint(self, name: str) -> str:
        if name in self.flows:
            return "It is a flow. Put its rate under [define], and use that in both places."
        if name == "e":
            return "Write exp(x) for a power of e."
        if not self.names:
            return "Only numbers can be used here."
        if name == "time":
            return "Time is t."
        if len(name) < 6 and all(letter in self.names for letter in name):
            return f"Did you mean {' * '.join(name)}?"
        close = nearest_name(name, self.names)
        if name in self.tables or (name in FUNCTIONS and not close):
            return f"It is a function: write {name}(...)."
        return suggestion(close or name, [close] if close else self.names)

    def _check_callable(self, call: Node) -> None:
        name, at_zero = call.name, call.args == (Node("number", value=0.0),)
        if name in self.tables or name in FUNCTIONS or (at_zero and name in self.settable):
            return
        if name in self.names:
            raise bad_type(f"{name!r} is not a function", self._call_hint(call))
        hint = _ELSEWHERE.get(name) or suggestion(name, [*self.tables, *FUNCTIONS])
        raise unknown(f"unknown function {name!r:.60}", hint)

    def _call_hint(self, call: Node) -> str:
        name, (first, *rest) = call.name, (call.args[0].args if call.args else ()) or (None,)
        earlier = first == Node("name", name="t") and call.args[0].op == "add"
        if not earlier or self.names[name].op != "level":
            return f"Write {name} alone, or {name} * (...)."
        lags = [as_text(term.args[0], 5) for term in rest if term.op == "neg"]
        lag = " + ".join(lags) if len(lags) == len(rest) else "tau"
        return f"For its value in the past, write delay({name}, {lag})."

    def _call(self, name: str, args: list[Node]) -> Node:
        if name in self.tables:
            least, most, build = 1, 1, lambda x: looked_up(x, *self.tables[name])
        elif name in FUNCTIONS and not (name == "delay" and name in self.settable and not args[1:]):
            least, most, build = FUNCTIONS[name]
        else:
            return trees.initial(name, self.names[name].sign)
        if not least <= len(args) <= most:
            wanted = least if least == most else f"{least} to {most}"
            raise bad_syntax(f"{name} takes {wanted} argument(s), but is given {len(args)}")
        return self._total(*args) if name == "sum" else build(*args)


@dataclass(frozen=True)
class Expression:
    """A formula that reads the `flows` of a model. They may be a user's functions, and change."""

    formula: Formula
    flows: tuple[tuple[str, Flow], ...]

    def __call__(self, t: Time, y: Names, p: Names) -> jax.Array:
        rates = {name: flow.rate(t, y, p) for name, flow in self.flows}
        rates |= {name: y["flow()"](name) for name, flow in self.flows if flow.split is not None}
        levels = {name: y[name] for name in self.formula.tree.names("level") if name not in rates}
        ops = {node.op for node in self.formula.tree.walk()}
        methods = {"delay()": y["delay()"]} if "delay" in ops else {}
        methods |= {"grid()": y["grid()"]} if ops & {*BY_NAME} else {}
        return self.formula(t, levels | rates | methods, p)


def expression(text: str, model: ModelSpec, *, what: str, extra: Iterable[str] = ()) -> Rate:
    """A function of `(t, y, p)` over a model's names. A flow stands for its rate.

    `extra` names are read from `p`. `what` says in an error where the text came from.
    """
    scope = Scope.of(model)
    scope.names |= {name: trees.level(name) for name in model.flows}
    scope.names |= {name: trees.parameter(name) for name in extra}
    tree = read_text(text, scope, what)
    flows = tuple((name, f) for name, f in model.flows.items() if name in tree.names("level"))
    return Expression(Formula(tree, text), flows)


def constant(text: str, name: str) -> float:
    """The number that arithmetic such as `1/4.1` comes to."""
    what = f"the value of {name!r}"
    if (value := read_text(text, Scope(), what).scalar) is None:
        raise InputError(f"{what} must be one number, not {text!r:.60}", code=Code.WRONG_SHAPE)
    return value


def nearest_name(name: str, choices: Collection[str]) -> str | None:
    """As `nearest`, which also finds `beta` for β and β for `beta`."""
    alike = (each for each in choices if _spelt_out(each) == _spelt_out(name))
    return next(alike, None) or nearest(name, choices)


def _spelt_out(name: str) -> str:
    def letter(greek: re.Match[str]) -> str:
        return unicodedata.name(greek[0]).split()[-1].lower().replace("lamda", "lambda")

    return re.sub("[α-ω]", letter, _plainly(name))


def read_text(text: str, scope: Scope, what: str) -> Node:
    if not isinstance(text, str):
        message = f"{what} must be an expression as text, not {text!r:.60}"
        raise InputError(message, code=Code.WRONG_TYPE)
    try:
        return scope.lined_up(scope.read(text))
    except Fault as error:
        message = f"{error.problem} in {what}, {text!r:.80}. {error.hint}"
        raise InputError(message.rstrip(), code=error.code) from None


def _plainly(name: str) -> str:
    return unicodedata.normalize("NFKC", name)
