"""Which unknowns are shared between data sets, and which are pooled. Nothing here solves."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxseir.core.errors import Code, InputError, in_field, unknown_name
from jaxseir.formats.distributions import as_distribution
from jaxseir.inference.problem.density import LogDensity, Unknown
from jaxseir.inference.problem.others import Others
from jaxseir.inference.problem.priors import supported
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.problem.smoothness import Smoothness
from jaxseir.simulation.solve import START
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Scales

MAX_TIES = 100

Problems = Mapping[Hashable, Problem]


@dataclass(frozen=True, eq=False)
class Ties:
    """The unknowns that data sets have in common.

    The common point has an entry for each: its one value if it is shared, and otherwise the median
    of the data sets' values, whose logarithms are normal.

    Attributes:
        pooled: Whether each is pooled, as against shared.
        density: The scales and the priors of the common point.
        spread_priors: By entry of that point, for the standard deviation of the logarithms.
    """

    pooled: np.ndarray
    density: LogDensity
    spread_priors: dict[int, Distribution]

    @classmethod
    def of(
        cls,
        problems: Sequence[Problem],
        shared: Sequence[str],
        pooled: Sequence[str],
        spread_priors: Mapping[str, object],
    ) -> "Ties":
        """The problems' own priors on these unknowns become those of the common point."""
        problems = sorted(problems, key=lambda problem: -len(problem.unknowns))
        one, partly = _found(problems, shared, "shared"), _found(problems, pooled, "pooled")
        if both := [each.label for place, each in one.items() if place in partly]:
            message = f"{both[0]!r} is both shared and pooled. Choose one"
            raise InputError(message, code=Code.CONFLICT, field="pooled")
        unknowns, priors, bounds = (*one.values(), *partly.values()), {}, []
        if len(unknowns) > MAX_TIES:
            message = f"{len(unknowns):,} numbers are shared or pooled, and the limit is {MAX_TIES}"
            raise InputError(message, code=Code.TOO_LARGE, field="pooled")
        for tie, unknown in enumerate(unknowns):
            held = [(p, at) for p in problems if (at := _column(p, unknown)) is not None]
            bounds.append(_bounds(unknown, held, tie >= len(one)))
            if prior := held[0][0].priors.get(held[0][1]):
                priors[tie] = prior
        scales = Scales(*np.array(bounds).T)
        scales = supported(priors, scales, [each.label for each in unknowns])
        level = Smoothness.of([], np.inf, scales)
        density = LogDensity(problems[0].observer, unknowns, scales, level, priors)
        is_pooled = np.arange(len(unknowns)) >= len(one)
        return cls(is_pooled, density, _spread_priors(unknowns, is_pooled, spread_priors))

    @property
    def labels(self) -> list[str]:
        return [each.label for each in self.density.unknowns]

    @property
    def scales(self) -> Scales:
        return self.density.scales

    @property
    def names(self) -> tuple[list[str], list[str]]:
        """The labels of what is shared, and of what is pooled."""
        count = int(np.sum(~self.pooled))
        return self.labels[:count], self.labels[count:]

    @property
    def titles(self) -> list[str]:
        """What each entry of the common point is called."""
        shared, pooled = self.names
        return [*shared, *(f"median({label})" for label in pooled)]

    @property
    def priors(self) -> dict[str, Distribution]:
        """By title."""
        found = {self.titles[tie]: prior for tie, prior in self.density.priors.items()}
        return found | {f"sd({self.labels[tie]})": p for tie, p in self.spread_priors.items()}

    def columns(self, problem: Problem) -> dict[int, int]:
        """For each tie that a problem has, its entry in that problem's points."""
        found = enumerate(_column(problem, each) for each in self.density.unknowns)
        return {tie: at for tie, at in found if at is not None}

    def applied(self, problem: Problem) -> Problem:
        """Without priors of its own on the ties, and with the common bounds of what is shared."""
        ties, columns = np.array([*self.columns(problem).items()], int).reshape(-1, 2).T
        own = problem.with_priors(dict.fromkeys(problem.labels[at] for at in columns))
        low, high, _ = np.where(self.pooled[ties], own.scales.take(columns), self.scales.take(ties))
        others = Others(tuple(problem.labels[at] for at in columns), low, high)
        priors = {label: own.priors.get(at) for at, label in enumerate(problem.labels)}
        return problem.with_setup(priors=priors, others=others)


def as_names(names: object, field: str) -> list[str]:
    listed = names.split(",") if isinstance(names, str) else () if names is None else names
    if isinstance(listed, Mapping) or not isinstance(listed, Iterable):
        message = f"{field} must list estimated names, as in ['beta']"
        raise InputError(message, code=Code.WRONG_TYPE, field=field)
    return [str(name).strip() for name in listed]


def _found(
    problems: Sequence[Problem], names: Sequence[str], field: str
) -> dict[tuple[str, int], Unknown]:
    found = {}
    for name in names:
        unknowns = [each for problem in problems for each in _named(problem, name)]
        if not unknowns:
            known = dict.fromkeys(each.name for each in problems[0].unknowns)
            if name in problems[0].fixed or name in ("reporting", "background", "weekday", "start"):
                message = f"{name!r} is {field}, but is not estimated. Add it to estimate"
                raise InputError(message, code=Code.CONFLICT, field=field)
            raise unknown_name("estimated value", name, known, field)
        for each in unknowns:
            found.setdefault((each.key, each.place), each)
    return found


def _named(problem: Problem, name: str) -> list[Unknown]:
    """A data set may lack a series that others have."""
    try:
        return [problem.unknowns[at] for at in problem.find(name)]
    except KeyError:
        return []


def _column(problem: Problem, unknown: Unknown) -> int | None:
    columns = problem.columns(unknown.key)
    return next((at for at in columns if problem.unknowns[at].place == unknown.place), None)


def _bounds(unknown: Unknown, held: Sequence[tuple[Problem, int]], pooled: bool) -> list[float]:
    """The low, high and size of a tie's scale, from the problems that have it."""
    label, field, first = unknown.label, "pooled" if pooled else "shared", held[0][0]
    low, high, size = np.array([problem.scales.take(at) for problem, at in held]).T
    trouble = ""
    if any(held[0][1] in run for run, _ in first.runs):
        trouble = "it is in pieces"
    elif pooled and len(held) < 2:
        trouble = "that takes two data sets or more"
    elif pooled and (low.min() < 0 or unknown.key == START):
        trouble = "pooling is on the log scale, and it may be negative. Give it a lower bound of 0"
        trouble = "it is a time. Pool the seed instead" if unknown.key == START else trouble
    elif unknown.key == START and any(p.clock.origin != first.clock.origin for p, _ in held):
        trouble = "the data sets begin on different dates"
    elif not pooled and low.max() >= high.min():
        trouble = "its bounds in the data sets have nothing in common"
    if trouble:
        message = f"{label!r} cannot be {field}: {trouble}"
        raise InputError(message, code=Code.UNSUPPORTED, field=field)
    return [low.min(), high.max(), size[0]] if pooled else [low.max(), high.min(), size[0]]


@in_field("priors")
def _spread_priors(
    unknowns: Sequence[Unknown], pooled: np.ndarray, given: Mapping[str, object]
) -> dict[int, Distribution]:
    priors = {}
    for name, spec in given.items():
        ties = [
            tie
            for tie, (label, own, key, _) in enumerate(unknowns)
            if pooled[tie] and name in (label, own, key, key.rpartition(".")[2])
        ]
        if not ties:
            message = f"sd({name}) has a prior, but {name!r} is not pooled"
            raise InputError(message, code=Code.CONFLICT)
        if spec is not None:
            prior, label = as_distribution(spec, f"sd({name})"), [f"sd({name})"]
            supported({0: prior}, Scales(np.zeros(1), np.full(1, np.inf), np.ones(1)), label)
            priors |= dict.fromkeys(ties, prior)
    return priors
