"""Profiles, the bootstrap, draws and tests, on a fit whose likelihood is nearly normal."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import jaxseir as js
from tests.inference.reference import DAYS, infections, log_likelihood


@pytest.fixture(scope="module")
def wald_sd(fit):
    return {row.name: row.error for row in fit.table}


def test_a_profile_ends_where_scipy_loses_the_chi_squared_limit(fit_sir, cases):
    fit = fit_sir(cases, values={"reporting": 0.3, "dispersion": 20})

    def best_with(beta):
        def loss(seed):
            return -log_likelihood("negbin", cases, 0.3 * infections(DAYS, beta, seed), 20)

        return -optimize.minimize_scalar(loss, bounds=(5, 60)).fun

    profile = fit.profile("beta", level=0.9)
    lost = [fit.log_likelihood - best_with(end) for end in profile.interval]
    assert lost == approx([stats.chi2.ppf(0.9, 1) / 2] * 2, abs=0.01)
    test = fit.test("beta", profile.interval[0])
    assert test.p_value == approx(0.1, abs=0.002) and not test.on_bound
    assert profile.plot().axes[0].get_xlabel() == "beta"


def test_the_bootstrap_agrees_with_wald(fit, wald_sd):
    refits = fit.bootstrap(400)
    for name in ("beta", "I", "reporting"):
        assert refits.sd[name] == approx(wald_sd[name], rel=0.15)
        assert refits.mean[name] == approx(fit.estimates[name], abs=0.3 * wald_sd[name])
    assert refits["R0"] == approx(refits["beta"] / 0.2)
    assert len(refits.plot().axes) == refits.to_frame().shape[1] == 5


@pytest.mark.parametrize("n", [1500, 200_000])
def test_draws_have_the_spread_of_the_estimates(fit, wald_sd, n):
    draws = fit.draws(n)
    assert draws.keys() == {"beta", "I"} and len(np.unique(draws["beta"])) > 0.99 * n
    assert draws["beta"].std() == approx(wald_sd["beta"], rel=0.1)


def test_derived_values(fit):
    beta, reporting = fit.estimates["beta"], fit.estimates["reporting"]
    assert fit.derived("log(2) / (beta - gamma)").estimate == approx(np.log(2) / (beta - 0.2))
    assert fit.derived("1 - 1 / R0").estimate == approx(1 - 0.2 / beta)
    assert fit.derived(lambda v: 1 / v["reporting"]).estimate == approx(1 / reporting)
    with pytest.raises(js.InputError, match="gama"):
        fit.derived("1 / gama")


def test_a_loose_estimate_gets_the_profiles_interval(fit_sir, cases):
    fit = fit_sir(
        js.Counts(DAYS[15::8], cases[15::8], period=1), values={"reporting": 0.3, "dispersion": 6}
    )
    (seed,) = (row for row in fit.table if row.name == "I")
    assert 0.4 < seed.error / seed.estimate < 1
    assert (seed.low, seed.high) == approx(fit.profile("I").interval, rel=1e-3)
