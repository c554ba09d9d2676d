"""Phase 4: LLVM IR to object code for this processor, and object code into this process."""

import ctypes
import sys
import threading
from collections.abc import Iterable
from functools import cache

import llvmlite
import llvmlite.binding as llvm

from jaxseir.runtime.backends import UnsupportedError

# What LLVM itself may call, where the processor has no instruction.
_IMPLIED = "fma fmaf floor floorf ceil ceilf round roundf roundeven roundevenf"
_ATTRIBUTES = (
    'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
)

# llvmlite's objects share one context, which is not safe between threads.
_lock = threading.RLock()


@cache
def processor() -> tuple[str, str, str]:
    """The triple, the name and the features of this one."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def version() -> str:
    return f"llvmlite {llvmlite.__version__} for {' '.join(processor())}"


def vector_bytes() -> int:
    features = processor()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def assemble(text: str, target: tuple[str, str, str] | None = None) -> bytes:
    """Object code, by default for this processor."""
    with _lock:
        machine = _machine(target or processor())
        with (
            llvm.create_context() as context,
            llvm.parse_assembly(f"{text}\n{_ATTRIBUTES}", context) as module,
        ):
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            # The graph is already simplified, so LLVM's whole pipeline would only cost time.
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.add_loop_rotate_pass()
            passes.run(
                module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options())
            )
            return machine.emit_object(module)


class Loaded:
    """Object code in this process, until this is dropped."""

    def __init__(self, content: bytes, external: Iterable[str] = ()) -> None:
        with _lock:
            for name in _IMPLIED.split():
                _find_in_c(name)
            if missing := [name for name in external if not _find_in_c(name)]:
                raise UnsupportedError(f"the C library's {missing[0]}")
            self._engine = llvm.create_mcjit_compiler(
                llvm.parse_assembly(""), _machine(processor())
            )
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _lock:
            return self._engine.get_function_address(name)


def _machine(target: tuple[str, str, str]) -> llvm.TargetMachine:
    triple, name, features = target
    return llvm.Target.from_triple(triple).create_target_machine(name, features, opt=1, jit=True)


@cache
def _find_in_c(name: str) -> bool:
    """LLVM would end the process on a name that it cannot find."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if function := getattr(library, name, None):
        llvm.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    return function is not None
