"""Where inside a step a margin first falls below zero, however briefly.

Over an interval each margin is fitted by a quartic, whose Bernstein coefficients bound it (Lane and
Riesenfeld, 1981). An interval is halved until they show that each margin stays clear or only falls.
The root is then found by the method of Anderson and Björck (1973).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

NODES = np.array([0, (2 - math.sqrt(2)) / 4, 0.5, (2 + math.sqrt(2)) / 4, 1, 1 / math.pi])
"""Where in an interval a curve is sampled. The last checks the quartic through the others."""
TO_POWERS = np.linalg.inv(np.vander(NODES[:5], increasing=True))
MISFIT = np.append(NODES[5] ** np.arange(5) @ TO_POWERS, -1)
_TO_BERNSTEIN = [
    [math.comb(j, k) / math.comb(4, k) for k in range(5)] for j in range(5)
] @ TO_POWERS
_NARROWEST = 2.0**-14
_SECANT_STEPS, _MOST_STEPS = 10, 128

Margins = Callable[[jax.Array], jax.Array]
"""At each θ of a step, numbers that are 0 or more until a crossing."""


class Bracket(NamedTuple):
    """An interval of θ and the margins at its ends, which if `found` holds the first crossing."""

    low: jax.Array
    high: jax.Array
    at_low: jax.Array
    at_high: jax.Array
    found: jax.Array


def bracket(margins: Margins, first: jax.Array, noise: jax.Array, wanted: jax.Array) -> Bracket:
    """`first` is the margins at 0, and `noise` their rounding error. It has no derivative."""

    def look(old: Bracket) -> Bracket:
        width = old.high - old.low
        thetas = old.low + width * jnp.asarray(NODES, width.dtype)
        samples = list(lax.stop_gradient(jax.vmap(margins)(thetas)))
        bounds = [weighed(row, samples[:5]) for row in _TO_BERNSTEIN[1:4]]
        misfit, last = jnp.abs(weighed(MISFIT, samples)), samples[4]
        rough = misfit > 1e-3 * jnp.maximum(jnp.abs(samples[0]), jnp.abs(last)) + 32 * noise
        rough &= misfit > 1e-3 * jnp.abs(samples[2])
        near = jnp.minimum(jnp.minimum(*bounds[:2]), bounds[2]) < 8 * misfit - 32 * noise
        pairs = zip([samples[0], *bounds], [*bounds, last], strict=True)
        falls = jnp.stack([after <= before + 32 * noise for before, after in pairs]).all(0)
        plain = ~jnp.any(rough | ((near | (last < 0)) & ~falls)) | (width <= _NARROWEST)
        found = plain & jnp.any(last < 0)
        low = jnp.where(plain & ~found, old.high, old.low)
        width *= jnp.where(found, 1, jnp.where(plain, 2, 0.5))
        return Bracket(low, jnp.minimum(low + width, 1), samples[0], last, found)

    zero, found = jnp.zeros((), first.dtype), wanted & jnp.any(first < 0)
    begun = Bracket(zero, jnp.where(found, 0, zero + 1), first, first, found)
    return lax.while_loop(lambda each: wanted & ~each.found & (each.low < 1), look, begun)


def root(
    margins: Margins, within: Bracket, noise: jax.Array, continuous: int
) -> tuple[jax.Array, jax.Array]:
    """The θ just past the first crossing, with its derivative, and which margin crosses there.

    The first so many margins are `continuous`. Any other may have jumped below 0 before the step.
    """
    numbers, crosses = jnp.finfo(noise.dtype), within.at_high < 0

    def height(margins: jax.Array) -> jax.Array:
        """0 at the aim, which is one `noise` past the crossing."""
        # A margin may fall to zero and stay there, as `min(I, beds) - beds` does.
        heights = jnp.where(margins == -numbers.tiny, -2, margins / noise + 1)
        return jnp.where(crosses, heights, jnp.inf)

    def going(search: _Search) -> jax.Array:
        wide = jnp.abs(search.theta - search.other) > numbers.eps
        return within.found & wide & (jnp.abs(search.height) >= 1) & (search.tries < _MOST_STEPS)

    def narrow(old: _Search) -> _Search:
        share = old.height / (old.height - old.other_height)
        secant = (share > 0) & (share < 1) & ((old.tries < _SECANT_STEPS) | (old.tries % 2 == 0))
        theta = old.theta + jnp.where(secant, share, 0.5) * (old.other - old.theta)
        heights = height(lax.stop_gradient(margins(theta)))
        new = jnp.min(heights)
        same, shrink = (new < 0) == (old.height < 0), 1 - new / old.height
        kept = old.other_height * jnp.where(shrink > 0, shrink, 0.5)
        other = jnp.where(same, old.other, old.theta), jnp.where(same, kept, old.height)
        past = jnp.where(new < 1, heights, old.past)
        return _Search(theta, new, *other, past, old.tries + 1)

    past, before = height(within.at_high), jnp.min(height(within.at_low))
    begun = _Search(within.high, jnp.min(past), within.low, before, past, jnp.int32(0))
    end = lax.while_loop(going, narrow, begun)
    theta, place = jnp.where(end.height < 1, end.theta, end.other), jnp.argmin(end.past)
    sloping = jnp.where(jnp.min(end.past) == -2, jnp.minimum(end.theta, end.other), theta)

    def margin(theta: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(jnp.arange(len(noise)) == place, margins(theta), 0))

    def divide(linear: Callable[[jax.Array], jax.Array], change: jax.Array) -> jax.Array:
        slope = linear(jnp.ones_like(change))
        falling = (slope < 0) & within.found & ((within.high > 0) | (place < continuous))
        return change * jnp.where(falling, 1 / jnp.where(falling, slope, 1), 0)

    moving = lax.custom_root(margin, sloping, lambda _, known: known, divide)
    return theta + (moving - sloping), place.astype(jnp.int32)


def weighed(weights: np.ndarray, samples: list[jax.Array]) -> jax.Array:
    terms = [float(w) * each for w, each in zip(weights, samples, strict=True) if abs(w) > 1e-12]
    return sum(terms[1:], terms[0])


class _Search(NamedTuple):
    """The last point tried, one on the other side, and all heights at the nearest point past."""

    theta: jax.Array
    height: jax.Array
    other: jax.Array
    other_height: jax.Array
    past: jax.Array
    tries: jax.Array
