"""`device` and `backend` reach every program of a verb, a job, a command or a fit."""

import json
import os
from unittest import mock

import numpy as np
import pytest
from typer.main import get_command

import jaxseir as js
from jaxseir import cli, jobs
from jaxseir.core.placement import placed
from jaxseir.runtime import clusters, devices, mapping

TIMES = np.arange(21.0)
VARIED = {"beta": "uniform(0.3, 0.5)"}


@pytest.fixture
def asked(monkeypatch):
    """The device and the back end that each program asks for. All then run on the CPU, natively."""
    seen, program_for, local = set(), mapping.program_for, devices.jax.local_devices

    class Named(list):
        name = None

    def local_devices(backend=None):
        found = Named(local(backend="cpu"))
        found.name = backend
        return found

    def noting(*arguments):
        *rest, backend, used = arguments
        # A worker thread is given one of the devices that were found by name.
        seen.add((getattr(used, "name", "gpu"), backend))
        return program_for(*rest, "native", used)

    monkeypatch.delenv("JAXSEIR_BACKEND", raising=False)
    monkeypatch.setattr(devices.jax, "local_devices", local_devices)
    monkeypatch.setattr(mapping, "program_for", noting)
    return seen


@pytest.fixture(scope="module")
def counts():
    """Synthetic."""
    run = js.simulate("sir", {"beta": 0.5, "I": 20}, times=TIMES, outputs=["infection"])
    return {"infection": np.random.default_rng(0).poisson(run["infection"][1:])}


@pytest.mark.parametrize(
    "verb",
    [
        lambda **where: js.simulate("sir", times=TIMES, **where),
        lambda **where: js.r0("sir", **where),
        lambda **where: js.ensemble("sir", VARIED, times=TIMES, n=64, chunk_size=16, **where),
        lambda **where: js.compare("sir", scenarios={"a": VARIED}, times=TIMES, n=8, **where),
        lambda **where: js.sobol("sir", VARIED, "R0", n=256, **where),
    ],
)
def test_a_verb_runs_all_its_programs_where_it_is_told(verb, asked):
    verb(device="gpu", backend="xla")
    assert asked == {("gpu", "xla")}
    asked.clear()
    js.r0("sir")
    assert asked == {(None, "auto")}


def test_what_follows_a_fit_runs_where_the_fit_did(counts, asked, tmp_path):
    fit = js.fit("sir", counts, ["beta"], {"I": 20}, starts=2, device="gpu", backend="xla")
    for sequel in (
        lambda: None,
        lambda: fit.profile("beta"),
        lambda: fit.derived("1 / beta"),
        lambda: fit.forecast(3, n=20),
        lambda: fit.bootstrap(10).forecast(3),
    ):
        sequel()
        assert asked == {("gpu", "xla")}
        asked.clear()
    fit.save(tmp_path / "fit.json")
    js.load_fit(tmp_path / "fit.json").forecast(3, n=20)
    assert asked == {(None, "auto")}


def test_many_fits_take_a_device(counts, asked):
    js.fit_many("sir", [counts], ["beta"], {"I": 20}, starts=2, device="gpu", backend="xla")
    assert asked == {("gpu", "xla")}


def test_a_worker_thread_inherits_the_placement(asked):
    pool = mapping.WorkerPool(devices.devices(), 2)
    with placed("gpu", "xla"):
        pool.map(lambda *_: js.r0("sir"), range(2))
    assert asked == {("gpu", "xla")}


def test_only_a_clusters_workers_need_its_device(counts, monkeypatch):
    distributed = pytest.importorskip("distributed")
    quiet = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with distributed.Client(**quiet, protocol="inproc://") as client:
        with pytest.raises(js.InputError, match="no 'gpu' device") as raised:
            js.fit_many("sir", [counts], ["beta"], device="gpu", client=client)
        assert any(entry.name == "_on_worker" for entry in raised.traceback)


class Witness:
    """Is unpickled as the setting that JAX would read, if it started then."""

    def __reduce__(self):
        return os.getenv, ("XLA_PYTHON_CLIENT_PREALLOCATE",)


@pytest.mark.parametrize("own", [{}, {"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}])
def test_a_dask_worker_shares_its_gpu_before_it_opens_a_task(own):
    distributed, seen = pytest.importorskip("distributed"), []
    quiet = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with distributed.Client(**quiet, protocol="inproc://") as client, mock.patch.dict(os.environ):
        os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
        os.environ.update(own)
        clusters._loads.cache_clear()
        clusters.cluster_map(
            client, lambda *both: both, [Witness()], Witness(), lambda _, both: seen.extend(both)
        )
    assert seen == ["true" if own else "false"] * 2


def test_every_job_and_command_that_solves_takes_both():
    lacking = {
        task for task, job in jobs.TASKS.items() if {"device", "backend"} - {*job.model_fields}
    }
    assert lacking <= {"data", "score", "diagram"}
    for name, command in get_command(cli.app).commands.items():
        if name in {*jobs.TASKS, "run"} - lacking:
            assert {"device", "backend"} <= {flag.name for flag in command.params}, name


def test_a_record_holds_them_only_if_they_were_given(asked, capsys, tmp_path):
    def record(*arguments):
        with pytest.raises(SystemExit, match="0"):
            cli.main([*arguments, "--json"])
        return json.loads(capsys.readouterr().out)

    plain = record("threshold", "sir", "beta")
    assert not {"device", "backend"} & plain["job"].keys()
    assert asked == {(None, "auto")}
    asked.clear()
    (tmp_path / "job.json").write_text(json.dumps(plain))
    job = record("run", str(tmp_path / "job.json"), "--device", "gpu", "--backend", "xla")["job"]
    assert (job["device"], job["backend"]) == ("gpu", "xla")
    assert asked == {("gpu", "xla")}


@pytest.mark.parametrize("where", [{"device": "abacus"}, {"backend": "abacus"}])
def test_an_unknown_place_is_refused_by_its_field(where, counts):
    for attempt in (
        lambda: js.fit("sir", counts, ["beta"], **where),
        lambda: js.r0("sir", **where),
        lambda: jobs.parse_job({"task": "analyze", "model": "sir", **where}),
    ):
        with pytest.raises(js.InputError, match="abacus") as raised:
            attempt()
        assert raised.value.field in where
