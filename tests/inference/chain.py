"""A stochastic SIR among few people as the Markov chain that it is, for exact answers."""

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

PEOPLE, GAMMA, REPORTING, BACKGROUND = 30, 0.25, 0.8, 0.05
S, I = (
    each[np.add.outer(*[np.arange(PEOPLE + 1)] * 2) <= PEOPLE]
    for each in np.indices((PEOPLE + 1,) * 2)
)
NEW = (S[:, None] - S).clip(0)
"""The infections on the way from each state to each other."""
FIRST = 1.0 * ((S == PEOPLE - 1) & (I == 1))


def one_day(beta):
    """The chance of going from each state to each other."""
    infection = (S[:, None] - 1 == S) * (I[:, None] + 1 == I) * (beta * S * I / PEOPLE)[:, None]
    recovery = (S[:, None] == S) * (I[:, None] - 1 == I) * (GAMMA * I)[:, None]
    rates = infection + recovery
    return expm_multiply(sparse.csr_array(rates - np.diag(rates.sum(1))), np.eye(len(S)))


def forward(day, reports):
    """The log-likelihood of daily reports, and the chance of each state after each."""
    total, chances = 0.0, [FIRST]
    for count in reports:
        seen = stats.poisson.pmf(count, REPORTING * np.arange(PEOPLE + 1) + BACKGROUND)
        joint = chances[-1] @ (day if np.isnan(count) else day * seen[NEW])
        total += np.log(joint.sum())
        chances.append(joint / joint.sum())
    return total, np.array(chances[1:])
