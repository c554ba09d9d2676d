"""Trials, censoring, delays with names, incomplete rows and varying reporting, against SciPy."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import jaxseir as js
from jaxseir.inference.fitting import as_problem
from jaxseir.inference.forecast.nowcast import nowcast
from jaxseir.inference.problem.objective import Objective
from jaxseir.stats.families import as_family
from tests.inference import reference
from tests.inference.reference import DAYS, FIXED

pytestmark = pytest.mark.filterwarnings("ignore::jaxseir.ResultWarning")
RNG = np.random.default_rng(3)
SURVEYS, TESTED = np.array([15.0, 25, 30, 35, 40, 50]), np.array([400, 300, 500, 350, 600, 450])
TRUTH = {"beta": reference.BETA, "I": reference.SEED}


def recovered(*values):
    state = reference.sir(SURVEYS, *values)
    return state[2] / state.sum(0)


def reported_by(lag, days):
    """The share of a day's events that are reported within so many further days."""
    delay = stats.gamma((lag / 2) ** 2, scale=4 / lag)
    return np.array([integrate.quad(delay.cdf, day, day + 1)[0] for day in days])


def log_likelihood(data, values, model="sir", **options):
    """At the true β and seed, by the programs that fits use."""
    problem = as_problem(js.load_model(model), data, ["beta", "I"], FIXED | values, **options)
    z = problem.scales.point(np.array([*TRUTH.values()]))
    return -Objective([problem]).evaluate(z[None]).loss[0]


def test_cases_and_a_serosurvey_tell_the_share_reported(cases, tmp_path):
    positives = RNG.binomial(TESTED, recovered())
    survey = js.Series((SURVEYS[::-1], positives[::-1]), output="R", trials=TESTED[::-1], of="N")
    hidden = np.where(cases < 10, "<10", cases.astype(object))
    data = {"infection": hidden, "survey": survey}
    fit = js.fit("sir", data, ["beta", "I", "infection.reporting"], FIXED)

    def expected(beta, seed, reporting, k):
        mean, small = reporting * reference.infections(DAYS, beta, seed), cases < 10
        total = stats.nbinom.logcdf(9, k, k / (k + mean[small])).sum()
        total += reference.log_likelihood("negbin", cases[~small], mean[~small], k)
        return total + stats.binom.logpmf(positives, TESTED, recovered(beta, seed)).sum()

    reference.assert_is_the_optimum(fit, expected)
    seen, chance = fit.series["survey"], recovered(fit.estimates["beta"], fit.estimates["I"])
    middle = stats.binom.cdf([positives - 1, positives], TESTED, chance).mean(0)
    assert seen.residuals == approx(stats.norm.ppf(middle), abs=1e-4)
    assert np.isnan(fit.series["infection"].observed[0]) and "50 values of inf" in fit.summary()
    band = fit.plot().axes[2].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == approx(stats.binom.ppf(0.975, TESTED, chance).max(), rel=0.05)
    fit.save(tmp_path / "fit.json")
    opened = js.load_fit(tmp_path / "fit.json", "sir")
    assert opened.forecast(10, n=50)["survey"].mean == approx(450 * 0.85, rel=0.08)


@pytest.mark.parametrize("name", ["poisson", "negbin", "binomial", "betabinomial"])
def test_a_family_of_counts_is_scipys(name, x64):
    family, m, s, n = as_family(name), np.array([0.2, 3.0, 9.0, 38.0]), 6.0, 40.0
    theirs = {
        "poisson": stats.poisson(m),
        "negbin": stats.nbinom(s, s / (s + m)),
        "binomial": stats.binom(40, m / n),
        "betabinomial": stats.betabinom(40, s * m / n, s * (1 - m / n)),
    }[name]
    y = np.array([0.0, 1, 14, 40])
    assert np.asarray(family.log_density(y, m, s, n)) == approx(theirs.logpmf(y))
    between = np.log(theirs.pmf(np.arange(1, 5)[:, None]).sum(0))
    assert np.asarray(family.log_between(0 * m + 1, 0 * m + 4, m, s, n, 6)) == approx(between)
    assert family.variance(m, s, n) == approx(theirs.var())
    middle = (theirs.cdf(y - 1) + theirs.cdf(y)) / 2
    assert family.residual(y, m, s, n) == approx(stats.norm.ppf(middle), abs=1e-6)
    drawn = family.sample(RNG, np.tile(m, (40_000, 1)), s, n)
    assert drawn.var(0) == approx(theirs.var(), rel=0.2)


def test_a_measurement_below_its_limit_is_censored(x64):
    m, (least, most) = np.array([0.1, 2.0, 50.0]), np.array([[0, 1.0, 1.0], [0.5, 3.0, 3.0]])
    for name, theirs in ("normal", stats.norm(m, 3)), ("lognormal", stats.lognorm(3, scale=m)):
        between = theirs.cdf(most) - theirs.cdf(least) * (least > 0)
        found = as_family(name).log_between(least, most, m, 3.0, None, 1)
        assert np.asarray(found) == approx(np.log(between))


def test_a_delay_with_a_name_is_the_delay_with_its_number(cases):
    lags = np.diff(reported_by(4.3, range(50)), prepend=0)
    mean = np.convolve(reference.infections(), lags)[:50]
    counts = RNG.poisson(mean)
    wanted = reference.log_likelihood("poisson", counts, mean)
    data = {"infection": js.Series(counts, delay="gamma(mean=lag, sd=2)", likelihood="poisson")}
    assert log_likelihood(data, {"lag": 4.3}) == approx(wanted, abs=1e-3)
    model = js.models.sir().with_parameters(lag=lambda p: 0.86 / p.gamma)
    assert log_likelihood(data, {}, model) == approx(wanted, abs=1e-3)


def test_incomplete_rows_give_their_delay_and_a_nowcast():
    whole = reference.noisy(reference.infections()[:32], 50)
    counts = RNG.binomial(whole, reported_by(5, 33 - DAYS[:32]))
    series = js.Series(counts, delay="gamma(mean=lag, sd=2)", as_of=33)
    fit = js.fit("sir", {"infection": series}, ["beta", "I", "lag"], FIXED)

    def means(beta, seed, lag):
        return reference.infections(DAYS[:32], beta, seed) * reported_by(lag, 33 - DAYS[:32])

    reference.assert_is_the_optimum(
        fit, lambda *x: reference.log_likelihood("negbin", counts, means(*x[:3]), x[3])
    )
    assert fit.intervals["lag"][0] < 5 < fit.intervals["lag"][1]
    now = fit.nowcast(n=200)
    low, high = now.quantile("infection", [0.01, 0.99])
    assert now.times[-1] == 32 and np.all(low >= counts[-len(low) :])
    # At the estimates alone, it is Bayes' rule over every total that the last row could have.
    beta, seed, lag, k = (row.estimate for row in fit.table)
    totals, mean = np.arange(20_000), reference.infections(DAYS[:32], beta, seed)[-1]
    chances = stats.nbinom.pmf(totals, k, k / (k + mean))
    chances *= stats.binom.pmf(counts[-1], totals, reported_by(lag, [1]))
    wanted = np.searchsorted(np.cumsum(chances) / chances.sum(), [0.1, 0.5, 0.9])
    exact = nowcast(fit, [0.1, 0.5, 0.9], 20, 0, points=np.tile(fit.point.z, (20, 1)))
    assert exact["infection"].quantiles[:, -1] == approx(wanted, rel=0.01)
    assert low[-1] < wanted[0] and wanted[-1] < high[-1]
    assert fit.forecast(1, n=200)["infection"].mean == approx(reference.infections()[32], rel=0.2)
    earlier = fit._optimum.problem.until(25, fit.point.z).rows[0]
    assert earlier.ends[earlier.seen[:, 0]].max() == 15


def test_a_weekly_row_is_as_complete_as_its_days():
    daily = reference.infections()[:28] * reported_by(5, 28 - DAYS[:28])
    counts = js.Counts([7, 14, 21, 28], RNG.poisson(weekly := daily.reshape(4, 7).sum(1)))
    data = {"infection": js.Series(counts, delay="gamma(mean=lag, sd=2)", as_of=28)}
    wanted = reference.log_likelihood("poisson", counts.values, weekly)
    assert log_likelihood(data, {"lag": 5}, likelihood="poisson") == approx(wanted, abs=1e-3)


def test_reporting_changes_in_pieces_or_as_the_model_says(fit_sir):
    shares = np.where(DAYS > 20, 0.6, 0.2)
    counts = reference.noisy(shares * reference.infections(), 100)
    fit = fit_sir(counts, pieces={"reporting": [20]}, smoothness=np.inf)

    def expected(beta, seed, first, second, k):
        mean = np.where(DAYS > 20, second, first) * reference.infections(DAYS, beta, seed)
        return reference.log_likelihood("negbin", counts, mean, k)

    reference.assert_is_the_optimum(fit, expected)
    assert fit.estimates["reporting"] == approx([0.2, 0.6], rel=0.2)
    halved = fit.forecast(3, {"reporting": fit.estimates["reporting"][1] / 2}, n=100)
    assert 2 * halved["infection"].mean == approx(fit.forecast(3, n=100)["infection"].mean, 0.02)
    model = js.models.sir().with_parameters(found=0.2).with_change("found", at=20, value=0.6)
    data = {"infection": js.Series(counts, reporting="found")}
    wanted = expected(*TRUTH.values(), 0.2, 0.6, 100)
    assert log_likelihood(data, {"dispersion": 100}, model) == approx(wanted, abs=1e-3)


def test_a_models_dates_line_up_with_the_datas():
    model = replace(js.models.sir(), start_date=date(2024, 1, 1))
    model = model.with_change("beta", at=date(2024, 1, 21), factor=0.5)
    mean = reference.infections(DAYS, lambda t: reference.BETA * (0.5 if t >= 20 else 1))[9:]
    counts = js.Counts(np.datetime64("2024-01-01") + np.arange(10, 51), RNG.poisson(mean))
    wanted = reference.log_likelihood("poisson", counts.values, mean)
    found = log_likelihood({"infection": counts}, {}, model, likelihood="poisson")
    assert found == approx(wanted, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": [9, 4, 9], "of": "N"}, "more positives than trials at time 2: 5 of 4"),
        ({"trials": [9, np.nan, 9], "of": "N"}, "has no trials at time 2"),
        ({"trials": [9, 9], "of": "N"}, "3 rows, but its trials have 2"),
        ({"likelihood": "binomial"}, "needs trials"),
        ({"trials": 9, "likelihood": "poisson"}, "takes no trials"),
        ({"trials": 9}, "counts people.*of='N'"),
        ({"trials": 9, "of": "M"}, "unknown name 'M'"),
        ({"of": "N"}, "of goes with trials"),
        ({"as_of": 3}, "as_of needs a delay"),
        ({"as_of": 2, "delay": [0.5, 0.5]}, "t = 3, which cannot have been reported"),
        ({"delay": "gamma(mean=lag, sd=2)"}, "'lag'. Estimate it"),
        ({"delay": "gamma(mean=I, sd=2)"}, "'I' must be a parameter"),
        ({"delay": "uniform(0, lag)"}, "only gamma"),
        ({"reporting": 0.5}, "infection.reporting"),
        ({"reporting": "recovery"}, "must be a definition or a parameter"),
    ],
)
def test_bad_reporting_is_refused_by_name(fit_sir, options, words):
    with pytest.raises(js.InputError, match=words):
        fit_sir(js.Series([3, 5, 8], **options))
