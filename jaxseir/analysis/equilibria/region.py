"""Where searches for equilibria, starts and counterexamples stay."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxseir.analysis.equilibria.populations import kinds_of_state
from jaxseir.analysis.equilibria.system import System
from jaxseir.core.errors import Code, InputError, in_field, unknown_name
from jaxseir.formats import expression
from jaxseir.model.layout import Shape
from jaxseir.model.parts import Quantity, Values
from jaxseir.model.values import as_numbers
from jaxseir.runtime.programs import precision


class Limit(NamedTuple):
    """`low <= sum(state[members]) <= high`."""

    label: str
    members: np.ndarray
    low: float
    high: float


class Region:
    """The limits that the call or the model states, and derived ones for all that they leave."""

    def __init__(self, system: System, given: Values | None = None) -> None:
        self.system, self.stated = system, []
        with in_field("model" if given is None else "region"):
            stated = system.model.region or {} if given is None else given
            if not isinstance(stated, Mapping):
                message = "region must map sums to limits, as in {'S + I': 1}"
                raise InputError(message, code=Code.WRONG_TYPE)
            for label, limit in stated.items():
                # A model's own formula, such as A/μ, can be infinite, 0 or 0/0 at some values.
                self.stated += _limits(system, label, limit, given is not None)
        for name, (low, high) in system.layout.bounds.items():
            if name in system.names and (math.isfinite(high) or low not in (0, -math.inf)):
                self.stated += _limits(system, name, (low, high), False)
        self.widen(np.zeros((0, len(system.indices))))

    def widen(self, states: np.ndarray) -> None:
        """Derive the limits that are missing, with room for these states."""
        system, left = self.system, np.ones(len(self.system.indices), bool)
        for limit in self.stated:
            left &= ~limit.members | (not math.isfinite(limit.high))
        rest = system.disease_free if system.settled else system.initial
        known = np.abs(np.vstack([system.initial, rest, states]))
        # What outgrows the population, such as a pathogen in water, gets a limit of its own.
        apart = left & (system.signed | (known.max(0) > system.size * (1 + 1e-9)))
        tops = np.maximum(2 * known.max(0), system.size)
        tops = np.minimum(tops, 1) if known.max() <= 1 else tops
        self.limits = list(self.stated)
        for at in np.flatnonzero(apart):
            members, low = np.arange(len(left)) == at, -tops[at] if system.signed[at] else 0.0
            self.limits.append(Limit(system.labels[at], members, low, tops[at]))
        kinds, left = kinds_of_state(system), left & ~apart
        for kind in dict.fromkeys(kinds[left]):
            members = left & (kinds == kind)
            label = "total" if members.all() else " + ".join(np.array(system.labels)[members])
            most = known[:, members].sum(1).max()
            # A pathogen may start from next to none, and no total holds it there.
            free = members.sum() < left.sum() and not system.laws[:, members].any()
            if not most or (free and (system.infected[members].all() or members.sum() == 1)):
                most = max(most, system.size)
            self.limits.append(Limit(label, members, 0.0, most))

    def describe(self) -> dict[str, tuple[float, float]]:
        return {limit.label: (float(limit.low), float(limit.high)) for limit in self.limits}

    def allows(self, states: np.ndarray) -> np.ndarray:
        """Which states meet the limits that were stated."""
        return _within(self.stated, states, 1e-9)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Up to `count` states with the model's conserved totals: half even, half near faces."""
        found = np.zeros((0, len(self.system.indices)))
        for _ in range(20):
            states = self.pull(self._draw(count, random))
            found = np.vstack([found, states[np.isfinite(states).all(1)]])
            if len(found) >= count:
                break
        if not len(found):
            raise InputError(
                "the region holds no state with the model's conserved totals. Widen it, or change "
                "the initial values",
                code=Code.CONFLICT,
                field="region",
            )
        return found[:count]

    def pull(self, states: np.ndarray) -> np.ndarray:
        """These states scaled into the region, or NaN for those that cannot be."""
        system, states = self.system, states.copy()
        for _, members, low, high in self.limits:
            total = states[:, members].sum(1, keepdims=True)
            states[:, members] *= np.clip(total, low, high) / np.where(total == 0, 1, total)
        states = system.onto_totals(states, system.laws @ system.initial)
        gaps = np.abs((states - system.initial) @ system.laws.T)
        good = _within(self.limits, states, 1e-12) & np.all(gaps <= 1e-9 * system.size, axis=1)
        return np.where(good[:, None], states, np.nan)

    def _draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        system = self.system
        shape = count, len(system.indices) + 1
        sparse = (random.random((count, 1)) < 0.5) & (random.random(shape) < 0.5)
        weights = random.exponential(size=shape) * 10 ** -(sparse * random.uniform(0, 6, shape))
        weights, slack = weights[:, :-1], weights[:, -1]
        floor, room = np.zeros(shape[1] - 1), np.full(weights.shape, np.inf)
        for _, members, low, _ in self.limits:
            if members.sum() == 1 and math.isfinite(low):
                floor[members] = low if floor[members] == 0 else np.maximum(floor[members], low)
        for _, members, low, high in self.limits:
            if math.isfinite(high):
                below, total = floor[members].sum(), weights[:, members].sum(1)
                low = max(low, below)
                wanted = low - below + (high - low) * total / (total + slack)
                room[:, members] = np.minimum(room[:, members], (wanted / total)[:, None])
        return floor + weights * room


def _within(limits: list[Limit], states: np.ndarray, rounding: float) -> np.ndarray:
    inside = np.ones(len(states), bool)
    for _, members, low, high in limits:
        total, magnitude = states[:, members].sum(1), np.abs(states[:, members]).sum(1)
        inside &= (total >= low - rounding * magnitude) & (total <= high + rounding * magnitude)
    return inside


def _limits(system: System, label: str, limit: Quantity, strict: bool) -> list[Limit]:
    """A limit for each group."""
    model, layout = system.model, system.layout
    whole = label == "total" and label not in model.compartments
    names = list(model.compartments) if whole else [part.strip() for part in label.split("+")]
    for name in names:
        if name not in model.compartments:
            raise unknown_name("compartment in the region", name, [*model.compartments, "total"])
    members = layout.mask(system.names, layout.states_of(names))
    low, high = limit if isinstance(limit, list | tuple) and len(limit) == 2 else (0.0, limit)
    lows = _numbers(system, label, 0.0 if low is None else low, layout.shapes[names[0]])
    highs = _numbers(system, label, math.inf if high is None else high, layout.shapes[names[0]])
    usable = (lows <= highs) & ((highs != 0) | (lows < 0))
    if strict and not usable.all():
        raise InputError(f"the region's limits on {label!r} leave no room", code=Code.OUT_OF_RANGE)
    return [
        Limit(label + group, members & (system.groups == group), lows[at], highs[at])
        for at, group in enumerate(system.groups_of(names[0]))
        if usable[at] and members.any() and (math.isfinite(highs[at]) or lows[at] != 0)
    ]


def _numbers(system: System, label: str, quantity: Quantity, shape: Shape) -> np.ndarray:
    model, what = system.model, f"the region's limit on {label!r}"
    with precision(), np.errstate(all="ignore"):
        if isinstance(quantity, str):
            start = system.as_values(system.initial, 0.0)
            quantity = expression(quantity, model, what=what)(system.at, start, system.p)
        elif callable(quantity):
            quantity = quantity(system.p)
    numbers = as_numbers(what, quantity, model.groups)
    try:
        return np.broadcast_to(numbers, shape).ravel()
    except ValueError:
        message = f"{what} must be a number, or a pair (low, high)"
        raise InputError(message, code=Code.WRONG_SHAPE) from None
