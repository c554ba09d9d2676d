"""What a model's equations do with nobody infected, as far as their form shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxseir.model.jaxprs import walk

_ZERO_IF_ANY = {"mul", "dot_general"}
_ZERO_IF_ALL = {"add", "add_any", "sub", "max", "min", "concatenate", "stack", "pad"}
_ZERO_IF_FIRST = {
    *("div", "neg", "abs", "sign", "sqrt", "square", "tanh", "sin", "expm1", "log1p", "ceil"),
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "dynamic_slice", "gather", "transpose"),
    *("convert_element_type", "copy", "reduce_sum", "cumsum", "rev", "stop_gradient"),
}
_BRANCHES = {"gt", "ge", "lt", "le", "ne", "sign", "ceil"}


class Vanishing(NamedTuple):
    """With nobody infected: whether a value is 0, or has taken a branch that a case may change.

    `counts` says that it reads the infected at all, and `equals` that it tests them for equality.
    """

    zero: bool = False
    counts: bool = False
    branches: bool = False
    equals: bool = False


def vanishing(jaxpr: ClosedJaxpr, infected: Sequence[bool]) -> list[Vanishing]:
    """For each output, where the inputs that `infected` marks are 0."""
    inputs = [Vanishing(flag, flag) for flag in infected]
    return walk(jaxpr, inputs, _result, _constant)


def _constant(value: np.ndarray) -> Vanishing:
    return Vanishing(not isinstance(value, Tracer) and not np.asarray(value).any())


def _result(equation: JaxprEqn, operands: list[Vanishing]) -> list[Vanishing]:
    name, zeros = equation.primitive.name, [each.zero for each in operands]
    if name in _ZERO_IF_ANY:
        zero = any(zeros)
    elif name in _ZERO_IF_ALL or name == "select_n":
        zero = all(zeros[name == "select_n" :])
    else:
        rising = name == "integer_pow" and equation.params["y"] > 0
        zero = (name in _ZERO_IF_FIRST or rising) and zeros[0]
    empty = any(each.zero and each.counts for each in operands)
    branches = any(each.branches for each in operands)
    branches |= empty and name in _BRANCHES
    if name == "select_n" and operands[0].equals:
        # `0 if I == 0 else r`. A guard against 0/0 puts in some other number.
        branches |= operands[-1].zero and not operands[-1].counts
    equals = empty if name == "eq" else name in _ZERO_IF_FIRST and operands[0].equals
    counts = any(each.counts for each in operands)
    return [Vanishing(zero, counts, branches, equals)] * len(equation.outvars)
