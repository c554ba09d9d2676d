"""Whole people, against branching theory and the ODE. Sampled figures hold to 3 standard errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

CHANCE = {"stochastic": True, "seed": 1, "outputs": ["S", "I", "R", "infection"]}


def assert_mean(sample, expected):
    assert abs(sample.mean() - expected) <= 3 * sample.std() / np.sqrt(sample.size)


def test_one_case_dies_out_with_probability_one_over_r0():
    values = {"S": 1e6, "I": 1, "beta": [0.2, 0.3]}
    run = js.simulate("sir", values, times=[0, 20, 50], replicates=1500, **CHANCE)
    assert run["I"].shape == (2, 1500, 3)
    assert_mean(run["I"][0, :, -1] == 0, 1 / 2)
    assert_mean(run["I"][1, :, -1] == 0, 1 / 3)
    assert (run["S"] + run["I"] + run["R"] == 1e6 + 1).all()
    assert np.array_equal(run["infection"].sum(-1), 1e6 - run["S"][..., -1])


def test_a_large_population_follows_the_ode_and_a_seed_repeats():
    values, times = {"S": 1e8, "I": 1e6}, [0, 20, 50]
    run = js.simulate("sir", values, times=times, replicates=4, **CHANCE)
    assert_allclose(run["I"].mean(0), js.simulate("sir", values, times=times)["I"], rtol=0.01)
    again = js.simulate("sir", values, times=times, replicates=40, **CHANCE)
    assert np.array_equal(again["I"][:4], run["I"])
    assert len(set(again["I"][:, -1])) > 30


def test_arrivals_competing_exits_switches_and_pulses():
    model = js.Model(
        "queue",
        {"A": 0, "B": 1000, "C": 0, "D": 0},
        {"arrival": 0, "rate": 0},
        flows={
            "in": js.Flow(None, "A", lambda t, y, p: p.arrival),
            "to_c": js.Flow("B", "C", lambda t, y, p: p.rate * y.B),
            "to_d": js.Flow("B", "D", lambda t, y, p: 3 * p.rate * y.B),
        },
    )
    model = model.with_change("arrival", at=1.2, until=1.25, value=100)
    model = model.with_change("rate", at=2.5, until=2.75, value=1)
    model = model.with_pulse("B", None, fraction=0.5, at=1).with_pulse("B", None, amount=100, at=2)
    run = js.simulate(model, times=range(4), stochastic=True, replicates=400, seed=0, step=0.01)
    assert_mean(run["A"][:, 2], 5)
    assert_mean((run["A"][:, 2] - 5) ** 2, 5)
    assert_mean((run["B"][:, 1] - 500) ** 2, 250)
    assert (run["B"][:, 1] - run["B"][:, 2] == 100).all()
    assert_mean(run["C"][:, 3], 100 * (1 - np.exp(-1)))
    assert_mean(run["D"][:, 3], 300 * (1 - np.exp(-1)))


def test_shares_and_equations_are_refused():
    with pytest.raises(js.InputError, match="'I' would round to nobody"):
        js.simulate("sir", {"S": 0.99, "I": 0.01}, times=[0, 1], stochastic=True)
    decay = js.Model.from_vector_field(lambda t, y, p: -y.X, {"X": 5})
    with pytest.raises(js.InputError, match="needs flows"):
        js.simulate(decay, times=[0, 1], stochastic=True)
