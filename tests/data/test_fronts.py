"""`jaxseir data`, and data in jobs."""

import base64
import json
import subprocess
import sys
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

import jaxseir as js
from jaxseir.jobs import Context, parse_job
from jaxseir.jobs.data import DataSource

TEXT = """date,state,cases
2020-03-01,Virginia,12
2020-03-01,West Virginia,1
2020-03-02,Virginia,30
2020-03-03,Virginia,
2020-03-04,Virginia,28.5
"""
VIRGINIA = ("data", "cases.csv", "--value", "cases", "--time", "date", "--where", "state=Virginia")


@pytest.fixture(autouse=True)
def file(tmp_path):
    (tmp_path / "cases.csv").write_text(TEXT)


def test_csv_is_printed_and_notes_go_apart(cli):
    code, out, err = cli(*VIRGINIA)
    assert code == 0
    assert out == "time,value\n2020-03-01,12\n2020-03-02,30\n2020-03-03,\n2020-03-04,28.5\n"
    assert err.startswith("note: 1 value of 'cases' left missing")


def test_declared_cumulative_counts_are_printed_per_period(cli):
    _, out, err = cli(*VIRGINIA, "--kind", "cumulative")
    assert [line.split(",")[1] for line in out.split()[1:]] == ["12", "16.5", "", "0"]
    assert "from 30 to 28.5 at 2020-03-04 (row 4)" in err


def test_groups_are_printed_with_their_labels(cli):
    out = cli("data", "cases.csv", "--groups", "state")[1].splitlines()
    assert out[:3] == ["time,group,value", "2020-03-01,Virginia,12", "2020-03-01,West Virginia,1"]


def test_json_reproduces_the_result(cli):
    record = json.loads(cli(*VIRGINIA, "--since", "2020-03-02", "--json")[1])
    assert record["result"]["values"] == [30, None, 28.5]
    assert record["result"]["reading"]["columns"] == ["date", "state", "cases"]
    assert parse_job(record["job"]).run(Context(Path())).to_dict() == record["result"]


def test_files_are_written_and_read_back(cli):
    for name in ("out.csv", "out.parquet"):
        assert cli(*VIRGINIA, "--out", name)[0] == 0
        assert cli("data", name)[1] == cli(*VIRGINIA)[1]
    assert cli(*VIRGINIA, "--kind", "cumulative", "--plot", "out.png")[0] == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "--where"),
        (("--where", "Virginia"), "COLUMN=LABEL"),
        (("--kind", "daily"), "'incidence', 'cumulative' or 'level'"),
        (("--combine", "sum", "--out", "cases.csv"), "replace the input"),
    ],
)
def test_mistakes_exit_with_2(cli, flags, message):
    code, out, err = cli("data", "cases.csv", *flags)
    assert (code, out) == (2, "") and message in err
    assert Path("cases.csv").read_text() == TEXT


def test_standard_input_is_read_without_jax():
    script = (
        "import atexit, sys; from jaxseir.cli import main;"
        "atexit.register(lambda: print('jax' in sys.modules)); main(['data', '-'])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=b"1,5\n2,3", capture_output=True)
    assert done.stdout.split() == [b"time,value", b"1,5", b"2,3", b"False"]


def test_inline_sources_agree():
    frame = pd.DataFrame({"date": ["2020-03-01", "2020-03-02", "2020-03-03"], "n": [7, 5, 3]})
    for fields in (
        {"text": frame.to_csv(index=False)},
        {"base64": base64.b64encode(frame.to_parquet()).decode()},
        {"times": frame.date.tolist(), "values": [7, 5, 3]},
    ):
        counts = DataSource(**fields, since=date(2020, 3, 2), kind="level").read(Context())
        assert (str(counts.times[0]), counts.values.tolist()) == ("2020-03-02", [5, 3])


def test_a_request_reaches_no_file(tmp_path):
    path = str(tmp_path / "cases.csv")
    assert list(DataSource(file=path).read_by("state", Context(tmp_path))) == [
        "Virginia",
        "West Virginia",
    ]
    with pytest.raises(js.InputError, match="cannot name a file"):
        DataSource(file=path).read(Context())
    with pytest.raises(js.DataError, match="no rows"):
        DataSource(text=path).read(Context())


@pytest.mark.parametrize(
    "fields",
    [{}, {"text": "1", "file": "a"}, {"values": [1]}, {"times": [1], "values": [1], "value": "a"}],
)
def test_a_source_is_one_thing(fields):
    with pytest.raises(js.InputError, match=r"^data: "):
        parse_job({"task": "data", "data": fields})
