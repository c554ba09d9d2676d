"""The traceable layer: one member at a time, under `jit`, `vmap`, `grad`, `jacfwd` or `hessian`.

These follow the caller's precision, so enable float64 first.
"""

from jaxseir.analysis.reproduction.r0 import pure_r0 as r0
from jaxseir.inference.likelihood import log_likelihood
from jaxseir.simulation.traceable import solve

__all__ = ["log_likelihood", "r0", "solve"]
