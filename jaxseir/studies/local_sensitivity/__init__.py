"""Derivatives of a model's results by its values."""

from jaxseir.studies.local_sensitivity.result import Sensitivity
from jaxseir.studies.local_sensitivity.verb import sensitivity

__all__ = ["Sensitivity", "sensitivity"]
