import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jaxseir as js
from jaxseir.studies.ensembles.comparison import Comparison
from jaxseir.studies.ensembles.result import Ensemble


def sir_peak(beta, gamma, s=990, i=10):
    threshold = 1000 * gamma / beta
    return np.where(s > threshold, s + i - threshold * (1 + np.log(s / threshold)), i)


def test_measures_are_those_of_the_curve(study):
    beta, gamma = study["beta"], study["gamma"]
    np.testing.assert_allclose(study["peak(I)"], sir_peak(beta, gamma), rtol=2e-6)
    assert study.chance("peak(I) > 300") == np.mean(sir_peak(beta, gamma) > 300)

    def derivative(t, y):
        return [-beta[5] * y[0] * y[1] / 1000, (beta[5] * y[0] / 1000 - gamma[5]) * y[1]]

    turn = {"events": lambda t, y: derivative(t, y)[1], "rtol": 1e-11, "atol": 1e-11}
    peer = solve_ivp(derivative, (0, 364), [990, 10], "DOP853", **turn)
    assert study["peak_time(I)"][5] == pytest.approx(peer.t_events[0][0], rel=1e-6)
    assert study["total(infection)"][5] == pytest.approx(990 - peer.y[0, -1], rel=1e-6)
    assert study["final(R)"][5] == pytest.approx(1000 - peer.y[:, -1].sum(), rel=1e-6)


def test_kept_members_give_exact_summaries(study):
    assert stats.kstest(study["gamma"], stats.lognorm(0.2, scale=0.1).cdf).statistic < 0.002
    np.testing.assert_allclose(study.mean("I"), study["I"].mean(0), rtol=1e-12)
    np.testing.assert_allclose(study.sd("I"), study["I"].std(0, ddof=1), rtol=1e-9)
    levels = [0.123, 0.95]
    np.testing.assert_allclose(study.quantile("I", levels), np.quantile(study["I"], levels, 0))
    np.testing.assert_array_equal(study.chance("I <= 10"), np.mean(study["I"] <= 10, 0))
    assert study.failed == 0 and study.members["ok"].all()


def test_bands_without_members_are_within_one_percent(job, study, sketched):
    large = js.ensemble(**job)
    for name in ("I", "infection", "peak_time(I)"):
        np.testing.assert_array_equal(large.mean(name), study.mean(name))
        for q in (0.001, 0.5, 0.95):
            truth = np.quantile(study[name], q, axis=0)
            np.testing.assert_allclose(large.quantile(name, q), truth, rtol=0.01)
    assert large.chance("peak(I)>300") == study.chance("peak(I) > 300")
    assert (
        study.chance("peak(I) > 404")
        <= large.chance("peak(I) > 400")
        <= study.chance("peak(I) > 396")
    )
    with pytest.raises(js.InputError, match=r"members\.parquet"):
        large["peak(I)"]


@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_one_seed_gives_one_answer(job, sketched, sampling):
    job = job | {"sampling": sampling, "values": {"beta": "normal(0.3, 0.15)"}, "n": 2817}
    with pytest.warns(js.ResultWarning):
        answers = [
            js.ensemble(**job, **how).to_dict()
            for how in (
                {},
                {"chunk_size": 1, "workers": 3},
                {"chunk_size": 700, "workers": 1},
                {"seed": 1},
            )
        ]
    assert answers[0] == answers[1] == answers[2]
    assert answers[0]["means"] != answers[3]["means"]


def test_failed_members_are_counted_and_left_out(job):
    with pytest.warns(js.ResultWarning, match="750 failed: 'beta' is .* out of bounds") as heard:
        study = js.ensemble(**job | {"values": {"beta": "uniform(-0.2, 0.6)"}})
    ok = study["beta"] >= 0
    assert len(heard) == 1 and study.failed == np.sum(~ok) and "750 failed" in repr(study)
    np.testing.assert_array_equal(study.members["ok"], ok)
    peaks = sir_peak(study["beta"][ok], 0.1)
    assert study.mean("peak(I)") == pytest.approx(peaks.mean(), rel=1e-6)
    assert study.quantile("peak(I)", 0.9) == pytest.approx(np.quantile(peaks, 0.9), rel=1e-6)
    with pytest.raises(js.SolveError, match="no member"):
        js.ensemble(**job | {"values": {"beta": "uniform(-2, -1)"}})


def test_grids_tables_and_batches_list_the_same_members(job, tmp_path):
    job = job | {"n": None, "values": {"I": "20 / 2"}}
    rows = pd.DataFrame({"beta": np.repeat([0.3, 0.4], 3), "gamma": [0.1, 0.15, 0.2] * 2})
    rows.to_csv(tmp_path / "rows.csv", sep=";", decimal=",")
    rows.to_parquet(tmp_path / "rows.parquet")
    for source in (
        {"grid": {"beta": [0.3, 0.4], "gamma": [0.1, 0.15, 0.2]}},
        {"values": {"beta": [[0.3], [0.4]], "gamma": [0.1, 0.15, 0.2]}},
        {"grid": {"beta": [0.3, 0.4]}, "table": {"gamma": [0.1, 0.15, 0.2]}},
        {"values": rows},
        {"table": rows.to_dict("records")},
        {"table": tmp_path / "rows.csv"},
        {"table": tmp_path / "rows.parquet"},
    ):
        study = js.ensemble(**job | source)
        np.testing.assert_allclose(study["peak(I)"], sir_peak(rows.beta, rows.gamma), rtol=1e-6)


def test_a_comma_that_may_mark_thousands_is_not_read_as_a_decimal(job, tmp_path):
    (tmp_path / "rows.tsv").write_text("beta\tS\n0.3\t1,000\n0.4\t2,000\n")
    with pytest.warns(js.ResultWarning, match="'1,000' as 1000"):
        study = js.ensemble(**job | {"n": None, "values": {}, "table": tmp_path / "rows.tsv"})
    assert study["S"].tolist() == [1000, 2000]


def test_each_point_of_a_grid_gets_the_whole_range_of_draws(job):
    values = {"beta": stats.uniform(0.2, 0.3)}
    study = js.ensemble(**job | {"values": values, "grid": {"gamma": [0.1, 0.2]}, "n": 512})
    np.testing.assert_allclose(study.members.groupby("gamma")["beta"].mean(), 0.35, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": {"bta": "uniform(0, 1)"}}, "Did you mean 'beta'"),
        ({"values": {"beta": 0.3}}, "nothing varies"),
        ({"values": {"beta": "uniform(0, 1)", "gamma": -1}}, "not be negative"),
        ({"values": {"beta": [0.1, 0.2]}}, "Leave n out"),
        ({"values": {"beta": [0.1, 0.2], "gamma": [1, 2, 3]}}, "use a grid"),
        ({"values": {"beta": ["uniform(0, 1)", 0.2]}}, "Give one distribution"),
        ({"grid": {"beta": [0.1]}}, "given elsewhere"),
        ({"grid": {"I": [1, -1]}}, "not be negative"),
        ({"grid": {"I": range(7)}}, "multiple of the 7"),
        ({"table": {"I": [1, 2], "S": [1]}}, "one length"),
        ({"table": "nowhere.csv"}, "cannot read"),
        ({"fit": "fit.json"}, "must be a fit"),
        ({"n": 0}, "whole number"),
        ({"n": 1e12}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"sampling": "sobel"}, "Did you mean 'sobol'"),
        ({"measures": "max(I)"}, "unknown measure"),
        ({"measures": "peak(Rt)"}, "output times only"),
        ({"thresholds": "peak(I) = 3"}, "such as"),
        ({"quantiles": [95]}, "from 0 to 1"),
        ({"members": "members.csv"}, ".parquet"),
        ({"client": "tcp://127.0.0.1:8786"}, "Client"),
    ],
)
def test_bad_input_is_refused_by_name(job, change, message):
    with pytest.raises(js.InputError, match=message):
        js.ensemble(**job | change)


@pytest.mark.parametrize(
    ("field", "value", "code"),
    [
        ("values", {"bta": "uniform(0, 1)"}, "unknown-name"),
        ("grid", {"beta": [0.1]}, "conflict"),
        ("table", {"I": [1, 2], "S": [1]}, "wrong-shape"),
        ("fit", "fit.json", "wrong-type"),
        ("n", 0, "out-of-range"),
        ("outputs", "J", "unknown-name"),
        ("measures", "peak(J)", "unknown-name"),
        ("thresholds", "J > 3", "unknown-name"),
        ("thresholds", "peak(I) = 3", "syntax"),
        ("quantiles", [95], "out-of-range"),
        ("members", "members.csv", "file"),
        ("checkpoint", "no/such/folder.npz", "file"),
    ],
)
def test_an_error_carries_its_field_and_code(job, field, value, code):
    with pytest.raises(js.InputError) as caught:
        js.ensemble(**job | {field: value})
    assert (caught.value.field, caught.value.code) == (field, code)


def test_a_second_call_traces_nothing(job, monkeypatch):
    job = job | {"measures": ["total(I)"], "thresholds": None}
    first = js.compare(**job, scenarios={"fixed": {"beta": 0.3, "gamma": 0.1}})
    monkeypatch.setattr(jax, "make_jaxpr", None)
    again = js.compare(**job, scenarios={"fixed": {"beta": 0.3, "gamma": 0.1}})
    assert again.to_dict() == first.to_dict()
    np.testing.assert_allclose(again["fixed"]["total(I)"], again["fixed"].mean("total(I)"))


def test_a_stored_ensemble_opens_again(study):
    stored = json.loads(json.dumps(study.to_dict(), allow_nan=False))
    again = Ensemble.from_dict(stored)
    assert again.to_dict() == stored and again.summary() == study.summary()
    pd.testing.assert_frame_equal(again.to_frame(), study.to_frame())
    pd.testing.assert_frame_equal(again.members, study.members)
    assert len(again.plot().axes) == 6
    with pytest.raises(js.InputError, match="`quantiles`"):
        again.quantile("I", 0.123)


def test_scenarios_are_paired(job):
    scenarios = {"same": {}, "treated": {"gamma": "lognormal(0.15, 0.2)"}, "fixed": {"beta": 0.3}}
    comparison = js.compare(**job, scenarios=scenarios)
    beta, gamma = comparison["baseline"]["beta"], comparison["baseline"]["gamma"]
    assert not comparison.difference("same").quantiles["I"].any()
    for name, peaks in {
        "treated": sir_peak(beta, 1.5 * gamma),
        "fixed": sir_peak(0.3, gamma),
    }.items():
        change, ours = peaks - sir_peak(beta, gamma), comparison.difference(name)
        np.testing.assert_allclose(ours["peak(I)"], change, atol=1e-3)
        assert ours.quantile("peak(I)", 0.05) == pytest.approx(np.quantile(change, 0.05), rel=1e-5)
        assert ours.chance("peak(I) < 0") == np.mean(change < 0)
    again = Comparison.from_dict(json.loads(json.dumps(comparison.to_dict(), allow_nan=False)))
    assert again.summary() == comparison.summary()
    assert again.to_frame()["scenario"].nunique() == 7 and again.plot("I").legends


def test_a_member_that_fails_in_one_scenario_is_left_out_of_all(job):
    with pytest.warns(js.ResultWarning, match="1,500 failed: in 'odd', 'I'"):
        comparison = js.compare(**job | {"n": 3000}, scenarios={"odd": {"I": "uniform(-1, 1)"}})
    assert comparison["baseline"].failed == 1500
    with pytest.raises(js.InputError, match=r"in the scenario 'odd'.*Did you mean 'beta'"):
        js.compare(**job, scenarios={"odd": {"bta": 1}})


def test_float32_warns_where_it_would_lose_the_seed(job):
    job = job | {"dtype": "float32", "outputs": [], "measures": None, "n": 64}
    study = js.ensemble(**job)
    np.testing.assert_allclose(study["peak(I)"], sir_peak(study["beta"], study["gamma"]), rtol=1e-3)
    with pytest.warns(js.ResultWarning, match="lose the seed"):
        js.ensemble(**job | {"values": {"S": 3e8, "I": "uniform(1, 10)"}})
