"""Cycles as users get them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import root_scalar

from jaxseir.analysis.stability.local import title
from jaxseir.core.display import columns, number
from jaxseir.core.results import Summarised

_MULTIPLIERS_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class Cycle(Summarised):
    """One periodic orbit.

    Attributes:
        kind: `"endemic"` or `"disease-free"`, or `"cycle"` if nobody is named as infected.
        value: Of the parameter that varies.
        period: In the model's unit of time. With seasons or pulses, a whole number of theirs.
        multipliers: Floquet's, largest first, without the 1 of a shift along the cycle or of a
            conserved total. One below 1e-6 has fewer right digits, and one below 1e-11 of the
            largest is lost in rounding, and given as 0.
        stability: `"stable"`, `"unstable"`, or `"marginal"` if the largest is too near 1 to tell.
        stable: Whether that word is `"stable"`.
        low: The least of each compartment, in each group.
        high: The most.
        absent: The infected compartments that are empty.
        state: A point on the cycle, as values to simulate from. With seasons or pulses it is that
            of the time `at`, after any pulse of that instant.
        times: Of one period from there. They are closest where the cycle is sharpest.
        states: The compartments at those times.
    """

    kind: str
    value: float
    period: float
    multipliers: np.ndarray
    stability: str
    stable: bool
    low: dict[str, np.ndarray]
    high: dict[str, np.ndarray]
    absent: tuple[str, ...] = ()
    state: dict[str, np.ndarray] | None = None
    times: np.ndarray | None = None
    states: dict[str, np.ndarray] | None = None

    def summary(self) -> str:
        some = [each for each in self.multipliers if each.imag >= 0]
        shown = ", ".join(number(each).replace(" + ", " ± ") for each in some[:_MULTIPLIERS_SHOWN])
        rows = [("  multipliers", shown + ", ..." * (len(some) > _MULTIPLIERS_SHOWN))]
        rows += [
            (f"  {name}", f"{number(np.min(low))} to {number(np.max(self.high[name]))}")
            for name, low in self.low.items()
        ]
        heading = f"{cycle_title(self.kind, self.absent)} of period {number(self.period)}"
        return f"{heading}: {self.stability}{columns(('', ''), rows)}"


@dataclass(frozen=True, eq=False)
class CycleBranch:
    """Cycles of one `kind`, in order along their branch. Each array has a row for each.

    The fields are those of `Cycle`. `ranges` holds the least and the most, as two columns, of each
    compartment's sum over groups, and of all the infected together, as under `"E + I"`. `ends`
    says why the branch ends, at its first cycle and at its last.
    """

    kind: str
    values: np.ndarray
    periods: np.ndarray
    multipliers: np.ndarray
    stability: tuple[str, ...]
    stable: np.ndarray
    low: dict[str, np.ndarray]
    high: dict[str, np.ndarray]
    ranges: dict[str, np.ndarray]
    absent: tuple[str, ...]
    ends: tuple[str, ...]
    r0: np.ndarray | None = None


def cycle_title(kind: str, absent: tuple[str, ...]) -> str:
    return kind if kind == "cycle" else title(kind, absent).replace(kind, f"{kind} cycle", 1)


def interpolated(branches: Sequence[CycleBranch], value: float) -> list[Cycle]:
    """Between the cycles that were stored."""
    return [
        _between(branch, value, int(at))
        for branch in branches
        for gaps in [branch.values - value]
        for at in np.flatnonzero((gaps == 0) | (gaps * np.append(gaps[1:], 0) < 0))
    ]


def _between(branch: CycleBranch, value: float, at: int) -> Cycle:
    """By monotone cubics in the arclength, which stay smooth round a fold."""
    shape = np.column_stack([branch.values, branch.periods, *branch.ranges.values()])
    steps = np.linalg.norm(np.diff(shape / (np.ptp(shape, 0) + 1e-300), axis=0), axis=1)
    arc = np.append(0, np.cumsum(steps + 1e-12))
    rows, where = [at, at + (branch.values[at] != value)], arc[at]

    def cubic(array: np.ndarray, place: float) -> np.ndarray:
        return PchipInterpolator(arc, array)(place)[()] if len(arc) > 1 else array[0]

    if rows[1] > at:
        where = root_scalar(lambda s: cubic(branch.values, s) - value, bracket=(*arc[rows],)).root
    share = (where - arc[at]) / (np.ptp(arc[rows]) or 1)
    # Multipliers change places, and may be infinite, so they get a straight line.
    multipliers = np.array([1 - share, share]) @ branch.multipliers[rows]
    word = min((branch.stability[row] for row in rows), key="marginal".__eq__)
    low, high = (
        {k: cubic(v, where) for k, v in each.items()} for each in (branch.low, branch.high)
    )
    about = branch.kind, value, float(cubic(branch.periods, where)), multipliers
    return Cycle(*about, word, word == "stable", low, high, branch.absent)
