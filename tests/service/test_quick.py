import json
import tomllib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from scipy.integrate import solve_ivp

import jaxseir as js

TIMES = list(range(0, 101, 10))


def by_scipy(beta, gamma=0.1):
    def derivative(t, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - gamma * y[1]]

    return solve_ivp(derivative, (0, 100), [990, 10], t_eval=TIMES, rtol=1e-11, atol=1e-11).y


def test_simulate_gives_the_trajectory(server):
    answer = server.ask("simulate", model="sir", values={"beta": "2/5"}, times=TIMES)
    assert (answer["ok"], answer["times"], answer["warnings"]) == (True, TIMES, [])
    np.testing.assert_allclose([answer["outputs"][k] for k in "SI"], by_scipy(0.4), rtol=1e-5)


def test_lists_make_a_batch_and_a_failed_number_is_null(server):
    answer = server.ask("simulate", model="sir", values={"beta": [0.2, None]}, times=TIMES)
    assert answer["ok"] == [True, False]
    np.testing.assert_allclose(answer["outputs"]["I"][0], by_scipy(0.2)[1], rtol=1e-5)
    assert answer["outputs"]["I"][1][-1] is None
    assert "1 failed" in answer["warnings"][0]


def test_each_caller_of_a_batch_gets_what_it_gets_alone(server, eventually):
    odd = [{"beta": -1}, {"bta": 1}, {"beta": None}, {"beta": "x"}, {"beta": True}, {}, 7]
    odd += [{"beta": [0.2, 0.3]}, {"beta": [[0.2], [0.3]], "I": [1, 2, 3]}, {"beta": [0.2, None]}]
    odd += [{"gamma": "1/4"}, {"beta": 1e308}, {"beta": 10**400}, {"beta": float("nan")}]
    usual = [{"beta": 0.2 + k / 200} for k in range(50)]
    bodies = [json.dumps({"model": "sir", "times": TIMES, "values": v}) for v in odd + usual]

    def send(body):
        response = server.http.post("/v1/simulate", content=body)
        return response.status_code, response.json()

    alone = list(map(send, bodies))
    order = np.random.default_rng(0).permutation(len(bodies))
    batches = server.metric("batch_size_count")
    with ThreadPoolExecutor(len(bodies)) as pool:
        with server.paused("quick"):  # So that the requests are sure to gather.
            together = pool.map(send, [bodies[at] for at in order])
            eventually(lambda: server.metric("waiting") == len(bodies))
        assert list(together) == [alone[at] for at in order]
    assert server.metric("batch_size_count") - batches <= 3
    assert [status for status, _ in alone[:4]] == [422] * 4
    assert alone[11][1]["ok"] is False
    for values, (_, answer) in zip(usual[::10], alone[len(odd) :: 10], strict=True):
        assert answer == js.simulate("sir", values, times=TIMES).to_dict() | {"warnings": []}


def test_a_batch_does_not_hide_an_infection_that_underflows(server):
    pause = [{"name": "beta", "at": 1, "until": 100, "factor": 0}]
    model = {"extends": "sis", "changes": pause}
    values = {"beta": 20, "gamma": 10}
    answer = server.ask("simulate", model=model, values=values, times=[0, 200], atol=0)
    assert answer["ok"] is False
    assert "sank below the smallest float" in answer["status"]


def test_a_step_limit_holds_in_a_batch_too(server):
    answer = server.ask("simulate", model="sir", times=TIMES, solver="Tsit5", max_steps=2)
    assert (answer["ok"], answer["outputs"]["S"][-1]) == (False, None)
    assert "ran out of steps" in answer["status"]


@pytest.mark.parametrize(
    ("change", "field", "code", "words"),
    [
        ({"values": {"beta": -1}}, "values", "out-of-range", "'beta' must not be negative"),
        ({"values": {"gama": 1}}, "values", "unknown-name", "Did you mean 'gamma'"),
        ({"values": {"beta": [1, 2], "I": [1, 2, 3]}}, "values", "wrong-shape", "broadcast"),
        ({"times": [0, 2, 1]}, "times", "out-of-range", "increasing"),
        ({"times": "soon"}, "times", "wrong-type", "list"),
        ({"until": 5}, "times", "conflict", "either"),
        ({"start": 5}, "start", "out-of-range", "no later than"),
        ({"outputs": ["Q"]}, "outputs", "unknown-name", "unknown output"),
        ({"model": "sirr"}, "model", "unknown-name", "'sir'"),
        ({"model": "name = \n"}, "model", "syntax", "line 1"),
        ({"time": [0]}, "time", "unknown-name", "Did you mean 'times'"),
        ({"rtol": 5}, "rtol", "out-of-range", "less than or equal to 1"),
        ({"solver": "rk"}, "solver", "unknown-name", "unknown"),
        ({"dtype": "half"}, "dtype", "unknown-name", "float32"),
        ({"task": "fit"}, "task", "conflict", "/v1/jobs"),
    ],
)
def test_bad_input_names_its_field_and_code(server, change, field, code, words):
    response = server.post("/v1/simulate", {"model": "sir", "times": TIMES} | change)
    assert (response.status_code, response.json()["field"]) == (422, field)
    assert response.json()["code"] == code
    assert words in response.json()["detail"]


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"\xff\xfe", b"[" * 9999, b'{"a":"\\ud800"}'])
def test_a_body_that_is_no_json_object(server, body):
    for route in ("/v1/simulate", "/v1/jobs"):
        response = server.http.post(route, content=body)
        assert (response.status_code, response.json()["field"]) == (422, "body")


def test_a_doubt_about_data_offers_what_would_settle_it(server):
    problem = server.post("/v1/data", {"data": {"text": "day,a,b\n1,2,3\n2,3,4\n"}}).json()
    assert (problem["field"], problem["code"]) == ("data", "ambiguous-data")
    assert (problem["choices"]["option"], problem["choices"]["candidates"]) == ("value", ["a", "b"])


def test_a_model_is_sent_as_text_or_as_tables(server, sir_text):
    for model in (sir_text, tomllib.loads(sir_text)):
        answer = server.ask("simulate", model=model, times=TIMES)
        np.testing.assert_allclose(answer["outputs"]["S"], by_scipy(0.3)[0], rtol=1e-5)
    described = server.ask("describe", model=sir_text, values={"N": 500})
    assert described["compartments"]["S"]["value"] == 490


def test_analyze_and_sensitivity(server):
    assert server.ask("analyze", model="sir", values={"beta": 0.45})["r0"] == pytest.approx(4.5)
    answer = server.ask("sensitivity", model="sir", times=TIMES)
    expected = (by_scipy(0.3 + 1e-5) - by_scipy(0.3 - 1e-5))[1] / 2e-5
    np.testing.assert_allclose(answer["derivatives"]["I"]["beta"], expected, rtol=1e-4, atol=1e-4)


def test_each_listed_model_has_a_model_file_with_the_same_derivatives(server, x64):
    from jaxseir.formats import model_from_job

    listed = server.get("/v1/models").json()
    assert [model["name"] for model in listed] == list(js.models.NAMES)
    for model in listed:
        state = dict(zip(model["compartments"], (5.0, 3.0, 2.0, 1.0), strict=False))
        pair = js.load_model(model["name"]), model_from_job(model["text"], folder=None)
        ours, theirs = ([*map(float, each.vector_field(0.0, state).values())] for each in pair)
        assert ours == pytest.approx(theirs, rel=1e-9)


def test_health_metrics_and_a_front_without_jax(server):
    server.ask("simulate", model="sir", times=TIMES)
    assert server.get("/healthz").json()["status"] == "ok"
    assert server.metric('requests_total{route="/v1/simulate",status="200"}') >= 1
    server.get("/v1/jobs/label-of-my-own")
    assert "label-of-my-own" not in server.get("/metrics").text
    if psutil.LINUX:
        worker, front = server.workers()[0], psutil.Process(server.process.pid)
        assert any("jaxlib" in part.path for part in worker.memory_maps())
        assert not any("jaxlib" in part.path for part in front.memory_maps())
        assert worker.environ()["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
