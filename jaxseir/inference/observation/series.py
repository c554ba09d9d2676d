"""A user's data, and the rows that a fit compares with the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import date
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field, unknown_name
from jaxseir.data.series.counts import Counts, as_times
from jaxseir.formats.distributions import as_distribution
from jaxseir.model.dynamics import output_shape
from jaxseir.model.layout import Shape
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.simulation.saving import as_outputs
from jaxseir.stats.families import Family, as_family
from jaxseir.stats.scales import Array

MAX_ROWS = 100_000
MAX_LAGS = 400


@dataclass(frozen=True)
class Series:
    """Data, with whatever sets it apart from the other series of a fit.

    Attributes:
        counts: `Counts`, a pandas series, or an array of values for the times 1, 2, 3...
        output: The flow, compartment or definition that was observed. By default, the series' name.
        likelihood: `"negbin"`, `"poisson"`, `"normal"` or `"lognormal"`. By default, the fit's.
        delay: From event to report: a time, a distribution such as `"gamma(mean=5, sd=2)"`, or
            the probabilities of a delay of 0, 1, 2... By default, the fit's.
        group: The label of the group that was observed, or several to be summed. By default all
            are summed, unless the counts have a column for each.
    """

    counts: Any
    _: KW_ONLY
    output: str | None = None
    likelihood: str | None = None
    delay: object = None
    group: str | Sequence[str] | None = None


class Clock(NamedTuple):
    """Times as numbers. Dates become days since `origin`, the date of the first row."""

    origin: np.datetime64 | None

    def numbers(self, times: Array) -> np.ndarray:
        return np.asarray(times if self.origin is None else times - self.origin).astype(float)

    def shown(self, numbers: np.ndarray | float) -> np.ndarray:
        """As the user's kind of time."""
        if self.origin is None:
            return np.asarray(numbers, float)[()]
        return self.origin + np.round(numbers).astype("m8[D]")

    def read(self, time: object, what: str) -> float:
        """A date or a number. Beside dates, a number counts days from the first row."""
        if isinstance(time, str | date | np.datetime64):
            try:
                time = as_times([time])[0]
            except DataError:
                raise InputError(
                    f"{what} must be a time, as in 12 or 2020-03-01: {time!r:.40}"
                ) from None
            if isinstance(time, np.datetime64):
                if self.origin is None:
                    raise InputError(f"{what} is a date, but the data's times are numbers")
                return float(self.numbers(time))
        if not isinstance(time, int | float | np.number) or not math.isfinite(time):
            raise InputError(f"{what} must be a date or a finite number, not {time!r:.40}")
        return float(time)

    def words(self, number: float) -> str:
        return f"t = {number:g}" if self.origin is None else str(self.shown(number))


@dataclass(frozen=True)
class Rows:
    """One series, ready to be compared.

    Attributes:
        begins: Where each row's period begins, which is -inf for all that came before.
        y: A row for each time and a column for each group that was observed.
        mix: For each column, how much of each of the output's groups it holds.
        lags: The reporting delays, which have the probabilities `probabilities`.
        flow: Whether the output is an amount moved, as against a level.
        level: Whether a row is a level, as against what happened in a period.
    """

    name: str
    output: str
    family: Family
    begins: np.ndarray
    ends: np.ndarray
    y: np.ndarray
    spacing: float
    mix: np.ndarray
    flow: bool
    level: bool
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    lags: np.ndarray = field(default_factory=lambda: np.zeros(1))
    probabilities: np.ndarray = field(default_factory=lambda: np.ones(1))

    @property
    def least_lag(self) -> float:
        return self.lags[np.argmax(self.probabilities > 0)]

    def at(self, ends: np.ndarray) -> "Rows":
        """Rows of the usual period, with no values, that end at these times."""
        blank = np.full((len(ends), self.y.shape[1]), np.nan)
        return replace(self, begins=ends - self.spacing, ends=ends, y=blank)


def as_series(data: object, likelihood: str, delay: object) -> dict[str, Series]:
    """Each series in full, with the fit's options where it has none of its own."""
    if not isinstance(data, Mapping) or not data:
        raise InputError(
            "data must map what was observed to its counts, as in {'onset': counts}. Name a flow "
            "for new cases, or a compartment for a level",
            code=Code.WRONG_TYPE,
            field="data",
        )
    full = {}
    for name, given in data.items():
        series = given if isinstance(given, Series) else Series(given)
        with in_field(f"data.{name}"):
            counts = _as_counts(series.counts, str(name))
        full[str(name)] = Series(
            counts,
            output=series.output or str(name),
            likelihood=as_family(series.likelihood or likelihood).name,
            delay=delay if series.delay is None else series.delay,
            group=series.group,
        )
    return full


@in_field("data")
def clock_of(series: Mapping[str, Series]) -> Clock:
    firsts = [each.counts.times[0] for each in series.values() if each.counts.dated]
    if firsts and len(firsts) < len(series):
        raise DataError("some series have dates and others have numbers as times. Use one kind")
    return Clock(min(firsts, default=None))


def as_rows(model: Model, name: str, series: Series, clock: Clock) -> Rows:
    lags, probabilities = delays(series)
    with in_field(f"data.{name}"):
        return replace(
            _undelayed(model, name, series, clock), lags=lags, probabilities=probabilities
        )


def _undelayed(model: Model, name: str, series: Series, clock: Clock) -> Rows:
    counts, family = series.counts, as_family(series.likelihood)
    (output,) = as_outputs(model, series.output)
    flow = output in layout_of(model).flows
    _check_kind(model, output, counts.kind, flow)
    level = not flow and counts.kind != "cumulative"
    if level or (family.signed and counts.kind != "cumulative"):
        known = ~np.isnan(counts.values.reshape(len(counts), -1)).all(1)
        if not known.any():
            raise DataError(f"every value of {name!r} is missing")
        ends, y, notes = clock.numbers(counts.times[known]), counts.values[known], ()
        begins = ends - counts.spacing
        if not level:
            # Noise that is normal may go below zero, which is then no correction to repair.
            periods = replace(counts, values=np.abs(counts.values)).periods()
            begins, ends = clock.numbers(periods.begins), clock.numbers(periods.ends)
            notes = periods.notes
    else:
        begins, ends, y, notes = counts.periods()
        begins, ends = clock.numbers(begins), clock.numbers(ends)
    if counts.kind == "cumulative" and counts.before is None:
        begins[0] = -np.inf
    y = y.reshape(len(y), -1)
    _check_values(name, family, y, ends, clock)
    mix, columns = _mixing(model, name, series, y.shape[1])
    described = (counts.spacing, mix, flow, level, columns, tuple(notes))
    return Rows(name, output, family, begins, ends, y, *described)


def group_labels(model: Model, name: str, shape: Shape) -> list[str]:
    """A label for each entry of a flattened value or output: its groups', or else its numbers."""
    axes = [model.groups[axis] for axis in layout_of(model).axes.get(name, model.groups)]
    entries = product(*axes) if tuple(map(len, axes)) == shape else np.ndindex(*shape)
    return [",".join(map(str, entry)) for entry in entries]


def _as_counts(given: Any, name: str) -> Counts:
    if isinstance(given, str | bytes) or hasattr(given, "__fspath__"):
        raise DataError(f"{name!r}: read the file first, with js.read_counts")
    if isinstance(given, Counts):
        counts = given
    elif hasattr(given, "to_numpy") and hasattr(given, "index"):
        index = given.index
        times = index.end_time if hasattr(index, "end_time") else index
        groups = [str(label) for label in getattr(given, "columns", ())]
        counts = Counts(times, given, name=name, groups=groups)
    elif isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 1:
        counts = Counts(given[0], given[1], name=name)
    elif hasattr(given, "__len__") and not isinstance(given, Mapping):
        counts = Counts(np.arange(1.0, len(given) + 1), given, name=name)
    else:
        raise DataError(f"{name!r} must be Counts, a pandas series or an array, not {given!r:.40}")
    if counts.values.size > MAX_ROWS:
        message = f"{name!r} has more than {MAX_ROWS:,} values, the limit for a fit"
        raise DataError(message, code=Code.TOO_LARGE)
    return counts


def _check_kind(model: Model, output: str, kind: str | None, flow: bool) -> None:
    if output == "Rt" and output not in {*model.definitions, *model.compartments}:
        raise InputError("Rt cannot be observed. Name a flow, a compartment or a definition")
    if flow and kind == "level":
        raise DataError(
            f"the data are a level, but {output!r} is a flow. Observe a compartment or a "
            "definition, or declare the data as incidence or cumulative"
        )
    if not flow and kind == "incidence":
        flows = f" ({', '.join(layout_of(model).flows[:8])})" if layout_of(model).flows else ""
        raise DataError(
            f"the data are counts per period, but {output!r} is a level. Observe a flow{flows}, "
            "or declare the data as a level or as cumulative"
        )


def _check_values(name: str, family: Family, y: np.ndarray, ends: np.ndarray, clock: Clock) -> None:
    wrong = np.any(y < 0 if family.counts else y <= 0, axis=1)
    if not family.signed and wrong.any():
        raise DataError(
            f"{name!r} is {np.nanmin(y[wrong][0]):g} at {clock.words(ends[wrong][0])}, which the "
            f"{family.name} likelihood cannot give. Use another, or mark the row as missing"
        )


def _mixing(
    model: Model, name: str, series: Series, columns: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    shape = output_shape(model, output := str(series.output))
    numbered = output in model.definitions and len(shape) != len(model.groups)
    labels = group_labels(model, output, (math.prod(shape),) if numbered else shape)

    def members(label: str) -> np.ndarray:
        found = np.array([label == whole or label in whole.split(",") for whole in labels])
        if not found.any():
            raise unknown_name("group", label, filter(None, labels))
        return found

    if series.group is not None:
        if columns > 1:
            raise DataError(f"{name!r} has {columns} columns, so it cannot be of one group")
        chosen = [series.group] if isinstance(series.group, str) else series.group
        return np.any([members(str(label)) for label in chosen], 0)[None].astype(float), ()
    if columns == 1:
        label = next(iter(series.counts.groups), None)
        return (members(label) if label in labels else np.ones(len(labels)))[None] * 1.0, ()
    named = series.counts.groups
    if model.groups and named and named != tuple(map(str, range(columns))):
        return np.array([members(label) for label in named], float), named
    if columns != len(labels):
        raise DataError(
            f"{name!r} has {columns} columns, but {series.output!r} has {len(labels)} "
            f"group{'s' * (len(labels) > 1)}. Give one column, or one for each group"
        )
    return np.eye(columns), tuple(labels)


@in_field("delay")
def delays(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Lags and their probabilities."""
    delay, spacing = series.delay, series.counts.spacing
    if isinstance(delay, Mapping) and delay.keys() == {"lags", "chances"}:  # From a saved fit.
        return np.array(delay["lags"], float), np.array(delay["chances"], float)
    if delay is None:
        return np.zeros(1), np.ones(1)
    if isinstance(delay, str) or hasattr(delay, "ppf"):
        return _discretised(delay, 1.0 if series.counts.dated else spacing / math.ceil(spacing))
    try:
        numbers = np.array(delay, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not np.all(np.isfinite(numbers) & (numbers >= 0)):
        raise InputError(
            "delay must be a time of 0 or more, a distribution, or a list of probabilities, "
            f"not {delay!r:.40}"
        )
    if numbers.ndim == 0:
        return numbers[None], np.ones(1)
    if abs(numbers.sum() - 1) > 0.01 or len(numbers) > MAX_LAGS:
        raise InputError(
            f"delay: give at most {MAX_LAGS} probabilities that sum to 1. "
            f"These {len(numbers)} sum to {numbers.sum():g}"
        )
    return np.arange(len(numbers), dtype=float), numbers / numbers.sum()


def _discretised(delay: object, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Each delay is shared between the whole steps on either side, which keeps the mean."""
    quantiles = as_distribution(delay, "delay").ppf((np.arange(4000) + 0.5) / 4000) / step
    if np.mean(quantiles < 0) > 0.01 or not quantiles.max() < MAX_LAGS:
        raise InputError(f"delay: it must lie between 0 and {MAX_LAGS * step:g}")
    part, whole = np.modf(quantiles.clip(0))
    size, whole = int(whole.max()) + 2, whole.astype(int)
    probabilities = np.bincount(whole, 1 - part, size) + np.bincount(whole + 1, part, size)
    return step * np.arange(size), probabilities / probabilities.sum()
