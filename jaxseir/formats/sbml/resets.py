"""Events that set states, as resets. Those that fall together must read the same moment."""

import itertools
from typing import NamedTuple

from jaxseir.core.errors import ModelError, warn
from jaxseir.formats.expressions.arithmetic import Node
from jaxseir.formats.expressions.trees import make
from jaxseir.formats.sbml.mathml import ONE, ZERO, symbol
from jaxseir.formats.sbml.symbols import read_by, replaced
from jaxseir.formats.sbml.triggers import NEVER

MAX_TIED = 24
"""Each of so many times is compared with every other, in the model's own formulas."""

Levels = dict[str, Node]


class Setting(NamedTuple):
    """States set at `time`. If `in_turn`, their levels read what earlier events then have set."""

    time: Node
    levels: Levels
    in_turn: bool


def as_resets(settings: list[Setting]) -> list[tuple[Node, Levels]]:
    """One reset for each time. Where times that are formulas agree, the first does all the work."""
    times = list(dict.fromkeys(setting.time for setting in settings))
    if _order_matters(settings):
        try:
            if len(times) <= MAX_TIED:
                return [_with_ties(settings, time, times[:at]) for at, time in enumerate(times)]
        except ModelError:  # Written out, the formulas are too long.
            pass
        warn(
            "too many events are timed by formulas to compare them. Any whose formulas differ but "
            "give the same time will each read what the one before has set"
        )
    return [(time, _composed([(s, ONE) for s in settings if s.time == time])) for time in times]


def _order_matters(settings: list[Setting]) -> bool:
    """Whether an event could read a state that another, which may fall with it, has just set."""
    early = [(s, set[str]() if s.in_turn else read_by(*s.levels.values())) for s in settings]
    return any(
        (reads & a.levels.keys() or also & b.levels.keys())
        and _same(a.time, b.time) not in (ZERO, ONE)
        for (a, also), (b, reads) in itertools.combinations(early, 2)
    )


def _with_ties(settings: list[Setting], time: Node, earlier: list[Node]) -> tuple[Node, Levels]:
    done = make("or", ZERO, *(_same(time, other) for other in earlier))
    due = [(each, _same(time, each.time)) for each in settings if each.time not in earlier]
    return make("if", done, NEVER, time), _composed([pair for pair in due if pair[1] != ZERO])


def _composed(settings: list[tuple[Setting, Node]]) -> Levels:
    """What these settings leave, each under its condition, in terms of the state before them."""
    levels: Levels = {}
    for setting, due in settings:
        seen = levels if setting.in_turn else {}
        levels = levels | {
            name: make("if", due, replaced(level, seen), levels.get(name, symbol(name)))
            for name, level in setting.levels.items()
        }
    return levels


def _same(a: Node, b: Node) -> Node:
    if a.scalar is not None and b.scalar is not None:
        return ONE if a.scalar == b.scalar else ZERO
    return ONE if a == b else make("eq", a, b)
