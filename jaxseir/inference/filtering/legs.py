"""Members carried through one leg by the model, and the rows that they then expect."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxseir.core.options import SolveOptions, Stochastic
from jaxseir.inference.filtering.ensemble import Members
from jaxseir.inference.filtering.schedule import Schedule
from jaxseir.inference.filtering.space import MEMBER, StateSpace, flat
from jaxseir.inference.problem.observed import Observed
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import RESUMED, Solved, solve

RTOL = 3e-3
"""A leg's error is then far below the noise of any data."""


class Advanced(NamedTuple):
    """`failed` marks members that were replaced. `lost` says why, if most of a filter's were."""

    members: Members
    failed: np.ndarray
    lost: dict[int, str]


@dataclass(frozen=True, eq=False)
class Legs:
    """`start` is the start of the whole run, on the data's clock."""

    space: StateSpace
    observed: Observed
    start: float
    outputs: tuple[str, ...]

    def model_time(self, times: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.asarray(self.observed.observer.save(np.asarray(times), self.start).times)

    def solved(
        self, members: Members, values: Arrays, times: np.ndarray, seed: int | None = None
    ) -> Solved:
        """From the first of `times`. With no `seed`, even discrete counts follow the ODE."""
        model, times = self.space.model, self.model_time(times)
        batch = {name: values[name] for name in layout_of(model).defaults}
        batch |= {RESUMED + k: flat(a) for k, a in (members.state | members.carried).items()}
        save = Save(times[1:], times[0], self.outputs, resumed=bool(members.state), brief=True)
        chance = Stochastic(seed, self.space.step) if self.space.discrete and seed else None
        count = len(values[MEMBER])
        return solve(model, Batch((count,), batch), save, SolveOptions(RTOL, stochastic=chance))

    def advanced(
        self,
        members: Members,
        values: Arrays,
        schedule: Schedule,
        leg: int,
        rng: np.random.Generator,
    ) -> Advanced:
        """A member that fails gives its place to a copy of one that has not."""
        times, size = schedule.times(leg), self._size(members)
        shape = len(values[MEMBER]) // size, size
        padding = times[-1:].repeat(schedule.width - len(times))
        padded = np.concatenate([[schedule.ends[max(leg - 1, 0)]], times, padding])
        found = self.solved(members, values, padded, int(rng.integers(1, 2**62)) if leg else None)
        state, outputs, carried = (
            {name: array.reshape(*shape, *array.shape[1:]) for name, array in arrays.items()}
            for arrays in (found.final, found.outputs, found.memory)
        )
        recent, failed = {}, found.status.reshape(shape) != 0
        for name, array in outputs.items():
            before = members.recent[name] if leg else array[:, :, :1].repeat(schedule.window, 2)
            both = np.concatenate([before[:, :, len(times) :], array[:, :, : len(times)]], 2)
            recent[name] = both[:, :, -schedule.window :]
            failed |= ~np.isfinite(array).reshape(*shape, -1).all(2)
        members = members._replace(state=state, recent=recent, carried=carried)
        if not failed.any():
            return Advanced(members, failed, {})
        lost, when = {}, self.observed.clock.words(times[-1])
        for at in np.flatnonzero(failed.mean(1) > 0.5).tolist():
            first = at * shape[1] + failed[at].argmax()
            status, culprit = int(found.status[first]), int(found.culprit[first])
            why = (
                explain(self.space.model, status, culprit) if status else "an output is not finite"
            )
            lost[at] = f"most members failed by {when}: {why}"
        return Advanced(members.chosen(_survivors(failed)), failed, lost)

    def expected(
        self, members: Members, values: Arrays, schedule: Schedule, leg: int
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each row that ends with the leg: its series, its number, and its means by column."""
        outputs = {name: flat(array) for name, array in members.recent.items()}
        sensors = {sensor.name: sensor for sensor in self.observed.observer.series}
        for at, row in schedule.due[leg]:
            sensor, design = sensors[schedule.series[at].name], schedule.row(at, row, leg)
            means = sensor.expected(design, outputs, values, batch=1)
            yield at, row, means.reshape(-1, self._size(members), means.shape[-1])

    def _size(self, members: Members) -> int:
        """A forecast may have more members than its filter."""
        return next((array.shape[1] for array in members.state.values()), self.space.size)


def _survivors(failed: np.ndarray) -> np.ndarray:
    """For each member its own place, or if it has failed, that of one that has not."""
    own, sound = np.arange(failed.shape[1]), np.argsort(failed, axis=1, kind="stable")
    turns = np.cumsum(failed, axis=1) % np.maximum((~failed).sum(1, keepdims=True), 1)
    return np.where(failed, np.take_along_axis(sound, turns, 1), own)
