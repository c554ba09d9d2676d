import sqlite3
import time
from contextlib import closing

import pytest

import jaxseir as js
from jaxseir.service import store as stores
from jaxseir.service.settings import Limits
from jaxseir.service.store import Admitted, Store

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
