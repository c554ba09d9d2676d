"""The cores, devices and memory that this process may use."""

import math
import os
from functools import cache
from pathlib import Path
from typing import Any

import jax
import psutil

from jaxseir.core.errors import InputError

_CGROUP = Path("/sys/fs/cgroup")


def cores() -> int:
    """Those in the process's affinity mask, within a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _cgroup_numbers("cpu.max")
    return min(allowed or 1, math.ceil(quota[0] / quota[1])) if len(quota) == 2 else allowed or 1


def devices(wanted: Any = None) -> list[Any]:
    """Every local device of the default kind, or those that `wanted` names."""
    if wanted is None:
        wanted = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if wanted is None or isinstance(wanted, str):
        try:
            return jax.local_devices(backend=wanted)
        except RuntimeError:
            raise InputError(
                f"JAX finds no {wanted!r} device here. For an NVIDIA GPU, install the 'cuda' extra"
            ) from None
    chosen = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise InputError(f"device must be 'cpu', 'gpu' or JAX devices, not {wanted!r:.60}")
    return chosen


def accelerator_lanes(count: int) -> int:
    """An accelerator wants one large block. Three sizes serve every batch."""
    return next((lanes for lanes in (256, 4096) if count <= lanes), 65536)


def block_memory(device: Any) -> int:
    """The bytes of results that one block may hold on `device`."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit // 8 if limit else 2**28


def check_memory(needed: float, what: str) -> None:
    """Refuse work whose results could not be held."""
    if needed < 2**26:
        return
    room = min([psutil.virtual_memory().available, *_cgroup_numbers("memory.max")])
    if needed > 0.8 * room:
        raise InputError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            "free. Ask for fewer members, times or outputs, or use js.ensemble for summaries"
        )


@cache
def _cgroup_numbers(name: str) -> list[int]:
    try:
        return [int(word) for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []
