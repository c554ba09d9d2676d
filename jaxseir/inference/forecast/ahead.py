"""One series' forecast."""

from dataclasses import dataclass

import numpy as np

SAMPLES = 100
"""The trajectories that a forecast keeps, which is as many as FluSight takes."""


@dataclass(frozen=True)
class Ahead:
    """One series' forecast.

    Attributes:
        times: When each row ends, one `period` after another.
        quantiles: By level, then by row, then by group if there are any.
        mean: The expected value of each row.
        groups: The labels along the last axis. It is empty for a series without groups.
        samples: Whole trajectories, with the noise of the counts, laid out as `quantiles` are.
    """

    times: np.ndarray
    quantiles: np.ndarray
    mean: np.ndarray
    period: float
    groups: tuple[str, ...]
    samples: np.ndarray | None = None
