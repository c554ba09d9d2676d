"""What a process may count on: no wait for XLA, no crash, a way to stop, and bounded memory."""

import gc
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
import weakref
from unittest import mock

import numpy as np
import pytest
from jax import lax

from jaxseir.runtime import programs
from jaxseir.runtime.backends.native import linking
from jaxseir.runtime.mapping import map_members
from tests.backends.test_models import GROUPS


def started(script, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=os.environ | {"JAXSEIR_BACKEND": ""} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def printed(script, **environment):
    with started(script, **environment) as process:
        try:
            words = process.communicate(timeout=600)[0].split()
        finally:
            process.kill()
    assert process.returncode == 0
    return words


def test_the_default_paths_compile_nothing_with_xla():
    script = """
        import os, jax, numpy as np, jaxseir as js

        def note(event, seconds, **details):
            if event.endswith("backend_compile_duration"):
                print("compiled")

        jax.monitoring.register_event_duration_secs_listener(note)
        times, grouped = np.arange(0.0, 30, 2), 'infected = ["I"]' + os.environ["GROUPS_MODEL"]
        for model in map(js.load_model, ("seir", grouped)):
            run = js.simulate(model, times=times, outputs="infection").sum_groups()
            counts = js.Counts(times[1:], np.round(run["infection"][1:]))
            js.fit(model, {"infection": counts}, "beta", likelihood="poisson")
            js.analyze(model)
            js.ensemble(model, {"beta": "uniform(0.2, 0.4)"}, times=times, n=100)
            print("done")
        jax.jit(lambda x: x + 1)(1)
    """
    assert printed(script, GROUPS_MODEL=GROUPS) == ["done", "done", "compiled"]


def test_xla_runs_where_llvmlite_is_missing_or_will_not_load():
    script = """
        import sys, jax, jaxseir as js

        class Broken:
            def find_spec(self, name, *_):
                if name.startswith("llvmlite"):
                    raise error

        sys.meta_path.insert(0, Broken())
        for days, error in enumerate([ModuleNotFoundError(), OSError("no libllvmlite.so")], 2):
            model = js.Model.from_vector_field(lambda t, y, p: [days], {"x": 0}, {})
            run = js.simulate(model, times=[0, 1])
            print(run.backend, round(run["x"][-1], 6))
        jax.config.update("jax_enable_x64", True)
        print(round(float(js.pure.solve(model, times=[0, 2])["x"][-1]), 6))
    """
    assert printed(script) == ["xla", "2.0", "xla", "3.0", "6.0"]


def test_huge_arrays_stay_off_a_small_stack():
    script = """
        import threading, jax.numpy as jnp, numpy as np
        from jax import lax
        from jaxseir.core.options import SolveOptions
        from jaxseir.runtime.mapping import run_members

        def member(own, size):
            big = own["x"] + jnp.zeros(len(size))
            turn = lambda k, x: lax.cond(k < 2, lambda: x[::-1] + 1, lambda: x.at[k].set(x[0]))
            return lax.fori_loop(0, own["x"].astype(int), turn, big).mean()

        def work():
            for count in (200_000, 5_000_000):
                own, options = {"x": np.array([1.0, 3.0])}, SolveOptions(workers=1)
                size = np.empty(count, bool)
                found, backend = run_members(member, own, size, options, False, None)
                print(backend, *found)

        threading.stack_size(2**19)
        threading.Thread(target=work).start()
    """
    assert printed(script) == ["native", "2.0", "5.0"] * 2


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C is no signal there")
def test_ctrl_c_stops_endless_work():
    script = """
        import signal, jax.numpy as jnp, numpy as np, jaxseir as js
        from jax import lax
        from jaxseir.runtime.mapping import map_members

        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = js.Model.from_vector_field(lambda t, y, p: [p.w * jnp.cos(t)], {"x": 2}, {"w": 1})

        def solving(w):
            options = {"max_steps": 10**15, "solver": "tsit5"}
            return lambda end: js.simulate(model, {"w": w}, times=[0, 1e11**end], **options)

        def scans(own, _):
            inner = lambda _, x: lax.fori_loop(0, 10**6, lambda _, x: jnp.cos(x), x)
            return lax.cond(own["x"] > 0, lambda: lax.fori_loop(0, 10**6, inner, 1.0), lambda: 0.0)

        scanning = lambda x: map_members(scans, {"x": np.array([x])})
        for work in solving(1), solving(np.ones(500)), scanning:
            work(0)
            try:
                print("begun", flush=True)
                work(1)
            except KeyboardInterrupt:
                print("stopped", flush=True)
        print(round(solving(1)(0)["x"][-1], 5))
    """
    with started(script) as process:
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        try:
            for _ in range(3):
                assert process.stdout.readline() == "begun\n"
                time.sleep(0.5)
                process.send_signal(signal.SIGINT)
                assert process.stdout.readline() == "stopped\n"
            assert float(process.stdout.readline()) == pytest.approx(2 + np.sin(1), abs=1e-5)
        finally:
            watchdog.cancel()
            process.kill()


def test_a_progress_callback_may_itself_solve():
    def counted(own, _):
        total = lax.while_loop(lambda x: x[0] < own["n"], lambda x: x + 1, np.zeros(20))
        return total.sum()

    def meanwhile(done):
        inner.append(map_members(counted, {"n": np.array([2.0])})[0])

    inner = []
    assert map_members(counted, {"n": np.array([5e6])}, on_progress=meanwhile) == 1e8
    assert set(inner) == {40}
    assert len(inner) > 1


def test_the_code_of_old_programs_is_freed(monkeypatch):
    programs.clear()
    monkeypatch.setenv("JAXSEIR_CACHE_DIR", "")
    engines, create = weakref.WeakSet(), linking.llvm.create_mcjit_compiler

    def watched(*arguments):
        engines.add(engine := create(*arguments))
        return engine

    with mock.patch.object(linking.llvm, "create_mcjit_compiler", watched):
        for shift in range(200):
            assert map_members(lambda v, _, s=shift: v["x"] + s, {"x": np.ones(1)}) == 1 + shift
    gc.collect()
    assert programs.PROGRAMS_KEPT <= len(engines) <= programs.PROGRAMS_KEPT + 1
