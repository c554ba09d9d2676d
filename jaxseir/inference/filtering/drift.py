"""Which rates drift, by how much, and the model in which they can."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product

import jax
import numpy as np

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.model.checks import check_drift
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Drift, Hidden, Rate, Time
from jaxseir.model.spec import unchecked
from jaxseir.model.tidying import as_drift
from jaxseir.model.transforms import derived
from jaxseir.stats.drift import transition

Drifts = dict[str, Drift]

SDS = (0.01, 0.03, 0.07, 0.15, 0.3)
HALF_LIVES = (2, 16)
"""What the data choose among. The unit of time is a row, or with dates a week at least."""
STEADY_RT, STEADY_SD, STEADY_LIVES = 1.1, 0.1, (2, 8)
"""With no priors, the data may also choose a pull back to where the epidemic grows only slowly.

A level that is learnt during a rise is that of the rise, and forecasts from it overshoot the peak.
"""


@in_field("drift")
def as_candidates(model: Model, given: object, unit: float) -> tuple[Drifts, ...]:
    """Every drift that is left open: just one, if each rate has its `sd`."""
    if given is None and not model.drift:
        if "beta" not in {*model.parameters, *model.definitions}:
            raise InputError(
                f"{model.name} has no [drift] and no beta, so say which rate changes over time, "
                f"as in drift={next(iter(model.parameters), 'rate')!r}. For none, give drift={{}}",
                code=Code.MISSING,
            )
        given = "beta"
    if given is None or isinstance(given, Mapping):
        drifts = _checked(model, model.drift if given is None else given)
        if all(each.sd is not None for each in drifts.values()):
            return (drifts,)
        return tuple(
            {k: replace(d, sd=sd, per=unit) if d.sd is None else d for k, d in drifts.items()}
            for sd in SDS
        )
    if not isinstance(given, Iterable):
        message = f"drift must be a name, several, or a table for each, not {given!r:.40}"
        raise InputError(message, code=Code.WRONG_TYPE)
    names = [given] if isinstance(given, str) else given
    names = _checked(model, dict.fromkeys(names, Drift()))
    pairs = product(SDS, HALF_LIVES) if names else [(0.0, 1.0)]
    return tuple(dict.fromkeys(names, Drift(sd, unit, life * unit)) for sd, life in pairs)


def with_steady(candidates: tuple[Drifts, ...], unit: float) -> tuple[tuple[Drifts, ...], int]:
    """If one rate's drift is wholly open, some candidates pull it to `STEADY_RT`. They are last."""
    if len(candidates) < len(SDS) * len(HALF_LIVES) or len(candidates[0]) > 1:
        return candidates, 0
    (name,), pairs = candidates[0], product(SDS[2:], STEADY_LIVES)
    steady = [{name: Drift(sd, unit, life * unit)} for sd, life in pairs]
    slow = [each for each in candidates if each[name].half_life == HALF_LIVES[-1] * unit]
    return (*slow, *steady), len(steady)


def steps(candidates: Iterable[Drifts], name: str, dt: float | None) -> np.ndarray:
    """For each candidate, the share of a deviation that outlasts `dt`, and the sd that joins it.

    Without `dt` the deviation is a first one: the stationary one, or a plain walk's single step.
    """
    found = []
    for drift in (each[name] for each in candidates):
        settled = math.inf if drift.half_life else drift.per
        life = drift.half_life or math.inf
        found.append(transition(drift.sd or 0.0, drift.per, life, settled if dt is None else dt))
    return np.array(found).T


def factor_of(name: str) -> str:
    """The parameter that multiplies a drifting formula. A plain number is multiplied as given."""
    return f"the drift of {name}"


def drifting(model: Model, names: Iterable[str]) -> Model:
    formulas = [k for k in names if k in model.definitions or callable(model.parameters[k])]

    def make() -> Model:
        parameters, definitions = dict(model.parameters), dict(model.definitions)
        for name in formulas:
            parameters[Hidden(factor := factor_of(name))] = np.ones(())
            if name in definitions:
                definitions[name] = _ScaledDefinition(definitions[name], factor)
            else:
                parameters[name] = _ScaledParameter(parameters[name], factor)
        return unchecked(model, parameters=parameters, definitions=definitions)

    return derived(model, ("drifting", *formulas), make) if formulas else model


def _checked(model: Model, drifts: Mapping[str, object]) -> Drifts:
    for name in drifts:
        check_drift(model, name)
    return {name: as_drift(name, each) for name, each in drifts.items()}


@dataclass(frozen=True)
class _ScaledParameter:
    formula: Callable[[Names], jax.Array]
    factor: str

    def __call__(self, p: Names) -> jax.Array:
        return self.formula(p) * p[self.factor]


@dataclass(frozen=True)
class _ScaledDefinition:
    formula: Rate
    factor: str

    def __call__(self, t: Time, y: Names, p: Names) -> jax.Array:
        return self.formula(t, y, p) * p[self.factor]
