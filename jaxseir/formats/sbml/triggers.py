"""When a trigger on time turns true, as formulas of the parameters."""

import math
from typing import NamedTuple

from jaxseir.formats.expressions.arithmetic import COMPARISONS, Node
from jaxseir.formats.expressions.trees import TIME, make, number, substitute
from jaxseir.formats.faults import unsupported
from jaxseir.formats.sbml.mathml import ONE, ZERO

NEVER = number(math.inf)
MAX_COMPARISONS = 40


class Moment(NamedTuple):
    """A time, which may be `NEVER`. `just_after` holds for `time > 4`, which is false at 4."""

    time: Node
    just_after: Node


def moments(trigger: Node, true_before_start: bool) -> list[Moment]:
    """Each moment from time 0 on at which a trigger of time and constants may turn true."""
    edges = {n: _edge(n) for n in trigger.walk() if n.op in COMPARISONS and _timed(n)}
    times = list(dict.fromkeys(time for time, _ in reversed(edges.values())))
    if len(times) > MAX_COMPARISONS:
        raise unsupported(f"has more than {MAX_COMPARISONS} times in its trigger")

    def holds(time: Node, side: int) -> Node:
        """The trigger just before `time` (-1), at it (0) or just after it (1)."""

        def decided(node: Node) -> Node | None:
            if node.op == "time":
                raise unsupported("has a trigger that does not compare time with fixed times")
            if node not in edges:
                return None
            edge, derivative = edges[node]
            past = make("sign", make("add", time, make("neg", edge)))
            past = number(side) if time == edge else make("if", past, past, number(side))
            return make(node.op, make("mul", derivative, past), ZERO)

        return substitute(trigger, decided)

    found = [] if true_before_start else [Moment(make("if", holds(ZERO, 0), ZERO, NEVER), ZERO)]
    for place, time in enumerate(times):
        before, at, after = (holds(time, side) for side in (-1, 0, 1))
        on_arrival = make("and", make("gt", time, ZERO), make("not", before), at)
        on_leaving = make("and", make("ge", time, ZERO), make("not", at), after)
        first = [make("ne", time, other) for other in times[:place]]
        fires = make("and", make("or", on_arrival, on_leaving), *first)
        found.append(Moment(make("if", fires, time, NEVER), make("not", at)))
    return [moment for moment in found if moment.time != NEVER]


def just_after(time: Node) -> Node:
    """Past the rounding within which output shows an event as done."""
    return make("add", time, make("mul", number(1e-11), make("add", time, ONE)))


def at_time(tree: Node, time: Node) -> Node:
    return substitute(tree, lambda node: time if node.op == "time" else None)


def _timed(tree: Node) -> bool:
    return TIME in tree.walk()


def _edge(comparison: Node) -> tuple[Node, Node]:
    """When the two sides of a comparison meet, and the derivative of their difference."""
    left, right = comparison.args
    for side, other, derivative in ((left, right, 1), (right, left, -1)):
        if side == TIME and not _timed(other):
            return other, number(derivative)
    gap = make("add", left, make("neg", right))
    return make("neg", make("div", at_time(gap, ZERO), _derivative(gap))), _derivative(gap)


def _derivative(tree: Node) -> Node:
    timed = [arg for arg in tree.args if _timed(arg)]
    if tree.op == "time":
        return ONE
    if tree.op in ("add", "neg"):
        return make(tree.op, *map(_derivative, timed))
    if len(timed) == 1 and (tree.op == "mul" or (tree.op == "div" and timed[0] is tree.args[0])):
        return make(tree.op, *(_derivative(arg) if arg in timed else arg for arg in tree.args))
    raise unsupported("has a trigger that is not linear in time")
