"""The work that is timed: `seir-intervention` for a million people over a year."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

TOLERANCE = 1e-6
ALLOWED_ERROR = 5e-6
CHECKED = 32
PEOPLE = 1e6
FIXED = {"mu": 1 / (70 * 365), "A": PEOPLE / (70 * 365), "delta": 1e-3}
INITIAL = {"S": PEOPLE - 10, "E": 0.0, "I": 10.0, "R": 0.0}
GRIDS = {
    "final": np.array([0.0, 365.0]),
    "weekly": np.arange(0.0, 365.0, 7.0),
    "daily": np.arange(366.0),
}


def draw(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Members with R0 from 0.8 to 5, latency of 2 to 7 days, and 3 to 10 infectious days."""
    uniform = np.random.default_rng(seed).uniform
    latent, infectious = uniform(2, 7, count), uniform(3, 10, count)
    q, gamma, mu = 1 / latent, 1 / infectious, FIXED["mu"]
    r0_for_each_beta = PEOPLE * q / ((mu + q) * (mu + FIXED["delta"] + gamma))
    beta = uniform(0.8, 5, count) / r0_for_each_beta
    return {"beta": beta, "q": q, "gamma": gamma, "alpha": 10 ** uniform(-11, -6, count)}


def slopes(y: Any, beta: Any, q: Any, gamma: Any, alpha: Any) -> list[Any]:
    """The equations as a peer's user would type them."""
    S, E, I, R = y
    mu, incidence = FIXED["mu"], beta * S * I / (1 + alpha * I * I)
    return [
        FIXED["A"] - incidence - mu * S,
        incidence - (q + mu) * E,
        q * E - (gamma + FIXED["delta"] + mu) * I,
        gamma * I - mu * R,
    ]


def error_measure(
    members: dict[str, np.ndarray], times: np.ndarray
) -> Callable[[np.ndarray], float]:
    """The largest gap from DOP853 at 1e-12 in the first members, over each state's peak.

    The measure takes an array with the axes member, time and state.
    """
    exactly = {"method": "DOP853", "t_eval": GRIDS["daily"], "rtol": 1e-12, "atol": 1e-12}
    rows = np.column_stack(list(members.values()))[:CHECKED]
    exact = np.array(
        [
            solve_ivp(
                lambda t, y, row=row: slopes(y, *row), (0, 365), [*INITIAL.values()], **exactly
            ).y.T
            for row in rows
        ]
    )
    wanted, peaks = exact[:, times.astype(int)], exact.max(axis=1, keepdims=True)
    return lambda solved: float(np.max(np.abs(solved[:CHECKED] - wanted) / peaks))
