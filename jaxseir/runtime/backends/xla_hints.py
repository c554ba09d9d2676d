"""Hints to XLA's CPU compiler. They change speed alone, never what is computed."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")

# Higher levels of optimisation take up to twice as long to compile, and run no faster.
OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    # The older emitters compile three times as fast. Later releases have dropped them.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
# Otherwise XLA hands long sums to a library, and then refuses to make one function of the block.
ONE_FUNCTION_OPTIONS = OPTIONS | {"xla_cpu_experimental_ynn_fusion_type": ""}

# XLA refuses, or even aborts on, a single function that calls a library, so we list what is safe.
_PLAIN_ARITHMETIC = frozenset(
    """
    abs add add_any and argmax argmin atan atan2 acos asin bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp closed_call concatenate convert_element_type copy cos cosh custom_jvp_call div
    dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jaxseir_keep jit le log log1p logistic lt max min mul ne neg not or pad pow
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan
    select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while xor lgamma digamma eq_to le_to lt_to
    """.split()  # noqa: SIM905
)


def can_be_one_function(jaxpr: Any, vmapped: bool) -> bool:
    """Whether `as_one_function` may be tried. Under `vmap`, mixing becomes a library call."""

    def safe(equation: Any) -> bool:
        if equation.primitive.name == "dot_general":
            return not vmapped and equation.outvars[0].aval.ndim <= 1
        return equation.primitive.name in _PLAIN_ARITHMETIC

    return all(aval.size for aval in jaxpr.in_avals) and all(map(safe, equations(jaxpr)))


def as_one_function(function: Callable[..., Tree], *inputs: Any) -> tuple[Tree, jax.Array]:
    """`function(*inputs)` compiled, loops and all, as one native function, and a receipt.

    XLA aborts the process if such a function has an input that it does not read. The receipt is a
    number that reads them all, and the caller must keep it among the program's results.
    """

    @jax.jit
    def with_receipt(*inputs: Any) -> tuple[Tree, jax.Array]:
        receipt = sum(leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(inputs))
        return function(*inputs), jnp.asarray(receipt)

    hinted: Any = set_xla_metadata(
        with_receipt(*inputs), xla_cpu_small_call="true", inlineable="false"
    )
    return hinted


def kept(tree: Tree) -> Tree:
    """The identity. On a CPU its result is stored once, which halves the work of a step."""
    return jax.tree.map(_keep.bind, tree)


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, with those inside loops and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _stored(x: jax.Array) -> jax.Array:
    # XLA copies cheap arithmetic into every loop that uses it, but never copies a reduction.
    # `optimization_barrier` would say this plainly, but jax 0.10 drops it before fusing.
    return jnp.max(jnp.broadcast_to(x, (2, *x.shape)), axis=0)


_keep = Primitive("jaxseir_keep")
_keep.def_impl(lambda x: x)
_keep.def_abstract_eval(lambda x: x)
ad.deflinear2(_keep, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_keep] = lambda xs, axes: (_keep.bind(xs[0]), axes[0])
mlir.register_lowering(_keep, lambda _, x: [x])
mlir.register_lowering(_keep, mlir.lower_fun(_stored, multiple_results=False), platform="cpu")
