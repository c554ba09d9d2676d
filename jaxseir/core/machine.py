"""The cores and the memory that this process may use."""

import math
import os
from functools import cache
from pathlib import Path

import psutil

from jaxseir.core.errors import Code, InputError

_CGROUP = Path("/sys/fs/cgroup")


def cores() -> int:
    """Those in the process's affinity mask, within a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _cgroup_numbers("cpu.max")
    return min(allowed or 1, math.ceil(quota[0] / quota[1])) if len(quota) == 2 else allowed or 1


def check_memory(needed: float, what: str) -> None:
    """Refuse work whose results could not be held."""
    if needed < 2**26:
        return
    room = min([psutil.virtual_memory().available, *_cgroup_numbers("memory.max")])
    if needed > 0.8 * room:
        raise InputError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            "free. Ask for fewer members, times or outputs, or use js.ensemble for summaries",
            code=Code.TOO_LARGE,
        )


@cache
def _cgroup_numbers(name: str) -> list[int]:
    try:
        return [int(word) for word in (_CGROUP / name).read_text().split()]
    except (OSError, ValueError):
        return []
