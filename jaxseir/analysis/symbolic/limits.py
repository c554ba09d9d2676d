"""A time limit that stops SymPy, which has none of its own."""

import contextlib
import ctypes
import gc
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from sympy.polys.polyerrors import BasePolynomialError

from jaxseir.core.errors import Code, SolveError

T = TypeVar("T")

_POLL = 0.02


class NoFormula(SolveError):
    """Something has no closed form, or none was found. The message says why."""

    code = Code.UNSUPPORTED


class OutOfTime(NoFormula):
    """The time limit was reached."""

    code = Code.TOO_LARGE


def within(seconds: float, work: Callable[[], T]) -> T:
    """`work()`, or `OutOfTime` once it has used so many seconds of processor time.

    Processor time makes the outcome the same on a busy machine. A second thread raises an
    exception in this one, as Ctrl-C would, so it works on any thread and system, and calls may
    nest. It interrupts Python code only: keep JAX, and powers of vast integers, out of `work`.
    """

    class Interrupt(BaseException):
        """Not an `Exception`, which SymPy catches in places."""

    clock, worker = _processor_clock(), ctypes.c_ulong(threading.get_ident())
    deadline, lock, running = clock() + seconds, threading.Lock(), True

    def watch() -> None:
        while running:
            time.sleep(_POLL)
            with lock:
                if running and clock() > deadline and not _collecting(worker.value):
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(worker, ctypes.py_object(Interrupt))

    if seconds > 0:
        with contextlib.suppress(Interrupt):
            try:
                threading.Thread(target=watch, daemon=True, name="jaxseir time limit").start()
                return work()
            except (BasePolynomialError, NotImplementedError, RecursionError) as error:
                raise NoFormula(f"SymPy gave up, with a {type(error).__name__}") from error
            finally:
                running = False
                with lock:  # An interrupt that is on its way arrives here, and not later.
                    time.sleep(0)
    raise OutOfTime("the time limit was reached")


def _collecting(thread: int) -> bool:
    """An exception in a hook of the garbage collector, such as JAX's, is printed and lost."""
    code = sys._current_frames()[thread].f_code
    hooks = (getattr(hook, "__code__", None) for hook in gc.callbacks)
    return code.co_name == "__del__" or code in hooks


def _processor_clock() -> Callable[[], float]:
    """That of this thread, to be read from another. Some systems have only that of the process."""
    if hasattr(time, "pthread_getcpuclockid"):
        clock = time.pthread_getcpuclockid(threading.get_ident())
        return lambda: time.clock_gettime(clock)
    return time.process_time
