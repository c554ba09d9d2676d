"""Exact binomial and Poisson draws in float64, traceable, for arrays of any shape.

JAX's binomial runs both of its methods for every draw, and its Poisson works in float32.
"""

import jax
import jax.numpy as jnp
from jax import lax

INVERTED_BELOW = 40
"""The mean below which a draw is made by inversion, whose cost grows with it."""

_ONE = 0x3FF << 52


@jax.jit
def binomial(key: jax.Array, trials: jax.Array, chance: jax.Array) -> jax.Array:
    """How many of the `trials` succeed."""
    chance = jnp.clip(chance, 0, 1)
    return _binomial(key, trials, chance, jnp.log1p(-chance))


@jax.jit
def leavers(key: jax.Array, people: jax.Array, hazard: jax.Array) -> jax.Array:
    """How many of the `people` leave, where each stays with the chance exp(-`hazard`)."""
    return _binomial(key, people, -jnp.expm1(-hazard), -hazard)


def poisson(key: jax.Array, mean: jax.Array) -> jax.Array:
    """As a binomial whose variance is within 1e-6 of the mean."""
    trials = jnp.ceil(1e6 * (mean + 1))
    return binomial(key, trials, mean / trials)


def _binomial(key: jax.Array, n: jax.Array, p: jax.Array, log_q: jax.Array) -> jax.Array:
    n, p, log_q = jnp.broadcast_arrays(jnp.maximum(n, 0), p, log_q)
    flipped = p > 0.5
    log_q = lax.cond(flipped.any(), lambda: jnp.where(flipped, jnp.log(p), log_q), lambda: log_q)
    p = jnp.where(flipped, 1 - p, p)
    many = n * p >= INVERTED_BELOW
    bits = _bits(key, n.shape)
    count = lax.cond(many.all(), lambda: 0 * n, lambda: _inverted(bits, n * ~many, p, log_q))
    count = lax.cond(many.any(), lambda: _rejected(key, bits, n, p, count, many), lambda: count)
    return jnp.where(flipped, n - count, count)


def _inverted(bits: jax.Array, n: jax.Array, p: jax.Array, log_q: jax.Array) -> jax.Array:
    """Walk up the distribution until it has passed a uniform number."""
    odds = p / (1 - p)

    def passed(left: jax.Array, mass: jax.Array) -> jax.Array:
        return (left >= mass) & (mass > 0)

    def onward(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, left, mass = carry
        # Several terms a turn, so that their divisions overlap.
        for ratio in [odds * (n - count - ahead) / (count + (ahead + 1)) for ahead in range(4)]:
            count, left, mass = count + (left >= mass), left - mass, mass * jnp.maximum(ratio, 0)
        return count, left, mass

    first = 0 * n, _uniform(bits >> 12), jnp.exp(n * log_q)
    count = lax.while_loop(lambda carry: passed(*carry[1:]).any(), onward, first)[0]
    return jnp.minimum(count, n)


def _rejected(
    key: jax.Array, bits: jax.Array, n: jax.Array, p: jax.Array, count: jax.Array, wanted: jax.Array
) -> jax.Array:
    """`count`, with the `wanted` entries drawn by transformed rejection (Hörmann, 1993)."""
    variance, mode = n * p * (1 - p), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * (sd := jnp.sqrt(variance))
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def attempt(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        number, bits, count, wanted = carry
        u, v = (_uniform(half << 20) + 2.0**-33 for half in (bits >> 32, bits << 32 >> 32))
        stretch = 1 / (0.5 - jnp.abs(u - 0.5))
        k = jnp.floor((2 * a * stretch + b) * (u - 0.5) + n * p + 0.5)
        height = jnp.log(v * (2.83 + 5.1 / b) * sd / (a * stretch**2 + b))
        # The log of the probability of k, beside the mode's, is within `slack` of a normal's.
        far = jnp.abs(k - mode)
        scaled = far * (1 / variance)
        slack = scaled * (((far / 3 + 0.625) * far + 1 / 6) * (1 / variance) + 0.5)
        excess, possible = height + 0.5 * far * scaled, wanted & (k >= 0) & (k <= n)
        unsure = possible & ((jnp.abs(excess) <= slack) | (far >= variance / 2 - 1))
        taken = possible & lax.cond(
            unsure.any(),
            lambda: jnp.where(unsure, height <= _log_ratio(k, mode, n, p), excess < 0),
            lambda: excess < 0,
        )
        fresh = _bits(jax.random.fold_in(key, number), n.shape)
        return number + 1, fresh, jnp.where(taken, k, count), wanted & ~taken

    first = jnp.uint32(0), bits, count, wanted & (variance < jnp.inf)
    return lax.while_loop(lambda carry: carry[3].any(), attempt, first)[2]


def _log_ratio(k: jax.Array, mode: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Of the probability of k to that of the mode."""
    odds = p / (1 - p)
    return (
        (mode + 0.5) * jnp.log((mode + 1) / (odds * (n - mode + 1)))
        + (n + 1) * jnp.log1p((k - mode) / (n - k + 1))
        + (k + 0.5) * jnp.log(odds * (n - k + 1) / (k + 1))
        + (_stirling(mode) + _stirling(n - mode) - _stirling(k) - _stirling(n - k))
    )


def _stirling(k: jax.Array) -> jax.Array:
    """What Stirling's formula leaves out of log k!."""
    r = 1 / (k + 1)
    return r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))


def _bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """A key is itself 64 random bits, which spares one number a round of the generator."""
    if shape:
        return jax.random.bits(key, shape, jnp.uint64)
    high, low = jax.random.key_data(key).astype(jnp.uint64)
    return high << 32 | low


def _uniform(fraction: jax.Array) -> jax.Array:
    """52 bits as a number from 0 to below 1."""
    return lax.bitcast_convert_type(fraction | jnp.uint64(_ONE), jnp.float64) - 1
