"""The stages of diffrax's diagonally implicit methods, such as Kvaerno5.

diffrax's own step asks the residual of each stage to fall below `atol`. With a fast rate and a
tight tolerance rounding forbids that, and the step shrinks for ever. Here Newton's method stops
when the state stops moving. There is also no host callback, so the program can be cached.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

MAX_ITERATIONS = 8
SETTLED = 0.01
"""Newton's method stops at this share of the error that a step is allowed."""

FlatField = Callable[[jax.Array, jax.Array], jax.Array]


def implicit_step(
    tableau: diffrax.ButcherTableau,
    field: FlatField,
    t0: jax.Array,
    t1: jax.Array,
    y0: jax.Array,
    slope: jax.Array,
    tolerances: tuple[Any, Any],
) -> tuple[jax.Array, jax.Array]:
    """The new state and its error, which is infinite if a stage did not converge."""
    assert tableau.a_diagonal is not None and tableau.a_predictor is not None
    h, stages = t1 - t0, len(tableau.b_sol)
    reach = h * float(tableau.a_diagonal[-1])
    # One Jacobian serves all stages. It only steers the iteration, so it needs no derivative.
    jacobian = jax.jacfwd(field, 1)(*lax.stop_gradient((t0, y0)))
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    factors = lu_factor(lax.stop_gradient(jnp.eye(y0.size, dtype=y0.dtype) - reach * jacobian))

    def stage(slopes: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        place, node, weights, predictor = row
        base = y0 + h * (weights @ slopes)

        def residual(k: jax.Array) -> jax.Array:
            return k - field(t0 + node * h, base + reach * k)

        fixed = lax.stop_gradient((factors, base, reach, tolerances))
        k, unsettled = lax.custom_root(
            residual,
            lax.stop_gradient(predictor @ slopes),
            lambda residual, guess: _newton(residual, guess, *fixed),
            lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(b)), b),
            has_aux=True,
        )
        return jnp.where(jnp.arange(stages)[:, None] == place, k, slopes), unsettled

    def padded(rows: tuple[np.ndarray, ...]) -> jax.Array:
        return jnp.asarray([np.pad(row, (0, stages - len(row))) for row in rows], y0.dtype)

    nodes = jnp.asarray(tableau.c, y0.dtype)
    rows = jnp.arange(1, stages), nodes, padded(tableau.a_lower), padded(tableau.a_predictor)
    slopes, unsettled = lax.scan(stage, jnp.broadcast_to(slope, (stages, y0.size)), rows)
    change, error = h * (padded((tableau.b_sol, tableau.b_error)) @ slopes)
    return y0 + change, jnp.where(jnp.all(unsettled <= 1), error, jnp.inf)


def _newton(
    residual: Callable[[jax.Array], jax.Array],
    guess: jax.Array,
    factors: Any,
    base: jax.Array,
    reach: jax.Array,
    tolerances: tuple[Any, Any],
) -> tuple[jax.Array, jax.Array]:
    """A stage's slope, and its last correction as a multiple of what counts as settled."""
    rtol, atol = tolerances
    rtol = jnp.maximum(SETTLED * rtol, 8 * jnp.finfo(guess.dtype).eps)

    def iterate(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, count, _, _ = carry
        correction = lu_solve(factors, residual(k))
        k = k - correction
        moved, size = jnp.abs(reach * correction), jnp.abs(base) + jnp.abs(reach * k)
        # It goes on for the sake of what is below `atol`, but may end without that.
        return k, count + 1, jnp.any(moved > rtol * size), moved / (SETTLED * atol + rtol * size)

    begun = guess, jnp.int32(0), jnp.array(True), jnp.zeros_like(guess)
    k, _, _, unsettled = lax.while_loop(lambda c: c[2] & (c[1] < MAX_ITERATIONS), iterate, begun)
    return k, jnp.max(unsettled)
