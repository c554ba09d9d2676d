"""Delays, against closed forms and the method of steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxseir as js
from jaxseir.model.fields import DelayedField

CAUTION = """
parameters.tau = 10
compartments = { S = 0.9, I = 0.1 }
define.h = "exp(-3 * delay(I, tau)) * S * I"
equations = { S = "0.2 - h - 0.2 * S", I = "h - 0.3 * I" }
"""
# With the right `rate`, the history goes on as it began. With 0 there is a kink at each lag.
LINEAR = """
parameters = { a = 0.3, tau = 1, rate = 0 }
bounds = { X = [-inf, inf], rate = [-inf, inf] }
compartments.X = 1
history.X = "exp(rate * t)"
define.then = "delay(X, tau)"
equations.X = "-a * then"
"""


def test_the_trajectory_and_its_derivatives_by_the_lag():
    study = js.sensitivity(CAUTION, times=[0, 100], outputs=["S", "I"], by="tau", rtol=1e-10)
    assert_allclose([study[k][-1] for k in "SI"], [0.5625156981, 0.2879426890], rtol=2e-9)
    assert_allclose([study.derivative(k, "tau")[-1] for k in "SI"], [-0.1300463, 0.1138322], 1e-6)


def test_kinks_a_history_and_lags_shorter_than_a_step():
    def from_constant(t):
        terms = range(int(t) + 2)
        return sum((-0.3 * (t - k + 1)) ** k / math.factorial(k) for k in terms)

    lags = np.array([1, 1, 0.01, 1e-7, 0])
    rates = np.r_[0, lambertw(-0.3 * lags[1:4]).real / lags[1:4], -0.3]
    times = np.array([0, 0.5, 2.5, 10])
    run = js.simulate(LINEAR, {"tau": lags, "rate": rates}, times=times, outputs=["X", "then"])
    assert_allclose(run["X"][0], [from_constant(t) for t in times], rtol=1e-5)
    assert_allclose(run["X"][1:], np.exp(rates[1:, None] * times), rtol=1e-5)
    then = np.exp(rates[:, None] * (times - lags[:, None]))
    assert_allclose(run["then"][1:], then[1:], rtol=1e-5)


def test_a_run_outlasts_the_steps_that_are_kept():
    """At a τ = π / 2 the solution comes to a cycle of period 4."""
    values, times = {"a": np.pi / 2, "tau": [1, 1], "rate": [0, 1]}, [0, 40, 41, 840]
    cycles = js.simulate(LINEAR, values, times=times, outputs=["X", "then"], rtol=1e-10)["X"]
    assert_allclose(cycles[:, 3], cycles[:, 1], atol=1e-6)


def test_a_late_report_sets_off_a_pulse_and_a_resumed_run_remembers_it():
    reported = """
    compartments = { X = 0, seen = 0, wave = 0 }
    equations = { X = "1", seen = "delay(X, 2)", wave = "1 + cos(100 * t)" }
    pulses = [{ from = "X", fraction = 1, when = "delay(X, 2) > 5" }]
    """
    # The wave makes the lag span more steps than are kept at first.
    first = js.simulate(reported, times=[0, 4, 8], rtol=1e-9)
    later = first.resume([12, 15])
    assert_allclose([*first.events.time, *later.events.time], [7, 14])
    assert_allclose(later["seen"], (7**2 + np.array([3, 6]) ** 2) / 2)


def test_what_is_refused():
    with pytest.raises(js.ModelError, match="must be constant"):
        varying = js.Model.from_vector_field(lambda t, y, p: [y.delay("X", y.X)], {"X": 1}, {})
        js.simulate(varying, times=[0, 1])
    many = " + ".join(f"delay(I, {lag})" for lag in range(1, 34))
    with pytest.raises(js.ModelError, match="33 delays, past the limit of 32"):
        js.simulate(CAUTION.replace("delay(I, tau)", f"({many})"), times=[0, 1])


def test_the_characteristic_equation_has_the_known_root(x64):
    @jax.jit
    def linearised(y):
        field = DelayedField(js.load_model(CAUTION), {}, 0.0)
        return field(y, y[None]), field.jacobians(y), field.lags

    endemic, root = jnp.array([0.6294600462, 0.2470266359]), -0.005644542 + 0.2201010j
    rates, (A, (B,)), (lag,) = jax.device_get(linearised(endemic))
    assert_allclose(rates, 0, atol=1e-9)
    assert np.abs(np.linalg.eigvals(A + B * np.exp(-root * lag)) - root).min() < 1e-6
