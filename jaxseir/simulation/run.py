"""The result of `js.simulate`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.calendar import Dated, Times, time_span, time_text, with_dates
from jaxseir.core.display import columns
from jaxseir.core.errors import Code, InputError, import_extra, unknown_name
from jaxseir.core.figures import figure_of
from jaxseir.core.groups import axis_names, labels_of, spelled
from jaxseir.core.records import Record, plain, revive
from jaxseir.core.results import Result
from jaxseir.model.axes import split_index
from jaxseir.simulation.parts import Part
from jaxseir.simulation.run_events import Log, as_log, event_columns, event_lines

if TYPE_CHECKING:
    import pandas as pd
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Run(Result, Dated):
    """Trajectories by name. `run["I"]` has the shape `(*batch, replicate, time, *axes)`.

    `run["I[old]"]` is a part of it, by label.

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
        axes: The axes of groups that each output and each state has.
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
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # None if the model has no triggers.
    _log: Log | None = None
    _resume: "Callable[[Times], Run] | None" = None

    def __getitem__(self, name: str) -> np.ndarray:
        return self._part(name).of(self.outputs)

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

    @property
    def events(self) -> "pd.DataFrame":
        """What was triggered: its `name`, its `kind` (`"start"`, `"end"` or `"pulse"`) and `time`.

        A batch has the columns that tell members apart too, a dated model has `date`, and a
        trigger by group has `group`.
        """
        import pandas as pd

        table = event_columns(as_log(self._log or {}), self._members())
        return with_dates(self.start_date, pd.DataFrame(table))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_resume": None}  # A model's functions may not pickle.

    def resume(self, times: Times) -> "Run":
        """Go on from the end through `times`, with the same values, outputs and options.

        Triggers and history go on too. A pulse at the end is not repeated, and flows count from it.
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
        gone = [*self.groups] if axis is None else [axis]

        def summed(arrays: dict[str, np.ndarray], leading: int) -> dict[str, np.ndarray]:
            sums = {}
            for name, array in arrays.items():
                own = axis_names(self.groups, self.axes, name, np.shape(array)[leading:]) or ()
                over = tuple(at for at, each in enumerate(own, leading) if each in gone)
                sums[name] = array.sum(over) if over else array
            return sums

        groups = {name: labels for name, labels in self.groups.items() if name not in gone}
        axes = {name: tuple(k for k in own if k in groups) for name, own in self.axes.items()}
        return replace(
            self,
            outputs=summed(self.outputs, self.ok.ndim + 1),
            final=summed(self.final, self.ok.ndim),
            groups=groups,
            axes=axes if groups else {},
            _resume=None if gone else self._resume,
        )

    def _table(self) -> "pd.DataFrame":
        """One row for each member, time and group.

        Outputs that differ in their axes get rows of their own, so that sums count nobody twice.
        Only where all else has every axis is a single number repeated for each group.
        """
        import pandas as pd

        blocks: dict[frozenset[str], list[str]] = {}
        for name in self.outputs:
            if not (axes := self._labels(name).keys()) <= self.groups.keys():
                raise InputError(
                    f"{name!r} is neither one number nor one a group, so fits no column"
                )
            blocks.setdefault(frozenset(axes), []).append(name)
        every = frozenset(self.groups)
        alike = all(np.ndim(y) == self.ok.ndim + len(every) for y in self.final.values())
        if alike and blocks.keys() <= {every, frozenset()}:
            blocks = {every: [*self.outputs]}
        frame = pd.concat([pd.DataFrame(self._rows(*block)) for block in blocks.items()])
        order = [*map(self._free, self._leading() | dict(self.groups)), *self.outputs]
        frame = frame.reset_index(drop=True).filter(order)
        return with_dates(self.start_date, frame, self._free("time"))

    def _rows(self, groups: frozenset[str], outputs: list[str]) -> dict[str, np.ndarray]:
        leading = self._leading()
        axes = leading | {axis: labels for axis, labels in self.groups.items() if axis in groups}
        shape = tuple(map(np.size, axes.values()))

        def column(array: ArrayLike, own: Sequence[str]) -> np.ndarray:
            array = np.transpose(array, np.argsort([[*axes].index(axis) for axis in own]))
            lacking = tuple(at for at, axis in enumerate(axes) if axis not in own)
            return np.broadcast_to(np.expand_dims(array, lacking), shape).ravel()

        table = {self._free(axis): column(labels, [axis]) for axis, labels in axes.items()}
        return table | {k: column(self[k], [*leading, *self._labels(k)]) for k in outputs}

    def to_xarray(self) -> "xarray.Dataset":
        """An `xarray.Dataset`, in which each output has its own axes. Needs the `xarray` extra."""
        leading, variables = self._leading(), {}
        coordinates = leading | dict(self.groups)
        for name, array in self.outputs.items():
            own = {
                f"{name}_{axis}" if isinstance(labels, range) else axis: labels
                for axis, labels in self._labels(name).items()
            }
            variables[name] = [*map(self._free, (*leading, *own))], array
            coordinates |= own
        variables.setdefault("ok", ([*map(self._free, self._members())], self.ok))
        dataset = import_extra("xarray", "xarray").Dataset(
            variables,
            {self._free(axis): np.asarray(labels) for axis, labels in coordinates.items()},
            {"model": self.name},
        )
        if self.dates is None:
            return dataset
        name, dates = "date_" if "date" in dataset else "date", self.dates.astype("datetime64[s]")
        return dataset.assign_coords({name: (self._free("time"), dates)}).set_xindex(name)

    def to_dict(self) -> Record:
        """Plain data for JSON, in which a failed number is None."""
        shown = ("name", "times", "outputs", "ok", "status", "stiff", "final", "groups", "flows")
        shown += ("stochastic", "backend", *(["axes"] if self.axes else []))
        shown += ("start_date", "dates") if self.start_date else ()
        events = {} if self._log is None else {"events": self._log}
        return plain({name: getattr(self, name) for name in shown} | events)

    @classmethod
    def from_dict(cls, data: Record) -> "Run":
        """The run that `to_dict` gave."""
        status = np.where(data["ok"], "ok", data["status"])
        messages = tuple(dict.fromkeys(["ok", *status.ravel().tolist()]))
        outcome = np.vectorize(messages.index)(status)[()]
        log = as_log(data["events"]) if "events" in data else None
        return revive(cls, data, _outcome=outcome, _messages=messages, _log=log)

    def plot(self, *outputs: str, by: str | None = None) -> "Figure":
        """The outputs over time, by default all. A large batch is drawn as a median and bands.

        Groups are summed, but for those of the axis `by`. Triggered changes are shaded.
        """
        return figure_of(self, outputs, by)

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
        if self._log is not None:
            lines += event_lines(self._log, self.ok.shape, self.start_date)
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

    def _part(self, text: str) -> Part:
        if text in self.outputs:
            return Part(text, text)
        if (name := spelled(str(text))) in self.outputs:
            return Part(text, name)
        if (name := split_index(name)[0]) not in self.outputs:
            raise unknown_name("output of this run", name, self.outputs)
        return Part.read(text, tuple(self._labels(name)), self.groups)

    def _labels(self, text: str) -> dict[str, Sequence]:
        """The labels along each axis of an output, or of a part of one."""
        part = self._part(text)
        shape = self.outputs[part.name].shape[self.ok.ndim + 1 :]
        return dict(part.kept(tuple(labels_of(self.groups, self.axes, part.name, shape).items())))

    def _members(self) -> dict[str, int]:
        batch = self.ok.ndim - self.stochastic
        names = ["member"] if batch == 1 else [f"member_{at}" for at in range(batch)]
        names += ["replicate"] if self.stochastic else []
        return dict(zip(names, self.ok.shape, strict=True))

    def _leading(self) -> dict[str, ArrayLike]:
        counted = {name: np.arange(size) for name, size in self._members().items()}
        return {**counted, "time": self.times}

    def _free(self, axis: str) -> str:
        return f"{axis}_" if axis in self.outputs else axis
