"""Work for the seconds that Python would spend waiting for XLA.

Tracing and importing hold the GIL, so beside each other they gain nothing. Compiling releases it.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache

_waiting: ContextVar[tuple[Callable[[], object], ...]] = ContextVar("waiting", default=())


@contextmanager
def while_compiling(*tasks: Callable[[], object]) -> Iterator[None]:
    """Run each task on a thread of its own, when this one first hands a large program to XLA.

    A task must only warm a cache: it may never run, and its errors are dropped.
    """
    with ThreadPoolExecutor(len(tasks) or 1) as pool:
        bound = [(copy_context().run, task) for task in tasks]
        start = cache(lambda: [pool.submit(*task) for task in bound])
        token = _waiting.set((*_waiting.get(), start))
        try:
            yield
        finally:
            _waiting.reset(token)


def start_waiting_tasks() -> None:
    for start in _waiting.get():
        start()
