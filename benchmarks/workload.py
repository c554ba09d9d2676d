"""The work that is timed: `seir-intervention` for a million people over a year."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import jaxseir as js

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


def derivatives(y: Any, beta: Any, q: Any, gamma: Any, alpha: Any) -> list[Any]:
    """The equations as a peer's user would type them."""
    S, E, I, R = y
    mu, incidence = FIXED["mu"], beta * S * I / (1 + alpha * I * I)
    return [
        FIXED["A"] - incidence - mu * S,
        incidence - (q + mu) * E,
        q * E - (gamma + FIXED["delta"] + mu) * I,
        gamma * I - mu * R,
    ]


def grouped(groups: int, count: int) -> tuple[js.Model, dict[str, np.ndarray]]:
    """SEIR by age, with a synthetic reciprocal contact matrix, and members for it."""
    age = np.arange(groups)
    people = 4e6 * np.minimum(1, 1.7 - age / groups * 18 / 13)
    contacts = (0.4 + 6 * np.exp(-np.abs(age - age[:, None]))) * people / people.mean()
    members = draw(count)
    r0 = np.random.default_rng(1).uniform(0.8, 5, count)
    beta = r0 * members["gamma"] / np.linalg.eigvals(contacts).real.max()
    members = {"beta": beta, "q": members["q"], "gamma": members["gamma"]}
    model = js.Model(
        compartments={"S": people - 10, "E": 0, "I": 10, "R": 0},
        parameters={"C": contacts, "N": people} | dict.fromkeys(members, 0.1),
        infected=["E", "I"],
        groups={"age": [str(label) for label in age]},
        flows={
            "infection": js.Flow(
                "S", "E", lambda t, y, p: p.beta * y.S * (p.C @ js.share(y.I, p.N))
            ),
            "onset": js.Flow("E", "I", lambda t, y, p: p.q * y.E),
            "recovery": js.Flow("I", "R", lambda t, y, p: p.gamma * y.I),
        },
    )

    return model, members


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
                lambda t, y, row=row: derivatives(y, *row), (0, 365), [*INITIAL.values()], **exactly
            ).y.T
            for row in rows
        ]
    )
    wanted, peaks = exact[:, times.astype(int)], exact.max(axis=1, keepdims=True)
    return lambda solved: float(np.max(np.abs(solved[:CHECKED] - wanted) / peaks))
