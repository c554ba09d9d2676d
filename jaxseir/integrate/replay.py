"""The gradient of a loop of unknown length, by recording its turns and replaying them backwards.

A tape holds one segment of turns. A longer loop also keeps the state at the start of some segments,
and records each again from the nearest of those (Griewank's logarithmic checkpointing, 1992). So
memory is fixed, and each doubling of the segments costs half a run more.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax

from jaxseir.integrate.closures import Closure, Tree, with_pullback
from jaxseir.model.matrices import choose

TAPE_NUMBERS = 2**15
TAPE_TURNS = 32, 512
"""A tape has as many turns as `TAPE_NUMBERS` allows, within these."""
_CHECKPOINTS = 24


class Turn(NamedTuple):
    """The next state, and what the rows from `first_row` up to `end_row` are read from.

    A turn that is `idle`, such as a rejected step, is left out of the replay: it may hold NaN.
    """

    state: Tree
    seen: Tree
    first_row: jax.Array
    end_row: jax.Array
    idle: jax.Array


class Loop(NamedTuple):
    """Its total is each `row(seen, first_row, row)` of each turn, and `last` of the final state."""

    going: Callable[[Tree], jax.Array]
    turn: Callable[[Tree], Turn]
    row: Callable[[Tree, jax.Array, jax.Array], jax.Array]
    last: Callable[[Tree], jax.Array]


def with_gradient_of(loop: Loop, first: Tree) -> jax.Array:
    """0, with the reverse derivative of the loop's total by `first` and by all that it reads."""
    state, as_state = _in_floats(first)
    as_seen: list[Callable[[Tree], Tree]] = []

    def turn(state: Tree) -> Turn:
        taken = loop.turn(as_state(state))
        seen, restore = _in_floats(taken.seen)
        as_seen.append(restore)
        return taken._replace(state=_in_floats(taken.state)[0], seen=seen)

    turning, turned = Closure.of(turn, state)
    closures = Loop(
        Closure.of(lambda state: loop.going(as_state(state)), state)[0],
        turning,
        Closure.of(lambda seen, *rows: loop.row(as_seen[0](seen), *rows), *turned[1:4])[0],
        Closure.of(lambda state: loop.last(as_state(state)), state)[0],
    )
    return with_pullback(lambda _: jnp.zeros(()), _gradient, (closures, state))


class _Recording(NamedTuple):
    """`tape` has the state before each of `length` turns of the segment before `segment`."""

    segment: jax.Array
    state: Tree
    checkpoints: jax.Array
    length: jax.Array
    tape: jax.Array


def _gradient(given: tuple[tuple[Loop, Tree], tuple[Loop, Tree], jax.Array]) -> Tree:
    """Under `vmap` every lane counts the same turns, or XLA would copy the tape in each."""
    moved, still, weight = given
    loop, first = eqx.combine(moved, still)
    width = _packed(first).size
    turns, unbounded = int(np.clip(TAPE_NUMBERS // width, *TAPE_TURNS)), jnp.int32(2**30 - 1)

    def sweep(carry: Tree) -> Tree:
        wanted, checkpoints, of_state, of_loop = carry
        nearest = (wanted + 1) & wanted
        state = _unpacked(_row(checkpoints, _slot(nearest)), first)
        begun = _Recording(nearest, state, checkpoints, jnp.int32(0), jnp.zeros((turns, width)))
        ended = lax.while_loop(
            lambda each: (each.segment <= wanted) & unvmap_any(loop.going(each.state)),
            partial(_recorded, loop),
            begun,
        )
        of_last, of_end = jax.grad(
            lambda last, state: weight * eqx.combine(last, still[0].last)(state), (0, 1)
        )(moved[0].last, ended.state)
        at_end = of_end, of_loop._replace(last=of_last)
        cotangents = choose(wanted == unbounded, at_end, (of_state, of_loop))

        def replayed(done: jax.Array, cotangents: Tree) -> Tree:
            state = _unpacked(_row(ended.tape, ended.length - 1 - done), first)
            return _pulled_back(moved[0], still[0], weight, state, *cotangents)

        return (
            ended.segment - 2,
            ended.checkpoints,
            *lax.fori_loop(0, ended.length, replayed, cotangents),
        )

    checkpoints = jnp.broadcast_to(_packed(first), (_CHECKPOINTS, width))
    begun = unbounded, checkpoints, *jax.tree.map(jnp.zeros_like, (first, moved[0]))
    *_, of_first, of_loop = lax.while_loop(lambda carry: carry[0] >= 0, sweep, begun)
    wanted = jax.tree.map(lambda each: each is not None, moved[1], is_leaf=lambda x: x is None)
    return of_loop, eqx.filter(of_first, wanted)


def _recorded(loop: Loop, before: _Recording) -> _Recording:
    def record(carry: Tree) -> Tree:
        count, state, tape = carry
        tape = _with_row(tape, count, _packed(state))
        going, taken = loop.going(state), loop.turn(state)
        return count + unvmap_any(going & ~taken.idle), choose(going, taken.state, state), tape

    count, state, tape = lax.while_loop(
        lambda carry: (carry[0] < len(before.tape)) & unvmap_any(loop.going(carry[1])),
        record,
        (jnp.int32(0), before.state, before.tape),
    )
    checkpoints = _with_row(before.checkpoints, _slot(before.segment), _packed(before.state))
    return _Recording(before.segment + 1, state, checkpoints, count, tape)


def _pulled_back(
    moved: Loop, still: Loop, weight: jax.Array, state: Tree, of_next: Tree, of_loop: Loop
) -> tuple[Tree, Loop]:
    """The cotangents of the state before a turn, and of what the loop reads."""

    def turn(own: Tree, state: Tree) -> tuple[Tree, Turn]:
        taken = eqx.combine(own, still.turn)(state)
        return taken[:2], taken

    _, pull_back, taken = jax.vjp(turn, moved.turn, state, has_aux=True)
    counts = eqx.combine(moved.going, still.going)(state) & ~taken.idle

    def with_row(row: jax.Array, totals: Tree) -> Tree:
        def value(own: Tree, seen: Tree) -> jax.Array:
            return weight * eqx.combine(own, still.row)(seen, taken.first_row, row)

        return jax.tree.map(jnp.add, totals, jax.grad(value, (0, 1))(moved.row, taken.seen))

    end = jnp.where(counts, taken.end_row, taken.first_row)
    begun = of_loop.row, jax.tree.map(jnp.zeros_like, taken.seen)
    of_row, of_seen = lax.fori_loop(taken.first_row, end, with_row, begun)
    of_turn, of_state = pull_back((of_next, of_seen))
    of_turn = jax.tree.map(lambda a, b: a + jnp.where(counts, b, 0), of_loop.turn, of_turn)
    return choose(counts, of_state, of_next), of_loop._replace(turn=of_turn, row=of_row)


def _slot(segment: jax.Array) -> jax.Array:
    """Its trailing zeros in binary, so that a checkpoint lasts as long as it may be needed."""
    return jnp.sum(segment & (2 ** np.arange(1, _CHECKPOINTS, dtype=np.int32) - 1) == 0)


def _in_floats(tree: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """With flags and counts as floats, and the way back."""
    types = jax.tree.map(jnp.result_type, tree)
    floats = jax.tree.map(lambda each: lax.convert_element_type(each, jnp.zeros(()).dtype), tree)
    return floats, lambda floats: jax.tree.map(lax.convert_element_type, floats, types)


def _packed(state: Tree) -> jax.Array:
    return jnp.concatenate([lax.reshape(each, (each.size,)) for each in jax.tree.leaves(state)])


def _unpacked(row: jax.Array, like: Tree) -> Tree:
    leaves, tree = jax.tree.flatten(like)
    parts = zip(lax.split(row, [each.size for each in leaves]), leaves, strict=True)
    return tree.unflatten(part.reshape(each.shape) for part, each in parts)


def _row(table: jax.Array, at: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(table, at, 0, False, allow_negative_indices=False)


def _with_row(table: jax.Array, at: jax.Array, row: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(table, row, at, 0, allow_negative_indices=False)
