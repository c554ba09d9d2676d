"""Users' files in, tidy series and tables out. Nothing here imports JAX."""

import lazy_loader as _lazy

# `jaxseir --help` reads `options`, and should not wait for NumPy.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
