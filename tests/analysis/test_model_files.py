"""Models of the kinds that papers print, as files, against algebra done for each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar

import jaxseir as js


def points(diagram):
    return [(point.kind, point.direction, point.value) for point in diagram.points]


def at(value):
    return pytest.approx(value, rel=1e-7)


def least(function, *bounds):
    return minimize_scalar(function, bounds=bounds, options={"xatol": 1e-9}).fun


def test_saturated_treatment_bends_the_branch_backward():
    model = """
    infected = ["I"]
    parameters = { A = 16, d = 0.1, beta = 0.01, k = 0.01, g = 0.21, r = 2, a = 2 }
    compartments = { S = 100, I = 10 }
    new_infections = { I = "beta * S * I / (1 + k * I)" }
    [equations]
    S = "A - d * S - beta * S * I / (1 + k * I)"
    I = "beta * S * I / (1 + k * I) - (d + g) * I - r * I / (1 + a * I)"
    """

    def beta(I):
        leaving = 0.31 + 2 / (1 + 2 * I)
        return (1 + 0.01 * I) * leaving * 0.1 / (16 - leaving * I)

    assert points(js.bifurcation(model, "beta", (0.001, 0.03))) == [
        ("fold", None, at(least(beta, 0, 30))),
        ("transcritical", "backward", at(beta(0))),
    ]


def test_treatment_up_to_a_capacity_has_a_corner_and_points_close_together():
    model = """
    infected = ["I"]
    parameters = { beta = 0.09, r = 6 }
    compartments = { S = 90, I = 10 }
    [flows]
    birth = { to = "S", rate = "100" }
    death = { from = "S", rate = "S" }
    infection = { from = "S", to = "I", rate = "beta * S * I" }
    removal = { from = "I", rate = "2 * I + r * min(I, 2)" }
    """

    def r(I):
        """On the part of the branch where treatment is full."""
        return (0.09 * (100 - 2 * I) - 2) / (0.09 + 1 / I) / 2

    no_trace = brentq(lambda I: 2 * r(I) / I - 1 - 0.09 * I, 3, 30)
    hopf, fold = r(no_trace), -least(lambda I: -r(I), 3, 30)
    assert fold / hopf < 1.001
    diagram = js.bifurcation(model, "r", (0, 30))
    assert points(diagram) == [
        ("fold", None, at(r(2))),
        ("transcritical", "forward", at(7)),
        ("hopf", None, at(hopf)),
        ("fold", None, at(fold)),
    ]
    assert len(diagram.branches) == 2


@pytest.mark.usefixtures("without_proofs")
def test_the_fitter_strain_wins_though_infection_sinks_below_any_float():
    model = """
    infected = ["I1", "I2"]
    parameters = { mu = "1 / 25550", N = 3e8, b1 = 0.5, b2 = 0.4, g = 0.2 }
    compartments = { S = "N - 20", I1 = 10, I2 = 10 }
    new_infections = { I1 = "b1 * S * I1 / N", I2 = "b2 * S * I2 / N" }
    [equations]
    S = "mu * (N - S) - (b1 * I1 + b2 * I2) * S / N"
    I1 = "b1 * S * I1 / N - (mu + g) * I1"
    I2 = "b2 * S * I2 / N - (mu + g) * I2"
    """
    report = js.analyze(model, starts=64)
    r0 = 0.5 / (0.2 + 1 / 25550)
    assert report.r0 == at(r0)
    assert [(p.absent, p.global_stability) for p in report.equilibria] == [
        (("I1", "I2"), "refuted"),
        (("I1",), "refuted"),
        (("I2",), "supported"),
    ]
    assert report.equilibria[2].state["I1"] == at(3e8 / 25550 * (r0 - 1) / 0.5)


def test_a_virus_in_its_host_starts_to_oscillate():
    """The virus outnumbers the cells, and an empty host is an equilibrium too."""
    model = """
    infected = ["I", "V"]
    parameters = { r = 0.05, K = 1500, k = 2.7e-6, b = 0.3, N = 1e4, c = 2.4 }
    compartments = { T = 1000, I = 0, V = 1e-3 }
    new_infections = { I = "k * V * T" }
    [equations]
    T = "r * T * (1 - T / K) - k * V * T"
    I = "k * V * T - b * I"
    V = "N * b * I - c * V"
    """
    T = 2.4 / 2.7e-2
    empty = js.analyze(model, starts=0).equilibria[-1]
    assert (empty.kind, empty.state["T"], empty.stable) == ("disease-free", 0, False)

    def hurwitz(r):
        own = r * T / 1500
        return (2.7 + own) * 2.7 * own - 0.72 * r * (1 - T / 1500)

    (hopf,) = js.bifurcation(model, "r", (0.01, 50)).points
    assert (hopf.kind, hopf.value) == ("hopf", at(brentq(hurwitz, 0.01, 50)))
    assert hopf.frequency == at((2.7 * hopf.value * T / 1500) ** 0.5)


def test_immunity_in_erlang_stages_starts_to_oscillate():
    model = """
    extends = "sir"
    parameters = { gamma = 1, omega = 0.02 }
    stages = { R = 6 }
    flows.waning = { from = "R", to = "S", rate = "omega * R" }
    """
    diagram = js.bifurcation(model, "beta", (0.5, 20))
    assert [point.kind for point in diagram.points] == ["transcritical", "hopf", "hopf"]
    for point in diagram.points[1:]:
        root, force = 1j * point.frequency, (point.value - 1) / 51
        in_r = (1 - (0.12 / (0.12 + root)) ** 6) / root
        assert abs(root + force * (1 + in_r)) < 1e-8 * point.frequency
        assert point.state["R"] == at(50 * point.state["I"])


def test_a_trough_is_not_the_end_of_an_outbreak():
    """Births balance natural deaths, so every population size is a disease-free state."""
    model = """
    extends = "sir"
    parameters = { mu = 0, beta = 520, gamma = 52, alpha = 1 }
    [flows]
    renewal = { from = "R", to = "S", rate = "mu * R" }
    death = { from = "I", rate = "alpha * I" }
    """
    assert js.analyze(model).attack_rate == pytest.approx(1, abs=1e-3)
    assert js.analyze(model, {"mu": 0.02}).final_size is None


def test_a_power_below_one_always_invades():
    model = """
    infected = ["I"]
    compartments = { I = 0.1 }
    flows.infection = { to = "I", rate = "(1 - I) * I^0.5", infection = true }
    flows.recovery = { from = "I", rate = "1.5 * I" }
    """
    report = js.analyze(model, starts=0)
    assert report.r0 == np.inf
    assert [(p.state["I"], p.stable) for p in report.equilibria] == [(0, False), (at(0.25), True)]


def test_any_equations_with_signed_states():
    model = """
    parameters = { r = 10 }
    compartments = { x = 1, y = 1, z = 1 }
    bounds = { x = [-inf, inf], y = [-inf, inf], z = [-inf, inf] }
    equations = { x = "10 * (y - x)", y = "x * (r - z) - y", z = "x * y - 8 / 3 * z" }
    """
    states = [list(point.state.values()) for point in js.analyze(model).equilibria]
    x = np.sqrt(24)
    assert_allclose(states, [[-x, -x, 9], [0, 0, 0], [x, x, 9]], rtol=1e-10)
    assert points(js.bifurcation(model, "r", (2, 30))) == [("hopf", None, at(470 / 19))] * 2
