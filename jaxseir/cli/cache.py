"""Where commands keep compiled programs. Processes that they start inherit the choice."""

import os

import platformdirs

from jaxseir.runtime import disk


def keep_compiled_programs() -> None:
    """Use `JAXSEIR_CACHE_DIR`, or the folder that JAX was given, or else the user's cache folder.

    An empty name turns the cache off. JAX reads its settings as it is imported, so call this first.
    """
    if disk.VARIABLE in os.environ:
        return
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None or "://" in folder:  # Only JAX can use a bucket.
        folder = platformdirs.user_cache_dir("jaxseir")
    else:
        # JAX never replaces a damaged entry, so we keep its programs there for it.
        os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "false")
    os.environ[disk.VARIABLE] = folder and os.path.join(folder, "kernels")
