"""A process's first solve may begin on several threads at once."""

import threading
from concurrent.futures import ThreadPoolExecutor

from jaxseir.core.cache import Cache
from jaxseir.runtime.backends.native import kernels


def test_no_thread_is_given_a_driver_that_will_be_freed(monkeypatch):
    both_loading = threading.Barrier(2, timeout=60)

    def load(code):
        both_loading.wait()
        return object()

    monkeypatch.setattr(kernels, "_driver", Cache(1))
    monkeypatch.setattr(kernels.linking, "Loaded", load)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: kernels.driver(), range(2))
    assert first is second is kernels.driver()
