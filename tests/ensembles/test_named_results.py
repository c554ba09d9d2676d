"""Results keep their axes, dates and events, on a model whose solution is known."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxseir as js

MODEL = """
start_date = 2021-03-01
groups = { age = ["young", "old"], dose = ["none", "one"] }
parameters = { rate = { young = 0.1, old = 0.2 }, alarm = 50 }
compartments.S = [[100, 200], [300, 400]]
compartments.R = { value = 0, by = "age" }
compartments.alerts = { value = 0, by = [] }
flows.leaving = { from = "S", to = "R", rate = "rate * S" }
pulses = [{ to = "alerts", amount = 1, when = "R[old] > alarm" }]
"""
DAYS = pd.date_range("2021-03-01", "2021-03-11", freq="5D")
LEFT = -np.expm1(-np.outer([0, 5, 10], [0.1, 0.2]))
R = LEFT * [300, 700]


def alert_time(alarm):
    return -np.log1p(-np.asarray(alarm) / 700) / 0.2


@pytest.fixture(scope="module")
def run():
    return js.simulate(MODEL, {"alarm": [50, 500]}, times=DAYS)


def test_a_run_is_indexed_summed_and_stored_by_its_axes(run):
    stored = js.Run.from_dict(json.loads(json.dumps(run.to_dict())))
    for each in (run, stored):
        assert_allclose(each["S[old,one]"][0], 400 * (1 - LEFT[:, 1]), rtol=1e-6)
        by_age = each.sum_groups("dose")
        assert_allclose(by_age["R"][0], R, rtol=1e-6)
        assert_allclose(by_age["S"][0], [300, 700] - R, rtol=1e-6)
        assert_allclose(each.events["time"], alert_time([50, 500]), rtol=1e-6)
    assert [*run.events["date"].dt.day] == [1, 7] and [*run.events["member"]] == [0, 1]
    with pytest.raises(js.InputError, match=r"R\[one\]"):
        run["R[one]"]


def test_a_frame_counts_nobody_twice(run):
    frame = run.to_frame().query("member == 0")
    assert [*frame] == ["member", "time", "date", "age", "dose", "S", "R", "alerts"]
    totals = frame.groupby("date")[["S", "R", "alerts"]].sum()
    assert [*totals.index] == [*DAYS] and [*totals["alerts"]] == [0, 1, 1]
    assert_allclose(totals["S"] + totals["R"], 1000)
    assert_allclose(frame.groupby(["date", "age"])["R"].sum().unstack()["old"], R[:, 1], rtol=1e-6)


def test_xarray_and_plots_have_labels_and_dates(run):
    dataset = run.to_xarray()
    assert dataset["R"].dims == ("member", "time", "age")
    assert_allclose(dataset["R"].sel(date="2021-03-06", age="old"), R[1, 1], rtol=1e-6)
    (panel,) = run.plot("S", by="dose").axes
    lines = {line.get_label(): line for line in panel.lines}
    assert_allclose(lines["one"].get_ydata(), (1 - LEFT) @ [200, 400], rtol=1e-6)
    assert panel.get_xlabel() == "date" and len(lines["pulse1"].get_xdata()) == 2


def test_a_resumed_run_remembers_what_was_triggered():
    later = js.simulate(MODEL, {"alarm": [50, 500]}, times=[0, 2, 5]).resume([6, 7, DAYS[2]])
    assert later["alerts"].tolist() == [[1, 1, 1], [0, 1, 1]]
    assert_allclose(later.events[["member", "time"]], [[1, alert_time(500)]], rtol=1e-6)


def test_studies_take_labels_and_dates():
    measures = ["at(R[old], 2021-03-06)", "total(leaving[old, one])", "peak(R[young])"]
    scenarios = {"slow": {"rate[old]": 0.1}}
    both = js.compare(MODEL, scenarios=scenarios, times=DAYS, outputs="R", measures=measures)
    found = [[both[name].mean(each) for each in measures] for name in ("baseline", "slow")]
    expected = [[700 * LEFT[1, k], 400 * LEFT[2, k], R[2, 0]] for k in (1, 0)]
    assert_allclose(found, expected, rtol=1e-6)
    frame = both["baseline"].to_frame().query("output == 'R' and age == 'old'")
    assert_allclose(frame["mean"], R[:, 1], rtol=1e-6)
    assert [*frame["date"]] == [*DAYS] and "dose" not in frame
    with pytest.raises(js.InputError, match="not among the output times"):
        js.ensemble(MODEL, times=DAYS, measures="at(R, 2021-03-07)")


def test_the_command_line_takes_labels_and_dates(cli, tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    flags = "--until", "2021-03-11", "--every", 5, "--set", "rate[age=old]=0.1", "--out", "run.csv"
    assert cli("simulate", "model.toml", *flags)[0] == 0
    frame = pd.read_csv(tmp_path / "run.csv").query("date == '2021-03-11'")
    assert_allclose(frame["R"].sum(), 1000 * LEFT[2, 0], rtol=1e-6)
