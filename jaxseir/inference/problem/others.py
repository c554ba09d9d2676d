"""What the other data sets of a pooled fit say of one data set's unknowns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxseir.core.errors import Code, InputError
from jaxseir.inference.problem.smoothness import Smoothness
from jaxseir.stats.distributions import Distribution
from jaxseir.stats.scales import Scales

HALF_NORMAL = Distribution("normal", (0.0, 1.0))
"""The prior of a spread, which is positive, where one is needed and none is given."""
_OF_POOLED = re.compile(r"(median|sd)\((.+)\)")


def _none() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Others:
    """A normal term of the log density, which stands in for the rest of the hierarchy.

    With it a data set's own fit has the hierarchy's optimum, and carries its uncertainty. One with
    no `labels` only says that the data set need not determine its unknowns by itself.

    Attributes:
        labels: The shared and pooled unknowns, which keep between `low` and `high`.
        size: The term is in `arcsinh(x / size)`, or in `log(x)` where this is 0.
        origin: The optimum on that scale, where the cost has this `slope` and `precision`.
        priors: Each one's, or if it is pooled its median's, beside its `spread_priors`. Or None.
    """

    labels: tuple[str, ...] = ()
    low: np.ndarray = field(default_factory=_none)
    high: np.ndarray = field(default_factory=_none)
    size: np.ndarray = field(default_factory=_none)
    origin: np.ndarray = field(default_factory=_none)
    slope: np.ndarray = field(default_factory=_none)
    precision: np.ndarray = field(default_factory=_none)
    priors: tuple[Any, ...] = ()
    spread_priors: tuple[Any, ...] = ()

    @property
    def scales(self) -> Scales:
        low = np.where(self.size > 0, -np.inf, 0)
        return Scales(low, np.full(len(low), np.inf), np.where(self.size > 0, self.size, 1))

    def joined_to(
        self, labels: Sequence[str], bounds: Scales, own: Smoothness
    ) -> tuple[Scales, Smoothness]:
        """A problem's bounds and its normal term, with these."""
        at = [labels.index(label) for label in self.labels]

        def with_ours(theirs: np.ndarray, ours: np.ndarray | bool) -> np.ndarray:
            joined = theirs.copy()
            joined[np.ix_(*[at] * theirs.ndim)] = ours
            return joined

        bounds = Scales(
            with_ours(bounds.low, self.low), with_ours(bounds.high, self.high), bounds.size
        )
        if not self.precision.size:
            return bounds, own
        return bounds, own._replace(
            precision=with_ours(own.precision, self.precision),
            walk=Scales(*map(with_ours, own.walk, self.scales)),
            covered=with_ours(own.covered, True),
            origin=with_ours(own.origin, self.origin),
            slope=with_ours(own.slope, self.slope),
        )


def split_priors(priors: Any) -> tuple[Any, dict[str, object]]:
    """Those of values, where `median(beta)` is `beta`, and those of spreads, as in `sd(beta)`."""
    if not isinstance(priors, Mapping):
        return priors, {}
    values, spreads = {}, {}
    for name, prior in priors.items():
        found = _OF_POOLED.fullmatch(str(name))
        (spreads if found and found[1] == "sd" else values)[found[2] if found else name] = prior
    return values, spreads


def unsupported(what: str, why: str) -> InputError:
    return InputError(
        f"{what} cannot be made with shared or pooled values, {why}", code=Code.UNSUPPORTED
    )
