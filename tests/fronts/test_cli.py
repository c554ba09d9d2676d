"""What every command shares: exit codes, files and job files."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import jaxseir as js
from jaxseir.core.files import csv_text, written_whole

SIMULATE = ("simulate", "sir", "--set", "gamma=1/4", "--until", "20", "--every", "8")


def test_help_imports_nothing_heavy():
    script = (
        "import sys\nfrom jaxseir.cli import main\n"
        "try: main(['--help'])\nexcept SystemExit: pass\n"
        "print('loaded', {'jax', 'numpy', 'pandas', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "simulate" in printed
    assert "loaded set()" in printed


def test_checking_a_job_imports_no_jax():
    script = (
        "import sys\nfrom jaxseir.jobs import parse_job\n"
        "parse_job({'task': 'simulate', 'model': 'sir', 'dtype': 'float32'})\n"
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_way_out_holds_the_same_numbers(cli, tmp_path):
    expected = js.simulate("sir", {"gamma": 0.25}, times=[0, 8, 16, 20])["I"].tolist()
    code, printed, _ = cli(*SIMULATE, "--json", "--out", "run.csv", "--plot", "run.png")
    record = json.loads(printed)
    assert (code, record["result"]["outputs"]["I"]) == (0, expected)
    assert record["versions"]["jaxseir"] == js.__version__
    assert pd.read_csv("run.csv")["I"].tolist() == pytest.approx(expected, rel=1e-14)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    cli(*SIMULATE, "--out", "run.parquet")
    assert pd.read_parquet("run.parquet")["I"].tolist() == expected
    assert f"{expected[-1]:.6g}" in cli(*SIMULATE)[1]


def test_a_saved_result_runs_again_and_so_does_a_job_file(cli, tmp_path):
    cli(*SIMULATE, "--out", "run.json")
    saved = json.loads((tmp_path / "run.json").read_text())
    job = 'task = "simulate"\nmodel = "sir"\nuntil = 20\nevery = 8\nvalues.gamma = 0.25\n'
    (tmp_path / "job.toml").write_text(job, encoding="utf-16")
    for name in ("run.json", "job.toml"):
        assert json.loads(cli("run", name, "--json")[1])["result"] == saved["result"]
    assert js.load_result("run.json").to_dict() == saved["result"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "sirr"], "Did you mean 'sir'"),
        (["simulate", "sir", "--set", "beta"], "NAME=VALUE"),
        (["simulate", "sir", "--set", "beta=0,3"], "decimals with a point"),
        (["simulate", "sir", "--set", "S=1,000,000"], "as in S=1000000"),
        (["simulate", "sir", "--set", "R0=2"], "use those: beta, gamma"),
        (["simulate", "sir", "--set", "N=1e6"], "so set S"),
        (["simulate", "sir", "--set", "beta=-1"], "must not be negative"),
        (["simulate", "sir", "--set", "beta=1", "--set", "beta=2"], "twice"),
        (["simulate", "sir", "--every", "0"], "every: input should be greater than 0"),
        (["simulate", "sir", "--until", "1e12"], "the limit"),
        (["simulate", "sir", "--out", "run.xls"], "must end in .csv"),
        (["simulate", "sir", "--plot", "nowhere/run.png"], "there is no folder"),
        (["run", "absent.toml"], "cannot read absent.toml"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, arguments, message):
    code, printed, errors = cli(*arguments)
    assert (code, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ('task = "simulate"\nmodel = "sir"\nuntill = 3', "Did you mean 'until'"),
        ('task = "simulat"', "Did you mean 'simulate'"),
        ('task = "simulate"\nmodel = "sir"\nformat = 2', "needs a later jaxseir"),
        ('extends = "sir"', "is a model, not a job"),
        ("task = ", "not valid TOML"),
        ('{"a":' * 100_000, "nested too deeply"),
    ],
    ids=["field", "task", "format", "model", "syntax", "depth"],
)
def test_a_bad_job_file_is_named(cli, tmp_path, job, message):
    (tmp_path / "job.toml").write_text(job)
    code, _, errors = cli("run", "job.toml")
    assert code == 2
    assert message in errors


def test_a_failed_computation_exits_with_1_and_writes_nothing(cli, tmp_path):
    (tmp_path / "leak.toml").write_text('[compartments]\nS = 1\n[equations]\nS = "-1"')
    code, _, errors = cli("simulate", "leak.toml", "--out", "run.csv")
    assert code == 1
    assert "'S' went below zero" in errors
    assert os.listdir(tmp_path) == ["leak.toml"]


def test_models_lists_and_describes(cli):
    assert all(name in cli("models")[1] for name in js.models.NAMES)
    described = cli("models", "seir-intervention")[1]
    assert "E' = infection - onset - death_E" in described
    assert "10.4236/jamp.2019.78117" in described
    assert json.loads(cli("models", "sir", "--json")[1])["parameters"]["beta"]["default"] == 0.3


def test_the_demo_finds_its_truth_and_saves_a_figure(cli, tmp_path):
    code, printed, errors = cli("demo", "--json", "--out", "cases.csv")
    demo = json.loads(printed)
    assert (code, demo["ensemble"]["n"], demo["ensemble"]["failed"]) == (0, 100_000, 0)
    for name, true in demo["truth"].items():
        low, high = demo["fit"]["intervals"][name]
        assert low < true < high
    assert [point["stable"] for point in demo["analysis"]["equilibria"]] == [False, True]
    assert "members a second" in errors
    assert len(js.read_counts("cases.csv").values) == 49
    assert demo["forecast"]["series"].keys() == {"onset"}
    assert (tmp_path / "jaxseir-demo.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "table.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), written_whole(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_labels_stay_text_in_a_spreadsheet():
    assert csv_text(pd.DataFrame({"=a": ["@b"], "n": [-1]})) == "'=a,n\n'@b,-1\n"
