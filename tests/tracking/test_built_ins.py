"""The built-in forecasters on public data. `experiments/forecasts.py` has the whole table."""

import pandas as pd
import pytest

import jaxseir as js
from experiments import forecasts


def test_influenza_beats_the_flat_baseline(data):
    final, places = forecasts.admissions(data), forecasts.states(data)[::6]
    tracks = forecasts.track_states(final[final.location.isin(places.location)], places, "2023-24")
    scores = tracks.backtest(28, forecasts.origins_of("2023-24"), truth=final)
    assert max(scores.relative_wis, scores.relative_log_wis) < 0.7
    assert scores.coverage["95%"] > 0.88


@pytest.mark.filterwarnings("ignore:.*Florida")  # By the end it reported every other week.
def test_covid_beats_the_flat_baseline(data):
    scores = forecasts.covid(data)
    assert max(scores.relative_wis, scores.relative_log_wis) < 0.8


def test_what_a_built_in_cannot_know_is_asked_for():
    weeks = pd.Series([30, 42, 39], pd.date_range("2024-11-02", periods=3, freq="7D"))
    with pytest.warns(js.ResultWarning, match="no population was given"):
        js.track("influenza", {"admission": weeks})
    with pytest.raises(js.DataError, match="how many days it counts"):
        js.track("influenza", {"admission": weeks[:1]}, {"N": 5e6})
