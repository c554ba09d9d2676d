"""The result of `js.bifurcation`."""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxseir.analysis.stability.local import describe, title
from jaxseir.core.display import columns, number
from jaxseir.core.records import plain
from jaxseir.core.results import Summarised

if TYPE_CHECKING:
    import pandas as pd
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
    """A `"transcritical"`, `"fold"` or `"hopf"` point, at this `value` and `state`.

    A transcritical point's `direction` is `"forward"` or `"backward"`, or None if no branch leaves
    it. A Hopf point's `frequency` is the angular one of the cycle that is born.
    """

    kind: str
    value: float
    state: dict[str, np.ndarray]
    direction: str | None = None
    frequency: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(Summarised):
    """The `branches` of the model `name` as `parameter` runs over `span`, and their `points`."""

    name: str
    parameter: str
    span: tuple[float, float]
    infected: tuple[str, ...]
    branches: list[Branch]
    points: list[Point]
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return plain(self)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each equilibrium, summed over groups. `point` marks the bifurcations."""
        import pandas as pd

        def table(place: int, branch: Branch) -> pd.DataFrame:
            count = len(branch.values)
            levels = {
                k: v.reshape(count, -1).sum(1) for k, v in branch.states.items() if "." not in k
            }
            value = f"{self.parameter}(0)" if self.parameter in levels else self.parameter
            levels = {value: branch.values} | levels
            kinds = np.full(count, "", object)
            for point in self.points:
                for at in np.flatnonzero(branch.values == point.value):
                    pairs = ((branch.states[k][at], level) for k, level in point.state.items())
                    if all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
                        kinds[at] = point.kind
            about = {
                "branch": place,
                "kind": branch.kind,
                "stability": branch.stability,
                "point": kinds,
            }
            return pd.DataFrame(
                {f"{k}_" if k in levels else k: v for k, v in about.items()} | levels
            )

        tables = list(itertools.starmap(table, enumerate(self.branches)))
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def plot(self, *compartments: str) -> "Figure":
        """The diagram, of the sum of these compartments, by default the infected."""
        from jaxseir.plot.bifurcation import plot_diagram

        return plot_diagram(self, compartments)

    def summary(self) -> str:
        def detail(point: Point) -> str:
            return f"ω {number(point.frequency)}" if point.frequency else point.direction or ""

        def course(branch: Branch) -> str:
            told = [word for word in branch.stability if word != "marginal"] or ["marginal"]
            words = told if "stable" in told else branch.stability
            return ", then ".join(word for word, _ in itertools.groupby(words))

        name, (low, high) = self.parameter, self.span
        points = [(p.kind, number(p.value, 9), detail(p), describe(p.state)) for p in self.points]
        branches = [
            (title(b.kind, b.absent), b.values.min(), b.values.max(), course(b))
            for b in self.branches
        ]
        parts = (
            f"Bifurcations of {self.name}: {name} from {number(low)} to {number(high)}",
            columns(("point", name, "", "state"), points) if points else "There is no bifurcation.",
            columns(("branch", "from", "to", "stability"), branches) if branches else "",
            "\n".join(self.notes),
        )
        return "\n\n".join(filter(None, parts))
