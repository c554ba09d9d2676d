"""What a fit says when it should not be trusted, and the mistakes that it refuses."""

import numpy as np
import pytest
from pytest import approx

import jaxseir as js
from tests.inference.reference import DAYS, FIXED, infections, noisy


def says(fit, words):
    return any(words in warning for warning in fit.warnings)


def test_a_sound_fit_has_no_warning(fit):
    assert fit.converged and fit.warnings == fit.notes == ()


@pytest.mark.parametrize("days", [150, 14])
def test_beta_and_gamma_need_more_than_the_first_rise(days):
    exact = infections(np.arange(1.0, days + 1), 0.45, 20, 5e7 - 20, 0.15)
    guess = {"beta": 0.02, "gamma": 0.9, "I": 1}
    fit = js.fit("sir", {"infection": exact}, list(guess), {"S": 5e7 - 20}, guess=guess)
    tied = [warning for warning in fit.warnings if "not separately determined" in warning]
    if days == 150:
        assert fit.r0 == approx(3, rel=1e-4) and not tied
    else:
        assert "beta" in tied[0] and "gamma" in tied[0]


def test_a_stray_case_long_after_the_end(fit_sir):
    y = np.append(np.round(infections(np.arange(1.0, 71), 0.9)), np.zeros(250))
    y[300] = 1
    fit = fit_sir(y, likelihood="poisson")
    assert fit.converged and fit.estimates["beta"] == approx(0.9, rel=0.01)
    assert np.isfinite([fit.log_likelihood, *fit.intervals["beta"]]).all()
    assert says(fit, "a row dominates the likelihood of infection: t = 301 (1 seen")


def test_a_cumulative_count_that_falls(fit_sir):
    totals = noisy(infections()).cumsum()
    totals[3] = totals[2] - 4
    fit = fit_sir(js.Counts(DAYS, totals, kind="cumulative"))
    assert says(fit, "(row 4)") and says(fit, "keeps the total")
    assert fit.series["infection"].observed.sum() == totals[-1]


def test_cumulative_counts_given_as_incidence(fit_sir, cases):
    assert says(fit_sir(cases.cumsum(), "reporting"), "look cumulative")


def test_the_wrong_shape_and_the_wrong_noise(fit_sir, cases):
    two_waves = noisy(0.1 * (infections(DAYS, 1.2) + infections(DAYS, 0.45)) + 1)
    assert says(fit_sir(two_waves, "reporting"), "come in runs")
    assert says(fit_sir(cases, "reporting", likelihood="poisson"), "Try likelihood='negbin'")


def test_a_population_that_was_left_at_its_default(fit_sir, cases):
    assert says(
        fit_sir(cases, values={"S": 990}), f"comes to {cases.sum():,}, but the model starts"
    )


def test_shares_are_not_counts(fit_sir, cases):
    fit = fit_sir(cases / 1e5, "reporting", likelihood="poisson")
    assert says(fit, "not counts")


def test_a_fit_that_is_stopped_early_says_so(fit_sir, cases, monkeypatch):
    from jaxseir.inference.optimise.optimiser import minimise

    monkeypatch.setitem(minimise.__kwdefaults__, "rounds", 1)
    with pytest.warns(js.ResultWarning, match="has not converged"):
        fit = fit_sir(cases, "reporting")
    assert not fit.converged and "NOT CONVERGED" in fit.summary()


RISE = [1, 3, 8, 20, 31, 22, 9]


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"estimate": ["betta"]}, "Did you mean 'beta'"),
        ({"estimate": ["gamma"]}, "both fixed and to be estimated"),
        ({"estimate": {"beta": 0.3}}, "Give numbers as a guess"),
        ({"estimate": []}, "name at least one"),
        ({"estimate": ["delay"]}, "to estimate a delay, put a name in it"),
        ({"data": RISE}, "must map what was observed"),
        ({"data": {"infections": RISE}}, "Did you mean 'infection'"),
        ({"data": {"infection": "cases.csv"}}, "js.read_counts"),
        ({"data": {"infection": [0] * 9}}, "every observed value is 0"),
        ({"data": {"infection": [5]}}, "cannot determine 2 unknowns"),
        ({"data": {"I": js.Counts(range(7), RISE, kind="incidence")}}, "'I' is a level"),
        ({"data": {"infection": [0, *RISE]}, "likelihood": "lognormal"}, "is 0 at t = 1"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"values": {"gamma": [0.1, 0.2]}}, "not a batch"),
        ({"values": {"reporting": 30}}, "is a share"),
        ({"guess": {"gamma": 0.3}}, "estimated value 'gamma'"),
        ({"guess": {"beta": -1}}, "outside its bounds"),
        ({"bounds": {"beta": (2, 1)}}, "no room"),
        ({"start": 3}, "leaves no time"),
        ({"start": "2020-01-01"}, "times are numbers"),
        ({"delay": [0.5, 0.2]}, "sum to 1"),
        ({"pieces": {"beta": 100}}, "shorter than the data"),
        ({"starts": 0}, "starts must be"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(changed, message):
    asked = {"data": {"infection": RISE}, "estimate": ["beta"], "values": FIXED} | changed
    with pytest.raises(js.InputError, match=message):
        js.fit("sir", **asked)
