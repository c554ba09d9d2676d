import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxseir as js
from jaxseir.client import ServiceError

TIMES = np.arange(0.0, 101, 10)
SMALL = {"task": "simulate", "model": "sir", "times": TIMES.tolist()}
LARGE = SMALL | {"task": "ensemble", "values": {"beta": "uniform(0.2, 0.5)"}, "n": 10**9}


@pytest.fixture
def client(server):
    return js.Client(server.url)


def test_a_result_comes_as_json_csv_or_parquet(server):
    accepted = server.post("/v1/jobs", SMALL)
    route = accepted.headers["Location"]
    assert (accepted.status_code, route) == (202, f"/v1/jobs/{accepted.json()['id']}")
    state = server.wait(accepted.json()["id"])
    assert (state["status"], state["progress"], state["error"]) == ("done", 1, None)
    assert state in server.get("/v1/jobs").json()
    record, run = server.get(f"{route}/result").json(), js.simulate("sir", times=TIMES)
    assert (record["result"], record["versions"]["jaxseir"]) == (run.to_dict(), js.__version__)
    csv = server.get(f"{route}/result", headers={"Accept": "text/csv"})
    parquet = server.get(f"{route}/result?format=parquet")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(csv.text)), run.to_frame())
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(parquet.content)), run.to_frame())
    assert server.get(f"{route}/result?format=xml").json()["field"] == "format"
    assert server.delete(route).json()["status"] == "deleted"
    assert server.get(route).status_code == server.get(f"{route}/result").status_code == 404


def test_an_idempotency_key_makes_one_job(server):
    def send(job):
        return server.post("/v1/jobs", job, headers={"Idempotency-Key": "once'; --"})

    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(send, [SMALL, dict(reversed(SMALL.items()))] * 3))
    assert sorted(answer.status_code for answer in answers) == [200] * 5 + [202]
    assert len({answer.json()["id"] for answer in answers}) == 1
    assert send(SMALL | {"model": "seir"}).status_code == 409


def test_progress_and_cancelling_keep_the_worker(server, eventually):
    name = server.submit(LARGE)
    assert 0 < eventually(lambda: server.get(f"/v1/jobs/{name}").json()["progress"]) < 1
    assert server.get(f"/v1/jobs/{name}/result").status_code == 409
    assert server.ask("simulate", **SMALL)["ok"]
    workers = server.workers("job")
    assert server.delete(f"/v1/jobs/{name}").json()["status"] == "cancelled"
    eventually(lambda: f"job {name} cancelled" in server.log)
    assert "cancelled" in server.get(f"/v1/jobs/{name}/result").json()["detail"]
    assert all(worker.is_running() for worker in workers)


def test_names_and_labels_stay_text(server, sir_text):
    model = sir_text.replace('"mine"', json.dumps('a"\r\nX-Mine: 1'))
    model += '[groups]\nage = ["=1+1", "@sum"]\n'
    name = server.submit(SMALL | {"model": model})
    assert server.wait(name)["status"] == "done"
    response = server.get(f"/v1/jobs/{name}/result?format=csv")
    assert set(pd.read_csv(io.StringIO(response.text))["age"]) == {"'=1+1", "'@sum"}
    assert response.headers["Content-Disposition"] == f'attachment; filename="jaxseir-{name}.csv"'


def test_the_client_gives_the_usual_result(client, sir_text, tmp_path):
    (path := tmp_path / "mine.toml").write_text(sir_text, encoding="utf-16")
    betas, seen = np.array([0.2, np.nan, 0.4]), []
    with pytest.warns(js.ResultWarning, match="1 failed"):
        name = client.submit(task="simulate", model=path, values={"beta": betas}, times=TIMES)
        run = client.result(name, progress=lambda done, total: seen.append(done / total))
    assert isinstance(run, js.Run)
    assert (run.ok.tolist(), seen[-1]) == ([True, False, True], 1)
    np.testing.assert_allclose(run["I"][2], js.simulate("sir", {"beta": 0.4}, times=TIMES)["I"])
    assert client.cancel(name)["status"] == "done"
    client.download(name, tmp_path / "run.parquet")
    assert len(pd.read_parquet(tmp_path / "run.parquet")) == 3 * len(TIMES)


def test_the_client_raises_the_usual_errors(client, strict, runaway):
    with pytest.raises(js.InputError, match="Did you mean 'gamma'"):
        client.run(SMALL, values={"gama": 1})
    with pytest.raises(js.InputError, match="code cannot be sent"):
        client.run(SMALL, model=js.models.sir(beta=1))
    with pytest.raises(js.SolveError, match="ran out of steps"):
        client.run(SMALL, solver="Tsit5", max_steps=2)
    with pytest.raises(ServiceError, match="token"):
        js.Client(strict.url, token="wrong").run(SMALL)
    name = client.submit(runaway)
    with pytest.raises(TimeoutError):
        client.result(name, timeout=0)
    client.cancel(name)
    with pytest.raises(js.SolveError, match="cancelled"):
        client.result(name)


def test_only_large_jobs_go_to_the_cluster(start):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        client = js.Client(start("--scheduler", cluster.scheduler_address).url)
        assert client.run(LARGE, n=64).n == 64
        assert cluster.scheduler.n_tasks == 0
        study = client.run(LARGE, n=100_000)
        assert cluster.scheduler.n_tasks > 0
    here = js.ensemble("sir", LARGE["values"], n=100_000, times=TIMES, seed=0)
    np.testing.assert_allclose(study.mean("I"), here.mean("I"), rtol=1e-9)


def test_a_fit_and_a_forecast_from_it_run_as_jobs(client):
    days = np.arange(81.0)
    cases = js.simulate("sir", {"beta": 0.25}, times=days, outputs="infection")["infection"]
    job = {"task": "fit", "model": "sir", "data": {"infection": js.Counts(days[1:], cases[1:])}}
    with pytest.raises(js.InputError, match="Did you mean 'beta'"):
        client.submit(job, estimate=["betta"])
    fit = client.run(job, estimate=["beta"], likelihood="poisson")
    assert isinstance(fit, js.Fit)
    assert fit.estimates["beta"] == pytest.approx(0.25, rel=1e-4)
    assert client.run(task="forecast", fit=fit, horizon=3, n=50).times.tolist() == [81, 82, 83]
