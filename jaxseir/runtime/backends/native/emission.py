"""Phase 3: a graph to LLVM IR, with a member in each lane of a vector.

A loop runs until its last lane is done, and lanes that are done keep their carry.
"""

from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxseir.runtime.backends.native.arrays import (
    Array,
    Buffer,
    Computed,
    Place,
    Scalars,
    allocate,
    evaluated,
    in_constants,
    in_memory,
    in_scalars,
    places,
    stored,
)
from jaxseir.runtime.backends.native.code import BOOL, INDEX, Code, Index, Module, Scalar, where
from jaxseir.runtime.backends.native.graph import SMALL, VIEWS, Operation, Region, Var
from jaxseir.runtime.backends.native.linalg import ROUTINES
from jaxseir.runtime.backends.native.operations import OPERATIONS, elementwise, write_rows

ENTRY = "block"
_LONG_SCAN = 1024
_POINTERS = "ptr noalias %scratch, ptr noalias readonly %constants"
_GIVEN = "ptr %scratch, ptr %constants"


class Emitted(NamedTuple):
    """The module's `ENTRY` solves one block, from its inputs to its outputs in scratch memory."""

    module: Module
    inputs: list[Buffer]
    outputs: list[Buffer]


def emit(program: Region, lanes: int) -> Emitted:
    code = Code(Module(lanes))
    inputs = [allocate(code, var.shape, var.dtype, var.varying) for var in program.inputs]
    emitter = _Emitter(code, {}, {}, code.constant(True, BOOL))
    results = emitter.region(program, inputs)
    outputs = [x if isinstance(x, Buffer) and x.block else stored(x) for x in results]
    code.line("ret void")
    code.define(ENTRY, "void", _POINTERS, linkage="")
    return Emitted(code.module, inputs, outputs)


class _Function(NamedTuple):
    name: str
    inputs: list[Buffer]
    outputs: list[Array]


class _Carry:
    """A value that a loop changes."""

    def __init__(self, initial: Array, varying: bool, in_place: bool = False) -> None:
        self.like: Scalars | None = None
        if initial.size <= SMALL:
            self.like = replace(scalars := in_scalars(initial), varying=varying)
            self._slots = [initial.code.slot(entry, varying) for entry in scalars.entries]
        else:
            self._buffer = in_memory(initial) if in_place else stored(initial, varying)

    def get(self) -> Array:
        if self.like is None:
            return self._buffer
        return replace(self.like, entries=[slot.get() for slot in self._slots])

    def set(self, new: Array, old: Array, active: Scalar | None) -> None:
        def entry(at: Place) -> Scalar:
            return new.at(at) if active is None else where(active, new.at(at), old.at(at))

        if self.like is not None:
            for slot, at in zip(self._slots, np.ndindex(new.shape), strict=True):
                slot.set(entry(at))
        elif new is not self._buffer:
            for at in places(new.code, new.shape):
                self._buffer.set(at, entry(at))


class _Emitter:
    """Writes one function. `active` says which lanes its loops must wait for."""

    def __init__(
        self,
        code: Code,
        homes: dict[Var, Buffer],
        functions: dict[Region, _Function],
        active: Scalar,
    ) -> None:
        self.code, self.homes, self.functions, self.active = code, homes, functions, active
        self.known: ChainMap[Var, Array] = ChainMap()

    def region(self, region: Region, inputs: Sequence[Array]) -> list[Array]:
        self.known = self.known.new_child()
        own = self.known.maps[0]
        for var, array in zip(region.inputs, inputs, strict=True):
            self._bind(var, array)
        last = {var: operation for operation in region.operations for var in operation.reads()}
        last |= dict.fromkeys(region.outputs)
        for operation in region.operations:
            for var, array in zip(operation.outputs, self._operation(operation), strict=True):
                self._bind(var, array)
            for var in operation.reads():
                if last[var] is operation:
                    own.pop(var, None)
        outputs = [self._read(var) for var in region.outputs]
        self.known = self.known.parents
        return outputs

    def _bind(self, var: Var, array: Array) -> None:
        if var.captured:
            self.homes[var] = array = in_memory(array)
        self.known[var] = array

    def _read(self, var: Var) -> Array:
        if var.value is None:
            array = self.known[var]
            # Small arrays in memory are loaded at each use, which spares registers.
            return in_scalars(array) if var.size <= SMALL else array
        if var.size > SMALL:
            return in_constants(self.code, var.value)
        entries = [self.code.constant(entry, var.dtype) for entry in var.value.ravel().tolist()]
        return Scalars(self.code, var.shape, var.dtype, False, entries)

    def _operation(self, operation: Operation) -> list[Array]:
        name, out, settings = operation.name, operation.outputs[0], operation.settings
        arrays = [self._read(var) for var in operation.inputs]
        if operation.regions:
            return getattr(self, f"_{name}")(operation, arrays)
        if out.in_place:
            return [write_rows(in_memory(arrays[0]), arrays[1], arrays[2], self.active)]
        if name in ROUTINES:
            return [
                *map(evaluated, ROUTINES[name](self.code, operation.outputs, *arrays, **settings))
            ]
        looped = out.size > SMALL or any(var.size > SMALL for var in operation.inputs[1:])
        if (looped and name != "concatenate") or (
            name in ("gather", "dynamic_slice")
            and out.size > 1
            and any(var.value is None for var in operation.inputs[1:])
        ):
            arrays = [array.indexable() for array in arrays]
        if name in OPERATIONS:
            result = OPERATIONS[name](self.code, out, *arrays, **settings)
        else:
            result = elementwise(name, self.code, out, *arrays, **settings)
        lazy = out.size > SMALL and (out.fused or name in VIEWS)
        return [result if lazy else evaluated(result)]

    def _update(
        self,
        carries: Sequence[_Carry],
        old: Sequence[Array],
        new: Sequence[Array],
        active: Scalar | None,
    ) -> None:
        """All of `new` is worked out before any of the carry changes."""
        blocks = {id(array.block) for array in old if isinstance(array, Buffer)}

        def safe(array: Array, before: Array) -> Array:
            aliased = isinstance(array, Buffer) and id(array.block) in blocks
            return stored(array) if aliased and array is not before else evaluated(array)

        for carry, array, before in zip(carries, [*map(safe, new, old)], old, strict=True):
            carry.set(array, before, active)

    def _while(self, operation: Operation, initial: list[Array]) -> list[Array]:
        (test, body), enclosing = operation.regions, self.active
        carries = [
            _Carry(array, var.varying, output.in_place)
            for array, var, output in zip(initial, body.inputs, operation.outputs, strict=True)
        ]
        with self.code.loop() as go_on_if:
            current = [carry.get() for carry in carries]
            going = self.region(test, current)[0].at(())
            self.active = going & enclosing
            go_on_if(self.active.any() & self._may_turn())
            self._update(
                carries, current, self.region(body, current), going if going.varying else None
            )
        self.active = enclosing
        return [carry.get() for carry in carries]

    def _may_turn(self) -> Scalar:
        """Count a turn of a loop against a limit, which the caller may lower to stop the kernel."""
        code = self.code
        counter = code.name("getelementptr i8, ptr %scratch, i64 8")
        turns = code.value(f"load i64, ptr {counter}", INDEX, False) + 1
        code.line(f"store {turns}, ptr {counter}")
        return turns <= code.value("load volatile i64, ptr %scratch", INDEX, False)

    def _scan(self, operation: Operation, arrays: list[Array]) -> list[Array]:
        (body,), code, settings = operation.regions, self.code, operation.settings
        count, length = settings["carried"], settings["length"]
        carries = [_Carry(arrays[at], body.inputs[at].varying) for at in range(count)]
        tables = [array.indexable() for array in arrays[count:]]
        stacks = [allocate(code, v.shape, v.dtype, v.varying) for v in operation.outputs[count:]]
        # A long scan can be stopped, as a `while` can.
        for turn in code.range(0, length, self._may_turn if length > _LONG_SCAN else None):
            row = length - 1 - turn if settings["reverse"] else turn
            rows = [_row(table, row) for table in tables]
            current = [carry.get() for carry in carries]
            results = self.region(body, [*current, *rows])
            for stack, result in zip(stacks, results[count:], strict=True):
                for at in places(code, result.shape):
                    stack.set([row, *at], result.at(at))
            self._update(carries, current, results[:count], None)
        return [*(carry.get() for carry in carries), *stacks]

    def _cond(self, operation: Operation, arrays: list[Array]) -> list[Array]:
        code, which, enclosing = self.code, arrays[0].at(()), self.active
        results = []
        for var in operation.outputs:
            zeros = Computed(
                code, var.shape, var.dtype, False, lambda _, v=var: code.constant(0, v.dtype)
            )
            results.append(_Carry(zeros, var.varying))
        last = len(operation.regions) - 1
        for place, branch in enumerate(operation.regions):
            taken = (
                which <= 0
                if place == 0
                else which >= last
                if place == last
                else which.equals(place)
            )
            taken = taken if last else code.constant(True, BOOL)
            self.active = taken & enclosing
            with code.when(self.active):
                old = [result.get() for result in results]
                self._update(
                    results, old, self.region(branch, []), taken if taken.varying else None
                )
        self.active = enclosing
        return [result.get() for result in results]

    def _call(self, operation: Operation, arrays: list[Array]) -> list[Array]:
        (region,) = operation.regions
        if region not in self.functions:
            self.functions[region] = self._function(region)
        function, code = self.functions[region], self.code
        for own, array in zip(function.inputs, arrays, strict=True):
            replace(own, code=code).fill(array)
        code.line(f"call void @{function.name}({_GIVEN}, {self.active.spread(code.lanes > 1)})")
        results = [replace(each, code=code) for each in function.outputs]
        return [in_scalars(each) if each.size <= SMALL else stored(each) for each in results]

    def _function(self, region: Region) -> _Function:
        code = Code(self.code.module)
        active = Scalar(code, "%active", BOOL, code.lanes > 1)
        inner = _Emitter(code, self.homes, self.functions, active)
        inner.known.update({var: replace(self.homes[var], code=code) for var in region.free})
        inputs = [allocate(code, var.shape, var.dtype, var.varying) for var in region.inputs]
        outputs: list[Array] = [*map(in_memory, inner.region(region, inputs))]
        code.line("ret void")
        code.define(name := f"function{len(self.functions)}", "void", f"{_POINTERS}, {active}")
        return _Function(name, inputs, outputs)


def _row(table: Array, row: Index) -> Array:
    view = Computed(
        table.code, table.shape[1:], table.dtype, table.varying, lambda at: table.at([row, *at])
    )
    return in_scalars(view) if view.size <= SMALL else view
