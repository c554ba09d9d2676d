"""The result of `js.sensitivity`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.calendar import Dated, time_text, with_dates
from jaxseir.core.display import columns
from jaxseir.core.errors import unknown_name
from jaxseir.core.figures import figure_of
from jaxseir.core.groups import labels_of, spelled
from jaxseir.core.records import Record, plain, revive
from jaxseir.core.results import Result
from jaxseir.model.layout import entry_labels
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import resolved
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.parts import axes_by_name, groups_of
from jaxseir.studies.local_sensitivity.checks import checked, failures
from jaxseir.studies.local_sensitivity.study import Study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result, Dated):
    """Derivatives by name. Each has the axes `(*batch, time, *axes, *the value's own)`.

    A measure, R0 and an endemic level have no time axis, and are summed over groups.

    Attributes:
        name: The model's name.
        times: The output times, if there are any.
        values: What is differentiated by, and where it stands.
        outputs: Each result that was asked for.
        derivatives: `derivatives[of][by]` for those results.
        status: For each member `"ok"`, or why it failed.
        mode: `"forward"` or `"reverse"`: how the run was differentiated.
        groups: The labels of each axis of groups.
        over_time: Which results have a time axis.
        initial: Which of `values` are initial values.
        start_date: The date at the time 0, if the model has one.
        axes: The axes of groups that each output and each value has.
    """

    name: str
    times: np.ndarray | None
    values: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]
    derivatives: dict[str, dict[str, np.ndarray]]
    status: np.ndarray | str
    mode: str
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    over_time: tuple[str, ...] = ()
    initial: tuple[str, ...] = ()
    start_date: date | None = None
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    _study: Study | None = None
    _later: dict[str, "Sensitivity"] = field(default_factory=dict)

    @property
    def ok(self) -> np.ndarray:
        """Whether each member has every result that was asked for."""
        return (np.asarray(self.status, object) == "ok")[()]

    def __getitem__(self, of: str) -> np.ndarray:
        source, of = self._holding(of)
        return source.outputs[of]

    def derivative(self, of: str, by: str) -> np.ndarray:
        """How much `of` changes for each unit of `by`."""
        if by not in self.values:
            raise unknown_name("value among this study's `by`:", by, self.values)
        source, of = self._holding(of)
        return source.derivatives[of][by]

    def elasticity(self, of: str, by: str) -> np.ndarray:
        """The percentage by which `of` changes for 1% of `by`. It is NaN where `of` is 0."""
        derivative, result, value = self.derivative(of, by), self[of], self.values[by]
        batch, own = np.shape(self.status), np.shape(value)[np.ndim(self.status) :]
        value = np.reshape(value, batch + (1,) * (np.ndim(result) - len(batch)) + own)
        result = np.reshape(result, np.shape(result) + (1,) * len(own))
        return (derivative * value / _nonzero(result))[()] + 0.0

    def to_dict(self) -> Record:
        """Plain data for JSON, in which a failed number is None."""
        ratios = {of: {by: self.elasticity(of, by) for by in self.values} for of in self.outputs}
        return super().to_dict() | plain({"elasticities": ratios, "ok": self.ok})

    @classmethod
    def from_dict(cls, data: Record) -> "Sensitivity":
        """The result that `to_dict` gave. It holds only what was asked for then."""
        numbers = {name: entry for name, entry in data.items() if name != "status"}
        return revive(cls, numbers, status=np.array(data["status"], object)[()])

    def _table(self) -> "pd.DataFrame":
        """A tidy table: a row for each member, result, time and value."""
        import pandas as pd

        tables, batch = [], np.ndim(self.status)
        for of, result in self.outputs.items():
            timed = of in self.over_time
            for by, value in self.values.items():
                axes = {
                    "member": np.arange(np.size(self.status)),
                    "time": self.times if timed else [np.nan],
                    "of": self._entries(of, np.shape(result)[batch + timed :]),
                    "by": self._entries(by, np.shape(value)[batch:]),
                }
                index = pd.MultiIndex.from_product([*axes.values()], names=[*axes])
                table = index.to_frame(index=False)
                table["value"] = np.repeat(result, len(axes["by"]))
                table["derivative"] = np.ravel(self.derivative(of, by))
                table["elasticity"] = np.ravel(self.elasticity(of, by))
                tables.append(table)
        unused = ["member"] * (not batch) + ["time"] * (not self.over_time)
        return with_dates(
            self.start_date, pd.concat(tables, ignore_index=True).drop(columns=unused)
        )

    def _entries(self, name: str, shape: tuple[int, ...]) -> list[str]:
        return entry_labels(name, shape, labels_of(self.groups, self.axes, name, shape))

    def plot(self, *of: str) -> "Figure":
        """A tornado of elasticities for each measure, and curves for each output over time."""
        return figure_of(self, of or tuple(self.outputs))

    def summary(self) -> str:
        count, good = np.size(self.status), np.ravel(self.ok)
        lines = [f"Sensitivity of {self.name}"]
        lines[0] += f", {count:,} members {np.shape(self.status)}" if np.ndim(self.status) else ""
        if good.any():
            lines.append("Elasticities: the % change in each result for 1% more of each value")
            if self.times is not None:
                what = (
                    "Outputs are shown at the last time," if self.over_time else "The run ends at"
                )
                lines.append(f"{what} {time_text(self.start_date, self.times[-1])}")
            lines += ["Medians over members"] if np.ndim(self.status) else []
            whole = any(np.ndim(value) > np.ndim(self.status) for value in self.values.values())
            lines += ["Groups are summed, and arrays scaled as a whole"] if whole else []
            lines += ["", self._elasticities(good)]
        return "\n".join([*lines, *failures(np.ravel(self.status))])

    def _elasticities(self, good: np.ndarray) -> str:
        def middle(numbers: np.ndarray) -> float:
            return float(np.median(numbers[good]))

        overall = [self._overall(of) for of in self.outputs]
        rows: list[list[object]] = [["(the result)", None, *(middle(a[:, -1]) for a, _ in overall)]]
        for by, value in self.values.items():
            ratios = [middle(changes[by][:, -1] / _nonzero(a[:, -1])) for a, changes in overall]
            level = middle(np.ravel(value)) if np.ndim(value) == np.ndim(self.status) else None
            rows.append([by, level, *(None if np.isnan(r) else round(r, 6) for r in ratios)])
        return columns(("by", "value", *self.outputs), rows)

    def _overall(self, of: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """By member and time: a result summed over groups, and its change for 100% of a value."""
        source, of = self._holding(of)
        count = np.size(self.status)
        times = len(self.times) if self.times is not None and of in source.over_time else 1
        result = np.reshape(self[of], (count, times, -1))
        changes = {
            by: np.einsum(
                "mtgv,mv->mt",
                np.reshape(self.derivative(of, by), (*result.shape, -1)),
                np.reshape(value, (count, -1)),
            )
            for by, value in self.values.items()
        }
        return result.sum(-1), changes

    def _holding(self, of: str) -> tuple["Sensitivity", str]:
        """Where a result is held, and its name there. One not yet asked for is worked out now."""
        if of not in self.outputs and self._study is not None:
            of = self._study.spelled(str(of))
            if of not in self.outputs:
                if of not in self._later:
                    self._later[of] = answer(self._study, [of])
                return self._later[of], of
        if of not in self.outputs and (of := spelled(str(of))) not in self.outputs:
            raise unknown_name("result of this study", of, self.outputs)
        return self, of


def answer(study: Study, names: Sequence[str]) -> Sensitivity:
    """A failure raises, or in a batch warns."""
    model, batch, asked = study.model, study.batch, study.sort(names)
    found, order = checked(study, asked), dict.fromkeys(map(study.spelled, names))

    def shaped(arrays: Arrays) -> Arrays:
        return {name: batch.unflatten(array)[()] for name, array in arrays.items()}

    return Sensitivity(
        name=model.name,
        times=study.times,
        values=shaped(resolved(model, batch, study.by)),
        outputs=shaped({name: found.results[name] for name in order}),
        derivatives={name: shaped(found.derivatives[name]) for name in order},
        status=batch.unflatten(found.status)[()],
        mode=found.mode,
        groups=groups_of(model),
        over_time=asked.outputs,
        initial=tuple(name for name in study.by if name in layout_of(model).states),
        start_date=model.start_date,
        axes=axes_by_name(model, [*asked.outputs, *study.by]),
        _study=study,
    )


def _nonzero(array: np.ndarray) -> np.ndarray:
    return np.where(array == 0, np.nan, array)
