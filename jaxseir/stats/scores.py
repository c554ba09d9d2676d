"""Scores of forecasts, and the baseline to compare them with."""

import numpy as np

LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
"""The 23 quantiles that forecast hubs ask for."""


def weighted_interval_score(quantiles: np.ndarray, levels: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Twice the mean pinball loss, which for levels in pairs round a median is the WIS."""
    miss = y - quantiles
    return 2 * np.mean(miss * (levels.reshape(-1, *[1] * y.ndim) - (miss < 0)), axis=0)


def score_rows(quantiles: np.ndarray, levels: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """Each forecast's scores, from quantiles by level and then by forecast.

    `log_wis` is on log(count + 1). Whether an interval held the count is NaN if a level is lacking.
    """
    logs = np.log1p(quantiles.clip(0)), levels, np.log1p(y.clip(0))
    scores = {"wis": weighted_interval_score(quantiles, levels, y)}
    scores["log_wis"] = weighted_interval_score(*logs)
    for share, tail in ((50, 0.25), (95, 0.025)):
        low, high = (at_level(quantiles, levels, level) for level in (tail, 1 - tail))
        within, unknown = (low <= y) & (y <= high), np.isnan(low + high)
        scores[f"within_{share}"] = np.where(unknown, np.nan, within) if unknown.any() else within
    return scores


def at_level(quantiles: np.ndarray, levels: np.ndarray, level: float) -> np.ndarray:
    """One level's quantiles, or NaN if it is not among the levels."""
    found = np.flatnonzero(np.abs(levels - level) < 1e-9)
    return quantiles[found[0]] if found.size else np.full(quantiles.shape[1:], np.nan)


def flat_quantiles(
    times: np.ndarray,
    past: np.ndarray,
    period: float,
    origins: np.ndarray,
    ends: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """The last value, give or take the past's changes over as many periods, up and down alike.

    Each forecast knows the rows up to its origin, and is of the row at its end. Gives a row for
    each level and a column for each forecast, which with no past is NaN.
    """
    times, past = times[np.isfinite(past)], past[np.isfinite(past)]
    if not len(past):
        return np.full((len(levels), len(ends)), np.nan)
    known = np.searchsorted(times, origins + 1e-9)
    steps = np.round((times - times[0]) / period)
    ahead = np.round((ends - times[known - 1]) / period).clip(1)
    # A short or a broken past has too few such changes, so shorter ones are scaled up.
    lags, spread = np.minimum(ahead, known // 2), np.full((len(levels), len(ends)), np.nan)
    for lag in np.unique(lags[lags > 0]):
        later = np.searchsorted(steps, steps + lag).clip(max=len(steps) - 1)
        paired, own = steps[later] == steps + lag, lags == lag
        changes = (past[later] - past)[paired] / np.sqrt(lag)
        spread[:, own] = _symmetric(changes, np.searchsorted(later[paired], known[own]), levels)
    if (own := np.isnan(spread[0])).any():
        changes = np.diff(past) / np.sqrt(np.diff(steps).clip(1))
        spread[:, own] = np.nan_to_num(_symmetric(changes, known[own] - 1, levels))
    return np.where(known > 0, past[known - 1], np.nan) + spread * np.sqrt(ahead)


def _symmetric(changes: np.ndarray, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each count, the quantiles of that many first changes and their negatives, or NaN."""
    sizes, row = np.append(np.abs(changes), np.nan), np.arange(len(counts))
    sizes = np.sort(np.where(np.arange(len(sizes)) < counts[:, None], sizes, np.nan), axis=1)
    # On the upper half of the sorted values, where -1 is the last of the lower.
    place = np.maximum(levels, 1 - levels)[:, None] * (2 * counts - 1) - counts
    below = np.floor(place).astype(int)
    low = np.where(below < 0, -1, 1) * sizes[row, below.clip(0)]
    high = sizes[row, np.minimum(below + 1, counts - 1).clip(0)]
    return np.sign(levels - 0.5)[:, None] * (low + (place - below) * (high - low))
