"""Reverse derivatives of a solve: its steps are recorded, and replayed backwards."""

from dataclasses import replace
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.closures import Tree
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.member import Integration, Plan, Progress, Solution
from jaxseir.integrate.replay import Loop, Turn, with_gradient_of
from jaxseir.model.matrices import choose
from jaxseir.model.parts import Values

Inputs: TypeAlias = tuple[Values, jax.Array, jax.Array, Accuracy]
"""The values, the output times, the start and the accuracy."""


def pullback(plan: Plan, moved: Inputs, still: Inputs, cotangent: Solution) -> Inputs:
    """The gradient by `moved` of a solution's numbers, weighted by `cotangent`."""
    plan = replace(plan, dense=True, by_step=False)
    return jax.grad(lambda own: _weighted(plan, eqx.combine(own, still), cotangent))(moved)


def _weighted(plan: Plan, inputs: Inputs, weights: Solution) -> jax.Array:
    """The solve as one flat loop, each turn of which is a step and the outputs that it passes."""
    run, times = Integration(plan, *inputs, loop=lambda _, body, carry: body(carry)), inputs[1]

    def at(table: jax.Array, row: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(table, row, 0, False, allow_negative_indices=False)

    def saved(progress: Progress, first_row: jax.Array, row: jax.Array) -> Progress:
        """With its flows counted from the output before `row`, if this step passed that too."""
        later = run.saved(progress, at(times, row - 1))[0]
        return progress._replace(state=choose(row > first_row, later.state, progress.state))

    def turn(carry: tuple[Progress, jax.Array]) -> Turn:
        old, first_row = carry
        new = run.advanced(old._replace(saved=run.begun.saved), run.end, at(times, first_row))
        end_row = lax.while_loop(
            lambda row: (row < len(times)) & ~run.behind(new.state, at(times, row)),
            lambda row: row + 1,
            first_row,
        )
        rejected = (new.state.t == old.state.t) & (new.state.dt < old.state.dt)
        going_on = saved(new, first_row, end_row)._replace(saved=None), end_row
        return Turn(going_on, new, first_row, end_row, rejected & (new.state.status < 0))

    def row(progress: Progress, first_row: jax.Array, row: jax.Array) -> jax.Array:
        outputs = run.saved(saved(progress, first_row, row), at(times, row))[1]
        return _dot(jax.tree.map(lambda table: at(table, row), weights.outputs), outputs)

    def last(carry: tuple[Progress, jax.Array]) -> jax.Array:
        return _dot(weights._replace(outputs={}), run.solution(carry[0], {}))

    loop = Loop(lambda carry: carry[0].state.status < 0, turn, row, last)
    return with_gradient_of(loop, (run.begun._replace(saved=None), jnp.int32(0)))


def _dot(weights: Tree, numbers: Tree) -> jax.Array:
    def term(weight: jax.Array | None, number: jax.Array) -> jax.Array | None:
        return None if weight is None else jnp.sum(weight * number)

    terms = jax.tree.map(term, weights, numbers, is_leaf=lambda each: each is None)
    return sum(jax.tree.leaves(terms), jnp.zeros(()))
