"""Phase 2: drop what is not used, and find what varies between lanes and what needs memory."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from jaxseir.runtime.backends.native.graph import SMALL, VIEWS, Operation, Region, Var
from jaxseir.runtime.backends.native.scalars import ELEMENTWISE

_LONGEST_FUSION = 48
_READ_ONCE = frozenset({"reduce", "concatenate", "call", "while", *ELEMENTWISE})


def optimise(program: Region, varying: Sequence[bool]) -> None:
    """`varying` says in which inputs members differ."""
    _prune(program, _live(program), set())
    for var, differs in zip(program.inputs, varying, strict=True):
        var.varying = differs
    while _spread_varying(program):
        pass
    _find_free(program, set())
    _fuse(program, set())
    for operation in program.everywhere():
        if operation.name == "while":
            for at in range(len(operation.inputs)):
                _mark_in_place(operation, at)


def _sources(operation: Operation) -> list[tuple[Var, list[Var]]]:
    """Each value that the operation makes, inside or out, with those that it follows from."""
    inputs, outputs, regions = operation.inputs, operation.outputs, operation.regions
    if not regions:
        return [(output, inputs) for output in outputs]
    body = regions[-1]
    if operation.name == "cond":
        return [(v, [*inputs, *(r.outputs[at] for r in regions)]) for at, v in enumerate(outputs)]
    if operation.name == "call":
        results = [(v, [inner]) for v, inner in zip(outputs, body.outputs, strict=True)]
        return results + [(inner, [v]) for inner, v in zip(body.inputs, inputs, strict=True)]
    carried = operation.settings.get("carried", len(inputs))
    test = regions[0].outputs if operation.name == "while" else []
    found = [(inner, [v]) for inner, v in zip(body.inputs, inputs, strict=True)]
    for at, (output, result) in enumerate(zip(outputs, body.outputs, strict=True)):
        if at < carried:
            found += (body.inputs[at], [result, *test]), (output, [body.inputs[at]])
        else:
            found.append((output, [result]))
    return found


def _live(program: Region) -> set[Var]:
    sources: dict[Var, list[Var]] = defaultdict(list)
    for operation in dict.fromkeys(program.everywhere()):
        for var, others in _sources(operation) if operation.name != "call" else ():
            sources[var] += others
        if operation.name == "call":  # Calls share their function, so none can drop a part of it.
            (function,) = operation.regions
            whole = Var((), np.dtype(bool))
            sources[whole] = [*operation.inputs, *function.outputs]
            for var in operation.outputs:
                sources[var] = [whole]
    live, waiting = set(), list(program.outputs)
    while waiting:
        if (var := waiting.pop()) not in live:
            live.add(var)
            waiting += sources.get(var, ())
    return live


def _prune(region: Region, live: set[Var], done: set[Region]) -> None:
    region.operations = [op for op in region.operations if not live.isdisjoint(op.outputs)]
    for operation in region.operations:
        if operation.name in ("while", "scan"):
            _prune_loop(operation, live)
        elif operation.name == "cond":
            for branch in operation.regions:
                pairs = zip(branch.outputs, operation.outputs, strict=True)
                branch.outputs = [inner for inner, outer in pairs if outer in live]
            operation.outputs = [var for var in operation.outputs if var in live]
        for inner in operation.regions:
            if inner not in done:
                done.add(inner)
                _prune(inner, live, done)


def _prune_loop(loop: Operation, live: set[Var]) -> None:
    body, carried = loop.regions[-1], loop.settings.get("carried", len(loop.inputs))
    taken = [at for at, var in enumerate(body.inputs) if var in live]
    given = [at for at in taken if at < carried]
    loop.settings["carried"] = len(given)
    given += [at for at, var in enumerate(loop.outputs) if at >= carried and var in live]
    loop.inputs, own = [loop.inputs[at] for at in taken], [body.inputs[at] for at in taken]
    loop.outputs, body.outputs = (
        [loop.outputs[at] for at in given],
        [body.outputs[at] for at in given],
    )
    for region in loop.regions:
        region.inputs = own


def _spread_varying(program: Region) -> bool:
    changed = False

    def spread(operation: Operation) -> None:
        nonlocal changed
        for var, others in _sources(operation):
            if not var.varying and any(other.varying for other in others):
                var.varying = changed = True

    def through(region: Region) -> None:
        for operation in region.operations:
            spread(operation)
            if operation.regions:
                for inner in operation.regions:
                    through(inner)
                spread(operation)

    through(program)
    return changed


def _find_free(region: Region, done: set[Region]) -> None:
    made, read = set(region.inputs), dict.fromkeys(region.outputs)
    for operation in region.operations:
        for inner in operation.regions:
            if inner not in done:
                done.add(inner)
                _find_free(inner, done)
            for var in inner.free if operation.name == "call" else ():
                var.captured = True
        made.update(operation.outputs)
        read |= dict.fromkeys(operation.reads())
    region.free = [var for var in read if var not in made and var.value is None]


def _fuse(region: Region, done: set[Region]) -> None:
    """A large elementwise result is not stored if each of its entries is read only once."""
    uses, chain = Counter(region.outputs), dict.fromkeys(region.outputs, 0)
    for operation in region.operations:
        uses.update(operation.reads())
    for operation in reversed(region.operations):
        for inner in operation.regions:
            if inner not in done:
                done.add(inner)
                _fuse(inner, done)
        output = operation.outputs[0]
        once = uses[output] == 1 and chain.get(output, _LONGEST_FUSION) < _LONGEST_FUSION
        one_entry = operation.name == "dynamic_update_slice" and operation.inputs[1].size == 1
        output.fused = once and output.size > SMALL and (operation.name in ELEMENTWISE or one_entry)
        rearranged = once and operation.name in VIEWS and operation.name != "broadcast"
        if rearranged or operation.name in _READ_ONCE:
            length = chain[output] + 1 if rearranged or output.fused else 0
            chain |= dict.fromkeys(operation.inputs, length)


def _mark_in_place(loop: Operation, at: int) -> bool:
    """Mark a table that a loop only writes rows to, itself or in a loop inside, as never copied."""
    test, body = loop.regions
    table, result = body.inputs[at], body.outputs[at]
    reads = [var for each in (*test.operations, *body.operations) for var in each.reads()]
    reads += body.outputs
    if table.size <= SMALL or (reads.count(table), reads.count(result)) != (1, 1):
        return False
    writer = next((each for each in body.operations if result in each.outputs), None)
    if writer is None or writer.name not in ("while", "dynamic_update_slice"):
        return False
    place = writer.outputs.index(result)
    if writer.inputs[place] is table:
        rows = writer.name != "while" and writer.inputs[1].shape[1:] == table.shape[1:]
        result.in_place = rows or (writer.name == "while" and _mark_in_place(writer, place))
    return result.in_place
