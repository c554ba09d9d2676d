"""Each likelihood and each way of reporting, against the same model written with SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxseir as js
from tests.inference.reference import (
    DAYS,
    FIXED,
    assert_is_the_optimum,
    curvature,
    infections,
    log_likelihood,
    noisy,
    sir,
)

MONDAY = np.datetime64("2024-01-01")


@pytest.mark.parametrize("family", ["negbin", "poisson", "normal", "lognormal"])
def test_likelihoods(fit_sir, cases, family):
    y = cases + 1.0
    y[[3, 20]] = np.nan

    def reference(beta, seed, reporting, spread=None):
        return log_likelihood(family, y, reporting * infections(DAYS, beta, seed), spread)

    assert_is_the_optimum(fit_sir(y, "reporting", likelihood=family), reference)


def test_wald_intervals_come_from_the_hessian(fit_sir, cases):
    fit = fit_sir(cases, values={"reporting": 0.3})
    x = np.array(list(fit.estimates.values()))
    _, hessian = curvature(
        lambda beta, seed, k: log_likelihood(
            "negbin", cases, 0.3 * infections(DAYS, beta, seed), k
        ),
        x,
    )
    errors = x * np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert [row.error for row in fit.table] == approx(errors, rel=1e-3)
    # With the noise known, nothing is corrected for the small sample.
    fit = fit_sir(cases, values={"reporting": 0.3, "dispersion": x[2]})
    reach = stats.norm.ppf(0.975) * np.sqrt(np.diag(np.linalg.inv(-hessian[:2, :2])))
    ends = x[:2, None] * np.exp(reach[:, None] * [-1, 1])
    assert np.array(list(fit.intervals.values())) == approx(ends, rel=1e-4)
    assert fit.r0_interval == approx(ends[0] / FIXED["gamma"], rel=1e-4)
    assert fit.derived("1 / beta").interval == approx(1 / ends[0, ::-1], rel=1e-4)


@pytest.mark.parametrize(
    ("delay", "probabilities"),
    [(2, [0, 0, 1]), ([0.2, 0.5, 0.3], [0.2, 0.5, 0.3]), ("uniform(1, 3)", [0, 0.25, 0.5, 0.25])],
)
def test_delays(fit_sir, delay, probabilities):
    def mean(*values):
        return np.convolve(infections(DAYS, *values), probabilities)[4 : len(DAYS)]

    y = noisy(mean())
    fit = fit_sir(js.Counts(DAYS[4:], y), delay=delay, start=0)
    assert_is_the_optimum(fit, lambda beta, I, k: log_likelihood("negbin", y, mean(beta, I), k))


def test_weekdays_and_a_background(fit_sir):
    dates = MONDAY + (2 + np.arange(len(DAYS))).astype("m8[D]")

    def mean(beta, seed, background, *effects):
        week = np.array([*effects]) / np.mean(effects)
        return (infections(DAYS, beta, seed) + background) * week[
            pd.DatetimeIndex(dates).day_of_week
        ]

    y = noisy(mean(0.5, 20, 30, 1, 2, 1, 1, 1, 0.5, 0.3), 100)
    fit = fit_sir(pd.Series(y, dates), "background", "weekday")
    assert fit.estimates["weekday"] == approx([0.5, 1, 0.5, 0.5, 0.5, 0.25, 0.15], rel=0.2)
    assert_is_the_optimum(
        fit,
        lambda beta, seed, background, monday, *rest: log_likelihood(
            "negbin", y, mean(beta, seed, background, monday, 1, *rest[:-1]), rest[-1]
        ),
    )


def test_cumulative_counts_are_differenced_over_their_gaps(fit_sir):
    times = np.delete(DAYS, [4, 5, 6, 17, 30, 31])
    y = noisy(infections(times))
    fit = fit_sir(js.Counts(times, y.cumsum(), kind="cumulative"))
    assert_is_the_optimum(
        fit, lambda b, I, k: log_likelihood("negbin", y, infections(times, b, I), k)
    )


def test_a_cumulative_count_that_is_cut_short_starts_from_the_row_before(fit_sir):
    y = noisy(infections())
    table = pd.DataFrame({"day": DAYS, "total": y.cumsum()})
    fit = fit_sir(js.read_counts(table, value="total", kind="cumulative", since=11), start=0)
    assert_is_the_optimum(
        fit, lambda b, I, k: log_likelihood("negbin", y[10:], infections(DAYS, b, I)[10:], k)
    )


def test_two_series_with_times_and_likelihoods_of_their_own():
    cases, surveys = noisy(0.3 * infections()), np.array([9.5, 20, 26.25, 33, 41])
    ill = 0.5 * sir(surveys)[1] * [1.1, 0.9, 1.05, 0.8, 1.2]
    data = {
        "infection": cases,
        "survey": js.Series(js.Counts(surveys, ill), output="I", likelihood="lognormal"),
    }
    fit = js.fit("sir", data, ["beta", "I", "reporting"], FIXED | {"sd": 0.15})
    assert list(fit.estimates)[2:] == ["infection.reporting", "survey.reporting", "dispersion"]
    assert_is_the_optimum(
        fit,
        lambda beta, I, share, found, k: (
            log_likelihood("negbin", cases, share * infections(DAYS, beta, I), k)
            + log_likelihood("lognormal", ill, found * sir(surveys, beta, I)[1], 0.15)
        ),
    )


GROWTH = js.Model(
    name="growth",
    compartments={"C": 0.0},
    parameters={"rate": 0.1},
    flows={"cases": js.Flow(None, "C", lambda t, y, p: 100 * jax.numpy.exp(p.rate * t))},
)


@pytest.mark.parametrize(
    ("counts", "means"),
    [
        (js.Counts([7, 14, 21], [1000, 2000, 4000]), [1013.7527, 2041.4473, 4110.9699]),
        (js.Counts([7, 14, 21], [1000, np.nan, 4000]), [1013.7527, 4110.9699]),
        (js.Counts([7, 21], [1000, 4000], period=7), [1013.7527, 4110.9699]),
    ],
)
def test_a_row_counts_its_own_period(x64, counts, means):
    found = js.pure.log_likelihood(GROWTH, {"cases": counts}, likelihood="poisson")
    y = counts.values[~np.isnan(counts.values)]
    assert found == approx(stats.poisson.logpmf(y, means).sum(), abs=1e-5)


def test_the_pure_likelihood_under_jit_vmap_grad_and_hessian(x64, cases):
    def ours(z):
        values = dict(zip(("beta", "reporting", "dispersion"), jax.numpy.exp(z), strict=True))
        return js.pure.log_likelihood("sir", {"infection": cases}, FIXED | values | {"I": 20})

    def reference(beta, reporting, k):
        return log_likelihood("negbin", cases, reporting * infections(DAYS, beta), k)

    x = np.array([[0.48, 0.25, 9], [0.5, 0.3, 1e4]])
    assert jax.jit(jax.vmap(ours))(np.log(x)) == approx([reference(*one) for one in x], rel=1e-7)
    gradient, hessian = curvature(reference, x[0])
    assert jax.jit(jax.grad(ours))(np.log(x[0])) == approx(gradient, rel=1e-5)
    assert np.asarray(jax.hessian(ours)(np.log(x[0]))) == approx(hessian, rel=1e-3)


def test_the_pure_likelihood_asks_for_its_dispersion(x64, cases):
    with pytest.raises(js.InputError, match="needs 'dispersion'"):
        js.pure.log_likelihood("sir", {"infection": cases})
