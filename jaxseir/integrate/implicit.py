"""The stages of diffrax's diagonally implicit methods, such as Kvaerno5.

diffrax's own step asks the residual of each stage to fall below `atol`. With a fast rate and a
tight tolerance rounding forbids that, and the step shrinks for ever. Here Newton's method stops
when the state stops moving. There is also no host callback, so the program can be cached.
"""

import math
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxseir.integrate.interpolant import coefficients_of, within_interpolant

MAX_ITERATIONS = 8
CONVERGED = 0.01
"""Newton's method stops at this share of the error that a step is allowed."""

Field = Callable[[jax.Array, jax.Array], jax.Array]
Tolerances = tuple[jax.Array, jax.Array]
"""The relative tolerance, and the absolute."""


def implicit_step(
    tableau: diffrax.ButcherTableau,
    field: Field,
    t0: jax.Array,
    t1: jax.Array,
    y0: jax.Array,
    derivative: jax.Array,
    tolerances: Tolerances,
) -> tuple[jax.Array, jax.Array, jax.Array, tuple[jax.Array, ...]]:
    """The change, its error, the derivative at the end, and the `q` of the interpolant.

    The error is infinite if a stage did not converge.
    """
    assert tableau.a_diagonal is not None and tableau.a_predictor is not None
    h, stages = t1 - t0, len(tableau.b_sol)
    reach = h * (diagonal := float(tableau.a_diagonal[-1]))
    # One Jacobian serves all stages. It only steers the iteration, so it needs no derivative.
    jacobian = jax.jacfwd(field, 1)(*lax.stop_gradient((t0, y0)))
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    factors = lu_factor(lax.stop_gradient(jnp.eye(y0.size, dtype=y0.dtype) - reach * jacobian))

    def stage(derivatives: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        place, node, weights, predictor = row
        base = y0 + h * (weights @ derivatives)

        def residual(k: jax.Array) -> jax.Array:
            return k - field(t0 + node * h, base + reach * k)

        fixed = lax.stop_gradient((factors, base, reach, tolerances))
        k, residuals = lax.custom_root(
            residual,
            lax.stop_gradient(predictor @ derivatives),
            lambda residual, guess: _newton(residual, guess, *fixed),
            lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(b)), b),
            has_aux=True,
        )
        return jnp.where(jnp.arange(stages)[:, None] == place, k, derivatives), residuals

    def padded(rows: tuple[np.ndarray, ...]) -> jax.Array:
        return jnp.asarray([np.pad(row, (0, stages - len(row))) for row in rows], y0.dtype)

    nodes = jnp.asarray(tableau.c, y0.dtype)
    rows = jnp.arange(1, stages), nodes, padded(tableau.a_lower), padded(tableau.a_predictor)
    derivatives, residuals = lax.scan(stage, jnp.broadcast_to(derivative, (stages, y0.size)), rows)
    change, error = h * (padded((tableau.b_sol, tableau.b_error)) @ derivatives)
    # Not the field at the new state, in which a fast rate would magnify Newton's last correction.
    end = derivatives[-1]

    def filtered_defect(q: jax.Array, x: jax.Array) -> jax.Array:
        """How far the curve is from solving the equation at θ = x, over I - reach J."""
        level, rise = jax.jvp(
            lambda x: x * (change + (1 - x) * (q[0] + x * (q[1] + x * q[2]))),
            (x,),
            (jnp.ones_like(x),),
        )
        return lu_solve(factors, h * field(t0 + x * h, y0 + level) - rise)

    # diffrax's cubic is too rough for these long steps, so its defect corrects it twice. It lacks
    # C θ²(1 - θ)², and where that is `diagonal` times its own derivative the defect gives C.
    first, last = h * derivative - change, change - h * end
    q = jnp.stack([first, last - first, jnp.zeros_like(change)])
    x = (1 + 4 * diagonal - math.sqrt(1 + 16 * diagonal**2)) / 2
    missing = filtered_defect(q, jnp.asarray(x, y0.dtype)) / (2 * x * (1 - x) * (1 - 2 * x))
    q += jnp.stack([jnp.zeros_like(change), missing, -missing])
    # A stiff component's derivatives are of low order, but its defect gives its error outright.
    q += coefficients_of(jax.vmap(lambda x: diagonal * filtered_defect(q, x)), 3, y0.dtype)
    # Such a component can be right at both ends of a step that is far too long for any curve.
    error = within_interpolant(error, q[-1])
    return (
        change,
        jnp.where(jnp.all(residuals <= 1) & jnp.isfinite(q[-1]), error, jnp.inf),
        end,
        tuple(q),
    )


def _newton(
    residual: Callable[[jax.Array], jax.Array],
    guess: jax.Array,
    factors: tuple[jax.Array, jax.Array],
    base: jax.Array,
    reach: jax.Array,
    tolerances: Tolerances,
) -> tuple[jax.Array, jax.Array]:
    """A stage's derivative, and its last correction as a multiple of what counts as converged."""
    rtol, atol = tolerances
    rtol = jnp.maximum(CONVERGED * rtol, 8 * jnp.finfo(guess.dtype).eps)

    def iterate(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        k, count, _, _ = carry
        correction = lu_solve(factors, residual(k))
        k = k - correction
        moved, size = jnp.abs(reach * correction), jnp.abs(base) + jnp.abs(reach * k)
        # It goes on for the sake of what is below `atol`, but may end without that.
        return k, count + 1, jnp.any(moved > rtol * size), moved / (CONVERGED * atol + rtol * size)

    begun = guess, jnp.int32(0), jnp.array(True), jnp.zeros_like(guess)
    k, _, _, residuals = lax.while_loop(lambda c: c[2] & (c[1] < MAX_ITERATIONS), iterate, begun)
    return k, jnp.max(residuals)
