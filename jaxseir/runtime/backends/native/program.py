"""A kernel as a `Program`: NumPy arrays in and out, and a way to stop."""

import ctypes
import struct
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import cast

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxseir.core.options import Device
from jaxseir.model.jaxprs import Digest, dtype_of
from jaxseir.runtime.backends.native.kernels import Kernel

CHUNK = 2048
_QUICK_WORK = 2e8
"""Instructions for each turn of a loop, summed: some tens of milliseconds."""
_KEPT_SCRATCH = 2**24
_POLL_SECONDS = 0.05

_scratch = threading.local()


class NativeProgram:
    backend = "native"

    def __init__(
        self, jaxpr: ClosedJaxpr, digest: Digest | None, mapped: int, single: bool
    ) -> None:
        own = [at < mapped for at in range(len(jaxpr.in_avals))]
        self._kernel = kernel = Kernel(jaxpr, digest, own, single)
        self._dtypes = [dtype_of(variable) for variable in jaxpr.jaxpr.invars]
        self.lanes, self.chunk = kernel.lanes, CHUNK
        self._turns = int(_QUICK_WORK / (kernel.instructions + kernel.scratch_bytes / 64)) + 1

    def run(
        self,
        members: Sequence[np.ndarray],
        shared: Sequence[np.ndarray],
        results: Sequence[np.ndarray],
        device: Device,
        check: Callable[[], None],
    ) -> None:
        table, count = [], len(results[0])
        given = [
            np.asarray(*pair, "C") for pair in zip((*members, *shared), self._dtypes, strict=True)
        ]
        for array in given[: len(members)]:
            table += _address(array), array.nbytes // count if len(array) > 1 else 0
        for array in given[len(members) :]:
            table += _address(array), 0
        for array in results:
            table += _address(array), array.nbytes // count
        arrays = struct.pack(f"{len(table)}q", *table)
        header, address = _scratch_of(self._kernel.scratch_bytes)
        header[0], done = self._turns, 0
        # Python sees Ctrl-C only between calls, so each call is kept short.
        while done < count:
            before, done = done, self._kernel.run(arrays, address, done, count)
            if done < count:
                _scratch.kept = None  # `check` may itself run a kernel on this thread.
            if done == before:
                done = self._patiently(
                    header, partial(self._kernel.run, arrays, address, done, count), check
                )
            elif done < count:
                check()

    @staticmethod
    def _patiently(header: np.ndarray, run: Callable[[], int], check: Callable[[], None]) -> int:
        """A block that takes long runs on another thread, which this one can stop."""
        header[0] = 2**62
        with ThreadPoolExecutor(1) as pool:
            try:
                running = pool.submit(run)
                while wait([running], _POLL_SECONDS).not_done:
                    check()
            finally:
                header[0] = -1
        return running.result()


def _address(array: np.ndarray) -> int:
    try:  # Five times as quick. NumPy's types declare its buffer only from Python 3.12.
        return ctypes.addressof(ctypes.c_char.from_buffer(cast(bytearray, array)))
    except (TypeError, ValueError):  # It is read-only, or empty.
        return array.ctypes.data


def _scratch_of(size: int) -> tuple[np.ndarray, int]:
    """This thread's scratch memory, aligned for any vector, and its address."""
    kept = getattr(_scratch, "kept", None)
    if kept is None or kept[0].nbytes < size:
        memory = np.empty(size // 8 + 16, np.int64)
        memory = memory[-memory.ctypes.data % 64 // 8 :]
        kept = memory, memory.ctypes.data
        if size <= _KEPT_SCRATCH:
            _scratch.kept = kept
    return kept
