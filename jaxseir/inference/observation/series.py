"""A user's data, with whatever sets each series apart."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError, in_field
from jaxseir.data.messages import moment
from jaxseir.data.series.counts import Counts
from jaxseir.inference.observation.rows import Clock as Clock
from jaxseir.inference.observation.rows import Rows as Rows
from jaxseir.stats.families import as_family

MAX_ROWS = 100_000


@dataclass(frozen=True)
class Series:
    """Data, with whatever sets it apart from the other series of a fit.

    Attributes:
        counts: `Counts`, a pandas series, or an array of values for the times 1, 2, 3...
        output: The flow, compartment or definition that was observed. By default, the series' name.
        likelihood: `"negbin"`, `"poisson"`, `"normal"` or `"lognormal"`, and with trials
            `"binomial"` or `"betabinomial"`. By default, the fit's.
        delay: From event to report: a time, a distribution such as `"gamma(mean=5, sd=2)"`, or
            the probabilities of a delay of 0, 1, 2... By default, the fit's. A name in place of a
            number, as in `"gamma(mean=lag, sd=2)"`, is a value that can be estimated. That
            works in `gamma`, `lognormal` and `normal`, and such a delay is cut off at 100 days,
            or steps. A distribution is shared between the whole days on either side, which keeps
            its mean. Rows that report what happened before the start are left out, unless every
            series begins with them: then the default start is earlier, by the shortest delay.
        group: The label of the group that was observed, or several to be summed. By default all
            are summed, unless the counts have a column for each. `"old, none"` names a label on
            each of two axes, and `"age=old"` one that two axes share.
        trials: How many were tested for each count of positives: a number, an array, or `Counts`
            or a pandas series with the same times.
        of: What the output is divided by, to give the chance of a positive: a number, a name, or
            a sum of names. In a model with no `N`, that is the sum of all compartments. A flow
            may be a share of a flow, and a column of some groups is divided by the same groups.
            Leave it out if the output is a share already. The chance is then `reporting` times
            that, plus `background`. A beta-binomial's own chance has a + b = `dispersion`.
        as_of: When the data were read. Rows are then dated by event, and the `delay` says how
            much of the last ones is still to be reported. It goes with `"negbin"` and `"poisson"`.
        reporting: A definition or a parameter of the model that gives the share reported. It is
            read in the middle of each row's period.
    """

    counts: Any
    _: KW_ONLY
    output: str | None = None
    likelihood: str | None = None
    delay: object = None
    group: str | Sequence[str] | None = None
    trials: Any = None
    of: str | float | None = None
    as_of: object = None
    reporting: str | None = None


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
        family = as_family(series.likelihood or likelihood)
        if series.trials is not None and series.likelihood is None and not family.trials:
            family = as_family("binomial")
        with in_field(f"data.{name}"):
            counts = _as_counts(series.counts, str(name))
            if family.trials != (series.trials is not None):
                needs = "needs trials, the number tested" if family.trials else "takes no trials"
                raise InputError(f"{name!r}: the {family.name} likelihood {needs}")
            trials = _as_trials(series, counts, str(name)) if family.trials else None
        full[str(name)] = replace(
            series,
            counts=counts,
            output=series.output or str(name),
            likelihood=family.name,
            delay=delay if series.delay is None else series.delay,
            trials=trials,
        )
    return full


def _as_counts(given: Any, name: str) -> Counts:
    if isinstance(given, str | bytes) or hasattr(given, "__fspath__"):
        raise DataError(f"{name!r}: read the file first, with js.read_counts")
    if isinstance(given, Counts):
        counts = given
    elif _has_times(given):
        groups = [str(label) for label in getattr(given, "columns", ())]
        values = given[1] if isinstance(given, tuple) else given
        counts = Counts(_times_of(given), values, name=name, groups=groups)
    elif hasattr(given, "__len__") and not isinstance(given, Mapping):
        counts = Counts(np.arange(1.0, len(given) + 1), given, name=name)
    else:
        raise DataError(f"{name!r} must be Counts, a pandas series or an array, not {given!r:.40}")
    if counts.values.size > MAX_ROWS:
        message = f"{name!r} has more than {MAX_ROWS:,} values, the limit for a fit"
        raise DataError(message, code=Code.TOO_LARGE)
    return counts


def _as_trials(series: Series, counts: Counts, name: str) -> np.ndarray:
    """In the shape of the counts' values, with NaN where there are none."""
    given, shape, what = series.trials, counts.values.shape, f"the trials of {name}"
    if isinstance(given, int | float | np.number):
        given = np.full(shape, given)
    trials = _as_counts(given, what)
    if not (_has_times(given) and _has_times(series.counts)):
        if len(trials) != len(counts):
            raise DataError(f"{name!r} has {len(counts)} rows, but its trials have {len(trials)}")
        # They are in the order in which the counts were given, which may not be that of time.
        times = _times_of(series.counts) if _has_times(series.counts) else counts.times
        trials = Counts(times, trials.values, groups=trials.groups)
    if (
        trials.dated != counts.dated
        or trials.values.size * shape[0] != len(trials) * counts.values.size
    ):
        raise DataError(f"the trials of {name!r} must have its kind of times, and its columns")
    table = trials.values.reshape(len(trials), *shape[1:])
    if trials.groups and {*trials.groups} == {*counts.groups}:
        table = table[:, [trials.groups.index(label) for label in counts.groups]]
    rows = np.searchsorted(trials.times, counts.times).clip(max=len(trials) - 1)
    table = table[rows]
    table[trials.times[rows] != counts.times] = np.nan
    y = counts.values
    for wrong, problem in (
        (np.isnan(table) & ~np.isnan(y), "has no trials"),
        ((y < 0) | (table < 0), "is negative, or its trials are,"),
        (y > table, "has more positives than trials"),
    ):
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0])
            seen = f": {y[at]:g} of {table[at]:g}" if np.isfinite(table[at]) else ""
            message = f"{name!r} {problem} at {moment(counts.times[at[0]])}{seen}"
            raise DataError(message, code=Code.OUT_OF_RANGE)
    return table


def _has_times(given: object) -> bool:
    pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 1
    return (
        pair
        or isinstance(given, Counts)
        or (hasattr(given, "to_numpy") and hasattr(given, "index"))
    )


def _times_of(given: Any) -> object:
    if isinstance(given, Counts | tuple):
        return given.times if isinstance(given, Counts) else given[0]
    return getattr(given.index, "end_time", given.index)
