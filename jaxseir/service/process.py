"""The front's handle on one long-lived worker process."""

import asyncio
import contextlib
import logging
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import psutil

from jaxseir.service.answers import Refusal, Wanted, unwanted
from jaxseir.service.metrics import Metrics
from jaxseir.service.settings import Settings
from jaxseir.service.wire import LENGTH_BYTES, framed

WATCH_SECONDS = 0.25
START_SECONDS = 300
GRACE_CPU_SECONDS = 2.0
GRACE_SECONDS = 30.0

log = logging.getLogger("jaxseir")


class Lost(Refusal):
    """The worker ended before it answered."""


class Worker:
    """Takes one call at a time. Its process starts on first use, and again after it has ended."""

    def __init__(self, kind: str, settings: Settings, metrics: Metrics) -> None:
        self.kind, self.settings, self.metrics = kind, settings, metrics
        self._process: Any = None
        self._starting = asyncio.Lock()
        # Known once it is ready. On Windows, `_process` is only a venv's launcher of this one.
        self._interpreter: psutil.Process | None = None
        # The clock and its CPU time, when its call was first asked to stop.
        self._interrupted: tuple[float, float] | None = None
        self._killed_for: Lost | None = None

    @property
    def alive(self) -> bool:
        if self._process is None or self._killed_for:
            return False
        return self._process.returncode is None and not self._process.stdout.at_eof()

    def memory(self) -> int:
        with contextlib.suppress(psutil.Error):
            return self._measured().memory_info().rss if self.alive else 0
        return 0

    def _cpu_seconds(self) -> float:
        with contextlib.suppress(psutil.Error):
            return sum(self._measured().cpu_times()[:2]) if self.alive else 0.0
        return 0.0

    async def start(self) -> None:
        async with self._starting:
            if self.alive:
                return
            await self.stop()
            self._process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "jaxseir.service.worker", self.kind),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env=environment(self.settings),
                limit=2**22,
                # Ctrl-C is for the front, which puts running jobs back before it stops its workers.
                process_group=0 if os.name == "posix" else None,
            )
            self._killed_for = self._interpreter = None
            self._process.stdin.write(framed(replace(self.settings, token=None)))
            log.info("%s worker %d started", self.kind, self._process.pid)

    async def call(
        self,
        name: str,
        *arguments: object,
        wanted: Wanted,
        on_progress: Callable[[float], None] | None = None,
    ) -> Any:
        """What the method `name` of the worker's `Calls` gives. Raises its `Refusal`, or `Lost`.

        The work is stopped once it is not `wanted`.
        """
        await self.start()
        try:
            if self._interpreter is None:
                pid = await asyncio.wait_for(self._receive(), START_SECONDS)
                self._interpreter = psutil.Process(pid)
            if not wanted():
                raise unwanted()
            self._process.stdin.write(framed((name, arguments)))
            self._interrupted = None
            self._watch_later(time.monotonic(), wanted)
            try:
                while isinstance(reply := await self._receive(), float):
                    if on_progress:
                        on_progress(reply)
            finally:
                self._watcher.cancel()
        except (asyncio.IncompleteReadError, ConnectionError, TimeoutError, psutil.Error):
            raise await self._why_lost() from None
        except asyncio.CancelledError:
            self.kill("stopped", Refusal(503, "the server is stopping"))
            raise
        if isinstance(reply, Refusal):
            raise reply
        return reply

    def kill(self, reason: str, why: Refusal) -> None:
        if self.alive:
            self._killed_for = Lost(*why.args)
            self.metrics.workers_lost.labels(reason).inc()
            log.info("%s worker %d killed: %s", self.kind, self._process.pid, why.detail)
            self._end()

    async def stop(self) -> None:
        if self._process is not None:
            self._end()
            self._process.stdin.close()
            await self._process.wait()

    def _measured(self) -> psutil.Process:
        return self._interpreter or psutil.Process(self._process.pid)

    def _end(self) -> None:
        for process in filter(None, (self._process, self._interpreter)):
            with contextlib.suppress(ProcessLookupError, psutil.Error):
                process.kill()

    async def _receive(self) -> Any:
        read = self._process.stdout.readexactly
        return pickle.loads(await read(int.from_bytes(await read(LENGTH_BYTES))))

    def _watch_later(self, began: float, wanted: Wanted) -> None:
        loop = asyncio.get_running_loop()
        self._watcher = loop.call_later(WATCH_SECONDS, self._watch, began, wanted)

    def _watch(self, began: float, wanted: Wanted) -> None:
        limits, clock = (
            self.settings.limits,
            "job_seconds" if self.kind == "job" else "quick_seconds",
        )
        if time.monotonic() - began > getattr(limits, clock):
            advice = ", so send it as a job" if self.kind == "quick" else ", and was stopped"
            self.kill("time", limits.refusal(clock, f"the work took too long{advice}"))
        elif self.memory() > limits.worker_bytes:
            self.kill("memory", limits.refusal("worker_bytes", "the work took too much memory"))
        elif not wanted() and self._will_not_stop():
            self.kill("cancel" if self.kind == "job" else "abandoned", unwanted())
        else:
            self._watch_later(began, wanted)

    def _will_not_stop(self) -> bool:
        """Asks the call to stop at its next report of progress, and so keep its compiled programs.

        Its grace is counted in CPU time too, since a busy machine may not have let it run.
        """
        now = time.monotonic(), self._cpu_seconds()
        if self._interrupted is None:
            self._interrupted = now
            self._process.stdin.write(framed(None))
        waited, worked = now[0] - self._interrupted[0], now[1] - self._interrupted[1]
        return min(waited, worked) > GRACE_CPU_SECONDS or waited > GRACE_SECONDS

    async def _why_lost(self) -> Lost:
        if self._killed_for:
            return self._killed_for
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._process.wait(), 2)
        await self.stop()
        code = self._process.returncode
        how = f"it exited with code {code}"
        if code < 0:
            how = f"it was killed by signal {-code}, {signal.strsignal(-code)}"
        self.metrics.workers_lost.labels("crash").inc()
        log.warning("%s worker %d died: %s", self.kind, self._process.pid, how)
        if self._interpreter is None:
            return Lost(503, f"a worker process could not start ({how}). See the server's log")
        return Lost(503, f"the worker process died ({how}). It may have run out of memory")


def environment(settings: Settings) -> dict[str, str]:
    """A worker's environment. Left alone, the first JAX process would take 75% of a GPU."""
    sharing = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if "XLA_PYTHON_CLIENT_MEM_FRACTION" not in os.environ:
        share = 0.9 / (settings.quick_workers + settings.job_workers)
        sharing["XLA_CLIENT_MEM_FRACTION"] = f"{share:.3f}"
    inherited = {name: value for name, value in os.environ.items() if name != "JAXSEIR_TOKEN"}
    return sharing | inherited | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
