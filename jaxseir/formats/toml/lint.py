"""What is legal in a model file, but seldom meant."""

from jaxseir.core.errors import warn
from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.semantics import nearest_name
from jaxseir.formats.expressions.trees import Derived, Formula
from jaxseir.formats.faults import Fault, bad_shape
from jaxseir.formats.toml.declarations import Declarations
from jaxseir.formats.toml.extending import sums_everyone
from jaxseir.model.identity import delayed
from jaxseir.model.model import Model
from jaxseir.model.parts import Pulse, Rate
from jaxseir.model.shapes import axes_of
from jaxseir.model.spec import layout_of


def lint(names: Declarations, model: Model, base: Model | None) -> None:
    _warn_of_per_capita_rates(names, model)
    if base:
        _warn_of_misspelling(names, base)
        _warn_of_counters(names, model, base)


def check_matrices(names: Declarations, model: Model) -> None:
    """A matrix has no place among the named axes, so a vector would scale it by its position."""
    if len(model.groups) < 2 or not model.by:
        return
    formulas = {**model.parameters, **model.definitions}
    for tree, place in names.places.items():
        mixings = (
            [node for node in tree.walk() if node.op == "mix"] if isinstance(tree, Node) else []
        )
        waiting, seen = [node.args[0] for node in mixings], set()
        while waiting:
            node = waiting.pop()
            if node.op not in ("parameter", "level"):
                waiting += () if node.op in ("pick", "sum", "total") else node.args
            elif len(axes := axes_of(model, node.name) or ()) == 1:
                fault = bad_shape(
                    f"{node.name!r} is by {axes[0]}, so it cannot scale the matrix of mix",
                    f"Write {node.name} * mix(C, x, ...) or mix(C, {node.name} * x, ...).",
                )
                raise names.entries.error(place, fault)
            elif node.name not in seen and isinstance(
                inner := formulas.get(node.name), Formula | Derived
            ):
                seen.add(node.name)
                waiting.append(inner.tree)


def _warn_of_per_capita_rates(names: Declarations, model: Model) -> None:
    for name in names.entries.table("flows"):
        flow = model.flows[name]
        can_empty = flow.source is not None and layout_of(model).bounds[flow.source][0] >= 0
        # Those who came in a fixed time ago leave at a rate that does not read their number.
        if can_empty and not _may_read(model, flow.rate, flow.source) and not delayed(model):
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
