"""One member's solve, from its values to its outputs. Traceable, and made to be vmapped."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox.internal
import jax
import jax.numpy as jnp
from jax import lax

from jaxseir.integrate import peaks, solvers
from jaxseir.integrate.controller import Accuracy, Tolerance, first_true
from jaxseir.integrate.events import Phase, Timeline
from jaxseir.integrate.status import Status
from jaxseir.integrate.step import Stepper, Walk, choose, restarted
from jaxseir.model import dynamics
from jaxseir.model.model import Model
from jaxseir.model.next_generation import effective_reproduction_number
from jaxseir.model.parts import State, Values


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is fixed when a solve is compiled.

    `peaks` names the outputs whose highest point is wanted, summed over groups. The solve has
    forward derivatives of any order; with `reverse` it has reverse ones instead, by checkpoints.
    """

    model: Model
    outputs: tuple[str, ...]
    solver: solvers.Solver = solvers.EXPLICIT
    peaks: tuple[str, ...] = ()
    reverse: bool = False

    @property
    def key(self) -> Hashable:
        """Equal for plans that compile alike, if the program is given every value."""
        solver = None if self.solver is solvers.EXPLICIT else self.solver  # Slow to hash.
        return self.model._structure, self.outputs, solver, self.peaks, self.reverse

    @property
    def one_at_a_time(self) -> bool:
        """Groups fill the vector lanes by themselves, and linear solves gain nothing in a block."""
        return math.prod(self.model._group_shape) >= 4 or solvers.is_implicit(self.solver)


class Solution(NamedTuple):
    """Numbers are NaN from a failure on. `reached` is the time that the member got to."""

    outputs: State
    final: State
    peaks: State
    peak_times: State
    status: jax.Array
    culprit: jax.Array
    reached: jax.Array


class _Progress(NamedTuple):
    walk: Walk
    phase: Phase
    summits: peaks.Summits


def solve_member(
    plan: Plan,
    values: Values,
    times: Any,
    start: Any,
    accuracy: Accuracy,
    make_stepper: Callable[..., Stepper] = Stepper,
) -> Solution:
    """Solve from `start` through `times`, landing on each of them and on every event."""
    model = plan.model
    times, start = jnp.asarray(times, float), jnp.asarray(start, float)
    initial = dynamics.initial_state(model, values)
    counted = [name for name in plan.outputs if name in model._flow_names]
    nothing_moved = dict.fromkeys(counted, jnp.zeros(model._group_shape))
    y = initial | nothing_moved
    timeline = Timeline(model, values, counted, plan.peaks, start, times[-1], y)
    tolerance = Tolerance(model, accuracy, initial)
    span = lax.stop_gradient(jnp.where(times[-1] > start, times[-1] - start, 1))
    # A state at rest gives no error to go by, and a late rise in a rate must not be stepped over.
    longest = jnp.minimum(accuracy.longest_step, span / 16)
    accuracy = accuracy._replace(longest_step=longest)
    solver = plan.solver if plan.reverse else solvers.forward_differentiable(plan.solver)
    stepper = make_stepper(solver, accuracy, tolerance, lax.stop_gradient(start), span)
    loop = _checkpointed if plan.reverse else lax.while_loop

    bad = _bad_values(model, values, initial)
    status = jnp.where(timeline.valid(), Status.OK.value, Status.BAD_EVENT.value)
    status = jnp.where(sum(bad) > 0, Status.BAD_VALUE.value, status).astype(jnp.int32)
    slope = timeline.field(timeline.first.modes)(start, y)
    walk = Walk(start, longest / 32, y, slope, jnp.zeros_like(start), status)

    def to_next_output(progress: _Progress, time: jax.Array) -> tuple[_Progress, State]:
        advance = _through_events if timeline.eventful else _straight
        progress = advance(loop, stepper, timeline, progress, time)
        walk = progress.walk
        outputs = _outputs(plan, values, time, tolerance.without_dips(walk.y))
        # Counting afresh after each output keeps a small incidence clear of a large total.
        progress = progress._replace(walk=walk._replace(y=walk.y | nothing_moved))
        return progress, choose(walk.status == 0, outputs, dict.fromkeys(outputs, jnp.nan))

    begun = _Progress(walk, timeline.first, peaks.first(timeline, walk))
    (walk, phase, summits), outputs = lax.scan(to_next_output, begun, times)

    tops = {
        name: peaks.refine(timeline, stepper, name, summit, walk, phase.modes)
        for name, summit in summits.items()
    }
    at_end = (
        dynamics.as_values(model, tolerance.without_dips(walk.y)),
        {name: height for name, (height, _) in tops.items()},
        {name: time for name, (_, time) in tops.items()},
    )
    final, heights, when = jax.tree.map(
        lambda number: jnp.where(walk.status == 0, number, jnp.nan), at_end
    )
    bad_value = walk.status == Status.BAD_VALUE.value
    culprit = jnp.where(bad_value, first_true(bad), tolerance.deepest(walk.y))
    return Solution(outputs, final, heights, when, walk.status, culprit, walk.t)


_checkpointed = partial(equinox.internal.while_loop, kind="checkpointed", checkpoints=16)


def _straight(
    loop: Any, stepper: Stepper, timeline: Timeline, progress: _Progress, target: jax.Array
) -> _Progress:
    """Step to `target`. A step of no length is still taken, for the sake of its derivative."""
    modes = progress.phase.modes

    def step(carry: tuple[Walk, peaks.Summits]) -> tuple[Walk, peaks.Summits]:
        walk, summits = carry
        stepped = timeline.step(stepper, walk, target, modes)
        return stepped, peaks.update(timeline, summits, walk, stepped, modes)

    walk, summits = loop(
        lambda c: c[0].status < 0, step, (restarted(progress.walk), progress.summits)
    )
    return _Progress(walk, progress.phase, summits)


def _through_events(
    loop: Any, stepper: Stepper, timeline: Timeline, progress: _Progress, target: jax.Array
) -> _Progress:
    """Step to `target`, stopping at each event on the way, and at any that falls on it."""

    def leg(carry: tuple[_Progress, jax.Array]) -> tuple[_Progress, jax.Array]:
        progress, _ = carry
        event = timeline.upcoming(progress.walk.t, progress.phase)
        due = event.time <= target + timeline.rounding
        event = event._replace(time=jnp.where(due, event.time, target))
        walk, phase, summits = _straight(loop, stepper, timeline, progress, event.time)
        due &= walk.status == 0
        y, phase = choose(due, timeline.cross(stepper, walk, phase, event), (walk.y, phase))
        steps = walk.steps + due
        spent = due & stepper.out_of_steps(walk.t, steps)
        status = jnp.where(spent, Status.TOO_MANY_STEPS.value, walk.status)
        walk = Walk(walk.t, walk.dt, y, timeline.field(phase.modes)(walk.t, y), steps, status)
        return _Progress(walk, phase, summits), due & ~spent

    return loop(lambda carry: carry[1], leg, (progress, progress.walk.status == 0))[0]


def _outputs(plan: Plan, values: Values, t: jax.Array, y: State) -> State:
    model = plan.model
    state = {name: y[name] for name in model._states}
    now = dynamics.Instant(model, t, state, values)

    def output(name: str) -> jax.Array:
        if name in model._flow_names:
            return y[name]
        if name in now.y:
            return now.y[name]
        return effective_reproduction_number(model, t, state, values)

    return {name: output(name) for name in plan.outputs}


def _bad_values(model: Model, values: Values, initial: State) -> list[jax.Array]:
    """For each of the model's values, whether it is out of bounds or not finite."""
    p = dynamics.parameters(model, values)

    def bad(name: str) -> jax.Array:
        value, (low, high) = initial[name] if name in initial else p[name], model._limits[name]
        return ~jnp.all(jnp.isfinite(value) & (value >= low) & (value <= high))

    return [bad(name) for name in model._defaults]
