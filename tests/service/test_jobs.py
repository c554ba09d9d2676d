import io
import json
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxseir as js

TIMES = np.arange(0.0, 101, 10)
SMALL = {"task": "simulate", "model": "sir", "times": TIMES.tolist()}
LARGE = SMALL | {"task": "ensemble", "values": {"beta": "uniform(0.2, 0.5)"}, "n": 10**9}


@pytest.fixture
def client(server):
    return server.client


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
    assert server.get(f"{route}/result?format=txt").text == run.summary()
    assert server.get(f"{route}/result?format=png").content.startswith(b"\x89PNG")
    assert server.get(f"{route}/description").json() == SMALL
    assert server.post(f"{route}/cancel", None).json() == state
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
    for _ in range(2):
        state = server.post(f"/v1/jobs/{name}/cancel", None).json()
        assert state["status"] == "cancelled"
    assert state["about"] == "values beta = uniform(0.2, 0.5); n 1000000000"
    eventually(lambda: f"job {name} cancelled" in server.log)
    assert "cancelled" in server.get(f"/v1/jobs/{name}/result").json()["detail"]
    assert all(worker.is_running() for worker in workers)


def test_a_model_finds_attached_files_and_no_others(server, sir_text):
    (server.folder / "rates.csv").write_text("age,beta\na,9\nb,9\n")
    base = sir_text.replace("beta = 0.3", 'beta = "data/rates.csv"')
    base += '[groups]\nage = ["a", "b"]\n[tables]\nseason = { file = "season.csv" }\n'
    files = {"base.toml": base, "season.csv": "day,value\n0,1\n9,2\n"}
    body = {"model": 'extends = "base.toml"', "files": files}
    refusal = server.post("/v1/describe", body).json()
    assert "'data/rates.csv' is not among the attached files" in refusal["detail"]
    files["rates.csv"] = {"base64": b64encode(b"age,beta\nb,0.5\na,0.25\n").decode()}
    assert server.ask("describe", **body)["parameters"]["beta"]["value"] == [0.25, 0.5]
    files["rates.csv"] = {"base64": "age,beta"}
    assert server.post("/v1/describe", body).json()["field"] == "files"
    files["rates.csv"] = "0" * 2**20
    assert server.post("/v1/describe", body).json()["limit"] == "model_bytes"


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


def test_the_client_raises_the_usual_errors(client, runaway):
    with pytest.raises(js.InputError, match="Did you mean 'gamma'") as refused:
        client.run(SMALL, values={"gama": 1})
    assert (refused.value.code, refused.value.field) == ("unknown-name", "values")
    name = client.submit(SMALL, solver="rk")  # This is found only once the job runs.
    with pytest.raises(js.InputError, match="unknown solver") as failed:
        client.result(name)
    assert (failed.value.code, failed.value.field) == ("unknown-name", "solver")
    with pytest.raises(js.InputError, match="code cannot be sent"):
        client.run(SMALL, model=js.models.sir(beta=1))
    with pytest.raises(js.SolveError, match="ran out of steps") as failed:
        client.run(SMALL, solver="Tsit5", max_steps=2)
    assert (failed.value.code, failed.value.field) == ("solve-failed", None)
    with pytest.raises(js.ServiceError, match="there is no job") as refused:
        client.result("none")
    assert (refused.value.status, refused.value.code, refused.value.field) == (404, "service", "id")
    name = client.submit(runaway)
    with pytest.raises(TimeoutError):
        client.result(name, timeout=0)
    client.cancel(name)
    with pytest.raises(js.SolveError, match="cancelled"):
        client.result(name)


def test_the_client_sends_all_that_a_model_file_and_counts_hold(client, server):
    path = Path(__file__).parents[2] / "examples" / "influenza_ages.toml"
    for model in (path, js.load_model(path)):
        name = client.submit(task="data", model=model, data={"text": "day,cases\n1,3\n"})
        client.result(name)
        sent = server.get(f"/v1/jobs/{name}/result").json()["job"]["model"]
        np.testing.assert_array_equal(
            js.load_model(sent).parameters["C"], js.load_model(path).parameters["C"]
        )
    text = b"date,old,01\n2024-01-01,10,1\n2024-01-02,14,\n2024-01-03,19,4\n2024-01-04,25,8\n"
    for value, new in (("old", [4, 5, 6]), (["01", "old"], [[np.nan, 4], [np.nan, 5], [4, 6]])):
        counts = js.read_counts(text, value=value, kind="cumulative", since="2024-01-02")
        returned = client.run(task="data", data=counts)
        np.testing.assert_array_equal(returned.per_period, new)
        assert (returned.groups, list(returned.times)) == (counts.groups, list(counts.times))


def test_a_fit_is_checked_before_it_is_accepted(client):
    job = {"task": "fit", "model": "sir", "estimate": ["beta"]}
    counts = js.Counts([1, 2, 3], [3, 5, 4])
    with pytest.raises(js.InputError, match="Did you mean 'beta'"):
        client.submit(job, data={"infection": counts}, estimate=["betta"])
    with pytest.raises(js.InputError, match="horizon"):
        client.submit(job, data={"infection": counts}, horizon=1e12)
    with pytest.raises(js.InputError, match="Did you mean 'infection'"):
        client.submit(job, data={"cases": js.Series(counts, output="infections")})
    with pytest.raises(js.InputError, match=r"data\.I: .*several columns"):
        client.submit(job, data={"I": {"text": "day,a,b\n1,2,3\n2,3,4\n"}})


def test_only_large_jobs_go_to_the_cluster(strict):
    from distributed import LocalCluster

    state = strict.wait(strict.submit(LARGE | {"n": 100_000}))
    assert (state["status"], state["bad_input"]) == ("failed", False)
    assert "cannot reach a Dask scheduler" in state["error"]
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        address = {"address": cluster.scheduler_address}
        (strict.folder / "scheduler.json").write_text(json.dumps(address))
        small = strict.client.run(LARGE, n=4096)
        assert cluster.scheduler.n_tasks == 0
        study = strict.client.run(LARGE, n=100_000)
        assert cluster.scheduler.n_tasks > 0
    assert (study.n, study.failed) == (100_000, 0)
    np.testing.assert_allclose(study.mean("I"), small.mean("I"), rtol=1e-3)
