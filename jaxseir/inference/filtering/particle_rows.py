"""When each row of data falls due in a particle filter, and how a particle is compared with it."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxseir.inference.observation.expected import lay_out
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.observation.sensor import Design, Sensor
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.parts import State
from jaxseir.runtime.mapping import Arrays, map_members
from jaxseir.stats.families import FLOOR

_OUTPUT = ".output."


class DueRow(NamedTuple):
    """The row `number` of `rows`, which is the `series` at that place among those given.

    Its `design` reads a ring of a particle's latest outputs.
    """

    rows: Rows
    number: int
    series: int
    sensor: Sensor
    design: Design
    seen: bool


class Weighed(NamedTuple):
    """For each particle: the row's log density, whether it could give it at all, and its mean."""

    log_density: np.ndarray
    possible: np.ndarray
    mean: np.ndarray


class Schedule:
    """The times at which particles stop, and the rows that are `due` at each.

    Attributes:
        last: The place on the `grid` at which the data end. `future` rows are in `ahead`.
        window: How many of its latest outputs a particle keeps, for periods and delays.
    """

    def __init__(self, observed: Observed, future: Sequence[Rows], stops: ArrayLike) -> None:
        series = [*observed.rows, *future]
        grid, designs = lay_out(series, observed.clock, stops)
        self.grid, self._rounding = np.unique(grid), 1e-8 * observed.spacing
        sensors = {sensor.name: sensor for sensor in observed.observer.series}
        self.last = int(self.place(observed.last))
        found = []
        for at, (rows, design) in enumerate(zip(series, designs, strict=True)):
            ahead, seen = at >= len(observed.rows), np.asarray(rows.seen.any(1))
            for index, end in enumerate(self.place(rows.ends)):
                row = design.row(index)
                read = np.hstack([np.ravel(a) for a in (row.times, row.now) if a is not None])
                place = int(max(min(end, read.max()), self.last * ahead))
                due = DueRow(
                    rows,
                    index,
                    at - ahead * len(observed.rows),
                    sensors[rows.name],
                    row,
                    bool(seen[index]),
                )
                found.append((ahead, place, int(read.min()), due))
        self.window = 1 + max(place - first for _, place, first, _ in found)
        self.due, self.ahead = (defaultdict[int, list[DueRow]](list) for _ in range(2))
        for ahead, place, _, due in found:
            row = due.design
            now = None if row.now is None else row.now % self.window
            ringed = row._replace(times=row.times % self.window, now=now)
            (self.ahead if ahead else self.due)[place].append(due._replace(design=ringed))

    def place(self, times: np.ndarray | float) -> np.ndarray:
        """The last on the grid that is not after each time."""
        return np.searchsorted(self.grid, times + self._rounding, "right") - 1


def weigh(sensor: Sensor, design: Design, outputs: Arrays, values: Arrays) -> Weighed:
    """Compare each member's `outputs` with the rows of a `design`."""
    members = values | {_OUTPUT + name: outputs[name] for name in sensor.outputs}
    return Weighed(*map_members(partial(_weighed, sensor), members, design))


def _weighed(sensor: Sensor, member: State, design: Design) -> tuple[jax.Array, ...]:
    outputs = {name: member[_OUTPUT + name] for name in sensor.outputs}
    mean = sensor.expected(design, outputs, member)
    density = sensor.log_density(design, mean, member)
    # The floor under a mean keeps the density finite, so that a search can find its way back.
    impossible = (mean <= 2 * FLOOR) & (density < np.log(FLOOR) / 2) & (not sensor.family.signed)
    return density.sum(), jnp.isfinite(density).all() & ~impossible.any(), mean
