"""When the run starts, beside series that are delayed or sparse."""

import numpy as np
import pytest
from pytest import approx

import jaxseir as js
from tests.inference.reference import BETA, DAYS, FIXED, SEED, infections, noisy, sir

LAG = 10
EXACT = infections()
LATE = np.append(np.zeros(LAG), EXACT[:-LAG])


@pytest.fixture(scope="module")
def fit_beta():
    def fit(data, **options):
        return js.fit("sir", data, ["beta"], FIXED | {"I": SEED}, likelihood="poisson", **options)

    return fit


def delayed(counts):
    return js.Series(counts, output="infection", delay=LAG)


@pytest.mark.parametrize("data", [{"infection": EXACT}, {}], ids=["beside another", "alone"])
def test_a_delay_does_not_move_the_start(fit_beta, data):
    fit = fit_beta(data | {"deaths": delayed(LATE)})
    assert fit.start == 0 and fit.estimates["beta"] == approx(BETA, rel=1e-5)
    assert "with the start at t = 0" in fit.summary() and not fit.notes


def test_reports_of_what_came_before_the_start_are_left_out(fit_beta):
    fit = fit_beta({"infection": EXACT, "deaths": delayed(LATE + 3 * (DAYS <= LAG))})
    assert fit.start == 0 and fit.estimates["beta"] == approx(BETA, rel=1e-5)
    assert np.isnan(fit.series["deaths"].observed).tolist() == (DAYS <= LAG).tolist()
    assert "deaths: left out the rows up to t = 10" in fit.notes[0]
    with pytest.raises(js.DataError, match="Give an earlier start"):
        fit_beta({"infection": EXACT, "deaths": delayed([1, 2, 3])})


def test_rows_that_all_need_an_earlier_start_get_it(fit_beta):
    dates = np.datetime64("2024-03-11") + np.arange(len(DAYS))
    fit = fit_beta({"deaths": delayed(js.Counts(dates, EXACT))})
    assert fit.estimates["beta"] == approx(BETA, rel=1e-5)
    assert "with the start at 2024-02-29" in fit.summary() and "2024-02-29" in fit.notes[0]


def test_a_saved_fit_keeps_its_start_whatever_the_default(fit_beta):
    fit = fit_beta({"infection": EXACT, "deaths": delayed(LATE)}, start=-LAG)
    stored = fit.to_dict()
    stored["asked"]["start"] = None
    assert js.Fit.from_dict(stored).forecast(3).to_frame().equals(fit.forecast(3).to_frame())


@pytest.mark.parametrize("days", [[45], [30, 45]])
def test_a_survey_beside_daily_cases(days):
    survey = js.Counts(days, np.round(sir(np.array(days, float))[2]))
    data = {"R": survey, "infection": noisy(0.3 * EXACT)}
    fit = js.fit("sir", data, ["beta", "I", "infection.reporting"], FIXED, start=0)
    scored = fit.backtest(7, [40])
    assert scored.series.count("infection") == 7 and scored.series.count("R") == len(days) - 1
    assert scored.coverage["95%"] > 0.7
    assert len(fit.forecast(3)["infection"].mean) == 3
