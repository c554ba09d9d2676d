"""XLA's compiled programs, kept on disk beside the native kernels."""

import hashlib
import os
from contextlib import suppress
from importlib import metadata

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxseir.core.machine import processor
from jaxseir.core.options import Device
from jaxseir.model.jaxprs import Digest
from jaxseir.runtime import disk
from jaxseir.runtime.background import start_waiting_tasks


def compiled(
    lowered: jax.stages.Lowered, digest: Digest | None, device: Device
) -> jax.stages.Compiled:
    """Its text is in its key, so it must have been lowered with all its arguments, read or not.

    So is the `digest` of its jaxpr, since newer JAX leaves large constants out of the text.
    """
    # What JAX has read from its own cache cannot be stored again: it would lack its code.
    kept = disk.folder() and not disk.jax_folder()
    key = _key(lowered, digest, device) if kept and digest else None
    if key and (parts := disk.read(key)):
        with suppress(jax.errors.JaxRuntimeError):  # Whole, but not for this driver.
            trees = lowered.in_tree, lowered.out_tree
            return deserialize_and_load(parts[0], *trees, device.client, [device])
    start_waiting_tasks()
    program = lowered.compile()
    if key:
        with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            disk.write(key, [serialize(program)[0]])
    return program


def _key(lowered: jax.stages.Lowered, digest: Digest, device: Device) -> str | None:
    if "callback" in (text := lowered.as_text()):  # The Python that it calls is this process's.
        return None
    machine = device.id, device.device_kind, device.client.platform_version, processor()
    compiler = jax.__version__, metadata.version("jaxlib"), os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr((text, digest.hash, machine, compiler)).encode()).hexdigest()
