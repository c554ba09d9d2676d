"""Formulas as nested lists, for JSON. Reading one runs no code, which `sympify` would."""

from functools import partial
from typing import Any

import sympy as sp

from jaxseir.analysis.symbolic.scalars import Expr
from jaxseir.core.errors import Code, InputError

_OPERATIONS = """Piecewise Max Min Mod Abs sign floor ceiling exp log erf erfc loggamma
    sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh Heaviside LambertW polygamma
    And Or Not Xor ITE Equality Unequality LessThan StrictLessThan GreaterThan StrictGreaterThan
    Rational"""
_HEADS = {name: getattr(sp, name) for name in _OPERATIONS.split()}
_HEADS |= {"ExprCondPair": sp.Tuple}
# These keep the form that they were stored in.
_HEADS |= {x.__name__: partial(x, evaluate=False) for x in (sp.Add, sp.Mul, sp.Pow)}
_HEADS |= {"Delayed": lambda name, time: sp.Function(name.name)(time)}  # pyright: ignore[reportCallIssue]
_CONSTANTS = {type(x).__name__: x for x in (sp.pi, sp.E, sp.oo, -sp.oo, sp.nan, sp.true, sp.false)}


def as_tree(expr: Expr) -> Any:
    """A symbol is its name, and `a + 1/2` is `["Add", ["Rational", "1", "2"], "a"]`."""
    if expr.is_Symbol:
        return expr.name
    if expr.is_Rational:
        return ["Rational", str(expr.p), str(expr.q)]  # As text, since JSON's numbers are floats.
    if isinstance(expr, sp.core.function.AppliedUndef):
        return ["Delayed", expr.name, as_tree(expr.args[0])]  # pyright: ignore[reportAttributeAccessIssue]
    return [type(expr).__name__, *map(as_tree, expr.args)]


def from_tree(tree: Any) -> Expr:
    if isinstance(tree, str):
        return sp.Symbol(tree)
    try:
        head, *parts = tree
        if head in _CONSTANTS:
            return _CONSTANTS[head]
        return _HEADS[head](*map(int if head == "Rational" else from_tree, parts))
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
        raise InputError(f"this is not a stored formula: {tree!r:.60}", code=Code.SYNTAX) from None
