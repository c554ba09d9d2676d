"""The same IR serves other processors, and calls nothing that would not be found."""

import struct

import jax
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax import lax

from jaxseir.model.jaxprs import in_primitives
from jaxseir.runtime.backends import UnsupportedError
from jaxseir.runtime.backends.native import emission, kernels, linking, lowering, passes
from tests.backends import programs

TARGETS = {
    "aarch64": (("aarch64-unknown-linux-gnu", "generic", "+neon"), 4),
    "AVX-512": (("x86_64-unknown-linux-gnu", "skylake-avx512", ""), 16),
    "SSE2": (("x86_64-unknown-linux-gnu", "x86-64", ""), 4),
}


def undefined(elf):
    """The names that an object file leaves to the loader."""
    (first,), (size, count) = struct.unpack_from("<Q", elf, 40), struct.unpack_from("<HH", elf, 58)
    sections = [struct.unpack_from("<IIQQQQI", elf, first + at * size) for at in range(count)]
    *_, start, length, link = next(each for each in sections if each[1] == 2)
    symbols = struct.iter_unpack("<IBBHQQ", elf[start : start + length])
    names = elf[sections[link][4] :]
    return {
        names[at:].split(b"\0")[0].decode() for at, _, _, home, *_ in symbols if at and not home
    }


def everything(*inputs):
    pool = programs.Pool(0, inputs)
    pool.run([programs.maths, programs.gathers, programs.scatters, programs.switch])
    for x in inputs[:2]:
        pool.rounded += [lax.floor(x), lax.ceil(x), lax.round(x), jax.numpy.rint(x)]
        pool.rounded += [x.astype("uint64").astype(x.dtype), lax.population_count(x.astype(int))]
    return pool.arrays, pool.rounded, inputs[2] // inputs[2][::-1]


@pytest.mark.parametrize("name", TARGETS)
def test_code_assembles_for_other_processors(name, x64):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    (target, lanes), inputs = TARGETS[name], (np.ones(20), np.ones(3, "f4"), np.ones(2, int))
    graph = lowering.lower(in_primitives(jax.make_jaxpr(everything)(*inputs)))
    passes.optimise(graph, [True] * len(inputs))
    module = emission.emit(graph, lanes).module
    called = undefined(linking.assemble(module.text(), target))
    assert module.external <= called <= {*module.external, *linking._IMPLIED.split()}
    assert not undefined(linking.assemble((kernels._HERE / "driver.ll").read_text(), target))


def test_a_function_that_c_lacks_is_refused_before_loading():
    code = linking.assemble(
        "declare void @lost()\ndefine void @f() {\ncall void @lost()\nret void\n}"
    )
    with pytest.raises(UnsupportedError, match="lost"):
        linking.Loaded(code, ["lost"])
