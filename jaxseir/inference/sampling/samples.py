"""Sets of likely values, and the parametric bootstrap that makes one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import InputError, SolveError, unknown_name, warn
from jaxseir.core.placement import Placement
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.results import Result
from jaxseir.inference.estimates import Estimates, where_fitted
from jaxseir.inference.forecast.forecast import Forecast, forecast
from jaxseir.inference.forecast.nowcast import Nowcast, nowcast
from jaxseir.inference.optimise.optimiser import minimise
from jaxseir.inference.options import FORECAST_DRAWS
from jaxseir.inference.problem.objective import Objective
from jaxseir.inference.problem.others import unsupported
from jaxseir.inference.uncertainty import derived
from jaxseir.inference.uncertainty.optimum import Optimum, generator
from jaxseir.stats.scores import LEVELS


@dataclass(frozen=True, repr=False, eq=False)
class Samples(Result):
    """Draws of the estimates, and of R0. `samples["beta"]` gives one's.

    Attributes:
        samples: The draws of each, along the first axis.
        mean: Their means, beside their `sd`.
        intervals: Their central intervals at the `level`.
    """

    title: str
    samples: dict[str, np.ndarray]
    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    intervals: dict[str, tuple[np.ndarray, np.ndarray]]
    level: float
    _fit: Estimates | None = field(default=None, kw_only=True)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.samples:
            raise unknown_name("sampled value", name, self.samples)
        return self.samples[name]

    @where_fitted
    def derived(self, quantity: derived.Quantity) -> np.ndarray:
        """An expression such as `"1 / gamma"`, or a function of the values, for each draw."""
        problem = self._source._optimum.problem
        return derived.evaluate(problem, quantity, problem.members(self._points()))

    @where_fitted
    def forecast(
        self, horizon: float, values: Mapping[str, object] | None = None, **options: Any
    ) -> Forecast:
        """As `Fit.forecast`, from these draws."""
        return forecast(self._source, horizon, values, points=self._points(), **options)

    @where_fitted
    def nowcast(
        self,
        *,
        quantiles: Sequence[float] = LEVELS,
        n: int = FORECAST_DRAWS.default,
        seed: int | None = 0,
    ) -> Nowcast:
        """As `Fit.nowcast`, from these draws."""
        return nowcast(self._source, quantiles, n, seed, self._points())

    @property
    def _placement(self) -> Placement:
        return self._source._placement

    def summary(self) -> str:
        header = ("", "mean", "sd", f"{self.level:.0%} from", "to", *self._more())
        rows = []
        for name, mean in self.mean.items():
            figures = [mean, self.sd[name], *self.intervals[name]]
            figures += [each[name] for each in self._more().values()]
            for place in np.ndindex(np.shape(mean)):
                label = f"{name}[{','.join(map(str, place))}]" if place else name
                rows.append((label, *(float(number(np.asarray(f)[place], 4)) for f in figures)))
        return f"{self.title}\n{columns(header, rows)}"

    def _table(self) -> dict[str, np.ndarray]:
        """A row for each draw, and a column for each number."""
        return {
            f"{name}[{at}]" if draws.ndim > 1 else name: column
            for name, draws in self.samples.items()
            for at, column in enumerate(draws.reshape(len(draws), -1).T)
        }

    def _more(self) -> Mapping[str, Mapping[str, np.ndarray]]:
        """Further columns of the summary."""
        return {}

    @property
    def _source(self) -> Estimates:
        if self._fit is None:
            raise InputError("these draws were opened without their fit. Draw them from it again")
        return self._fit

    def _points(self) -> np.ndarray:
        problem = self._source._optimum.problem
        flat = {name: draws.reshape(len(draws), -1) for name, draws in self.samples.items()}
        x = np.stack([flat[each.name][:, each.place] for each in problem.unknowns], axis=1)
        return problem.scales.point(x)


def described(optimum: Optimum, x: np.ndarray, level: float) -> dict[str, Any]:
    """The fields of `Samples` for these rows of unknowns."""
    problem, samples = optimum.problem, optimum.by_name(x)
    if derived.has_r0(problem) and "R0" not in samples:
        samples["R0"] = derived.r0_of(problem, problem.members(problem.scales.point(x)))[0]
    return summarised(samples, level)


def summarised(samples: Mapping[str, np.ndarray], level: float) -> dict[str, Any]:
    tails = [0.5 - level / 2, 0.5 + level / 2]
    return {
        "samples": samples,
        "mean": {name: draws.mean(0) for name, draws in samples.items()},
        "sd": {name: draws.std(0, ddof=1) for name, draws in samples.items()},
        "intervals": {name: tuple(np.quantile(draws, tails, 0)) for name, draws in samples.items()},
        "level": level,
    }


def bootstrap(
    fit: Estimates, n: int, seed: int | None, level: float, progress: Progress
) -> Samples:
    """Refit, as one batch, `n` sets of data that are drawn from the fit."""
    rng, optimum = generator(seed), fit._optimum
    if optimum.problem.setup.others:
        raise unsupported("a bootstrap", "which one data set cannot refit. Use the posterior")

    def drawn() -> list[np.ndarray]:
        ys = []
        for rows, seen in zip(optimum.problem.rows, fit.series.values(), strict=True):
            y = rows.family.sample(
                rng, seen.expected.reshape(rows.y.shape), seen.spread, rows.trials
            )
            ys.append(np.where(rows.seen, y, np.nan))
        return ys

    objective = Objective([optimum.problem.with_data(drawn()) for _ in range(n)], optimum.options)
    z = np.tile(optimum.interior, (n, 1))
    with tracking(progress, "bootstrap", n) as advance:
        options = {"tolerance": 1e-5, "on_round": advance}
        found = minimise(
            objective.local, z, np.arange(n), np.array(True), optimum.scaling, **options
        )
    good = int(found.converged.sum())
    if good < n / 2:
        raise SolveError(f"only {good} of {n} refits converged. The fit is too poorly determined")
    if good < n:
        warn(f"{n - good} of {n} bootstrap refits did not converge, and are left out")
    x = optimum.problem.scales.value(found.z[found.converged])
    return Samples(f"Bootstrap of {good} refits", **described(optimum, x, level), _fit=fit)
