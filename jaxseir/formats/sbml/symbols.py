"""What reads what in an SBML model, and so what must be honoured and what may be left out."""

from collections.abc import Callable, Collection, Iterable, Iterator

from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.trees import TIME, check_chains, make, substitute
from jaxseir.formats.faults import Fault, missing, unknown, unsupported
from jaxseir.formats.sbml.mathml import ZERO, symbol
from jaxseir.formats.sbml.reading import NO_VALUE, Event, Source


def read_by(*trees: Node) -> set[str]:
    return {name for tree in trees for name in tree.names("symbol")}


def written_out(source: Source) -> dict[str, Node]:
    """Each assignment rule, with the rules that it reads written out in it."""
    rules: dict[str, Node] = {}
    for name in check_chains(source.rules):
        rules[name] = replaced(source.rules[name], rules)
    return rules


def replaced(tree: Node, trees: dict[str, Node]) -> Node:
    return substitute(tree, lambda node: trees.get(node.name) if node.op == "symbol" else None)


def rewrite(source: Source, change: Callable[[Node], Node]) -> None:
    """Put `change(formula)` in the place of every formula."""
    tables = [source.starts, source.rules, source.rates]
    tables += [*(r.net for r in source.reactions.values()), *(e.assignments for e in source.events)]
    for table in tables:
        table.update({name: change(tree) for name, tree in table.items()})
    source.reactions = {k: r._replace(law=change(r.law)) for k, r in source.reactions.items()}
    source.events = [
        event._replace(
            trigger=change(event.trigger),
            delay=change(event.delay),
            priority=event.priority and change(event.priority),
        )
        for event in source.events
    ]


def event_targets(source: Source) -> set[str]:
    targets = {name for event in source.events for name in event.assignments}
    for name in targets - source.starts.keys():
        raise unknown(f"an event sets {name!r}, which is unknown or has a rule")
    return targets


def changing(source: Source, *, by_events: bool = True) -> set[str]:
    """What reactions, rate rules and events move."""
    reacting = {name for reaction in source.reactions.values() for name in reaction.net}
    return reacting | source.rates.keys() | (event_targets(source) if by_events else set())


def varies(tree: Node, moving: set[str]) -> bool:
    """Whether a formula, with its rules written out, reads the time or any of `moving`."""
    return TIME in tree.walk() or bool(read_by(tree) & moving)


def reach(source: Source, names: Iterable[str]) -> set[str]:
    """These names and all that their rules read."""
    found, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += read_by(source.rules[name]) if name in source.rules else ()
    return found


def keep_amounts(source: Source) -> None:
    """Where a compartment's size varies, the state is an amount and the concentration a rule."""
    moving = {*source.rates, *source.species, *event_targets(source)}
    for name, species in list(source.species.items()):
        if species.size is None or name in source.rules:
            continue
        behind = reach(source, [species.size])
        formulas = [source.rules[each] for each in behind if each in source.rules]
        if not behind & moving and not any(TIME in formula.walk() for formula in formulas):
            continue
        for event in source.events:
            set_directly = name in event.assignments or name in source.rates
            if behind & event.assignments.keys() and set_directly:
                raise unsupported(
                    f"the event {event.name!r} resizes {species.size!r} while the concentration "
                    f"of {name!r} is set directly, which is not supported"
                )
        if name in source.rates:
            continue
        source.events = [
            _sized_late(source, event, name, behind) if name in event.assignments else event
            for event in source.events
        ]
        amount, size = source.new_name(f"{name}_amount"), symbol(species.size)
        source.starts[amount] = make("mul", source.starts.pop(name), size)
        source.rules[name] = make("div", symbol(amount), size)
        source.species[amount] = species._replace(size=None)
        for reaction in source.reactions.values():
            if name in reaction.net:
                reaction.net[amount] = reaction.net.pop(name)
        for event in source.events:
            if name in event.assignments:
                event.assignments[amount] = make("mul", event.assignments.pop(name), size)


def _sized_late(source: Source, event: Event, name: str, size: set[str]) -> Event:
    """A concentration becomes an amount by the size at its execution, whenever it was computed."""
    resized = event.delay != ZERO or size & event_targets(source)
    if not (event.values_from_trigger_time and resized):
        return event
    rules, moving = written_out(source), changing(source)
    if any(varies(replaced(value, rules), moving) for value in event.assignments.values()):
        raise unsupported(
            f"the event {event.name!r} sets the concentration of {name!r} from values at its "
            "trigger, while its compartment changes size, which is not supported"
        )
    return event._replace(values_from_trigger_time=False)


def prune(source: Source, faults: dict[str, Fault], optional: Collection[str] = ()) -> list[str]:
    """Leave out what has a fault or is `optional`, with all that reads it, and give those names.

    A fault that a species, a reaction or a rate rule depends on is an error.
    """
    reads: dict[str, set[str]] = {}
    for name, what, tree in _formulas(source):
        reads.setdefault(name, set()).update(names := read_by(tree))
        for other in names - {*source.starts, *source.rules}:
            faults.setdefault(name, unknown(f"{what} uses the unknown id {other!r}"))
        for used in tree.names("refused"):
            if used == NO_VALUE.name:
                faults.setdefault(name, missing(f"{what} has no value"))
            faults.setdefault(name, unsupported(f"{what} uses {used}, which is not supported"))
    needed = {*source.species, *source.rates, *source.reactions}
    while more := {other for name in needed for other in reads.get(name, ())} - needed:
        needed |= more
    for name, fault in faults.items():
        if name in needed:
            raise fault
    gone = {*faults, *optional} - needed
    while more := {name for name, others in reads.items() if others & gone} - gone:
        gone |= more
    for table in (source.starts, source.rules, *(event.assignments for event in source.events)):
        for name in gone & table.keys():
            del table[name]
    source.events = [event for event in source.events if event.assignments]
    return sorted(gone)


def _formulas(source: Source) -> Iterator[tuple[str, str, Node]]:
    """Every formula, with the name that it decides and what to call it."""
    for name, tree in source.starts.items():
        yield name, repr(name), tree
    for name, tree in (*source.rules.items(), *source.rates.items()):
        yield name, f"the rule for {name!r}", tree
    for name, species in source.species.items():
        yield name, repr(name), species.conversion
        if species.size:
            yield name, repr(name), symbol(species.size)
    for name, reaction in source.reactions.items():
        for tree in (reaction.law, *reaction.net.values()):
            yield name, f"the reaction {name!r}", tree
    for event in source.events:
        for name, value in event.assignments.items():
            for tree in (value, *event.timing):
                yield name, f"the event {event.name!r}", tree
