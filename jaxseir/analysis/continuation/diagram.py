"""The result of `js.bifurcation`."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analysis.stability.local import describe, table_row, title, totals
from jaxseir.core.display import columns, number
from jaxseir.core.figures import figure_of
from jaxseir.core.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria of one `kind`, in order along the curve: their `values` and `states`.

    `stability` has a word for each, and `stable` is whether that word is `"stable"`. `growth` is
    the largest real part of an eigenvalue. `absent` names the infected that are empty all along.
    """

    kind: str
    values: np.ndarray
    states: dict[str, np.ndarray]
    stable: np.ndarray
    stability: tuple[str, ...]
    growth: np.ndarray
    absent: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Point:
    """A `"transcritical"`, `"pitchfork"`, `"fold"` or `"hopf"` point, at this `value` and `state`.

    Where branches meet, `direction` is `"forward"` or `"backward"`, or None if no branch leaves
    the point. A Hopf point's `frequency` is the angular one of the cycle that is born.
    """

    kind: str
    value: float
    state: dict[str, np.ndarray]
    direction: str | None = None
    frequency: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Result):
    """The `branches` of the model `name` as `parameter` runs over `span`, and their `points`."""

    name: str
    parameter: str
    span: tuple[float, float]
    infected: tuple[str, ...]
    branches: list[Branch]
    points: list[Point]
    notes: tuple[str, ...] = ()

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each equilibrium, summed over groups. `point` marks the bifurcations."""

        def row(place: int, branch: Branch, at: int) -> Mapping[str, object]:
            value, state = branch.values[at], {k: v[at] for k, v in branch.states.items()}
            about = {"branch": place, "kind": branch.kind, "stability": branch.stability[at]}
            about["point"] = ""
            for point in (point for point in self.points if point.value == value):
                if all(np.array_equal(state[k], v, equal_nan=True) for k, v in point.state.items()):
                    about["point"] = point.kind
            levels = totals(state)
            name = f"{self.parameter}(0)" if self.parameter in levels else self.parameter
            return table_row(about, {name: value} | levels)

        branches = enumerate(self.branches)
        return [row(place, each, at) for place, each in branches for at in range(len(each.values))]

    def plot(self, *compartments: str) -> "Figure":
        """The diagram, of the sum of these compartments, by default the infected."""
        return figure_of(self, compartments)

    def summary(self) -> str:
        def detail(point: Point) -> str:
            return f"ω {number(point.frequency)}" if point.frequency else point.direction or ""

        name, (low, high) = self.parameter, self.span
        points = [(p.kind, number(p.value, 9), detail(p), describe(p.state)) for p in self.points]
        branches = [
            (title(b.kind, b.absent) + ", past a fold" * (at > 0), *stretch)
            for b in self.branches
            for at, stretch in enumerate(_stretches(b, 1e-9 * (high - low)))
        ]
        parts = (
            f"Bifurcations of {self.name}: {name} from {number(low)} to {number(high)}",
            columns(("point", name, "", "state"), points) if points else "There is no bifurcation.",
            columns(("branch", "from", "to", "stability"), branches) if branches else "",
            "\n".join(self.notes),
        )
        return "\n\n".join(filter(None, parts))


def _stretches(branch: Branch, rounding: float) -> list[tuple[float, float, str]]:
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
