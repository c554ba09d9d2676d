"""Users' files in, tidy series and tables out. Nothing here imports JAX."""

from jaxseir.data.counts import Counts

__all__ = ["Counts"]
