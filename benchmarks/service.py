"""The service under 64 concurrent clients on loopback, with batching and without."""

import asyncio
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import jaxseir as js
from benchmarks import workload
from benchmarks.timing import Finding, ratio

CLIENTS = 64
MEMBERS = 1024
TIMES = workload.GRIDS["weekly"]
WORK = f"service, {CLIENTS} clients"


class Server(NamedTuple):
    port: int
    process: psutil.Process

    def megabytes(self) -> float:
        return sum(p.memory_info().rss for p in (self.process, *self.process.children())) / 1e6


class Load(NamedTuple):
    """The requests answered a second, the seconds that each took, and how many went wrong."""

    rate: float
    seconds: np.ndarray
    lost: int


@contextmanager
def serving(*flags: str) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder, open(log := Path(folder, "log"), "w") as output:
        command = [sys.executable, "-m", "jaxseir", "serve", "--port", "0", "--store", folder]
        process = subprocess.Popen([*command, *flags], stderr=output)
        try:
            while not (found := re.search(r"127\.0\.0\.1:(\d+)", log.read_text())):
                if process.poll() is not None:
                    raise RuntimeError(log.read_text())
                time.sleep(0.1)
            yield Server(int(found[1]), psutil.Process(process.pid))
        finally:
            process.terminate()
            process.wait()


def requests() -> tuple[list[bytes], np.ndarray]:
    """A request for each member of the workload, and the last S that each should be told."""
    members, common = workload.draw(MEMBERS), workload.FIXED | workload.INITIAL
    accuracy = {"rtol": workload.TOLERANCE, "atol": workload.TOLERANCE}
    expected = js.simulate("seir-intervention", common | members, times=TIMES, **accuracy)
    sent = []
    for at in range(MEMBERS):
        values = common | {name: column[at] for name, column in members.items()}
        job = {"model": "seir-intervention", "values": values, "times": TIMES.tolist(), **accuracy}
        body = json.dumps(job)
        head = f"POST /v1/simulate HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}"
        sent.append(f"{head}\r\nContent-Type: application/json\r\n\r\n{body}".encode())
    return sent, expected["S"][:, -1]


def load(server: Server, sent: list[bytes], expected: np.ndarray, each: int) -> Load:
    """Every client sends `each` requests, one after another. Answers are checked afterwards.

    The clients are bare sockets, since they share the cores with what they measure.
    """
    answers: list[tuple[int, float, bytes]] = []

    async def client(number: int) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        for turn in range(each):
            at, began = (turn * CLIENTS + number) % len(sent), time.perf_counter()
            writer.write(sent[at])
            head = await reader.readuntil(b"\r\n\r\n")
            length = head.partition(b"content-length: ")[2].partition(b"\r")[0]
            body = await reader.readexactly(int(length))
            answers.append((at, time.perf_counter() - began, body))
        writer.close()

    async def everyone() -> None:
        clients = asyncio.gather(*map(client, range(CLIENTS)), return_exceptions=True)
        await asyncio.wait_for(clients, 300)

    began = time.perf_counter()
    asyncio.run(everyone())
    taken = time.perf_counter() - began
    last = [json.loads(body).get("outputs", {"S": [np.nan]})["S"][-1] for *_, body in answers]
    right = np.isclose(np.array(last, float), expected[[at for at, *_ in answers]], 1e-6, 0).sum()
    return Load(right / taken, np.array([row[1] for row in answers]), CLIENTS * each - int(right))


@contextmanager
def large_job(server: Server) -> Iterator[None]:
    client = js.Client(f"127.0.0.1:{server.port}")
    name = client.submit(
        task="ensemble", model="seir", values={"beta": "uniform(0.2, 0.5)"}, n=10**9, times=TIMES
    )
    while not (state := client.status(name))["progress"] and not state["finished"]:
        time.sleep(0.2)
    yield
    if (state := client.status(name))["status"] != "running":
        raise RuntimeError(f"the large job did not last: {state}")
    client.cancel(name)


def run(quick: bool = False) -> list[Finding]:
    rounds, each = (2, 4) if quick else (7, 100)
    work = *requests(), each
    with serving() as batching, serving("--no-batching") as single:
        warming = [load(server, *work) for server in (batching, single)]
        turns = [(load(batching, *work), load(single, *work)) for _ in range(rounds)]
        settled = batching.megabytes()
        further = [load(batching, *work) for _ in range(2 * rounds)]
        grown = batching.megabytes()
        with large_job(batching):
            beside = [load(batching, *work) for _ in range(rounds)]
    batched, alone = zip(*turns, strict=True)
    loads = [*warming, *batched, *alone, *further, *beside]
    gain = ratio(*(np.array([turn.rate for turn in side]) for side in (batched, alone)))
    memory = f"{settled:.0f} MB, then {grown:.0f} MB after {2 * rounds * each * CLIENTS:,} more"
    total = f"of {len(loads) * each * CLIENTS:,}"
    findings = [
        Finding(WORK, "throughput, times that without batching", *gain, target=3),
        Finding(WORK, "requests lost or wrong", sum(x.lost for x in loads), 0, 0, True, total),
        Finding(WORK, "memory, times that once warm", grown / settled, 0, 1.05, True, memory),
    ]
    for label, side in ("batching", batched), ("no batching", alone), ("beside a job", beside):
        median, tail = 1e3 * np.quantile(np.concatenate([x.seconds for x in side]), [0.5, 0.99])
        figures = {"requests a second": np.median([x.rate for x in side])}
        figures |= {"median, ms": median, "99th percentile, ms": tail}
        findings += [Finding(f"{WORK}, {label}", k, float(v)) for k, v in figures.items()]
    return findings
