"""A bootstrap particle filter over a model's own flows (Gordon, Salmond and Smith, 1993).

Particles are the members of one batch, for many sets of values at once. `solve` takes them from
one time to the next, and between times they are weighed and resampled here.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.machine import check_memory
from jaxseir.core.options import SolveOptions, Stochastic
from jaxseir.inference.filtering.particle_rows import DueRow, Schedule, Weighed, weigh
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.dynamics import as_values
from jaxseir.model.model import Model
from jaxseir.model.shapes import output_shape
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation import stochastic
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import START, carried, solve

TURNOVER = 0.02
"""By default, the share of any compartment that leaves it in one step."""
FAR = -20.0
"""A count whose log probability is below this, on average over particles, is out of their reach."""
_PARTICLES_AT_ONCE = 2**15


class Filtered(NamedTuple):
    """What each filter found. Rows are places in `ParticleFilter.rows`.

    Attributes:
        log_likelihood: Its exponential is unbiased. It is -inf where a particle failed, with the
            `status` and the `culprit` of the first, and very low where a filter collapsed.
        collapsed: The first row that no particle could give, or -1.
        fewest: The least effective number of particles, which was at the row `hardest`.
    """

    log_likelihood: np.ndarray
    collapsed: np.ndarray
    fewest: np.ndarray
    hardest: np.ndarray
    status: np.ndarray
    culprit: np.ndarray


class ParticleFilter:
    """A model with its data, and the length of a `step`.

    Particles also stop at the `stops`, and wherever `future` rows need them to.
    """

    def __init__(
        self, observed: Observed, step: float, future: Sequence[Rows] = (), stops: ArrayLike = ()
    ) -> None:
        self.observed, self.step, self.schedule = observed, step, Schedule(observed, future, stops)
        due = self.schedule.due
        self.rows = [row for place in sorted(due) for row in due[place] if row.seen]

    def run(
        self, members: Arrays, particles: int, rng: np.random.Generator, common: bool = False
    ) -> Filtered:
        """Filter each member. With `common`, all get the random numbers that one alone would."""
        count, size = max(map(len, members.values())), max(_PARTICLES_AT_ONCE // particles, 1)
        seed, parts = int(rng.integers(2**63)), []
        for first in range(0, count, size):
            part = {k: a if len(a) == 1 else a[first : first + size] for k, a in members.items()}
            own = np.random.default_rng([seed, 0 if common else first])
            parts.append(Swarm(self, part, particles, own, common=common).follow())
        return Filtered(*map(np.concatenate, zip(*parts, strict=True)))

    def words(self, place: int) -> str:
        """One of the `rows`, as a user would look for it."""
        rows, index, *_ = self.rows[place]
        values = ", ".join(f"{value:g}" for value in rows.y[index][:8] if np.isfinite(value))
        when = self.observed.clock.words(float(rows.ends[index]))
        return f"row {index + 1} of {rows.name!r} ({values or 'censored'} at {when})"


class Swarm:
    """The particles of some filters, filter after filter. `outputs` are more to follow.

    Attributes:
        weights: A row for each filter, which sums to 1.
        values: With a first axis that counts particles, or is 1.
        state: All that a solve needs to go on.
        latest: The outputs at the last time that was reached.
        extra: Whatever else a caller has each particle carry.
    """

    def __init__(
        self,
        plan: ParticleFilter,
        members: Arrays,
        particles: int,
        rng: np.random.Generator,
        outputs: Sequence[str] = (),
        common: bool = False,
    ) -> None:
        observed, schedule, count = plan.observed, plan.schedule, max(map(len, members.values()))
        self.plan, self.rng, self.model, self._common = plan, rng, observed.model, common
        self._outputs = tuple(dict.fromkeys((*observed.observer.outputs, *outputs)))
        size = count * particles
        shapes = {name: output_shape(self.model, name) for name in observed.observer.outputs}
        kept = schedule.window * sum(map(math.prod, shapes.values()))
        kept += sum(members[name][0].size for name in observed.model_keys if len(members[name]) > 1)
        check_memory(32.0 * size * (kept + len(members)), f"{size:,} particles")
        self._ring = {k: np.zeros((size, schedule.window, *shape)) for k, shape in shapes.items()}
        self.weights = np.full((count, particles), 1 / particles)
        self._index = np.arange(size) % (particles if common else size)
        self._filter = np.arange(size) // particles
        self.values = {k: a if len(a) == 1 else a[self._filter] for k, a in members.items()}
        save = observed.observer.save(schedule.grid, members[START])
        self._times = np.column_stack([save.start, save.times])
        batch = Batch((count,), {name: members[name] for name in observed.model_keys})
        levels = stochastic.initial_levels(self.model, batch)
        levels = {name: level[self._filter] for name, level in levels.items()}
        uniform = rng.random(particles if common else size)[self._index]
        self.state = as_values(self.model, stochastic.rounded_at_random(levels, uniform))
        self.latest, self.extra = Arrays(), Arrays()
        whole = (np.full(count, first) for first in (0.0, -1, np.inf, 0, 0, 0))
        self.found, self._rows_done = Filtered(*whole), 0

    def follow(self, on_row: Callable[[DueRow, Weighed], None] | None = None) -> Filtered:
        """Go through all the data."""
        for _ in self.places(on_row):
            pass
        return self.found

    def places(self, on_row: Callable[[DueRow, Weighed], None] | None = None) -> Iterator[int]:
        """Each place on the grid, once its rows are weighed. `on_row` sees every row first."""
        schedule = self.plan.schedule
        for place in range(schedule.last + 1):
            self._resample()
            self.advance(place)
            for row in schedule.due.get(place, ()):
                if row.seen or on_row:
                    weighed = self.compare(row)
                    if on_row:
                        on_row(row, weighed)
                    if row.seen:
                        self._reweigh(row, weighed)
            yield place

    def advance(self, place: int) -> None:
        """Take every particle on to a place on the grid, from the one before."""
        times = self._times[:, place : place + 2]
        times = times if len(times) == 1 else times[self._filter]
        own = {name: self.values[name] for name in self.plan.observed.model_keys}
        batch = Batch((len(self._index),), own | self.state | {stochastic.INDEX: self._index})
        save = Save(times[:, 1:], times[:, 0], self._outputs, resumed=place > 0)
        chance = Stochastic(int(self.rng.integers(2**63)), self.plan.step)
        solved = solve(self.model, batch, save, SolveOptions(stochastic=chance, fallback="never"))
        self.state, self.latest = carried(solved), {k: a[:, 0] for k, a in solved.outputs.items()}
        for name, ring in self._ring.items():
            ring[:, place % ring.shape[1]] = self.latest[name]
        if solved.status.any():
            found, failed = self.found, np.flatnonzero(solved.status)
            failed = failed[found.status[self._filter[failed]] == 0]
            at = self._filter[failed]
            found.status[at], found.culprit[at] = solved.status[failed], solved.culprit[failed]
            found.log_likelihood[at] = -np.inf

    def compare(self, row: DueRow) -> Weighed:
        return weigh(row.sensor, row.design, self._ring, self.values)

    def keep(self, index: np.ndarray) -> None:
        """Go on with these particles alone, of whatever filters, and with no more data."""
        self._take(index)
        self.values = {k: a if len(a) == 1 else a[index] for k, a in self.values.items()}
        self._filter, self._index = self._filter[index], np.arange(len(index))
        self.found.status[:] = 0

    def now(self) -> np.ndarray:
        """The model's time at the end of the data, for each particle."""
        return self._times[self._filter % len(self._times), self.plan.schedule.last + 1]

    def _reweigh(self, row: DueRow, weighed: Weighed) -> None:
        found, shape = self.found, self.weights.shape
        possible = weighed.possible.reshape(shape) & (self.weights > 0)
        density = np.where(
            self.weights > 0, np.fmax(weighed.log_density, -1e300).reshape(shape), -np.inf
        )
        top = density.max(1, keepdims=True)
        weights = self.weights * np.exp(density - top)
        total = weights.sum(1, keepdims=True)
        self.weights, gain = weights / total, (top + np.log(total))[:, 0]
        found.log_likelihood[:] += gain
        found.collapsed[(found.collapsed < 0) & ~possible.any(1)] = self._rows_done
        effective = effective_size(self.weights)
        effective[(gain < FAR * row.rows.y.shape[1]) & row.sensor.family.counts] = 0
        worse = effective < found.fewest
        found.fewest[worse], found.hardest[worse] = effective[worse], self._rows_done
        self._rows_done += 1

    def _resample(self) -> None:
        """Only the filters whose weights have grown uneven, since resampling adds noise."""
        count, particles = self.weights.shape
        uniform = self.rng.random(1 if self._common else count)
        uneven = effective_size(self.weights) < 0.8 * particles
        if uneven.any():
            index = systematic(self.weights, uniform)
            self._take(np.where(uneven[self._filter], index, np.arange(len(index))))
            self.weights[uneven] = 1 / particles

    def _take(self, index: np.ndarray) -> None:
        for arrays in (self.state, self.extra, self._ring):
            arrays |= {name: array.take(index, 0) for name, array in arrays.items()}


def systematic(weights: np.ndarray, uniform: np.ndarray, count: int | None = None) -> np.ndarray:
    """Systematic resampling of each row of `weights`, as places in the flattened array.

    Each row has one `uniform` number, and gives `count` places, by default as many as it has.
    """
    reached, size = weights.cumsum(1), int(count or weights.shape[1])
    reached = (reached / reached[:, -1:] * size + uniform[:, None]).astype(np.intp)
    return np.arange(weights.size).repeat(np.diff(np.minimum(reached, size), prepend=0).ravel())


def effective_size(weights: np.ndarray) -> np.ndarray:
    """Of weights that sum to 1 along their last axis."""
    return 1 / np.einsum("...i,...i", weights, weights)


def default_step(model: Model, batch: Batch, start: np.ndarray, spacing: float) -> float:
    """A whole share of the rows' `spacing`, from a thousandth to a tenth."""
    steps = spacing * stochastic.fastest_exit(model, batch, start) / TURNOVER
    return spacing / min(max(math.ceil(steps), 10), 1000)
