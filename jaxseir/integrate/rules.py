"""All of one member's triggers together, and the log of what they did."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxseir.integrate.field import Field, Flags
from jaxseir.model.dynamics import Instant
from jaxseir.model.triggers import Conditions, RuleState, Trigger, Turned

States = dict[int, RuleState]
"""By each rule's place among the model's changes and pulses."""
Marks = Mapping[int, Sequence[jax.Array | None]]


class Log(NamedTuple):
    """The first of `length` events. Each code is `2 * (rule + rules * entry)`, and 1 for an end."""

    length: jax.Array
    times: jax.Array
    codes: jax.Array


class Rules:
    def __init__(self, field: Field, rounding: jax.Array) -> None:
        self.latched, self.total = field.latched, len(field.model.changes) + len(field.model.pulses)
        self.triggers = {
            place: Trigger(rule, field.p, rounding, not field.feeds_back)
            for place, rule in field.rules.items()
        }

    def blank(self, seen: Sequence[Conditions], now: Callable[[], Instant]) -> States:
        pairs = zip(self.triggers.items(), seen, strict=True)
        return {place: trigger.blank(own, now) for (place, trigger), own in pairs}

    def flags(self, states: States) -> Flags:
        return {place: states[place].on for place in self.latched}

    def rung(self, states: States, t: jax.Array, marks: Marks) -> tuple[States, list[Turned]]:
        """`marks` has the entries of each rule's timer and queue that have come."""
        return self._each([v.rung(states[k], t, *marks[k]) for k, v in self.triggers.items()])

    def seen(
        self, states: States, t: jax.Array, seen: Sequence[Conditions], now: Callable[[], Instant]
    ) -> tuple[States, list[Turned]]:
        pairs = zip(self.triggers.items(), seen, strict=True)
        return self._each([trigger.seen(states[k], t, own, now) for (k, trigger), own in pairs])

    def culprit(self, turned: Sequence[Turned], otherwise: jax.Array) -> jax.Array:
        """The place of a rule that lost a pulse, or else of one that did anything."""
        for test in (lambda each: jnp.any(each.started | each.ended), lambda each: each.lost):
            for place, each in zip(self.triggers, turned, strict=True):
                otherwise = jnp.where(test(each), place, otherwise)
        return otherwise

    def logged(self, log: Log, t: jax.Array, turned: Sequence[Turned], due: jax.Array) -> Log:
        happened, codes = [], []
        for end in (1, 0):
            for place, each in zip(self.triggers, turned, strict=True):
                happened.append(jnp.ravel(each.ended if end else each.started))
                codes.append(2 * (place + self.total * np.arange(each.ended.size)) + end)
        known = jnp.asarray(np.concatenate(codes), jnp.int32)

        def write(carry: tuple[Log, jax.Array]) -> tuple[Log, jax.Array]:
            (count, times, codes), left = carry
            first, row = (
                jnp.arange(len(left)) == jnp.argmax(left),
                jnp.minimum(count, len(times) - 1),
            )
            entry = lax.stop_gradient(t), jnp.sum(jnp.where(first, known, 0), dtype=jnp.int32)
            times, codes = (
                lax.dynamic_update_index_in_dim(column, new, row, 0, allow_negative_indices=False)
                for column, new in zip((times, codes), entry, strict=True)
            )
            return Log(count + 1, times, codes), left & ~first

        begun = lax.stop_gradient(log), jnp.concatenate(happened) & due
        return lax.while_loop(lambda carry: carry[1].any(), write, begun)[0]

    def _each(self, results: list[tuple[RuleState, Turned]]) -> tuple[States, list[Turned]]:
        states, turned = zip(*results, strict=True)
        return dict(zip(self.triggers, states, strict=True)), list(turned)


def blank_log(size: int) -> Log:
    """The last row takes whatever does not fit."""
    return Log(jnp.int32(0), jnp.zeros(size + 1), jnp.zeros(size + 1, jnp.int32))
