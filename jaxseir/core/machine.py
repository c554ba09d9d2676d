"""The cores and the memory that this process may use."""

import math
import os
import platform
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from jaxseir.core.errors import Code, InputError

_PROCESS = Path("/proc/self")


def cores() -> int:
    """Those in the process's affinity mask, within the quota of a container or of a batch job."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_cpu_quotas()])


@cache
def processor() -> str:
    """Equal on machines that can run each other's machine code, such as those that share a home."""
    with suppress(OSError):
        if features := re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M):
            return features[0]
    return f"{platform.machine()} {platform.node()}"


def check_memory(needed: float, what: str) -> None:
    """Refuse work whose results could not be held."""
    if needed < 2**26:
        return
    room = min([psutil.virtual_memory().available, *_memory_left()])
    if needed > 0.8 * room:
        raise InputError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            "free. Ask for fewer members, times or outputs, or use js.ensemble for summaries",
            code=Code.TOO_LARGE,
        )


@cache
def _cpu_quotas() -> list[int]:
    pairs = (
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    )
    return [math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2 and min(pair) > 0]


def _memory_left() -> Iterator[int]:
    """Under each limit. Cached files give way, so they do not count as used."""
    for group in _groups("memory"):
        for limit in _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes"):
            used = re.search(r"(?m)^(?:anon|total_rss) (\d+)", _text(group / "memory.stat"))
            yield max(limit - int(used[1] if used else 0), 0)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, in cgroup v1 and v2."""
    own = re.findall(r"(?m)^\d+:([^:]*):(.*)$", _text(_PROCESS / "cgroup"))
    mounts = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .*- cgroup(2?) \S+ (\S+)$"
    for root, point, unified, options in re.findall(mounts, _text(_PROCESS / "mountinfo")):
        wanted = "" if unified else controller
        for controllers, path in own:
            if wanted in controllers.split(",") and (unified or wanted in options.split(",")):
                # A container is often shown only its own part of the tree.
                group, top = PurePosixPath(path), _unescaped(root)
                within = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
                yield from (Path(_unescaped(point), each) for each in (within, *within.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _numbers(*files: Path) -> list[int]:
    """Empty where there is no limit, which v2 writes as "max"."""
    try:
        return [int(word) for file in files for word in _text(file).split()]
    except ValueError:
        return []


def _text(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""
