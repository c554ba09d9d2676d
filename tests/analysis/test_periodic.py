import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxseir as js


def test_periodic_thresholds(pulsed, seasonal):
    assert js.r0(pulsed) == pytest.approx(1.020799431, rel=1e-8)
    critical = brentq(lambda T: js.r0(pulsed, {"T": T}) - 1, 1, 3, xtol=1e-11)
    assert critical == pytest.approx(1.956944506, rel=1e-8)
    assert js.r0(pulsed, at=0.7) == pytest.approx(1.020799431, rel=1e-8)
    assert js.r0(seasonal) == pytest.approx(0.9607031594, rel=1e-8)
    found = js.r0(seasonal, {"swing": 0, "beta": [0, 0.01, 12.6, 900]})
    assert_allclose(found, np.array([0, 0.01, 12.6, 900]) / 12, rtol=1e-8)


def test_the_disease_free_cycle_under_pulses(pulsed):
    report = js.analyze(pulsed)
    assert report.r0 == pytest.approx(1.020799431, rel=1e-8)
    assert_allclose(report.cycle.multipliers, [64.11754756, 0.5 * np.exp(-0.04)], rtol=1e-7)
    after = 0.5 * (1 - np.exp(-0.04)) / (1 - 0.5 * np.exp(-0.04))
    expected = 1 - (1 - after) * np.exp(-0.02 * (report.cycle.times % 2))
    assert_allclose(report.cycle.states["S"], expected, rtol=1e-8)
    assert report.region["total"][1] == pytest.approx(2 * after, rel=0.01)
    assert [p.stable for p in report.equilibria] == [False]
    (cycle,) = js.analyze(pulsed, {"T": 1.9}, starts=32).equilibria
    assert (cycle.stable, cycle.global_stability) == (True, "supported")


def test_seasons_are_not_averaged(seasonal):
    report = js.analyze(seasonal, starts=0)
    assert report.r0 == pytest.approx(0.9607031594, rel=1e-8)
    assert report.equilibria[0].stable

    def field(t, y):
        return (
            np.array([[-12, 12.6 * (1 + 0.8 * np.cos(2 * np.pi * t))], [12, -12]]) @ y.reshape(2, 2)
        ).ravel()

    year = solve_ivp(field, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    assert report.cycle.multipliers[0] == pytest.approx(
        max(np.linalg.eigvals(year.reshape(2, 2))), rel=1e-8
    )
    report = js.analyze(seasonal, {"beta": 1200, "swing": 0}, starts=0)
    assert_allclose(report.cycle.multipliers, [np.exp(108)], rtol=1e-7)
    assert "too small to tell" in report.summary()


def test_pulses_of_several_periods_in_a_closed_population():
    model = js.load_model("seirs").with_parameters(T=30.0)
    model = model.with_pulse("S", "R", fraction=0.5, every=20, start=3)
    model = model.with_pulse("I", "R", fraction=0.3, every="T")
    threshold = js.r0(model)
    # At the threshold, a trace of infection is the same after each common period.
    values = {"beta": 0.3 / threshold, "I": 1e-20}
    run = js.simulate(model, values, times=[0, 2400, 2460], rtol=1e-11)
    assert run["I"][2] / run["I"][1] == pytest.approx(1, rel=1e-6)
    with pytest.raises(js.SolveError, match="no common period"):
        js.r0(model, {"T": 10 * np.pi})


def test_the_periodic_threshold_has_a_derivative_by_its_period(x64, pulsed):
    derivative = jax.grad(lambda T: js.pure.r0(pulsed, {"T": T}))(2.0)
    above, below = js.r0(pulsed, {"T": [2.001, 1.999]})
    assert derivative == pytest.approx((above - below) / 0.002, rel=1e-6)


def test_imported_cases_do_not_drain_the_disease_free_cycle():
    """Whatever the seasons, the threshold of an SIR model is that of its mean rate."""
    flows = {
        "infection": {"from": "S", "to": "I", "rate": "3 * (1 + cos(2 * pi * t) / 2) * S * I"},
        "travel": {"from": "S", "to": "I", "rate": "S / 1000", "infection": False},
        "recovery": {"from": "I", "to": "S", "rate": "2 * I"},
    }
    tables = {"infected": ["I"], "period": 1, "compartments": {"S": 0.9, "I": 0.1}, "flows": flows}
    with pytest.warns(js.ResultWarning, match="even with nobody infected"):
        assert js.r0(js.load_model(tables)) == pytest.approx(1.5)
