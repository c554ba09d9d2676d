"""Priors in the point fit, against SciPy's optimum of the same density."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import jaxseir as js
from jaxseir.inference.fitting import as_problem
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


def test_the_boarding_schools_mode(data):
    counts = js.read_counts(data / "outbreaks/flu_boarding_school_1978.csv", value="in_bed")
    priors = {"beta": "lognormal(2, 0.5)", "gamma": "lognormal(0.4, 0.5)"}
    priors |= {"dispersion": "lognormal(10, 1)"}
    fit = js.fit("sir", {"I": counts}, ["beta", "gamma"], {"S": 762, "I": 1}, priors=priors)
    known = {"beta": 1.727314, "gamma": 0.538154, "dispersion": 9.21165}
    assert fit.estimates == approx(known, rel=1e-4)


def test_the_posterior_starts_from_its_mode_and_not_from_the_likelihoods_ridge():
    """A first rise tells only β − γ, and with these counts the best γ is very large."""
    days = np.arange(1.0, 22)
    counts = np.random.default_rng(2).poisson(reference.infections(days, 0.4, 20, 1e6))
    fit = js.fit("sir", {"infection": counts}, "beta,gamma,I", {"S": 1e6}, likelihood="poisson")
    assert fit.estimates["gamma"] > 20
    priors = {"beta": "lognormal(0.5, 0.7)", "gamma": "lognormal(0.2, 0.15)"}
    posterior = fit.posterior(priors | {"I": "lognormal(20, 1)"}, chains=2)
    assert posterior.mean["R0"] == approx(2, abs=0.15) and not posterior.warnings
    first = [posterior[name][0] for name in ("beta", "I", "gamma")]
    known = stats.poisson.logpmf(counts, reference.infections(days, *first[:2], 1e6, first[2]))
    assert posterior.to_arviz().log_likelihood["y"][0, 0].values == approx(known, abs=1e-4)


def test_a_models_priors_hold_for_what_is_estimated_unless_taken_away(cases):
    declared = {"beta": "lognormal(0.5, 1)", "gamma": "lognormal(0.2, 1)", "I": "uniform(1, 50)"}
    model = replace(js.models.sir(), priors=declared | {"dispersion": "lognormal(9, 1)"})

    def priors(given):
        problem = as_problem(model, {"infection": cases}, ["beta", "I"], {}, priors=given)
        earlier = problem.until(30)
        return {earlier.labels[at]: str(prior) for at, prior in earlier.priors.items()}

    assert list(priors(None)) == ["beta", "I", "dispersion"] and priors(False) == {}
    changed = {"beta": None, "I": "uniform(60, 90)"}
    assert priors(changed) == {"I": "uniform(60, 90)", "dispersion": "lognormal(9, 1)"}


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
