"""Scores of forecasts."""

import numpy as np


def weighted_interval_score(quantiles: np.ndarray, levels: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss, which for levels in pairs round a median is the WIS."""
    miss = y - quantiles
    return 2 * np.mean(miss * (levels.reshape(-1, *[1] * y.ndim) - (miss < 0)), axis=0)
