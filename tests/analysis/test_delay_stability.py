"""Equilibria of models with delays, and their characteristic roots."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import lambertw

import jaxseir as js
from jaxseir.analysis.stability.delays import roots_of

NEWS = """
infected = ["I"]
parameters = { tau = 10 }
compartments = { S = 0.9, I = 0.1 }
define = { h = "exp(-3 * delay(I, tau)) * S * I" }
equations = { S = "0.2 - h - 0.2 * S", I = "h - 0.3 * I" }
new_infections = { I = "h" }
"""
LATENT = """
infected = ["I"]
parameters = { mu = 0.1 }
compartments = { S = 0.9, E = 0, I = 0.1 }
define = { new = "2 * S * I" }
[flows]
birth = { to = "S", rate = "0.1 * (1 - S)" }
infection = { from = "S", to = "E", rate = "new" }
onset = { from = "E", to = "I", rate = "delay(new, 3) * exp(-3 * mu)" }
death = { from = "E", rate = "mu * E" }
removal = { from = "I", rate = "0.5 * I" }
"""


def test_late_news_makes_the_endemic_state_unstable():
    model = js.load_model(NEWS)
    report = js.analyze(model)
    free, endemic = report.equilibria
    assert (report.r0, report.growth_rate) == approx((1 / 0.3, 0.7))
    assert [endemic.state[name] for name in "SI"] == approx([0.6294600462, 0.2470266359])
    assert endemic.eigenvalues[0] == approx(-0.005644542 + 0.2201010j, abs=1e-7)
    assert (free.stable, endemic.stable, endemic.global_stability) == (False, True, "unknown")
    at_hopf = js.analyze(model, {"tau": 11.75748697}).equilibria[1]
    assert at_hopf.eigenvalues[0] == approx(0.1954716916j, abs=1e-9)
    assert js.analyze(model, {"tau": 12}).equilibria[1].stable is False
    with pytest.raises(js.InputError, match="delay"):
        js.check_lyapunov(model, "I")


def test_a_fixed_latent_period_slows_growth_and_thins_r0():
    report, gain = js.analyze(js.load_model(LATENT)), 2 * np.exp(-0.3)
    assert report.r0 == approx(gain / 0.5)
    assert report.growth_rate == approx(lambertw(3 * gain * np.exp(1.5)).real / 3 - 0.5)
    with pytest.raises(js.SolveError, match="leave it out of `infected`"):
        js.r0(js.load_model(LATENT.replace('["I"]', '["E", "I"]')))


def test_equilibria_that_depend_on_the_history_are_refused():
    immune_for_a_year = """
    infected = ["I"]
    compartments = { S = 0.9, I = 0.1, R = 0 }
    [flows]
    infection = { from = "S", to = "I", rate = "S * I / (S + I + R)" }
    recovery = { from = "I", to = "R", rate = "0.5 * I" }
    waning = { from = "R", to = "S", rate = "0.5 * delay(I, 365)" }
    """
    with pytest.raises(js.InputError, match="depend on the history"):
        js.analyze(js.load_model(immune_for_a_year))


def test_every_root_that_grows_is_found():
    """Those of x' = -50 x(t - 2) are W(-100) / 2, on each branch of Lambert's W."""
    exact = np.array([lambertw(-100, branch) / 2 for branch in range(-40, 40)])
    roots = roots_of(np.array([2.0]), np.zeros((1, 1)), np.full((1, 1, 1), -50.0))
    growing = (np.sort_complex(1j * each[each.real > 0]) for each in (roots, exact))
    assert next(growing) == approx(next(growing), rel=1e-9)
