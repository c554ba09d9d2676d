"""Values that follow from the estimates, such as R0, and their intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxseir.analysis.reproduction.dormant import dormant
from jaxseir.analysis.reproduction.r0 import TROUBLES, r0_batch
from jaxseir.core.display import number
from jaxseir.core.errors import Error, InputError
from jaxseir.core.results import Summarised
from jaxseir.formats import expression
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.optimum import Optimum
from jaxseir.model import dynamics
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.next_generation import check_infections
from jaxseir.model.parts import Rate, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import map_batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import START

Quantity = str | Callable[[Mapping[str, np.ndarray]], object]
R0: Any = object()
"""The quantity R0, even where a model has a parameter of that name."""
_TIME = ".time"


@dataclass(frozen=True, repr=False)
class Derived(Summarised):
    """A value that follows from the estimates, with an interval by the delta method."""

    name: str
    estimate: float
    interval: tuple[float, float]
    level: float

    def summary(self) -> str:
        ends = " to ".join(number(end, 4) for end in self.interval)
        return f"{self.name} = {number(self.estimate, 4)} ({self.level:.0%}: {ends})"


def has_r0(problem: Problem) -> bool:
    try:
        check_infections(problem.model)
        dormant(problem.model)
    except Error:
        return False
    return True


def r0_of(problem: Problem, members: Arrays) -> tuple[np.ndarray, str]:
    """Each member's R0 at the start of the run, and any trouble with the first."""
    check_infections(problem.model)
    batch = problem.batch(members)
    start = 0.0 if problem.observer.dated else float(np.median(members[START]))
    numbers, status = r0_batch(problem.model, batch, start)
    return np.broadcast_to(numbers, batch.size), TROUBLES.get(status[0], "")


def evaluate(problem: Problem, quantity: Quantity, members: Arrays) -> np.ndarray:
    """A quantity for each member: `"R0"`, an expression, or a function of the values by name."""
    model, count = problem.model, max(map(len, members.values()))
    own, named = layout_of(model).defaults, {problem.name_of(k): a for k, a in members.items()}
    if quantity is R0:
        return r0_of(problem, members)[0]
    if callable(quantity):
        whole = {k: np.broadcast_to(a, (count, *a.shape[1:])) for k, a in named.items()}
        found = np.asarray(quantity(whole), float)
    elif quantity in named and quantity not in own:
        found = named[quantity]
    else:
        extra = {k: a for k, a in named.items() if k.isidentifier() and k not in own}
        if "R0" in str(quantity) and "R0" not in {*own, *model.definitions}:
            extra["R0"] = r0_of(problem, members)[0]
        if quantity == "R0" and "R0" in extra:
            return extra["R0"]
        start = 0 * members[START] if problem.observer.dated else members[START]
        found = formula_of(problem, quantity, members | extra, start, extra=tuple(extra))
    if found.ndim != 1 or len(found) not in (1, count):
        raise InputError("a derived value must be one number for each set of values")
    return np.broadcast_to(found, count)


def formula_of(
    problem: Problem, text: str, members: Arrays, t: np.ndarray, extra: tuple[str, ...] = ()
) -> np.ndarray:
    """An expression in the members' initial states, with the parameters before any change."""
    formula = expression(text, problem.model, what="the expression", extra=extra)
    batch = problem.batch(members | {_TIME: t}, _TIME, *extra)
    return np.asarray(map_batch(partial(_formula, formula, extra), problem.model, batch))


def _formula(
    formula: Rate, extra: tuple[str, ...], model: Model, values: Values, _: None
) -> jax.Array:
    t, own = jax.numpy.asarray(values[_TIME]), dynamics.parameters(model, values)
    now = dynamics.Instant(model, t, dynamics.initial_state(model, values), values)
    known = [*extra, *model.parameters, *(f"{name}(0)" for name in layout_of(model).defaults)]
    p = Names("parameter", (), lambda name: values[name] if name in extra else own[name], known)
    return jax.numpy.asarray(formula(t, now.y, p), float)


def derive(optimum: Optimum, quantity: Quantity, level: float) -> Derived:
    """The interval is symmetric in the logarithm if the value is positive."""
    z = optimum.point.z
    steps = 0.01 * np.minimum(optimum.sd, optimum.point.unit)
    points = np.concatenate([z[None], z + np.diag(steps), z - np.diag(steps)])
    found = evaluate(optimum.problem, quantity, optimum.problem.members(points))
    value, (above, below) = float(found[0]), found[1:].reshape(2, -1)
    with np.errstate(all="ignore"):
        gradient = np.where(steps > 0, (above - below) / (2 * steps), 0)
        (reach,) = optimum.small_sample.reach(gradient[None], level)
        half = reach * np.sqrt(max(gradient @ optimum.point.covariance @ gradient, 0))
        sides = np.array([-half, half])
        low, high = value * np.exp(sides / value) if value > 0 else value + sides
    name = quantity if isinstance(quantity, str) else getattr(quantity, "__name__", "value")
    return Derived(name, value, (float(low), float(high)), level)
