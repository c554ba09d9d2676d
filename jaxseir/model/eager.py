"""Work out a model's formulas once, on the host, with no wait for a compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxseir.model.jaxprs import bind, dtype_of, shape_of, walk
from jaxseir.model.layout import USE_FORMULA
from jaxseir.model.parts import Values
from jaxseir.model.spec import ModelSpec, layout_of
from jaxseir.model.transforms import event_values

In = TypeVar("In")
Out = TypeVar("Out")
Look = Callable[[Values], Out]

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
        results = walk(jaxpr, jax.tree.leaves(inputs), apply_in_numpy, np.asarray, typed=True)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def as_given(model: ModelSpec, values: Values) -> Values:
    """Every value that the model's `template` takes, for one member."""
    layout = layout_of(model)
    defaults = {k: USE_FORMULA if callable(d) else d for k, d in layout.defaults.items()}
    own = {k: np.broadcast_to(values.get(k, d), layout.shapes[k]) for k, d in defaults.items()}
    return jax.tree.map(np.float64, own | event_values(model))


def some_members(model: ModelSpec, values: Values, every: bool = False) -> list[Values]:
    """The first and last members of a batch, if they differ in an array, or with `every` at all."""
    shapes, rows = layout_of(model).shapes, {k: np.asarray(v) for k, v in values.items()}
    axes = {k: max(v.ndim - len(shapes[k]), 0) for k, v in rows.items()}
    ends = (0, -1) if any(axes[k] and (every or shapes[k]) for k in rows) else (0,)
    return [
        {k: v[(end,) * axes[k]] for k, v in rows.items()}
        for end in ends
        if all(v.size for v in rows.values())
    ]


def apply_in_numpy(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """One equation's results."""
    name, params, out = equation.primitive.name, equation.params, equation.outvars[0]
    if name in _UFUNCS:
        result = getattr(np, _UFUNCS[name])(*operands)
    elif name == "div" and dtype_of(out).kind == "f":
        result = np.divide(*operands)
    elif name == "select_n":
        result = np.choose(operands[0], operands[1:])
    elif name == "reduce_sum":
        result = np.sum(operands[0], tuple(params["axes"]))
    elif name == "squeeze" or (name == "reshape" and not params["dimensions"]):
        result = np.reshape(operands[0], shape_of(out))
    elif name == "slice":
        steps = params["strides"] or [1] * len(shape_of(out))
        result = operands[0][*map(slice, params["start_indices"], params["limit_indices"], steps)]
    elif name in ("concatenate", "stack"):
        result = getattr(np, name)(operands, params.get("dimension", params.get("axis")))
    elif name == "transpose":
        result = np.transpose(operands[0], params["permutation"])
    elif name == "broadcast_in_dim":
        new = set(range(len(shape_of(out)))) - set(params["broadcast_dimensions"])
        result = np.expand_dims(operands[0], tuple(new))
    else:
        return [np.asarray(each) for each in bind(equation, operands)]
    return [np.broadcast_to(np.asarray(result, dtype_of(out)), shape_of(out))]
