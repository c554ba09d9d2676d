"""Primitives that are written in JAX, in terms of others."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxseir.runtime.backends import UnsupportedError

LONGEST_SORT = 1024
"""A sort compares all pairs, which suits lanes but not long arrays."""


def expanded(equation: JaxprEqn, inputs: Sequence[jax.ShapeDtypeStruct]) -> ClosedJaxpr:
    with jax.enable_x64(True):
        return jax.make_jaxpr(partial(RULES[equation.primitive.name], **equation.params))(*inputs)


def batched_while(params: Any) -> ClosedJaxpr:
    """A loop under `vmap` has a test for each of its members, and holds those that are done."""
    tests, bodies = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test, body = jaxpr_as_fun(params["cond_jaxpr"]), jaxpr_as_fun(params["body_jaxpr"])

    def loop(*given: jax.Array) -> list[jax.Array]:
        def step(carry: list[jax.Array]) -> list[jax.Array]:
            (going,) = test(*given[:tests], *carry)
            spread = partial(lax.broadcast_in_dim, going, broadcast_dimensions=range(going.ndim))
            pairs = zip(body(*given[tests:bodies], *carry), carry, strict=True)
            return [lax.select(spread(old.shape), new, old) for new, old in pairs]

        return lax.while_loop(lambda c: test(*given[:tests], *c)[0].any(), step, [*given[bodies:]])

    avals = [*params["cond_jaxpr"].in_avals[:tests], *params["body_jaxpr"].in_avals]
    with jax.enable_x64(True):
        return jax.make_jaxpr(loop)(*avals)


def _extreme(
    greatest: bool, x: jax.Array, *, axes: Sequence[int], index_dtype: np.dtype
) -> jax.Array:
    """The first of the greatest or the least, where NaN beats any number."""
    (axis,) = axes
    best = (jnp.max if greatest else jnp.min)(x, axis, keepdims=True)
    places = lax.broadcasted_iota(index_dtype, x.shape, axis)
    return jnp.min(jnp.where((x == best) | (x != x), places, x.shape[axis]), axis)


def _cumulative(
    combine: Callable[[jax.Array, jax.Array], jax.Array], x: jax.Array, *, axis: int, reverse: bool
) -> jax.Array:
    if not x.shape[axis]:
        return x
    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    rest = lax.scan(lambda total, row: (new := combine(total, row), new), rows[0], rows[1:])[1]
    totals = jnp.moveaxis(jnp.concatenate([rows[:1], rest]), 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def _sort(*arrays: jax.Array, dimension: int, num_keys: int, **_: object) -> list[jax.Array]:
    """Each entry goes to its rank, which is the number of entries that come before it."""
    if (count := arrays[0].shape[dimension]) > LONGEST_SORT:
        raise UnsupportedError(f"a sort of {count:,} numbers")
    rows = [jnp.moveaxis(each, dimension, -1) for each in arrays]
    before = jnp.arange(count) < jnp.arange(count)[:, None]
    for keys in rows[:num_keys][::-1]:
        own, other = keys[..., None], keys[..., None, :]
        missing, other_missing = own != own, other != other
        tied = (own == other) | (missing & other_missing)
        before = jnp.where(tied, before, (other < own) | missing)
    ranks = before.sum(-1)
    placed = (jnp.put_along_axis(each, ranks, each, -1, inplace=False) for each in rows)
    return [jnp.moveaxis(each, -1, dimension) for each in placed]


def _cholesky(matrix: jax.Array, **_: object) -> jax.Array:
    if matrix.ndim > 2:
        return jax.vmap(_cholesky)(matrix)
    places = jnp.arange(len(matrix))

    def column(factor: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        left = matrix[:, k] - factor @ factor[k]
        return jnp.where(
            (places == k) & (places[:, None] >= k), (left / jnp.sqrt(left[k]))[:, None], factor
        ), None

    factor = lax.scan(column, jnp.zeros_like(matrix), places)[0]
    return jnp.where(jnp.isfinite(factor).all(), factor, jnp.nan)


def _erf_inv(given: jax.Array) -> jax.Array:
    """Winitzki's (2008) approximation, then Halley's method."""
    y = jnp.abs(given.astype(jnp.float64))
    log = jnp.log1p(-y) + jnp.log1p(y)
    middle = 2 / (math.pi * 0.147) + log / 2
    rough = jnp.sqrt(jnp.sqrt(middle * middle - log / 0.147) - middle)
    x = jnp.where(y < 0.01, y * math.sqrt(math.pi) / 2, rough)
    for _ in range(3):
        miss = jnp.where(y < 0.5, lax.erf(x) - y, (1 - y) - lax.erfc(x))
        step = miss * math.sqrt(math.pi) / 2 * jnp.exp(x * x)
        x -= step / (1 + x * step)
    return (jnp.sign(given) * jnp.where(y == 1, jnp.inf, x)).astype(given.dtype)


def _polynomial(x: jax.Array, *coefficients: jax.Array, **_: object) -> jax.Array:
    return reduce(lambda total, each: total * x + each, coefficients[::-1])


def _half_turns(cosine: bool, x: jax.Array, **_: object) -> jax.Array:
    """sin πx or cos πx, from the exact distance to the nearest whole number."""
    whole = jnp.rint(x)
    value = jnp.sin(math.pi * (0.5 - abs(x - whole) if cosine else x - whole))
    return jnp.where(whole == 2 * jnp.rint(whole / 2), value, -value)


def _tile(x: jax.Array, *, reps: Sequence[int]) -> jax.Array:
    spread = [each for pair in zip(reps, x.shape, strict=True) for each in pair]
    tiled = lax.broadcast_in_dim(x, spread, range(1, 2 * x.ndim, 2))
    return tiled.reshape([count * size for count, size in zip(reps, x.shape, strict=True)])


def _convolution(x: jax.Array, kernel: jax.Array, **params: Any) -> jax.Array:
    """Along one axis, as `jnp.convolve` and its derivatives have it."""
    counts = (value for name, value in params.items() if name.endswith("_group_count"))
    if x.ndim != 3 or any(count != 1 for count in counts):
        raise UnsupportedError("a convolution along several axes, or in groups")
    own, weights, result = params["dimension_numbers"]
    (stride,), (spread,), (gap,) = (
        params[name] for name in ("window_strides", "lhs_dilation", "rhs_dilation")
    )
    edges = [(0, 0, 0), (0, 0, 0), (*params["padding"][0], spread - 1)]
    x, kernel = lax.pad(x.transpose(own), x.dtype.type(0), edges), kernel.transpose(weights)
    offsets = gap * jnp.arange(kernel.shape[2])
    starts = jnp.arange(0, x.shape[2] - gap * (len(offsets) - 1), stride)
    windows, kind = x[..., starts[:, None] + offsets], params["preferred_element_type"]
    sums = jnp.einsum("bcnk,ock->bon", windows, kernel, preferred_element_type=kind)
    return sums.transpose(np.argsort(result).tolist())


def _kernel_call(*inputs: jax.Array, **params: Any) -> Sequence[jax.Array]:
    """Another kernel's jaxpr, as `js.pure` binds it."""
    function = jaxpr_as_fun(params["jaxpr"])
    axes = [0 if mapped else None for mapped in params["mapped"]]
    return (jax.vmap(function, axes) if any(params["mapped"]) else function)(*inputs)


RULES: dict[str, Callable[..., Any]] = {
    "argmax": partial(_extreme, True),
    "argmin": partial(_extreme, False),
    "cumsum": partial(_cumulative, lax.add),
    "cumprod": partial(_cumulative, lax.mul),
    "cummax": partial(_cumulative, lax.max),
    "cummin": partial(_cumulative, lax.min),
    "cumlogsumexp": partial(_cumulative, jnp.logaddexp),
    "sort": _sort,
    "cholesky": _cholesky,
    "erf_inv": _erf_inv,
    "tile": _tile,
    "conv_general_dilated": _convolution,
    "empty": lambda *, shape, dtype, **_: jnp.zeros(shape, dtype),
    "empty2": lambda *, dtype, **_: jnp.zeros((), dtype),
    "unvmap_any": jnp.any,
    "unvmap_all": jnp.all,
    "unvmap_max": jnp.max,
    "jaxseir_kernel": _kernel_call,
}
_NEWER = {
    "polynomial": _polynomial,
    "sinpi": partial(_half_turns, False),
    "cospi": partial(_half_turns, True),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "log2": lambda x, **_: jnp.log(x) / math.log(2),
}
RULES |= {name: rule for name, rule in _NEWER.items() if hasattr(lax, f"{name}_p")}
