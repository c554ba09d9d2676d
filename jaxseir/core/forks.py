"""A forked child has none of its parent's other threads, and would wait for them for ever.

The `native` back end needs none, so most work goes on. The rest is refused.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from importlib import import_module
from types import FrameType
from typing import NoReturn

from jaxseir.core.errors import Code, SolveError

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_COMPILING = "/jax/core/compile/backend_compile_duration"


class _Fork:
    """What this process lost when it was forked."""

    xla = False
    """XLA had started, with its threads."""
    locks = False
    """Another thread was in our code, and whatever lock it held is held for good."""
    others_busy = False


def watch() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before, after_in_child=_in_child)
        # We may be imported only after the fork. Then all of the process's threads are Python's.
        if _xla_clients() and _system_threads() == threading.active_count():
            _in_child()


def check_locks() -> None:
    if _Fork.locks:
        _refuse("this process was forked while another thread was using jaxseir")


def check_xla() -> None:
    if _Fork.xla:
        _refuse("this needs XLA, which cannot work in a process that was forked after JAX started")


def _refuse(why: str) -> NoReturn:
    raise SolveError(
        f"{why}. Start processes with 'spawn', as in multiprocessing.get_context('spawn').Pool()",
        code=Code.UNSUPPORTED,
    )


def _before() -> None:
    others = (
        top for thread, top in sys._current_frames().items() if thread != threading.get_ident()
    )
    _Fork.others_busy = any(map(_within_package, others))


def _in_child() -> None:
    _Fork.locks |= _Fork.others_busy
    if _xla_clients() and not _Fork.xla:
        _Fork.xla = True
        import_module("jax.monitoring").register_scalar_listener(_on_event)
        # Never freed, since a client would wait for its threads as Python exits.
        for client in _xla_clients():
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(client))


def _on_event(event: str, value: float, **_: object) -> None:
    """JAX also compiles unasked, for an eager operation in a model or round `js.pure`."""
    if event == _COMPILING:
        check_xla()


def _within_package(top: FrameType) -> bool:
    return any(frame.f_code.co_filename.startswith(_PACKAGE) for frame in _stack(top))


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _xla_clients() -> list[object]:
    """Those that have started. JAX's public ways to ask would start them."""
    return list(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", {}).values())


def _system_threads() -> int:
    return import_module("psutil").Process().num_threads()
