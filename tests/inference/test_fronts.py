"""Saved fits, the commands and job files."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jaxseir as js
from jaxseir.client import _inline
from jaxseir.jobs import Context
from jaxseir.jobs.series import SeriesSource
from tests.inference.reference import FIXED

COMMAND = "fit sir cases.csv --value cases --observe infection --estimate beta,I,reporting"
COMMAND = [*COMMAND.split(), "--set", "S=1e5", "--set", "gamma=1/5"]


@pytest.fixture(autouse=True)
def files(tmp_path, cases):
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=len(cases)), "cases": cases})
    table.to_csv(tmp_path / "cases.csv", index=False)
    towns = [table.assign(town="A"), table.assign(town="B", cases=2 * cases)]
    pd.concat(towns).to_csv(tmp_path / "towns.csv", index=False)


def test_a_saved_fit_forecasts_as_the_original(fit_sir, cases, tmp_path):
    counts = js.Counts(
        np.datetime64("2024-01-01") + np.arange(50), np.where(cases > 9, cases, np.nan)
    )
    options = {"delay": [0.5, 0.5], "bounds": {"beta": (0.1, np.inf)}, "start": "2023-12-30"}
    fit = fit_sir(counts, "reporting", **options)
    fit.save(tmp_path / "fit.json")
    again = js.load_fit(tmp_path / "fit.json")
    assert again.summary() == fit.summary() and again.to_dict() == fit.to_dict()
    assert again.forecast(7).to_frame().equals(fit.forecast(7).to_frame())


def test_a_model_from_python_must_be_passed_again(fit, tmp_path):
    stored = fit.to_dict()
    stored["asked"]["model"] = None
    (file := tmp_path / "fit.json").write_text(json.dumps(stored))
    with pytest.raises(js.InputError, match="model=model"):
        js.load_fit(file).forecast(7)
    assert js.load_fit(file, "sir").values["S"] == FIXED["S"]
    with pytest.raises(js.InputError, match="not the model that was fitted"):
        js.load_fit(file, js.models.sir(R=5e4))


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b", "not JSON"), ("[]", "not a saved fit"), ('{"format": 2}', "format 1, not 2")],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(js.InputError, match=message):
        js.load_fit(tmp_path / "fit.json")


def test_from_a_file_to_a_hubverse_table(cli, fit):
    more = "--profile beta --bootstrap 20 --test beta=0.5 --derived 1/beta --horizon 7"
    code, out, err = cli(*COMMAND, *more.split(), "--out", "fit.json", "--plot", "fit.svg")
    assert code == 0, err
    assert all(part in out for part in ("profile", "Bootstrap", "ratio", "1/beta", "Forecast"))
    assert js.load_fit("fit.json").estimates == approx(fit.estimates, rel=1e-4)
    more = "--horizon 7 --what-if beta=0.5*beta --backtest 1 --location 06 --out f.csv --plot f.png"
    code, out, err = cli("forecast", "fit.json", *more.split())
    assert code == 0 and "flat baseline" in out, err
    table = pd.read_csv("f.csv", dtype={"location": str}).query("output_type_id == 0.5")
    assert table.target_end_date.iloc[-1] == "2024-02-26" and set(table.location) == {"06"}
    assert table.value.to_numpy() == approx(
        fit.forecast(7, {"beta": "beta / 2"}).quantile("infection", 0.5), abs=1
    )


def test_map_brings_priors_into_the_fit_and_does_not_sample(cli, fit_sir, cases):
    code, out, err = cli(*COMMAND, "--prior", "beta=lognormal(0.45, 0.01)", "--map", "--json")
    assert code == 0, err
    found = json.loads(out)["result"]
    mode = fit_sir(cases, "reporting", priors={"beta": "lognormal(0.45, 0.01)"})
    assert found["estimates"] == approx(mode.estimates, rel=1e-4)
    assert found["extras"]["posterior"] is None


def test_as_of_gives_a_nowcast_that_is_saved(cli, cases):
    more = "--delay [0.5,0.5] --as-of 2024-02-19 --out fit.json"
    code, out, err = cli(*COMMAND, *more.split())
    assert code == 0 and "Nowcast" in out, err
    assert js.load_fit("fit.json").extras.nowcast["infection"].mean > 1.5 * cases[-1]


def test_trials_come_from_a_column_of_the_same_rows():
    text = "day,town,positive,tested\n2,A,<5,30\n1,A,7,20\n1,B,9,50\n"
    source = SeriesSource(text=text, value="positive", trials="tested", of="N")
    series = source.series_by("town", Context(None))["A"]
    assert series.trials.values.tolist() == [20, 30]
    sent = SeriesSource(**json.loads(json.dumps(_inline(series)))).series(Context(None))
    assert sent.trials == [20, 30] and sent.counts.censored[1].tolist() == [0, 4]


def test_a_job_file_fits_each_town(cli, tmp_path, fit):
    (tmp_path / "job.toml").write_text("""
        task = "fit"
        model = "sir"
        estimate = ["beta", "I", "reporting"]
        values = { S = 1e5, gamma = "1 / 5" }
        bounds = { beta = [0.1, inf] }
        start = 2023-12-31
        by = "town"
        data.infection = { file = "towns.csv", value = "cases" }
    """)
    code, out, err = cli("run", "job.toml", "--json")
    assert code == 0, err
    (tmp_path / "fits.json").write_text(out)
    assert "holds many fits" in cli("forecast", "fits.json")[2]
    fits = json.loads(out)["result"]["fits"]
    assert fits["A"]["estimates"] == approx(fit.estimates, rel=1e-4)
    assert fits["B"]["estimates"]["reporting"] == approx(2 * fit.estimates["reporting"], rel=0.02)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--observe I", "give each its own name"),
        ("--bounds beta=2", "LOW:HIGH"),
        ("--what-if beta=0.1", "give a horizon"),
        ("--out cases.csv", "would replace the input"),
        ("--profile betta", "Did you mean 'beta'"),
        ("--test gamma", "estimated value 'gamma'"),
        ("--curves Rtt", "Did you mean 'Rt'"),
        ("--prior beta=lognormal(1)", "lognormal"),
    ],
)
def test_mistakes_are_refused_before_the_fit(cli, monkeypatch, more, message):
    monkeypatch.delattr("jaxseir.inference.optimise.search.Search.run")
    code, _, err = cli(*COMMAND, *more.split())
    assert code == 2 and message in err
