"""What triggered changes and pulses do as their conditions turn. Finding when is the solver's job.

A rule has an entry for each group that its condition has. Whatever it will do later is a timer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.model.dynamics import Instant
from jaxseir.model.layout import Shape
from jaxseir.model.names import Names
from jaxseir.model.parts import Change, Pulse, Reset, Rule, State, value_of
from jaxseir.model.spec import ModelSpec

MAX_PENDING = 8
"""The pulses of one rule that may be waiting for their `after` at once."""


class Conditions(NamedTuple):
    """A rule's `when` and `release` now, and whether its `until` has passed."""

    when: jax.Array
    release: jax.Array | None
    expired: jax.Array | None


class RuleState(NamedTuple):
    """`was` holds the conditions as they were last seen.

    A rule is `on` from its start to its end, and `timer` is the next of those. A pulse that is on
    cannot be set off again. `queue` has the times at which it is to come, and `levels` what a
    reset will then set.
    """

    was: Conditions
    on: jax.Array
    spent: jax.Array
    timer: jax.Array | None
    queue: jax.Array | None
    levels: State | None


class Turned(NamedTuple):
    """The entries that started or pulsed, those that ended, and any pulse that could not wait."""

    started: jax.Array
    ended: jax.Array
    lost: jax.Array


def triggered(model: ModelSpec) -> dict[int, Change | Pulse | Reset]:
    """The rules that have a `when`, by their place among the changes and then the pulses."""
    rules = enumerate((*model.changes, *model.pulses))
    return {place: rule for place, rule in rules if rule.when is not None}


def conditions(rule: Rule, now: Instant, p: Names) -> Conditions:
    """`p` is without changes. The conditions have the shape of the rule's entries."""
    assert rule.when is not None
    when, expired = now.holds(rule.when), None
    if isinstance(rule, Change) and rule.at is not None:
        when &= now.t >= value_of(rule.at, p)
    if isinstance(rule, Change) and rule.until is not None:
        expired = now.t >= value_of(rule.until, p)
        when &= ~expired
    found = Conditions(when, rule.release and now.holds(rule.release), expired)
    spans = [value_of(each, p) for each in (rule.lasts, rule.after) if each is not None]
    shape = np.broadcast_shapes(*(each.shape for each in jax.tree.leaves((found, spans))))
    return jax.tree.map(lambda each: jnp.broadcast_to(each, shape), found)


class Trigger:
    """One rule of one member, whose parameters are `p`. Times that differ by `rounding` are one.

    A `prompt` change takes effect as it is set off. Any other waits for its timer, even one of no
    length, so that the conditions which it affects are looked at again.
    """

    def __init__(self, rule: Rule, p: Names, rounding: jax.Array, prompt: bool) -> None:
        self.rule, self.rounding, self.pulses = rule, rounding, not isinstance(rule, Change)
        self.reset = rule if isinstance(rule, Reset) else None
        self.after = 0.0 if rule.after is None else value_of(rule.after, p)
        self.lasts = jnp.inf if rule.lasts is None else value_of(rule.lasts, p)
        self.follows = rule.release is None and rule.lasts is None
        self.prompt = self.pulses or not rule.latched or (prompt and rule.after is None)

    def blank(self, seen: Conditions, now: Callable[[], Instant]) -> RuleState:
        """Before the start, where the conditions are `seen`."""
        reset, off = self.reset, jnp.zeros_like(seen.when)
        was = seen._replace(when=seen.when if reset and not reset.at_start else off)
        timed = not self.prompt or self.rule.lasts is not None
        timer, queue, levels = jnp.full(off.shape, jnp.inf) if timed else None, None, None
        if self.pulses:
            waits = self.rule.after is not None or (reset and reset.wait)
            queue = jnp.full((MAX_PENDING if waits else 2, *off.shape), jnp.inf)
            if reset and reset.early:
                levels = {k: jnp.stack([now().state[k]] * len(queue)) for k in reset.levels}
        return RuleState(was, off, off, timer, queue, levels)

    def rung(
        self, state: RuleState, t: jax.Array, timer: jax.Array | None, queue: jax.Array | None
    ) -> tuple[RuleState, Turned]:
        """Once the marked entries of its `timer` and its `queue` have come."""
        none = jnp.zeros_like(state.on)
        turned = Turned(none, none, jnp.array(False))
        if timer is not None:
            state, turned = self._toggled(state, t, timer)
        if queue is not None and state.queue is not None:
            state = state._replace(queue=jnp.where(queue, jnp.inf, state.queue))
            turned = turned._replace(started=queue.any(0), ended=none)
        return state, turned

    def seen(
        self, state: RuleState, t: jax.Array, seen: Conditions, now: Callable[[], Instant]
    ) -> tuple[RuleState, Turned]:
        """Once the conditions at `t` have been `seen`."""
        was, on, timer, none = state.was, state.on, state.timer, jnp.zeros_like(state.on)
        released = ~seen.when if self.follows else none
        if seen.release is not None and was.release is not None:
            released = seen.release & ~was.release
        if seen.expired is not None:
            released |= seen.expired
        if self.prompt:
            state, ended = self._toggled(state, t, released & on)
            on, timer = state.on, state.timer
        else:
            assert timer is not None
            timer, ended = jnp.where(released, jnp.where(on, t, jnp.inf), timer), None
        fired = seen.when & ~was.when & ~on & ~state.spent
        if timer is not None:
            fired &= timer == jnp.inf
            # What turns true as the rule ends starts it again.
            closing = on & (timer <= t + self.rounding)
            seen = seen._replace(when=seen.when & (was.when | ~closing))
        state = state._replace(was=seen, timer=timer)
        if ended is None:
            timer = jnp.where(fired, t + self.after, timer)  # pyright: ignore[reportArgumentType]
            return state._replace(timer=timer), Turned(none, none, jnp.array(False))
        state, started = self._toggled(state, t, fired)
        if not self.pulses:
            return state, started._replace(ended=ended.ended)
        state, lost = self._queued(state, t, fired, now)
        return state, Turned(none, none, lost)

    def _toggled(
        self, state: RuleState, t: jax.Array, marked: jax.Array
    ) -> tuple[RuleState, Turned]:
        started, ended, timer = marked & ~state.on, marked & state.on, state.timer
        if timer is not None:
            timer = jnp.where(started, t + self.lasts, jnp.where(ended, jnp.inf, timer))
        spent = state.spent | started if self.rule.once else state.spent
        state = state._replace(on=state.on ^ marked, spent=spent, timer=timer)
        return state, Turned(started, ended, jnp.array(False))

    def _queued(
        self, state: RuleState, t: jax.Array, fired: jax.Array, now: Callable[[], Instant]
    ) -> tuple[RuleState, jax.Array]:
        reset, queue, levels, wait = self.reset, state.queue, state.levels, self.after
        assert queue is not None
        if reset and not reset.persistent:
            queue = jnp.where(state.was.when, queue, jnp.inf)
        if reset and reset.wait:
            wait = jnp.asarray(reset.wait(now().t, now().y, now().p), float)
            wait = jnp.where(wait < 0, 0, wait)
        empty = queue == jnp.inf
        slot = fired & empty & (jnp.cumsum(empty, 0) == 1)
        if reset and levels is not None:
            new = now().after(reset)
            levels = {k: jnp.where(_rows(slot, v), new[k], v) for k, v in levels.items()}
        lost = jnp.any(fired & (~empty.any(0) | jnp.isnan(wait)))
        return state._replace(queue=jnp.where(slot, t + wait, queue), levels=levels), lost


def kept_levels(state: RuleState, queue: jax.Array) -> State:
    """What a reset took from the moment of its trigger, for the marked place in its queue."""
    return {k: jnp.where(_rows(queue, v), v, 0).sum(0) for k, v in (state.levels or {}).items()}


def entry_label(model: ModelSpec, shape: Shape, entry: int) -> str:
    """The groups of one of a rule's entries, such as `old, none`."""
    axes = [*model.groups.values()][-len(shape) :] if 0 < len(shape) <= len(model.groups) else []
    labels = [
        axes[axis][int(at)] if axes and len(axes[axis]) == size else str(at)
        for axis, (size, at) in enumerate(zip(shape, np.unravel_index(entry, shape), strict=True))
        if size > 1
    ]
    return ", ".join(labels)


def _rows(marked: jax.Array, table: jax.Array) -> jax.Array:
    return marked.reshape(len(marked), -1).any(1).reshape(-1, *[1] * (table.ndim - 1))
