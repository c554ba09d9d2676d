"""Backtests with shared or pooled values: all the data sets are fitted again at each origin."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from jaxseir.core.errors import DataError, SolveError, warn
from jaxseir.inference.fitting import Settings
from jaxseir.inference.forecast.backtest import Refitted, Refitter, words
from jaxseir.inference.forecast.origins import Case
from jaxseir.inference.options import LEVEL, STARTS_OF_MANY
from jaxseir.inference.pooling.fitting import descents, fit_pooled
from jaxseir.inference.pooling.ties import Ties
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.result import Fit
from jaxseir.inference.uncertainty.optimum import Optimum

_SETTINGS = Settings({}, STARTS_OF_MANY.default, LEVEL.default, 0)


@dataclass(frozen=True)
class PooledRefitter(Refitter):
    ties: Ties

    @property
    def steps(self) -> int:
        return descents(self.ties, _SETTINGS)

    def __call__(self, earlier: Mapping[Case, Problem], advance: Callable[[int], None]) -> Refitted:
        for origin in dict.fromkeys(case.origin for case in earlier):
            cases = {case.place: case for case in earlier if case.origin == origin}
            problems = {place: earlier[case] for place, case in cases.items()}
            try:
                fits = fit_pooled(self.ties, problems, _SETTINGS, advance).fits
            except (DataError, SolveError) as error:
                fits = dict.fromkeys(cases, error)
            if any(isinstance(fit, Fit) and not fit.converged for fit in fits.values()):
                warn(f"the fits up to {words(next(iter(problems.values())))} have not converged")
            for place, case in cases.items():
                fit = fits.get(place, SolveError("no data set with cases could be fitted"))
                yield case, fit._optimum if isinstance(fit, Fit) else fit


def alone(fit: Fit, problem: Problem) -> Optimum:
    """The fit's point, in its `problem` as that was posed before the others were fitted."""
    x = fit._optimum.problem.scales.value(fit.point.z)
    return Optimum(problem, replace(fit.point, z=problem.scales.inside(x, 1e-9)))
