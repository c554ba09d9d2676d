import json

import pandas as pd
import pytest

import jaxseir as js
from jaxseir import jobs

VARY = "--vary", "beta=uniform(0.2,0.5)", "--vary", "gamma=lognormal(0.1, 0.2)"
WEEKLY = "--until", 364, "--every", 7, "--outputs", "I,infection"
MEASURES = "--measures", "peak(I),peak_time(I),final(R),total(infection)"


def test_the_command_gives_what_python_gives(cli, study, tmp_path):
    asked = "ensemble", "sir", *VARY, *WEEKLY, *MEASURES, "--thresholds", "peak(I)>300", "-n", "3e3"
    code, out, _ = cli(*asked, "--json", "--out", "bands.csv", "--plot", "fan.png")
    record = json.loads(out)
    assert code == 0 and record["result"] == study.to_dict()
    table = pd.read_csv("bands.csv").query("output == 'I'")
    assert table["q0.95"].tolist() == pytest.approx(study.quantile("I", 0.95).tolist())
    assert (tmp_path / "fan.png").stat().st_size > 10_000
    job = jobs.parse_job(record["job"])
    assert job.restore(record["result"], jobs.Context()).summary() == study.summary()


def test_a_comparison_on_a_grid_can_be_run_again_from_its_record(cli):
    asked = "compare", "sir", "--grid", "beta=0.2:1/2:4", *WEEKLY, *MEASURES
    code, out, _ = cli(*asked, "--scenario", "treated: gamma=1/5, I=5", "--json")
    record = json.loads(out)
    assert code == 0 and record["job"]["grid"]["beta"] == pytest.approx([0.2, 0.3, 0.4, 0.5])
    comparison = jobs.parse_job(record["job"]).run(jobs.Context())
    assert comparison.to_dict() == record["result"]
    assert comparison.difference("treated").chance("peak(I) < 0") == 1


def test_a_scenario_extends_the_model_with_values_of_its_own():
    masks = {"parameters": {"cut": 0.5}, "changes": [{"name": "beta", "at": 0, "factor": "cut"}]}
    job = {"task": "compare", "model": "sir", "vary": {"cut": "uniform(0.5, 0.6)"}, "n": 32}
    job |= {"scenarios": {"masks": masks, "none": {"values": {"beta": 0}}}, "outputs": []}
    job |= {"measures": ["final(R)"], "times": [0, 300]}
    masked = jobs.parse_job(job).run(jobs.Context())["masks"]
    plain = js.ensemble(
        "sir", {"beta": 0.3 * masked["cut"]}, times=[0, 300], outputs=[], measures="final(R)"
    )
    assert masked["final(R)"] == pytest.approx(plain["final(R)"], rel=1e-6)


@pytest.mark.parametrize("field", ["table", "fit", "members", "checkpoint"])
def test_a_request_names_no_file(field):
    job = {"task": "ensemble", "model": "sir", "values": {"beta": "uniform(0, 1)"}, field: "x"}
    with pytest.raises(js.InputError, match=f"{field}: a request cannot name a file"):
        jobs.parse_job(job).run(jobs.Context())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("ensemble", "sir"), "nothing varies"),
        (("ensemble", *VARY), "give a model"),
        (("ensemble", "sir", "--vary", "beta=gamma(2,3)"), "by keyword"),
        (("ensemble", "sir", *VARY, "--set", "beta=1"), "also set"),
        (("ensemble", "sir", *VARY, "-n", "1.5"), "n: "),
        (("ensemble", "sir", "--grid", "beta=0.2:0.5"), "FIRST:LAST:COUNT"),
        (("compare", "sir", *VARY), "scenarios"),
        (("compare", "sir", *VARY, "--scenario", "beta=0.2"), "a new name"),
        (("sobol", "sir", *VARY), "--measures"),
    ],
)
def test_a_mistake_exits_with_2(cli, arguments, message):
    code, out, error = cli(*arguments)
    assert (code, out) == (2, "") and message in error
