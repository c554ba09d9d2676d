"""Nothing is lost: not an input, not a result, and not a long run's progress."""

import errno
import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pandas as pd
import pytest

import jaxseir as js
from jaxseir.core.console import printable

posix = pytest.mark.skipif(os.name != "posix", reason="it needs links, signals or file limits")

FILES = {
    "cases.csv": "day,cases\n1,3\n2,5\n3,9\n",
    "rows.csv": "beta\n0.3\n0.4\n",
    "season.csv": "t,level\n0,1\n50,0.5\n",
    "base.json": (
        '[compartments]\nI = 10\n[tables]\nseason = { file = "season.csv" }\n'
        '[equations]\nI = "-0.1 * season(t) * I"\n'
    ),
    "model.toml": 'extends = "base.json"\n',
    "job.json": '{"task": "data", "data": {"file": "cases.csv"}}',
}
SMALL = "--until 20 --every 10 --outputs I"


@pytest.fixture
def inputs(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    pd.DataFrame({"beta": [0.3, 0.4]}).to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "soft.png").symlink_to("season.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "cases.csv")
    (tmp_path / "here").symlink_to(".")
    return lambda: {path.name: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}


@posix
@pytest.mark.parametrize(
    "command",
    [
        "run job.json --out job.json",
        "run job.json --out here/cases.csv",
        "data cases.csv --out hard.csv",
        "fit sir cases.csv --observe infection --estimate beta --out cases.csv",
        "simulate model.toml --out base.json",
        "simulate model.toml --out season.csv",
        "simulate model.toml --plot soft.png",
        "compare sir --scenario other:model.toml --out season.csv",
        "ensemble sir --table rows.csv --out rows.csv",
        "ensemble sir --table rows.parquet --members rows.parquet",
        "ensemble sir --fit job.json --out job.json",
        "ensemble sir --table rows.csv --scheduler job.json --out job.json",
    ],
)
def test_no_output_replaces_an_input(cli, inputs, command):
    before = inputs()
    code, printed, errors = cli(*command.split())
    assert (code, printed) == (2, "")
    assert "would replace the input" in errors
    assert inputs() == before


@posix
def test_standard_input_and_a_table_in_python_are_inputs_too(cli, inputs, monkeypatch):
    before = inputs()
    with open("cases.csv") as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert "(standard input)" in cli("data", "-", "--out", "cases.csv")[2]
    with pytest.raises(js.InputError, match="would replace the input"):
        js.ensemble("sir", table="rows.parquet", members="rows.parquet", times=[0, 10])
    assert inputs() == before


@pytest.mark.parametrize("other", ["--members", "--checkpoint"])
def test_two_outputs_need_a_file_each(cli, other):
    errors = cli("ensemble", "sir", "--grid=beta=[1,2]", "--out=a.parquet", other, "./a.parquet")[2]
    assert "need a file each" in errors


@posix
@pytest.mark.parametrize(
    ("flags", "why"),
    [
        (["--out", "x" * 300 + ".csv"], "too long"),
        (["--plot", "x" * 300 + "/a.png"], "too long"),
        (["--members", "é" * 200 + ".parquet"], "too long"),
        (["--members", "a.parquet", "--checkpoint", "x" * 250], "too long"),
        (["--out", "~nobody-at-all/a.csv"], "there is no folder"),
        (["--table", "~nobody-at-all/a.csv"], "home folder that does not exist"),
        (["--out", "dangling.csv"], "there is no folder"),
        (["--out", "loop.csv"], "symbolic links"),
        (["--out", "pipe.csv"], "not an ordinary file"),
    ],
)
def test_a_name_that_cannot_be_used_is_refused_before_any_work(cli, flags, why):
    os.symlink("absent/a.csv", "dangling.csv")
    os.symlink("loop.csv", "loop.csv")
    os.mkfifo("pipe.csv")
    code, printed, errors = cli("ensemble", "sir", "--vary=beta=uniform(1,2)", "-n1e9", *flags)
    assert (code, printed, errors.count("\n")) == (2, "", 1)
    assert why in errors


@contextmanager
def files_of_at_most(size):
    """As on a full disk. Python ignores SIGXFSZ, so a write past the limit is an error."""
    import resource

    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    # An import under the limit would leave its bytecode cut short, and break every later run.
    unwritten, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        sys.dont_write_bytecode = unwritten


@posix
@pytest.mark.parametrize(
    "flags",
    [
        "--out a.json --plot a.svg",
        "--out a.parquet",
        "--members a.parquet --chunk-size 512",
        "--checkpoint a.npz",
        "--members a.parquet --checkpoint a.npz",
    ],
)
def test_a_failed_write_still_prints_the_result(cli, flags):
    command = f"ensemble sir --vary beta=uniform(0.2,0.5) -n 2000 --seed 1 {SMALL} --json".split()
    expected = json.loads(cli(*command)[1])["result"]
    with files_of_at_most(300):
        code, printed, errors = cli(*command, *flags.split())
    assert (code, json.loads(printed)["result"]) == (2, expected)
    assert "error: cannot write" in errors
    assert os.strerror(errno.EFBIG) in errors
    assert not os.listdir()


@posix
def test_a_table_that_could_not_be_saved_is_printed_whole(cli):
    command = f"simulate sir {SMALL}".split()
    expected = cli(*command)[1]
    with files_of_at_most(10):
        assert cli(*command, "--out", "a.csv")[:2] == (2, expected)


@posix
@pytest.mark.parametrize("checkpoint", [[], ["--checkpoint", "saved.npz"]])
def test_sigterm_leaves_no_draft_and_saves_the_checkpoint(tmp_path, checkpoint):
    command = f"ensemble sir --vary beta=uniform(0.2,0.5) -n 1e9 {SMALL} --members a.parquet"
    arguments = [sys.executable, "-m", "jaxseir", *command.split(), *checkpoint]
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while not os.listdir(tmp_path) and process.poll() is None:
            time.sleep(0.05)
        process.terminate()
        process.terminate()
        errors = process.communicate()[1]
    assert process.returncode == -signal.SIGTERM, errors
    saved = ["saved.npz", "saved.npz.members.0000000000"] if checkpoint else []
    assert sorted(os.listdir(tmp_path)) == saved
    assert ("Run the same again" in errors) == bool(checkpoint)


@posix
def test_sigterm_that_lands_in_a_finaliser_still_ends_a_script_cleanly(tmp_path):
    script = """
import signal, time
from jaxseir.core.files import written_whole
class Dropped:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
with written_whole("a.csv") as draft:
    draft.write_text("half")
    Dropped()
    for _ in range(6000):
        time.sleep(0.01)
"""
    ended = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (ended.returncode, os.listdir(tmp_path)) == (-signal.SIGTERM, [])


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp437", "shift_jis"])
def test_output_survives_the_console_s_encoding(cli, monkeypatch, encoding):
    command = "analyze", "seir-intervention", "--set", "beta=0.1"
    expected = cli(*command)[1]
    assert not expected.isascii()
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    print(js.analyze("seir-intervention", {"beta": 0.1}))
    in_python = console.tell()
    assert cli(*command)[0] == 0
    shown = console.buffer.getvalue()
    assert shown[:in_python] == shown[in_python:]
    assert shown.decode(encoding).count("\n") == 2 * expected.count("\n")
    assert b"\\" not in shown


def test_letters_that_a_console_lacks_are_spelled_out(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert (
        printable("R₀ ≤ λΓ·xⁿ in Zürich, Łódź")
        == r"R0 <= lambdaGamma·x^n in Zürich, \u0141ód\u017a"
    )
