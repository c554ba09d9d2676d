"""The devices that this process may use, and their arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import Device, DeviceLike
from jaxseir.core.placement import placement


def devices(wanted: DeviceLike = None) -> list[Device]:
    """Those that `wanted` or the placement names, or every local device of the default kind."""
    if wanted is None and not placement().remote:
        wanted = placement().device
    if wanted is None:
        wanted = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if wanted is None or isinstance(wanted, str):
        try:
            return jax.local_devices(backend=wanted)
        except RuntimeError:
            raise InputError(
                f"JAX finds no {wanted!r} device here. For an NVIDIA GPU, install the 'cuda' extra",
                code=Code.UNSUPPORTED,
                field="device",
            ) from None
    chosen = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputError(
            f"device must be 'cpu', 'gpu' or JAX devices, not {wanted!r:.60}",
            code=Code.WRONG_TYPE,
            field="device",
        )
    return cast(list[Device], chosen)


@contextmanager
def precision(dtype: DTypeLike = np.float64) -> Iterator[None]:
    """Work in `dtype` on this thread, and leave JAX's global settings alone."""
    # Unless it is asked for the highest, a GPU multiplies float32 matrices with 10 bits.
    with jax.enable_x64(np.dtype(dtype) == np.float64), jax.default_matmul_precision("highest"):
        yield


def block_memory(device: Device) -> int:
    """The bytes of results that one block may hold on `device`."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit // 8 if limit else 2**28
