"""Conditions on the state that hold it at their threshold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxseir as js

# The threshold policy of Xiao, Xu and Tang (2012).
POLICY = """
parameters = { mu = 0.02, beta = 0.5, gamma = 0.1, cap = 0.05, cut = 0.8 }
compartments = { S = 0.99, I = 0.01 }
define.closed = "1 if I > cap else 0"
flows.birth = { to = "S", rate = "mu" }
flows.infection = { from = "S", to = "I", rate = "beta * (1 - cut * closed) * S * I" }
flows.death = { from = "S", rate = "mu * S" }
flows.removal = { from = "I", rate = "(mu + gamma) * I" }
"""
OUTPUTS = ["S", "I", "closed"]
REACHED = 4.403869516


def test_the_state_slides_to_rest_on_the_threshold():
    times = [0, REACHED - 1e-6, REACHED + 1e-6, 50, 2000]
    run = js.simulate(POLICY, times=times, outputs=OUTPUTS, rtol=1e-10)
    assert run["I"][1] < 0.05 - 1e-8
    assert_allclose(run["I"][2:], 0.05, rtol=1e-12)
    assert_allclose(run["S"][3:], [0.7961425617, 0.7], rtol=1e-9)
    # An output is its average over the two sides: the share of the time that holds I still.
    assert_allclose(run["closed"], np.r_[0, 0, (1 - 0.12 / 0.5 / run["S"][2:]) / 0.8], rtol=1e-8)


def test_the_state_leaves_the_threshold_when_one_side_stops_pushing():
    def field(t, y):
        return [-0.3 * y[0] * y[1], 0.3 * y[0] * y[1] - 0.1 * y[1]]

    def at_cap(t, y):
        return y[1] - 0.02

    tight = {"rtol": 1e-12, "atol": 1e-14}
    rise = solve_ivp(field, (0, 60), [0.99999, 1e-5], events=at_cap, **tight)
    reached, S = rise.t_events[0][0], rise.y_events[0][0, 0]
    leaves = reached + (S - 1 / 3) / 0.002
    fall = solve_ivp(field, (leaves, 500), [1 / 3, 0.02], **tight)

    values = {"mu": 0, "beta": 0.3, "cap": 0.02, "cut": 5 / 6, "S": 0.99999, "I": 1e-5}
    run = js.simulate(POLICY, values, times=[0, 1, 2, 200, 500], outputs=OUTPUTS, rtol=1e-10)
    assert_allclose(run["S"][3], S - 0.002 * (200 - reached), rtol=1e-8)
    assert_allclose([run["S"][4], run["I"][4]], fall.y[:, -1], rtol=1e-7)


DOSES = """
groups.age = ["young", "old"]
parameters = { doses = [10, 30], waning = 0.01 }
compartments = { S = [100, 100], V = 0 }
flows.vaccination = { from = "S", to = "V", rate = "doses if S > 0 else 0" }
flows.loss = { from = "V", to = "S", rate = "waning * V" }
"""


def test_doses_run_out_of_people_in_each_group():
    def exact(waning):
        doses = np.array([10, 30])
        emptied = -np.log(1 - 100 * waning / doses) / waning
        return doses * emptied + 100 * waning * (40 - emptied)

    study = js.sensitivity(DOSES, times=[0, 40], outputs="vaccination", by="waning")
    assert_allclose(study["vaccination"][-1], exact(0.01), rtol=1e-6)
    by_complex_step = exact(0.01 + 1e-20j).imag * 1e20
    assert_allclose(study.derivative("vaccination", "waning")[-1], by_complex_step, rtol=1e-5)


def test_a_table_of_the_state_and_a_branch_with_no_value_on_its_edge():
    tiers = """
    parameters.level = 2
    compartments = { X = 0, Y = 0 }
    equations = { X = "steps(X, [0, level], [1, 0.25])", Y = "-X * log(X) if 0 < X < 1 else 0" }
    """
    study = js.sensitivity(tiers, times=[0, 5], by="level", outputs=["X", "Y"])
    assert study.derivative("X", "level")[-1] == pytest.approx(0.75, rel=1e-6)
    assert study["Y"][-1] == pytest.approx(0.25, rel=1e-5)
