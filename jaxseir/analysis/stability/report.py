"""The result of `js.analyze`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.stability.local import Equilibrium, describe, table_row, totals
from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError
from jaxseir.core.figures import figure_of
from jaxseir.core.records import Record
from jaxseir.core.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_LIMITS_SHOWN = 6


def _no_model() -> Region:
    raise InputError(
        "this report was stored without its model, so cannot be drawn", code=Code.MISSING
    )


@dataclass(frozen=True, eq=False)
class DiseaseFreeCycle:
    """One `period` without infection: `states` at `times`, and its Floquet `multipliers`."""

    period: float
    times: np.ndarray
    states: dict[str, np.ndarray]
    multipliers: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """R0, equilibria and their stability. What does not apply to a model is None.

    Attributes:
        name: The model's name.
        equilibria: The disease-free state first, then by rising infection.
        variables: The rows and columns of the Jacobians.
        core: The variables that bear on the infected.
        region: The `(low, high)` of each sum, within which the search stayed.
        conserved: The totals that never change, and their values.
        r0: The basic reproduction number, or the periodic threshold.
        disease_free: The state that R0 was taken at.
        growth_rate: The rate at which a few infections grow there.
        doubling_time: The time in which they double, if they grow.
        final_size: In a closed outbreak, all who are ever infected, the first cases included.
        attack_rate: The same, as a share of the initial population. Of several populations, both
            are those of the first whose susceptibles are not replaced: the hosts.
        attack_rates: The infections per person in each population, by its compartments.
        final_state: Where a closed outbreak ends.
        cycle: The disease-free cycle of a periodic model, or of one that oscillates by itself.
        at: The time at which a model that depends on time was taken.
        hypotheses: For an incidence βSI/f(I), whether H1 and H2 hold.
        zeta: The I at which I/f(I) peaks.
        notes: What to know in reading the rest.
    """

    name: str
    equilibria: list[Equilibrium]
    variables: tuple[str, ...]
    core: tuple[str, ...]
    region: dict[str, tuple[float, float]]
    conserved: dict[str, float]
    r0: float | None = None
    disease_free: dict[str, np.ndarray] | None = None
    growth_rate: float | None = None
    doubling_time: float | None = None
    final_size: float | None = None
    attack_rate: float | None = None
    final_state: dict[str, np.ndarray] | None = None
    cycle: DiseaseFreeCycle | None = None
    at: float | None = None
    hypotheses: dict[str, bool] | None = None
    zeta: float | None = None
    notes: tuple[str, ...] = ()
    attack_rates: dict[str, float] | None = None
    # Pictures need trajectories, and so the model, which a stored report loads only when asked.
    _region: Callable[[], Region] = field(default=_no_model, kw_only=True)

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each equilibrium, with compartments summed over groups."""

        def row(point: Equilibrium) -> Mapping[str, object]:
            leading = point.eigenvalues[0] if len(point.eigenvalues) else 0j
            about = {"kind": point.kind, "stability": point.stability}
            about |= {"global_stability": point.global_stability, "r0": self.r0}
            about |= {"leading_real": leading.real, "leading_imag": leading.imag}
            return table_row(about, totals(point.state))

        return list(map(row, self.equilibria))

    def plot(self, *compartments: str) -> "Figure":
        """Time series and a phase portrait, or the portrait of two or three `compartments`."""
        return figure_of(self, self._region(), compartments)

    def summary(self) -> str:
        when = "" if self.at is None else f" at t = {self.at:g}"
        parts = [f"Analysis of {self.name}{when}{columns(('', ''), self._facts())}"]
        parts += [point.summary() for point in self.equilibria] or ["No equilibrium was found."]
        return "\n\n".join([*parts, "\n".join(self.notes)]).rstrip()

    def _facts(self) -> list[tuple[str, str]]:
        numbers = {
            "periodic R0" if self.cycle else "R0": self.r0,
            "growth rate": self.growth_rate,
            "doubling time": self.doubling_time,
            "final size": self.final_size,
            "attack rate": self.attack_rate,
            "period": self.cycle.period if self.cycle else None,
        }
        facts = {label: number(value) for label, value in numbers.items() if value is not None}
        if len(self.attack_rates or ()) > 1:
            shares = (self.attack_rates or {}).items()
            facts["by population"] = _few([f"{k}: {number(v)}" for k, v in shares])
        if self.final_state:
            least = 1e-12 * max(totals(self.final_state).values())
            ends = {k: np.where(np.abs(v) > least, v, 0) for k, v in self.final_state.items()}
            facts["ends at"] = f"{describe(ends)}, one of many states without infection"
        if self.cycle:
            facts["multipliers"] = ", ".join(map(number, self.cycle.multipliers[:8]))
        if self.disease_free:
            facts["taken at"] = describe(self.disease_free)
        if self.hypotheses:
            said = [f"{k} {'holds' if v else 'fails'}" for k, v in self.hypotheses.items()]
            said += [] if self.zeta is None else [f"ζ = {number(self.zeta)}"]
            facts["f(I), on a grid"] = ", ".join(said)
        facts["region"] = describe_region(self.region)
        if self.conserved:
            facts["conserved"] = _few([f"{k} = {number(v)}" for k, v in self.conserved.items()])
        if any(point.core_routh_hurwitz is not None for point in self.equilibria):
            facts["core"] = ", ".join(self.core)
        return [(f"  {label}", text) for label, text in facts.items()]


def restored(data: Record, again: Callable[[], Analysis]) -> Analysis:
    """A stored report, which calls `again` for its model if it is drawn."""
    return replace(Analysis.from_dict(data), _region=lambda: again()._region())


def describe_region(region: dict[str, tuple[float, float]]) -> str:
    return _few([f"{number(low)} ≤ {k} ≤ {number(high)}" for k, (low, high) in region.items()])


def _few(texts: list[str]) -> str:
    return "; ".join(texts[:_LIMITS_SHOWN]) + "; ..." * (len(texts) > _LIMITS_SHOWN)
