"""One member's solve, from its values to its outputs. Traceable, and made to be vmapped."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxseir.integrate import peaks, solvers
from jaxseir.integrate.controller import Accuracy, Tolerance
from jaxseir.integrate.coordinates import Coordinates
from jaxseir.integrate.events import Timeline, Upcoming
from jaxseir.integrate.field import Field, Held
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.outputs import Rows, Saver
from jaxseir.integrate.phase import Phase, Trail
from jaxseir.integrate.rules import Log
from jaxseir.integrate.schedules import in_range
from jaxseir.integrate.status import Status
from jaxseir.integrate.step import SolverState, Stepper, first_that_holds
from jaxseir.model import dynamics
from jaxseir.model.identity import cache_key, delayed
from jaxseir.model.matrices import choose
from jaxseir.model.model import Model
from jaxseir.model.parts import State, Values
from jaxseir.model.snapshots import snapshot
from jaxseir.model.spec import layout_of

# A state at rest gives no error to go by, and a late rise in a rate must not be stepped over.
FEWEST_STEPS = 16
FEWEST_STEPS_WITH_SPIKES = 256
RESUMED = "resumed."
HISTORY = 2048
"""The steps that the past of a delay holds, unless a plan says otherwise."""


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is fixed when a solve is compiled.

    `peaks` names the outputs whose highest point is wanted, summed over groups. The solve has
    forward derivatives of any order; with `reverse`, `derivatives` gives it reverse ones instead.
    Outputs are read off the steps' interpolants, or without `dense` are landed on. A `resumed`
    solve starts from the state that its values hold under `RESUMED`, and after any pulse there.
    A `brief` one may take as few steps as its error allows. A `discrete` one has no interpolant.
    `events` is how many of its triggers' events are logged, and `history` how many steps it keeps.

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
    events: int = 0
    history: int = HISTORY

    def _cache_key(self) -> Hashable | None:
        model = cache_key(self.model)
        solver = "default" if self.solver is solvers.EXPLICIT else snapshot(self.solver).key
        rest = tuple(v for k, v in vars(self).items() if k not in ("model", "solver"))
        return model and solver and (model, solver, rest)


class Solution(NamedTuple):
    """Numbers are NaN from a failure on. `reached` is the time that the member got to.

    `flushed` says that an infection sank below the smallest float, and was made 0. `memory` is what
    triggers need to go on from `final`.
    """

    outputs: State
    final: State
    peaks: State
    peak_times: State
    status: jax.Array
    culprit: jax.Array
    reached: jax.Array
    flushed: jax.Array
    events: Log | None = None
    memory: State | None = None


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
    if plan.dense and delayed(plan.model):  # Or the past would be copied at each output time.
        plan = replace(plan, by_step=True)
    with jax.default_matmul_precision("highest"):
        run = Integration(plan, values, times, start, accuracy, make_stepper)
        if plan.by_step:
            ended = run.advanced(run.begun, times[-1], times[-1])
            assert isinstance(ended.saved, Rows)
            held = run.timeline.held(ended.phase, ended.trail)
            return run.solution(ended, run.saver.finish(ended.state, ended.saved, held))
        return run.solution(*lax.scan(run.to_output, run.begun, times))


class _Step(NamedTuple):
    """The last step's curve and, if outputs read it, what was held over the step."""

    curve: Interpolant
    held: Held | None


_Saved = _Step | Rows | None
"""What the outputs are read from: the last step, the rows so far, or the state itself."""


_Carry = tuple[SolverState, _Saved, peaks.Maxima, Trail]


class Progress(NamedTuple):
    state: SolverState
    saved: _Saved
    maxima: peaks.Maxima
    trail: Trail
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
        reach = lax.stop_gradient(jnp.maximum(jnp.abs(start), jnp.abs(end)))
        rounding = 16 * jnp.finfo(start.dtype).eps * reach
        self.field = field = Field(
            model,
            values,
            coordinates,
            plan.peaks,
            y,
            (start, rounding),
            plan.history,
            plan.discrete,
        )
        curves = field.switched.curves
        self.tolerance = Tolerance(model, coordinates, accuracy, first, curves > 0)

        span = lax.stop_gradient(jnp.where(end > start, end - start, 1))
        fewest = FEWEST_STEPS_WITH_SPIKES if curves > 1 else FEWEST_STEPS
        longest = jnp.minimum(accuracy.longest_step, span / (1 if plan.brief else fewest))
        solver = plan.solver if plan.reverse else solvers.forward_differentiable(plan.solver)
        limits = accuracy._replace(longest_step=longest), self.tolerance
        self.stepper = make_stepper(solver, *limits, coordinates, lax.stop_gradient(start), span)
        self.timeline = timeline = Timeline(field, self.stepper, y, rounding, plan.discrete)

        self.bad = dynamics.bad_values(model, values)
        status = first_that_holds(
            (self.bad.any(), Status.BAD_VALUE.value),
            (
                ~in_range(model, field.p, field.history and field.history.lags),
                Status.BAD_EVENT.value,
            ),
            (jnp.isnan(start + end), Status.NOT_FINITE.value),
        )
        memory = {k.removeprefix(RESUMED): v for k, v in values.items() if k.startswith(RESUMED)}
        phase, trail = timeline.first(start, y, memory if plan.resumed else None, plan.events)
        valid, held = status == Status.STEPPING.value, timeline.held(phase, trail)
        derivative = field.derivative(start, y, held)
        dt = longest / (2 if plan.brief else 32)
        state = SolverState(
            start, dt, y, derivative, jnp.zeros_like(start), status, jnp.array(False)
        )
        self.saver = Saver(field, plan.outputs, times, self.tolerance, valid, rounding)
        blank = self.saver.no_rows() if plan.by_step else None
        if plan.dense and not plan.by_step:
            zeros = jnp.zeros_like(y)
            curve = Interpolant(start, 0 * start, y, zeros, (zeros,) * solvers.q_terms(solver))
            blank = self._step(curve, held)
        event = timeline.upcoming(start, phase, trail) if timeline.eventful else None
        self.begun = Progress(state, blank, peaks.first(field, state, held), trail, phase, event)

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
        state, step = progress.state, progress.saved
        assert not isinstance(step, Rows)
        held = self.timeline.held(progress.phase, progress.trail)
        if step is not None and step.held is not None:
            inside = state.t > time + self.timeline.rounding
            held = choose(inside, step.held, held._replace(past=None))._replace(past=held.past)
        state, outputs = self.saver.save(state, step and step.curve, time, held)
        return progress._replace(state=state), outputs

    def advanced(self, progress: Progress, horizon: jax.Array, time: jax.Array) -> Progress:
        """Step towards `horizon`, through any events, until it is landed on or `time` is passed."""
        if progress.event is None:
            return self._towards(progress, horizon, time)
        leg = functools.partial(self._to_event, horizon=horizon, time=time)
        return self.loop(lambda each: self.behind(each.state, time), leg, progress)

    def solution(self, progress: Progress, outputs: State) -> Solution:
        state, phase = progress.state, progress.phase
        held = self.timeline.held(phase, progress.trail)
        tops = {
            name: peaks.refine(self.field, name, best, state, held, self.stepper.span)
            for name, best in progress.maxima.items()
        }
        at_end = self.tolerance.without_dips(state.y), tops
        y, tops = jax.tree.map(lambda number: jnp.where(state.status == 0, number, jnp.nan), at_end)
        heights, times = ({name: top[at] for name, top in tops.items()} for at in (0, 1))
        negative = self.tolerance.most_negative(state.y)
        culprit = jnp.where(state.status == Status.BAD_VALUE.value, jnp.argmax(self.bad), negative)
        if phase.crowd is not None:
            of_rule = (state.status == Status.PILED_UP) | (state.status == Status.TOO_MANY_PENDING)
            culprit = jnp.where(of_rule, phase.crowd.rule, culprit)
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
            phase.log,
            self.timeline.memory(phase),
        )

    def behind(self, state: SolverState, time: jax.Array) -> jax.Array:
        return (state.status < 0) & ~(state.t > time + self.timeline.rounding)

    def _towards(self, progress: Progress, target: jax.Array, time: jax.Array) -> Progress:
        """Step until `target` is landed on or `time` is passed.

        A step of no length is still taken, for the sake of its derivative.
        """
        phase, timeline = progress.phase, self.timeline

        def step(carry: _Carry) -> _Carry:
            old, saved, maxima, trail = carry
            new, curve, trail = timeline.step(old, target, phase, trail)
            held = timeline.held(phase, trail)
            maxima = peaks.update(self.field, maxima, old, new, curve, held)
            if isinstance(saved, Rows) and curve:
                new, saved = self.saver.fill(new, curve, saved, held)
                return new, saved, maxima, trail
            return (
                new,
                self._step(curve, held) if curve and self.plan.dense else None,
                maxima,
                trail,
            )

        carry: _Carry = self.loop(lambda carry: self.behind(carry[0], time), step, progress[:4])
        return Progress(*carry, phase, progress.event)

    def _step(self, curve: Interpolant, held: Held) -> _Step:
        kept = held._replace(past=None) if self.saver.reads_held else None
        return _Step(curve._replace(stages=None), kept)

    def _to_event(self, progress: Progress, horizon: jax.Array, time: jax.Array) -> Progress:
        timeline, event = self.timeline, progress.event
        assert event is not None
        due = event.time <= horizon + timeline.rounding
        target = event._replace(time=jnp.where(due, event.time, horizon))
        state, saved, maxima, trail, phase, _ = self._towards(progress, target.time, time)
        if trail.crossed is not None:
            cut = trail.crossed >= 0
            due, target = due | cut, target._replace(place=jnp.where(cut, -1, target.place))
        due &= state.status == 0
        after, phase, trail = timeline.cross(state, phase, trail, target, due)
        upcoming = timeline.upcoming(state.t, phase, trail)
        state, event = choose(due, (after, upcoming), (state, event))
        return Progress(state, saved, maxima, trail, phase, event)
