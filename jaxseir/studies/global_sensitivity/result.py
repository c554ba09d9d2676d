"""The result of `js.sobol`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.calendar import Dated, time_text, with_dates
from jaxseir.core.display import columns, number
from jaxseir.core.errors import UnknownNameError, unknown_name
from jaxseir.core.figures import figure_of
from jaxseir.core.groups import spelled
from jaxseir.core.results import Result, Summarised

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ESTIMATES = ("first", "total", "prcc", "bound")


@dataclass(frozen=True, eq=False, repr=False)
class Indices(Summarised):
    """What drives one measure, by input. For an output, each number is an array over time.

    Those of a method that was not run are empty. Intervals are 95%, as `(low, high)`.

    Attributes:
        mean: The measure's mean.
        sd: Its standard deviation.
        first: The share of its variance that an input explains alone.
        total: The share that it explains alone or with others.
        prcc: The partial rank correlation coefficient.
        prcc_p: The p-value of the t-test that this is 0.
        dgsm: The mean square derivative by the input.
        bound: The upper bound on `total` that follows from the derivatives.
    """

    mean: np.ndarray
    sd: np.ndarray
    first: dict[str, np.ndarray] = field(default_factory=dict)
    first_interval: dict[str, np.ndarray] = field(default_factory=dict)
    total: dict[str, np.ndarray] = field(default_factory=dict)
    total_interval: dict[str, np.ndarray] = field(default_factory=dict)
    prcc: dict[str, np.ndarray] = field(default_factory=dict)
    prcc_interval: dict[str, np.ndarray] = field(default_factory=dict)
    prcc_p: dict[str, np.ndarray] = field(default_factory=dict)
    dgsm: dict[str, np.ndarray] = field(default_factory=dict)
    bound: dict[str, np.ndarray] = field(default_factory=dict)
    bound_interval: dict[str, np.ndarray] = field(default_factory=dict)

    def summary(self) -> str:
        """The inputs from the strongest down. Over time, it shows when the variance is largest."""
        at, kinds = np.argmax(self.sd), self._kinds()

        def cells(name: str) -> Iterator[str]:
            for kind in kinds:
                low, high = np.reshape(getattr(self, f"{kind}_interval")[name], (2, -1))[:, at]
                value = np.ravel(getattr(self, kind)[name])[at]
                half_width = np.ceil(1000 * np.maximum(high - value, value - low)) / 1000
                yield f"{round(value, 3) + 0:6.3f} ± {half_width:.3f}"

        rows = [(name, *cells(name)) for name in self._ranking()]
        moments = f"mean {number(np.ravel(self.mean)[at])}, sd {number(np.ravel(self.sd)[at])}"
        return f"{moments}\n{columns(('', *(f' {kind}' for kind in kinds)), rows)}"

    def _kinds(self) -> list[str]:
        return [kind for kind in ESTIMATES if getattr(self, kind)]

    def _ranking(self) -> list[str]:
        strengths, at = self.total or self.bound or self.prcc, np.argmax(self.sd)
        return sorted(strengths, key=lambda name: -abs(np.ravel(strengths[name])[at]))


def _by_measure(attribute: str) -> property:
    def get(self: "Sobol") -> object:
        found = {name: getattr(each, attribute) for name, each in self.measures.items()}
        if not all(found.values()):
            raise UnknownNameError(f"there is no {attribute!r}: its method was not among `methods`")
        return found if len(found) > 1 else next(iter(found.values()))

    return property(get, doc=f"`{attribute}` by input, or with several measures by measure first.")


@dataclass(frozen=True, eq=False, repr=False)
class Sobol(Result, Dated):
    """`study["peak(I)"].total["beta"]`, or with one measure `study.total["beta"]`.

    Attributes:
        name: The model's name.
        times: The output times.
        varied: The distribution of each input.
        seed: The seed of the design.
        points: The design's points, for each method that was run.
        runs: The solves that they took.
        failed: How many of those failed.
        failures: How many failed for each reason.
        dropped: The points that were left out because one of their runs failed.
        measures: The `Indices` of each measure and output.
        start_date: The date at the time 0, if the model has one.
    """

    name: str
    times: np.ndarray | None
    varied: dict[str, str]
    seed: int
    points: dict[str, int]
    runs: int
    failed: int
    failures: dict[str, int]
    dropped: int
    measures: dict[str, Indices]
    start_date: date | None = None

    first, first_interval = _by_measure("first"), _by_measure("first_interval")
    total, total_interval = _by_measure("total"), _by_measure("total_interval")
    prcc, prcc_interval = _by_measure("prcc"), _by_measure("prcc_interval")
    prcc_p, dgsm = _by_measure("prcc_p"), _by_measure("dgsm")
    bound, bound_interval = _by_measure("bound"), _by_measure("bound_interval")

    def __getitem__(self, name: str) -> Indices:
        if name not in self.measures and (name := spelled(str(name))) not in self.measures:
            raise unknown_name("measure of this study", name, self.measures)
        return self.measures[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.measures)

    def _table(self) -> "pd.DataFrame":
        """A row for each measure and input, and over time for each time."""
        import pandas as pd

        tables = []
        for measure, indices in self.measures.items():
            for name in self.varied:
                table = {"measure": measure, "input": name, "time": self._times(measure)}
                for kind in indices._kinds():
                    low, high = getattr(indices, f"{kind}_interval")[name]
                    table |= {kind: getattr(indices, kind)[name], f"{kind}_low": low}
                    table[f"{kind}_high"] = high
                table |= {k: v[name] for k in ("prcc_p", "dgsm") if (v := getattr(indices, k))}
                tables.append(pd.DataFrame(table))
        frame = pd.concat(tables, ignore_index=True)
        return (
            frame.drop(columns="time")
            if np.isnan(frame["time"].to_numpy()).all()
            else with_dates(self.start_date, frame)
        )

    def plot(self, *measures: str) -> "Figure":
        """Bars for each measure, and curves for each output over time. By default, all."""
        return figure_of(self, *measures)

    def summary(self) -> str:
        lines = [f"Global sensitivity of {self.name}: {self.runs:,} runs, with 95% intervals"]
        for name, indices in self.measures.items():
            widest = time_text(self.start_date, self._times(name)[np.argmax(indices.sd)])
            when = f" at {widest}, where it varies most" if np.ndim(indices.sd) else ""
            lines.append(f"\n{name}{when}: {indices.summary()}")
        return "\n".join([*lines, *self._notes()])

    def _times(self, measure: str) -> np.ndarray:
        sd = self[measure].sd
        if not np.ndim(sd):
            return np.array([np.nan])
        return np.arange(len(sd)) if self.times is None else self.times

    def _notes(self) -> list[str]:
        notes = [f"{count:,} runs failed: {why}." for why, count in self.failures.items()]
        share = number(100 * self.dropped / sum(self.points.values()), 2)
        bias = (
            f"So {share}% of the design's points are left out, and the results are for the rest. "
            "The intervals do not cover that bias: keep the distributions to values that solve."
        )
        return notes and [*notes, bias]
