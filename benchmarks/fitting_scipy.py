"""The peer: the 1918 influenza fit as an analyst would write it with SciPy alone.

Run as `python fitting_scipy.py COUNTS.csv STARTS`, it prints the best log-likelihood.
"""

import sys
import warnings

import numpy as np
from scipy import integrate, optimize, special

SUSCEPTIBLE, ONSET_RATE, RECOVERY_RATE = 550_000.0, 1 / 1.9, 1 / 4.1
NAMES = ("beta", "alpha", "I", "reporting", "dispersion")


def starting_points(count: int) -> np.ndarray:
    """Scattered over the ranges that someone who knew the scales would choose."""
    low, high = np.log([[5e-7, 1e-13, 1, 0.01, 1], [3e-6, 1e-9, 1000, 0.5, 100]])
    return np.exp(np.random.default_rng(0).uniform(low, high, (count, len(NAMES))))


def expected(days: int, beta: float, alpha: float, seed: float, reporting: float) -> np.ndarray:
    def slope(y: np.ndarray, _: float) -> list[float]:
        S, E, I, _onsets = y
        infection, onset = beta * S * I / (1 + alpha * I * I), ONSET_RATE * E
        return [-infection, infection - onset, onset - RECOVERY_RATE * I, onset]

    # The relative tolerance is the one that js.fit uses.
    y = integrate.odeint(
        slope, [SUSCEPTIBLE, 0, seed, 0], np.arange(days + 1), rtol=1e-8, atol=1e-6
    )
    return reporting * np.diff(y[:, 3]).clip(1e-12)


def loss(z: np.ndarray, cases: np.ndarray) -> float:
    beta, alpha, seed, _, k = np.exp(z)
    m = expected(len(cases), beta, alpha, seed, special.expit(z[3]))
    ways = special.gammaln(cases + k) - special.gammaln(k) - special.gammaln(cases + 1)
    total = np.sum(ways + k * np.log(k / (k + m)) + cases * np.log(m / (k + m)))
    return -total if np.isfinite(total) else 1e10


def best_log_likelihood(cases: np.ndarray, starts: np.ndarray) -> float:
    z = np.log(starts)
    z[:, 3] = special.logit(starts[:, 3])
    # The same ceiling on the seed as jaxseir's: no more infected than susceptible.
    bounds = [(None, None)] * 2 + [(None, np.log(SUSCEPTIBLE))] + [(None, None)] * 2
    with warnings.catch_warnings(action="ignore"):
        found = [optimize.minimize(loss, one, (cases,), "L-BFGS-B", bounds=bounds) for one in z]
    return -min(each.fun for each in found)


if __name__ == "__main__":
    counts = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 1]
    print(best_log_likelihood(counts, starting_points(int(sys.argv[2]))))
