"""Cycles as users get them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
    """On straight lines between the cycles that were stored."""
    found = []
    for branch in branches:
        gaps = branch.values - value
        for at in np.flatnonzero((gaps == 0) | (gaps * np.append(gaps[1:], 0) < 0)):
            share = gaps[at] and gaps[at] / (gaps[at] - gaps[at + 1])
            rows, weights = [at, at + bool(share)], np.array([1 - share, share])

            def blend(array: np.ndarray) -> np.ndarray:
                return np.tensordot(weights, array[rows], 1)[()]  # noqa: B023

            words = sorted((branch.stability[row] for row in rows), key="marginal".__eq__)
            low, high = (
                {k: blend(v) for k, v in each.items()} for each in (branch.low, branch.high)
            )
            about = branch.kind, value, float(blend(branch.periods)), blend(branch.multipliers)
            found.append(Cycle(*about, words[0], words[0] == "stable", low, high, branch.absent))
    return found
