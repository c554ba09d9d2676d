"""What a model's equations read."""

from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxseir.core.cache import Cache
from jaxseir.model.dynamics import AT_REST, Instant
from jaxseir.model.identity import fingerprint
from jaxseir.model.jaxprs import SMOOTH, equations, operation, walk
from jaxseir.model.spec import ModelSpec, layout_of
from jaxseir.model.transforms import template
from jaxseir.model.vanishing import vanishing

# No state has such a name.
_TIME, _WAVE, _ROUNDED, _COMPARED = ".time", ".wave", ".rounded", ".compared"
_WAVES = frozenset({"sin", "cos", "rem"})
_ROUNDINGS = frozenset({"floor", "ceil", "round", "rem", "sign"})
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "sign"})


class Dependence(NamedTuple):
    """Whether the field reads the time, a wave in time, and a rounded state; and its states.

    With nobody infected, `may_infect` says that its form does not rule out new cases, and
    `branches` that it is on the edge of a branch, as `r if I > 0 else 0` is. `may_carry` says that
    such cases are not imported, but need more than the first uninfected compartment. With
    `thresholds`, a rate jumps where the state passes one.
    """

    timed: bool
    seasonal: bool
    rounds_state: bool
    states: frozenset[str]
    may_infect: bool
    branches: bool
    may_carry: bool
    thresholds: bool


_known: Cache[Dependence] = Cache(64)


def dependence(model: ModelSpec) -> Dependence:
    return _known.get(fingerprint(model), lambda: _read(template(model)))


def _read(model: ModelSpec) -> Dependence:
    layout = layout_of(model)

    def derivative(t: jax.Array, *levels: jax.Array) -> list[jax.Array]:
        state = dict(zip(layout.states, levels, strict=True))
        rested = Instant(model, t, state, {}, AT_REST)
        # The field reads whatever sets off a change.
        on = {k: rested.holds(each.when) for k, each in enumerate(model.changes) if each.when}
        now = Instant(model, t, state, {}, AT_REST._replace(in_force=on))
        return [now.derivative[name] for name in layout.states]

    kind = jax.dtypes.canonicalize_dtype(float)
    levels = [jax.ShapeDtypeStruct(layout.shapes[name], kind) for name in layout.states]
    jaxpr = jax.make_jaxpr(derivative)(jax.ShapeDtypeStruct((), kind), *levels)
    inputs = [frozenset({name}) for name in (_TIME, *layout.states)]
    found = walk(jaxpr, inputs, _sources, lambda _: frozenset(), _is_not_smooth)
    read = frozenset[str]().union(*found)
    infected = [name in layout.states_of(model.infected) for name in layout.states]
    free = vanishing(jaxpr, [False, *infected])
    first = layout.states_of([k for k in model.compartments if k not in model.infected][:1])
    alone = vanishing(jaxpr, [False, *(name not in first for name in layout.states)])
    may_infect, imports = (
        any(flag and not each.zero for flag, each in zip(infected, slopes, strict=True))
        for slopes in (free, alone)
    )
    return Dependence(
        _TIME in read,
        _WAVE in read,
        _ROUNDED in read,
        read & {*layout.states},
        may_infect,
        any(each.branches for each in free),
        may_infect and not imports,
        _COMPARED in read,
    )


def _is_not_smooth(equation: JaxprEqn, _: object = None) -> bool:
    return operation(equation) != SMOOTH


def _sources(equation: JaxprEqn, operands: list[frozenset[str]]) -> list[frozenset[str]]:
    sources = frozenset[str]().union(*operands)
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each, _ in equations(jaxpr))
    names = {each.primitive.name for each in (equation, *inner)}
    if _TIME in sources and names & _WAVES:
        sources |= {_WAVE}
    if sources - {_TIME, _WAVE} and names & _ROUNDINGS:
        sources |= {_ROUNDED}
    if sources - {_TIME, _WAVE} and names & _COMPARISONS and _is_not_smooth(equation):
        sources |= {_COMPARED}
    return [sources] * len(equation.outvars)
