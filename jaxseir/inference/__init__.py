"""Likelihoods, fits, intervals, posteriors and forecasts."""

from jaxseir.inference.fitting import fit, load_fit
from jaxseir.inference.many import fit_many
from jaxseir.inference.result import Fit
from jaxseir.inference.series import Series

__all__ = ["Fit", "Series", "fit", "fit_many", "load_fit"]
