"""The result of `js.compare`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from jaxseir.core.display import columns, number
from jaxseir.core.errors import unknown_name
from jaxseir.core.figures import figure_of
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.studies.ensembles.result import Ensemble

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """Scenarios on the same members. `comparison["baseline"]` is one scenario's ensemble.

    Attributes:
        scenarios: The ensemble of each scenario, with the baseline first.
        differences: For each of the others, the ensemble of its members less the baseline's.
    """

    scenarios: dict[str, Ensemble]
    differences: dict[str, Ensemble]

    def __getitem__(self, name: str) -> Ensemble:
        if name not in self.scenarios:
            raise unknown_name("scenario", name, self.scenarios)
        return self.scenarios[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scenarios)

    def difference(self, name: str) -> Ensemble:
        """A scenario less the baseline, member by member. Any scenario may be named `baseline`."""
        if name not in self.differences:
            raise unknown_name("scenario", name, self.differences)
        return self.differences[name]

    @property
    def failed(self) -> int:
        """The members that failed in any scenario. They are left out of all."""
        return self._baseline.failed

    def _table(self) -> "pd.DataFrame":
        """The tables of the scenarios and of the differences, one under another."""
        import pandas as pd

        studies = [*self.scenarios.values(), *self.differences.values()]
        tables = [study.to_frame() for study in studies]
        for table, study in zip(tables, studies, strict=True):
            table.insert(0, "scenario_" if "scenario" in table else "scenario", study.name)
        return pd.concat(tables, ignore_index=True)

    def to_dict(self) -> Record:
        """Plain data for JSON, with the members that each ensemble stores."""
        parts = {"scenarios": self.scenarios, "differences": self.differences}
        return {part: {k: v.to_dict() for k, v in each.items()} for part, each in parts.items()}

    @classmethod
    def from_dict(cls, data: Record) -> Self:
        """The comparison that `to_dict` gave."""
        parts = data["scenarios"], data["differences"]
        return cls(*({k: Ensemble.from_dict(v) for k, v in part.items()} for part in parts))

    def plot(self, *names: str) -> "Figure":
        """The scenarios' fan charts and measures, one over another."""
        return figure_of(self, *names)

    def summary(self) -> str:
        base = self._baseline
        lines = [f"{len(self.scenarios)} scenarios on the same {base._size()}"]
        changes = {name: study._rows() for name, study in self.differences.items()}
        means = {name: study._rows() for name, study in self.scenarios.items()}
        rows = []
        for label, (mean, *_) in base._rows().items():
            rows.append((label, base.name, mean, *[None] * 4))
            for name, difference in self.differences.items():
                change, _, low, _, high = changes[name][label]
                lower = difference.chances.get(f"{label} < 0")
                share = None if lower is None else f"{number(100 * lower, 4)}%"
                rows.append(("", name, means[name][label][0], change, low, high, share))
        header = ("", "scenario", "mean", "mean change", "90% from", "to", "lower in")
        if base.n == 1:
            header, rows = ("", "scenario", "value", "change"), [row[:4] for row in rows]
        lines.append(columns(header, rows))
        for name, study in self.scenarios.items():
            lines += [f"{name}: {line}" for line in (*study._date_lines(), *study._chance_lines())]
        return "\n".join([*lines, *base._notes()])

    @property
    def _baseline(self) -> Ensemble:
        return next(iter(self.scenarios.values()))
