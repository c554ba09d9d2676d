"""What a fit found. Forecasts and samples are made from this, and `Fit` adds those verbs to it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Concatenate, Protocol, TypeVar

import numpy as np

from jaxseir.core.errors import InputError
from jaxseir.core.placement import Arguments, Placement, placed
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.inference.options import VALUE_DRAWS
from jaxseir.inference.problem import saved
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.diagnostics import Fitted
from jaxseir.inference.uncertainty.optimum import BestPoint, Optimum, generator
from jaxseir.model.model import Model
from jaxseir.runtime.mapping import Arrays
from jaxseir.stats.scales import Scales


class _Placed(Protocol):
    @property
    def _placement(self) -> Placement: ...


Owner = TypeVar("Owner", bound=_Placed)
Answer = TypeVar("Answer")


def where_fitted(
    method: Callable[Concatenate[Owner, Arguments], Answer],
) -> Callable[Concatenate[Owner, Arguments], Answer]:
    """Run a method on the device and the back end that the fit was given."""

    @wraps(method)
    def run(self: Owner, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        with placed(*self._placement):
            return method(self, *arguments, **keywords)

    return run


@dataclass(frozen=True)
class Row:
    """One estimated number.

    Attributes:
        error: Its standard error, which on a bound is NaN.
        from_prior: How much it owes to its `prior`, from 0 to 1: its variance over the prior's,
            which is also the share of a shift in the prior that it would follow.
    """

    name: str
    estimate: float
    low: float
    high: float
    error: float
    remark: str
    prior: str = ""
    from_prior: float = 0.0


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Result):
    """The fields of a `Fit`, which describes them."""

    name: str
    estimates: dict[str, np.ndarray]
    intervals: dict[str, tuple[np.ndarray, np.ndarray]]
    level: float
    table: tuple[Row, ...]
    log_likelihood: float
    aic: float
    degrees: float
    r0: float | None
    r0_interval: tuple[float, float] | None
    converged: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    start: np.ndarray
    series: dict[str, Fitted]
    starts: np.ndarray
    point: BestPoint
    # The problem itself, or its stored form until that is needed.
    _asked: Problem | Record = field(default_factory=dict, kw_only=True)

    @property
    def model(self) -> Model:
        """The model as it was fitted, with any pieces."""
        return self._optimum.problem.model

    @property
    def priors(self) -> dict[str, str]:
        """The prior of each estimated number that has one."""
        return {row.name: row.prior for row in self.table if row.prior}

    @property
    def values(self) -> Arrays:
        """The model's values that were fixed or estimated, as `js.simulate` takes them."""
        problem, own = self._optimum.problem, self._optimum.problem.model_keys
        members = problem.members(self.point.z[None])
        return {key: members[key][0] for key in (*problem.given, *problem.free_keys) if key in own}

    @where_fitted
    def draws(self, n: int = VALUE_DRAWS.default, seed: int | None = 0) -> Arrays:
        """Likely sets of the model's estimated values, as a batch to lay over `values`."""
        problem, own = self._optimum.problem, self._optimum.problem.model_keys
        x = problem.scales.value(self._optimum.sample(VALUE_DRAWS.check(n), generator(seed)))
        return {key: drawn for key, drawn in problem.filled(x).items() if key in own}

    @property
    def _placement(self) -> Placement:
        """A saved fit has none, since it may be opened on another machine."""
        return self._asked.placement if isinstance(self._asked, Problem) else Placement()

    @cached_property
    def _optimum(self) -> Optimum:
        asked = self._asked
        problem = asked if isinstance(asked, Problem) else saved.read(asked, None, self.start)
        if tuple(problem.labels) != self.point.labels:
            raise InputError("the saved fit's estimates do not belong to its model and data")
        return Optimum(problem, _on_scales(self.point, self.table, problem.scales))


def owed_to_priors(optimum: Optimum) -> np.ndarray:
    """Each estimate's variance over its prior's. One that its prior's end holds back owes all."""
    problem, z = optimum.problem, optimum.point.z
    _, _, (precision,) = problem.density.log_prior(z[None], problem.scales)
    owed, x = (optimum.sd**2 * precision).clip(0, 1), problem.scales.value(z)
    for at, prior in problem.priors.items():
        if x[at] in prior.support and problem.natural.low[at] < x[at] < problem.natural.high[at]:
            owed[at] = 1
    return owed


def _on_scales(point: BestPoint, table: tuple[Row, ...], scales: Scales) -> BestPoint:
    """A fit may have been saved with other ceilings, and so on other scales."""
    x, errors = np.array([(row.estimate, row.error) for row in table], float).T
    moved = ~np.isclose(scales.value(point.z), x, rtol=1e-9, atol=0)
    if not moved.any():
        return point
    z, sd = np.where(moved, scales.point(x), point.z), np.sqrt(np.diag(point.covariance))
    with np.errstate(all="ignore"):
        stretch = np.where(moved, np.nan_to_num(errors / scales.derivative(z) / sd), 1)
    covariance = point.covariance * stretch * stretch[:, None]
    return replace(point, z=z, covariance=covariance, centre=np.where(moved, z, point.centre))
