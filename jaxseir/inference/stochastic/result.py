"""The result of `js.fit` with `stochastic=True`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.core.progress import Progress
from jaxseir.core.records import Record, revive
from jaxseir.inference import options as o
from jaxseir.inference.estimates import where_fitted
from jaxseir.inference.filtering.particle_options import refuse
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.problem import saved
from jaxseir.inference.result import Fit
from jaxseir.inference.sampling.posterior import Posterior
from jaxseir.inference.stochastic import intervals, posterior, states
from jaxseir.inference.stochastic.optimum import REPLICATES, FilteredOptimum
from jaxseir.inference.stochastic.profiles import Ridge
from jaxseir.inference.stochastic.surface import Cloud
from jaxseir.inference.uncertainty.derived import Derived, Quantity
from jaxseir.inference.uncertainty.optimum import generator
from jaxseir.inference.uncertainty.profiles import Profile
from jaxseir.model.model import Model
from jaxseir.simulation.saving import as_outputs

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = "stochastic 1"
"""Not a number, so that no release takes it for a fit of the ODE."""


@dataclass(frozen=True, repr=False, eq=False)
class StochasticFit(Fit):
    """A model of whole people, fitted by a particle filter.

    Its intervals are those of profiles that allow for Monte Carlo error, and each row of its
    `series` is as the rows before it predicted.

    Attributes:
        log_likelihood_error: The Monte Carlo standard error of `log_likelihood`, which is from 10
            filters of these `particles`, with steps of the length `step`.
        states: Each compartment as `curve` gives it, with the infected ones first.
    """

    log_likelihood_error: float = field(kw_only=True)
    particles: int = field(kw_only=True)
    step: float = field(kw_only=True)
    profiles: tuple[Profile, ...] = field(kw_only=True)
    states: dict[str, dict[str, np.ndarray]] = field(kw_only=True)

    @where_fitted
    def derived(self, quantity: Quantity, level: float | None = None) -> Derived:
        """As `Fit.derived`, with the interval of a profile."""
        problem, z, level = self._optimum.problem, self.point.z, self._level(level)
        gradient = intervals.gradient_of(problem, quantity, Cloud(z, self.point.covariance))
        used, span = np.flatnonzero(gradient).tolist(), None
        if len(used) == 1:
            profile = self.profile(problem.labels[used[0]], level)
            span = intervals.across(problem, z, used[0], profile)
        elif used:
            span = intervals.along(self._ridge(gradient, level))
        return intervals.derived_over(problem, quantity, span, z, level)

    @where_fitted
    def profile(
        self,
        name: str,
        level: float | None = None,
        progress: Progress = False,
        *,
        corrected: bool = False,
    ) -> Profile:
        """The smoothed profile likelihood of one estimate, and its interval."""
        if corrected:
            refuse("corrected")
        problem, z, level = self._optimum.problem, self.point.z, self._level(level)
        column = problem.find_one(name)
        if level == self.level:
            return self.profiles[column]
        ridge = self._ridge(np.eye(len(z))[column], level)
        return intervals.as_profile(problem, column, ridge, z, level)

    @where_fitted
    def posterior(
        self,
        priors: Mapping[str, object] | None = None,
        *,
        chains: int = o.CHAINS.default,
        draws: int = o.DRAWS.default,
        warmup: int = o.WARMUP.default,
        seed: int | None = 0,
        level: float | None = None,
        progress: Progress = False,
    ) -> Posterior:
        """As `Fit.posterior`, by particle marginal Metropolis–Hastings."""
        sizes = o.CHAINS.check(chains), o.DRAWS.check(draws), o.WARMUP.check(warmup)
        return posterior.posterior(self, priors, *sizes, seed, self._level(level), progress)

    @where_fitted
    def curve(
        self,
        output: str,
        level: float | None = None,
        *,
        n: int | None = None,
        seed: int | None = 0,
    ) -> "pd.DataFrame":
        """An output as the filter saw it at each time, from the rows until then and `n` particles.

        `estimate` is its mean, between `low` and `high`. The values are held at their estimates.
        """
        import pandas as pd

        optimum = replace(
            self._optimum, particles=self.particles if n is None else o.CURVE_DRAWS.given(n)
        )
        outputs = as_outputs(optimum.problem.model, output)
        (found,) = states.filtered_states(
            optimum, outputs, self._level(level), generator(seed)
        ).values()
        return pd.DataFrame(found)

    def plot(
        self, forecast: Forecast | float | None = None, curves: Sequence[str] = ()
    ) -> "Figure":
        """As `Fit.plot`. Without `curves`, it shows the first two of the filtered `states`."""
        shown = self.extras.curves or ({} if curves else dict([*self.states.items()][:2]))
        return Fit.plot(replace(self, extras=replace(self.extras, curves=shown)), forecast, curves)

    def test(self, *_: object, **__: object) -> NoReturn:
        refuse("test")

    def bootstrap(self, *_: object, **__: object) -> NoReturn:
        refuse("bootstrap")

    def backtest(self, *_: object, **__: object) -> NoReturn:
        refuse("backtest")

    def to_dict(self) -> Record:
        return super().to_dict() | {"format": FORMAT}

    @classmethod
    def from_dict(cls, data: Record, model: Model | None = None) -> "StochasticFit":
        if data.get("format") != FORMAT:
            raise InputError(f"this is not a stochastic fit of the format {FORMAT!r}")
        fit = revive(cls, data, _asked=data["asked"])
        if model is None:
            return fit._with_draws_tied()
        fit = replace(fit, _asked=saved.read(data["asked"], model, fit.start))
        optimum = fit._optimum
        surface = optimum.surface(optimum.problem, fit.particles, generator(0))
        found = surface.filtered(np.tile(fit.point.z, (4, 1))).log_likelihood.max()
        if not abs(found - fit.log_likelihood) < 0.05 + 5 * optimum.noise:
            raise InputError(
                f"this is not the model that was fitted: it gives the log-likelihood {found:.2f}, "
                f"where the fit had {fit.log_likelihood:.2f}",
                code=Code.CONFLICT,
                field="model",
            )
        return fit._with_draws_tied()

    @cached_property
    def _optimum(self) -> FilteredOptimum:  # pyright: ignore[reportIncompatibleVariableOverride]
        plain, noise = super()._optimum, self.log_likelihood_error * np.sqrt(REPLICATES)
        return FilteredOptimum(plain.problem, plain.point, self.particles, self.step, noise)

    def _outcome(self) -> str:
        return (
            f"Log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2g}, AIC "
            f"{self.aic:.1f}, by filters of {self.particles:,} particles with steps of "
            f"{self.step:.3g}{'' if self.converged else '. NOT CONVERGED'}"
        )

    def _ridge(self, gradient: np.ndarray, level: float) -> Ridge:
        optimum = self._optimum
        surface = optimum.surface(optimum.problem, self.particles, generator(0))
        cloud = Cloud(self.point.z, self.point.covariance)
        return intervals.followed(surface, cloud, [gradient], level, optimum.noise)[0]
