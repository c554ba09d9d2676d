"""Phase 1: a jaxpr to a graph. Calls are inlined, but for large ones that recur."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxseir.model.jaxprs import equations, shape_of, walk
from jaxseir.runtime.backends import UnsupportedError
from jaxseir.runtime.backends.native import control, decompositions, keys
from jaxseir.runtime.backends.native.building import (
    Builder,
    Equation,
    Rules,
    Type,
    are_empty,
    type_of,
)
from jaxseir.runtime.backends.native.graph import SMALL, Region, Var
from jaxseir.runtime.backends.native.scalars import ELEMENTWISE, INTERNAL

OUTLINED = 150
"""A call of this many scalar operations is emitted once, however often it is made."""

_IDENTITIES = (
    *("copy", "device_put", "stop_gradient", "optimization_barrier", "name", "random_clone"),
    *("nonbatchable", "nontraceable", "nondifferentiable_backward"),  # Equinox's.
)
_REDUCTIONS = {"sum": "add", "prod": "mul"} | {k: k for k in ("max", "min", "and", "or", "xor")}
# JAX's releases spell their names differently.
_SCATTERS = {lax.scatter_p: None} | {
    getattr(lax, f"scatter_{name}_p"): name for name in ("add", "sub", "mul", "min", "max")
}
# Those that the emitter takes as they are, with the settings that it reads.
_DIRECT = {
    "concatenate": ("dimension",),
    "transpose": ("permutation",),
    "rev": ("dimensions",),
    "iota": ("dimension",),
    "pad": ("padding_config",),
    "dynamic_slice": (),
    "dynamic_update_slice": (),
    "gather": ("dimension_numbers", "slice_sizes", "mode", "fill_value"),
    "dot_general": ("dimension_numbers",),
    "lu": (),
    "lu_pivots_to_permutation": (),
    "triangular_solve": ("left_side", "lower", "transpose_a", "unit_diagonal"),
}


def lower(jaxpr: ClosedJaxpr) -> Region:
    if jaxpr.effects:
        raise UnsupportedError("a side effect, such as a callback")
    graph = _Lowering(jaxpr)
    inputs = graph.parameters([type_of(variable) for variable in jaxpr.jaxpr.invars])
    return graph.region(jaxpr, inputs, inputs)


class _Lowering(Builder):
    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        super().__init__()
        self._costs: dict[int, int] = {}
        calls = (each for each, _ in equations(jaxpr) if each.primitive.name == "jit")
        self._calls = Counter(id(each.params["jaxpr"]) for each in calls)

    def inline(self, jaxpr: ClosedJaxpr | Jaxpr, inputs: Sequence[Var]) -> list[Var]:
        return walk(jaxpr, inputs, self._equation, self.constant, self._is_inlined, typed=True)

    def _is_inlined(self, call: JaxprEqn, operands: list[Var]) -> bool:
        if call.primitive.name != "jit" or not self.depth:
            return True
        if self._calls[id(jaxpr := call.params["jaxpr"])] < 2:
            return True
        if id(jaxpr) not in self._costs:
            sizes = (math.prod(shape_of(v)) for e, _ in equations(jaxpr) for v in e.outvars)
            self._costs[id(jaxpr)] = sum(size if size <= SMALL else 2 for size in sizes)
        return self._costs[id(jaxpr)] < OUTLINED or len(jaxpr.eqns) < SMALL

    def _equation(self, equation: JaxprEqn, inputs: list[Var]) -> list[Var]:
        if (name := equation.primitive.name) not in RULES:
            raise UnsupportedError(f"the primitive {name!r}")
        types = [type_of(variable) for variable in equation.outvars]
        if are_empty(types):
            return self.zeros(types)
        return RULES[name](self, Equation(equation, inputs, types))


def _elementwise(graph: Builder, equation: Equation) -> list[Var]:
    name, params = equation.source.primitive.name, equation.params
    if name == "bitcast_convert_type" and equation.inputs[0].shape != equation.shape:
        raise UnsupportedError("a bitcast between sizes")
    settings = {key: params[key] for key in ("y", "rounding_method") if key in params}
    return [graph.elementwise(name, equation.inputs, *equation.types[0], **settings)]


def _polygamma(graph: Builder, equation: Equation) -> list[Var]:
    order, x = equation.inputs
    if order.value is None or (order.value != 1).any():
        raise UnsupportedError("a third derivative of lgamma")
    x = graph.broadcast(x, equation.shape)
    return [graph.elementwise("trigamma", [x], *equation.types[0])]


def _direct(name: str, graph: Builder, equation: Equation) -> list[Var]:
    settings = {key: equation.params[key] for key in _DIRECT[name]}
    return graph.pure(name, equation.inputs, equation.types, **settings)


def _reduce(combine: str, graph: Builder, equation: Equation) -> list[Var]:
    if not (axes := tuple(equation.params["axes"])):
        return equation.inputs
    return graph.pure("reduce", equation.inputs, equation.types, combine=combine, axes=axes)


def _scatter(combine: str | None, graph: Builder, equation: Equation) -> list[Var]:
    if not combine and (applied := equation.params["update_jaxpr"]) and applied.eqns:
        raise UnsupportedError("a scatter that applies a function")
    settings = {key: equation.params[key] for key in ("dimension_numbers", "mode")}
    return graph.pure("scatter", equation.inputs, equation.types, combine=combine, **settings)


def _reshape(graph: Builder, equation: Equation) -> list[Var]:
    array = equation.inputs[0]
    if order := equation.params["dimensions"]:
        turned = Type(tuple(array.shape[axis] for axis in order), array.dtype)
        (array,) = graph.pure("transpose", [array], [turned], permutation=order)
    return [graph.reshape(array, equation.shape)]


def _decomposed(graph: Builder, equation: Equation) -> list[Var]:
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in equation.inputs]
    return graph.inline(decompositions.expanded(equation.source, shapes), equation.inputs)


RULES: Rules = {
    **{name: _elementwise for name in ELEMENTWISE if name not in INTERNAL},
    **dict.fromkeys(_IDENTITIES, lambda graph, e: e.inputs),
    **dict.fromkeys(decompositions.RULES, _decomposed),
    **{name: partial(_direct, name) for name in _DIRECT},
    **{f"reduce_{kind}": partial(_reduce, combine) for kind, combine in _REDUCTIONS.items()},
    **{each.name: partial(_scatter, combine) for each, combine in _SCATTERS.items()},
    **control.RULES,
    **keys.RULES,
    "polygamma": _polygamma,
    "reshape": _reshape,
    "convert_element_type": lambda graph, e: [graph.convert(e.inputs[0], e.types[0].dtype)],
    "squeeze": lambda graph, e: [graph.reshape(e.inputs[0], e.shape)],
    "stack": lambda graph, e: [graph.stack(e.inputs, e.params["axis"])],
    "unstack": lambda graph, e: graph.unstack(e.inputs[0], e.params["axis"]),
    "split": lambda graph, e: graph.split(
        e.inputs[0], [each.shape for each in e.types], e.params["axis"]
    ),
    "slice": lambda graph, e: [
        graph.slice(e.inputs[0], e.shape, e.params["start_indices"], e.params["strides"])
    ],
    "broadcast_in_dim": lambda graph, e: [
        graph.broadcast(e.inputs[0], e.shape, e.params["broadcast_dimensions"])
    ],
}
"""Every primitive that the back end has."""
