"""Every task as a job. The model is SIS, whose infected follow a logistic curve."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxseir as js
from jaxseir.core.files import csv_text
from jaxseir.jobs import TASKS

TIMES = np.arange(0.0, 41, 4)


def infected(t, beta=0.3, gamma=0.1):
    level = 1000 * (1 - gamma / beta)
    return level / (1 + (level / 10 - 1) * np.exp((gamma - beta) * t))


def near(expected, rel=1e-5):
    return pytest.approx(expected, rel=rel)


TIMED = {"times": TIMES.tolist()}
DATA = {"I": {"times": TIMES[1:].tolist(), "values": infected(TIMES[1:], 0.25).round(3).tolist()}}
FIT = {"data": DATA, "estimate": ["beta"], "likelihood": "poisson", "starts": 2}
GRID = {"grid": {"beta": [0.2, 0.4]}, "outputs": ["I"], **TIMED}
MEAN = (infected(TIMES, 0.2) + infected(TIMES, 0.4)) / 2
SLOWER = (infected(TIMES, 0.2, 0.15) + infected(TIMES, 0.4, 0.15)) / 2
DERIVATIVE = (infected(TIMES, 0.3 + 1e-6) - infected(TIMES, 0.3 - 1e-6)) / 2e-6

# Each task's fields, something to read from its result, and what that must be.
CASES = {
    "simulate": (TIMED, lambda run: run["I"], near(infected(TIMES))),
    "data": ({"data": {"text": "day,cases\n1,3\n2,5\n"}}, lambda c: c.values, near([3, 5])),
    "analyze": ({"starts": 0}, lambda r: r.equilibria[-1].state["I"], near(2000 / 3)),
    "r0": ({"values": {"beta": [0.2, 0.4]}, "of": ["I"]}, lambda found: found.value, near([2, 4])),
    "extinction": ({"values": {"I": 2}}, lambda found: found.value, near(1 / 9)),
    # I rises wherever it is below its endemic level, and fastest at half of that.
    "lyapunov": ({"V": "I", "starts": 64}, lambda c: 0 < c.counterexample["I"] < 2000 / 3, True),
    "bifurcation": (
        {"parameter": "beta", "span": [0.05, 0.3]},
        lambda diagram: [point.value for point in diagram.points],
        near([0.1]),
    ),
    "curves": (
        {"axes": {"beta": [0.19, 0.3], "gamma": [0.1, 0.2]}},
        lambda found: found.curves[0].values["gamma"][[0, -1]],
        near([0.19, 0.2]),
    ),
    "map": (
        {"axes": {"beta": [0.2, 0.4], "gamma": [0.1, 0.2]}, "points": 2},
        lambda found: found.values,
        near(np.array([[2, 1], [4, 2]])),
    ),
    "formulas": ({}, lambda found: str(found.r0), "beta/gamma"),
    "diagram": ({}, lambda drawn: [*drawn.to_frame()["rate"]][1:], ["gamma*I"]),
    "report": ({"starts": 0}, lambda paper: r"\frac{\beta}{\gamma}" in paper.latex, True),
    "fit": (FIT, lambda fit: fit.estimates["beta"], near(0.25, 1e-4)),
    "forecast": (
        FIT | {"horizon": 8, "n": 200},
        lambda ahead: ahead.quantile("I", 0.5),
        near(infected(np.array([44, 48]), 0.25), 0.02),
    ),
    "track": (
        {
            "data": {
                "I": {"times": TIMES[1:].tolist(), "values": infected(TIMES[1:]).round().tolist()}
            }
        }
        | {"likelihood": "poisson", "method": "kalman", "start": 0, "horizon": 8, "location": "01"},
        lambda ahead: ahead["01"].quantile("I", 0.5),
        near(infected(np.array([44, 48])), 0.1),
    ),
    "score": (
        {"forecasts": {"text": "reference_date,horizon,output_type_id,value\n2,1,0.5,4\n"}}
        | {"truth": {"time": [1, 2, 3], "value": [1, 2, 7]}},
        lambda scores: (scores.wis, scores.relative_wis),
        near((3, 3 / 5)),
    ),
    "ensemble": (GRID, lambda study: study.mean("I"), near(MEAN)),
    "compare": (
        GRID | {"scenarios": {"=care": {"gamma": 0.15}}},
        lambda both: both.difference("=care").mean("I")[1:],
        near((SLOWER - MEAN)[1:]),
    ),
    "sobol": (
        {"vary": {"beta": "uniform(0.2, 0.5)", "I": "uniform(10, 10.001)"}, "n": 256, **TIMED}
        | {"measures": ["final(I)"], "methods": ["sobol"]},
        lambda study: study.total["beta"],
        near(1, 0.1),
    ),
    "sensitivity": (
        {"by": ["beta"], **TIMED},
        lambda found: found.derivative("I", "beta")[1:],
        near(DERIVATIVE[1:]),
    ),
    "identifiability": (
        {"observe": ["I"], "estimate": ["beta"], "likelihood": "poisson", "start": 0}
        | {"times": TIMES[1:].tolist()},
        lambda found: found.standard_errors["beta"],
        near(np.sum(DERIVATIVE**2 / infected(TIMES)) ** -0.5, 1e-4),
    ),
    "threshold": ({"parameter": "beta"}, lambda found: found.value, near(0.1)),
    "control": (
        {"controls": {"gamma": [0, 1]}, "cost": "(gamma - 0.25)^2 + 1", "knots": 2, **TIMED},
        lambda plan: (plan.cost, plan.controls["gamma"].mean()),
        near((40, 0.25), 1e-3),
    ),
}


def job(task, **changes):
    return {"task": task, "model": "sis"} | CASES[task][0] | changes


@pytest.mark.filterwarnings("ignore::jaxseir.ResultWarning")
@pytest.mark.parametrize("task", TASKS)
def test_a_task_gives_its_usual_result_in_each_format(server, task):
    _, read, expected = CASES[task]
    name = server.submit(job(task))
    result = server.client.result(name)
    assert read(result) == expected

    def fetched(kind):
        return server.get(f"/v1/jobs/{name}/result?format={kind}").raise_for_status()

    assert json.loads(json.dumps(result.to_dict())) == fetched("json").json()["result"]
    table = result.to_frame()
    assert len(table) and result.summary() and result.plot().axes
    assert fetched("csv").text == csv_text(table)
    stored = pd.read_parquet(io.BytesIO(fetched("parquet").content))
    assert csv_text(stored) == csv_text(table)


@pytest.fixture(scope="module")
def saved(server):
    """A fit, as its job's record."""
    name = server.wait(server.submit(job("fit")))["id"]
    return server.get(f"/v1/jobs/{name}/result").raise_for_status().json()


def with_model(saved, model):
    fit = saved["result"]
    return fit | {"asked": fit["asked"] | {"model": model}}


def test_a_saved_fit_is_sent_inline(server, saved, tmp_path):
    (path := tmp_path / "fit.json").write_text(json.dumps(saved))
    client = server.client
    ahead = client.run(task="forecast", fit=path, horizon=8, n=200)
    assert ahead.quantile("I", 0.5) == CASES["forecast"][2]
    study = client.run(task="ensemble", fit=js.load_fit(path), n=64, outputs=["I"], times=TIMES)
    assert study.quantile("I", 0.5) == near(infected(TIMES, 0.25), 0.02)


def test_no_task_can_name_a_file(server, saved):
    # The files are sound, and in the server's working folder: only a refusal keeps them unread.
    (server.folder / "sis.toml").write_text('extends = "sis"\n')
    (server.folder / "fit.json").write_text(json.dumps(saved))
    (server.folder / "one.csv").write_text("0.3\n")
    (server.folder / "rows.csv").write_text("beta\n0.3\n0.4\n")
    (server.folder / "cases.csv").write_text("day,cases\n1,11\n2,14\n3,17\n")
    tables = [{"beta": "one.csv"}, {"beta": {"file": "one.csv"}}]
    models = ["sis.toml", {"extends": "sis.toml"}, {"extends": {"extends": "sis.toml"}}]
    models += [{"extends": "sis", "parameters": table} for table in tables]
    jobs = [job(task, model=model) for task in TASKS.keys() - {"data", "score"} for model in models]
    jobs += [job("compare", scenarios={"a": {"model": model}}) for model in models]
    jobs += [job("compare", scenarios={"a": {"parameters": table}}) for table in tables]
    paths = {"table": "rows.csv", "fit": "fit.json", "members": "new", "checkpoint": "new"}
    jobs += [job(task, **{k: v}) for task in ("ensemble", "compare") for k, v in paths.items()]
    fits = ["fit.json", *(with_model(saved, model) for model in models)]
    jobs += [{"task": "forecast", "fit": fit, "horizon": 8} for fit in fits]
    jobs += [job("ensemble", fit=fit) for fit in fits]
    jobs += [job(task, data={"I": {"file": "cases.csv"}}) for task in ("fit", "forecast", "track")]
    tracked = [
        {"tracked": {"variants": [{"model": m}], "places": [], "settings": {"members": 20}}}
        for m in models
    ]
    jobs += [{"task": "track", "track": track} for track in ("fit.json", *tracked)]
    jobs += [
        job("track", backtest=2, **{k: "rows.csv"}) for k in ("published", "truth", "baseline")
    ]
    jobs += [job("track", each_table="rows.csv", each_columns={"beta": "beta"})]
    jobs += [job("score", **{k: "rows.csv"}) for k in ("forecasts", "truth", "baseline")]
    jobs += [job("fit", data={"I": {"file": "cases.csv"}}, by="day")]
    jobs += [job("data", data={"file": "cases.csv"})]
    for each in jobs:
        response = server.post("/v1/jobs", each)
        assert response.status_code == 422, each
        assert "cannot name a file" in response.json()["detail"], each
    assert not (server.folder / "new").exists()


def test_the_limits_hold_for_each_task(strict, saved):
    long, staged = 'extends = "sis"\n' + "#" * 2000, {"extends": "sis", "stages": {"I": 20}}
    refused = []
    for model, limit in ((long, "model_bytes"), (staged, "model_states")):
        jobs = [job(task, model=model) for task in TASKS.keys() - {"data", "score"}]
        jobs += [job("compare", scenarios={"a": {"model": model}})]
        jobs += [job("ensemble", fit=with_model(saved, model))]
        jobs += [{"task": "forecast", "fit": with_model(saved, model), "horizon": 8}]
        refused += [(each, limit) for each in jobs]
    timed = [task for task, kind in TASKS.items() if "every" in kind.model_fields]
    many = {"beta": [[0.3]] * 1001, "I": [1] * 1000}
    large = [job(task, times=None, until=40_000) for task in timed]
    large += [job(task, values=many) for task in ("simulate", "analyze", "sensitivity", "control")]
    large += [job("map", points=200), job("sensitivity", by=None, times=None, until=5000)]
    large += [job("control", vary={"beta": "uniform(0.2, 0.5)"}, n=4000)]
    large += [job("track", members=100_000)]
    refused += [(each, "job_numbers") for each in large]
    crowded = [job("ensemble", grid=None, values=many), job("compare", n=600_000)]
    crowded += [job("ensemble", grid={"beta": [0.3] * 1001}, table={"I": [1] * 1000})]
    crowded += [job("sobol", n=2**18)]
    refused += [(each, "job_members") for each in crowded]
    for each, limit in refused:
        assert strict.post("/v1/jobs", each).json().get("limit") == limit, each
