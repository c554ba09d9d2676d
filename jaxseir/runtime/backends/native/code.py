"""LLVM IR as text, which is many times quicker to write than llvmlite's objects are to build."""

import operator
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

HEADER = 64
"""Scratch memory begins with the most turns that loops may take, and the turns taken."""


class Module:
    """Functions over `lanes` members, with the memory that they use."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.scratch_bytes = lanes, HEADER
        self.constants = bytearray()
        self.declared: dict[str, str] = {}
        self.external: set[str] = set()
        self._offsets: dict[bytes, int] = {}

    def reserve(self, size: int) -> int:
        """The offset of new scratch memory."""
        offset, self.scratch_bytes = self.scratch_bytes, self.scratch_bytes + size + -size % 64
        return offset

    def constant(self, array: np.ndarray) -> int:
        """The offset of an array among the constants."""
        content = array.tobytes()
        if content not in self._offsets:
            self._offsets[content] = len(self.constants)
            self.constants += content + bytes(-len(content) % 8)
        return self._offsets[content]

    def text(self) -> str:
        return "\n".join(self.declared.values())


class Code:
    """One function as it is written."""

    def __init__(self, module: Module) -> None:
        self.module, self.lanes = module, module.lanes
        self.unused: dict[int, list[int]] = defaultdict(list)
        """The offsets of scratch memory that this function has finished with, by size."""
        self._allocations: list[str] = []
        self._lines: list[str] = []
        self._count = 0

    def define(self, name: str, result: str, parameters: str, linkage: str = "internal") -> None:
        body = "\n".join([*self._allocations, *self._lines])
        self.module.declared[name] = (
            f"define {linkage} {result} @{name}({parameters}) #0 {{\n{body}\n}}"
        )

    def type(self, dtype: np.dtype, varying: bool) -> str:
        name = _TYPES[dtype]
        return f"<{self.lanes} x {name}>" if varying else name

    def line(self, text: str) -> None:
        self._lines.append(text)

    def name(self, instruction: str) -> str:
        self._count += 1
        self._lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def value(self, instruction: str, dtype: np.dtype, varying: bool) -> "Scalar":
        return Scalar(self, self.name(instruction), dtype, varying)

    def constant(self, number: float, dtype: DTypeLike) -> "Scalar":
        dtype = np.dtype(dtype)
        if dtype.kind == "f":
            number = float(dtype.type(number))
            text = f"0x{struct.pack('>d', number).hex()}"
        elif dtype.kind == "b":
            text = str(number := bool(number)).lower()
        else:
            half = 1 << 8 * dtype.itemsize - 1
            signed = (int(number) + half) % (2 * half) - half
            number, text = signed % (2 * half) if dtype.kind == "u" else signed, str(signed)
        return Scalar(self, text, dtype, False, number)

    def call(self, name: str, dtype: np.dtype, *arguments: "Scalar") -> "Scalar":
        """Call a function that is, or will be, in the module. It is declared if it is not."""
        varying = arguments[0].varying
        result, listed = self.type(dtype, varying), ", ".join(map(str, arguments))
        types = ", ".join(each.type for each in arguments)
        self.module.declared.setdefault(name, f"declare {result} @{name}({types})")
        return self.value(f"call {result} @{name}({listed})", dtype, varying)

    def intrinsic(self, name: str, *operands: "Scalar | float") -> "Scalar":
        first, *rest = alike(*operands)
        return self.call(f"llvm.{name}.{first.suffix}", first.dtype, first, *rest)

    def slot(self, initial: "Scalar", varying: bool) -> "Slot":
        self._count += 1
        slot = Slot(self, f"%s{self._count}", initial.dtype, varying)
        self._allocations.append(f"{slot.pointer} = alloca {self.type(initial.dtype, varying)}")
        slot.set(initial)
        return slot

    @contextmanager
    def when(self, condition: "Scalar") -> Iterator[None]:
        """Run the block if the condition holds in any lane."""
        inside, after = self._label(), self._label()
        self.line(f"br {condition.any()}, label %{inside}, label %{after}\n{inside}:")
        yield
        self.line(f"br label %{after}\n{after}:")

    @contextmanager
    def loop(self) -> Iterator[Callable[["Scalar"], None]]:
        """Repeat the block. It is given a function that goes on only if a condition holds."""
        head, after = self._label(), self._label()

        def go_on_if(condition: Scalar) -> None:
            inside = self._label()
            self.line(f"br {condition}, label %{inside}, label %{after}\n{inside}:")

        self.line(f"br label %{head}\n{head}:")
        yield go_on_if
        self.line(f"br label %{head}\n{after}:")

    def range(
        self, begin: "Index", end: "Index", allowed: Callable[[], "Scalar"] | None = None
    ) -> Iterator["Index"]:
        """A loop, as `for i in code.range(0, n)`. Its body is written once."""
        if isinstance(begin, int) and isinstance(end, int) and end - begin <= 1:
            yield from range(begin, end)
            return
        counter = self.slot(self.index(begin), False)
        with self.loop() as go_on_if:
            go_on_if((at := counter.get()) < end)
            if allowed:
                go_on_if(allowed())
            yield at
            counter.set(at + 1)

    def index(self, place: "Index") -> "Scalar":
        return self.constant(place, INDEX) if isinstance(place, int) else place

    def _label(self) -> str:
        self._count += 1
        return f"b{self._count}"


_TYPES = {BOOL: "i1", FLOAT32: "float", FLOAT64: "double"} | {
    np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)
}
_FOLDED = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_FOLDED |= {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
_TESTS = {"lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge}
_TESTS |= {"eq": operator.eq, "ne": operator.ne}


@dataclass(eq=False, slots=True)
class Scalar:
    """One number for each lane, or if it is not `varying` one for all. `known` is a constant's."""

    code: Code
    text: str
    dtype: np.dtype
    varying: bool
    known: float | None = None
    chosen: "tuple[Scalar, Scalar, Scalar] | None" = None
    """The condition and the two cases, if it comes from `where`."""

    @property
    def type(self) -> str:
        return self.code.type(self.dtype, self.varying)

    @property
    def suffix(self) -> str:
        """Its type, as the names of intrinsics spell it."""
        name = f"f{8 * self.dtype.itemsize}" if self.dtype.kind == "f" else _TYPES[self.dtype]
        return f"v{self.code.lanes}{name}" if self.varying else name

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    def spread(self, varying: bool = True) -> "Scalar":
        if self.varying or not varying:
            return self
        code = self.code
        if self.known is not None:
            return Scalar(code, f"splat ({self})", self.dtype, True, self.known)
        wide = code.type(self.dtype, True)
        one = code.name(f"insertelement {wide} poison, {self}, i32 0")
        shuffle = f"shufflevector {wide} {one}, {wide} poison, <{code.lanes} x i32> zeroinitializer"
        return code.value(shuffle, self.dtype, True)

    def lane(self, at: int) -> "Scalar":
        return self.code.value(f"extractelement {self}, i32 {at}", self.dtype, False)

    def any(self) -> "Scalar":
        if not self.varying:
            return self
        bits = self.code.name(f"bitcast {self} to i{self.code.lanes}")
        return self.code.value(f"icmp ne i{self.code.lanes} {bits}, 0", BOOL, False)

    def cast(self, instruction: str, dtype: DTypeLike) -> "Scalar":
        dtype = np.dtype(dtype)
        target = self.code.type(dtype, self.varying)
        if target == self.type:
            return Scalar(self.code, self.text, dtype, self.varying)
        return self.code.value(f"{instruction} {self} to {target}", dtype, self.varying)

    def binary(self, instruction: str, other: "Scalar | float", swapped: bool = False) -> "Scalar":
        a, b = alike(other, self) if swapped else alike(self, other)
        if (
            a.dtype.kind != "f"
            and a.known is not None
            and b.known is not None
            and instruction in _FOLDED
        ):
            return self.code.constant(_FOLDED[instruction](a.known, b.known), a.dtype)
        return self.code.value(f"{instruction} {a}, {b.text}", a.dtype, a.varying)

    def compare(self, test: str, other: "Scalar | float") -> "Scalar":
        a, b = alike(self, other)
        if a.known is not None and b.known is not None:
            return self.code.constant(_TESTS[test](a.known, b.known), BOOL)
        if a.dtype.kind == "f":
            instruction = "fcmp une" if test == "ne" else f"fcmp o{test}"
        else:
            instruction = (
                f"icmp {'' if test in ('eq', 'ne') else 's' if a.dtype.kind == 'i' else 'u'}{test}"
            )
        return self.code.value(f"{instruction} {a}, {b.text}", BOOL, a.varying)

    def _arithmetic(self, name: str, other: "Scalar | float", swapped: bool = False) -> "Scalar":
        """Rounded at each step. Only a program's own sums and products may be contracted."""
        if self.dtype.kind == "f":
            return self.binary(f"f{name}", other, swapped)
        if isinstance(other, int) and other == (name == "mul") and not (swapped and name == "sub"):
            return self
        return self.binary(name, other, swapped)

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self._arithmetic("add", other)

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self._arithmetic("sub", other)

    def __rsub__(self, other: float) -> "Scalar":
        return self._arithmetic("sub", other, True)

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self._arithmetic("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        return self.binary("fdiv", other)

    def __rtruediv__(self, other: float) -> "Scalar":
        return self.binary("fdiv", other, True)

    def __floordiv__(self, divisor: int) -> "Scalar":
        """For an index, which is not negative."""
        if self.known is not None:
            return self.code.constant(self.known // divisor, self.dtype)
        return self.binary("udiv", divisor)

    def __neg__(self) -> "Scalar":
        if self.dtype.kind == "f":
            return self.code.value(f"fneg {self}", self.dtype, self.varying)
        return 0 - self

    def __abs__(self) -> "Scalar":
        if self.dtype.kind == "f":
            return self.code.intrinsic("fabs", self)
        return where(self < 0, -self, self)

    def __and__(self, other: "Scalar | int") -> "Scalar":
        return self.binary("and", other)

    def __or__(self, other: "Scalar | int") -> "Scalar":
        return self.binary("or", other)

    def __xor__(self, other: "Scalar | int") -> "Scalar":
        return self.binary("xor", other)

    def __invert__(self) -> "Scalar":
        return self ^ -1

    def __lshift__(self, bits: int) -> "Scalar":
        return self.binary("shl", bits)

    def __rshift__(self, bits: int) -> "Scalar":
        return self.binary("lshr", bits)

    def __lt__(self, other: "Scalar | float") -> "Scalar":
        return self.compare("lt", other)

    def __le__(self, other: "Scalar | float") -> "Scalar":
        return self.compare("le", other)

    def __gt__(self, other: "Scalar | float") -> "Scalar":
        return self.compare("gt", other)

    def __ge__(self, other: "Scalar | float") -> "Scalar":
        return self.compare("ge", other)

    def equals(self, other: "Scalar | float") -> "Scalar":
        return self.compare("eq", other)

    def is_nan(self) -> "Scalar":
        return self.compare("ne", self)


Index = int | Scalar


@dataclass(frozen=True)
class Slot:
    """A variable, which LLVM keeps in a register."""

    code: Code
    pointer: str
    dtype: np.dtype
    varying: bool

    def get(self) -> Scalar:
        kind = self.code.type(self.dtype, self.varying)
        return self.code.value(f"load {kind}, ptr {self.pointer}", self.dtype, self.varying)

    def set(self, value: Scalar) -> None:
        assert self.varying or not value.varying
        self.code.line(f"store {value.spread(self.varying)}, ptr {self.pointer}")


def alike(*operands: Scalar | float, varying: bool = False) -> Sequence[Scalar]:
    """The operands as scalars of one type."""
    scalars = [each for each in operands if isinstance(each, Scalar)]
    first, varying = scalars[0], varying or any(each.varying for each in scalars)
    return [
        (each if isinstance(each, Scalar) else first.code.constant(each, first.dtype)).spread(
            varying
        )
        for each in operands
    ]


def where(condition: Scalar, chosen: Scalar | float, other: Scalar | float) -> Scalar:
    if condition.known is not None:
        return alike(chosen, other)[not condition.known]
    a, b = alike(chosen, other, varying=condition.varying)
    if a.chosen and a.chosen[2].text == b.text:  # As where a loop holds what a step rejected.
        return where(condition & a.chosen[0], a.chosen[1], b)
    result = condition.code.value(f"select {condition}, {a}, {b}", a.dtype, a.varying)
    result.chosen = condition, a, b
    return result


def each_lane(function: Callable[..., Scalar], *operands: Scalar) -> Scalar:
    """A function of plain numbers, applied to the lanes in turn."""
    if not any(each.varying for each in operands):
        return function(*operands)
    code, operands = operands[0].code, tuple(each.spread() for each in operands)
    results = [function(*(each.lane(at) for each in operands)) for at in range(code.lanes)]
    whole = Scalar(code, "poison", results[0].dtype, True)
    for at, result in enumerate(results):
        whole = code.value(f"insertelement {whole}, {result}, i32 {at}", result.dtype, True)
    return whole
