"""Forks, control groups and clusters that shrink."""

import json
import logging
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy.stats import qmc

import jaxseir as js
from jaxseir.core import machine
from jaxseir.runtime import clusters
from jaxseir.stats import draws

forks = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")

IN_A_CHILD = """
import json, multiprocessing, os, signal, sys, threading
import jax, jax.numpy as jnp, numpy as np

def in_a_child(work):
    def answer():
        try:
            outcome = work()
        except Exception as error:
            outcome = str(error)
        theirs.send(outcome)
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=answer)
    child.start()
    outcome = ours.recv() if ours.poll(200) else "it hung"
    child.kill()
    return outcome
"""


def outcomes(script):
    ended = subprocess.run([sys.executable, "-c", IN_A_CHILD + script], capture_output=True)
    assert ended.returncode == 0, ended.stderr.decode()
    return json.loads(ended.stdout)


@forks
def test_a_forked_child_gets_an_answer_or_is_told_to_spawn():
    found = outcomes("""
import jaxseir as js
decay = {"parameters": {"k": 0.1}, "compartments": {"I": 100}, "equations": {"I": "-k * I"}}
def final(model, values, **options):
    return float(js.simulate(model, values, times=[0, 10], **options)["I"][-1])
def members():
    study = js.ensemble(decay, grid={"k": [0.1] * 3000}, times=[0, 10], workers=2, chunk_size=512)
    return study.n - study.failed
found = {"parent": final("sir", {})}
found["warm"] = in_a_child(lambda: final("sir", {}))
found["new"] = in_a_child(lambda: [final(decay, {}), members()])
found["xla"] = in_a_child(lambda: final(decay, {}, backend="xla"))
found["pure"] = in_a_child(lambda: js.pure.solve(decay, times=[0.0, 10.0]))
found["eager"] = in_a_child(lambda: jnp.cumsum(jnp.ones(7)).tolist())

inside, leave = threading.Event(), threading.Event()
def pause(done, total):
    inside.set()
    leave.wait()
thread = threading.Thread(target=lambda: js.simulate("sir", times=[0, 10], progress=pause))
thread.start()
inside.wait()
found["beside a thread"] = in_a_child(lambda: final("sir", {}))
leave.set()
thread.join()
found["after the thread"] = in_a_child(lambda: final("sir", {}))
if not (pid := os.fork()):
    signal.alarm(200)
    sys.exit(7)
found["exit"] = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
print(json.dumps(found))
""")
    assert found["exit"] == 7
    assert found["warm"] == found["after the thread"] == found["parent"]
    assert found["new"] == [pytest.approx(100 / np.e, rel=1e-5), 3000]
    for refused in ("xla", "pure", "eager", "beside a thread"):
        assert "'spawn'" in found[refused], refused


@forks
def test_a_child_that_imports_jaxseir_only_after_the_fork():
    found = outcomes("""
def work():
    import jaxseir as js
    return float(js.pure.r0("sir"))
jnp.arange(3).sum()
print(json.dumps([in_a_child(work), work()]))
""")
    assert "'spawn'" in found[0]
    assert found[1] == pytest.approx(3)


GB = 10**9
V1 = {
    "cgroup": "5:cpuset:/\n4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/slurm/job_7\n0::/\n",
    "mountinfo": (
        "37 36 0:33 / {top}/cpu rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
        "40 36 0:36 / {top}/memory rw - cgroup cgroup rw,memory\n"
    ),
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
    "cpu/slurm/job_7/cpu.cfs_quota_us": "250000",
    "cpu/slurm/job_7/cpu.cfs_period_us": "100000",
    "memory/slurm/job_7/memory.limit_in_bytes": str(GB),
    "memory/slurm/job_7/memory.stat": f"rss 0\ntotal_cache {GB // 2}\ntotal_rss {GB // 2}\n",
    "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
    "memory/slurm/job_8/memory.limit_in_bytes": "1000",
}
V2 = {
    "cgroup": "0::/system.slice/job_7/task_0\n",
    "mountinfo": "46 36 0:42 / {top} rw - cgroup2 cgroup2 rw,nsdelegate\n",
    "system.slice/cpu.max": "300000 100000",
    "system.slice/job_7/cpu.max": "800000 100000",
    "system.slice/job_7/memory.max": str(GB),
    "system.slice/job_7/memory.stat": f"anon {GB // 2}\nfile {GB // 2}\n",
    "system.slice/job_7/task_0/cpu.max": "max 100000",
    "system.slice/job_7/task_0/memory.max": "max",
}
CONTAINER = {
    "cgroup": "3:cpu,memory:/docker/abc\n",
    "mountinfo": "37 36 0:33 /docker/abc {top} ro - cgroup cgroup rw,cpu,memory\n",
    "cpu.cfs_quota_us": "300000",
    "cpu.cfs_period_us": "100000",
    "memory.limit_in_bytes": str(GB // 2),
}


@pytest.mark.parametrize("files", [V1, V2, CONTAINER], ids=["v1", "v2", "container"])
def test_the_tightest_limit_of_any_enclosing_group_holds(files, tmp_path, monkeypatch):
    top = tmp_path / "a b"
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text.format(top=str(top).replace(" ", r"\040")))
    monkeypatch.setattr(machine, "_PROCESS", top)
    monkeypatch.setattr(machine, "_cpu_quotas", machine._cpu_quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.cores() == 3
    machine.check_memory(0.3 * GB, "this")
    with pytest.raises(js.InputError, match=r"0\.5 GB is free"):
        machine.check_memory(0.45 * GB, "this")


def test_sobol_points_far_along_the_sequence_need_no_stepping(monkeypatch):
    engine = qmc.Sobol(7, scramble=False, bits=32)
    engine.random(1)
    stepped = engine.fast_forward(2**18 - 2).random(2) * 2**32
    for name in ("random", "fast_forward"):
        monkeypatch.setattr(qmc.Sobol, name, None)
    far = draws._directions.__wrapped__(7, 32)
    assert far[18].tolist() == np.bitwise_xor(*stepped.astype(np.uint32)).tolist()
    # Any 2**k points from a multiple of 2**k have one in each of 2**k equal intervals.
    points = draws.UnitPoints(7, 2**31, seed=1).between(2**31 - 256, 2**31)
    assert (np.sort(np.floor(points * 256)) == np.arange(256)).all()


def test_sobol_s_directions_are_the_same_without_scipy_s_table(monkeypatch):
    expected = draws._directions.__wrapped__(7, 10)
    monkeypatch.setattr(draws, "getattr", lambda *_: None, raising=False)
    np.testing.assert_array_equal(draws._directions.__wrapped__(7, 10), expected)


def test_dask_says_when_its_last_worker_leaves(monkeypatch, caplog):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(clusters, "LOOK_SECONDS", 0.05)
    local = {"processes": False, "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **local) as cluster, cluster.get_client() as client:

        def items():
            cluster.scale(0)
            while client.nthreads():
                pass
            yield from (2, 3)

        def replace_it(record):
            cluster.scale(1)
            return True

        # Without the message, a worker comes only after a minute.
        rescue, found = threading.Timer(60, cluster.scale, [1]), []
        monkeypatch.setattr(logging.getLogger("jaxseir"), "filters", [replace_it])
        rescue.start()
        clusters.cluster_map(client, pow, items(), 2, lambda _, result: found.append(result))
        rescue.cancel()
    assert found == [4, 9]
    assert caplog.text.count("last worker has left") == 1
