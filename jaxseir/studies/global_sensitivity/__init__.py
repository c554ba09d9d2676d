"""Which uncertain values drive a result, over their whole range."""

from jaxseir.studies.global_sensitivity.result import Indices, Sobol
from jaxseir.studies.global_sensitivity.verb import sobol

__all__ = ["Indices", "Sobol", "sobol"]
