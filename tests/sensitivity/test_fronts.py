"""The commands, their records, tables and figures."""

import json

import pandas as pd
import pytest

from jaxseir import jobs


@pytest.fixture
def delivered(cli, tmp_path):
    """Run a command. Gives its table and its result, restored from the record that it printed."""

    def run(*arguments):
        code, out, error = cli(*arguments, "--json", "--out", "table.csv", "--plot", "figure.png")
        assert code == 0, error
        assert (tmp_path / "figure.png").stat().st_size > 10_000
        record = json.loads(out)
        result = jobs.parse_job(record["job"]).restore(record["result"], jobs.Context())
        assert result.to_dict() == record["result"]
        (tmp_path / "record.json").write_text(out)
        assert cli("run", "record.json")[1].strip() == result.summary()
        return pd.read_csv("table.csv"), result

    return run


def test_sensitivity(delivered):
    asked = "sensitivity", "sir", "--outputs", "I", "--measures", "R0", "--by", "beta,gamma"
    table, result = delivered(*asked, "--set", "beta=0", "--until", 10, "--every", 5)
    # With no transmission, I = 10 exp(-gamma t).
    by_gamma = table.query("of == 'I' and by == 'gamma'")
    assert by_gamma["elasticity"].tolist() == pytest.approx([0, -0.5, -1])
    assert result.derivative("R0", "beta") == pytest.approx(10)


def test_identifiability(delivered):
    asked = "identifiability", "sir", "--observe", "I", "--estimate", "gamma,I,reporting"
    table, result = delivered(*asked, "--set", "beta=0", "--until", 10, "--likelihood", "poisson")
    assert result.determined == {"gamma": True, "I": False, "reporting": False}
    assert table["standard_error"].tolist()[1:] == [float("inf")] * 2


def test_threshold(delivered):
    table, result = delivered("threshold", "sir", "gamma", "--target", 1.5, "--span", "1/100,1")
    assert table["value"].item() == pytest.approx(0.2) and not result.rising


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("sensitivity", "sir", "--by", "bta"), 2, "Did you mean 'beta'"),
        (("threshold", "sir", "beta", "--span", "1"), 2, "--span takes two numbers"),
        (("threshold", "sir", "gamma", "--span", "1,2"), 1, "R0 lies between 0.15 and 0.3"),
        (("control", "sir", "--control", "beta", "--cost", "I"), 2, "NAME=VALUE"),
        (("control", "sir", "--control", "beta=0,1", "--cost", "I", "--cap", "I=0"), 2, "cap.I"),
    ],
)
def test_a_mistake_gets_one_message(cli, arguments, code, message):
    ended, out, error = cli(*arguments)
    assert (ended, out) == (code, "") and message in error
