"""The values that a filter learns: their priors, their scales and their first draws."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.formats.distributions import as_distribution
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.layout import Shape
from jaxseir.model.spec import layout_of
from jaxseir.simulation.solve import START
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.families import Family
from jaxseir.stats.scales import Scales

WEEKDAY_PRIOR = Distribution("lognormal", (1.0, 0.3))
NOISE_PRIORS = {
    "negbin": Distribution("lognormal", (30.0, 1.2)),
    "betabinomial": Distribution("lognormal", (300.0, 2.0)),
    "lognormal": Distribution("lognormal", (0.2, 1.0)),
}


class Uncertain(NamedTuple):
    """A value with a prior, which each of its entries has by itself."""

    prior: Distribution
    shape: Shape
    low: float
    high: float

    def value(self, point: np.ndarray) -> np.ndarray:
        """As `scale` gives it, but several times as fast in the usual cases."""
        if self.low != 0:
            return self.scale.value(point)
        return np.exp(point) if self.high == math.inf else self.high / (1 + np.exp(-point))

    def points(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles of the part of the prior that is within bounds."""
        inside = self.within_bounds()
        return self.scale.point(inside[(levels * len(inside)).astype(int)])

    def within_bounds(self) -> np.ndarray:
        quantiles = self.prior.ppf((np.arange(20_000) + 0.5) / 20_000)
        return quantiles[(quantiles > self.low) & (quantiles < self.high)]

    @property
    def scale(self) -> Scales:
        # So large a size leaves a value with no bounds on its own, linear scale.
        size = 100 * np.abs(self.prior.ppf([0.1, 0.9])).max()
        return Scales(np.array(self.low), np.array(self.high), size)


class Noise(NamedTuple):
    """The values that a series' `dispersion` or `sd` may have, and their log prior."""

    sizes: np.ndarray
    log_prior: np.ndarray


@in_field("priors")
def priors_by_key(
    observed: Observed, more: Mapping[str, object], fixed: Container[str]
) -> dict[str, Distribution]:
    """The model's priors on what is not `fixed`, with `more` laid over them."""
    priors: dict[str, object] = {
        f"{rows.name}.weekday": WEEKDAY_PRIOR
        for rows in observed.rows
        if observed.clock.origin is not None and rows.spacing == 1 and not (rows.level or rows.of)
    }
    for name in sorted(observed.model.priors, key=lambda name: "." in name):
        priors |= dict.fromkeys(_keys_if_any(observed, name), observed.model.priors[name])
    priors = {key: prior for key, prior in priors.items() if key not in fixed}
    for key, prior in observed.by_key(more).items():
        if key == START or (key in fixed and prior is not None):
            what = "cannot have one" if key == START else "is also given a value. Give only one"
            raise InputError(
                f"{observed.name_of(key)!r} has a prior, but {what}", code=Code.CONFLICT
            )
        priors[key] = prior
    return {
        key: as_distribution(prior, observed.name_of(key))
        for key, prior in sorted(priors.items())
        if prior is not None
    }


@in_field("priors")
def as_uncertain(observed: Observed, key: str, prior: Distribution) -> Uncertain:
    layout = layout_of(observed.model)
    shape = layout.shapes.get(key, (7,) if key.endswith(".weekday") else ())
    low, high = layout.bounds.get(key, (0.0, 1.0 if key.endswith(".reporting") else math.inf))
    uncertain = Uncertain(prior, shape, max(low, prior.support[0]), min(high, prior.support[1]))
    if not prior.continuous or len(uncertain.within_bounds()) < 200:
        raise InputError(
            f"the prior of {observed.name_of(key)}, {prior}, has next to no density within its "
            f"bounds, {low:g} to {high:g}",
            code=Code.OUT_OF_RANGE,
        )
    return uncertain


def as_noise(family: Family, size: float | None, uncertain: Uncertain | None) -> Noise:
    if size is not None or family.dispersion is None:
        return Noise(np.array([size or 1.0]), np.zeros(1))
    if uncertain is None and family.name not in NOISE_PRIORS:  # It has the data's own units.
        return Noise(np.geomspace(1e-8, 1e8, 100), np.full(100, -math.log(100)))
    uncertain = uncertain or Uncertain(NOISE_PRIORS[family.name], (), 0.0, math.inf)
    scores = np.linspace(-3, 3, 9)
    sizes = uncertain.value(uncertain.points(special.ndtr(scores)))
    return Noise(sizes, special.log_softmax(-(scores**2) / 2))


def _keys_if_any(observed: Observed, name: str) -> list[str]:
    """A model's prior may be on a series, or on a kind of noise, that these data lack."""
    output, _, word = name.rpartition(".")
    names = [f"{rows.name}.{word}" for rows in observed.rows if rows.output == output] or [name]
    try:
        return [key for each in names for key in observed.keys(each)]
    except InputError:
        return []
