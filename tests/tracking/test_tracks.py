"""What can be asked of a track, and of many."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

import jaxseir as js

SAMPLE = Path(__file__).parents[1] / "surface/stored/1/track.json"


def ahead(track, horizon=5):
    return track.forecast(horizon, n=240)["infection"].quantiles


def test_later_rows_change_nothing(town, cases, track):
    early = js.track(town, {"infection": cases[:30]})
    assert_array_equal(early.curve("Rt"), track.curve("Rt")[:30])
    assert_array_equal(track.backtest(5, [30]).quantiles, ahead(early))
    # The data choose the drift, and a negative row takes back some of those before it.
    later = np.append(cases[:32], -cases[30:32].sum() - 500)
    with pytest.warns(js.ResultWarning, match="taken off the rows before"):
        chosen = [js.track(town, {"infection": y}, drift="beta") for y in (cases[:30], later)]
    assert_array_equal(chosen[1].backtest(3, [30]).quantiles, ahead(chosen[0], 3))


def test_a_backtest_sees_the_data_as_they_were_published(town, cases, track):
    first = np.append(cases[:38], cases[38:40] // 2)
    published = pd.DataFrame({"as_of": 40, "date": np.arange(1, 41), "value": first})
    scores = track.backtest(5, [40], published=published)
    assert_array_equal(scores.quantiles, ahead(js.track(town, {"infection": first})))
    assert_array_equal(scores.rows["observed"], cases[40:45])


def test_an_update_equals_starting_again(town, cases, track):
    first = js.track(town, {"infection": np.append(cases[:38], cases[38:40] // 2)})
    before = ahead(first)
    for rows in (cases[:50], pd.Series(cases[38:50], range(39, 51))):
        updated = first.update(rows)
        assert_array_equal(ahead(updated), ahead(track))
        assert updated.to_frame().equals(track.to_frame())
    assert_array_equal(ahead(first), before)


def test_a_saved_track_goes_on_as_the_first_would(town, cases, track, tmp_path):
    js.track(town, {"infection": cases[:45]}).save(path := tmp_path / "track.json")
    opened = js.load_track(path).update(cases[45:50])
    assert_array_equal(ahead(opened), ahead(track))
    assert opened.summary() == track.summary() and opened.curve("S").equals(track.curve("S"))
    stored = json.loads(path.read_text("utf-8"))
    stored["tracked"]["places"][0]["filters"][0]["kept"] = {}
    for text, message in (
        (json.dumps(stored), "damaged"),
        (json.dumps(stored | {"format": 2}), "format 1"),
        ("[]", "not a saved track"),
        ("{", "not JSON"),
    ):
        path.write_text(text, "utf-8")
        with pytest.raises(js.InputError, match=message):
            js.load_track(path)


def test_the_first_stored_format_still_opens(cases):
    stored, opened = json.loads(SAMPLE.read_text("utf-8")), js.load_track(SAMPLE)
    assert opened.log_likelihood == approx(stored["log_likelihood"])
    assert_allclose(opened.series["infection"].expected, stored["series"]["infection"]["expected"])
    assert opened.update(cases[12:15]).forecast(1)["infection"].mean == approx(cases[15], rel=0.3)


def test_what_if_follows_the_equations(track):
    infectious = track.forecast(1, {"beta": 0.2, "S": 1e6, "I": 1000})["infection"].mean
    assert infectious == approx(0.2 * 1000 * np.expm1(-0.05) / -0.05, rel=1e-3)
    assert not track.forecast(5, {"beta": 0})["infection"].quantiles.any()
    plain, same, halved = (
        track.forecast(5, values)["infection"].mean
        for values in ({}, {"beta": "1 * beta"}, {"beta": "beta / 2"})
    )
    assert_allclose(same, plain, rtol=1e-6)
    assert halved[0] / plain[0] == approx(0.5 * np.exp(-0.11 / 2), rel=0.02)


@pytest.mark.filterwarnings("ignore:.*look cumulative")
def test_the_peak_is_foreseen_and_then_known_to_have_passed(town, cases, track):
    true = js.simulate(town, times=np.arange(1, 91), start=0, outputs=["infection"])["infection"]
    peak = js.track(town, {"infection": true[:30].round()}, drift={}).peak(60)
    assert peak.passed == 0 and peak.chances.sum() == approx(1)
    assert peak.time == approx(true.argmax() + 1, abs=2)
    assert peak.height == approx(true.max(), rel=0.15)
    after = track.peak(5)
    assert (after.time, after.height) == (cases[:50].argmax() + 1, cases[:50].max())
    assert after.passed > 0.95 and "has passed" in after.plot().axes[0].get_title("left")


def test_variants_are_averaged(town, cases):
    variants = [{"gamma": 0.1}, {"gamma": 0.5, "beta": "lognormal(0.6, 0.3)"}]
    data = {"infection": cases[:20]}
    both = js.track(town, data, variants=variants).forecast(5)["infection"]
    apart = [js.track(town, data, variants=[each]).forecast(5)["infection"] for each in variants]
    assert apart[0].mean[-1] != approx(apart[1].mean[-1], rel=0.01)
    assert_allclose(both.mean, np.mean([each.mean for each in apart], axis=0))
    low, high = np.sort([each.quantiles for each in apart], axis=0)
    assert np.all((low <= both.quantiles) & (both.quantiles <= high))


def test_each_of_many_places_is_as_it_is_alone_and_a_bad_one_is_named(town, cases, track):
    typo = pd.Series(cases[:50], [*range(1, 50), 500])
    rows = {"a": cases[:50] // 3, "b": cases[:50], "late": cases[:49], "typo": typo}
    rows |= {"blank": [np.nan] * 50, "empty": cases[:50]}
    each = {"a": {"N": 3e5}, "empty": {"N": -1}}
    with pytest.warns(js.ResultWarning, match="left out"):
        data = {name: {"infection": own} for name, own in rows.items()}
        tracks = js.track_many(town, data, {"N": 1e6}, each=each)
    assert [*tracks] == ["a", "b", "late"] and [*tracks.failed] == ["typo", "blank", "empty"]
    forecasts = tracks.forecast(5, n=240)
    assert_array_equal(forecasts["b"]["infection"].quantiles, ahead(track))
    assert_array_equal(ahead(tracks["b"]), ahead(track))
    assert forecasts["late"].origin == 50
    with pytest.warns(js.ResultWarning, match="left out"):
        assert_array_equal(ahead(tracks.update({"late": cases[49:50]})["late"]), ahead(track))
    assert len(tracks.plot().axes) == 3


def test_the_figure_has_the_data_the_forecast_and_rt(track):
    data, _, rt = track.plot(5).axes
    assert rt.get_ylabel() == "Rt" and max(line.get_xdata()[-1] for line in data.lines) == 55
