"""`jaxseir doctor`."""

import json
from importlib import import_module

import jax
import pytest

import jaxseir as js
from jaxseir.runtime.backends import xla

doctor = import_module("jaxseir.cli.doctor")  # The package has the command under this name.
FLOAT32 = doctor.CASES[-1]


@pytest.fixture(autouse=True)
def _one_case_on_one_device(monkeypatch):
    monkeypatch.setattr(doctor, "CASES", doctor.CASES[:1])
    monkeypatch.setattr(doctor, "_devices", lambda: (jax.devices("cpu")[:1], {"gpu": "no driver"}))


def test_it_reports_the_setting_and_a_solve_on_each_back_end(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSEIR_CACHE_DIR", str(tmp_path / "not yet made"))
    code, out, _ = cli("doctor", "-n", 70, "--json")
    report = json.loads(out)
    assert (code, report["ok"]) == (0, True)
    assert report["versions"]["jax"] == jax.__version__
    assert (report["cache"]["writable"], report["cache"]["programs"]) == (True, 0)
    assert [(s["backend"], s["members"], s["remark"]) for s in report["solves"]] == [
        ("native", 70, ""),
        ("xla", 70, ""),
    ]
    assert all(0 < solve["error"] < 1e-6 for solve in report["solves"])


@pytest.mark.parametrize("factor", [1.0001, float("nan")])
def test_one_wrong_member_fails_it(factor, cli, monkeypatch):
    simulate = js.simulate

    def faulty(*arguments, **options):
        run = simulate(*arguments, **options)
        if options["backend"] == "xla":
            run["I"][-1] *= factor
        return run

    monkeypatch.setattr(js, "simulate", faulty)
    code, out, err = cli("doctor", "-n", 70)
    assert code == 1
    assert "no gpu: no driver" in out
    assert out.count("WRONG") == 1
    assert err.endswith("error: these disagree: explicit on cpu:0 with xla\n")


def test_a_device_that_fails_is_reported_beside_the_rest(cli, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("INTERNAL: no kernel image")

    monkeypatch.setattr(xla.XlaProgram, "run", broken)
    code, out, _ = cli("doctor", "-n", 2, "--json")
    assert code == 1
    assert [s["remark"] for s in json.loads(out)["solves"]] == [
        "",
        "FAILED: INTERNAL: no kernel image",
    ]


def test_the_float32_case_would_catch_short_matrix_products(monkeypatch):
    case, exact = FLOAT32, doctor._exact()
    assert doctor._tried(case, 16, jax.devices("cpu")[0], "native", exact)["ok"]
    monkeypatch.setattr(doctor, "CONTACT", float(jax.numpy.float16(doctor.CONTACT)))
    assert not doctor._tried(case, 16, jax.devices("cpu")[0], "native", exact)["ok"]
