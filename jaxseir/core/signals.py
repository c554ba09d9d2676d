"""Stopping when asked to: SIGTERM unwinds as Ctrl-C does, so that what is half made is removed."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

Handler = Callable[[int, FrameType | None], object]

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_REPEAT_SECONDS = 1.0


class Terminated(SystemExit):
    """A signal has asked the process to end."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


@contextmanager
def unwinding_on_termination() -> Iterator[None]:
    """A signal that would end the process at once still ends it, once the block has cleaned up."""
    with _handling(_TERMINATING, signal.SIG_DFL, _terminate) as outermost:
        try:
            yield
        except Terminated as ended:
            if ended.number in outermost:
                with suppress(OSError, ValueError, AttributeError):
                    sys.stdout.flush()
                # Whoever sent the signal expects to hear that the process died of it.
                signal.signal(ended.number, signal.SIG_DFL)
                signal.raise_signal(ended.number)
            raise


@contextmanager
def deferring_stops(stop: list[BaseException]) -> Iterator[None]:
    """What Ctrl-C or SIGTERM would raise joins `stop` instead. A second Ctrl-C is not deferred."""

    def interrupt(number: int, _: FrameType | None) -> None:
        if stop:
            raise KeyboardInterrupt
        stop.append(KeyboardInterrupt())

    def terminate(number: int, _: FrameType | None) -> None:
        stop.insert(0, Terminated(number))

    with (
        _handling([signal.SIGINT], signal.default_int_handler, interrupt),
        _handling(_TERMINATING, _terminate, terminate),
    ):
        yield


@contextmanager
def _handling(
    numbers: list[signal.Signals], usual: Handler | signal.Handlers, handler: Handler
) -> Iterator[list[signal.Signals]]:
    """Takes over, and gives, those of the signals that the program has left to `usual`."""
    main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if main and signal.getsignal(number) is usual]
    try:
        for number in taken:
            signal.signal(number, handler)
        yield taken
    finally:
        for number in taken:
            signal.signal(number, usual)


def _terminate(number: int, _: FrameType | None) -> None:
    # `timeout` signals twice, and the second must not cut the cleaning up short.
    error = sys.exception()
    while error is not None:
        if isinstance(error, Terminated):
            return
        error = error.__context__
    # Python drops an exception that lands in a finaliser or in a callback of the collector.
    _thread.start_new_thread(_repeat, (number,))
    raise Terminated(number)


def _repeat(number: int) -> None:
    time.sleep(_REPEAT_SECONDS)
    signal.raise_signal(number)
