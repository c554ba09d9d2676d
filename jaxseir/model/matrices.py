"""Small matrices in plain arithmetic, which batches, differentiates and lowers for any device."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")

_UNROLLED = 6
_VAST = 1e13


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b`, written out where a library call would cost more than the sum."""
    return jnp.sum(a[:, :, None] * b, axis=1) if len(b) <= _UNROLLED else a @ b


def eliminate(a: jax.Array, b: jax.Array, least: float = -math.inf) -> tuple[jax.Array, jax.Array]:
    """The solution of `a x = b`, and the pivots, which are raised to `least`.

    No rows are swapped. That is stable for the M-matrices of compartments, and these are the ones
    whose pivots are all positive.
    """
    size = len(a)

    def step(k: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        table, pivots = carry
        here, pivot = jnp.arange(size) == k, jnp.maximum(table[k, k], least)
        row = table[k] / pivot
        table = jnp.where(here[:, None], row, table - table[:, k, None] * row)
        return table, jnp.where(here, pivot, pivots)

    carry = jnp.concatenate([a, b], axis=1), jnp.zeros(size, a.dtype)
    if size > _UNROLLED:
        carry = lax.fori_loop(0, size, step, carry)
    else:
        for k in range(size):
            carry = step(k, carry)
    return carry[0][:, size:], carry[1]


def perron_root(matrix: jax.Array) -> jax.Array:
    """The spectral radius of a non-negative matrix, with derivatives of any order."""
    return matrix[0, 0] if len(matrix) == 1 else _by_squaring(matrix)


@jax.custom_jvp
def _by_squaring(matrix: jax.Array) -> jax.Array:
    """Gelfand's formula, ρ = lim ‖Kⁿ‖^(1/n), which also holds for cyclic and reducible K."""
    numbers = jnp.finfo(matrix.dtype)
    nilpotent_by = 2.0 ** -math.ceil(math.log2(len(matrix)) + 1)

    def square(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        power, log_root, weight, _ = carry
        squared = product(power, power)
        norm = jnp.max(jnp.abs(squared))
        squared /= jnp.where(norm > 0, norm, 1)
        # Once squaring changes nothing, the rest of the series sums to one more term.
        fixed = jnp.all(jnp.abs(squared - power) <= 256 * numbers.eps * jnp.abs(squared))
        term = jnp.where((norm == 0) & (weight < nilpotent_by), 0, weight * jnp.log(norm))
        going = ~fixed & (norm > 0) & (weight > numbers.eps / 256)
        return squared, log_root + jnp.where(fixed, 2, 1) * term, weight / 2, going

    scale = jnp.max(jnp.abs(matrix))
    first = matrix / jnp.where(scale > 0, scale, 1), jnp.zeros_like(scale)
    carry = *first, jnp.full_like(scale, 0.5), scale > 0
    return scale * jnp.exp(lax.while_loop(lambda carry: carry[3], square, carry)[1])


@_by_squaring.defjvp
def _derivative(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """dρ = tr(P dK), with P the projector on the Perron vector.

    Adding ρ to the diagonal makes that root the only one of its size, even for a cyclic matrix.
    """
    (matrix,), root = primals, _by_squaring(*primals)

    def square(_: int, power: jax.Array) -> jax.Array:
        squared = product(power, power)
        return squared / jnp.trace(squared)

    shift = lax.stop_gradient(root)
    shifted = jnp.where(shift > 0, matrix, 0) / jnp.where(shift > 0, shift, 1)
    rounds = 2 * jnp.finfo(matrix.dtype).nmant // 3
    projector = lax.fori_loop(0, rounds, square, shifted + jnp.eye(len(matrix), dtype=matrix.dtype))
    return root, jnp.sum(projector.T * tangents[0])


def grows(change: jax.Array, doublings: int, doubtful: jax.Array) -> jax.Array:
    """Whether I + `change` magnifies some vector vastly in 2^doublings steps, if `doubtful`."""
    identity = jnp.eye(len(change), dtype=change.dtype)

    def norm(change: jax.Array) -> jax.Array:
        return jnp.max(jnp.sum(jnp.abs(identity + change), 1))

    def going(carry: tuple[jax.Array, ...]) -> jax.Array:
        _, size, count = carry
        return (size > 0.5) & (size < _VAST) & (count < doublings)

    def square(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # Kept apart from the identity, beside which it would round away.
        change = 2 * carry[0] + product(carry[0], carry[0])
        return change, norm(change), carry[2] + 1

    size = jnp.where(doubtful, 1, 0).astype(change.dtype)
    first: tuple[jax.Array, ...] = change, size, jnp.int32(0)
    return lax.while_loop(going, square, first)[1] >= _VAST


def choose(condition: jax.Array, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
