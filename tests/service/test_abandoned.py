"""Clients that leave, quick workers that are all busy, and workers behind a launcher."""

import asyncio
import json
import os
import re
import socket
import sys
from urllib.parse import urlsplit

import psutil
import pytest

from jaxseir.service.answers import Refusal
from jaxseir.service.metrics import Metrics
from jaxseir.service.process import Worker
from jaxseir.service.settings import Limits, Settings

SMALL = {"task": "simulate", "model": "sir", "until": 10}


def send(server, path, body):
    """A request whose client leaves when the socket is closed."""
    address, content = urlsplit(server.url), json.dumps(body).encode()
    head = f"POST {path} HTTP/1.1\r\nHost: {address.netloc}\r\nContent-Length: {len(content)}"
    connection = socket.create_connection((address.hostname, address.port))
    connection.sendall(f"{head}\r\n\r\n".encode() + content)
    return connection


def test_busy_workers_hold_up_no_job_and_stop_when_their_clients_go(start, runaway, eventually):
    server = start("--no-batching", waiting=3)
    server.ask("describe", model="sis")
    (second,) = (
        psutil.Process(int(p)) for p in re.findall(r"worker (\d+) started", server.log)[1:]
    )
    idle = second.cpu_times().user
    clients = [send(server, "/v1/simulate", runaway)]
    eventually(lambda: second.cpu_times().user > idle + 0.3)
    clients += [send(server, "/v1/simulate", runaway | {"times": [0, t]}) for t in (2e14, 3e14)]
    # They hold every place, and no quick worker can answer.
    eventually(lambda: server.metric("waiting") == 3)
    eventually(lambda: len(server.workers("quick")) == 3)
    with server.paused("quick"):
        names = [server.submit({"task": "data", "data": {"text": "day,cases\n1,3\n2,5\n"}})]
    names.append(server.submit(SMALL))
    for name in names:
        server.delete(f"/v1/jobs/{name}")
    for client in clients:
        client.close()
    eventually(lambda: server.metric("waiting") == 0)
    assert server.metric('requests_total{route="/v1/simulate",status="499"}') == 3
    assert server.metric('workers_lost_total{reason="abandoned"}') >= 1
    eventually(lambda: not second.is_running())
    assert "Traceback" not in server.log


def test_work_that_stops_when_asked_keeps_its_worker(server, eventually):
    job = {"model": "sis", "values": {"beta": "uniform(0.2, 0.5)"}, "n": 10**5, "times": [0, 1e4]}
    job |= {"solver": "Tsit5", "rtol": 1e-13, "chunk_size": 512}
    server.ask("ensemble", **job | {"n": 1024, "times": [0, 10]})
    workers = set(server.workers("quick"))
    with send(server, "/v1/ensemble", job | {"times": [0, 1e5]}):
        eventually(lambda: server.metric("waiting") == 1)
    eventually(lambda: server.metric("waiting") == 0)
    assert server.metric('requests_total{route="/v1/ensemble",status="499"}') == 1
    assert workers <= set(server.workers("quick"))


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a shell and /proc")
def test_the_interpreter_behind_a_launcher_is_measured_and_ended(tmp_path, monkeypatch, runaway):
    """A venv's python.exe on Windows is such a launcher."""
    launcher = tmp_path / "python"
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(launcher))

    async def run():
        worker = Worker("quick", Settings(tmp_path, limits=Limits(worker_bytes=5e7)), Metrics())
        try:
            await worker.start()
            with pytest.raises(Refusal, match="nobody waits"):
                await worker.call("models", wanted=lambda: False)
            (interpreter,) = psutil.Process(worker._process.pid).children()
            # NumPy's import would deadlock on Windows, were the pipe still there.
            assert os.readlink(f"/proc/{interpreter.pid}/fd/0") == os.devnull
            with pytest.raises(Refusal, match="too much memory"):
                body = json.dumps(runaway).encode()
                await worker.call("quick", "simulate", body, wanted=lambda: True)
        finally:
            await worker.stop()

    asyncio.run(run())
