"""What a job asks for beyond the fit itself."""

from dataclasses import dataclass, field

import numpy as np

from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.forecast.nowcast import Nowcast
from jaxseir.inference.sampling.posterior import Posterior
from jaxseir.inference.sampling.predictive import Predictive
from jaxseir.inference.sampling.samples import Samples
from jaxseir.inference.uncertainty.derived import Derived
from jaxseir.inference.uncertainty.profiles import LikelihoodRatio, Profile


@dataclass(frozen=True)
class Extras:
    """It is printed, drawn and saved with the fit."""

    profiles: tuple[Profile, ...] = ()
    tests: tuple[LikelihoodRatio, ...] = ()
    derived: tuple[Derived, ...] = ()
    bootstrap: Samples | None = None
    posterior: Posterior | None = None
    forecast: Forecast | None = None
    curves: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    nowcast: Nowcast | None = None
    predictive: tuple[Predictive, ...] = ()

    def _summaries(self) -> list[str]:
        parts = *self.profiles, *self.derived, *self.tests, self.bootstrap, self.posterior
        parts += (*self.predictive, self.nowcast, self.forecast)
        return [each.summary() for each in parts if each]
