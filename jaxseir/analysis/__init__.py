"""R0, equilibria, stability, continuation and periodic thresholds, for any model."""

import lazy_loader as _lazy

# Loaded on use, since a fit needs R0 alone and the rest is slow to import.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
