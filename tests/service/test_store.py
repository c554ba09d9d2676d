import io
import json
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import jaxseir as js
from jaxseir.service import store as stores
from jaxseir.service.settings import Limits, Settings
from jaxseir.service.store import Admitted, Store
from jaxseir.service.worker.calls import Calls

JOB = Admitted("simulate", "sir", b"{}", "digest")


@pytest.fixture
def later(monkeypatch):
    """Moves the store's clock on by some seconds."""

    class Clock:
        now = time.time()
        time = classmethod(lambda cls: cls.now)

    monkeypatch.setattr(stores, "time", Clock)
    return lambda seconds: setattr(Clock, "now", Clock.now + seconds)


def test_finished_jobs_expire_by_age_and_then_by_size(tmp_path, later):
    store, names = Store(tmp_path / "s", Limits(keep_days=1, store_bytes=250)), []
    for _ in range(3):
        names.append(store.add(JOB, None)[0]["id"])
        store.finish(store.claim(), b"x" * 100)
        later(3600)
    waiting = store.add(JOB, None)[0]["id"]
    for hours, kept in ((0, names[1:]), (22.5, names[2:]), (1000, [])):
        later(hours * 3600)
        store.expire()
        assert {job["id"] for job in store.newest(9)} == {waiting, *kept}
    with closing(sqlite3.connect(tmp_path / "s")) as db:
        assert db.execute("SELECT count(*) FROM results").fetchone() == (0,)


def test_two_servers_never_both_hold_a_job(tmp_path, later):
    one, other = Store(tmp_path / "s", Limits()), Store(tmp_path / "s", Limits())
    name = one.add(JOB, None)[0]["id"]
    first = one.claim()
    later(4)
    assert one.renew(first, 0.5)
    later(4)
    assert other.claim() is None
    later(2)
    second = other.claim()
    assert not one.renew(first, 0.6)
    one.finish(first, b"late")
    other.finish(second, b"right")
    assert one.result(name) == b"right"


def test_a_server_that_was_held_up_keeps_its_own_jobs(tmp_path, later):
    store = Store(tmp_path / "s", Limits())
    store.add(JOB, None)
    held = store.claim()
    later(60)
    assert store.claim([held]) is None
    assert store.renew(held, 0.5)


def test_a_store_of_schema_version_1_keeps_opening(tmp_path):
    """The sample was written by the first release. Never change it: add one for each version."""
    with closing(sqlite3.connect(path := tmp_path / "s")) as db:
        db.executescript(Path(__file__).with_name("store_v1.sql").read_text("utf-8"))
    store, calls = Store(path, Limits()), Calls(Settings(path), lambda done, total: None)
    jobs = {job["status"]: job for job in store.newest(9)}
    assert store.counts() == dict.fromkeys(jobs, 1)
    assert "ran out of steps" in jobs["failed"]["error"]
    assert jobs["failed"]["code"] is None
    table = pd.read_csv(io.BytesIO(calls.export(store.result(jobs["done"]["id"]), "csv")))
    # SIS is logistic: I = K / (1 + (K / 10 - 1) exp(-0.2 t)), with K = 2000 / 3.
    assert table["I"].tolist() == pytest.approx([10, 67.428494], rel=1e-6)

    again = calls.admit(b'{"task": "simulate", "model": "sis", "times": [0, 10]}')
    assert store.add(again, "first") == (jobs["done"], False)
    for status in ("running", "queued"):
        claim = store.claim()
        store.finish(claim, calls.job(claim.description))
        assert json.loads(store.result(jobs[status]["id"]))["result"]["values"] == [3, 5]


def test_a_job_is_not_tried_for_ever(tmp_path, later):
    store = Store(tmp_path / "s", Limits())
    name = store.add(JOB, None)[0]["id"]
    for _ in range(5):
        assert store.claim()
        later(10)
    assert store.claim() is None
    assert "stopped 5 times" in store.get(name)["error"]


@pytest.mark.parametrize(
    ("ours", "change", "words"),
    [(True, "PRAGMA user_version = 99", "version 99"), (False, "CREATE TABLE t (a)", "not a jax")],
)
def test_a_later_or_foreign_file_is_left_alone(tmp_path, ours, change, words):
    path = tmp_path / "s"
    if ours:
        Store(path, Limits()).close()
    with closing(sqlite3.connect(path)) as db:
        db.execute(change)
    before = path.read_bytes()
    with pytest.raises(js.InputError, match=words):
        Store(path, Limits())
    assert path.read_bytes() == before
