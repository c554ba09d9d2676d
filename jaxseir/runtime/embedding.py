"""A function that runs as a native kernel inside a caller's `jit`, and under `vmap` in its lanes.

It has no derivative, so it goes where a rule for one has already been given. On another device, in
an export, or with a primitive that the kernel lacks, it is lowered as it stands.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxseir.model.jaxprs import in_primitives
from jaxseir.runtime.backends import UnsupportedError, native

In = TypeVar("In")
Out = TypeVar("Out")


def embedded(function: Callable[[In], Out]) -> Callable[[In], Out]:
    def call(inputs: In) -> Out:
        leaves, tree = jax.tree.flatten(inputs)
        types = [jax.typeof(each) for each in leaves]
        plain = jax.tree.unflatten(tree, map(_plain, types))
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(plain)
        if jaxpr.effects or any(isinstance(each, Tracer) for each in jaxpr.consts):
            results = jaxpr_as_fun(jaxpr)(*leaves)
        else:
            mapped = (False,) * len(leaves)
            results = _kernel.bind(*leaves, jaxpr=in_primitives(jaxpr), mapped=mapped)
            if axes := {axis for each in types for axis in each.manual_axis_type.varying}:
                results = jax.lax.pcast(results, tuple(axes), to="varying")
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _plain(array: ShapedArray) -> ShapedArray:
    """Without the axes of a `shard_map`, along which a member's program does not differ."""
    return ShapedArray(array.shape, array.dtype, array.weak_type)


def _as_it_stands(
    *inputs: jax.Array, jaxpr: ClosedJaxpr, mapped: Sequence[bool]
) -> list[jax.Array]:
    function, axes = jaxpr_as_fun(jaxpr), [0 if each else None for each in mapped]
    return (jax.vmap(function, axes) if any(mapped) else function)(*inputs)


def _shapes(*inputs: ShapedArray, jaxpr: Any, mapped: Sequence[bool]) -> list[ShapedArray]:
    members = next((x.shape[:1] for x, own in zip(inputs, mapped, strict=True) if own), ())
    return [ShapedArray((*members, *each.shape), each.dtype) for each in jaxpr.out_avals]


def _batched(
    inputs: Sequence[jax.Array], axes: Sequence[int | None], *, jaxpr: Any, mapped: Sequence[bool]
) -> tuple[list[jax.Array], list[int]]:
    """Every `vmap` joins the one axis of members."""
    moved = [
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(inputs, axes, strict=True)
    ]
    each = list(zip(moved, axes, mapped, jaxpr.in_avals, strict=True))
    outer = next(len(x) for x, axis, _, _ in each if axis is not None)
    inner = next(((x.shape[axis is not None],) for x, axis, own, _ in each if own), ())
    count, flat = outer * (inner[0] if inner else 1), []
    for x, axis, own, aval in each:
        if axis is not None or own:
            x = x[:, None] if inner and not own else x
            x = jnp.broadcast_to(x, (outer, *inner, *aval.shape)).reshape(count, *aval.shape)
        flat.append(x)
    mapped = tuple(axis is not None or own for _, axis, own, _ in each)
    results = zip(_kernel.bind(*flat, jaxpr=jaxpr, mapped=mapped), jaxpr.out_avals, strict=True)
    return [x.reshape(outer, *inner, *aval.shape) for x, aval in results], [0] * len(
        jaxpr.out_avals
    )


def _lowered(on_cpu: bool, context: Any, *inputs: Any, **params: Any) -> Any:
    function, module = partial(_as_it_stands, **params), context.module_context
    # An export must run without us, and XLA cannot share out a call that it cannot see into.
    if manual := getattr(module.axis_context, "manual_axes", None):
        alone = manual == set(module.axis_context.mesh.axis_names)
        context = context.replace(avals_in=[*map(_plain, context.avals_in)])
    else:
        alone = getattr(module.axis_context, "num_devices", None) == 1
    if on_cpu and alone and not module.lowering_parameters.for_export:
        with suppress(UnsupportedError):
            function = native.target(**params)
    return mlir.lower_fun(function, multiple_results=True)(context, *inputs)


_kernel = Primitive("jaxseir_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_as_it_stands)
_kernel.def_abstract_eval(_shapes)
batching.primitive_batchers[_kernel] = _batched
mlir.register_lowering(_kernel, partial(_lowered, False))
mlir.register_lowering(_kernel, partial(_lowered, True), platform="cpu")
