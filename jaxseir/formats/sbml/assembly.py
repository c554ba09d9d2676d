"""The parts of an SBML model, put together as one of ours."""

import math
from collections.abc import Sequence
from contextlib import suppress

from jaxseir.core.errors import Code, ModelError, suggestion
from jaxseir.formats.expressions import trees
from jaxseir.formats.expressions.arithmetic import Node, Numbers, Sign
from jaxseir.formats.expressions.conditions import Comparison
from jaxseir.formats.expressions.trees import MAX_STATES, Derived, Equations, Formula
from jaxseir.formats.expressions.unparsing import as_text
from jaxseir.formats.faults import missing, too_large
from jaxseir.formats.sbml.delays import name_delays
from jaxseir.formats.sbml.events import Schedule
from jaxseir.formats.sbml.mathml import ZERO, symbol
from jaxseir.formats.sbml.reactions import Transfer, infects, transfers
from jaxseir.formats.sbml.reading import Event, Source
from jaxseir.formats.sbml.symbols import (
    event_targets,
    keep_amounts,
    read_by,
    replaced,
    rewrite,
    written_out,
)
from jaxseir.formats.sbml.triggered import Triggered
from jaxseir.formats.sbml.triggers import NEVER, at_time
from jaxseir.model.model import Model
from jaxseir.model.parts import Change, Flow, Reset

_LONGEST_TEXT = 70


def assemble(source: Source, infected: Sequence[str]) -> Model:
    _name_reaction_rates(source)
    keep_amounts(source)
    source, schedule = _scheduled(source, infected)
    changes = schedule.changes if isinstance(schedule, Schedule) else []
    states = [name for name in {**source.species, **source.starts} if name in schedule.states]
    if not 0 < len(states) <= MAX_STATES:
        fault = too_large if states else missing
        raise fault(f"a model needs 1 to {MAX_STATES:,} species or rate rules")
    for name in infected:
        if name not in states:
            message = f"unknown species {name!r} in infected. {suggestion(name, states)}"
            raise ModelError(message, code=Code.UNKNOWN_NAME, field="infected")
    signed = _signed(source, schedule.states, changes, infected)
    leaves = _Leaves(source, schedule.states, {name for name, *_ in changes}, signed)
    values = {name: leaves.start(name) for name in source.starts}
    definitions = {name: leaves.formula(tree) for name, tree in source.rules.items()}
    flows, rates = _dynamics(source, leaves, infected)
    equations = {name: rates.get(name, Formula(ZERO, "0")) for name in states if rates}
    named = values | definitions
    functions = {name: f for name, f in named.items() if isinstance(f, Formula | Derived)}
    trees.check_chains({name: f.tree for name, f in functions.items()})
    if isinstance(schedule, Schedule):
        pulses = [leaves.reset(*each) for each in schedule.resets()]
    else:
        pulses = [leaves.triggered(event) for event in schedule.events]
    note = f"(left out, as no species depends on them: {', '.join(schedule.left_out)})"
    return Model(
        source.name,
        {name: values[name] for name in states},
        {name: value for name, value in values.items() if name not in schedule.states},
        infected,
        flows,
        definitions=definitions,
        equations=Equations(tuple(equations.items())) if equations else None,
        bounds=dict.fromkeys(signed, (None, None)),
        description=f"{source.description} {note if schedule.left_out else ''}".strip(),
        meanings={name: text for name, text in source.meanings.items() if name in values},
        formulas={name: f.formula for name, f in functions.items()}
        | {f"{name}'": f.formula for name, f in equations.items()},
        changes=[leaves.change(*change) for change in changes],
        pulses=pulses,
    )


def _scheduled(source: Source, infected: Sequence[str]) -> tuple[Source, Schedule | Triggered]:
    """Events are put on a schedule if they can be, since parameters then stay parameters.

    To that end, or for the sake of R0, it may leave out events that no species depends on.
    """
    if not name_delays(source):
        with suppress(ModelError):  # What is at fault with triggers too is named there.
            schedule = Schedule(pruned := source.copy())
            if infected or schedule.changes or not event_targets(source) & {*schedule.left_out}:
                return pruned, schedule
    return source, Triggered(source)


class _Leaves:
    """Gives each SBML symbol its place in our model."""

    def __init__(
        self, source: Source, states: set[str], changed: set[str], signed: list[str]
    ) -> None:
        self.source, self.changed = source, changed
        self.now: dict[str, Node] = {}
        self.at_start: dict[str, Node] = {}
        for name in source.starts:
            sign = Sign.ANY if name in signed else Sign.NON_NEGATIVE
            state = name in states
            self.now[name] = (trees.level if state else trees.parameter)(name, sign)
            varies = state or name in changed
            self.at_start[name] = trees.initial(name, sign) if varies else self.now[name]
        for name in trees.check_chains(source.rules):
            self.now[name] = trees.level(name, timing=replaced(source.rules[name], self.now).timing)

    def formula(self, tree: Node) -> Formula:
        tree = replaced(tree, self.now)
        return Formula(tree, as_text(tree))

    def change(self, name: str, at: Node, until: Node, value: Node) -> Change:
        end = None if until == NEVER else self.fixed(until)
        return Change(name, self.fixed(at), end, value=self.fixed(value))

    def reset(self, at: Node, levels: dict[str, Node]) -> Reset:
        first = {name: self.at_start[name] for name in self.changed}
        formulas = {name: self.formula(replaced(level, first)) for name, level in levels.items()}
        return Reset((self.fixed(at),), formulas)

    def triggered(self, event: Event) -> Reset:
        trigger = self.formula(event.trigger)
        return Reset(
            (),
            {name: self.formula(level) for name, level in event.assignments.items()},
            when=Comparison(trigger.tree, trigger.formula),
            wait=None if event.delay == ZERO else self.formula(event.delay),
            at_start=not event.true_before_start,
            persistent=event.persistent,
            early=event.values_from_trigger_time,
            label=event.name,
        )

    def fixed(self, tree: Node) -> Numbers | Derived:
        """A formula as it stands at time 0, as a number or a function of `p`."""
        tree = trees.substitute(tree, self._at_start)
        if len(text := as_text(tree)) > _LONGEST_TEXT:
            names = sorted({node.name for node in tree.walk() if node.name})
            text = f"f({', '.join(names[:3])}{', ...' * (len(names) > 3)})"
        return trees.as_quantity(tree, text)

    def start(self, name: str) -> Numbers | Derived:
        value = self.fixed(self.source.starts[name])
        # An infinite parameter means never or no limit, which a huge one does as well.
        return 1e30 if value == math.inf else -1e30 if value == -math.inf else value

    def _at_start(self, node: Node) -> Node | None:
        if node.op == "delay":
            what, lag = replaced(node.args[0], written_out(self.source)), node.args[1]
            return trees.substitute(at_time(what, trees.make("neg", lag)), self._at_start)
        if node.op != "symbol":
            return ZERO if node.op == "time" else None
        if node.name not in self.at_start:
            rule = self.source.rules[node.name]
            self.at_start[node.name] = trees.substitute(rule, self._at_start)
        return self.at_start[node.name]


def _name_reaction_rates(source: Source) -> None:
    """In a formula, a reaction's id stands for its rate. Here the id is the flow's."""
    used = read_by(*source.formulas())
    renamed = {}
    for name in filter(used.__contains__, source.reactions):
        rate = source.new_name(f"{name}_rate")
        renamed[name], source.rules[rate] = symbol(rate), source.reactions[name].law
    if renamed:
        rewrite(source, lambda tree: replaced(tree, renamed))


def _signed(
    source: Source,
    states: set[str],
    changes: list[tuple[str, Node, Node, Node]],
    infected: Sequence[str],
) -> list[str]:
    """SBML has no bounds. Species that react, and plain constants, are taken as non-negative."""
    lowered = {name for name, *_, value in changes if value.sign == Sign.ANY}

    def signed(name: str, start: Node) -> bool:
        if (start.scalar or 0) < 0:
            return True
        if name in source.species:
            free = name in source.rates or not source.species[name].reacts
            return free and name not in infected
        return start.op != "number" or name in states or name in lowered

    return [name for name, start in source.starts.items() if signed(name, start)]


def _dynamics(
    source: Source, leaves: _Leaves, infected: Sequence[str]
) -> tuple[dict[str, Flow], dict[str, Formula]]:
    """The flows, and the rate rules that stay equations."""
    named = {}
    for name, reaction in source.reactions.items():
        first, *others = transfers(reaction, source)
        named[name] = first
        named |= {source.new_name(f"{name}_{t.target or t.source}"): t for t in others}
    # Beside reactions, rate rules are tallies. One for an infected species could hide infections.
    tallies = bool(named) and not source.rates.keys() & infected
    for name, rate in source.rates.items() if tallies else ():
        named[source.new_name(f"{name}_change")] = Transfer(None, name, rate)
    flows = {}
    for name, transfer in named.items():
        rate, infection = leaves.formula(transfer.rate), infects(transfer, source, infected)
        flows[name] = Flow(
            transfer.source, transfer.target, rate, infection=infection, formula=rate.formula
        )
    return flows, {} if tallies else {k: leaves.formula(rate) for k, rate in source.rates.items()}
