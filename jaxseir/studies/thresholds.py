"""`js.threshold`: the value that brings a measure to a target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from jaxseir.analysis.arguments import as_span
from jaxseir.core.calendar import Moment, Times, dates_at, days_since, is_date, time_text
from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError, SolveError, in_field, warn
from jaxseir.core.options import SOLVER, SolveOptions, SolverLike
from jaxseir.core.results import Result
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import event_numbers
from jaxseir.runtime.batches import Batch, resolved
from jaxseir.studies.local_sensitivity.checks import checked
from jaxseir.studies.local_sensitivity.options import DEFAULT_RTOL, MEASURE, TARGET
from jaxseir.studies.local_sensitivity.study import as_study
from jaxseir.studies.measures import is_measure

SCAN = 33
# Powers of two by which the search moves out from the present value, a round at a time.
_ROUNDS = (np.linspace(-4, 4, SCAN), np.r_[-12:-4, 5:13], np.r_[-30:-12:3, 15:42:3])
_Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """Where a measure meets its target. Each array has the batch's axes in front.

    Attributes:
        name: The model's name.
        parameter: The value that was solved for.
        measure: What was brought to the target.
        target: Its target.
        value: The threshold, or NaN for a member that has none.
        rising: Whether the measure rises through the target as the value does.
        present: The value as it was given.
        present_measure: The measure at that value.
        scanned: The values that were tried in the search for a crossing.
        scanned_measures: The measure at each.
        factor: Whether the values are factors, by which an array is scaled as a whole.
        start_date: The date that the values count days from, if they are times of a dated model.
    """

    name: str
    parameter: str
    measure: str
    target: float
    value: np.ndarray
    rising: np.ndarray
    present: np.ndarray
    present_measure: np.ndarray
    scanned: np.ndarray
    scanned_measures: np.ndarray
    factor: bool = False
    start_date: date | None = None

    _also_stored = ("ok",)

    @property
    def ok(self) -> np.ndarray:
        """Whether each member has a threshold."""
        return np.isfinite(self.value)

    def __float__(self) -> float:
        return float(self.value)

    def _table(self) -> Mapping[str, object]:
        """A row for each member."""
        shown = ("value", "rising", "present", "present_measure")
        about = {"parameter": self.parameter, "measure": self.measure, "target": self.target}
        dated = {"date": dates_at(self.start_date, np.ravel(self.value))} if self.start_date else {}
        return about | {name: np.ravel(getattr(self, name)) for name in shown} | dated

    def summary(self) -> str:
        what = f"the factor on {self.parameter}" if self.factor else self.parameter
        goal = f"In {self.name}, {self.measure} = {number(self.target)}"
        if np.ndim(self.value) == 0:
            day = f", on {time_text(self.start_date, self.value)}" if self.start_date else ""
            return (
                f"{goal} at {what} = {number(self.value, 9)}{day}\n"
                f"Just {'below' if self.rising else 'above'} that, it is under the target\n"
                f"Now {what} = {number(self.present)}, "
                f"and {self.measure} = {number(self.present_measure)}"
            )
        found = self.value[self.ok]
        lines = [f"{goal} for {found.size:,} of {self.value.size:,} members, at {what}:"]
        if found.size:
            quantiles = np.quantile(found, [0, 0.05, 0.5, 0.95, 1])
            lines.append(columns(("least", "5%", "median", "95%", "most"), [list(quantiles)]))
        return "\n".join(lines)


def threshold(
    model: ModelLike,
    parameter: str,
    measure: str = MEASURE.default,
    target: Moment | None = None,
    values: Values | None = None,
    *,
    span: tuple[Moment, Moment] | None = None,
    times: Times | None = None,
    at: Moment | None = None,
    start: Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverLike = SOLVER.default,
    max_steps: int | None = None,
) -> Threshold:
    """The value of `parameter` at which `measure` equals `target`, for one member or a batch.

    Of several crossings it gives the nearest to the present value, and warns. With none it raises,
    or in a batch gives NaN and warns.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        parameter: A parameter, an initial value, or a plain number such as `pulse1_every`. For
            an array, the answer is a factor on the whole of it.
        measure: `"R0"`, `"endemic(I)"`, or with `times` a measure such as `"peak(I)"`.
        target: What the measure should be. For R0, it is 1 by default.
        values: The other parameters and initial values. Leading axes make a batch.
        span: Where to search. By default, outward from the present value, within its bounds.
        times, at, start, rtol, atol, solver, max_steps: As in `sensitivity`.
    """
    model = load_model(model)
    if not isinstance(parameter, str) or not isinstance(measure, str):
        message = "name a value, then a measure: threshold(model, 'beta', 'R0', 1, values)"
        raise InputError(message, code=Code.WRONG_TYPE)
    options = SolveOptions.checked(DEFAULT_RTOL if rtol is None else rtol, atol, solver, max_steps)
    study = as_study(model, values, parameter, options, times, start, at, field="parameter")
    study, batch = replace(study, by=()), study.batch
    with in_field("measure"):
        measure = study.spelled(measure)
        if measure != "R0" and not is_measure(measure):
            raise InputError(f"{measure} is a curve. Name one number, such as peak({measure})")
    asked = study.sort([measure])
    if target is None and measure != "R0":
        message = f"give the target that {measure} should be brought to"
        raise InputError(message, code=Code.MISSING, field="target")
    with in_field("target"):
        target = (
            1.0 if target is None else TARGET.given(days_since(model.start_date, target, "target"))
        )
    given = resolved(study.model, batch, (parameter,))[parameter]
    factor = given.ndim > 1
    present = np.ones(batch.size) if factor else given
    event = event_numbers(model).get(parameter)
    is_time = event and event.field in ("at", "until", "start") and not factor
    ends = None
    if span is not None:
        with in_field("span"):
            days = days_since(model.start_date, span, "span")
        ends = as_span(study.model, parameter, days, of_factors=factor)
        is_time = is_time or any(map(is_date, span))
    elif is_time and study.times is not None:
        ends = study.start, float(study.times[-1])

    def measured(tried: np.ndarray, members: np.ndarray) -> np.ndarray:
        x, index = tried.ravel(), members.ravel().astype(int)
        own = (x * given[index].T).T if factor else x
        trial = Batch(index.shape, batch.take(index).members | {parameter: own})
        results = replace(study, batch=trial).find(asked).results[measure]
        return np.clip(results, -1e150, 1e150).reshape(tried.shape)

    now = measured(present, np.arange(batch.size))
    limits = (0, np.inf) if factor else layout_of(study.model).bounds[parameter]
    scanned, results = _scan(measured, target, present, limits, ends)
    value, rising, crossings = _solve(measured, target, present, scanned, results)

    goal = f"{parameter} brings {measure} to {target:g}"
    if missing := np.isnan(value).sum():
        if not batch.shape:
            if np.isnan(results).all():
                checked(study, asked)  # Raises with the cause.
            raise SolveError(f"no {goal}: {_why(measure, scanned, results, target)}")
        warn(f"for {missing:,} of {batch.size:,} members, no {goal}")
    if np.any(crossings > 1):
        warn(f"more than one {goal}. This is the nearest; choose with `span`")
    arrays = {"value": value, "rising": rising, "present": present, "present_measure": now}
    arrays |= {"scanned": scanned, "scanned_measures": results}
    shaped = {name: batch.unflatten(array)[()] for name, array in arrays.items()}
    return Threshold(
        model.name,
        parameter,
        measure,
        target,
        factor=factor,
        start_date=model.start_date if is_time else None,
        **shaped,
    )


def _scan(
    measured: _Measure,
    target: float,
    present: np.ndarray,
    limits: tuple[float, float],
    span: tuple[float, float] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's values in order, and the measure at each: NaN if failed or not needed."""
    (low, high), now = span or limits, present[:, None]
    if np.isfinite(high - low):
        wide = low > 0 and high > 100 * low
        rounds = [(np.geomspace if wide else np.linspace)(low, high, SCAN) + 0 * now]
    elif np.isfinite(low):
        rounds = [low + np.where(now > low, now - low, 1) * 2.0**powers for powers in _ROUNDS]
        rounds[0] = np.hstack([low + 0 * now, rounds[0]])
    else:
        size = np.where(now == 0, 1, np.abs(now))
        rounds = [np.minimum(now + size * (2.0**k - 2.0**-k), high) for k in _ROUNDS]
    scanned = results = np.empty((len(present), 0))
    searching = np.arange(len(present))
    for tried in rounds:
        found = np.full(tried.shape, np.nan)
        found[searching] = measured(*np.broadcast_arrays(tried[searching], searching[:, None]))
        order = np.argsort(scanned := np.hstack([scanned, tried]), axis=1)
        scanned = np.take_along_axis(scanned, order, 1)
        results = np.take_along_axis(np.hstack([results, found]), order, 1)
        searching = np.flatnonzero(~_crosses(results, target).any(1) & ~np.isnan(results).all(1))
        if not searching.size:
            break
    return scanned, results


def _crosses(results: np.ndarray, target: float) -> np.ndarray:
    left, right = results[:, :-1], results[:, 1:]
    return ((left > target) != (right > target)) & ~np.isnan(left + right)


def _solve(
    measured: _Measure, target: float, present: np.ndarray, scanned: np.ndarray, results: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest crossing, whether the measure rises there, and how many crossings there are."""
    from scipy.optimize.elementwise import find_root

    crosses, each = _crosses(results, target), np.arange(len(present))
    distance = np.abs((scanned[:, :-1] + scanned[:, 1:]) / 2 - present[:, None])
    at = np.argmin(np.where(crosses, distance, np.inf), axis=1)
    below, above = results[each, at], results[each, at + 1]
    value, index = np.full(len(present), np.nan), np.flatnonzero(crosses.any(1))
    if index.size:
        root = find_root(
            lambda x, members: measured(x, members) - target,
            (scanned[index, at[index]], scanned[index, at[index] + 1]),
            args=(index,),
            tolerances={"xrtol": 1e-11},
            maxiter=200,
        )
        # A measure can jump past its target, as peak_time does from one wave to another.
        size = abs(target) or np.minimum(abs(below), abs(above))[index]
        value[index] = np.where(np.abs(root.f_x) <= 1e-4 * size, root.x, np.nan)
    return value, above > below, crosses.sum(1)


def _why(measure: str, scanned: np.ndarray, results: np.ndarray, target: float) -> str:
    known = ~np.isnan(results)
    if _crosses(results, target).any():
        return f"{measure} jumps past the target"
    if not known.any():
        return "every value that was tried failed"
    return (
        f"from {scanned[known].min():g} to {scanned[known].max():g}, {measure} lies between "
        f"{results[known].min():g} and {results[known].max():g}"
    )
