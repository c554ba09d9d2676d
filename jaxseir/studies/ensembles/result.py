"""The result of `js.ensemble`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.calendar import Dated, time_span, time_text, with_dates
from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.core.figures import figure_of
from jaxseir.core.groups import labels_of, spelled
from jaxseir.core.records import Record, plain, revive
from jaxseir.core.results import Result
from jaxseir.model.values import as_numbers
from jaxseir.studies.ensembles.conditions import Condition

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

LEVELS = (0, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 1)
SHOWN = (0.05, 0.5, 0.95)
STORED_MEMBERS = 10_000

Ranked = Callable[[str, np.ndarray], np.ndarray]
"""A quantity's values at given ranks among the members. Ranks have a row for each of its cells."""


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Result, Dated):
    """Summaries over members, of outputs at each time and of measures. Failures are left out.

    An output has the shape `(time, *axes)`, and `"sum(I)"` is `"I"` summed over its groups.

    Attributes:
        name: The model's or the scenario's name.
        times: The output times.
        n: The number of members, with those that failed.
        failed: How many failed.
        failures: How many failed for each reason.
        stiff: How many were solved again by an implicit solver.
        seed: The seed of the draws.
        sampling: `"sobol"` or `"random"`.
        varied: The distribution of each value that varies, or `"listed"`.
        groups: The labels of each axis of groups.
        flows: Which outputs are flows, and so give the amount moved since the previous time.
        levels: The levels of `quantiles`.
        means: The mean of each output and measure.
        sds: Their standard deviations.
        quantiles: Their quantiles, with an axis for `levels` in front.
        chances: The share of members that pass each of the `thresholds` asked for.
        start_date: The date at the time 0, if the model has one.
        axes: The axes of groups that each output has.
        difference: Whether it is of a scenario less its baseline.
    """

    name: str
    times: np.ndarray
    n: int
    failed: int
    failures: dict[str, int]
    stiff: int
    seed: int
    sampling: str
    varied: dict[str, str]
    groups: Mapping[str, tuple[str, ...]]
    flows: tuple[str, ...]
    levels: np.ndarray
    means: dict[str, np.ndarray]
    sds: dict[str, np.ndarray]
    quantiles: dict[str, np.ndarray]
    chances: dict[str, np.ndarray]
    start_date: date | None = None
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    difference: bool = False
    _ranked: Ranked | None = None
    _members: Callable[[], dict[str, np.ndarray]] | None = None

    def mean(self, name: str) -> np.ndarray:
        """The mean of an output over time, or of a measure."""
        return self.means[self._known(name)]

    def sd(self, name: str) -> np.ndarray:
        """The standard deviation among members."""
        return self.sds[self._known(name)]

    def quantile(self, name: str, q: ArrayLike) -> np.ndarray:
        """As `numpy.quantile` over members would give, to within 1%. `q` may be a list."""
        name, levels = self._known(name), as_levels(q)
        shape, matches = np.shape(self.means[name]), levels.reshape(-1, 1) == self.levels
        if matches.any(1).all():
            found = self.quantiles[name][matches.argmax(1)]
        elif self._ranked is None:
            raise InputError(
                f"this stored result has the quantiles {', '.join(map(number, self.levels))}. "
                "Ask for others with `quantiles` when it is run"
            )
        else:
            found = interpolated(self._ranked, name, shape, levels.ravel(), self.n - self.failed)
        return found.reshape(levels.shape + shape)[()]

    def chance(self, threshold: str) -> np.ndarray:
        """The share of members for which, say, `"peak(I) > 300"`, or `"I > 300"` at each time.

        It is exact if it was among `thresholds` or members were kept. Otherwise it is exact for
        a level within 1% of the one given.
        """
        asked = Condition.read(threshold, self.start_date)
        if str(asked) in self.chances:
            return self.chances[str(asked)]
        shape, count = np.shape(self.mean(asked.name)), self.n - self.failed
        if self._ranked is None:
            raise InputError(f"this stored result lacks {asked}. Ask for it with `thresholds`")
        # Bisect for how many members lie on the threshold's low side.
        above, low = ">" in asked.comparison, np.zeros((math.prod(shape), 1), np.int64)
        for bit in reversed(range(count.bit_length())):
            trial = np.minimum(low + 2**bit, count)
            low = np.where(asked.passed(self._ranked(asked.name, trial - 1)) != above, trial, low)
        return ((count - low if above else low) / count).reshape(shape)[()]

    def __getitem__(self, name: str) -> np.ndarray:
        """Each member's measure, varied value or, if they were kept, trajectory of an output."""
        table = self._member_columns()
        name = name if name in table else spelled(str(name))
        if np.ndim(self.means.get(name, 0)):
            if f"{name}(t)" not in table:
                raise InputError(
                    f"the trajectories of {self.n:,} members were not kept. Use mean() and "
                    "quantile(), or stream them to a file with members='members.parquet'"
                )
            return table[f"{name}(t)"].reshape(self.n, *self.means[name].shape)
        if name not in table:
            raise unknown_name("measure or varied value", name, table)
        return table[name]

    @property
    def members(self) -> "pd.DataFrame":
        """A row for each member: whether it was solved, its varied values and its measures."""
        import pandas as pd

        return pd.DataFrame(
            {k: column for k, column in self._member_columns().items() if column.ndim == 1}
        )

    def _table(self) -> "pd.DataFrame":
        """A row for each measure, threshold, and output at a time in a group."""
        import pandas as pd

        tables = []
        for name, mean in (self.means | self.chances).items():
            shape = np.shape(mean)
            output = name if name in self.means else Condition.read(name, None).name
            axes = [
                ("time", self.times),
                *labels_of(self.groups, self.axes, output, shape[1:]).items(),
            ]
            places = np.indices(shape).reshape(len(shape), np.size(mean))
            table = {k: np.take(labels, at) for (k, labels), at in zip(axes, places, strict=False)}
            table = {"output": name, **table, "mean": np.ravel(mean)}
            if name in self.means:
                bands = zip(self.levels, self.quantiles[name], strict=True)
                table["sd"] = np.ravel(self.sds[name])
                table |= {f"q{level:.10g}": np.ravel(band) for level, band in bands}
            tables.append(pd.DataFrame(table))
        frame = pd.concat(tables, ignore_index=True)
        first = [name for name in ("output", "time", *self.groups) if name in frame]
        return with_dates(
            self.start_date, frame.reindex(columns=[*dict.fromkeys([*first, *frame])])
        )

    def to_dict(self) -> Record:
        """Plain data for JSON. It holds the table of members too, if there are 10,000 or fewer."""
        data = plain(self)
        if self._members and self.n <= STORED_MEMBERS:
            data["members"] = plain({k: v for k, v in self._members().items() if v.ndim == 1})
        return data

    @classmethod
    def from_dict(cls, data: Record) -> Self:
        """The ensemble that `to_dict` gave, which knows the quantiles at its `levels` alone."""
        table = {
            name: np.array(column, object) if at == 2 else revive(np.ndarray, column)
            for at, (name, column) in enumerate(data.get("members", {}).items())
        }
        return revive(cls, data, _members=table.copy if table else None)

    def plot(self, *names: str) -> "Figure":
        """A fan chart of each output and the distribution of each measure, or of those named."""
        return figure_of(self, *names)

    def summary(self) -> str:
        lines = [f"Ensemble of {self.name}: {self._size()}"]
        lines += [f"  {name}: {source}" for name, source in self.varied.items()]
        header = ("", "mean", "sd", "5%", "median", "95%")
        lines.append(columns(header, [(label, *row) for label, row in self._rows().items()]))
        return "\n".join([*lines, *self._date_lines(), *self._chance_lines(), *self._notes()])

    def _size(self) -> str:
        span = f"{len(self.times)} times {time_span(self.start_date, self.times)}"
        drawn = set(self.varied.values()) - {"listed"}
        how = f" ({self.sampling} draws, seed {self.seed})" if drawn else ""
        return f"{self.n:,} member{'s' * (self.n != 1)}{how}, {span}"

    def _rows(self) -> dict[str, list[float]]:
        """Measures, and outputs at the last time."""
        rows = {}
        for name, mean in self.means.items():
            numbers = [mean, self.sds[name], *self.quantile(name, SHOWN)]
            if np.ndim(mean) <= 1:
                label = (
                    f"{name} at {time_text(self.start_date, self.times[-1])}"
                    if np.ndim(mean)
                    else name
                )
                rows[label] = [np.ravel(each)[-1] for each in numbers]
        return rows

    def _date_lines(self) -> list[str]:
        """The measures that are times, as dates."""
        lines = []
        for name in self.means if self.start_date and not self.difference else ():
            if name.startswith("peak_time("):
                low, median, high = (
                    time_text(self.start_date, q) for q in self.quantile(name, SHOWN)
                )
                lines.append(f"{name} is {median}" + f" (90% from {low} to {high})" * (self.n > 1))
        return lines

    def _chance_lines(self) -> list[str]:
        lines = []
        for name, chance in self.chances.items():
            line = f"Chance that {name}: {number(100 * np.max(chance), 4)}%"
            if np.ndim(chance):
                at = np.unravel_index(np.argmax(chance), np.shape(chance))[0]
                when = time_text(self.start_date, self.times[at])
                line += f" at most, {'on' if self.start_date else 'at time'} {when}"
            lines.append(line)
        return lines

    def _notes(self) -> list[str]:
        notes = [
            f"{count:,} failed and are left out: {why}" for why, count in self.failures.items()
        ]
        if self.stiff:
            notes.append(f"{self.stiff:,} proved stiff and went to an implicit solver")
        return notes

    def _known(self, name: str) -> str:
        if name not in self.means and (name := spelled(str(name))) not in self.means:
            raise unknown_name("output or measure of this ensemble", name, self.means)
        return name

    def _member_columns(self) -> dict[str, np.ndarray]:
        if self._members is None:
            raise InputError(
                f"the {self.n:,} members were not kept one by one. Stream them to a file with "
                "members='members.parquet'"
            )
        return self._members()


def as_levels(q: object) -> np.ndarray:
    levels = as_numbers("q", q, {})
    if not np.all((levels >= 0) & (levels <= 1)):
        message = f"a quantile's level must be from 0 to 1, as in 0.95, not {q!r:.40}"
        raise InputError(message, code=Code.OUT_OF_RANGE, field="q")
    return levels


def interpolated(
    ranked: Ranked, name: str, shape: tuple[int, ...], levels: np.ndarray, count: int
) -> np.ndarray:
    """Quantiles between neighbouring members, as NumPy takes them."""
    places = levels * (count - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)]).astype(np.int64)
    low, high = np.split(ranked(name, np.tile(ranks, (math.prod(shape), 1))), 2, axis=1)
    return (low + (high - low) * (places % 1)).T.reshape(len(levels), *shape)
