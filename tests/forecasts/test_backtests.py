"""The backtest's driver, with a forecaster whose every answer is known: the last value it saw."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxseir as js
from jaxseir.inference.forecast.ahead import Ahead
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.forecast.forecasts import Forecasts
from jaxseir.inference.forecast.rolling import run_backtest
from jaxseir.inference.forecast.scores import Backtest
from jaxseir.inference.observation.series import as_series
from jaxseir.stats.scores import LEVELS

WEEKS = np.datetime64("2024-11-02") + 7 * np.arange(14)
FINAL = {"01": 10.0 * np.arange(1, 15), "06": 100.0 + np.arange(14) ** 2}
ORIGINS = WEEKS[[7, 8, 9]]
TRUTH = pd.concat(
    pd.DataFrame({"date": WEEKS, "location": k, "value": y}) for k, y in FINAL.items()
)
# Each week's last row is first published at half its size, and one week's version is missing.
PUBLISHED = pd.concat(
    TRUTH[TRUTH.date <= week].assign(
        as_of=week + 4, value=lambda t, week=week: t.value / (1 + (t.date == week))
    )
    for week in np.delete(WEEKS, 8)
)


def places(values=FINAL, rows=slice(None), **options):
    counts = {name: js.Counts(WEEKS[rows], y[rows], **options) for name, y in values.items()}
    return {name: as_series({"admission": own}, "negbin", None) for name, own in counts.items()}


def last_value(cases):
    def ahead(case):
        last = case.data["admission"].counts.periods().amounts[-1]
        return Ahead(case.origin + np.array([7, 14]), np.full((23, 2), last), np.zeros(2), 7.0, ())

    return [{"admission": ahead(case)} for case in cases]


def test_a_point_forecasts_score_is_its_error_by_horizon_place_and_date():
    scores = run_backtest(places(), 14, ORIGINS, last_value)
    assert scores.by("horizon", "location")["wis"].tolist() == approx([10, 17, 20, 36])
    assert scores.by("date")["wis"].tolist() == approx([19.25, 20.75, 22.25])
    assert scores.rows["log_wis"][0] == approx(np.log(91 / 81))
    again = Backtest.from_dict(json.loads(json.dumps(scores.to_dict())))
    assert again.summary() == scores.summary() and again.locations[0] == "01"
    assert again.plot().axes[3].get_xticklabels()[0].get_text() in FINAL


def test_its_forecasts_score_the_same_as_anyones_table():
    scores = run_backtest(places(rows=slice(4, 10)), 14, ORIGINS, last_value, truth=TRUTH)
    table = scores.to_hubverse()
    assert str(table.reference_date[0]) == str(ORIGINS[0] + 7) and table.horizon[0] == 0
    theirs = js.score(table, TRUTH)
    assert len(scores.series) == 12
    assert scores.rows["baseline_wis"] == approx(theirs.rows["baseline_wis"])
    assert scores.relative_log_wis == approx(theirs.relative_log_wis)


def test_forecasts_see_the_data_as_first_published_and_are_scored_on_the_final():
    with pytest.warns(js.ResultWarning, match="no published version: 2024-12-28"):
        scores = run_backtest(places(), 7, ORIGINS, last_value, published=PUBLISHED)
    assert scores.rows["median"].tolist() == [40, 50, 74.5, 90.5]
    assert scores.rows["observed"].tolist() == [90, 110, 164, 200]


@pytest.mark.parametrize("kind", ["incidence", "cumulative"])
def test_a_later_correction_is_not_known_earlier(kind):
    y = np.where(np.arange(14) == 9, -130, FINAL["01"])
    seen = []

    def noting(cases):
        seen.extend(case.revised for case in cases)
        return last_value(cases)

    data = places({"": y.cumsum() if kind == "cumulative" else y}, kind=kind)
    scores = run_backtest(data, 7, WEEKS[[3, 8, 11]], noting)
    assert scores.rows["median"].tolist() == [40, 90, 120] and seen == [False, True, False]


@pytest.mark.parametrize("shift", [0, 7])
def test_another_forecasters_table_is_matched_by_what_it_knew(shift):
    ours = run_backtest(places(), 14, ORIGINS[1:], last_value).to_hubverse()
    theirs = ours.assign(
        value=ours.value - 10, horizon=ours.horizon + shift // 7, location=ours.location.astype(int)
    )
    theirs["reference_date"] = pd.to_datetime(theirs.reference_date) - pd.Timedelta(days=shift)
    scores = run_backtest(places(), 14, ORIGINS, last_value, baseline=theirs)
    assert scores.rows["baseline_wis"] == approx(scores.rows["wis"] + 10)
    assert len(scores.origins) == 2 and "no baseline: 2024-12-21" in scores.summary()


def test_one_places_failure_does_not_stop_the_rest():
    def failing(cases):
        answers = zip(cases, last_value(cases), strict=True)
        return [js.SolveError("no") if case.place == "01" else own for case, own in answers]

    with pytest.warns(js.ResultWarning, match="3 forecasts that failed, in 01"):
        assert set(run_backtest(places(), 14, ORIGINS, failing).locations) == {"06"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"published": TRUTH}, "no column 'as_of'"),
        ({"published": PUBLISHED[PUBLISHED.date < WEEKS[3]]}, "no version that ends with"),
        ({"truth": TRUTH.assign(location="x" + TRUTH.location)}, "has the locations 'x01'"),
        ({"origins": WEEKS[-1:]}, "before the last row, 2025-02-01"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(js.InputError, match=message):
        run_backtest(places(), 14, **{"origins": ORIGINS, "forecaster": last_value} | options)


def forecasts(weeks=4):
    rows = np.arange(1.0, weeks + 1)
    times, quantiles = WEEKS[9] + 7 * rows.astype(int), np.outer(LEVELS, rows)
    ahead = Ahead(times, quantiles, rows, 7.0, (), np.outer(np.arange(100), rows))
    one = Forecast("influenza", WEEKS[9], np.array(LEVELS), {"admission": ahead}, {}, {}, ())
    return Forecasts({"06": one, "US": one}, {"72": "it has no rows"})


def test_a_submission_is_laid_out_as_the_hubs_own(data):
    import pyarrow as pa

    file = data / "agency/flusight_2025-01-11-FluSight-ensemble.csv"
    theirs = pd.read_csv(file, dtype=str).query("location in ['06', 'US']")
    theirs = theirs.query("output_type == 'quantile' and target == 'wk inc flu hosp'")
    ours = forecasts().to_hubverse()
    assert list(ours) == list(theirs)
    assert ours.astype(str).iloc[:, :-1].values.tolist() == theirs.iloc[:, :-1].values.tolist()
    kinds = [str(kind).removeprefix("large_") for kind in pa.Schema.from_pandas(ours).types]
    assert " ".join(kinds) == "date32[day] string int32 string date32[day] string string double"


def test_a_sample_is_one_trajectory_of_one_place():
    table = forecasts().to_hubverse(output_type=["quantile", "sample"])
    samples = table[table.output_type == "sample"].groupby("output_type_id")
    assert len(samples) == 200 and (samples.location.nunique() == 1).all()
    assert samples.get_group("06_3").value.tolist() == [2, 4, 6, 8]


def test_horizons_are_whole_and_within_the_hubs_range():
    for each in (forecasts(), forecasts()["06"]):
        with pytest.raises(js.InputError, match="Give 2025-01-04 or 2025-01-11") as refused:
            each.to_hubverse(reference_date="2025-01-08")
        assert refused.value.field == "reference_date"
    assert forecasts()["06"].to_hubverse().horizon.unique().tolist() == [1, 2, 3, 4]
    assert forecasts(6).to_hubverse("beds").horizon.max() == 5
    with pytest.warns(js.ResultWarning, match="leaves out 4, 5"):
        assert forecasts(6).to_hubverse().horizon.max() == 3
