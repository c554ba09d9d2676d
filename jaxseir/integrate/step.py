"""The one step function, from which every verb gets its trajectories."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate import solvers
from jaxseir.integrate.controller import Accuracy, Tolerance, growth
from jaxseir.integrate.coordinates import Coordinates
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.status import Status
from jaxseir.model.dynamics import Instant
from jaxseir.model.matrices import choose
from jaxseir.model.parts import Pulse, Reset, State, Values


class SolverState(NamedTuple):
    """Where a member has got to. `y` also holds what each flow has moved since it was saved."""

    t: jax.Array
    dt: jax.Array
    y: jax.Array
    derivative: jax.Array
    steps: jax.Array
    status: jax.Array
    flushed: jax.Array


class Trial(NamedTuple):
    """A step's end and its curve. It passes with an error `ratio` of 1 or less.

    `h` is the length that was tried, and `minimum` the least that could be.
    """

    t: jax.Array
    y: jax.Array
    derivative: jax.Array
    curve: Interpolant
    landing: jax.Array
    ratio: jax.Array
    h: jax.Array
    minimum: jax.Array


@dataclass(frozen=True)
class Stepper:
    """What stays the same from one step of a member to the next."""

    solver: solvers.Solver
    accuracy: Accuracy
    tolerance: Tolerance
    coordinates: Coordinates
    start: jax.Array
    span: jax.Array

    def step(
        self, field: solvers.Field, state: SolverState, target: jax.Array
    ) -> tuple[SolverState, Interpolant | None]:
        """Try one step towards `target`. The status turns OK on landing there.

        Step sizes carry no derivative, but `target` does, which is how a switch time gets its own.
        The interpolant of a step that was rejected means nothing.
        """
        trial = self.trial(field, state, target)
        return self.judged(state, trial), trial.curve

    def trial(self, field: solvers.Field, state: SolverState, target: jax.Array) -> Trial:
        landing = 1.05 * state.dt >= target - state.t
        t1 = jnp.where(landing, target, state.t + state.dt)
        # Each step counts its flows from 0, so its error does not depend on when they were saved.
        y0 = self.coordinates.without_flows(state.y)
        tolerances = jnp.asarray(self.tolerance.rtol), self.tolerance.atol
        tried = solvers.attempt(self.solver, field, state.t, t1, y0, state.derivative, tolerances)
        curve = Interpolant(state.t, t1 - state.t, y0, tried.change, tried.q, tried.stages)

        t, h, judged = lax.stop_gradient((state.t, t1 - state.t, (y0, tried.y, tried.error)))
        minimum = 16 * jnp.finfo(h.dtype).eps * (jnp.abs(t) + 1e-12 * self.span)
        ratio = self.tolerance.error_ratio(*judged, h <= 2 * minimum)
        return Trial(t1, tried.y, tried.derivative, curve, landing, ratio, h, minimum)

    def judged(self, state: SolverState, tried: Trial) -> SolverState:
        """The state after a trial, which is accepted or rejected."""
        t1, landing, ratio, h, minimum = tried.t, *tried[4:]
        t, at_minimum = lax.stop_gradient(state.t), h <= 2 * minimum
        # A step that goes negative is retried shorter: only the model can do so at any step size.
        negative = self.tolerance.negative(tried.y)
        ratio = jnp.where(negative, 1e3, ratio)
        accepted = ratio <= 1
        landed = accepted & landing
        dt = h * growth(ratio, solvers.error_order(self.solver))
        dt = jnp.where(landed, jnp.maximum(dt, state.dt), dt)
        dt = jnp.maximum(jnp.minimum(dt, self.accuracy.longest_step), minimum)

        steps = jnp.where(landed, state.steps, state.steps + 1)
        stuck = jnp.where(jnp.isnan(ratio), Status.NOT_FINITE.value, Status.STEP_TOO_SMALL.value)
        status = first_that_holds(
            (landed, Status.OK.value),
            (at_minimum & negative, Status.NEGATIVE.value),
            (at_minimum & ~accepted, stuck),
            (self.out_of_steps(t, steps), Status.TOO_MANY_STEPS.value),
        )
        y1 = tried.y + self.coordinates.only_flows(state.y)
        y1, derivative, flushed = self.tolerance.flushed(state.y, y1, tried.derivative)
        t1, y1, derivative = choose(
            accepted, (t1, y1, derivative), (state.t, state.y, state.derivative)
        )
        flushed = state.flushed | (accepted & flushed)
        return SolverState(t1, dt, y1, derivative, steps, status, flushed)

    def knowing(self, values: Values) -> "Stepper":
        """For a stepper that reads the model itself: these values say which rules are in force."""
        return self

    def after(
        self,
        now: Instant,
        pulse: Pulse | Reset,
        state: SolverState,
        before: Instant | None = None,
        where: jax.Array | None = None,
    ) -> State:
        return now.after(pulse, before, where)

    def out_of_steps(self, t: jax.Array, steps: jax.Array) -> jax.Array:
        pace = self.accuracy.earned_steps / self.span
        return steps > self.accuracy.initial_steps + pace * (t - self.start)


def first_that_holds(*cases: tuple[jax.Array, jax.Array | int]) -> jax.Array:
    status = jnp.int32(Status.STEPPING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, outcome, status).astype(jnp.int32)
    return status
