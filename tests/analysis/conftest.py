"""Published models whose analysis is known."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxseir as js
from jaxseir import Flow
from jaxseir.analysis.stability import global_stability


def per_head(source, target, rate, **options):
    return Flow(source, target, lambda t, y, p: p[rate] * y[source], **options)


@pytest.fixture(scope="session")
def measles():
    """SEIR in shares and years. `N` rescales the people, and `cases` only counts."""
    return js.Model(
        "measles",
        {"S": lambda p: 0.1 * p.N, "E": 0.0, "I": lambda p: 1e-4 * p.N, "cases": 0.0},
        {"mu": 0.02, "sigma": 35.84, "gamma": 100.0, "beta": 1800.0, "N": 1.0},
        ["E", "I"],
        {
            "birth": Flow(None, "S", lambda t, y, p: p.mu * p.N),
            "infection": Flow("S", "E", lambda t, y, p: p.beta * y.S * y.I / p.N),
            "onset": per_head("E", "I", "sigma"),
            "count": Flow(None, "cases", lambda t, y, p: p.sigma * y.E),
            "recovery": per_head("I", None, "gamma"),
            **{f"death_{name}": per_head(name, None, "mu") for name in "SEI"},
        },
    )


@pytest.fixture(scope="session")
def treatment():
    def infection(source, rate):
        return Flow(source, "E", lambda t, y, p: p[rate] * y[source] * y.I / sum(y))

    return js.Model(
        "treatment",
        {"S": 0.99, "E": 0.0, "I": 0.01, "T": 0.0},
        {"b1": 13, "b2": 6, "d": 0.02, "nu": 0.5, "r1": 1, "r2": 2, "p": 0.3},
        ["E", "I"],
        {
            "birth": Flow(None, "S", lambda t, y, p: p.d),
            "infection": infection("S", "b1"),
            "reinfection": infection("T", "b2"),
            "onset": per_head("E", "I", "nu"),
            "early": per_head("E", "T", "r1"),
            "failure": Flow("I", "E", lambda t, y, p: p.p * p.r2 * y.I),
            "cure": Flow("I", "T", lambda t, y, p: (1 - p.p) * p.r2 * y.I),
            **{f"death_{name}": per_head(name, None, "d") for name in "SEIT"},
        },
    )


@pytest.fixture(scope="session")
def vector():
    new = {
        "I": lambda t, y, p: (1 - y.I) * p.a * y.V,
        "V": lambda t, y, p: p.b * (1 - y.V) * y.I,
    }
    return js.Model.from_vector_field(
        lambda t, y, p: [new["I"](t, y, p) - 0.15 * y.I, new["V"](t, y, p) - 0.1 * y.V],
        {"I": 0.01, "V": 0.0},
        {"a": 0.5, "b": 0.3},
        ["I", "V"],
        new_infections=new,
    )


@pytest.fixture(scope="session")
def leaky():
    def infection(t, y, p):
        return p.beta * (1 - y.I - y.V + p.leak * y.V) * y.I

    def field(t, y, p):
        vaccinated = 0.5 * (1 - y.I - y.V) - p.leak * p.beta * y.V * y.I - 0.02 * y.V
        return [infection(t, y, p) - 1.01 * y.I, vaccinated]

    return js.Model.from_vector_field(
        field,
        {"I": 0.01, "V": 0.0},
        {"beta": 5.0, "leak": 0.1},
        ["I"],
        new_infections={"I": infection},
        name="leaky vaccine",
    )


@pytest.fixture(scope="session")
def quadratic():
    """Ruan and Wang's incidence, which has no threshold."""

    def h(t, y, p):
        return y.I**2 * y.S / (1 + 0.1 * y.I**2)

    def field(t, y, p):
        new = h(t, y, p)
        return [0.2 * (p.A - y.S) - new + 0.8 * y.R, new - 4.2 * y.I, 4 * y.I - y.R]

    return js.Model.from_vector_field(
        field, {"S": 9.0, "I": 1.0, "R": 0.0}, {"A": 10.0}, ["I"], new_infections={"I": h}
    )


@pytest.fixture(scope="session")
def pulsed():
    return js.Model(
        "pulsed",
        {"S": 0.05, "I": 1e-4},
        {"m": 0.02, "beta": 1800.0, "g": 100.0, "T": 2.0},
        ["I"],
        {
            "birth": Flow(None, "S", lambda t, y, p: p.m * (1 - y.S)),
            "infection": Flow("S", "I", lambda t, y, p: p.beta * y.S * y.I),
            "removal": Flow("I", None, lambda t, y, p: (p.m + p.g) * y.I),
        },
    ).with_pulse("S", None, fraction=0.5, every="T")


@pytest.fixture(scope="session")
def seasonal():
    def new(t, y, p):
        return p.beta * (1 + p.swing * jnp.cos(2 * jnp.pi * t)) * y.I

    return js.Model.from_vector_field(
        lambda t, y, p: [new(t, y, p) - 12 * y.E, 12 * y.E - 12 * y.I],
        {"E": 0.0, "I": 1.0},
        {"beta": 12.6, "swing": 0.8},
        ["E", "I"],
        new_infections={"E": new},
        period=1,
    )


@pytest.fixture(scope="session")
def two_groups():
    def infection(t, y, p):
        return p.beta * y.S * (p.C @ js.share(y.I, y.S + y.I + y.R))

    return js.Model(
        "two groups",
        {"S": [20_000, 79_200], "I": [0, 800], "R": 0},
        {"beta": 0.05, "gamma": 0.25, "omega": 0.0, "C": np.array([[8.0, 4], [1, 5]])},
        ["I"],
        {
            "infection": Flow("S", "I", infection),
            "recovery": per_head("I", "R", "gamma"),
            "waning": per_head("R", "S", "omega"),
        },
        groups={"age": ["young", "old"]},
    )


@pytest.fixture(scope="session")
def two_strains():
    """SIS in a closed population, where the second strain can take over hosts of the first."""
    return js.Model(
        "two strains",
        {"S": 980.0, "I1": 10.0, "I2": 10.0},
        {"b1": 4.0, "b2": 1.5, "g": 1.0, "takeover": 1.0},
        ["I1", "I2"],
        {
            "first": Flow("S", "I1", lambda t, y, p: p.b1 * y.S * y.I1 / sum(y)),
            "second": Flow("S", "I2", lambda t, y, p: p.b2 * y.S * y.I2 / sum(y)),
            "both": Flow(
                "I1", "I2", lambda t, y, p: p.takeover * p.b2 * y.I1 * y.I2 / sum(y), infection=True
            ),
            "recovery1": per_head("I1", "S", "g"),
            "recovery2": per_head("I2", "S", "g"),
        },
    )


@pytest.fixture
def without_proofs(monkeypatch):
    """For tests of the runs, which a proof would make needless."""
    monkeypatch.setattr(global_stability, "PROOF_STATES", 0)
