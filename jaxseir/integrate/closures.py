"""Functions as data, for rules of differentiation that are written by hand."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn

from jaxseir.model.jaxprs import bind, equations, operation, walk

In = TypeVar("In")
Out = TypeVar("Out")
Tree = Any
"""A pytree of arrays. A cotangent has None where it is known to be zero."""

INLINED = 200
"""The equations in the largest call that is written out. A larger one is compiled only once."""


def with_pullback(
    function: Callable[[In], Out], pullback: Callable[[tuple[In, In, Out]], In], inputs: In
) -> Out:
    """`function(inputs)`, whose reverse derivative is `pullback((moved, still, cotangent))`.

    `moved` has the inputs that are differentiated by, and `still` the others, with None between.
    """

    def forward(given: Tree) -> tuple[Out, tuple[In, In]]:
        mapped = partial(jax.tree.map, is_leaf=lambda each: isinstance(each, CustomVJPPrimal))
        values = mapped(lambda each: each.value, given)
        moved = mapped(lambda each: each.perturbed and eqx.is_inexact_array(each.value), given)
        return function(values), eqx.partition(values, moved)

    def backward(parts: tuple[In, In], cotangent: Tree) -> tuple[In]:
        def needed(each: jax.Array | SymbolicZero) -> jax.Array | None:
            zero = isinstance(each, SymbolicZero) or each.dtype == jax.dtypes.float0
            return None if zero else jnp.asarray(each)

        return (pullback((*parts, jax.tree.map(needed, cotangent))),)

    custom = jax.custom_vjp(lambda given: function(given))
    custom.defvjp(forward, backward, symbolic_zeros=True)
    return custom(inputs)


@partial(jax.tree_util.register_dataclass, data_fields=["captured"], meta_fields=["call"])
@dataclass(frozen=True)
class Closure:
    """A function as a pytree of the arrays that it reads, so that it can be differentiated by."""

    captured: list[jax.Array]
    call: Callable[..., Tree]

    @classmethod
    def of(cls, function: Callable[..., Tree], *examples: Tree) -> tuple["Closure", Tree]:
        """Also gives the shapes of the function's results."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        # In newer JAX a jaxpr holds its constants, unless their variables are given afresh.
        jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
        tree = jax.tree.structure(shapes)

        def call(*arguments: Tree) -> Tree:
            return tree.unflatten(_without_repeats(jaxpr, jax.tree.leaves(arguments)))

        return cls(list(closed.consts), call), shapes

    def __call__(self, *arguments: Tree) -> Tree:
        return self.call(self.captured, *arguments)


def _without_repeats(jaxpr: Jaxpr, inputs: list[jax.Array]) -> list[jax.Array]:
    """Run it, with what the stages of a step have in common worked out once.

    In reverse, each look-up in a table costs as much as the whole table.
    """
    done: dict[Hashable, tuple[list[jax.Array], list[jax.Array]]] = {}

    def once(equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        if (key := (id(equation), *map(id, operands))) not in done:
            done[key] = operands, bind(equation, operands)
        return done[key][1]

    def enters(call: JaxprEqn, _: list[jax.Array]) -> bool:
        ours = operation(call) == "jit"
        return ours and sum(1 for _ in equations(call.params["jaxpr"])) <= INLINED

    return walk(jaxpr, inputs, once, lambda value: value, enters)
