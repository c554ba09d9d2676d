"""A warning for a contact matrix that is far from reciprocal, as one turned over is.

A parameter counts as a contact matrix if the jaxpr shows it multiplying a share of the state, as in
`C @ (I / N)`, on the way to new infections. So ageing, migration and `beta @ I` are left alone.
So is commuting, `P @ ((P.T @ I) / (P.T @ N))`, whose share is a place's and not a group's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxseir.core.cache import Cache
from jaxseir.core.errors import warn
from jaxseir.model import dynamics
from jaxseir.model.eager import as_given, in_numpy, some_members
from jaxseir.model.identity import cache_key
from jaxseir.model.jaxprs import shape_of, walk
from jaxseir.model.parts import Hidden, State, Values
from jaxseir.model.shares import check_shares
from jaxseir.model.spec import ModelSpec, layout_of
from jaxseir.model.transforms import template

FAR = 0.2
"""The imbalance past which a matrix is far from reciprocal. Published ones can come close."""
NOTICEABLE = 0.02

_Use = tuple[str, bool]
"""A matrix, and whether it is transposed."""

_Look = Callable[[Values], tuple[State, jax.Array]]
_looks: Cache[_Look | None] = Cache(32)


def check_contacts(model: ModelSpec, values: Values | None = None) -> None:
    """Warn about the defaults, or about what `values` (arrays, perhaps batched) adds to that."""
    check_shares(model, values)
    if not model.groups or (
        values is not None and not any(layout_of(model).shapes[k] for k in values)
    ):
        return
    generic = template(model)
    with jax.enable_x64(True):
        look = _looks.get(cache_key(generic), lambda: _mixing(generic))
        if look is None:
            return
        faults = _faults(model, look, {})
        if values is not None:
            given: dict[str, str] = {}
            for member in some_members(model, values):
                given |= _faults(model, look, member)
            faults = {k: fault for k, fault in given.items() if k in values or k not in faults}
    for fault in faults.values():
        warn(fault)


@np.errstate(all="ignore")
def imbalance(matrix: np.ndarray, people: np.ndarray) -> float:
    """Of all contacts between different groups, the share that the other side does not return."""
    total = people[:, None] * matrix
    between = np.outer(people > 0, people > 0) & ~np.eye(len(people), dtype=bool)
    both = np.abs(total + total.T)[between].sum()
    return float(np.abs(total - total.T)[between].sum() / both) if both > 0 else 0.0


def _faults(model: ModelSpec, look: _Look, values: Values) -> dict[str, str]:
    mixings, people = jax.tree.map(np.asarray, look(as_given(model, values)))
    # Groups that each add up to 1 are shares, and say nothing of their sizes.
    if not np.isfinite(people).all() or np.allclose(people, 1):
        return {}
    faults = {}
    for name, matrix in mixings.items():
        as_used, turned = imbalance(matrix, people), imbalance(matrix.T, people)
        if as_used > NOTICEABLE and turned < as_used * (0.85 if as_used > FAR else 0.5):
            advice = f"Its transpose is off by {turned:.0%}, so it is probably transposed"
        elif as_used > FAR:
            advice = f"Its transpose is off by {turned:.0%}, so check the populations too"
        else:
            continue
        faults[name] = (
            f"the contact matrix {name!r} is far from reciprocal: N[i] * {name}[i, j] and "
            f"N[j] * {name}[j, i] differ by {as_used:.0%}. The orientation must be that row i "
            f"holds the contacts that one person of group i makes. {advice}"
        )
    return faults


def _mixing(model: ModelSpec) -> _Look | None:
    """A function from values to each contact matrix as it is used, and the size of each group."""
    layout = layout_of(model)
    square, axis = (layout.group_shape[0],) * 2, layout.grid.axes[0]
    matrices = [name for name in model.parameters if layout.shapes[name] == square]
    matrices = [name for name in matrices if not isinstance(name, Hidden)]
    matrices = [name for name in matrices if layout.axes.get(name) in (None, (axis, axis))]
    # People are counted where the first axis is, which leaves out a shared reservoir.
    counted = {k: own.index(axis) for k in layout.states if axis in (own := layout.axes[k])}
    if not matrices or square == (1, 1):
        return None

    def infections(t: jax.Array, state: list[jax.Array], given: list[jax.Array]) -> State:
        values = dict(zip(matrices, given, strict=True))
        now = dynamics.Instant(
            model, t, dict(zip(layout.states, state, strict=True)), values, dynamics.AT_REST
        )
        marked = model.infected and (model.new_infections or not model.equations)
        return now.new_infections if marked else now.derivative

    state = [np.zeros(layout.shapes[name]) for name in layout.states]
    traced = jax.make_jaxpr(infections)(0.0, state, [np.zeros(square) for _ in matrices])
    inputs = [_Trace(), *[_Trace(state=True)] * len(state)]
    inputs += [_Trace(matrices=frozenset({(name, False)})) for name in matrices]
    outputs = walk(traced, inputs, _combined, lambda _: _Trace())
    uses = {use for trace in outputs for use in trace.mixed}
    uses = {name: turned for name, turned in uses if (name, not turned) not in uses}

    def look(values: Values) -> tuple[State, jax.Array]:
        p, state = dynamics.parameters(model, values), dynamics.initial_state(model, values)
        used = {name: p[name].T if turned else p[name] for name, turned in uses.items()}
        sizes = (jnp.moveaxis(state[k], at, 0).reshape(square[0], -1) for k, at in counted.items())
        return used, sum((each.sum(1) for each in sizes), jnp.zeros(square[0]))

    shapes = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in layout.shapes.items()}
    return in_numpy(look, shapes) if uses else None


class _Trace(NamedTuple):
    """What a value is made from: matrices not yet applied, the state, a share of it, mixing.

    A `pooled` vector has been through a matrix, so its entries are no longer the groups' own.
    """

    matrices: frozenset[_Use] = frozenset()
    state: bool = False
    share: bool = False
    mixed: frozenset[_Use] = frozenset()
    pooled: bool = False


def _keeps_matrix(equation: JaxprEqn) -> bool:
    """Whether an operation only scales or adds matrices, so that its result is still one."""
    name = equation.primitive.name
    by_number = name == "div" and not shape_of(equation.invars[1])
    return by_number or name in ("mul", "add", "select_n", "convert_element_type")


def _combined(equation: JaxprEqn, operands: list[_Trace]) -> list[_Trace]:
    name = equation.primitive.name
    matrices = frozenset().union(*(each.matrices for each in operands))
    mixed = frozenset().union(*(each.mixed for each in operands))
    share = any(each.share for each in operands)
    pooled = any(each.pooled for each in operands)
    if name == "div" and operands[0].state and shape_of(equation.invars[1]) and not pooled:
        share = True
    pooled |= bool(matrices) and name in ("dot_general", "reduce_sum")
    pooled &= any(map(shape_of, equation.outvars))
    if name == "transpose":
        matrices = frozenset((matrix, not turned) for matrix, turned in matrices)
    elif name == "dot_general":
        (summed, _), matrices = equation.params["dimension_numbers"], frozenset()
        for side, (matrix, other) in enumerate((operands, operands[::-1])):
            if other.share and not matrix.state and tuple(summed[1 - side]) == (0,):
                by_rows = tuple(summed[side]) == (0,)
                mixed |= {(each, turned ^ by_rows) for each, turned in matrix.matrices}
    elif not _keeps_matrix(equation):
        matrices = frozenset()
    state = any(each.state for each in operands)
    return [_Trace(matrices, state, share, mixed, pooled)] * len(equation.outvars)
