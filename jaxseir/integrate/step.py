"""The one step function, from which every verb gets its trajectories."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate import solvers
from jaxseir.integrate.controller import Accuracy, Tolerance, growth
from jaxseir.integrate.status import Status
from jaxseir.model.dynamics import Instant
from jaxseir.model.parts import Pulse, Reset, State
from jaxseir.runtime.backends.xla_hints import kept


class Walk(NamedTuple):
    """Where a member has got to. `y` also holds what each counted flow has moved so far."""

    t: jax.Array
    dt: jax.Array
    y: State
    slope: State
    steps: jax.Array
    status: jax.Array


def choose(condition: jax.Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


@dataclass(frozen=True)
class Stepper:
    """What stays the same from one step of a member to the next."""

    solver: solvers.Solver
    accuracy: Accuracy
    tolerance: Tolerance
    start: jax.Array
    span: jax.Array

    def attempt(
        self, field: solvers.Field, t0: jax.Array, t1: jax.Array, y: State, slope: State
    ) -> solvers.Attempt:
        tolerances = self.tolerance.rtol, self.tolerance.atol
        return solvers.attempt(self.solver, field, t0, t1, y, slope, tolerances)

    def step(self, field: solvers.Field, walk: Walk, target: jax.Array) -> Walk:
        """Try one step towards `target`. The status turns OK on landing there.

        Step sizes carry no derivative, but `target` does, which is how a switch time gets its own.
        """
        landing = 1.05 * walk.dt >= target - walk.t
        t1 = jnp.where(landing, target, walk.t + walk.dt)
        y1, error, slope1 = self.attempt(field, walk.t, t1, walk.y, walk.slope)

        t, h, judged = lax.stop_gradient((walk.t, t1 - walk.t, (walk.y, y1, error)))
        shortest = 16 * jnp.finfo(h.dtype).eps * (jnp.abs(t) + 1e-12 * self.span)
        cornered = h <= 2 * shortest
        ratio = self.tolerance.error_ratio(*judged, cornered)
        # A step that sinks is retried shorter: only the model can go below zero at any step size.
        verdict = kept(jnp.where(self.tolerance.sunk(y1), -1e3, ratio))
        sunk, ratio = verdict < 0, jnp.abs(verdict)
        good = ratio <= 1
        dt = h * growth(ratio, solvers.error_order(self.solver))
        dt = jnp.where(good & landing, jnp.maximum(dt, walk.dt), dt)
        dt = jnp.maximum(jnp.minimum(dt, self.accuracy.longest_step), shortest)

        steps = jnp.where(good & landing, walk.steps, walk.steps + 1)
        stuck = jnp.where(jnp.isnan(ratio), Status.NOT_FINITE.value, Status.STEP_TOO_SMALL.value)
        status = first_that_holds(
            (good & landing, Status.OK.value),
            (cornered & sunk, Status.NEGATIVE.value),
            (cornered & ~good, stuck),
            (self.out_of_steps(t, steps), Status.TOO_MANY_STEPS.value),
        )
        t1, y1, slope1 = choose(good, (t1, y1, slope1), (walk.t, walk.y, walk.slope))
        y1, slope1 = self.tolerance.flushed(y1, slope1)
        return Walk(t1, dt, y1, slope1, steps, status)

    def after(self, now: Instant, pulse: Pulse | Reset, walk: Walk) -> State:
        return now.after(pulse)

    def out_of_steps(self, t: jax.Array, steps: jax.Array) -> jax.Array:
        pace = self.accuracy.earned_steps / self.span
        return steps > self.accuracy.head_start + pace * (t - self.start)


def first_that_holds(*cases: tuple[jax.Array, Any]) -> jax.Array:
    status = jnp.int32(Status.STEPPING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, outcome, status).astype(jnp.int32)
    return status


def restarted(walk: Walk) -> Walk:
    """Set a member that has not failed stepping again."""
    return walk._replace(status=jnp.where(walk.status == 0, Status.STEPPING.value, walk.status))
