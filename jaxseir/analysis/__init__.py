"""R0, equilibria, stability, continuation and periodic thresholds, for any model."""

from jaxseir.analysis.reproduction import r0

__all__ = ["r0"]
