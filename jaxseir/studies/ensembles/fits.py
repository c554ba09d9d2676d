"""A fit, a posterior or a bootstrap as a source of members."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxseir.core.calendar import days_since
from jaxseir.core.errors import Code, InputError, warn
from jaxseir.model.spec import layout_of
from jaxseir.runtime.mapping import Arrays

if TYPE_CHECKING:
    from jaxseir.inference.estimates import Estimates
    from jaxseir.inference.result import Fit
    from jaxseir.inference.sampling.samples import Samples

FitLike: TypeAlias = "Fit | Samples"


def fitted_start(fit: "Fit | Estimates") -> float:
    """When the fitted run starts, in the model's time. For dates that it does not have, 0."""
    start = np.asarray(fit.start)
    if start.dtype.kind == "M" and fit.model.start_date is None:
        return 0.0
    return float(np.asarray(days_since(fit.model.start_date, start, "start")))


class FitSource:
    """What was fitted, and draws of what was estimated."""

    def __init__(self, fitted: object) -> None:
        # Here, so that an ensemble without a fit imports no inference.
        from jaxseir.inference.result import Fit
        from jaxseir.inference.sampling.samples import Samples

        if not isinstance(fitted, Fit | Samples):
            message = (
                f"fit must be a fit, a posterior or a bootstrap, not a {type(fitted).__name__}"
            )
            raise InputError(message, code=Code.WRONG_TYPE, field="fit")
        fit = fitted if isinstance(fitted, Fit) else fitted._source
        self._fit, self._samples = fit, None if isinstance(fitted, Fit) else fitted.samples
        self.model, self.values, self.start = fit.model, fit.values, fitted_start(fit)
        if "start" in fit.estimates and "start" not in layout_of(self.model).defaults:
            warn("all members start at the estimated start, so its uncertainty is not in the bands")

    def draws(self, n: int, seed: int) -> Arrays:
        samples = self._samples
        if samples is None:
            return self._fit.draws(n, seed)
        shapes, u = layout_of(self.model).shapes, np.random.default_rng(seed).random(n)
        pools = {k: samples[k].reshape(-1, *shapes[k]) for k in self._fit.estimates if k in shapes}
        return {name: pool[(u * len(pool)).astype(int)] for name, pool in pools.items()}
