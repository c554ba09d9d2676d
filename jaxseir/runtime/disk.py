"""Compiled code on disk, where `JAXSEIR_CACHE_DIR` names a folder. A damaged entry is replaced."""

import hashlib
import os
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from jaxseir.core.errors import InputError
from jaxseir.core.files import written_whole

VARIABLE = "JAXSEIR_CACHE_DIR"
LIMIT_BYTES = 256 * 2**20
_SUFFIX = ".kernel"


def folder() -> Path | None:
    name = os.environ.get(VARIABLE)
    return Path(os.path.expanduser(name)) if name else None


def jax_folder() -> str | None:
    """That of JAX's own cache, which keeps XLA's programs for us where a user has turned it on."""
    import jax

    used = jax.config.values["jax_enable_compilation_cache"]
    return (used and jax.config.values["jax_compilation_cache_dir"]) or None


def entries() -> dict[Path, os.stat_result]:
    """Another process may delete any of them at any time."""
    found, place = {}, folder()
    with suppress(OSError):
        for path in place.glob(f"*{_SUFFIX}") if place else ():
            with suppress(OSError):
                found[path] = path.stat()
    return found


def kept(key: str | None, make: Callable[[], Sequence[bytes]]) -> Sequence[bytes]:
    """The parts that `make` gave under this key, in this process or another."""
    if key is None:
        return make()
    if (parts := read(key)) is None:
        write(key, parts := make())
    return parts


def read(key: str) -> list[bytes] | None:
    """None if the entry is missing or damaged."""
    if (place := folder()) is not None:
        with suppress(OSError):
            content = (path := place / (key + _SUFFIX)).read_bytes()
            if content[:32] == _checksum(key, content[32:]):
                with suppress(OSError):
                    os.utime(path)
                return _parts(content[32:])
    return None


def write(key: str, parts: Sequence[bytes]) -> None:
    """A folder that cannot be written costs only the time to compile again."""
    if (place := folder()) is None or sum(map(len, parts)) > LIMIT_BYTES // 2:
        return
    content = b"".join(struct.pack("<Q", len(part)) + part for part in parts)
    with suppress(OSError, InputError):
        # Its files are run as code, so they are this user's alone.
        place.mkdir(parents=True, exist_ok=True, mode=0o700)
        with written_whole(place / (key + _SUFFIX)) as draft:
            draft.write_bytes(_checksum(key, content) + content)
        _trim()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _parts(content: bytes) -> list[bytes]:
    parts, end = [], 0
    while end < len(content):
        (size,) = struct.unpack_from("<Q", content, end)
        parts.append(content[end + 8 : (end := end + 8 + size)])
    return parts


def _trim() -> None:
    """Delete the entries that were used longest ago, until the rest are within the limit."""
    room = LIMIT_BYTES
    for path, stat in sorted(entries().items(), key=lambda entry: -entry[1].st_mtime):
        if (room := room - stat.st_size) < 0:
            path.unlink(missing_ok=True)
