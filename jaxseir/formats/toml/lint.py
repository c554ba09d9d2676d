"""Warnings of what is legal in a model file, but seldom meant."""

from jaxseir.core.errors import warn
from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.semantics import nearest_name
from jaxseir.formats.expressions.trees import Formula
from jaxseir.formats.faults import Fault
from jaxseir.formats.toml.declarations import Declarations
from jaxseir.formats.toml.extending import sums_everyone
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, Rate
from jaxseir.model.spec import layout_of


def lint(names: Declarations, model: Model, base: Model | None) -> None:
    _warn_of_per_capita_rates(names, model)
    if base:
        _warn_of_misspelling(names, base)
        _warn_of_counters(names, model, base)


def _warn_of_per_capita_rates(names: Declarations, model: Model) -> None:
    for name in names.entries.table("flows"):
        flow = model.flows[name]
        can_empty = flow.source is not None and layout_of(model).bounds[flow.source][0] >= 0
        if can_empty and not _may_read(model, flow.rate, flow.source):
            fault = Fault(
                f"the rate of {name!r} does not depend on {flow.source!r}, which it empties",
                f"A rate is in people, not per capita: is `* {flow.source}` missing? For a "
                f"constant outflow, end it with `if {flow.source} > 0 else 0`.",
            )
            warn(str(names.entries.error(("flows", name), fault)))


def _may_read(model: Model, rate: Rate, compartment: str | None) -> bool:
    """Follows definitions. A function that was written in Python may read anything."""
    waiting, seen = [rate], set()
    while waiting:
        if not isinstance(formula := waiting.pop(), Formula):
            return True
        levels = {*formula.tree.names("level")} - seen
        seen |= levels
        waiting += [model.definitions[name] for name in levels if name in model.definitions]
    return compartment in seen


def _warn_of_misspelling(names: Declarations, base: Model) -> None:
    """A misspelt override would otherwise be a new parameter that changes nothing."""
    used = {leaf.name for tree in names.places if isinstance(tree, Node) for leaf in tree.walk()}
    new = names.entries.table("parameters").keys() - {*layout_of(base).defaults, *base.definitions}
    for name in sorted(new - used):
        if close := nearest_name(name, base.parameters):
            problem = f"{name!r} is new to {base.name!r}, and nothing uses it"
            fault = Fault(problem, f"Did you mean {close!r}?")
            warn(str(names.entries.error(("parameters", name), fault)))


def _warn_of_counters(names: Declarations, model: Model, base: Model) -> None:
    """A compartment that only counts would swell an inherited N, and so slow the outbreak."""
    if not any(map(sums_everyone, model.flows.values())):
        return
    moves = [*model.flows.values(), *(pulse for pulse in model.pulses if isinstance(pulse, Pulse))]
    counters = {move.target for move in moves if move.source is None}
    counters -= {move.source for move in moves} | {move.target for move in moves if move.source}
    for name in model.compartments:
        if name in counters and name not in base.compartments:
            fault = Fault(
                f"{name!r} looks like a counter, but the N of {base.name!r} sums every compartment",
                "Ask for a flow as an output instead, or give the infection a rate of your own.",
            )
            warn(str(names.entries.error(("compartments", name), fault)))
