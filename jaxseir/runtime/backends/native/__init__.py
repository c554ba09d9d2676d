"""The `native` back end: a small compiler from one member's jaxpr to vector code for this CPU.

Each member is one lane of a vector, and a block is one or two vectors wide: 4 members with AVX2 in
float64, or 8 in a stochastic run. `kernels` drives four phases.

1. `lowering` turns the jaxpr into a graph. It shares repeated work, and lifts out of loops what
   they do not change. A large vector field becomes one function, which the stages call.
2. `passes` drops what is not used. It finds what is the same in all lanes, what needs no memory,
   and what is written in place.
3. `emission` writes LLVM IR. An array of up to 16 numbers is taken apart, and a larger one gets
   loops over scratch memory. Indexes are clamped as JAX clamps them.
4. `linking` makes object code, with the loop of `driver.ll` that takes blocks through it.

`erf`, `erfc`, remainders, `lgamma` below 8 and sines of over 1e9 call the C library, a lane at a
time. The other functions are in `functions`.

Loops count their turns. A call returns to Python after a bounded number, or goes on in a thread
that can be told to stop, so Ctrl-C works.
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
