"""A warning for a contact matrix that is far from reciprocal, as one turned over is.

A parameter counts as a contact matrix if the jaxpr shows it multiplying a share of the state, as in
`C @ (I / N)`, on the way to new infections. So ageing, migration and `beta @ I` are left alone.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxseir.core.errors import warn
from jaxseir.model import dynamics

if TYPE_CHECKING:
    from jaxseir.model.model import Model

FAR = 0.2
"""The imbalance past which a matrix is far from reciprocal. Published ones can come close."""
NOTICEABLE = 0.02

_Use = tuple[str, bool]
"""A matrix, and whether it is transposed."""


def check_contacts(model: "Model", values: Mapping[str, Any] | None = None) -> None:
    """Warn about the defaults, or about what `values` (arrays, perhaps batched) adds to that."""
    if not model.groups or (values is not None and not any(model._shapes[k] for k in values)):
        return
    with jax.enable_x64(True):
        look = _mixing(_ByStructure(model))
        if look is None:
            return
        faults = _faults(model, look, {})
        if values is not None:
            given: dict[str, str] = {}
            for member in _members(model, values):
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


def _faults(model: "Model", look: Callable[..., Any], values: Mapping[str, Any]) -> dict[str, str]:
    defaults = {k: dynamics.USE_FORMULA if callable(d) else d for k, d in model._defaults.items()}
    everything = {
        k: np.broadcast_to(values.get(k, d), model._shapes[k]) for k, d in defaults.items()
    }
    mixings, people = jax.tree.map(np.asarray, look(jax.tree.map(np.float64, everything)))
    people = people.reshape(len(people), -1).sum(axis=1)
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


def _members(model: "Model", values: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The first and last members of a batch, as far as their arrays go."""
    rows = {k: np.asarray(v) for k, v in values.items()}
    axes = {k: max(v.ndim - len(model._shapes[k]), 0) for k, v in rows.items()}
    ends = (0, -1) if any(axes[k] and model._shapes[k] for k in rows) else (0,)
    return [
        {k: v[(end,) * axes[k]] for k, v in rows.items()}
        for end in ends
        if all(v.size for v in rows.values())
    ]


class _ByStructure:
    """A model as the key of a cache, equal to those that differ in their numbers alone."""

    def __init__(self, model: "Model") -> None:
        self.model = model

    def __hash__(self) -> int:
        return hash(self.model._structure)

    def __eq__(self, other: Any) -> bool:
        return self.model._structure == other.model._structure


@lru_cache(maxsize=32)
def _mixing(key: _ByStructure) -> Callable[..., Any] | None:
    """A function from values to each contact matrix as it is used, and the size of each group."""
    model = key.model
    square = (model._group_shape[0],) * 2
    matrices = [name for name in model.parameters if model._shapes[name] == square]
    if not matrices or square == (1, 1):
        return None

    def infections(t: jax.Array, state: Sequence[Any], given: Sequence[Any]) -> Any:
        values = dict(zip(matrices, given, strict=True))
        now = dynamics.Instant(model, t, dict(zip(model._states, state, strict=True)), values)
        marked = model.infected and (model.new_infections or not model.equations)
        return now.new_infections if marked else now.slope

    state = [np.zeros(model._group_shape) for _ in model._states]
    traced = jax.make_jaxpr(infections)(0.0, state, [np.zeros(square) for _ in matrices])
    inputs = [_Trace(), *[_Trace(state=True)] * len(state)]
    inputs += [_Trace(matrices=frozenset({(name, False)})) for name in matrices]
    uses = {use for trace in _follow(traced.jaxpr, inputs) for use in trace.mixed}
    uses = {name: turned for name, turned in uses if (name, not turned) not in uses}

    @jax.jit
    def look(values: Mapping[str, Any]) -> Any:
        p, state = dynamics.parameters(model, values), dynamics.initial_state(model, values)
        used = {name: p[name].T if turned else p[name] for name, turned in uses.items()}
        return used, jnp.sum(jnp.stack(list(state.values())), axis=0)

    return look if uses else None


class _Trace(NamedTuple):
    """What a value is made from: matrices not yet applied, the state, a share of it, mixing."""

    matrices: frozenset[_Use] = frozenset()
    state: bool = False
    share: bool = False
    mixed: frozenset[_Use] = frozenset()


def _follow(jaxpr: Any, inputs: Sequence[_Trace]) -> list[_Trace]:
    """What each output of a jaxpr is made from."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Trace:
        return _Trace() if isinstance(atom, Literal) else known.get(atom, _Trace())

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            results = _follow(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_combined(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _keeps_matrix(equation: Any) -> bool:
    """Whether an operation only scales or adds matrices, so that its result is still one."""
    name = equation.primitive.name
    by_number = name == "div" and not equation.invars[1].aval.ndim
    return by_number or name in ("mul", "add", "select_n", "convert_element_type")


def _combined(equation: Any, operands: list[_Trace]) -> _Trace:
    name = equation.primitive.name
    matrices = frozenset().union(*(each.matrices for each in operands))
    mixed = frozenset().union(*(each.mixed for each in operands))
    share = any(each.share for each in operands)
    if name == "div" and operands[0].state and equation.invars[1].aval.ndim:
        share = True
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
    return _Trace(matrices, any(each.state for each in operands), share, mixed)
