"""Users' files in, tidy series and tables out. Nothing here imports JAX."""

from jaxseir.data.messages import AmbiguousDataError
from jaxseir.data.series.counts import Counts
from jaxseir.data.series.reader import read_counts

__all__ = ["AmbiguousDataError", "Counts", "read_counts"]
