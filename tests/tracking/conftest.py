"""One synthetic epidemic, in which transmission falls on day 30."""

import numpy as np
import pytest

import jaxseir as js

MODEL = """
name = "town"
infected = ["I"]
parameters = { N = 1e6, beta = 0.4, gamma = 0.25, severe = 0.1 }
compartments = { S = "N - I", I = 200, R = 0 }
flows.infection = { from = "S", to = "I", rate = "beta * S * I / N" }
flows.recovery = { from = "I", to = "R", rate = "gamma * I" }
flows.admission = { rate = "severe * gamma * I" }
priors = { beta = "lognormal(0.35, 0.3)", I = "lognormal(100, 1)" }
drift.beta = { sd = 0.05, half_life = 30 }
"""


@pytest.fixture(scope="package")
def town():
    return js.load_model(MODEL)


@pytest.fixture(scope="package")
def truth(town):
    outputs = ["infection", "admission", "S", "I", "Rt"]
    changed = town.with_change("beta", at=30, value=0.22)
    return js.simulate(changed, times=np.arange(1, 61), start=0, outputs=outputs)


@pytest.fixture(scope="package")
def cases(truth):
    return np.random.default_rng(0).negative_binomial(200, 200 / (200 + truth["infection"]))


@pytest.fixture(scope="package")
def track(town, cases):
    return js.track(town, {"infection": cases[:50]})
