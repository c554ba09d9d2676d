"""A worker's life: take a call from the front, answer it, and end when the front does."""

import gc
import os
import pickle
import queue
import sys
import threading
import time
from typing import Any, BinaryIO

from jaxseir.service.answers import unwanted
from jaxseir.service.wire import LENGTH_BYTES, framed

REPORT_SECONDS = 0.1
JOB_NICENESS = 5


class Channel:
    """This end of the pipes to the front."""

    def __init__(self) -> None:
        # Whatever a library prints must not get among the messages.
        self._out = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._cancelled, self._reported = False, 0.0
        # Python aborts as it exits if a thread is reading `sys.stdin` itself.
        source = os.fdopen(os.dup(0), "rb")
        # On Windows, importing NumPy deadlocks while a read of descriptor 0 waits (numpy#24290).
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        threading.Thread(target=self._listen, args=[source], daemon=True).start()

    def send(self, message: object) -> None:
        self._out.write(framed(message))
        self._out.flush()

    def report(self, done: int, total: int) -> None:
        if self._cancelled:
            raise unwanted()
        if time.monotonic() - self._reported > REPORT_SECONDS:
            self._reported = time.monotonic()
            self.send(float(done / max(total, 1)))

    def _listen(self, source: BinaryIO) -> None:
        """The pipe closes even if the front is killed, so a busy worker never outlives it."""
        try:
            while length := source.read(LENGTH_BYTES):
                message = pickle.loads(source.read(int.from_bytes(length)))
                self._cancelled = message is None
                if message is not None:
                    self.inbox.put(message)
        finally:
            os._exit(0)


def main(kind: str) -> None:
    channel = Channel()
    settings = channel.inbox.get()
    from jaxseir.service.worker.calls import Calls
    from jaxseir.service.worker.refusals import as_refusal

    calls = Calls(settings, channel.report)
    gc.freeze()
    if kind == "job" and hasattr(os, "nice"):
        # The quick routes have the cores first. Threads started from here on inherit this.
        os.nice(JOB_NICENESS)
    channel.send(os.getpid())
    while True:
        name, arguments = channel.inbox.get()
        try:
            channel.send(getattr(calls, name)(*arguments))
        except Exception as error:
            channel.send(as_refusal(error))


if __name__ == "__main__":
    main(sys.argv[1])
