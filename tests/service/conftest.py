"""Real server processes on loopback. Starting one is slow, so most tests share two."""

import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import httpx
import psutil
import pytest

import jaxseir as js

# Only a test that has already failed waits this long, however slow the machine is.
PATIENCE = 900
TOKEN = "a-token-for-tests"
TIGHT = {
    "body_bytes": 50_000,
    "model_bytes": 2000,
    "model_states": 20,
    "quick_numbers": 3000,
    "job_numbers": 30_000,
    "job_members": 1e6,
    "result_bytes": 200_000,
    "queue": 2,
    "waiting": 3,
}


def eventually(find):
    """The first true value that `find` gives."""
    deadline = time.monotonic() + PATIENCE
    while not (found := find()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.1)
    return found


class Server:
    def __init__(self, folder, *flags, token=None, **limits):
        self.folder, self.token, limits = folder, token, {"quick_seconds": PATIENCE} | limits
        self.flags = [*flags, *(f"--limit={name}={value}" for name, value in limits.items())]
        self.flags += ["--quick-workers=3"]  # The fewest, since each has to import JAX.
        self.flags += ["--token", token] if token else []
        self._log = folder / f"{time.monotonic_ns()}.log"
        self.start()

    def start(self):
        command = [sys.executable, "-m", "jaxseir", "serve", "--port", "0", "--store", self.folder]
        with self._log.open("w") as log:
            self.process = subprocess.Popen([*command, *self.flags], stderr=log, cwd=self.folder)
        eventually(lambda: "serving on" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.url = re.search(r"http://127\.0\.0\.1:\d+", self.log)[0]
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        self.http = httpx.Client(
            base_url=self.url, headers=headers, timeout=PATIENCE, trust_env=False
        )
        self.get, self.delete = self.http.get, self.http.delete
        self.client = js.Client(self.url, self.token, timeout=PATIENCE)
        self.get("/healthz").raise_for_status()

    def stop(self, how=signal.SIGTERM):
        self.http.close()
        self.process.send_signal(how)
        return self.process.wait(PATIENCE)

    @property
    def log(self):
        return self._log.read_text()

    def post(self, route, body, **options):
        return self.http.post(route, json=body, **options)

    def ask(self, task, /, **body):
        response = self.post(f"/v1/{task}", body)
        assert response.is_success, response.text
        return response.json()

    def submit(self, job):
        return self.ask("jobs", **job)["id"]

    def wait(self, name, *statuses):
        """The job's state once it has one of these statuses, or has ended."""

        def reached():
            state = self.get(f"/v1/jobs/{name}").json()
            return state if state["status"] in statuses or state["finished"] else None

        return eventually(reached)

    def workers(self, kind=None):
        found = []
        for child in psutil.Process(self.process.pid).children():
            try:
                found += [child] if child.cmdline() and kind in (None, child.cmdline()[-1]) else []
            except psutil.NoSuchProcess:
                continue
        return found

    @contextmanager
    def paused(self, kind):
        workers = self.workers(kind)
        try:
            for worker in workers:
                worker.suspend()
            yield
        finally:
            for worker in workers:
                worker.resume()

    def metric(self, name):
        found = re.search(rf"^jaxseir_{re.escape(name)} (.*)$", self.get("/metrics").text, re.M)
        return float(found[1]) if found else 0.0


@pytest.fixture(scope="session")
def server(tmp_path_factory, _private_cache):
    """A server with the default limits."""
    running = Server(tmp_path_factory.mktemp("server"), "--workers=1")
    yield running
    running.stop()


@pytest.fixture(scope="session")
def strict(tmp_path_factory, _private_cache):
    """A server with a token, one job worker, tight limits and a cluster that is not yet there."""
    folder = tmp_path_factory.mktemp("strict")
    flags = "--workers=1", "--allow-host=epi.example", f"--scheduler={folder / 'scheduler.json'}"
    running = Server(folder, *flags, token=TOKEN, **TIGHT)
    yield running
    running.stop()


@pytest.fixture
def start(tmp_path):
    """Starts servers that share one store, and stops them after the test."""
    started = []

    def start(*flags, **limits):
        started.append(Server(tmp_path, *flags, **limits))
        return started[-1]

    yield start
    for each in started:
        each.stop()


@pytest.fixture(name="eventually", scope="session")
def _eventually():
    return eventually


@pytest.fixture
def runaway():
    """A job that never ends: an explicit solver held to short steps for 1e14 days."""
    endless = {"times": [0, 1e14], "solver": "Tsit5", "max_steps": 10**15}
    return {"task": "simulate", "model": "sis", **endless}


@pytest.fixture(scope="session")
def sir_text():
    return """
name = "mine"
infected = ["I"]
[parameters]
beta = 0.3
gamma = 0.1
N = 1000
[compartments]
S = "N - 10"
I = 10
R = 0
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / N" }
recovery = { from = "I", to = "R", rate = "gamma * I" }
"""
