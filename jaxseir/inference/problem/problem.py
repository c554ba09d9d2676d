"""What a fit was asked, checked and turned into arrays. Nothing here solves the model."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from jaxseir.core.errors import Code, DataError, InputError
from jaxseir.core.options import SolveOptions
from jaxseir.core.placement import placement
from jaxseir.inference.observation.delays import Delay
from jaxseir.inference.observation.expected import Data, lay_out, padded
from jaxseir.inference.observation.rows import COMPLETE, Rows
from jaxseir.inference.options import RTOL, SMOOTHNESS
from jaxseir.inference.problem import priors
from jaxseir.inference.problem.bounds import scales_of
from jaxseir.inference.problem.density import LogDensity, filled
from jaxseir.inference.problem.observed import Observed as Observed
from jaxseir.inference.problem.smoothness import Smoothness
from jaxseir.inference.problem.unknowns import Setup, Unknowns
from jaxseir.model.identity import cache_key
from jaxseir.model.model import Model
from jaxseir.runtime.batches import resolved
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import check_options
from jaxseir.stats.distributions import Distribution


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
        self._cut: tuple[float, np.ndarray | None, bool] | None = None
        self._bounded, self.natural = scales_of(self)
        self.smoothness = self._smoothness()
        if setup.others:
            own = self._bounded, self.smoothness
            self._bounded, self.smoothness = setup.others.joined_to(self.labels, *own)
        self.priors = priors.of_setup(self)
        self.scales = priors.supported(self.priors, self._bounded, self.labels)
        if not setup.others:
            self._check_enough_data()
        self._check_shares()

    @property
    def density(self) -> LogDensity:
        return LogDensity(self.observer, self.unknowns, self.scales, self.smoothness, self.priors)

    @property
    def signature(self) -> Hashable:
        """Equal for problems that can be solved in one batch."""
        places = tuple((unknown.key, unknown.place) for unknown in self.unknowns)
        columns = tuple(rows.y.shape[1] for rows in self.rows)
        priors = tuple(self.priors.items())
        return cache_key(self.model), self.observer, places, tuple(self.fixed), columns, priors

    def members(self, z: np.ndarray) -> Arrays:
        """Every value, with a first axis that counts points or is 1."""
        return {k: v[None] for k, v in self.fixed.items()} | self.filled(self.scales.value(z))

    def filled(self, x: np.ndarray) -> Arrays:
        """The values that have unknowns in them, for each row of `x`."""
        return filled(self.unknowns, {key: self.fixed[key][None] for key in self.free_keys}, x)

    def with_data(self, ys: Sequence[np.ndarray]) -> "Problem":
        """The same question of other values in the same rows. NaN is missing.

        Where values were censored, a new one that lies within the usual limits is censored too.
        """
        other, designs = copy(self), []
        other.rows = [rows.holding(y) for rows, y in zip(self.rows, ys, strict=True)]
        for design, rows in zip(self.data.series, other.rows, strict=True):
            if design.censored is not None and rows.censored is not None:
                design = design._replace(
                    censored=padded(rows.censored).reshape(design.censored.shape)
                )
            designs.append(design._replace(y=padded(rows.y)))
        other.data = Data(self.data.grid, tuple(designs))
        return other

    def with_priors(self, more: object) -> "Problem":
        """The same question with these priors laid over its own. None takes one away."""
        other = copy(self)
        other.priors = priors.laid_over(self, self.priors, more)
        other.scales = priors.supported(other.priors, self._bounded, self.labels)
        return other

    def with_setup(self, **changed: Any) -> "Problem":
        """The question posed again with the same unknowns, and at the same cut if it has one."""
        other = Problem(self.plain_model, replace(self.setup, **changed))
        if self._cut is None:
            return other
        cut, x, published = self._cut
        return other.until(cut, None if x is None else other.scales.inside(x, 1e-9), published)

    def until(self, cut: float, z: np.ndarray | None = None, published: bool = False) -> "Problem":
        """The same question as it stood at `cut`, with the same signature.

        Rows that were incomplete then are left out, unless the values are those `published` then.
        If the delay that decides this has names, their values come from the point `z`.
        """

        def put_off(times: np.ndarray, length: float) -> np.ndarray:
            """Pieces that would not have been there wait until after every row."""
            return 2 * (self.last - self.first) * ((times >= cut) | (times > cut - length / 2))

        other = copy(self)
        other._cut = cut, None if z is None else self.scales.value(z), published
        other.last, other.breaks, other.fixed = cut, dict(self.breaks), dict(self.fixed)
        for name, times in self.breaks.items():
            wait = put_off(times, self.lengths.get(name, 0))
            other.breaks[name] = times + wait
            other.fixed[f"{name}_times"] = self.fixed[f"{name}_times"] + wait
        other.rows = []
        for rows in self.rows:
            late = rows.ends > cut
            if rows.as_of is not None:
                rows = replace(rows, as_of=cut + max(rows.as_of - self.last, 0))
                late |= self.incomplete(rows, z) & (not published)
            if rows.breaks is not None:
                rows = replace(rows, breaks=rows.breaks + put_off(rows.breaks, 0))
            other.rows.append(rows.without(late))
        other.data = lay_out(other.rows, self.clock)
        return other

    def delay_at(self, delay: Delay, z: np.ndarray | None) -> Distribution:
        """With its names' values at the point `z`, or else as they are before the fit."""
        members = (
            {k: v[None] for k, v in self.fixed.items()} if z is None else self.members(z[None])
        )
        if any(np.isinf(members[name]).any() for name in delay.names):
            own = [name for name in delay.names if name in self.model_keys]
            members |= resolved(self.model, self.batch(members), own)
        return delay.distribution({name: members[name][0] for name in delay.names})

    def incomplete(self, rows: Rows, z: np.ndarray | None) -> np.ndarray:
        """Which rows are still short of their reports, with the delay as in `delay_at`."""
        if rows.as_of is None:
            return np.zeros(len(rows.ends), bool)
        wait = rows.lags[np.argmax(np.cumsum(rows.probabilities) >= COMPLETE)]
        if rows.delay is not None:
            wait = self.delay_at(rows.delay, z).ppf(COMPLETE)
        return rows.ends + wait > rows.as_of

    def pieces_seen(self, name: str) -> np.ndarray:
        """By piece and then group, the entries of a point for pieces that begin before the end."""
        key = f"{name}_pieces"
        columns = np.reshape(self.columns(key), self.fixed[key].shape)
        return columns[: 1 + np.sum(self.breaks[name] < self.last)]

    @property
    def needed(self) -> int:
        """How many unknowns rest on the data alone, with no prior and no piece before them."""
        later = {at for run, _ in self.runs for at in run[1:]}
        later |= {at for key in self.pytrees for at in self.columns(key)}
        return len(self.unknowns) - len(later | self.priors.keys())

    def _check_enough_data(self) -> None:
        seen = sum(rows.seen.sum() for rows in self.rows)
        if seen < self.needed:
            message = f"{seen} observed values cannot determine {len(self.unknowns)} unknowns"
            raise DataError(message, field="data")
        if not self.priors and not any(np.any(np.abs(rows.y) > 0) for rows in self.rows):
            raise DataError("every observed value is 0, so there is nothing to fit", field="data")

    def _check_shares(self) -> None:
        """A chance above 1 would be cut off at 1, and the fit would have nothing to go by."""
        for rows in self.rows:
            counted = rows.family.trials and rows.output not in self.model.definitions
            if counted and self.setup.series[rows.name].of is None:
                members = {key: value[None] for key, value in self.fixed.items()}
                if self.population(members, self.model.compartments) > 2 * rows.mix.shape[1]:
                    raise InputError(
                        f"{rows.output!r} counts people, so it is no chance of a positive. Say "
                        "what it is a share of, as in of='N'",
                        code=Code.MISSING,
                        field=f"data.{rows.name}",
                    )

    def _smoothness(self) -> Smoothness:
        sd = self.setup.smoothness
        sd = sd if sd == math.inf else SMOOTHNESS.given(sd)
        return Smoothness.of([run for run, _ in self.runs], sd, self.natural)
