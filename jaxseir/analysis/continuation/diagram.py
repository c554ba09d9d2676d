"""The result of `js.bifurcation`."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analysis.continuation.arclength import End
from jaxseir.analysis.continuation.cycle_results import (
    Cycle,
    CycleBranch,
    cycle_title,
    interpolated,
)
from jaxseir.analysis.stability.local import describe, table_row, title, totals
from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, Error, InputError, warn
from jaxseir.core.figures import figure_of
from jaxseir.core.options import Option
from jaxseir.core.records import Record
from jaxseir.core.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLAIN_ENDS = (End.SPAN, End.CLOSED, End.BOUNDARY, End.JOINS, End.HOPF, End.HALVED, End.TAKENS)
"""A summary's tables already show these."""


@dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria of one `kind`, in order along the curve: their `values` and `states`.

    `stability` has a word for each, and `stable` is whether that word is `"stable"`. `growth` is
    the largest real part of an eigenvalue. `absent` names the infected that are empty all along.
    `r0` is R0 at each value, if the model has one. `ends` says why the branch ends, at its first
    equilibrium and at its last.
    """

    kind: str
    values: np.ndarray
    states: dict[str, np.ndarray]
    stable: np.ndarray
    stability: tuple[str, ...]
    growth: np.ndarray
    absent: tuple[str, ...] = ()
    r0: np.ndarray | None = None
    ends: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Point:
    """A bifurcation, at this `value` and `state`.

    Attributes:
        kind: `"transcritical"`, `"pitchfork"`, `"fold"` or `"hopf"`. On cycles, one of the first
            two, or `"fold-of-cycles"`, `"period-doubling"` or `"torus"`. A fold is also found at a
            corner, as where treatment `min(r * I, k)` reaches its capacity.
        direction: Where a branch leaves the point, `"forward"` if it goes to the side on which
            the old one has lost stability, and else `"backward"`. So a forward pitchfork or period
            doubling is supercritical.
        frequency: The angular one of the cycle that a Hopf point gives, or at a torus point, that
            of the beat.
        r0: R0 there, if the model has one.
        lyapunov_coefficient: The first, of a Hopf point. Below 0 the point is supercritical, and
            above 0 subcritical. Its size is for an eigenvector of length 1 in the model's units.
        a: With `b`, the coefficients of Castillo-Chavez and Song (2004), where an infection can
            just invade an equilibrium. The point is backward if `a` is above 0. The right
            eigenvector w is 1 in the last infected compartment that it enters, and v·w = 1.
        period: Of the cycle that the point is on, if it is on one.
        ranges: Of that cycle, as in a branch of cycles.
    """

    kind: str
    value: float
    state: dict[str, np.ndarray]
    direction: str | None = None
    frequency: float | None = None
    r0: float | None = None
    lyapunov_coefficient: float | None = None
    a: float | None = None
    b: float | None = None
    period: float | None = None
    ranges: dict[str, np.ndarray] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Result):
    """The `branches` of the model `name` as `parameter` runs over `span`, and their `points`.

    `cycles` holds the branches of cycles, or None if they were not asked for.
    """

    name: str
    parameter: str
    span: tuple[float, float]
    infected: tuple[str, ...]
    branches: list[Branch]
    points: list[Point]
    notes: tuple[str, ...] = ()
    cycles: list[CycleBranch] | None = None
    _solve: Callable[[float], list[Cycle] | None] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_solve": None}

    def cycles_at(self, value: float) -> list[Cycle]:
        """Every cycle of the diagram at this value, solved afresh. Those with infection are first.

        A diagram that lacks its model, as one from `from_dict` does, interpolates and warns.
        """
        if self.cycles is None:
            message = "this diagram has no cycles. Make it with cycles=True"
            raise InputError(message, code=Code.MISSING, field="cycles")
        value = Option(self.parameter, float, None, "", *self.span).given(value)
        if (found := self._solve and self._solve(value)) is None:
            warn("this diagram lacks its model, so these cycles are interpolated between its own")
            found = interpolated(self.cycles, value)
        return sorted(found, key=lambda cycle: (len(cycle.absent), cycle.period))

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each equilibrium, summed over groups. `point` marks the bifurcations.

        With cycles, each has a row too, with its `period` and its ranges, as `I low` and `I high`.
        """

        def row(place: int, branch: Branch, at: int) -> Mapping[str, object]:
            value, state = branch.values[at], {k: v[at] for k, v in branch.states.items()}
            about = {"branch": place, "kind": branch.kind, "stability": branch.stability[at]}
            about["point"] = ""
            for point in (point for point in self.points if point.value == value):
                if all(np.array_equal(state[k], v, equal_nan=True) for k, v in point.state.items()):
                    about["point"] = point.kind
            levels = totals(state)
            return table_row(about, {name: value} | levels)

        def cycle_row(place: int, branch: CycleBranch, at: int) -> Mapping[str, object]:
            key = branch.values[at], branch.periods[at]
            about = {"branch": place, "kind": cycle_title(branch.kind, ())}
            about |= {"stability": branch.stability[at], "point": on_cycles.get(key, "")}
            about["period"] = key[1]
            levels = {
                f"{label} {end}": each[at, side]
                for label, each in branch.ranges.items()
                for side, end in enumerate(("low", "high"))
            }
            return table_row(about, {name: key[0]} | levels)

        name = f"{self.parameter}(0)" if self.parameter in compartments_of(self) else self.parameter
        on_cycles = {(point.value, point.period): point.kind for point in self.points}
        return [
            row(place, each, at) if isinstance(each, Branch) else cycle_row(place, each, at)
            for place, each in enumerate([*self.branches, *(self.cycles or ())])
            for at in range(len(each.values))
        ]

    def plot(self, *compartments: str, against: str | None = None) -> "Figure":
        """The diagram, of the sum of these compartments, by default the infected.

        A cycle is drawn by its least and its most. `against="r0"` puts R0 on the x axis.
        """
        return figure_of(self, compartments, against)

    def summary(self) -> str:
        name, (low, high) = self.parameter, self.span
        rounding, cycles = 1e-9 * (high - low), self.cycles or []
        points = [(p.kind, number(p.value, 9), _detail(p), describe(p.state)) for p in self.points]
        titles = [title(each.kind, each.absent) for each in self.branches]
        titles += [f"{cycle_title(k.kind, k.absent)}, {_periods(k.periods)}" for k in cycles]
        lines = [*zip(titles, [*self.branches, *cycles], strict=True)]
        branches = [
            (label + ", past a fold" * (at > 0), *stretch)
            for label, line in lines
            for at, stretch in enumerate(_stretches(line, rounding))
        ]
        ends = [
            f"At {name} = {number(line.values[side])}, the branch ({label}) {end}."
            for label, line in lines
            for side, end in zip((0, -1), line.ends, strict=False)
            if end not in PLAIN_ENDS
        ]
        none = ["No cycle was found."] if self.cycles == [] else []
        parts = (
            f"Bifurcations of {self.name}: {name} from {number(low)} to {number(high)}",
            columns(("point", name, "", "state"), points) if points else "There is no bifurcation.",
            columns(("branch", "from", "to", "stability"), branches) if branches else "",
            "\n".join([*dict.fromkeys(ends), *none, *self.notes]),
        )
        return "\n\n".join(filter(None, parts))


def restored(data: Record, again: Callable[[], Diagram]) -> Diagram:
    """A stored diagram, which calls `again` for its model if cycles are asked of it."""
    stored, again = Diagram.from_dict(data), cache(again)

    def solve(value: float) -> list[Cycle] | None:
        try:
            fresh = again()
        except Error:
            return None
        # The model's file may have changed since.
        old, new = ([np.median(k.periods) for k in each.cycles or ()] for each in (stored, fresh))
        old, new = old + [p.value for p in stored.points], new + [p.value for p in fresh.points]
        same = len(old) == len(new) and np.allclose(old, new, 1e-6, 0)
        return fresh.cycles_at(value) if same else None

    return replace(stored, _solve=solve) if stored.cycles else stored


def compartments_of(diagram: Diagram) -> list[str]:
    known = [each.states for each in diagram.branches] + [each.low for each in diagram.cycles or ()]
    return [name for name in known[0] if "." not in name] if known else []


def criticality(point: Point) -> str:
    """Of a Hopf point, or nothing if its coefficient does not tell."""
    first = point.lyapunov_coefficient
    return "" if not first else "supercritical" if first < 0 else "subcritical"


def _detail(point: Point) -> str:
    parts = [
        point.direction or criticality(point),
        point.frequency and f"ω {number(point.frequency)}",
        point.period and f"period {number(point.period)}",
    ]
    return ", ".join(map(str, filter(None, parts)))


def _periods(periods: np.ndarray) -> str:
    return "period " + " to ".join(dict.fromkeys(number(f(periods), 4) for f in (np.min, np.max)))


def _stretches(branch: Branch | CycleBranch, rounding: float) -> list[tuple[float, float, str]]:
    """The parts between a branch's turns: the range of each, and its stability from low to high."""
    values, words = branch.values, np.array(branch.stability)
    steps = np.diff(values)
    moves = np.flatnonzero(np.abs(steps) > np.minimum(rounding, 1e-9 * np.abs(values[1:])))
    turns = moves[1:][np.diff(np.sign(steps[moves])) != 0].tolist()
    found = []
    for first, last in itertools.pairwise([0, *turns, len(values) - 1]):
        # At a turn itself, the word may be that of either side.
        inner = [at for at in range(first, last + 1) if at not in turns] or [first]
        inner.sort(key=lambda at: values[at])
        runs = [
            (word, values[[*run]]) for word, run in itertools.groupby(inner, lambda at: words[at])
        ]
        said = [w for w, run in runs if w != "marginal" or np.ptp(run) > 1e3 * rounding]
        course = ", then ".join(word for word, _ in itertools.groupby(said or ["marginal"]))
        found.append((values[first : last + 1].min(), values[first : last + 1].max(), course))
    return found
