"""Exact binomial and Poisson draws in float64, traceable, for arrays of any shape.

JAX's binomial runs both of its methods for every draw, and its Poisson works in float32.
"""

import jax
import jax.numpy as jnp
from jax import lax

INVERTED_BELOW = 24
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
    count = lax.cond(many.all(), lambda: 0 * n, lambda: _inverted(key, n * ~many, p, log_q))
    count = lax.cond(many.any(), lambda: _rejected(key, n, p, count, many), lambda: count)
    return jnp.where(flipped, n - count, count)


def _inverted(key: jax.Array, n: jax.Array, p: jax.Array, log_q: jax.Array) -> jax.Array:
    """Walk up the distribution until it has passed a uniform number."""
    odds = p / (1 - p)

    def passed(left: jax.Array, mass: jax.Array) -> jax.Array:
        return (left >= mass) & (mass > 0)

    def onward(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        count, left, mass = carry
        more = passed(left, mass)
        next_mass = mass * (odds * (n - count) / (count + 1))
        return count + more, left - mass, jnp.where(more, next_mass, 0)

    first = 0 * n, _uniform(_bits(key, n.shape) >> 12), jnp.exp(n * log_q)
    count = lax.while_loop(lambda carry: passed(*carry[1:]).any(), onward, first)[0]
    return jnp.minimum(count, n)


def _rejected(
    key: jax.Array, n: jax.Array, p: jax.Array, count: jax.Array, wanted: jax.Array
) -> jax.Array:
    """`count`, with the `wanted` entries drawn by transformed rejection (BTRS; Hörmann, 1993)."""
    sd, odds, mode = jnp.sqrt(n * p * (1 - p)), p / (1 - p), jnp.floor((n + 1) * p)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p

    def log_ratio(k: jax.Array) -> jax.Array:
        """The probability of k beside that of the mode."""
        return (
            (mode + 0.5) * jnp.log((mode + 1) / (odds * (n - mode + 1)))
            + (n + 1) * jnp.log1p((k - mode) / (n - k + 1))
            + (k + 0.5) * jnp.log(odds * (n - k + 1) / (k + 1))
            + (_stirling(mode) + _stirling(n - mode) - _stirling(k) - _stirling(n - k))
        )

    def attempt(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        number, count, wanted = carry
        bits = _bits(jax.random.fold_in(key, number), n.shape)
        u, v = (_uniform(half << 20) + 2.0**-33 for half in (bits >> 32, bits << 32 >> 32))
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        possible, sure = wanted & (k >= 0) & (k <= n), (edge >= 0.07) & (v <= 0.92 - 4.2 / b)

        def tested() -> jax.Array:
            height = v * (2.83 + 5.1 / b) * sd / (a / edge**2 + b)
            return sure | (jnp.log(height) <= log_ratio(k))

        taken = possible & lax.cond((possible & ~sure).any(), tested, lambda: sure)
        return number + 1, jnp.where(taken, k, count), wanted & ~taken

    first = jnp.uint32(0), count, wanted & (sd < jnp.inf)
    return lax.while_loop(lambda carry: carry[2].any(), attempt, first)[1]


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
