"""One member's events: when the next one comes, and what it does.

Switches in time, pulses, rules' timers and delays' kinks are foreseen, and a step lands on them. A
crossing of a threshold cuts the step that it falls in. Events of one instant come one at a time.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.integrate import recording
from jaxseir.integrate.field import Field, Held
from jaxseir.integrate.interpolant import Interpolant
from jaxseir.integrate.phase import CROWDED, MAX_EVENTS, Crowd, Phase, Trail, flattened
from jaxseir.integrate.rules import Marks, Rules, blank_log
from jaxseir.integrate.schedules import Schedule, next_flip
from jaxseir.integrate.status import Status
from jaxseir.integrate.step import SolverState, Stepper, first_that_holds
from jaxseir.integrate.thresholds import NONE, Thresholds
from jaxseir.model.dynamics import Instant
from jaxseir.model.matrices import choose
from jaxseir.model.parts import State
from jaxseir.model.spec import reads_before
from jaxseir.model.switches import Modes
from jaxseir.model.triggers import Conditions, Turned, kept_levels

_RULES, _SIDES = "the rules", "the sides"


class Upcoming(NamedTuple):
    """The next event: its time, its place among all of them, and the modes if all switched."""

    time: jax.Array
    place: jax.Array
    modes: Modes


class _Times(NamedTuple):
    """All that is foreseen, in the order in which the events of one instant come."""

    switches: jax.Array
    rules: dict[int, tuple[jax.Array | None, jax.Array | None]]
    kinks: jax.Array | None


class Timeline:
    """Times that differ by `rounding` are one. In a `discrete` run, conditions are seen at the
    ends of steps."""

    def __init__(
        self, field: Field, stepper: Stepper, y: jax.Array, rounding: jax.Array, discrete: bool
    ) -> None:
        self.field, self.stepper, self.rounding, self.discrete = field, stepper, rounding, discrete
        self.model, self.history, self._y = field.model, field.history, lax.stop_gradient(y)
        self._pulses = dict(enumerate(self.model.pulses, len(self.model.changes)))
        self._schedules = {
            place: Schedule(pulse, field.p, rounding)
            for place, pulse in self._pulses.items()
            if pulse.when is None
        }
        sides = field.switched.sides
        self._thresholds = sides and Thresholds(field, sides.closed)
        self._rules, self._triggered = Rules(field, rounding), bool(sides or field.rules)
        self._flips = jax.jit(self._next_flips)
        foreseen = field.first.modes.size or self._pulses or self.history
        self.eventful = bool(foreseen or self._triggered)

    def held(self, phase: Phase, trail: Trail) -> Held:
        window = self.history and phase.kinks and self.history.window(phase.kinks)
        flags = self._rules.flags(phase.rules)
        return Held(phase.modes, flags, phase.sides, trail.loose, window, trail.ring)

    def first(
        self, start: jax.Array, y: jax.Array, memory: Mapping[str, jax.Array] | None, events: int
    ) -> tuple[Phase, Trail]:
        """A pulse at the start is still to come, unless a run with this `memory` ended with it."""
        field, held, zero = self.field, self.field.first, jnp.int32(0)
        since = start - self.rounding
        if memory is not None:
            since = start + self.rounding + jnp.finfo(start.dtype).tiny
        counts = {place: each.count_until(since) for place, each in self._schedules.items()}
        phase, trail = Phase(held.modes, counts, {}, held.sides), Trail()
        if reads_before(self.model):
            phase = phase._replace(before=(jnp.full_like(start, -jnp.inf), y))
        if self._triggered:
            phase = phase._replace(crowd=Crowd(lax.stop_gradient(start), zero, zero, zero - 1))
            trail = Trail(zero + NONE, jnp.array(False) if field.slides else None)
        if self.history is not None:
            ring, kinks = self.history.blank()
            ring = self.history.restarted(
                ring, start, field.delayed(start, y, held), jnp.array(True)
            )
            phase, trail = phase._replace(kinks=kinks), trail._replace(ring=ring, passes=zero)
            held = held._replace(past=ring)
        if not field.rules:
            return phase, trail
        rules = self._rules.blank(field.conditions(start, y, held), self._now(start, y, held))
        phase = phase._replace(rules=rules)
        if memory and _RULES in memory:
            phase = self._restored(start, y, phase, trail, memory)
        phase, turned = self._seen(start, y, phase, trail)
        log = (
            self._rules.logged(blank_log(events), start, turned, jnp.array(True))
            if events
            else None
        )
        return phase._replace(log=log), trail

    def memory(self, phase: Phase) -> State:
        """What `first` needs to go on with the triggers."""
        parts = {_RULES: phase.rules, _SIDES: phase.sides} if phase.rules else {}
        return {k: flattened(lax.stop_gradient(part))[0] for k, part in parts.items() if part}

    def step(
        self, state: SolverState, target: jax.Array, phase: Phase, trail: Trail
    ) -> tuple[SolverState, Interpolant | None, Trail]:
        """Try one step towards `target`, which is no further than the next event."""
        field, stepper, held = self.field, self.stepper, self.held(phase, trail)
        if self.discrete:
            return self._discrete_step(state, target, phase, trail)
        if self.history is not None:
            state, held = recording.prepared(field, self.history, state, target, held)
        trial = stepper.trial(partial(field.derivative, held=held), state, target)
        if trail.loose is not None:
            trail = trail._replace(loose=trail.loose | jnp.isnan(trial.ratio))
        if self._thresholds:
            trial, crossed = self._thresholds.cut(trial, held)
            trail = trail._replace(crossed=crossed)
        if self.history is None or trail.passes is None:
            return stepper.judged(state, trial), trial.curve, trail
        new, ring, passes = recording.recorded(
            field, self.history, stepper, state, trial, held, trail.passes
        )
        return new, trial.curve, trail._replace(ring=ring, passes=passes)

    def upcoming(self, t: jax.Array, phase: Phase, trail: Trail) -> Upcoming:
        flips, modes = self._flips(t, self.field.near(t, self.held(phase, trail)))
        flat = jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(self._times(flips, phase)))])
        if not flat.size:
            return Upcoming(jnp.full_like(t, jnp.inf), jnp.array(-1), modes)
        # Of events within rounding of each other, the first declared goes first.
        index = jnp.argmax(flat <= jnp.min(flat) + self.rounding)
        time = jnp.sum(jnp.where(jnp.arange(flat.size) == index, flat, 0))
        return Upcoming(time, index, modes)

    def cross(
        self, state: SolverState, old: Phase, trail: Trail, event: Upcoming, due: jax.Array
    ) -> tuple[SolverState, Phase, Trail]:
        """All after `event`, or after the crossing if its place is -1. The phase and the trail
        stay as they are unless it is `due`."""
        t, marks, faults = state.t, _marked(self._times(old.modes, old), event.place), []
        held = self.held(old, trail)
        phase = old._replace(modes=jnp.where(marks.switches, event.modes, old.modes))
        y, phase = self._pulsed(state, phase, held, marks.rules)
        if self.history and old.kinks and trail.ring and marks.kinks is not None:
            ring, kinks = self.history.kinked(trail.ring, old.kinks, t, marks.kinks, due)
            phase, trail = phase._replace(kinks=kinks), trail._replace(ring=ring)
        turned: list[Turned] = []
        if old.rules:
            rules, turned = self._rules.rung(old.rules, t, marks.rules)
            phase = phase._replace(rules=rules)
        if self._thresholds and trail.crossed is not None:
            tolerance, thresholds = self.stepper.tolerance, self._thresholds
            sides, no_slot = thresholds.turned(state, held, trail.crossed, tolerance)
            now = self.held(phase._replace(sides=sides), trail)
            phase = phase._replace(sides=thresholds.refreshed(t, y, now, (state.y, held)))
            faults.append((no_slot, Status.TOO_MANY_SLIDING.value))
        if old.rules:
            phase, seen = self._seen(t, y, phase, trail)
            turned = jax.tree.map(jnp.logical_or, turned, seen)
            faults += [(each.lost, Status.TOO_MANY_PENDING.value) for each in turned]
            phase = phase._replace(log=old.log and self._rules.logged(old.log, t, turned, due))
        steps = state.steps + 1
        if old.crowd is not None:
            timers = jax.tree.leaves([marks.rules[place] for place in old.rules])
            triggered = jnp.stack([event.place < 0, *(each.any() for each in timers)]).any()
            crowd, piled_up = self._crowded(old, t, triggered, turned)
            phase, steps = phase._replace(crowd=crowd), steps - triggered
            faults.append((piled_up, Status.PILED_UP.value))
        phase = Phase(*choose(due, phase[:-2], old[:-2]), *phase[-2:])
        held = self.held(phase, trail)
        if trail.loose is not None:
            # A branch may have no value on its very edge, as in `x * log(x) if x > 0 else 0`.
            tight = lax.stop_gradient((t, y, held._replace(loose=jnp.array(False))))
            loose = jnp.where(due, ~jnp.isfinite(self.field.derivative(*tight)).all(), trail.loose)
            trail, held = trail._replace(loose=loose), held._replace(loose=loose)
        if self.history and trail.ring and phase.kinks and old.kinks:
            kinked, levels = phase.kinks.length > old.kinks.length, self.field.delayed(t, y, held)
            ring = self.history.restarted(trail.ring, t, levels, kinked)
            trail, held = trail._replace(ring=ring), held._replace(past=ring)
        spent = self.stepper.out_of_steps(t, steps), Status.TOO_MANY_STEPS.value
        derivative, status = self.field.derivative(t, y, held), first_that_holds(*faults, spent)
        return state._replace(y=y, derivative=derivative, steps=steps, status=status), phase, trail

    def _discrete_step(
        self, old: SolverState, target: jax.Array, phase: Phase, trail: Trail
    ) -> tuple[SolverState, None, Trail]:
        field, held = self.field, self.held(phase, trail)
        stepper = self.stepper.knowing(
            field.values_at(old.t, field.coordinates.states(old.y), held)
        )
        new, _ = stepper.step(partial(field.derivative, held=held), old, target)
        if not phase.rules:
            return new, None, trail
        seen, was = field.conditions(new.t, new.y, held), [v.was for v in phase.rules.values()]
        turned = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(a != b), seen, was))
        cut = jnp.stack(turned).any() & (new.t > old.t) & (new.status <= 0)
        new = new._replace(status=jnp.where(cut, Status.OK.value, new.status))
        return new, None, trail._replace(crossed=jnp.where(cut, 0, NONE).astype(jnp.int32))

    def _next_flips(self, t: jax.Array, held: Held) -> tuple[jax.Array, Modes]:
        if not held.modes.size:
            return held.modes, held.modes
        switch, speed = jax.jvp(
            lambda t: self.field.read(t, self._y, held).switches, (t,), (jnp.ones_like(t),)
        )
        return next_flip(t, switch, speed.position, held.modes, self.rounding)

    def _times(self, flips: jax.Array, phase: Phase) -> _Times:
        rules = {k: (each.timer, each.queue) for k, each in phase.rules.items()}
        rules |= {k: (None, each.time(phase.counts[k])) for k, each in self._schedules.items()}
        return _Times(
            flips, rules, self.history and phase.kinks and self.history.upcoming(phase.kinks)
        )

    def _now(self, t: jax.Array, y: jax.Array, held: Held) -> Callable[[], Instant]:
        @cache
        def now() -> Instant:
            state = self.field.coordinates.unpack(y)
            return Instant(self.model, t, state, self.field.values_at(t, state, held))

        return now

    def _pulsed(
        self, state: SolverState, phase: Phase, held: Held, marks: Marks
    ) -> tuple[jax.Array, Phase]:
        """The state and the phase after the marked pulse."""
        if not self._pulses:
            return state.y, phase
        t, now, options = state.t, self._now(state.t, state.y, held)(), {}
        comes = {place: jnp.any(marks[place][1]) for place in self._pulses}  # pyright: ignore[reportArgumentType]
        if phase.before is not None:
            first = jnp.stack([*comes.values()]).any() & (t > phase.before[0] + self.rounding)
            before = choose(first, (t, state.y), phase.before)
            phase, options["before"] = (
                phase._replace(before=before),
                self._now(t, before[1], held)(),
            )
        y = dict(now.state)
        for place, pulse in self._pulses.items():
            queue, rule = marks[place][1], phase.rules.get(place)
            if rule is None or queue is None:
                levels = self.stepper.after(now, pulse, state, **options)
            elif rule.levels is None:
                levels = self.stepper.after(now, pulse, state, where=queue.any(0), **options)
            else:
                levels = kept_levels(rule, queue)
            for name, level in levels.items():
                y[name] = (
                    y[name] if level is now.state[name] else jnp.where(comes[place], level, y[name])
                )
        counts = {place: count + comes[place] for place, count in phase.counts.items()}
        return self.field.coordinates.pack(y), phase._replace(counts=counts)

    def _seen(
        self, t: jax.Array, y: jax.Array, phase: Phase, trail: Trail
    ) -> tuple[Phase, list[Turned]]:
        """Once the rules have seen their conditions."""
        held = self.held(phase, trail)
        seen: list[Conditions] = self.field.conditions(t, y, held)
        if held.modes.size:
            # A turn that other switches of this instant will undo is no turn.
            times, flipped = self._flips(t, self.field.near(t, held))
            modes = jnp.where(times <= t + self.rounding, flipped, held.modes)
            later = self.field.conditions(t, y, held._replace(modes=modes))
            was = [each.was for each in phase.rules.values()]
            seen = jax.tree.map(lambda a, b, was: jnp.where(a == b, a, was), seen, later, was)
        rules, turned = self._rules.seen(phase.rules, t, seen, self._now(t, y, held))
        return phase._replace(rules=rules), turned

    def _crowded(
        self, phase: Phase, t: jax.Array, triggered: jax.Array, turned: list[Turned]
    ) -> tuple[Crowd, jax.Array]:
        """The crowd with this event, and whether it is a pile."""
        assert phase.crowd is not None
        (time, count, total, rule), t = phase.crowd, lax.stop_gradient(t)
        close = t - time <= CROWDED * self.stepper.span + 4 * self.rounding
        close &= (t == time) | (not self.discrete)
        count, rule = jnp.where(close, count, 0) + triggered, jnp.where(close, rule, -1)
        crowd = Crowd(t, count, total + triggered, self._rules.culprit(turned, rule))
        # Each entry may rightly have a few events at one instant.
        entries = sum(each.on.size for each in phase.rules.values())
        room = 16 + 4 * (entries + (self._thresholds.count if self._thresholds else 0))
        return crowd, (count > room) | ((crowd.total > MAX_EVENTS) & (not self.discrete))

    def _restored(
        self,
        t: jax.Array,
        y: jax.Array,
        phase: Phase,
        trail: Trail,
        memory: Mapping[str, jax.Array],
    ) -> Phase:
        """With the rules as a run left them, sliding on where the state has not been moved."""
        phase = phase._replace(rules=flattened(phase.rules)[1](memory[_RULES]))
        if not self._thresholds or phase.sides is None:
            return phase
        flat, unflatten = flattened(phase.sides)
        kept = memory.get(_SIDES)
        sides = unflatten(kept) if kept is not None and kept.shape == flat.shape else phase.sides
        t, y, held = lax.stop_gradient((t, y, self.held(phase._replace(sides=sides), trail)))
        tolerance = self.stepper.tolerance
        sizes = self.field.sizes(t, y, held, tolerance.rtol * jnp.abs(y) + tolerance.atol)
        within = lax.stop_gradient(jnp.where(sides.slot >= 0, 10 * sizes, -1))
        return phase._replace(sides=self._thresholds.kept(t, y, held, 0 * within, within))


def _marked(times: _Times, place: jax.Array) -> _Times:
    """True for the event at this place among all of them."""
    leaves, tree = jax.tree.flatten(times)
    firsts = np.cumsum([0, *(each.size for each in leaves)])
    pairs = zip(firsts, leaves, strict=False)
    return tree.unflatten(place == at + np.arange(v.size).reshape(v.shape) for at, v in pairs)
