"""Lowering of loops, branches and calls."""

from collections.abc import Sequence

import numpy as np

from jaxseir.model.jaxprs import scan_arity, shape_of
from jaxseir.runtime.backends.native import decompositions
from jaxseir.runtime.backends.native.building import Builder, Equation, Rules, Type, type_of
from jaxseir.runtime.backends.native.graph import Var


def _while(graph: Builder, loop: Equation) -> list[Var]:
    inputs, params = loop.inputs, loop.params
    tests, bodies = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    if shape_of(params["cond_jaxpr"].jaxpr.outvars[0]):
        return graph.inline(decompositions.batched_while(params), inputs)
    carry = graph.parameters(loop.types)
    test = graph.region(params["cond_jaxpr"], [*inputs[:tests], *carry], carry)
    body = graph.region(params["body_jaxpr"], [*inputs[tests:bodies], *carry], carry)
    return graph.nested("while", inputs[bodies:], loop.types, [test, body])


def _scan(graph: Builder, loop: Equation) -> list[Var]:
    (constants, carried), jaxpr = scan_arity(loop.source), loop.params["jaxpr"]
    own = graph.parameters([type_of(each) for each in jaxpr.jaxpr.invars[constants:]])
    body = graph.region(jaxpr, [*loop.inputs[:constants], *own], own)
    settings = {"carried": carried} | {key: loop.params[key] for key in ("length", "reverse")}
    return graph.nested("scan", loop.inputs[constants:], loop.types, [body], **settings)


def _cond(graph: Builder, choice: Equation) -> list[Var]:
    branches, (index, *operands) = choice.params["branches"], choice.inputs
    if platforms := choice.params.get("branches_platforms"):
        return graph.inline(branches[_on_cpu(platforms)], operands)
    regions = [graph.region(each, operands, []) for each in branches]
    return graph.nested("cond", [index], choice.types, regions)


def _platform_index(graph: Builder, index: Equation) -> list[Var]:
    return [graph.constant(np.array(_on_cpu(index.params["platforms"]), index.types[0].dtype))]


def _on_cpu(platforms: Sequence[Sequence[str] | None]) -> int:
    return next(at for at, names in enumerate(platforms) if names is None or "cpu" in names)


def _outlined(graph: Builder, call: Equation) -> list[Var]:
    """What no loop changes is read in place, so that work on it alone leaves the function."""
    jaxpr, passed = call.params["jaxpr"], [each for each in call.inputs if each.depth]
    fixed = tuple(None if each.depth else each for each in call.inputs)
    if not passed:
        return graph.inline(jaxpr, call.inputs)
    if (key := (id(jaxpr), fixed)) not in graph.functions:
        with graph.outermost():
            own = graph.parameters([Type(each.shape, each.dtype) for each in passed])
            rest = iter(own)
            graph.functions[key] = graph.region(jaxpr, [each or next(rest) for each in fixed], own)
    return graph.nested("call", passed, call.types, [graph.functions[key]])


def _with_own_derivative(graph: Builder, call: Equation) -> list[Var]:
    return graph.inline(call.params["call_jaxpr"], call.inputs)


def _linear_solve(graph: Builder, call: Equation) -> list[Var]:
    lengths = call.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    own = [*call.inputs[first : first + lengths.solve], *call.inputs[sum(lengths) :]]
    return graph.inline(call.params["jaxprs"].solve, own)


RULES: Rules = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": _platform_index,
    "jit": _outlined,
    "custom_jvp_call": _with_own_derivative,
    "custom_vjp_call": _with_own_derivative,
    "custom_linear_solve": _linear_solve,
    # Equinox's. A lane behaves as a member that is not under `vmap`.
    "select_if_vmap": lambda graph, select: [select.inputs[1]],
}
