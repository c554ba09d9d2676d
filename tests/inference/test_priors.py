"""Priors in the point fit, against SciPy's optimum of the same density."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import jaxseir as js
from tests.inference import reference

PRIORS = {"beta": "lognormal(0.45, 0.01)", "reporting": stats.beta(2, 5)}


@pytest.fixture(scope="module")
def mode(fit_sir, cases):
    return fit_sir(cases, "reporting", priors=PRIORS)


def test_the_fit_is_the_mode_of_the_values_as_named(mode, cases):
    def log_likelihood(beta, seed, reporting, dispersion):
        mean = reporting * reference.infections(reference.DAYS, beta, seed)
        return reference.log_likelihood("negbin", cases, mean, dispersion)

    def density(*x):
        prior = stats.lognorm.logpdf(x[0], 0.01, scale=0.45) + stats.beta.logpdf(x[2], 2, 5)
        return log_likelihood(*x) + prior

    x = np.array([row.estimate for row in mode.table])
    gradient = optimize.approx_fprime(np.log(x), lambda z: density(*np.exp(z)), 1e-7)
    assert np.abs(gradient * [row.error for row in mode.table] / x).max() < 0.02
    assert mode.log_likelihood == approx(log_likelihood(*x), abs=1e-3)
    assert mode.aic == approx(8 - 2 * mode.log_likelihood)


def test_an_estimate_follows_its_prior_by_the_share_that_it_owes(mode, fit_sir, cases):
    moved = fit_sir(cases, "reporting", priors=PRIORS | {"beta": "lognormal(0.4509, 0.01)"})
    followed = np.log(moved.estimates["beta"] / mode.estimates["beta"]) / np.log(0.4509 / 0.45)
    beta, seed, reporting, _ = mode.table
    assert beta.from_prior == approx(followed, rel=0.03) and beta.from_prior > 0.3
    assert reporting.from_prior < 0.01 and not seed.prior
    assert f"{beta.from_prior:.0%}" in mode.summary()


def test_priors_are_saved_with_the_fit(mode, tmp_path):
    mode.save(tmp_path / "fit.json")
    opened = js.load_fit(tmp_path / "fit.json", "sir")
    assert opened.priors == mode.priors and opened.summary() == mode.summary()
    assert opened._optimum.objective.evaluate(mode.point.z[None]).loss == approx(mode.point.loss)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"priors": {"beta": "uniform(2, 3)"}, "bounds": {"beta": (0, 1)}}, "beta.*no density"),
        ({"priors": {"beta": "normal(-5, 0.1)"}}, "beta.*no density"),
        ({"priors": {"gamma": "lognormal(1, 1)"}}, "'gamma' has a prior, but is not estimated"),
        ({"priors": {"R0": "lognormal(1, 1)"}}, "make R0 a parameter"),
        ({"priors": {"bta": "lognormal(1, 1)"}}, "bta.*beta"),
        ({"priors": {"beta": 0.5}}, "not a distribution"),
        ({"priors": ["beta"]}, "must map names"),
    ],
)
def test_a_bad_prior_is_refused_by_name(fit_sir, cases, options, words):
    with pytest.raises(js.InputError, match=words) as refusal:
        fit_sir(cases, **options)
    assert refusal.value.field == "priors"
