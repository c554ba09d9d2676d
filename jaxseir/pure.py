"""The traceable layer: one member at a time, under `jit`, `vmap`, `grad`, `jacfwd` or `hessian`.

These follow the caller's precision, so enable float64 first.
"""

from jaxseir.engine.traced import solve

__all__ = ["solve"]
