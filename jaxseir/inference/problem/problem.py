"""What a fit was asked, checked and turned into arrays. Nothing here solves the model."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from jaxseir.core.errors import DataError
from jaxseir.core.options import SolveOptions
from jaxseir.core.placement import placement
from jaxseir.inference.observation.expected import Data, padded
from jaxseir.inference.options import RTOL, SMOOTHNESS
from jaxseir.inference.problem import priors
from jaxseir.inference.problem.bounds import scales_of
from jaxseir.inference.problem.density import LogDensity, filled
from jaxseir.inference.problem.observed import Observed as Observed
from jaxseir.inference.problem.smoothness import Smoothness
from jaxseir.inference.problem.unknowns import Setup, Unknowns
from jaxseir.model.identity import cache_key
from jaxseir.model.model import Model
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import check_options


class Problem(Unknowns):
    """A fit before it is solved.

    Attributes:
        scales: Each unknown's, between its bounds and within its prior's support. `natural`
            ignores what the user gave.
        priors: By entry of a point.
    """

    def __init__(self, model: Model, setup: Setup) -> None:
        self.options = SolveOptions.checked(RTOL.check(setup.rtol), solver=setup.solver)
        check_options(self.options)
        super().__init__(model, setup)
        self.placement = placement()
        self._bounded, self.natural = scales_of(self)
        self.smoothness = self._smoothness()
        self.priors = priors.of_setup(self)
        self.scales = priors.supported(self.priors, self._bounded, self.labels)
        self._check_enough_data()

    @property
    def density(self) -> LogDensity:
        return LogDensity(self.observer, self.unknowns, self.scales, self.smoothness, self.priors)

    @property
    def signature(self) -> Hashable:
        """Equal for problems that can be solved in one batch."""
        places = tuple((unknown.key, unknown.place) for unknown in self.unknowns)
        columns = tuple(rows.y.shape[1] for rows in self.rows)
        return cache_key(self.model), self.observer, places, tuple(self.fixed), columns

    def members(self, z: np.ndarray) -> Arrays:
        """Every value, with a first axis that counts points or is 1."""
        return {k: v[None] for k, v in self.fixed.items()} | self.filled(self.scales.value(z))

    def filled(self, x: np.ndarray) -> Arrays:
        """The values that have unknowns in them, for each row of `x`."""
        return filled(self.unknowns, {key: self.fixed[key][None] for key in self.free_keys}, x)

    def with_data(self, ys: Sequence[np.ndarray]) -> "Problem":
        """The same question of other values in the same rows."""
        other = copy(self)
        other.rows = [replace(rows, y=y) for rows, y in zip(self.rows, ys, strict=True)]
        designs = (d._replace(y=padded(y)) for d, y in zip(self.data.series, ys, strict=True))
        other.data = Data(self.data.grid, tuple(designs))
        return other

    def with_priors(self, more: object) -> "Problem":
        """The same question with these priors laid over its own. None takes one away."""
        other = copy(self)
        other.priors = priors.laid_over(self, self.priors, more)
        other.scales = priors.supported(other.priors, self._bounded, self.labels)
        return other

    def until(self, cut: float) -> "Problem":
        """The same question as it stood at `cut`, with the same signature."""
        other = self.with_data([np.where(r.ends[:, None] <= cut, r.y, np.nan) for r in self.rows])
        other.last, other.breaks, other.fixed = cut, dict(self.breaks), dict(self.fixed)
        for name, times in self.breaks.items():
            # Pieces that would not have been there are put off until after every row.
            unborn = (times >= cut) | (times > cut - self.lengths.get(name, 0) / 2)
            wait = 2 * (self.last - self.first) * unborn
            other.breaks[name] = times + wait
            other.fixed[f"{name}_times"] = self.fixed[f"{name}_times"] + wait
        return other

    def pieces_seen(self, name: str) -> list[int]:
        """The entries of a point for the pieces that begin before the last row."""
        return self.columns(f"{name}_pieces")[: 1 + np.sum(self.breaks[name] < self.last)]

    @property
    def needed(self) -> int:
        """How many unknowns rest on the data alone, with no prior and no piece before them."""
        later = {at for name in self.breaks for at in self.columns(f"{name}_pieces")[1:]}
        return len(self.unknowns) - len(later | self.priors.keys())

    def _check_enough_data(self) -> None:
        seen = sum(np.isfinite(rows.y).sum() for rows in self.rows)
        if seen < self.needed:
            message = f"{seen} observed values cannot determine {len(self.unknowns)} unknowns"
            raise DataError(message, field="data")
        if not self.priors and not any(np.any(np.abs(rows.y) > 0) for rows in self.rows):
            raise DataError("every observed value is 0, so there is nothing to fit", field="data")

    def _smoothness(self) -> Smoothness:
        sd = self.setup.smoothness
        sd = sd if sd == math.inf else SMOOTHNESS.given(sd)
        runs = [self.columns(f"{name}_pieces") for name in self.breaks]
        return Smoothness.of(runs, sd, self.natural)
