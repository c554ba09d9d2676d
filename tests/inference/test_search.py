"""The search finds the best optimum with no hints, and says when there is none."""

import numpy as np
import pytest
from pytest import approx
from scipy import integrate

import jaxseir as js
from experiments import search
from jaxseir.inference.fitting import as_problem
from jaxseir.inference.problem.ranges import ranges
from tests.inference.reference import BETA, FIXED, SEED, infections, log_likelihood


def model_of(question):
    return js.load_model(search.QUESTIONS[question]["model"])


@pytest.mark.parametrize("question", ["reservoir", "vectors", "lockdown", "rate-as-state"])
def test_fits_reach_the_likelihood_of_the_truth(question):
    gains = [search.trial(question, seed).gain for seed in range(3)]
    # Twice the gain is about χ² with a few degrees of freedom.
    assert min(gains) > -search.TOLERANCE and max(gains) < 12


@pytest.mark.parametrize(
    ("truth", "guess", "nearest"), [(40, {}, 40), (300, {}, 300), (40, {"peak": 700}, 770)]
)
def test_a_phase_is_in_the_cycle_nearest_its_default_or_guess(truth, guess, nearest):
    def field(y, t):
        new = 0.3 * (1 + 0.2 * np.cos(2 * np.pi * (t - truth) / 365)) * y[0] * y[1] / 1e5
        return [0.004 * (1e5 - y[0] - y[1]) - new, new - 0.2 * y[1], new]

    times = 14 * np.arange(79.0)
    total = integrate.odeint(field, [60000, 500, 0], times, rtol=1e-11, atol=1e-11)[:, 2]
    data, names = {"infection": (times[1:], np.diff(total))}, ["b0", "amplitude", "peak"]
    options = {"likelihood": "poisson", "guess": guess}
    fit = js.fit(model_of("seasonal"), data, names, {"waning": 0.004}, **options)
    assert fit.estimates == approx({"b0": 0.3, "amplitude": 0.2, "peak": nearest}, rel=1e-4)


def test_a_rate_that_is_a_state_is_not_sought_among_populations():
    data, truth, _ = search.synthetic("rate-as-state", 0)
    problem = as_problem(model_of("rate-as-state"), data, list(truth), None)
    for name, reach in ranges(problem, {}).items():
        assert reach.low < truth[name] < reach.high < 100


def test_no_answer_is_worse_than_the_guess(fit_sir):
    exact = infections()
    hopeless, guess = [{"beta": 1e9, "I": 1e-9}], {"beta": BETA, "I": SEED}
    fit = fit_sir(exact, likelihood="poisson", starts=hopeless, guess=guess)
    assert fit.estimates == approx(guess, rel=1e-5)


def test_of_a_ridge_of_optima_the_point_nearest_the_defaults_is_given():
    model = js.load_model("""
        parameters = { a = 0.01, b = 4 }
        compartments = { x = 1000 }
        equations = { x = "-a * b * x" }
    """)
    exact = 1000 * np.exp(-0.16 * np.arange(1, 21))
    fit = js.fit(model, {"x": exact}, ["a", "b"], likelihood="poisson")
    # The product must grow fourfold, and the least change of logarithms doubles each.
    assert fit.estimates == approx({"a": 0.02, "b": 8}, rel=0.05)
    assert "not separately determined" in fit.warnings[0] and len(fit.warnings) == 1


def test_a_value_that_runs_off_is_reported():
    model = js.load_model("""
        parameters = { r = 0.2, K = 500 }
        compartments = { x = 10 }
        equations = { x = "r * x * (1 - x / K)" }
    """)
    t = np.arange(1, 21)
    y = np.round(10 * np.exp(0.1 * t + 0.001 * t**2))  # It speeds up, so no ceiling is best.
    fit = js.fit(model, {"x": y}, ["r", "K"], likelihood="poisson")
    assert "K runs off to infinity" in fit.warnings[0] and "runs off" in fit.table[1].remark
    low, high = fit.intervals["K"]
    assert y.max() < low < 1e4 and high == np.inf
    unlimited = log_likelihood("poisson", y, 10 * np.exp(fit.estimates["r"] * t))
    assert fit.log_likelihood == approx(unlimited, abs=1e-4)


def test_a_reservoir_may_hold_more_than_there_are_people():
    problem = as_problem(model_of("cholera"), {"infection": [1, 2, 3, 4]}, ["I", "B"], None)
    assert problem.scales.high[:2].tolist() == [1e5, np.inf]


def test_a_fit_that_was_saved_on_other_scales(fit):
    stored = fit.to_dict()
    # As if the seed had had no ceiling.
    share = fit.estimates["I"] / FIXED["S"]
    stretch = np.array([1, 1 - share, 1, 1])
    stored["point"]["z"][1] = np.log(fit.estimates["I"])
    stored["point"]["covariance"] = (fit.point.covariance * stretch * stretch[:, None]).tolist()
    assert js.Fit.from_dict(stored).derived("I").interval == approx(fit.derived("I").interval)
