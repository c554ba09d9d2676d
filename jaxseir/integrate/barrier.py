"""An optimisation barrier for XLA's CPU compiler. It changes speed alone."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")


def barrier(tree: Tree) -> Tree:
    """The identity. On a CPU its result is stored once, which halves the work of a step."""
    return jax.tree.map(_barrier.bind, tree)


def _stored(x: jax.Array) -> jax.Array:
    # XLA copies cheap arithmetic into every loop that uses it, but never copies a reduction.
    # `optimization_barrier` would say this plainly, but jax 0.10 drops it before fusing.
    return jnp.max(jnp.broadcast_to(x, (2, *x.shape)), axis=0)


_barrier = Primitive("jaxseir_barrier")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda x: x)
ad.deflinear2(_barrier, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_barrier] = lambda xs, axes: (_barrier.bind(xs[0]), axes[0])
mlir.register_lowering(_barrier, lambda _, x: [x])
mlir.register_lowering(_barrier, mlir.lower_fun(_stored, multiple_results=False), platform="cpu")
