import json
from pathlib import Path

import pandas as pd
import pytest

import jaxseir as js
from jaxseir import jobs

MODEL = "seir-intervention"


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_analyze(cli):
    code, text, _ = cli("analyze", MODEL, "--out", "points.csv", "--plot", "both.png")
    assert code == 0
    assert all(word in text for word in ("1.77778", "endemic: stable", "proved", "Routh–Hurwitz"))
    assert list(pd.read_csv("points.csv").I) == pytest.approx([0, 0.5808033394])
    assert is_png("both.png")


def test_analyze_as_json_in_a_region(cli):
    _, text, _ = cli("analyze", MODEL, "--set", "A=2", "--region", "I=A/10", "--json")
    result = json.loads(text)["result"]
    assert result["r0"] == pytest.approx(32 / 9)
    assert result["region"]["I"] == pytest.approx([0, 0.2])
    assert [point["kind"] for point in result["equilibria"]] == ["disease-free"]


def test_a_lyapunov_function_as_an_expression(cli):
    V = "abs(S - S_star) + abs(E - E_star) + abs(I - I_star)"
    code, text, _ = cli("analyze", MODEL, "--lyapunov", V, "--out", "v.csv", "--plot", "v.png")
    assert (code, "not a Lyapunov function" in text, is_png("v.png")) == (0, True, True)
    assert pd.read_csv("v.csv")["dV/dt"].item() > 0


def test_bifurcation(cli):
    code, text, _ = cli(
        "bifurcation", MODEL, "beta", "1/100", 9, "--out", "b.csv", "--plot", "b.png"
    )
    assert (code, "forward" in text, is_png("b.png")) == (0, True, True)
    assert pd.read_csv("b.csv").query("point == 'transcritical'").beta.item() == pytest.approx(
        0.1125
    )


def test_map(cli):
    against = "--against", "A", 1, 2, "--points", 3
    code, *_ = cli(
        "bifurcation", MODEL, "beta", 0, 0.4, *against, "--out", "m.csv", "--plot", "m.png"
    )
    table = pd.read_csv("m.csv")
    assert (code, len(table), is_png("m.png")) == (0, 9, True)
    assert list(table.r0) == pytest.approx(list(table.beta * table.A / 0.1125))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", MODEL, "--phase", "S,I"], "--plot"),
        (["analyze", MODEL, "--phase", "S,X", "--plot", "p.png"], "unknown compartment 'X'"),
        (["analyze", MODEL, "--lyapunov", "S +"], "V"),
        (["analyze", MODEL, "--starts", "-1"], "starts"),
        (["bifurcation", MODEL, "beta", 2, 1], "rising"),
        (["bifurcation", MODEL, "beta", 0, 1, "--points", 5], "--against"),
        (["bifurcation", MODEL, "beta", 0, 1, "--against", "beta", 0, 1], "different name"),
    ],
)
def test_bad_input(cli, arguments, message):
    code, text, error = cli(*arguments)
    assert (code, text) == (2, "")
    assert message in error


@pytest.mark.parametrize(
    "description",
    [
        {"task": "analyze"},
        {"task": "lyapunov", "V": "q * E + (mu + q) * I"},
        {"task": "bifurcation", "parameter": "q", "span": [0, 1]},
        {"task": "map", "axes": {"beta": [0, 1], "q": [0, 1]}, "output": "S", "points": 4},
    ],
    ids=lambda description: description["task"],
)
def test_a_result_comes_back_from_json(description):
    job, context = jobs.parse_job(description | {"model": MODEL}), jobs.Context(Path())
    result = job.run(context)
    again = job.restore(json.loads(json.dumps(result.to_dict(), allow_nan=False)), context)
    assert again.summary() == result.summary()
    pd.testing.assert_frame_equal(again.to_frame(), result.to_frame())
    assert len(again.plot().axes) == len(result.plot().axes)


def test_a_report_without_its_model_prints_but_cannot_be_drawn():
    report = js.analyze(MODEL)
    again = type(report).from_dict(report.to_dict())
    assert again.summary() == report.summary()
    with pytest.raises(js.InputError, match="without its model"):
        again.plot()


@pytest.mark.parametrize(
    ("description", "field", "code"),
    [
        ({"task": "analyze", "values": {"beta": [1, 2]}}, "values", "wrong-shape"),
        ({"task": "analyze", "region": {"X": 1}}, "region", "unknown-name"),
        ({"task": "lyapunov", "V": "X"}, "V", "unknown-name"),
        ({"task": "bifurcation", "parameter": "x", "span": [0, 1]}, "parameter", "unknown-name"),
        ({"task": "bifurcation", "parameter": "q", "span": [1, 0]}, "span", "out-of-range"),
        ({"task": "map", "axes": {"x": [0, 1], "q": [0, 1]}}, "axes", "unknown-name"),
    ],
)
def test_an_error_names_its_field(description, field, code):
    with pytest.raises(js.InputError) as caught:
        jobs.parse_job(description | {"model": MODEL}).run(jobs.Context())
    assert (caught.value.field, caught.value.code) == (field, code)


def test_portraits_mark_the_equilibria():
    report = js.analyze(MODEL)
    lines = {line.get_label(): line for line in report.plot("S", "I").axes[0].lines}
    assert lines["stable"].get_xydata()[0] == pytest.approx([3.7626499695, 0.5808033394])
    assert lines["from the initial state"].get_xydata()[0] == pytest.approx([0.7, 0.1])
    assert report.plot("S", "E", "I").axes[0].get_zlabel() == "I"
    with pytest.raises(js.InputError, match="two or three"):
        report.plot("S")
