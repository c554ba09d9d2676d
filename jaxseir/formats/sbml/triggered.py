"""Events that the state sets off, as resets with triggers. All that they set becomes a state."""

from jaxseir.formats.expressions.arithmetic import COMPARISONS, LOGIC, Node
from jaxseir.formats.expressions.trees import TIME, make, substitute
from jaxseir.formats.faults import unsupported
from jaxseir.formats.sbml.mathml import ZERO
from jaxseir.formats.sbml.reading import Event, Source
from jaxseir.formats.sbml.symbols import (
    changing,
    event_targets,
    prune,
    read_by,
    replaced,
    varies,
    written_out,
)
from jaxseir.formats.sbml.triggers import just_after

# Of a quantity that moves, these can turn a trigger on and off again unseen within one step.
_UNLOCATED = {"eq": "=", "ne": "≠"} | {op: op for op in ("sin", "cos", "tan", "floor", "ceil")}


class Triggered:
    """The events of a model, in the order of execution. Making it prunes the source."""

    def __init__(self, source: Source) -> None:
        self.rules, targets = written_out(source), event_targets(source)
        self.flowing = changing(source, by_events=False)
        faults = {
            name: unsupported(f"the event {event.name!r} {fault}, which is not supported")
            for event in source.events
            if (fault := self._fault(event, source.events))
            for name in event.assignments
        }
        self.left_out = prune(source, faults)
        self.states = {*source.species, *source.rates, *targets} & source.starts.keys()
        ordered = sorted(source.events, key=lambda event: -(self._priority(event) or 0))
        self.events = [event._replace(trigger=_located(event.trigger)) for event in ordered]

    def _priority(self, event: Event) -> float | None:
        return None if event.priority is None else replaced(event.priority, self.rules).scalar

    def _fault(self, event: Event, events: list[Event]) -> str | None:
        for node in replaced(event.trigger, self.rules).walk():
            if node.op in _UNLOCATED and varies(node, self.flowing):
                return f"has a trigger with {_UNLOCATED[node.op]} of a value that moves smoothly"
        if event.priority is None:
            return None
        if self._priority(event) is None and events[1:]:
            return "has a priority that is not a number"
        for other in events:
            tied = other is not event and self._priority(other) == self._priority(event)
            if tied and event.assignments.keys() & self._touched(other):
                return f"has the priority of {other.name!r}, so that their order is left to chance"
        return None

    def _touched(self, event: Event) -> set[str]:
        """What an event sets, and what it reads as others are executed."""
        late = [] if event.values_from_trigger_time else event.assignments.values()
        trees = [replaced(tree, self.rules) for tree in (event.trigger, *late)]
        return read_by(*trees) | event.assignments.keys()


def _located(trigger: Node) -> Node:
    """As a truth value, in which `time > 4` turns true only once output at 4 is past."""

    def later(node: Node) -> Node | None:
        if node.op in COMPARISONS and not all(TIME in arg.walk() for arg in node.args):
            left, right = node.args
            if node.op in ("gt", "le") and left == TIME:
                return make(node.op, TIME, just_after(right))
            if node.op in ("lt", "ge") and right == TIME:
                return make(node.op, just_after(left), TIME)
        return None

    return substitute(trigger if trigger.op in LOGIC else make("ne", trigger, ZERO), later)
