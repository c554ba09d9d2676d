"""Reactions as flows: each net loss is paired with a net gain, as far as they match."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.trees import make, number
from jaxseir.formats.sbml.mathml import ONE, symbol
from jaxseir.formats.sbml.reading import Reaction, Source
from jaxseir.formats.sbml.symbols import reach, read_by


class Transfer(NamedTuple):
    source: str | None
    target: str | None
    rate: Node


def transfers(reaction: Reaction, source: Source) -> list[Transfer]:
    """`S + I -> 2 I` is one transfer from S to I. `I -> R + D` is one to R, and one into D."""
    found = []
    for origin, target, count in _pairs(reaction, source):
        species = source.species[origin or target or ""]
        rate = reaction.law
        if species.size:
            size = symbol(species.size)
            rate = _without_factor(rate, size) or make("div", rate, size)
        rate = make("mul", make("mul", count, species.conversion), rate)
        found.append(Transfer(origin, target, rate))
    return found or [Transfer(None, None, reaction.law)]


def infects(transfer: Transfer, source: Source, infected: Collection[str]) -> bool | None:
    """Whether a gain from nowhere is an infection: it needs both infected and other species."""
    if transfer.source is not None or transfer.target not in infected:
        return None

    def species_in(tree: Node) -> set[str]:
        return reach(source, read_by(tree)) & source.species.keys() - source.rules.keys()

    terms = transfer.rate.args if transfer.rate.op == "add" else [transfer.rate]
    contacts = [species_in(term) for term in terms]
    return all(each & {*infected} and each - {*infected} for each in contacts) or None


def _pairs(reaction: Reaction, source: Source) -> Iterator[tuple[str | None, str | None, Node]]:
    left = {name: count.scalar for name, count in reaction.net.items() if count.scalar is not None}
    for loser in left:
        for gainer in left:
            one, other = source.species[loser], source.species[gainer]
            if (moved := min(-left[loser], left[gainer])) > 1e-12 and one == other:
                left[loser], left[gainer] = left[loser] + moved, left[gainer] - moved
                yield loser, gainer, number(moved)
    for name, count in reaction.net.items():
        if name not in left:
            yield None, name, count
        elif abs(left[name]) > 1e-12 * abs(count.scalar or 0):
            size = number(abs(left[name]))
            yield (name, None, size) if left[name] < 0 else (None, name, size)


def _without_factor(tree: Node, factor: Node) -> Node | None:
    """A kinetic law is often its compartment's size times a rate, and then the size cancels."""
    if tree == factor:
        return ONE
    for place in {"mul": (0, 1), "div": (0,)}.get(tree.op, ()):
        if rest := _without_factor(tree.args[place], factor):
            return make(tree.op, *tree.args[:place], rest, *tree.args[place + 1 :])
    return None
