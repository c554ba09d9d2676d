"""Phase 1: a jaxpr to a graph.

Calls are inlined, but for large ones that recur. An operation that has been seen is used again, and
each goes in the outermost region that can compute it, so loops hold only what changes in them.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxseir.model.jaxprs import equations, scan_arity, shape_of, walk
from jaxseir.runtime.backends import UnsupportedError
from jaxseir.runtime.backends.native import decompositions
from jaxseir.runtime.backends.native.graph import (
    SMALL,
    Operation,
    Region,
    Shape,
    Var,
)
from jaxseir.runtime.backends.native.scalars import ELEMENTWISE

OUTLINED = 150
"""A call of this many scalar operations is emitted once, however often it is made."""

_IDENTITIES = frozenset(
    """copy copy_p stop_gradient optimization_barrier nonbatchable name pvary sharding_constraint
    nondifferentiable nondifferentiable_backward real conj""".split()  # noqa: SIM905
)
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
_SCATTERS = {"": None, "add": "add", "sub": "sub", "mul": "mul", "min": "min", "max": "max"}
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
_KEY = np.dtype(np.uint64)
"""A random key's two words are held as one number."""


def lower(jaxpr: ClosedJaxpr) -> Region:
    inputs = [Var(*_type(variable)) for variable in jaxpr.jaxpr.invars]
    lowering = _Lowering(jaxpr)
    return lowering.region(inputs, partial(lowering.inline, jaxpr, inputs))


class _Lowering:
    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        self._open: list[tuple[Region, dict[Hashable, list[Var]]]] = []
        self._constants: dict[Hashable, Var] = {}
        self._functions: dict[Hashable, Region] = {}
        self._costs: dict[int, int] = {}
        calls = (each for each, _ in equations(jaxpr) if each.primitive.name == "jit")
        self._calls = Counter(id(each.params["jaxpr"]) for each in calls)

    def region(self, inputs: list[Var], build: Callable[[], list[Var]]) -> Region:
        self._open.append((region := Region(inputs), {}))
        region.outputs = build()
        self._open.pop()
        return region

    def inline(self, jaxpr: ClosedJaxpr | Jaxpr, inputs: Sequence[Var]) -> list[Var]:
        return walk(jaxpr, inputs, self._equation, self._constant, self._is_inlined, typed=True)

    def _is_inlined(self, call: JaxprEqn, operands: list[Var]) -> bool:
        jaxpr: Any = call.params.get("jaxpr")
        if self._calls[id(jaxpr)] < 2 or len(self._open) == 1:
            return True
        if id(jaxpr) not in self._costs:
            sizes = (math.prod(shape_of(v)) for e, _ in equations(jaxpr) for v in e.outvars)
            self._costs[id(jaxpr)] = sum(size if size <= SMALL else 2 for size in sizes)
        return self._costs[id(jaxpr)] < OUTLINED or len(jaxpr.eqns) < SMALL

    def _constant(self, value: Any) -> Var:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            words = np.asarray(jax.random.key_data(value), _KEY)
            value = np.asarray(words[..., 0] << _KEY.type(32) | words[..., 1])
        if value.dtype == jax.dtypes.float0:
            value = np.zeros(value.shape, bool)
        array = np.asarray(value, _dtype(value.dtype))
        key = array.dtype, array.shape, array.tobytes()
        return self._constants.setdefault(key, Var(array.shape, array.dtype, value=array))

    def _equation(self, equation: JaxprEqn, inputs: list[Var]) -> list[Var]:
        name, params = equation.primitive.name, equation.params
        types = [_type(variable) for variable in equation.outvars]
        if name in ELEMENTWISE:
            return [self._elementwise(name, inputs, *types[0], params)]
        if name in _IDENTITIES:
            return inputs
        if name in _DIRECT:
            return self._pure(name, inputs, types, {key: params[key] for key in _DIRECT[name]})
        if name in _CUSTOM_CALLS:
            return self.inline(params["call_jaxpr"], inputs)
        if (kind := name.removeprefix("reduce_")) != name and kind in _REDUCTIONS:
            settings = {"combine": _REDUCTIONS[kind], "axes": tuple(params["axes"])}
            return self._pure("reduce", inputs, types, settings) if params["axes"] else inputs
        if name.startswith("scatter") and name[8:] in _SCATTERS:
            if name == "scatter" and params["update_jaxpr"] and params["update_jaxpr"].eqns:
                raise UnsupportedError("a scatter that applies a function")
            settings = {key: params[key] for key in ("dimension_numbers", "mode")}
            return self._pure("scatter", inputs, types, settings | {"combine": _SCATTERS[name[8:]]})
        if name == "scan":
            params = params | {"arity": scan_arity(equation)}
        if method := getattr(self, f"_lower_{name}", None):
            return method(inputs, types, params)
        if name not in decompositions.RULES:
            raise UnsupportedError(f"the primitive {name!r}")
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]
        return self.inline(decompositions.expanded(equation, shapes), inputs)

    def _pure(
        self,
        name: str,
        inputs: list[Var],
        types: Sequence[tuple[Shape, np.dtype]],
        settings: dict[str, Any] | None = None,
    ) -> list[Var]:
        if not any(math.prod(shape) for shape, _ in types):
            return [self._constant(np.zeros(*each)) for each in types]
        depth = max((each.depth for each in inputs), default=0)
        region, seen = self._open[depth]
        key = name, tuple(inputs), tuple(types), repr(settings) if settings else None
        if key not in seen:
            seen[key] = [Var(shape, dtype, depth) for shape, dtype in types]
            region.operations.append(Operation(name, inputs, seen[key], settings or {}))
        return seen[key]

    def _elementwise(
        self, name: str, inputs: list[Var], shape: Shape, dtype: np.dtype, params: Any = None
    ) -> Var:
        if name == "convert_element_type":
            if inputs[0].dtype == dtype:
                return inputs[0]
            if (value := inputs[0].value) is not None and dtype.kind == "f":
                with np.errstate(over="ignore"):
                    return self._constant(value.astype(dtype))
        if name == "bitcast_convert_type" and inputs[0].shape != shape:
            raise UnsupportedError("a bitcast between sizes")
        settings = {k: params[k] for k in ("y", "rounding_method") if k in (params or ())}
        inputs = [self._broadcast(each, shape) if each.shape else each for each in inputs]
        return self._pure(name, inputs, [(shape, dtype)], settings)[0]

    def _broadcast(self, array: Var, shape: Shape, axes: Sequence[int] | None = None) -> Var:
        if array.size == math.prod(shape):
            return self._reshape(array, shape)
        axes = range(len(array.shape)) if axes is None else axes
        return self._pure("broadcast", [array], [(shape, array.dtype)], {"axes": tuple(axes)})[0]

    def _reshape(self, array: Var, shape: Shape) -> Var:
        if array.shape == shape:
            return array
        if array.value is not None:
            return self._constant(array.value.reshape(shape))
        return self._pure("reshape", [array], [(shape, array.dtype)])[0]

    def _slice(self, array: Var, shape: Shape, starts: Sequence[int], strides: Any = None) -> Var:
        if array.shape == shape:
            return array
        settings = {"starts": tuple(starts), "strides": tuple(strides or [1] * len(shape))}
        return self._pure("slice", [array], [(shape, array.dtype)], settings)[0]

    def _nested(
        self,
        name: str,
        inputs: list[Var],
        types: "_Types",
        regions: list[Region],
        **settings: object,
    ) -> list[Var]:
        outputs = [Var(shape, dtype, len(self._open) - 1) for shape, dtype in types]
        self._open[-1][0].operations.append(Operation(name, inputs, outputs, settings, regions))
        return outputs

    def _parameters(self, types: "_Types") -> list[Var]:
        return [Var(shape, dtype, len(self._open)) for shape, dtype in types]

    # One method for each other primitive.

    def _lower_broadcast_in_dim(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        return [self._broadcast(inputs[0], types[0][0], params["broadcast_dimensions"])]

    def _lower_squeeze(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        return [self._reshape(inputs[0], types[0][0])]

    def _lower_reshape(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        if order := params["dimensions"]:
            turned = tuple(inputs[0].shape[axis] for axis in order), inputs[0].dtype
            inputs = self._pure("transpose", inputs[:1], [turned], {"permutation": order})
        return [self._reshape(inputs[0], types[0][0])]

    def _lower_slice(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        return [self._slice(inputs[0], types[0][0], params["start_indices"], params["strides"])]

    def _lower_split(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        parts, starts, axis = [], [0] * len(inputs[0].shape), params["axis"]
        for shape, _ in types:
            parts.append(self._slice(inputs[0], shape, starts))
            starts[axis] += shape[axis]
        return parts

    def _lower_unstack(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        rows = [(_with_axis(shape, params["axis"]), dtype) for shape, dtype in types]
        parts = self._lower_split(inputs, rows, params)
        return [self._reshape(part, shape) for part, (shape, _) in zip(parts, types, strict=True)]

    def _lower_stack(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        rows = [self._reshape(each, _with_axis(each.shape, params["axis"])) for each in inputs]
        return self._pure("concatenate", rows, types, {"dimension": params["axis"]})

    def _lower_while(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        tests, bodies = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        if shape_of(params["cond_jaxpr"].jaxpr.outvars[0]):
            return self.inline(decompositions.batched_while(params), inputs)
        carry = self._parameters(types)
        test = partial(self.inline, params["cond_jaxpr"], [*inputs[:tests], *carry])
        body = partial(self.inline, params["body_jaxpr"], [*inputs[tests:bodies], *carry])
        regions = [self.region(carry, test), self.region(carry, body)]
        return self._nested("while", inputs[bodies:], types, regions)

    def _lower_scan(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        constants, carried = params["arity"]
        own = self._parameters([_type(each) for each in params["jaxpr"].jaxpr.invars[constants:]])
        body = self.region(own, partial(self.inline, params["jaxpr"], [*inputs[:constants], *own]))
        settings = {"carried": carried, "length": params["length"], "reverse": params["reverse"]}
        return self._nested("scan", inputs[constants:], types, [body], **settings)

    def _lower_cond(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        branches = params["branches"]
        if platforms := params.get("branches_platforms"):
            return self.inline(branches[_on_cpu(platforms)], inputs[1:])
        regions = [self.region([], partial(self.inline, each, inputs[1:])) for each in branches]
        return self._nested("cond", inputs[:1], types, regions)

    def _lower_platform_index(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        return [self._constant(np.array(_on_cpu(params["platforms"]), types[0][1]))]

    def _lower_jit(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        """What no loop changes is read in place, so that work on it alone leaves the function."""
        fixed = tuple(each if each.depth == 0 else None for each in inputs)
        passed = [each for each in inputs if each.depth]
        if not passed:
            return self.inline(params["jaxpr"], inputs)
        if (key := (id(params["jaxpr"]), fixed)) not in self._functions:
            enclosing, self._open = self._open, self._open[:1]
            own = self._parameters([(each.shape, each.dtype) for each in passed])
            rest = iter(own)
            arguments = [each or next(rest) for each in fixed]
            self._functions[key] = self.region(
                own, partial(self.inline, params["jaxpr"], arguments)
            )
            self._open = enclosing
        return self._nested("call", passed, types, [self._functions[key]])

    def _lower_custom_linear_solve(self, inputs: list[Var], _: "_Types", params: Any) -> list[Var]:
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        own = [*inputs[first : first + lengths.solve], *inputs[sum(lengths) :]]
        return self.inline(params["jaxprs"].solve, own)

    def _lower_select_if_vmap(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        """Equinox's. A lane behaves as a member that is not under `vmap`."""
        return [inputs[1]]

    def _lower_random_wrap(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        if params["impl"].name != "threefry2x32":
            raise UnsupportedError(f"the random generator {params['impl'].name!r}")
        shape, word = types[0][0], np.dtype(np.uint32)
        halves = self._lower_unstack(inputs, [(shape, word)] * 2, {"axis": len(shape)})
        return [self._elementwise("join_words", halves, shape, _KEY)]

    def _lower_random_seed(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        if params["impl"].name != "threefry2x32":
            raise UnsupportedError(f"the random generator {params['impl'].name!r}")
        unsigned = np.dtype(f"u{inputs[0].dtype.itemsize}")
        seed = self._elementwise("convert_element_type", inputs, types[0][0], unsigned)
        return [self._elementwise("convert_element_type", [seed], types[0][0], _KEY)]

    def _lower_random_unwrap(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        shape, word = inputs[0].shape, np.dtype(np.uint32)
        halves = [self._elementwise(f"{k}_word", inputs, shape, word) for k in ("high", "low")]
        return self._lower_stack(halves, types, {"axis": len(shape)})

    def _lower_random_fold_in(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        data = self._elementwise("convert_element_type", inputs[1:], inputs[1].shape, _KEY)
        return [self._elementwise("threefry", [inputs[0], data], types[0][0], _KEY)]

    def _lower_random_split(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        if not jax.config.jax_threefry_partitionable:  # pyright: ignore[reportAttributeAccessIssue]
            raise UnsupportedError("JAX's earlier stream of random numbers")
        keys, shape = inputs[0], types[0][0]
        own = shape[len(keys.shape) :]
        counts = self._pure("iota", [], [((math.prod(own),), _KEY)], {"dimension": 0})[0]
        counts = self._broadcast(
            self._reshape(counts, own), shape, range(len(keys.shape), len(shape))
        )
        return [self._elementwise("threefry", [self._broadcast(keys, shape), counts], shape, _KEY)]

    def _lower_random_bits(self, inputs: list[Var], types: "_Types", params: Any) -> list[Var]:
        (bits,), (shape, dtype) = self._lower_random_split(inputs, types, params), types[0]
        if dtype.itemsize < 8:
            word = np.dtype(np.uint32)
            halves = [self._elementwise(f"{k}_word", [bits], shape, word) for k in ("high", "low")]
            bits = self._elementwise("xor", halves, shape, word)
        return [self._elementwise("convert_element_type", [bits], shape, dtype)]


_Types = Sequence[tuple[Shape, np.dtype]]


def _type(variable: Any) -> tuple[Shape, np.dtype]:
    if not hasattr(variable.aval, "shape"):
        raise UnsupportedError(f"a value of the type {variable.aval}")
    return tuple(variable.aval.shape), _dtype(variable.aval.dtype)


def _dtype(dtype: Any) -> np.dtype:
    if isinstance(dtype, np.dtype):
        if dtype.kind in "biu" or dtype in (np.float32, np.float64):
            return dtype
        if dtype == jax.dtypes.float0:
            return np.dtype(bool)
    elif str(dtype) == "key<fry>":
        return _KEY
    raise UnsupportedError(f"numbers of the type {dtype}")


def _with_axis(shape: Shape, axis: int) -> Shape:
    return (*shape[:axis], 1, *shape[axis:])


def _on_cpu(platforms: Sequence[Sequence[str] | None]) -> int:
    return next(at for at, names in enumerate(platforms) if names is None or "cpu" in names)
