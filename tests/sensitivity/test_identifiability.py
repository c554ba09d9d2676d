import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

TIMES = np.arange(21.0)
GROWTH = js.Model.from_vector_field(
    lambda t, y, p: (p.beta - p.gamma) * y.I, {"I": 10}, {"beta": 0.3, "gamma": 0.1}
)
LEVEL = 10 * np.exp(0.2 * TIMES)


@pytest.mark.parametrize(
    ("likelihood", "values", "variance"),
    [
        ("poisson", {}, lambda m: m),
        ("negbin", {"dispersion": 4}, lambda m: m + m * m / 4),
        ("normal", {"sd": 3}, lambda m: 9),
        ("lognormal", {"I.sd": 0.2}, lambda m: (0.2 * m) ** 2),
    ],
)
def test_the_information_of_exponential_growth(likelihood, values, variance):
    values = values | {"reporting": 0.5}
    found = js.identifiability(
        GROWTH, values, observe="I", estimate=["beta", "I"], times=TIMES, likelihood=likelihood
    )
    mean = LEVEL / 2
    slopes = np.stack([TIMES * mean, mean / 10])
    information = slopes / variance(mean) @ slopes.T
    assert_allclose(found.information, information, rtol=1e-7)
    covariance = np.linalg.inv(information)
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(list(found.standard_errors.values()), errors, rtol=1e-6)
    assert_allclose(found.correlation, covariance / np.outer(errors, errors), rtol=1e-6)


def test_only_the_product_of_the_seed_and_the_reporting_is_determined():
    estimate = ["beta", "I", "reporting"]
    found = js.identifiability(GROWTH, observe="I", estimate=estimate, times=TIMES)
    assert found.determined == {"beta": True, "I": False, "reporting": False}
    assert found.standard_errors["I"] == np.inf
    lost = found.combinations[-1]
    assert lost.relative_error == np.inf
    assert lost.powers["I"] == pytest.approx(-lost.powers["reporting"])
    known = js.identifiability(GROWTH, observe="I", estimate=estimate[:2], times=TIMES)
    assert found.standard_errors["beta"] == pytest.approx(known.standard_errors["beta"])


def test_a_value_of_zero_has_an_absolute_error():
    estimate = ["gamma", "I"]
    at_zero = {"beta": 0.2, "gamma": 0}
    found = js.identifiability(GROWTH, at_zero, observe="I", estimate=estimate, times=TIMES)
    usual = js.identifiability(GROWTH, observe="I", estimate=estimate, times=TIMES)
    assert found.standard_errors == pytest.approx(usual.standard_errors)
    assert found.combinations[0].relative_error == pytest.approx(usual.relative_errors["I"])


def test_early_growth_does_not_separate_beta_from_gamma():
    def planned(days):
        return js.identifiability(
            "sir",
            {"beta": 0.45, "gamma": 0.15, "S": 5e7, "I": 20},
            observe="infection",
            estimate=["beta", "gamma", "I"],
            measures="R0",
            times=np.linspace(0, days, 15),
        )

    assert not any(planned(14).determined.values())
    whole = planned(150)
    assert whole.determined["R0"] and whole.rows == 14
    gradient = np.array([1 / 0.15, -0.45 / 0.15**2, 0])
    error = np.sqrt(gradient @ np.linalg.solve(whole.information, gradient))
    assert whole.standard_errors["R0"] == pytest.approx(error, rel=1e-6)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({}, {"likelihood": "normal"}, "give sd"),
        ({"beta": [0.2, 0.3]}, {}, "not a batch"),
        ({"reporting": -1}, {}, "above 0"),
        ({}, {"estimate": "bta"}, "Did you mean 'beta'"),
        ({}, {"estimate": "dispersion"}, "leave dispersion out"),
    ],
)
def test_bad_questions_are_refused(values, options, message):
    options = {"observe": "I", "estimate": "beta", "times": TIMES} | options
    with pytest.raises(js.InputError, match=message):
        js.identifiability(GROWTH, values, **options)
