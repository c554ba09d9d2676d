"""Kills, crashes and runaways."""

import signal
from concurrent.futures import ThreadPoolExecutor

import psutil

SMALL = {"task": "simulate", "model": "sir", "times": list(range(0, 101, 10))}


def ended(processes):
    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, processes))


def test_accepted_jobs_outlive_a_kill_and_a_clean_stop(start, runaway, eventually):
    server, key = start("--workers=1"), {"Idempotency-Key": "k"}
    finished = server.wait(server.submit(SMALL))["id"]
    result = server.get(f"/v1/jobs/{finished}/result").json()
    # A stopped worker holds the first job as running, and so the second as queued.
    (held,) = server.workers("job")
    held.suspend()
    running, queued = server.post("/v1/jobs", SMALL, headers=key).json()["id"], server.submit(SMALL)
    assert server.wait(running, "running")["status"] == "running"
    workers = server.workers()
    server.stop(signal.SIGKILL)
    try:
        held.resume()
    except psutil.NoSuchProcess:
        assert ended([held])
    eventually(lambda: ended(workers))

    server.start()
    assert [server.wait(name)["attempts"] for name in (running, queued)] == [2, 1]
    for name in (finished, running, queued):
        assert server.get(f"/v1/jobs/{name}/result").json() == result
    assert server.post("/v1/jobs", SMALL, headers=key).json()["id"] == running

    # A second server on the same store takes over what the first gives back.
    endless = server.wait(server.submit(runaway), "running")["id"]
    other, workers = start(job_seconds=1, quick_seconds=1), server.workers()
    assert other.get(f"/v1/jobs/{endless}").json()["status"] == "running"
    assert server.stop() == 0
    assert ended(workers)
    assert f"job {endless} requeued" in server.log
    assert "Traceback" not in server.log
    state = other.wait(endless)
    assert (state["status"], state["attempts"]) == ("failed", 1)
    assert "job_seconds is 1 " in state["error"]
    assert other.post("/v1/simulate", runaway).json()["limit"] == "quick_seconds"


def test_a_killed_worker_ends_one_job_with_a_reason(strict, runaway, eventually):
    strict.wait(strict.submit(SMALL))
    doomed, behind = strict.submit(runaway), strict.submit(SMALL)
    eventually(lambda: f"job {doomed} (simulate) started" in strict.log)
    (worker,) = strict.workers("job")
    worker.kill()
    state = strict.wait(doomed)
    assert state["status"] == "failed"
    assert "killed by signal 9" in state["error"]
    assert strict.wait(behind)["status"] == "done"


def test_cancelling_stops_a_runaway(strict, runaway):
    strict.wait(strict.submit(SMALL))
    name = strict.wait(strict.submit(runaway), "running")["id"]
    strict.delete(f"/v1/jobs/{name}")
    # There is one job worker, so the next job runs only once the runaway has stopped.
    assert strict.wait(strict.submit(SMALL))["status"] == "done"
    assert strict.get(f"/v1/jobs/{name}").json()["status"] == "cancelled"


def test_the_quick_routes_outlive_their_workers(strict):
    before = strict.ask("simulate", **SMALL)
    for worker in strict.workers("quick"):
        worker.kill()
    assert strict.ask("simulate", **SMALL) == before


def test_runaways_on_a_quick_route_stall_no_other_caller(start, runaway, eventually):
    server = start()
    inline = runaway | {"model": 'extends = "sis"\n'}
    with ThreadPoolExecutor(2) as pool:
        stuck = [pool.submit(server.post, "/v1/simulate", job) for job in (runaway, inline)]
        eventually(lambda: server.metric('workers{kind="quick"}') == 3)
        for _ in range(20):
            assert server.ask("simulate", **SMALL)["ok"]
        assert not any(each.done() for each in stuck)
        server.process.terminate()
    assert [each.result().json()["detail"] for each in stuck] == ["the server is stopping"] * 2


def test_the_limit_on_a_workers_memory(start, runaway):
    response = start(worker_bytes=1e6).post("/v1/simulate", runaway)
    assert (response.status_code, response.json()["limit"]) == (422, "worker_bytes")


def test_a_worker_that_cannot_start_says_so(start, tmp_path, monkeypatch):
    (tmp_path / "jax.py").write_text("raise ImportError('a broken install')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    server = start()
    response = server.post("/v1/simulate", SMALL)
    assert response.status_code == 503
    assert "could not start (it exited with code 1)" in response.json()["detail"]
    assert "a broken install" in server.log
