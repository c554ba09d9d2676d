from .messages import AmbiguousDataError as AmbiguousDataError
from .series.counts import Counts as Counts
from .series.reader import read_counts as read_counts
