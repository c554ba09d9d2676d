"""A synthetic season of influenza in 52 places, against a NumPy filter for that one model.

The peer is what a forecasting team might write: SEIRS in daily Euler steps, all places in one
array, a Kalman update on log(count + 1), and the average of three variants of 250 members.
"""

import numpy as np

import jaxseir as js
from benchmarks.timing import Finding, race, ratio
from jaxseir.stats.scores import LEVELS

WEEKS, FIRST_ORIGIN, AHEAD = 35, 5, 4
SATURDAYS = np.datetime64("2023-09-02") + 7 * np.arange(WEEKS)
MEMBERS, SEVERITIES, DISPERSION = 250, (0.002, 0.003, 0.0045), 50


def run(quick: bool) -> list[Finding]:
    people = np.geomspace(6e5, 4e7, 3 if quick else 52).round()
    counts, origins, found = _season(people), range(FIRST_ORIGIN, WEEKS - AHEAD), {}
    each = {f"{at:02}": {"N": size} for at, size in enumerate(people)}

    def rows(weeks: int) -> dict[str, dict[str, js.Counts]]:
        columns = zip(each, counts[:weeks].T, strict=True)
        return {name: {"admission": js.Counts(SATURDAYS[:weeks], y)} for name, y in columns}

    def season() -> None:
        tracks = js.track_many("influenza", rows(WEEKS), each=each)
        found["ours"] = tracks.backtest(7 * AHEAD, SATURDAYS[origins]).wis

    def peer() -> None:
        found["peer"] = _backtest(counts, people, origins)

    def afresh() -> None:
        tracks = js.track_many("influenza", rows(origins.stop), each=each)
        tracks.forecast(7 * AHEAD).to_hubverse()

    def updated() -> None:
        last_week.update(rows(origins.stop)).forecast(7 * AHEAD).to_hubverse()

    last_week = js.track_many("influenza", rows(origins.stop - 1), each=each)
    runners = {"season": season, "peer": peer, "afresh": afresh, "updated": updated}
    taken = race(runners, 1 if quick else 7)

    def finding(name: str, work: str, target: float, more: str = "") -> Finding:
        share, detail = ratio(taken[name], taken["peer"]), f"{np.median(taken[name]):.2g} s{more}"
        measure = "time over a NumPy filter's for the season"
        return Finding(work, measure, *share, target, at_most=True, detail=detail)

    scores = f"; interval score {found['ours']:.0f}, and the peer's {found['peer']:.0f}"
    return [
        finding("season", f"a season's backtest of {len(people)} places", 1, scores),
        finding("afresh", "its last week's submission, from the first row", 0.2),
        finding("updated", "the same, by updating last week's track", 0.2),
    ]


def _season(people: np.ndarray) -> np.ndarray:
    """By week and place: a winter wave that neither filter's model made."""
    rng, weeks = np.random.default_rng(0), np.arange(WEEKS)[:, None]
    peaks, widths = rng.normal(19, 2, len(people)), rng.uniform(3, 5, len(people))
    means = people * (3e-6 + 8e-5 / np.cosh((weeks - peaks) / widths) ** 2)
    return _reported(means, rng)


def _reported(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(means * rng.gamma(DISPERSION, 1 / DISPERSION, means.shape)).astype(float)


def _backtest(counts: np.ndarray, people: np.ndarray, origins: range) -> float:
    """The mean weighted interval score. It makes no baseline, and checks nothing."""
    runs = [_forecasts(counts, people, origins, severity) for severity in SEVERITIES]
    came = np.array([counts[origin + 1 : origin + 1 + AHEAD] for origin in origins])
    misses = came[:, :, None] - np.mean(runs, axis=0)
    return float(2 * np.mean(misses * (np.array(LEVELS)[:, None] - (misses < 0))))


def _forecasts(
    counts: np.ndarray, people: np.ndarray, origins: range, severity: float
) -> np.ndarray:
    """Quantiles by origin, week ahead, level and place."""
    rng, ranks = np.random.default_rng(0), (np.array(LEVELS) * MEMBERS).astype(int)
    # The rows are logit S, log E, log I, a fast and a slow part of log beta, and log severity.
    means = np.array([3, np.log(3e-4), np.log(4e-4), 0, 0.1, np.log(severity)])[:, None, None]
    sds = np.array([0.3, 0.5, 0.5, 0.12, 0.04, 0.3])[:, None, None]
    state, found = rng.normal(means, sds, (6, MEMBERS, len(people))), []
    for week in range(origins.stop):
        state, rates = _week(state, week, rng)
        state = _updated(state, np.log1p(rates * people), counts[week], rng)
        ahead = state
        for later in range(AHEAD) if week in origins else ():
            ahead, rates = _week(ahead, week + 1 + later, rng)
            found.append(np.sort(_reported(rates * people, rng), axis=0)[ranks])
    return np.reshape(found, (len(origins), AHEAD, len(LEVELS), -1))


def _week(state: np.ndarray, week: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The state a week later, and that week's admissions per capita."""
    noise = rng.standard_normal((2, *state.shape[1:]))
    fast, slow = state[3] / 2 + 0.12 * noise[0], state[4] + 0.015 * noise[1]
    beta = np.exp(fast + slow + 0.05 * np.cos(2 * np.pi * (week - 15) / 52)) / 2
    S, (E, I), onsets = 1 / (1 + np.exp(-state[0])), np.exp(state[1:3]), 0
    for _ in range(7):
        infected, onset = S * np.minimum(beta * I + 2e-6, 0.5), E / 1.5
        S, E, I = S - infected + (1 - S) / 730, E + infected - onset, I / 2 + onset
        onsets += onset
    state = np.stack([np.log(S / (1 - S)), np.log(E), np.log(I), fast, slow, state[5]])
    return state, onsets * np.exp(state[5])


def _updated(
    state: np.ndarray, predicted: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    noise, apart = 1 / (y + 1) + 1 / DISPERSION, predicted - predicted.mean(0)
    gain = (state * apart).mean(1, keepdims=True) / (apart.var(0) + noise)
    return state + gain * (rng.normal(np.log1p(y), np.sqrt(noise), apart.shape) - predicted)
