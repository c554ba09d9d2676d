"""Work out a model's formulas once, on the host, with no wait for a compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxseir.model.jaxprs import bind, dtype_of, shape_of, walk

In = TypeVar("In")
Out = TypeVar("Out")

_UFUNCS = {"sub": "subtract", "mul": "multiply", "neg": "negative", "pow": "power", "abs": "abs"}
_UFUNCS |= {"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal", "gt": "greater"}
_UFUNCS |= {"ge": "greater_equal", "max": "maximum", "min": "minimum", "and": "bitwise_and"}
_UFUNCS |= {"or": "bitwise_or", "not": "invert", "convert_element_type": "asarray"}
_UFUNCS |= {name: name for name in ("add", "exp", "log", "sqrt", "square", "sin", "cos")}


def in_numpy(function: Callable[[In], Out], like: In) -> Callable[[In], Out]:
    """`function`, traced once. JAX runs only the operations that are not among the usual ones."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(like)

    @np.errstate(all="ignore")
    def run(inputs: In) -> Out:
        results = walk(jaxpr, jax.tree.leaves(inputs), _apply, np.asarray, typed=True)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def _apply(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params, out = equation.primitive.name, equation.params, equation.outvars[0]
    if name in _UFUNCS:
        result = getattr(np, _UFUNCS[name])(*operands)
    elif name == "div" and dtype_of(out).kind == "f":
        result = np.divide(*operands)
    elif name == "select_n":
        result = np.choose(operands[0], operands[1:])
    elif name == "reduce_sum":
        result = np.sum(operands[0], tuple(params["axes"]))
    elif name == "transpose":
        result = np.transpose(operands[0], params["permutation"])
    elif name == "broadcast_in_dim":
        new = set(range(len(shape_of(out)))) - set(params["broadcast_dimensions"])
        result = np.expand_dims(operands[0], tuple(new))
    else:
        return [np.asarray(each) for each in bind(equation, operands)]
    return [np.broadcast_to(np.asarray(result, dtype_of(out)), shape_of(out))]
