"""Object code on disk, where `JAXSEIR_CACHE_DIR` names a folder. A damaged entry is replaced."""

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
    return Path(name).expanduser() if name else None


def entries() -> list[Path]:
    return list(place.glob(f"*{_SUFFIX}")) if (place := folder()) else []


def kept(key: str | None, make: Callable[[], Sequence[bytes]]) -> Sequence[bytes]:
    """The parts that `make` gave under this key, in this process or another."""
    if key is None or (place := folder()) is None:
        return make()
    path = place / (key + _SUFFIX)
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == _checksum(key, content[32:]):
            with suppress(OSError):
                path.touch()
            return _parts(content[32:])
    parts = make()
    content = b"".join(struct.pack("<Q", len(part)) + part for part in parts)
    with suppress(OSError, InputError):
        # Its files are run as code, so they are this user's alone.
        place.mkdir(parents=True, exist_ok=True, mode=0o700)
        with written_whole(path) as draft:
            draft.write_bytes(_checksum(key, content) + content)
        _trim()
    return parts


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
    for stat, path in sorted(((p.stat(), p) for p in entries()), key=lambda e: -e[0].st_mtime):
        if (room := room - stat.st_size) < 0:
            path.unlink(missing_ok=True)
