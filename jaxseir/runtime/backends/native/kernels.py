"""A jaxpr through the four phases, or from the disk, to a kernel that is ready to call."""

import ctypes
import hashlib
import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxseir.core.cache import Cache
from jaxseir.model.jaxprs import Digest, equations
from jaxseir.runtime import disk
from jaxseir.runtime.backends.native import keys, linking
from jaxseir.runtime.backends.native.emission import ENTRY, emit
from jaxseir.runtime.backends.native.lowering import lower
from jaxseir.runtime.backends.native.passes import optimise
from jaxseir.runtime.background import start_waiting_tasks

BLOCK_BYTES = 2**27
"""A block that would need more scratch memory than this gets one lane."""
_HERE = Path(__file__).parent
_driver: Cache[linking.Loaded] = Cache(1)


class _Description(NamedTuple):
    """`plan` has a row of (lanes, mapped inputs, inputs, inputs and outputs), and then for each
    input and output (its offset in scratch memory, entries, bytes an entry, whether it varies).
    """

    plan: list[list[int]]
    scratch_bytes: int
    instructions: int
    external: list[str]


class Kernel:
    """Solves any number of members, each with its own of the inputs that are `mapped`.

    It takes those inputs first.
    """

    def __init__(
        self, jaxpr: ClosedJaxpr, digest: Digest | None, mapped: Sequence[bool], single: bool
    ) -> None:
        key = digest and _key(digest.hash, tuple(mapped), single)
        described, constants, code = disk.kept(key, lambda: _built(jaxpr, mapped, single))
        description = _Description(*json.loads(described))
        self._loaded = linking.Loaded(code, description.external)
        self.name = hashlib.sha256(described + constants + code).hexdigest()[:32]
        self.plan, self.constants = (
            np.array(description.plan, np.int64),
            np.frombuffer(constants + bytes(8), np.uint8),
        )
        self.lanes, self.scratch_bytes = description.plan[0][0], description.scratch_bytes
        self.instructions = description.instructions
        self.addresses = (
            self._loaded.address(ENTRY),
            self.plan.ctypes.data,
            self.constants.ctypes.data,
        )

    def run(self, arrays: bytes, scratch: int, first: int, count: int) -> int:
        """`run` of `driver.ll`, without the GIL."""
        return _run()(*self.addresses, arrays, scratch, first, count)


def driver() -> linking.Loaded:
    """Threads that race to load it all get the one that is kept, since the rest are freed."""
    return _driver.get("driver", _loaded_driver)


def _loaded_driver() -> linking.Loaded:
    text = (_HERE / "driver.ll").read_text("utf-8")
    return linking.Loaded(disk.kept(_key(b"driver"), lambda: [linking.assemble(text)])[0])


@cache
def _run() -> "ctypes._CFunctionType":
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    return ctypes.CFUNCTYPE(number, *[pointer] * 5, number, number)(driver().address("run"))


def _built(jaxpr: ClosedJaxpr, mapped: Sequence[bool], single: bool) -> Sequence[bytes]:
    program = lower(jaxpr)
    optimise(program, [own and not single for own in mapped])
    vector = linking.vector_bytes() // max(
        (var.dtype.itemsize for var in program.inputs if var.varying), default=8
    )
    # Two vectors side by side hide the latency of a step's long chain of arithmetic. AVX2 has
    # too few registers for them, and is a tenth faster with one, unless the work is sampling.
    lanes = vector if linking.vector_bytes() == 32 and not _samples(jaxpr) else min(2 * vector, 16)
    module, inputs, outputs = emit(program, 1 if single else lanes)
    if not single and module.scratch_bytes > BLOCK_BYTES:
        return _built(jaxpr, mapped, True)
    inputs = [inputs[at] for at in np.argsort(np.logical_not(mapped), stable=True)]
    plan = [[module.lanes, sum(mapped), len(inputs), len(inputs) + len(outputs)]]
    plan += [[x.offset, x.size, x.dtype.itemsize, int(x.varying)] for x in (*inputs, *outputs)]
    text = module.text()
    description = _Description(
        plan, module.scratch_bytes, text.count("\n"), sorted(module.external)
    )
    start_waiting_tasks()
    return json.dumps(description).encode(), bytes(module.constants), linking.assemble(text)


def _samples(jaxpr: ClosedJaxpr) -> bool:
    """Whether an innermost loop draws random numbers, whose 32-bit words half fill a vector."""
    found = [(loops, each.primitive.name in keys.RULES) for each, loops in equations(jaxpr)]
    return max(found, default=(0, False))[1]


def _key(*parts: object) -> str:
    return hashlib.sha256(repr((parts, _compiler())).encode()).hexdigest()


@cache
def _compiler() -> tuple[str, ...]:
    """All that decides the code but the jaxpr. Our own source stands for our version."""
    source = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.[pl][yl]")))
    stream = str(jax.config.jax_threefry_partitionable)  # pyright: ignore[reportAttributeAccessIssue]
    return hashlib.sha256(source).hexdigest(), jax.__version__, linking.version(), stream
