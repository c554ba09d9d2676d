"""A step of a model with delays, which adds to the past that later steps read.

A step that is longer than a delay reads its own solution. It is taken again with each result as the
guess, until the two agree.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate.crossings import MISFIT, NODES, weighed
from jaxseir.integrate.field import Field, Held
from jaxseir.integrate.history import History, Ring
from jaxseir.integrate.status import Status
from jaxseir.integrate.step import SolverState, Stepper, Trial
from jaxseir.model.matrices import choose

MOST_PASSES = 8
_OVERLAP = 1 + 1e-6


def prepared(
    field: Field, history: History, state: SolverState, target: jax.Array, held: Held
) -> tuple[SolverState, Held]:
    """The state and what is held, for the next try."""
    assert held.window is not None
    h, lags = lax.stop_gradient((jnp.minimum(state.dt, target - state.t), history.lags))
    weight = jnp.where(lags * _OVERLAP < h, 1 - lags / jnp.where(h > 0, h, 1), lags <= 0)
    held = held._replace(window=held.window._replace(weight=weight))
    return state._replace(derivative=field.derivative(state.t, state.y, held)), held


def recorded(
    field: Field,
    history: History,
    stepper: Stepper,
    old: SolverState,
    trial: Trial,
    held: Held,
    passes: jax.Array,
) -> tuple[SolverState, Ring, jax.Array]:
    """The state after the trial, the past with it, and how often this step has now been taken."""
    curve, ring, tolerance = trial.curve, held.past, stepper.tolerance
    assert isinstance(ring, Ring)
    thetas = jnp.asarray(NODES, curve.h.dtype)
    times, h = curve.t0 + thetas * curve.h, lax.stop_gradient(curve.h)
    samples = jax.vmap(lambda t, theta: field.delayed(t, curve.level(theta), held))(times, thetas)
    misfits, gaps = [], []
    for name, levels in lax.stop_gradient(samples).items():
        allowed = tolerance.rtol * jnp.abs(levels).max(0) + tolerance.atol / 100
        guess = jax.vmap(history.piece(ring, name, ring.length).at)(times)
        misfits.append(jnp.max(jnp.abs(weighed(MISFIT, list(levels))) / allowed))
        gaps.append(jnp.max(jnp.abs(levels - guess) / allowed))
    misfit, gap = lax.stop_gradient((jnp.stack(misfits).max(), jnp.stack(gaps).max()))

    # The shortest steps would leave pieces whose slope is rounding error.
    long = h > jnp.finfo(h.dtype).eps ** -0.3 * history.rounding / 16
    misfit = jnp.where((h > 1e-6 * stepper.span) & (misfit > trial.ratio), misfit, trial.ratio)
    # Even a right guess is tried again, for the sake of the derivatives.
    unsettled = long & (h > history.shortest * _OVERLAP) & ((gap > 1) | (passes == 0))
    again = unsettled & (trial.ratio <= 1) & (passes < MOST_PASSES)
    ratio = jnp.where(unsettled & (trial.ratio <= 1), 32, misfit)
    new = choose(again, old, stepper.judged(old, trial._replace(ratio=ratio)))
    # Two or three short steps cost less than one that is taken as many times.
    awkward = (1.05 * new.dt > history.shortest) & (new.dt < 2 * history.shortest)
    awkward &= (new.t > old.t) | (new.dt < old.dt)
    new = new._replace(dt=jnp.where(awkward, history.shortest / 1.05, new.dt))

    pace = jnp.where(long, 1 / jnp.where(long, curve.h, 1), 0)
    row = history.row(curve.t0, pace, {name: list(levels) for name, levels in samples.items()})
    ring = history.written(ring, row, again, long & (new.t > old.t))
    full = (new.status <= 0) & history.is_full(ring, old.t)
    status = jnp.where(full, Status.HISTORY_FULL.value, new.status)
    return new._replace(status=status), ring, jnp.where(again, passes + 1, 0)
