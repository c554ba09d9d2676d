"""A kernel as a target of XLA's foreign function interface, with no C compiler."""

import ctypes
import re
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxseir.model.jaxprs import digest, dtype_of, shape_of
from jaxseir.runtime.backends import UnsupportedError
from jaxseir.runtime.backends.native import linking
from jaxseir.runtime.backends.native.kernels import Kernel, driver

MOST_TARGETS = 256
"""XLA cannot forget a target, so its code is kept for ever. Past this many, XLA does the work."""

# The fields that `handle` of driver.ll takes these structures to begin with.
_STRUCTURES = {
    "CallFrame": "struct_size extension_start api ctx stage args rets",
    "Args": "struct_size extension_start size types args",
    "Rets": "struct_size extension_start size types rets",
    "Buffer": "struct_size extension_start dtype data",
    "Metadata": "struct_size api_version traits",
    "Metadata_Extension": "extension_base metadata",
    "Api_Version": "struct_size extension_start major_version minor_version",
}

_targets: dict[str, tuple[Kernel, linking.Loaded]] = {}
_lock = threading.Lock()


class Target:
    """The jaxpr for each member, where the inputs that are `mapped` have an axis of members."""

    def __init__(self, jaxpr: ClosedJaxpr, mapped: Sequence[bool]) -> None:
        self._jaxpr, self._mapped, version = jaxpr, mapped, _version()
        kernel = Kernel(jaxpr, digest(jaxpr), mapped, single=not any(mapped))
        # By its content, or JAX's cache on disk would take one process's kernel for another's.
        self._name, self._scratch_bytes = f"jaxseir_{kernel.name}", kernel.scratch_bytes
        with _lock:
            if self._name not in _targets:
                if len(_targets) >= MOST_TARGETS:
                    raise UnsupportedError(f"more than {MOST_TARGETS} kernels under jit")
                handler = _handler(kernel, version)
                capsule = jax.ffi.pycapsule(ctypes.c_void_p(handler.address("handler")))
                jax.ffi.register_ffi_target(self._name, capsule, platform="cpu")
                _targets[self._name] = kernel, handler

    def __call__(self, *inputs: jax.Array) -> Sequence[jax.Array]:
        own = [each for each, mapped in zip(inputs, self._mapped, strict=True) if mapped]
        shared = [each for each, mapped in zip(inputs, self._mapped, strict=True) if not mapped]
        members = own[0].shape[:1] if own else ()
        outputs = self._jaxpr.jaxpr.outvars
        shapes = [jax.ShapeDtypeStruct((*members, *shape_of(v)), dtype_of(v)) for v in outputs]
        # Room to align it, and for the table of addresses.
        room = self._scratch_bytes + 64 + 16 * (len(inputs) + len(outputs))
        call = jax.ffi.ffi_call(self._name, [*shapes, jax.ShapeDtypeStruct((room,), np.uint8)])
        return call(*own, *shared, np.int32(members[0] if members else 1))[:-1]


def _handler(kernel: Kernel, version: tuple[int, int]) -> linking.Loaded:
    handle, *known = (
        f"inttoptr (i64 {at} to ptr)" for at in (driver().address("handle"), *kernel.addresses)
    )
    numbers = f"i64 {kernel.scratch_bytes}, i32 {version[0]}, i32 {version[1]}"
    call = (
        f"call void {handle}(ptr %frame, {', '.join(f'ptr {each}' for each in known)}, {numbers})"
    )
    return linking.Loaded(
        linking.assemble(f"define ptr @handler(ptr %frame) {{\n{call}\nret ptr null\n}}")
    )


@cache
def _version() -> tuple[int, int]:
    """That of XLA's interface, once its header shows the layout that we rely on."""
    try:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
    except OSError as error:
        raise UnsupportedError("the header of XLA's foreign function interface") from error
    header = re.sub("//.*", "", header)
    major, minor = (re.search(rf"XLA_FFI_API_{part} (\d+)", header) for part in ("MAJOR", "MINOR"))
    for name, fields in _STRUCTURES.items():
        found = re.search(rf"struct XLA_FFI_{name} {{(.*?)}}", header, re.DOTALL)
        own = " ".join(re.findall(r"(\w+);", found[1])) if found else ""
        if not (own == fields if name in ("Args", "Rets") else own.startswith(fields)):
            raise UnsupportedError(f"XLA_FFI_{name} as it was laid out")
    if not major or not minor or major[1] != "0" or ctypes.sizeof(ctypes.c_void_p) != 8:
        raise UnsupportedError("version 0 of XLA's foreign function interface")
    return 0, int(minor[1])
