"""R0, equilibria, stability, continuation and periodic thresholds, for any model."""

from jaxseir.analysis.branches import bifurcation
from jaxseir.analysis.lyapunov import check_lyapunov
from jaxseir.analysis.maps import parameter_map
from jaxseir.analysis.overview import analyze
from jaxseir.analysis.reproduction import r0

__all__ = ["analyze", "bifurcation", "check_lyapunov", "parameter_map", "r0"]
