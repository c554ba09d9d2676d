"""The result of `js.simulate`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.calendar import Dated, Times, time_span, time_text, with_dates
from jaxseir.core.display import columns
from jaxseir.core.errors import Code, InputError, import_extra, unknown_name
from jaxseir.core.figures import figure_of
from jaxseir.core.records import Record, plain, revive
from jaxseir.core.results import Result

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Run(Result, Dated):
    """Trajectories by name. `run["I"]` has the shape `(*batch, replicate, time, *groups)`.

    Attributes:
        name: The model's name.
        times: The output times.
        outputs: The array of each output.
        final: The last state, as values. To go on from it, use `resume`.
        stiff: Which members were solved again by an implicit solver.
        groups: The labels of each axis of groups.
        flows: Which outputs are flows, and so give the amount moved since the previous time.
        stochastic: Whether the last batch axis counts replicates.
        backend: The back end that ran it.
        start_date: The date at the time 0, if the model has one.
    """

    name: str
    times: np.ndarray
    outputs: dict[str, np.ndarray]
    final: dict[str, np.ndarray]
    stiff: np.ndarray
    # Each member's place among the messages, of which the first is "ok".
    _outcome: np.ndarray
    _messages: tuple[str, ...]
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    flows: tuple[str, ...] = ()
    stochastic: bool = False
    backend: str = "xla"
    start_date: date | None = None
    _resume: "Callable[[Times], Run] | None" = None

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.outputs:
            raise unknown_name("output of this run", name, self.outputs)
        return self.outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.outputs)

    @property
    def ok(self) -> np.ndarray:
        """Whether each member was solved to the end."""
        return self._outcome == 0

    @cached_property
    def status(self) -> np.ndarray | str:
        """For each member `"ok"`, or why it failed and what to try."""
        status = np.array(self._messages, dtype=object)[self._outcome.ravel()]
        status[np.ravel(self.stiff & self.ok)] = "ok (stiff: solved again by an implicit solver)"
        return status.reshape(self._outcome.shape)[()]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_resume": None}  # A model's functions may not pickle.

    def resume(self, times: Times) -> "Run":
        """Go on from the end through `times`, with the same values, outputs and options.

        A pulse at the end is not repeated, and flows count from the end.
        """
        if self._resume is None:
            raise InputError(
                "only a run as js.simulate gave it can be resumed: this one was saved, or summed "
                "over groups. Simulate from its `final` instead",
                code=Code.UNSUPPORTED,
            )
        return self._resume(times)

    def sum_groups(self, axis: str | None = None) -> "Run":
        """The run summed over one axis of groups, or over all."""
        if axis is not None and axis not in self.groups:
            raise unknown_name("axis of groups", axis, self.groups)
        names = list(self.groups)
        gone = tuple(at - len(names) for at, name in enumerate(names) if axis in (None, name))
        return replace(
            self,
            outputs={k: v.sum(gone) if self._by_group(k) else v for k, v in self.outputs.items()},
            final={name: level.sum(gone) for name, level in self.final.items()},
            groups={k: v for k, v in self.groups.items() if axis not in (None, k)},
            _resume=None if gone else self._resume,
        )

    def _table(self) -> "pd.DataFrame":
        """One row for each member, time and group, and a column for each output."""
        import pandas as pd

        axes = self._axes()
        shape = tuple(map(len, axes.values()))
        table = {}
        for at, (axis, labels) in enumerate(axes.items()):
            spread = np.reshape(labels, [-1 if other == at else 1 for other in range(len(shape))])
            table[axis] = np.broadcast_to(spread, shape).ravel()
        for name, array in self.outputs.items():
            if array.shape != shape[: array.ndim]:
                raise InputError(
                    f"{name!r} is neither one number nor one a group, so fits no column"
                )
            spread = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
            table[name] = np.broadcast_to(spread, shape).ravel()
        return with_dates(self.start_date, pd.DataFrame(table), [*axes][self.ok.ndim])

    def to_xarray(self) -> "xarray.Dataset":
        """An `xarray.Dataset` with labelled axes. Needs the `xarray` extra."""
        axes = self._axes()
        names = list(axes)
        variables = {name: (names[: array.ndim], array) for name, array in self.outputs.items()}
        variables.setdefault("ok", (names[: self.ok.ndim], self.ok))
        coordinates = {axis: np.asarray(labels) for axis, labels in axes.items()}
        dataset = import_extra("xarray", "xarray").Dataset(
            variables, coordinates, {"model": self.name}
        )
        if self.dates is None:
            return dataset
        name, dates = "date_" if "date" in dataset else "date", self.dates.astype("datetime64[s]")
        return dataset.assign_coords({name: (names[self.ok.ndim], dates)}).set_xindex(name)

    def to_dict(self) -> Record:
        """Plain data for JSON, in which a failed number is None."""
        shown = ("name", "times", "outputs", "ok", "status", "stiff", "final", "groups", "flows")
        dated = ("start_date", "dates") if self.start_date else ()
        return plain({k: getattr(self, k) for k in (*shown, "stochastic", "backend", *dated)})

    @classmethod
    def from_dict(cls, data: Record) -> "Run":
        """The run that `to_dict` gave."""
        status = np.where(data["ok"], "ok", data["status"])
        messages = tuple(dict.fromkeys(["ok", *status.ravel().tolist()]))
        outcome = np.vectorize(messages.index)(status)[()]
        return revive(cls, data, _outcome=outcome, _messages=messages)

    def plot(self, *outputs: str) -> "Figure":
        """The outputs over time, by default all. A large batch is drawn as a median and bands."""
        return figure_of(self, outputs)

    def summary(self) -> str:
        span = f"{len(self.times)} times {time_span(self.start_date, self.times)}"
        lines = [f"Run of {self.name}: {span}"]
        if self.ok.ndim:
            lines[0] += f", {self.ok.size:,} members {self.ok.shape}"
        if self.groups:
            lines.append(f"Summed here over {' and '.join(self.groups)}")
        if self.ok.any():
            lines += ["Means over members:"] if self.ok.ndim else []
            rows = [self._row(name) for name in self.outputs]
            lines.append(
                columns(
                    ("output", "first", "last", "highest", "on" if self.start_date else "at time"),
                    rows,
                )
            )
        if self.stiff.any():
            lines.append(f"{np.sum(self.stiff):,} proved stiff and went to an implicit solver")
        return "\n".join([*lines, *self._failures()])

    def _failures(self) -> list[str]:
        if len(self._messages) == 1:
            return []
        counts = np.bincount(self._outcome.ravel(), minlength=len(self._messages))
        pairs = zip(counts[1:], self._messages[1:], strict=True)
        return [f"{count:,} failed: {message}" for count, message in pairs if count]

    def _row(self, name: str) -> tuple[object, ...]:
        curves = self[name].reshape(self.ok.size, len(self.times), -1)
        curve = curves.mean(0, where=np.reshape(self.ok, (-1, 1, 1))).sum(-1)
        top = self.times[curve.argmax()]
        return (
            name,
            curve[0],
            curve[-1],
            curve.max(),
            time_text(self.start_date, top) if self.start_date else top,
        )

    def _by_group(self, name: str) -> bool:
        return self[name].ndim > self.ok.ndim + 1

    def _axes(self) -> dict[str, np.ndarray | tuple[str, ...]]:
        batch = self.ok.ndim - self.stochastic
        names = ["member"] if batch == 1 else [f"member_{at}" for at in range(batch)]
        names += ["replicate"] if self.stochastic else []
        counted = {name: np.arange(size) for name, size in zip(names, self.ok.shape, strict=True)}
        axes = {**counted, "time": self.times, **self.groups}
        return {f"{k}_" if k in self.outputs else k: labels for k, labels in axes.items()}
