from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import jaxseir as js
from jaxseir.stats.scores import weighted_interval_score
from tests.inference.reference import DAYS, infections, noisy

SATURDAY = np.datetime64("2025-01-04")


@pytest.fixture(scope="module")
def exact(fit_sir):
    """Estimates that are all but certain, from the first 36 days."""
    counts = js.Counts(SATURDAY + np.arange(-35, 1), infections(DAYS[:36]))
    return fit_sir(counts, likelihood="lognormal", values={"sd": 1e-4})


def test_with_certain_estimates_the_quantiles_are_the_noises(exact):
    ahead = exact.forecast(5, {"sd": 0.2})
    assert (ahead.times == SATURDAY + np.arange(1, 6)).all()
    for level in (0.05, 0.5, 0.975):
        known = stats.lognorm.ppf(level, 0.2, scale=infections()[36:41])
        assert ahead.quantile("infection", level) == approx(known, rel=0.015)


def test_uncertain_estimates_widen_the_quantiles(fit_sir):
    fit = fit_sir(noisy(infections(DAYS[:34], 0.3, 2)), values={"dispersion": 20})
    ahead = fit.forecast(16)
    noise = stats.nbinom.interval(0.9, 20, 20 / (20 + ahead["infection"].mean[-1]))
    assert ahead.quantile("infection", 0.95)[-1] - ahead.quantile("infection", 0.05)[
        -1
    ] > 1.2 * np.ptp(noise)


@pytest.mark.parametrize("changed", [0.2, "0.4 * beta"])
def test_what_if_holds_from_the_last_row(exact, changed):
    known = infections(DAYS, lambda t: 0.5 if t <= 36 else 0.2)[36:46]
    assert exact.forecast(10, {"beta": changed})["infection"].mean == approx(known, rel=1e-3)


def test_the_hubverse_table_has_the_hubs_own_layout(fit_sir, data):
    weeks = js.Counts(SATURDAY + 7 * np.arange(-5, 1), noisy(infections(7 * DAYS[:6])))
    ahead = fit_sir(weeks, values={"dispersion": 20}).forecast(28)
    ours = ahead.to_hubverse("06", "wk inc flu hosp", reference_date="2025-01-11")
    file = data / "agency/flusight_2025-01-11-FluSight-ensemble.csv"
    theirs = pd.read_csv(file, dtype={"location": str}).query("location == '06'")
    theirs = theirs.query("output_type == 'quantile' and target == 'wk inc flu hosp'")
    theirs = theirs.astype({"horizon": int, "output_type_id": float})
    assert list(ours) == list(theirs)
    assert ours.iloc[:, :-1].values.tolist() == theirs.iloc[:, :-1].values.tolist()
    assert ours.groupby("horizon").value.is_monotonic_increasing.all()


def test_the_weighted_interval_score_by_its_definition():
    # Half the median's error, and α / 2 times the score of the 1 - α interval, over 1.5.
    by_hand = (0.5 * 7 + 0.1 * ((14 - 8) + 2 / 0.2 * 3)) / 1.5
    quantiles, levels = np.array([[8.0], [10], [14]]), np.array([0.1, 0.5, 0.9])
    assert weighted_interval_score(quantiles, levels, np.array([17.0])) == approx([by_hand])


def test_a_backtest_of_the_true_model(fit, fit_sir, cases):
    scores = fit.backtest(7, 3)
    assert scores.origins.tolist() == [29, 36, 43] and len(scores.to_frame()) == 21
    assert scores.relative_wis < 0.5 and scores.coverage["95%"] > 0.8
    assert "baseline" in scores.plot().axes[0].get_title("left")


def test_a_backtest_does_not_see_the_future(fit_sir, cases):
    tripled = fit_sir(np.where(DAYS > 35, 3, 1) * cases, "reporting").backtest(5, [35])
    then = fit_sir(cases[:35], "reporting").forecast(5)
    assert tripled.rows["median"] == approx(then.quantile("infection", 0.5), rel=0.03)


def test_the_figure_has_the_forecast_and_the_residuals(fit):
    top, below = fit.plot(7).axes
    assert max(line.get_xdata().max() for line in top.lines) == 57
    assert below.lines[-1].get_ydata() == approx(fit.series["infection"].residuals)


def test_a_figure_of_many_series_keeps_the_residuals_and_the_curves(fit):
    wide = replace(fit, series=dict.fromkeys("abcd", fit.series["infection"]))
    labels = [axes.get_ylabel() for axes in wide.plot(curves="infection").axes]
    assert labels == [*"abcd", "residual", "infection"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "a positive number"),
        ((0.5,), "come every 1"),
        ((7, {"betta": 1}), "Did you mean 'beta'"),
        ((7, {"beta": -1}), "beta"),
        ((7, {"beta": [1, 2]}), "one value"),
    ],
)
def test_mistakes_are_named(fit, arguments, message):
    with pytest.raises(js.InputError, match=message):
        fit.forecast(*arguments)
