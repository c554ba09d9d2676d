"""A fit, a posterior or a bootstrap as a source of members."""

from typing import Any

import numpy as np

from jaxseir.core.errors import InputError, warn
from jaxseir.model.spec import layout_of


def is_fit(thing: Any) -> bool:
    # By package, so that an ensemble without a fit imports no inference.
    return type(thing).__module__.startswith("jaxseir.inference.")


def fitted_start(fit: Any) -> float:
    """When the fitted run starts, in the model's time. With dates, that is 0."""
    return 0.0 if np.asarray(fit.start).dtype.kind == "M" else float(fit.start)


class FitSource:
    """What was fitted, and draws of what was estimated."""

    def __init__(self, fitted: Any) -> None:
        from jaxseir.inference.result import Fit
        from jaxseir.inference.sampling.samples import Samples

        if not isinstance(fitted, Fit | Samples):
            kind = type(fitted).__name__
            raise InputError(f"fit must be a fit, a posterior or a bootstrap, not a {kind}")
        fit = fitted if isinstance(fitted, Fit) else fitted._source
        self._fit, self._samples = fit, None if isinstance(fitted, Fit) else fitted.samples
        self.model, self.values, self._estimated = fit.model, fit.values, list(fit.estimates)
        self.start = fitted_start(fit)
        if "start" in fit.estimates and "start" not in layout_of(self.model).defaults:
            warn("all members start at the estimated start, so its uncertainty is not in the bands")

    def draws(self, n: int, seed: int) -> dict[str, np.ndarray]:
        samples = self._samples
        if samples is None:
            return self._fit.draws(n, seed)
        shapes, u = layout_of(self.model).shapes, np.random.default_rng(seed).random(n)
        pools = {k: samples[k].reshape(-1, *shapes[k]) for k in self._estimated if k in shapes}
        return {name: pool[(u * len(pool)).astype(int)] for name, pool in pools.items()}
