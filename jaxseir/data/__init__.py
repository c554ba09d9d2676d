"""Users' files in, tidy series and tables out. Nothing here imports JAX."""

from jaxseir.data.counts import Counts
from jaxseir.data.reader import read_counts
from jaxseir.data.wording import AmbiguousDataError

__all__ = ["AmbiguousDataError", "Counts", "read_counts"]
