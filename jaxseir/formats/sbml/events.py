"""Events on time, as changes of parameters where that can be done, and else as resets of states.

A parameter that stays one can still be fitted and analysed, and is not rounded to discrete counts.
"""

from functools import partial
from typing import NamedTuple

from jaxseir.core.errors import ModelError
from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.trees import TIME, make, number
from jaxseir.formats.faults import too_large, unsupported
from jaxseir.formats.sbml.mathml import ONE, ZERO, symbol
from jaxseir.formats.sbml.reading import Event, Source
from jaxseir.formats.sbml.resets import Setting, as_resets
from jaxseir.formats.sbml.symbols import (
    changing,
    event_targets,
    prune,
    reach,
    read_by,
    replaced,
    written_out,
)
from jaxseir.formats.sbml.triggers import NEVER, at_time, just_after, moments

MAX_FIRINGS = 500
_LONGEST_HISTORY = 20


class Firing(NamedTuple):
    """An event's `assignments` take effect at `time`, with their values as of `valued`."""

    time: Node
    valued: Node
    just_after: Node
    assignments: dict[str, Node]
    in_turn: bool

    @property
    def seen_from(self) -> Node:
        """When output first shows the event: for `time > 4`, not yet at 4."""
        return make("if", self.just_after, just_after(self.time), self.time)


class Schedule:
    """A model's events, if all are on time. Making it prunes the source of what is `left_out`."""

    def __init__(self, source: Source) -> None:
        targets, faults = event_targets(source), {}
        self.rules = written_out(source) if source.events else {}
        self.states = {*source.species, *source.rates} & source.starts.keys()
        self._find_states(source)
        self.varying = changing(source)
        # Where a species' rule reads a parameter, output at the very time of a change shows it.
        self.shown = reach(source, source.species.keys() & source.rules.keys())
        firings = []
        for event in source.events:
            try:
                firings += [(self._rank(event), each) for each in self._fire(event)]
            except ModelError as error:
                faults |= dict.fromkeys(event.assignments, unsupported(f"an event {error}"))
        self.left_out = prune(source, faults, self.states & targets)
        self.states &= source.starts.keys()
        self.firings = [each for _, each in sorted(firings, key=lambda f: f[0]) if each.assignments]
        if len(self.firings) > MAX_FIRINGS:
            raise too_large(f"the model is past the limit of {MAX_FIRINGS} events")
        self.changed = targets & source.starts.keys() - self.states
        try:
            self.changes = self._changes()
        except ModelError:  # Written out, the history of some value is too long.
            self.states, self.changed, self.changes = self.states | self.changed, set(), []

    def resets(self) -> list[tuple[Node, dict[str, Node]]]:
        """Times, and the states that are set then."""
        settings = [
            Setting(
                firing.seen_from,
                {name: self._value(name, place, frozenset()) for name in sorted(names)},
                firing.in_turn,
            )
            for place, firing in enumerate(self.firings)
            if (names := self.states & firing.assignments.keys())
        ]
        return as_resets(settings)

    def _find_states(self, source: Source) -> None:
        """A parameter becomes a state if an event gives it a value that depends on one."""
        reads = [
            (name, read_by(replaced(value, self.rules)))
            for event in source.events
            for name, value in event.assignments.items()
        ]
        while more := {name for name, others in reads if others & self.states} - self.states:
            self.states |= more

    def _rank(self, event: Event) -> float:
        if (priority := replaced(event.priority or ZERO, self.rules).scalar) is None:
            raise unsupported("has a priority that is not a number")
        return -priority

    def _fire(self, event: Event) -> list[Firing]:
        trigger, delay = replaced(event.trigger, self.rules), replaced(event.delay, self.rules)
        for name in sorted(read_by(trigger, delay) & self.varying):
            raise unsupported(f"is timed by {name!r}, which varies")
        if trigger.names("refused"):
            return []  # Pruning names it, if it matters.
        early = event.values_from_trigger_time
        if delay != ZERO:
            values = [replaced(value, self.rules) for value in event.assignments.values()]
            if early and read_by(*values) & self.states:
                raise unsupported("has a delay, and takes its values from the state at its trigger")
            stays_true = trigger.op in ("gt", "ge") and trigger.args[0] == TIME
            if not event.persistent and not stays_true:
                raise unsupported("has a delay, and a trigger that is not persistent")
        firings = []
        for time, late in moments(trigger, event.true_before_start):
            due = time if delay == ZERO else make("add", time, _at(delay, time))
            firings.append(Firing(due, time if early else due, late, event.assignments, not early))
        return firings

    def _changes(self) -> list[tuple[str, Node, Node, Node]]:
        """Each new value of a parameter, with the times from which and until which it holds."""
        changes = []
        for place, firing in enumerate(self.firings):
            for name in sorted(self.changed & firing.assignments.keys()):
                *earlier, at = (
                    each.seen_from if name in self.shown else each.time
                    for each in self.firings[: place + 1]
                    if name in each.assignments
                )
                # Of two changes in force, the one that is listed later wins.
                later = [make("if", _before(at, time), time, NEVER) for time in earlier]
                later = [time for time in later if time != NEVER] or [NEVER]
                until = make("min", *later) if later[1:] else later[0]
                changes.append((name, at, until, self._value(name, place, frozenset())))
        return changes

    def _value(self, name: str, place: int, following: frozenset[int]) -> Node:
        """What a firing gives `name`, in terms of states and of parameters as they first were."""
        if len(following) > _LONGEST_HISTORY:
            raise too_large("an event's value depends on too many others")
        firing = self.firings[place]
        value = _at(replaced(firing.assignments[name], self.rules), firing.valued)
        earlier = read_by(value) & self.changed
        return replaced(
            value, {each: self._held(each, place, following | {place}) for each in earlier}
        )

    def _held(self, name: str, place: int, following: frozenset[int]) -> Node:
        """The value of a changed parameter when a firing reads it."""
        reader, setters = self.firings[place], {}
        for k, firing in enumerate(self.firings):
            if name in firing.assignments and k not in following:
                ties = reader.in_turn and k < place
                compare = partial(make, "le") if ties else _before
                if (came := compare(firing.time, reader.valued)) != ZERO:
                    setters[k] = came
        value, latest = symbol(name), number(-1)
        choices = []
        for k, came in setters.items():
            last = make("and", came, make("ge", self.firings[k].time, latest))
            latest = make("if", last, self.firings[k].time, latest)
            if last != ZERO:
                choices = [(last, k)] if last == ONE else [*choices, (last, k)]
        for last, k in choices:
            value = make("if", last, self._value(name, k, following), value)
        return value


def _before(first: Node, second: Node) -> Node:
    return ZERO if first == second else make("lt", first, second)


def _at(tree: Node, time: Node) -> Node:
    """A formula at a time. One that never comes is read at 0, which keeps the value finite."""
    finite = make("if", make("lt", time, NEVER), time, ZERO)
    return at_time(tree, finite)
