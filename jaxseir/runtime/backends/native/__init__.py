"""The `native` back end: a small compiler from one member's jaxpr to vector code for this CPU.

Its phases are `lowering`, `passes`, `emission` and `linking`, and `kernels` drives them.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from types import ModuleType

import jax
from jax.extend.core import ClosedJaxpr

from jaxseir.core.options import Device
from jaxseir.model.jaxprs import Digest
from jaxseir.runtime.backends import Program, UnsupportedError


def compile(
    jaxpr: ClosedJaxpr, digest: Digest | None, mapped: int, single: bool, devices: Sequence[Device]
) -> Program:
    if devices[0].platform != "cpu":
        raise UnsupportedError(f"a {devices[0].platform} device")
    return _imported("program").NativeProgram(jaxpr, digest, mapped, single)


def target(jaxpr: ClosedJaxpr, mapped: Sequence[bool]) -> Callable[..., Sequence[jax.Array]]:
    """The jaxpr as a call that XLA can make, for each member along the inputs that are `mapped`."""
    return _imported("foreign").Target(jaxpr, mapped)


def _imported(name: str) -> ModuleType:
    try:
        return import_module(f"{__name__}.{name}")
    except (ImportError, OSError) as error:
        raise UnsupportedError(f"llvmlite, which will not load ({error})") from error
