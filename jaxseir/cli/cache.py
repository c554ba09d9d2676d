"""The command line's cache of compiled programs."""

import contextlib
import os
from pathlib import Path

import platformdirs

from jaxseir.runtime import disk

LIMIT_BYTES = 256 * 2**20


def keep_compiled_programs() -> None:
    """Use the user's cache folder, unless JAX has been given another or it cannot be written."""
    import jax

    os.environ.setdefault(disk.VARIABLE, str(platformdirs.user_cache_path("jaxseir") / "kernels"))
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = platformdirs.user_cache_path("jaxseir") / "compiled"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        trim(folder, LIMIT_BYTES)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def trim(folder: Path, limit: int) -> None:
    """Delete the least recently used files until the rest fit in `limit` bytes."""
    files = [(path.stat(), path) for path in folder.iterdir()]
    for stat, path in sorted(files, key=lambda file: -max(file[0].st_atime, file[0].st_mtime)):
        limit -= stat.st_size
        if limit < 0:
            path.unlink(missing_ok=True)
