"""Progress, interruption, checkpoints, files of members, devices and clusters."""

import json
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxseir as js
from jaxseir.studies.ensembles import running


class Enough(Exception):
    pass


def stop_after(members):
    def progress(done, total):
        if done >= members:
            raise Enough

    return progress


def test_memory_does_not_grow_with_the_members(job, study, sketched):
    def most_bytes(n):
        tracemalloc.start()
        try:
            js.ensemble(**job | {"n": n}, workers=1, chunk_size=1024)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    most_bytes(2**11)  # Tracing takes memory too, and other tests may have evicted the program.
    # One number kept for each member would add 1 MB.
    assert most_bytes(2**17) < most_bytes(2**13) + 2**19


def test_members_stream_to_parquet(job, study, sketched, tmp_path):
    js.ensemble(**job, members=tmp_path / "members.parquet", chunk_size=512)
    table = pd.read_parquet(tmp_path / "members.parquet")
    pd.testing.assert_frame_equal(table[study.members.columns], study.members)
    np.testing.assert_array_equal(np.stack(table["I(t)"]), study["I"])


def test_an_interrupted_file_of_members_leaves_the_old_one(job, tmp_path):
    (path := tmp_path / "members.parquet").write_text("old")
    with pytest.raises(Enough):
        js.ensemble(**job, members=path, chunk_size=256, progress=stop_after(500))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.fixture
def keyboard():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("kept", [0, 2**20])
def test_ctrl_c_saves_and_the_same_call_goes_on(job, keyboard, tmp_path, monkeypatch, kept):
    monkeypatch.setattr("jaxseir.studies.ensembles.work.KEPT_MEMBERS", kept)
    job = job | {"values": {"beta": "normal(0.3, 0.15)"}, "n": 6000}
    files = {"checkpoint": tmp_path / "run.npz", "members": tmp_path / "members.parquet"}

    def press(done, total):
        if done == 512:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        js.ensemble(**job, **files, chunk_size=256, workers=2, progress=press)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert not files["members"].exists()
    heard = []
    with pytest.warns(js.ResultWarning):
        whole = js.ensemble(**job, members=tmp_path / "whole.parquet")
        resumed = js.ensemble(**job, **files, progress=lambda done, _: heard.append(done))
        finished = js.ensemble(**job, **files)
    assert 512 < heard[0] < 3000 and heard[-1] == 6000
    assert resumed.to_dict() == finished.to_dict() == whole.to_dict()
    tables = [pd.read_parquet(tmp_path / name) for name in ("members.parquet", "whole.parquet")]
    pd.testing.assert_frame_equal(*tables)
    assert len(list(tmp_path.iterdir())) == 3


def test_a_crash_loses_one_round_at_most(job, study, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "CHECKPOINT_SECONDS", 0)
    files = {"checkpoint": tmp_path / "run", "members": tmp_path / "members.parquet"}
    save, saved = running.Checkpoint.save, []

    def save_once(self, total):
        if saved:
            raise Enough
        saved.append(save(self, total))

    with monkeypatch.context() as patch, pytest.raises(Enough):
        patch.setattr(running.Checkpoint, "save", save_once)
        js.ensemble(**job, **files, chunk_size=256)
    heard = []
    resumed = js.ensemble(**job, **files, progress=lambda done, _: heard.append(done))
    assert heard[0] == 256 and resumed.to_dict() == study.to_dict()
    np.testing.assert_array_equal(pd.read_parquet(files["members"])["member"], range(3000))


def test_a_fresh_seed_is_recorded_and_a_checkpoint_keeps_its_own(job, tmp_path):
    fresh = job | {"seed": None, "checkpoint": tmp_path / "run.npz", "chunk_size": 256}
    with pytest.raises(Enough):
        js.ensemble(**fresh, workers=1, progress=stop_after(256))
    heard = []
    resumed = js.ensemble(**fresh, progress=lambda done, _: heard.append(done))
    assert heard[0] == 256 and resumed.seed != js.ensemble(**job, seed=None).seed
    assert resumed.to_dict() == js.ensemble(**job, seed=resumed.seed).to_dict()


def test_a_checkpoint_refuses_another_job(job, tmp_path):
    job = job | {"checkpoint": tmp_path / "run.npz", "chunk_size": 256}
    with pytest.raises(Enough):
        js.ensemble(**job, progress=stop_after(256))
    before, sir = job["checkpoint"].read_bytes(), js.load_model("sir")
    faster = js.Flow("I", "R", lambda t, y, p: 1.0001 * p.gamma * y.I)
    edited = js.Model(
        "sir", sir.compartments, sir.parameters, ["I"], sir.flows | {"recovery": faster}
    )
    for part, change in [
        ("the model", {"model": edited}),
        ("the model", {"model": sir.with_pulse("S", "R", fraction=0.1, at=900)}),
        ("the values", {"values": job["values"] | {"I": 11}}),
        ("the values", {"values": job["values"] | {"beta": "uniform(0.2, 0.51)"}}),
        ("n", {"n": 3001}),
        ("the seed", {"seed": 1}),
        ("the times", {"start": -1}),
        ("the outputs", {"thresholds": "peak(I) > 301"}),
        ("the solver", {"rtol": 1e-6}),
    ]:
        with pytest.raises(js.InputError, match=f"different job, which differs in {part}"):
            js.ensemble(**job | change)
    with pytest.raises(js.InputError, match=r"rows .* are missing"):
        js.ensemble(**job, members=tmp_path / "late.parquet")
    assert job["checkpoint"].read_bytes() == before

    for content in (b"", b"my notes", before[: len(before) // 2]):
        job["checkpoint"].write_bytes(content)
        with pytest.raises(js.InputError, match="not an ensemble's checkpoint"):
            js.ensemble(**job)
        assert job["checkpoint"].read_bytes() == content
    np.savez(job["checkpoint"], header=json.dumps({"jaxseir_checkpoint": 2}))
    with pytest.raises(js.InputError, match="format 2"):
        js.ensemble(**job)


def test_a_checkpoint_knows_the_numbers_in_events(job, tmp_path):
    job = job | {"checkpoint": tmp_path / "run.npz", "measures": None, "thresholds": None, "n": 64}
    sir = js.load_model("sir")
    js.ensemble(**job | {"model": sir.with_change("beta", at=10, factor=0.5)})
    with pytest.raises(js.InputError, match="differs in the model"):
        js.ensemble(**job | {"model": sir.with_change("beta", at=10, factor=0.6)})


@pytest.fixture
def light_job(job):
    """Every device and worker compiles for itself, and peaks are slow to compile."""
    return job | {"measures": ["total(infection)"], "thresholds": ["final(R) > 900"]}


SEVERAL_DEVICES = """
import json, sys, jax, jaxseir as js
from jaxseir.studies.ensembles.work import Work

used, solve = set(), Work.solve
Work.solve = lambda *a: (used.add(a[3].device.id), solve(*a))[1]
study = js.ensemble(**json.load(sys.stdin), chunk_size=512)
json.dump([sorted(used), study.to_dict()], sys.stdout)
"""


def test_several_devices_give_the_same_answer_and_their_checkpoint_opens_here(light_job, tmp_path):
    saving = light_job | {"checkpoint": str(tmp_path / "run.npz")}
    finished = subprocess.run(
        [sys.executable, "-c", SEVERAL_DEVICES],
        input=json.dumps(saving, default=list),
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert finished.returncode == 0, finished.stderr
    assert json.loads(finished.stdout) == [[0, 1, 2], js.ensemble(**light_job).to_dict()]
    assert js.ensemble(**saving).to_dict() == json.loads(finished.stdout)[1]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    here = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    here["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **here) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_worker_killed_mid_run_changes_nothing(light_job, client, sketched, tmp_path):
    job = light_job | {"n": 20_000, "values": light_job["values"] | {"I": np.arange(1.0, 21)}}
    victims, busy = [next(iter(client.run(os.getpid).values()))], []

    def kill(done, total):
        if done > total / 4 and victims:
            busy.append(any(client.processing().values()) or done < total / 2)
            os.kill(victims.pop(), signal.SIGKILL)

    shared = js.ensemble(
        **job, client=client, chunk_size=700, progress=kill, members=tmp_path / "m.parquet"
    )
    assert busy == [True]
    assert shared.to_dict() == js.ensemble(**job).to_dict()
    np.testing.assert_array_equal(pd.read_parquet(tmp_path / "m.parquet")["member"], range(20_000))


def test_sobol_and_the_command_line_use_a_scheduler(client, cli):
    asked = "sobol", "sir", "--vary", "beta=uniform(0.2,0.5)", "--vary", "gamma=uniform(0.1,0.2)"
    asked += "--measures", "final(R)", "-n", 256, "--json"
    code, out, _ = cli(*asked, "--scheduler", client.scheduler.address)
    assert code == 0 and out == cli(*asked)[1]
    Path("scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    assert cli(*asked, "--scheduler", "scheduler.json")[1] == out
    code, _, error = cli(*asked, "--scheduler", Path("missing.json"))
    assert code == 2 and "cannot reach a Dask scheduler" in error
