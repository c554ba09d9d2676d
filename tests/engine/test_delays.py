"""Delays, against closed forms and the method of steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxseir as js
from jaxseir.core.options import SolveOptions
from jaxseir.model.fields import DelayedField
from jaxseir.runtime.batches import as_batch
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import solve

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


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_the_trajectory(backend):
    run = js.simulate(CAUTION, times=[0, 100], rtol=1e-10, backend=backend)
    assert run.backend == backend
    assert_allclose([run["S"][-1], run["I"][-1]], [0.5625156981, 0.2879426890], rtol=2e-9)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_derivatives_by_the_lag(mode):
    model, save = js.load_model(CAUTION), Save(np.array([100.0]), 0.0, ("S", "I"))
    options = SolveOptions.checked(1e-10, None, "auto", None, mode=mode)
    by = solve(model, as_batch(model, {}), save, options, ["tau"]).jacobian
    assert_allclose([by["S"]["tau"].item(), by["I"]["tau"].item()], [-0.1300463, 0.1138322], 1e-6)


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


def test_a_long_run_a_long_lag_and_a_resumed_run():
    """At a τ = π / 2 the solution is periodic, and far outlasts the steps that are kept."""
    values = {"a": np.pi / 2, "tau": 1}
    times = [0, 40, 41, 840, 841]
    cycle = js.simulate(LINEAR, values, times=times, outputs=["X", "then"], rtol=1e-10)["X"]
    assert_allclose(cycle[3:], cycle[1:3], atol=1e-6)

    whole = js.simulate(CAUTION, {"tau": 300}, times=[0, 1000], rtol=1e-12)
    resumed = js.simulate(CAUTION, {"tau": 300}, times=[0, 450], rtol=1e-12).resume([1000])
    assert_allclose(resumed["I"][-1], whole["I"][-1], rtol=1e-8)


def test_a_late_report_sets_off_a_pulse_which_is_reported_in_turn(x64):
    reported = """
    parameters = { tau = 2, limit = 5 }
    compartments = { X = 0, seen = 0 }
    equations = { X = "1", seen = "delay(X, tau)" }
    pulses = [{ from = "X", fraction = 1, when = "delay(X, tau) > limit" }]
    """

    def solved(v):
        return js.pure.solve(reported, v, times=[0, 12])["seen"][-1]

    def exact(v):
        emptied = v["limit"] + v["tau"]
        return (emptied**2 + (12 - v["tau"] - emptied) ** 2) / 2

    values = {"tau": 2.0, "limit": 5.0}
    found, expected = (jax.tree.leaves(jax.value_and_grad(f)(values)) for f in (solved, exact))
    assert_allclose(found, expected, rtol=1e-7)


def test_what_is_refused():
    with pytest.raises(js.ModelError, match="must be constant"):
        varying = js.Model.from_vector_field(lambda t, y, p: [y.delay("X", y.X)], {"X": 1}, {})
        js.simulate(varying, times=[0, 1])
    many = " + ".join(f"delay(I, {lag})" for lag in range(1, 34))
    with pytest.raises(js.ModelError, match="33 delays, past the limit of 32"):
        js.simulate(CAUTION.replace("delay(I, tau)", f"({many})"), times=[0, 1])


def test_the_characteristic_equation_has_the_known_root(x64):
    field = DelayedField(js.load_model(CAUTION), {}, 0.0)
    endemic, root = jnp.array([0.6294600462, 0.2470266359]), -0.005644542 + 0.2201010j
    assert_allclose(field(endemic, endemic[None]), 0, atol=1e-9)
    A, (B,) = field.jacobians(endemic)
    assert np.abs(np.linalg.eigvals(A + B * np.exp(-root * field.lags[0])) - root).min() < 1e-6
