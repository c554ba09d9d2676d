"""Hints to XLA's CPU compiler. They change speed alone, never what is computed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxseir.model.jaxprs import equations, shape_of

Tree = TypeVar("Tree")

# Higher levels of optimisation take up to twice as long to compile, and run no faster.
OPTIONS: dict[str, bool | int | str] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
}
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
    is_finite jaxseir_barrier jit le log log1p logistic lt max min mul ne neg not or pad pow
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan
    select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh
    transpose unstack while xor lgamma digamma eq_to le_to lt_to
    """.split()  # noqa: SIM905
)


def can_be_one_function(jaxpr: ClosedJaxpr, vmapped: bool) -> bool:
    """Whether `as_one_function` may be tried. Under `vmap`, mixing becomes a library call."""

    def safe(equation: JaxprEqn) -> bool:
        if equation.primitive.name == "dot_general":
            return not vmapped and len(shape_of(equation.outvars[0])) <= 1
        return equation.primitive.name in _PLAIN_ARITHMETIC

    empty = any(0 in shape_of(variable) for variable in jaxpr.jaxpr.invars)
    return not empty and all(safe(equation) for equation, _ in equations(jaxpr))


def as_one_function(function: Callable[..., Tree], *inputs: object) -> tuple[Tree, jax.Array]:
    """`function(*inputs)` compiled, loops and all, as one native function, and a checksum.

    XLA aborts the process if such a function has an input that it does not read. The checksum is a
    number that reads them all, and the caller must keep it among the program's results.
    """

    @jax.jit
    def with_checksum(*inputs: object) -> tuple[Tree, jax.Array]:
        checksum = sum(leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(inputs))
        return function(*inputs), jnp.asarray(checksum)

    hinted: Any = set_xla_metadata(
        with_checksum(*inputs), xla_cpu_small_call="true", inlineable="false"
    )
    return hinted
