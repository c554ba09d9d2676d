"""The state-space model: what is uncertain, what drifts, and each member's values."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import as_seed
from jaxseir.inference.filtering import drift
from jaxseir.inference.filtering.ensemble import Members, strata, uncorrelated
from jaxseir.inference.filtering.options import (
    KALMAN_MEMBERS,
    MEMBERS,
    MEMBERS_EACH,
    METHOD,
    PARTICLES,
    STEP,
)
from jaxseir.inference.filtering.uncertain import as_noise, as_uncertain, priors_by_key
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.identity import delayed
from jaxseir.model.model import Model
from jaxseir.model.next_generation import entry_states
from jaxseir.model.spec import layout_of
from jaxseir.runtime.mapping import Arrays

GUESSED_RATE, GUESSED_SEED = 0.5, 2.0
"""With no priors at all, the sd of the logarithm of each drifting rate, and of each seed."""
MEMBER = ".member"
"""Among the values, it counts the members even if they all agree."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `track` that hold for every place and variant, checked."""

    drift: object
    start: object
    method: str
    members: int | None
    step: float | None
    seed: int

    @classmethod
    def checked(
        cls, drift: object, start: object, method: str, members: object, step: object, seed: object
    ) -> "Settings":
        sizes = MEMBERS.check(members), STEP.check(step)
        if step is not None and method == "kalman":
            message = "step is that of discrete counts, which the Kalman filter does not take"
            raise InputError(message, code=Code.CONFLICT, field="step")
        return cls(drift, start, METHOD.check(method), *sizes, as_seed(seed))


class StateSpace:
    """What the filters of one bank have in common.

    Attributes:
        model: The model, in which drifting formulas have a factor.
        candidates: The drifts that the data choose among.
        steady: How many of the last candidates pull back to an Rt near 1, and not to the guess.
        uncertain: The values with priors, by key.
        guessed: In place of priors, the sd of the logarithm of a factor on a value.
        size: The number of members of each filter.
    """

    def __init__(
        self,
        observed: Observed,
        priors: Mapping[str, object],
        given: Collection[str],
        sizes: Mapping[str, float],
        settings: Settings,
        discrete: bool,
    ) -> None:
        model, self.discrete, self.seed = observed.model, discrete, settings.seed
        if names := delayed(model):
            raise InputError(
                f"a track cannot follow the delay of {', '.join(names)}, since a filter does not "
                "revise the past. Use a compartment with `stages` in its place, or js.fit",
                code=Code.UNSUPPORTED,
                field="model",
            )
        self.step = settings.step or observed.spacing / max(10, 4 * observed.spacing)
        unit = observed.spacing if observed.clock.origin is None else max(observed.spacing, 7.0)
        self.candidates = drift.as_candidates(model, settings.drift, unit)
        self.drifting = tuple(self.candidates[0])
        self.model = drift.drifting(model, self.drifting)
        self.uncertain = {
            key: as_uncertain(observed, key, prior)
            for key, prior in priors_by_key(observed, priors, given).items()
        }
        self.noise = {}
        for rows in observed.rows:
            key = rows.family.dispersion_key(rows.name)
            own = sizes.get(key), self.uncertain.pop(key, None)
            self.noise[rows.name] = as_noise(rows.family, *own)
        self.guessed: dict[str, float] = {}
        if not self.uncertain.keys() & observed.model_keys.keys():
            self.guessed |= dict.fromkeys(self.drifting, GUESSED_RATE)
            self.guessed |= dict.fromkeys(model.infected, GUESSED_SEED)
        self.steady = 0
        if self.guessed and has_rt(model):
            self.candidates, self.steady = drift.with_steady(self.candidates, unit)
        learnt = layout_of(model).size() + len(self.drifting) + len(self.guessed)
        learnt += sum(math.prod(each.shape) for each in self.uncertain.values())
        enough = int(np.clip(MEMBERS_EACH * learnt, *KALMAN_MEMBERS))
        self.size = settings.members or (PARTICLES if discrete else enough)

    def generator(self, *purpose: int) -> np.random.Generator:
        """Draws depend on the seed and their purpose, and not on the place or on earlier draws."""
        return np.random.default_rng([self.seed, *purpose])

    def first_members(self, places: int) -> Members:
        rng, filters = self.generator(0), places * len(self.candidates)
        points = {k: u.points(strata(rng, self.size, u.shape)) for k, u in self.uncertain.items()}
        points |= {k: sd * special.ndtri(strata(rng, self.size)) for k, sd in self.guessed.items()}
        points = {key: np.repeat(point[None], filters, 0) for key, point in points.items()}
        deviations = dict.fromkeys(self.drifting, np.zeros((filters, self.size)))
        which = np.arange(filters)[:, None] % len(self.candidates)
        return self.drifted(Members({}, points, deviations, {}, {}), which, None, rng)

    def drifted(
        self,
        members: Members,
        which: np.ndarray,
        dt: float | None,
        rng: np.random.Generator,
        balanced: bool = True,
    ) -> Members:
        """The members `dt` later. `which` is the candidate of each filter, or of each member.

        `balanced` steps have no chance correlation with the members, for an update to find.
        """
        names = sorted(self.drifting)  # The draws must not hang on the order of a dict.
        if not names:
            return members
        count = members.deviations[names[0]].shape[1]
        noise = special.ndtri(strata(rng, count, (len(names),))).T[None]
        if balanced and not self.discrete:
            noise = uncorrelated(noise, members)
        deviations = {}
        for at, name in enumerate(names):
            keep, sd = drift.steps(self.candidates, name, dt)[:, which]
            deviations[name] = keep * members.deviations[name] + sd * noise[:, at]
        return members._replace(deviations=deviations)

    def series_values(self, fixed: Arrays, members: Members) -> Arrays:
        """Those of `values` that the observation model may read."""
        if all(key in layout_of(self.model).defaults for key in self.uncertain):
            return fixed
        return self.values(fixed, members)

    def values(self, fixed: Arrays, members: Members) -> Arrays:
        """Every value by key. The first axis counts the members of all filters, or is 1."""
        values, layout = dict(fixed), layout_of(self.model)
        for key, uncertain in self.uncertain.items():
            values[key] = uncertain.value(flat(members.points[key]))
        for name in dict.fromkeys([*self.guessed, *self.drifting]):
            level = members.points[name] if name in self.guessed else 0
            factor = np.exp(flat(level + members.deviations.get(name, 0)))
            if drift.factor_of(name) in layout.defaults:
                values[drift.factor_of(name)] = factor
            if name in values:
                low, high = layout.bounds[name]
                scaled = values[name] * factor.reshape(-1, *[1] * len(layout.shapes[name]))
                bounded = np.where(np.isinf(scaled), scaled, scaled.clip(low, high))
                values[name] = scaled if (low, high) == (0, math.inf) else bounded
        return values


def has_rt(model: Model) -> bool:
    return bool(model.infected and entry_states(model))


def flat(array: np.ndarray) -> np.ndarray:
    """With one axis for the members of all filters."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])
