"""The delay from an event to its report, as the probabilities of whole steps."""

import math
import re
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.data.series.counts import Counts
from jaxseir.formats import constant
from jaxseir.formats.distributions import as_distribution
from jaxseir.stats.distributions import FAMILIES, Distribution
from jaxseir.stats.scales import Array

MAX_LAGS = 400
NAMED_LAGS = 100
"""The steps after which a delay with names in it is cut off."""

_NAME = re.compile(r"(?<=[(,=])\s*([^\W\d]\w*)\s*(?=[,)])")
_STAND_IN = 1e6 + 0.5


class Delay(NamedTuple):
    """A distribution whose arguments are numbers or names."""

    family: str
    arguments: tuple[float | str, ...]
    step: float

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(each for each in self.arguments if isinstance(each, str))

    def distribution(self, values: Mapping[str, Array]) -> Distribution:
        given = (values[each] if isinstance(each, str) else each for each in self.arguments)
        return Distribution(self.family, tuple(map(float, given)))

    def usual(self, name: str) -> tuple[float, float]:
        """The range in which to look for a name's value."""
        spread = self.arguments[1] == name
        if spread and self.family == "lognormal":
            return 0.2, 1.0
        return self.step, self.step * (7 if spread else 20)

    def probabilities(self, values: Mapping[str, Array], xp: ModuleType) -> Array:
        """Those of `_discretised`, on a last axis, by a quadrature that can be differentiated."""
        steps, weights = _nodes()
        a, b = (
            xp.asarray(values[each] if isinstance(each, str) else each)[..., None, None]
            for each in self.arguments
        )
        x = steps * self.step
        if self.family == "gamma":
            logs = ((a / b) ** 2 - 1) * np.log(x) - a / b**2 * x
        elif self.family == "lognormal":
            logs = -0.5 * ((np.log(x) - xp.log(a)) / b) ** 2 - np.log(x)
        else:
            logs = -0.5 * ((x - a) / b) ** 2
        mass = weights * xp.exp(logs - logs.max((-2, -1), keepdims=True))
        later, whole = (mass * (steps % 1)).sum(-1), mass.sum(-1)
        none = 0 * whole[..., :1]
        shared = xp.concatenate([whole - later, none], -1) + xp.concatenate([none, later], -1)
        return shared / whole.sum(-1, keepdims=True)


@in_field("delay")
def named_delay(delay: object, counts: Counts) -> Delay | None:
    """Text such as `"gamma(mean=lag, sd=2)"`. None if the delay has no name in it."""
    if not isinstance(delay, str) or len(delay) > 500:
        return None
    names = [name for name in dict.fromkeys(_NAME.findall(delay)) if not _is_constant(name)]
    if not names:
        return None
    stand_ins = {name: _STAND_IN + at for at, name in enumerate(names)}
    family = delay.partition("(")[0].strip()
    if family in FAMILIES and family not in ("gamma", "lognormal", "normal"):
        message = f"delay: only gamma, lognormal and normal may have a name in them, not {family}"
        raise InputError(message, code=Code.UNSUPPORTED)
    try:
        found = as_distribution(_NAME.sub(lambda m: str(stand_ins.get(m[1], m[0])), delay), "delay")
    except InputError as error:
        message = str(error)
        for name, number in stand_ins.items():
            message = message.replace(str(number), name)
        raise InputError(message, code=error.code) from None
    name_of = {number: name for name, number in stand_ins.items()}
    arguments = tuple(name_of.get(each, each) for each in found.arguments)
    if {*names} - {*arguments}:
        raise InputError(f"delay: a name must be a whole argument, unlike in {delay!r:.60}")
    return Delay(found.family, arguments, _step(counts))


@in_field("delay")
def lags_of(delay: object, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Lags and their probabilities."""
    if isinstance(delay, Mapping) and delay.keys() == {"lags", "chances"}:  # From a saved fit.
        return np.array(delay["lags"], float), np.array(delay["chances"], float)
    if delay is None:
        return np.zeros(1), np.ones(1)
    if named := named_delay(delay, counts):
        return named.step * np.arange(NAMED_LAGS + 1), np.full(NAMED_LAGS + 1, 1 / (NAMED_LAGS + 1))
    if isinstance(delay, str) or hasattr(delay, "ppf"):
        return _discretised(delay, _step(counts))
    try:
        numbers = np.array(delay, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not np.all(np.isfinite(numbers) & (numbers >= 0)):
        raise InputError(
            "delay must be a time of 0 or more, a distribution, or a list of probabilities, "
            f"not {delay!r:.40}"
        )
    if numbers.ndim == 0:
        return numbers[None], np.ones(1)
    if abs(numbers.sum() - 1) > 0.01 or len(numbers) > MAX_LAGS:
        raise InputError(
            f"delay: give at most {MAX_LAGS} probabilities that sum to 1. "
            f"These {len(numbers)} sum to {numbers.sum():g}"
        )
    return np.arange(len(numbers), dtype=float), numbers / numbers.sum()


def _discretised(delay: object, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Each delay is shared between the whole steps on either side, which keeps the mean."""
    quantiles = as_distribution(delay, "delay").ppf((np.arange(4000) + 0.5) / 4000) / step
    if np.mean(quantiles < 0) > 0.01 or not quantiles.max() < MAX_LAGS:
        raise InputError(f"delay: it must lie between 0 and {MAX_LAGS * step:g}")
    part, whole = np.modf(quantiles.clip(0))
    size, whole = int(whole.max()) + 2, whole.astype(int)
    probabilities = np.bincount(whole, 1 - part, size) + np.bincount(whole + 1, part, size)
    return step * np.arange(size), probabilities / probabilities.sum()


def _step(counts: Counts) -> float:
    return 1.0 if counts.dated else counts.spacing / math.ceil(counts.spacing)


def _is_constant(name: str) -> bool:
    try:
        constant(name, "delay")
    except InputError:
        return False
    return True


@cache
def _nodes() -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre's in each step. The first's crowd to 0, where a density may be infinite."""
    u, weights = np.polynomial.legendre.leggauss(12)
    u, weights = (u + 1) / 2, np.tile(weights, (NAMED_LAGS, 1))
    steps = np.arange(NAMED_LAGS)[:, None] + u
    steps[0], weights[0] = u**3, weights[0] * 3 * u**2
    return steps, weights
