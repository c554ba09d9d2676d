"""One member's solve, from its values to its outputs. Traceable, and made to be vmapped."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxseir.integrate import peaks, solvers
from jaxseir.integrate.controller import Accuracy, Tolerance
from jaxseir.integrate.coordinates import Coordinates
from jaxseir.integrate.events import Phase, Timeline, Upcoming
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.outputs import Rows, Saver
from jaxseir.integrate.status import Status
from jaxseir.integrate.step import SolverState, Stepper, first_that_holds
from jaxseir.model import dynamics
from jaxseir.model.identity import cache_key
from jaxseir.model.matrices import choose
from jaxseir.model.model import Model
from jaxseir.model.parts import State, Values
from jaxseir.model.snapshots import snapshot
from jaxseir.model.spec import layout_of

# A state at rest gives no error to go by, and a late rise in a rate must not be stepped over.
FEWEST_STEPS = 16
FEWEST_STEPS_WITH_SPIKES = 256
RESUMED = "resumed."


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is fixed when a solve is compiled.

    `peaks` names the outputs whose highest point is wanted, summed over groups. The solve has
    forward derivatives of any order; with `reverse`, `derivatives` gives it reverse ones instead.
    Outputs are read off the steps' interpolants, or without `dense` are landed on. A `resumed`
    solve starts from the state that its values hold under `RESUMED`, and after any pulse there.
    A `brief` one may take as few steps as its error allows. A `discrete` one has no interpolant.

    The outer loop is over output times, at each of which lanes wait for each other. With `by_step`
    it is over steps, and each lane writes the rows that it has passed, which XLA would copy for.
    """

    model: Model
    outputs: tuple[str, ...]
    solver: solvers.Solver = solvers.EXPLICIT
    peaks: tuple[str, ...] = ()
    reverse: bool = False
    dense: bool = True
    resumed: bool = False
    by_step: bool = False
    brief: bool = False
    discrete: bool = False

    def _cache_key(self) -> Hashable | None:
        model = cache_key(self.model)
        solver = "default" if self.solver is solvers.EXPLICIT else snapshot(self.solver).key
        rest = tuple(v for k, v in vars(self).items() if k not in ("model", "solver"))
        return model and solver and (model, solver, rest)


class Solution(NamedTuple):
    """Numbers are NaN from a failure on. `reached` is the time that the member got to.

    `flushed` says that an infection sank below the smallest float, and was made 0.
    """

    outputs: State
    final: State
    peaks: State
    peak_times: State
    status: jax.Array
    culprit: jax.Array
    reached: jax.Array
    flushed: jax.Array


def solve_member(
    plan: Plan,
    values: Values,
    times: ArrayLike,
    start: ArrayLike,
    accuracy: Accuracy,
    make_stepper: Callable[..., Stepper] = Stepper,
) -> Solution:
    """Solve from `start` to the last of `times`, which never fall, landing on every event."""
    times, start = jnp.asarray(times, float), jnp.asarray(start, float)
    with jax.default_matmul_precision("highest"):
        run = Integration(plan, values, times, start, accuracy, make_stepper)
        if plan.by_step:
            ended = run.advanced(run.begun, times[-1], times[-1])
            assert isinstance(ended.saved, Rows)
            return run.solution(ended, run.saver.finish(ended.state, ended.saved))
        return run.solution(*lax.scan(run.to_output, run.begun, times))


_Saved = Interpolant | Rows | None
"""What the outputs are read from: the last step, the rows so far, or the state itself."""


class Progress(NamedTuple):
    state: SolverState
    saved: _Saved
    maxima: peaks.Maxima
    phase: Phase
    event: Upcoming | None


class Integration:
    """In reverse mode `loop` takes one turn at a time, so each must leave a whole `Progress`."""

    def __init__(
        self,
        plan: Plan,
        values: Values,
        times: jax.Array,
        start: jax.Array,
        accuracy: Accuracy,
        make_stepper: Callable[..., Stepper] = Stepper,
        loop: Callable[..., Any] = lax.while_loop,
    ) -> None:
        model, layout, end = plan.model, layout_of(plan.model), times[-1]
        self.plan, self.end, self.loop = plan, end, loop
        flows = [name for name in plan.outputs if name in layout.flows]
        self.coordinates = coordinates = Coordinates(model, flows)
        initial = dynamics.initial_state(model, values)
        y = coordinates.pack(initial | {k: jnp.zeros(coordinates.shapes[k]) for k in flows})
        first = y
        if plan.resumed:  # Formulas such as N = S(0) + I(0) go on reading the first state.
            ended = {name: values[RESUMED + name] for name in layout.states}
            y = coordinates.pack(
                coordinates.unpack(y) | dynamics.initial_state(model, {**values, **ended})
            )
        self.timeline = timeline = Timeline(model, values, coordinates, plan.peaks, start, end, y)
        self.tolerance = Tolerance(model, coordinates, accuracy, first, timeline.curves > 0)

        span = lax.stop_gradient(jnp.where(end > start, end - start, 1))
        fewest = FEWEST_STEPS_WITH_SPIKES if timeline.curves > 1 else FEWEST_STEPS
        longest = jnp.minimum(accuracy.longest_step, span / (1 if plan.brief else fewest))
        solver = plan.solver if plan.reverse else solvers.forward_differentiable(plan.solver)
        limits = accuracy._replace(longest_step=longest), self.tolerance
        self.stepper = make_stepper(solver, *limits, coordinates, lax.stop_gradient(start), span)

        self.bad = dynamics.bad_values(model, values)
        status = first_that_holds(
            (self.bad.any(), Status.BAD_VALUE.value),
            (~timeline.valid(), Status.BAD_EVENT.value),
            (jnp.isnan(start + end), Status.NOT_FINITE.value),
        )
        valid, phase = status == Status.STEPPING.value, timeline.first(start, plan.resumed)
        derivative = timeline.field(phase.modes)(start, y)
        dt = longest / (2 if plan.brief else 32)
        state = SolverState(
            start, dt, y, derivative, jnp.zeros_like(start), status, jnp.array(False)
        )
        self.saver = Saver(
            model,
            values,
            plan.outputs,
            times,
            coordinates,
            self.tolerance,
            valid,
            timeline.rounding,
        )
        blank = self.saver.no_rows() if plan.by_step else None
        if plan.dense and not plan.by_step:
            zeros = jnp.zeros_like(y)
            blank = Interpolant(start, 0 * start, y, zeros, (zeros,) * solvers.q_terms(solver))
        event = timeline.upcoming(start, phase) if timeline.eventful else None
        self.begun = Progress(state, blank, peaks.first(timeline, state, phase.modes), phase, event)

    def to_output(self, progress: Progress, time: jax.Array) -> tuple[Progress, State]:
        """Step until `time` is passed, with every event that falls on it, and save."""
        horizon = self.end if self.plan.dense else time
        if not self.plan.dense:
            status = progress.state.status
            status = jnp.where(status == 0, Status.STEPPING.value, status)
            progress = progress._replace(state=progress.state._replace(status=status))
        return self.saved(self.advanced(progress, horizon, time), time)

    def saved(self, progress: Progress, time: jax.Array) -> tuple[Progress, State]:
        """The outputs at a `time` that the last step reached. Flows count on from there."""
        assert not isinstance(progress.saved, Rows)
        state, outputs = self.saver.save(progress.state, progress.saved, time)
        return progress._replace(state=state), outputs

    def advanced(self, progress: Progress, horizon: jax.Array, time: jax.Array) -> Progress:
        """Step towards `horizon`, through any events, until it is landed on or `time` is passed."""
        if progress.event is None:
            return self._towards(progress, horizon, time)
        leg = functools.partial(self._to_event, horizon=horizon, time=time)
        return self.loop(lambda each: self.behind(each.state, time), leg, progress)

    def solution(self, progress: Progress, outputs: State) -> Solution:
        state, modes = progress.state, progress.phase.modes
        tops = {
            name: peaks.refine(self.timeline, name, best, state, modes, self.stepper.span)
            for name, best in progress.maxima.items()
        }
        at_end = self.tolerance.without_dips(state.y), tops
        y, tops = jax.tree.map(lambda number: jnp.where(state.status == 0, number, jnp.nan), at_end)
        heights, times = ({name: top[at] for name, top in tops.items()} for at in (0, 1))
        negative = self.tolerance.most_negative(state.y)
        culprit = jnp.where(state.status == Status.BAD_VALUE.value, jnp.argmax(self.bad), negative)
        final = dynamics.as_values(self.plan.model, self.coordinates.unpack(y))
        return Solution(
            outputs,
            final,
            heights,
            times,
            state.status,
            culprit.astype(jnp.int32),
            state.t,
            state.flushed,
        )

    def behind(self, state: SolverState, time: jax.Array) -> jax.Array:
        return (state.status < 0) & ~(state.t > time + self.timeline.rounding)

    def _towards(self, progress: Progress, target: jax.Array, time: jax.Array) -> Progress:
        """Step until `target` is landed on or `time` is passed.

        A step of no length is still taken, for the sake of its derivative.
        """
        modes = progress.phase.modes

        def step(
            carry: tuple[SolverState, _Saved, peaks.Maxima],
        ) -> tuple[SolverState, _Saved, peaks.Maxima]:
            old, saved, maxima = carry
            new, interpolant = self.timeline.step(self.stepper, old, target, modes)
            maxima = peaks.update(self.timeline, maxima, old, new, interpolant, modes)
            if isinstance(saved, Rows) and interpolant:
                new, saved = self.saver.fill(new, interpolant, saved)
                return new, saved, maxima
            kept = interpolant._replace(stages=None) if interpolant and self.plan.dense else None
            return new, kept, maxima

        state, saved, maxima = self.loop(
            lambda carry: self.behind(carry[0], time), step, progress[:3]
        )
        return Progress(state, saved, maxima, progress.phase, progress.event)

    def _to_event(self, progress: Progress, horizon: jax.Array, time: jax.Array) -> Progress:
        timeline, event = self.timeline, progress.event
        assert event is not None
        due = event.time <= horizon + timeline.rounding
        target = event._replace(time=jnp.where(due, event.time, horizon))
        state, saved, maxima, phase, _ = self._towards(progress, target.time, time)
        due &= state.status == 0
        y, phase = choose(due, timeline.cross(self.stepper, state, phase, target), (state.y, phase))
        after = state._replace(y=y, steps=state.steps + 1)
        after = after._replace(derivative=timeline.field(phase.modes)(state.t, y))
        spent = self.stepper.out_of_steps(state.t, after.steps)
        after = after._replace(status=first_that_holds((spent, Status.TOO_MANY_STEPS.value)))
        state, event = choose(due, (after, timeline.upcoming(state.t, phase)), (state, event))
        return Progress(state, saved, maxima, phase, event)
