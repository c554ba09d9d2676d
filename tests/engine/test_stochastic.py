"""Whole people, against branching theory and the ODE. Sampled figures hold to 3 standard errors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxseir as js
from jaxseir.runtime.mapping import map_members
from jaxseir.stats.counts import binomial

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
    run = js.simulate(model, times=range(4), stochastic=True, replicates=4000, seed=0, step=0.01)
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


def test_a_delay_is_refused():
    flows = {"out": {"from": "X", "rate": "0.1 * delay(X, 1)"}}
    model = js.load_model({"compartments": {"X": 50}, "flows": flows})
    with pytest.raises(js.InputError, match=r"cannot take delay\(X"):
        js.simulate(model, times=[0, 1], stochastic=True)


def test_binomials_have_the_right_distribution_by_either_method():
    """Each draw's place in SciPy's distribution is uniform. 0.001 allows for the six tests."""
    trials = np.array([5, 30, 100, 100, 1e3, 1e13, 0, 7, 7])
    chances = np.array([0.3, 0.9, 0.39, 0.41, 0.94, 1e-6, 0.4, 1, 0])

    def draw(member, given):
        return binomial(jax.random.key(member["seed"].astype("uint32")), *given)

    drawn = map_members(draw, {"seed": np.arange(10_000.0)}, (trials, chances))
    assert (drawn[:, -3:] == [0, 7, 0]).all()
    law, drawn = stats.binom(trials[:6], chances[:6]), drawn[:, :6]
    places = law.cdf(drawn) - np.random.default_rng(0).random(drawn.shape) * law.pmf(drawn)
    assert stats.kstest(places, "uniform").pvalue.min() > 0.001


GROUPED = """
[groups]
age = ["young", "old"]
course = ["mild", "severe", "never"]
[parameters]
share = { value = [[0.9, 0.1, 0], [0.5, 0.5, 0]], by = ["age", "course"] }
[compartments]
S = { value = [150, 50], by = "age" }
I = { value = 0, by = ["age", "course"] }
R = { value = 0, by = [] }
[flows]
ageing = { from = "S[young]", to = "S[old]", rate = "0.2 * S[young]" }
onset = { from = "S", to = "I", rate = "0.1 * S", split = "share" }
recovery = { from = "I", to = "R", rate = "0.3 * I" }
[[pulses]]
from = "S[old]"
to = "S[young]"
fraction = 0.5
at = 1
[[pulses]]
from = "S"
to = "I"
amount = 7
split = "share"
at = 2
"""


def test_people_who_move_between_groups_stay_whole_and_follow_the_ode_on_average():
    """The flows are linear, so the ODE is the mean."""
    model, asked = js.load_model(GROUPED), {"times": range(5), "outputs": ["S", "I", "R", "onset"]}
    run = js.simulate(model, **asked, stochastic=True, replicates=500, seed=0, step=0.02)
    assert (run["S"].sum(-1) + run["I"].sum((-2, -1)) + run["R"] == 200).all()
    ode = js.simulate(model, **asked)
    for name in asked["outputs"]:
        assert (run[name] % 1 == 0).all() and run[name].min() >= 0
        for place in np.ndindex(ode[name].shape[1:]):
            assert_mean(run[name][:, -1, *place], ode[name][-1, *place])


TRIGGERED = """
parameters = { arrival = 1, loss = 1 }
compartments = { A = 0, X = 30, Y = 30, V = 0, S = 100 }
[flows]
arrive = { to = "A", rate = "arrival" }
fade = { from = "X", rate = "loss * X" }
drain = { from = "Y", rate = "Y if Y > 10 else 0" }
[[changes]]
name = "arrival"
value = 0
when = "A >= 1"
lasts = 100
[[changes]]
name = "loss"
factor = 0
when = "X <= 10"
[[pulses]]
from = "S"
to = "V"
fraction = 0.5
when = "A >= 1"
after = 1
"""


def test_each_replicate_pulls_its_own_triggers():
    """The first arrival comes at an exponential time. It stops the rest, and sets off a pulse."""
    run = js.simulate(
        TRIGGERED, times=[0, 2, 12], stochastic=True, replicates=500, seed=0, step=0.004
    )
    assert_mean(run["A"][:, 1] > 0, 1 - np.exp(-2))
    assert_mean(run["V"][:, 1] > 0, 1 - np.exp(-1))
    assert_mean(run["V"][:, 2], 50)
    # Now and then two move in the one step that crosses a threshold.
    for name, stop in {"A": 1, "X": 10, "Y": 10}.items():
        assert np.mean(run[name][:, 2] == stop) > 0.95
    pulses = run.events.query("kind == 'pulse'")
    assert len(pulses) == 500
    assert_mean(pulses.time, 2)
