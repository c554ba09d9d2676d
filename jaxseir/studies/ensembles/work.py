"""What an ensemble computes for a chunk of members, and what it has gathered so far."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.model.layout import Shape
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.runtime.streaming import Worker
from jaxseir.simulation.outcomes import explain
from jaxseir.simulation.parts import part_of
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import Solved, solve
from jaxseir.stats.draws import UnitPoints
from jaxseir.stats.summaries import Moments, MomentTree, Sketch
from jaxseir.studies.ensembles.conditions import Condition
from jaxseir.studies.ensembles.sources import Chunk, Inputs
from jaxseir.studies.measures import Measure, Readings

KEPT_MEMBERS = 2**20
KEPT_CURVE_BYTES = 2**26
# A failure is one number, made of the scenario, the status and the value or the output at fault.
_FAILURES = (2**10, 2**8, 2**24)
_NOT_FINITE = 255


class Scenario(NamedTuple):
    name: str
    model: Model
    save: Save
    readings: Readings
    inputs: Inputs


class Key(NamedTuple):
    """A quantity of a scenario, or of its difference from the first."""

    scenario: int
    name: str
    difference: bool = False


@dataclass
class Summary:
    """The summary of a run of members. `columns` holds the rows of its blocks that are wanted."""

    size: int = 0
    tree: MomentTree = field(default_factory=MomentTree)
    failures: Counter[int] = field(default_factory=Counter)
    stiff: int = 0
    sketch: Sketch = field(default_factory=lambda: Sketch(0))
    columns: list[np.ndarray] = field(default_factory=list)

    def absorb(self, other: "Summary") -> None:
        """Take in the run that comes next."""
        for node in other.tree.nodes:
            self.tree.push(node)
        if other.sketch.sides:  # A chunk has none, as it is counted straight into ours.
            self.sketch.merge(other.sketch)
        self.size, self.stiff = self.size + other.size, self.stiff + other.stiff
        self.failures += other.failures
        self.columns += other.columns


@dataclass(eq=False)
class Work:
    """All that a worker needs. It lays out each member's numbers as one column of a block.

    From the top, the rows hold thresholds, curves, measures, varied values and the failure.
    Curves and measures are kept for each member if that is cheap, and are sketched if not.
    """

    scenarios: Sequence[Scenario]
    outputs: Sequence[str]
    measures: Sequence[Measure]
    thresholds: Sequence[Condition]
    times: np.ndarray
    options: SolveOptions
    n: int
    seed: int
    sampling: str
    streamed: bool

    def __post_init__(self) -> None:
        scenarios = self.scenarios
        self.labels = list(dict.fromkeys(d.label for each in scenarios for d in each.inputs.drawn))
        self.points = UnitPoints(len(self.labels), self.n, self.seed, self.sampling)
        self.shapes = curve_shapes(scenarios[0].model, self.outputs, len(self.times))
        self.views = [(at, False) for at in range(len(scenarios))]
        self.views += [(at, True) for at in range(1, len(scenarios))]
        signs = [Condition(str(measure), side, 0.0) for measure in self.measures for side in "<>"]
        self.conditions = {
            Key(at, str(threshold), difference): threshold
            for at, difference in self.views
            for threshold in (signs if difference else self.thresholds)
        }
        self._lay_out()

    def _lay_out(self) -> None:
        self.rows: dict[Key, slice] = {}
        self.height = 0

        def section(sizes: Mapping[Key, int]) -> int:
            for key, size in sizes.items():
                self.rows[key] = slice(self.height, self.height + size)
                self.height += size
            return self.height

        def in_each_view(names: Sequence[str]) -> dict[Key, int]:
            keys = [Key(at, name, difference) for at, difference in self.views for name in names]
            return {key: math.prod(self.shape(key.name)) for key in keys}

        # Each section ends on the row where the next begins.
        curves = section({k: math.prod(self.shape(t.name)) for k, t in self.conditions.items()})
        measures = section(in_each_view(list(self.shapes)))
        self.summed = section(in_each_view([str(measure) for measure in self.measures]))
        self.varied = [
            (at, name)
            for at, each in enumerate(self.scenarios)
            for name in [*(drawn.label for drawn in each.inputs.drawn), *each.inputs.listed]
            if name not in each.inputs.listed or not layout_of(each.model).shapes[name]
        ]
        self.height += len(self.varied) + 1
        self.first_kept = self.height if self.n > KEPT_MEMBERS else measures
        if self.n <= KEPT_MEMBERS and 8 * self.n * (measures - curves) <= KEPT_CURVE_BYTES:
            self.first_kept = curves
        self.sketched = slice(curves, min(self.first_kept, self.summed))
        self.first_sent = curves if self.streamed else self.first_kept
        self.leaf = 256 if self.height <= 2**15 else 32

    def shape(self, name: str) -> Shape:
        return self.shapes.get(name, ())

    def new_sketch(self) -> Sketch:
        return Sketch(self.sketched.stop - self.sketched.start)

    def batches(self, chunk: Chunk) -> Iterator[tuple[Scenario, Batch, Arrays]]:
        """Each scenario's batch, and its draws. A name has the same quantile in all of them."""
        u = dict(zip(self.labels, self.points.between(chunk.first, chunk.last), strict=True))
        for each in self.scenarios:
            draws = {d.label: d.distribution.ppf(u[d.label]) for d in each.inputs.drawn}
            yield each, each.inputs.batch(chunk, draws.values()), draws

    def solve(self, scenario: Scenario, batch: Batch, worker: Worker) -> Solved:
        options = worker.placed(self.options)
        return solve(scenario.model, batch, scenario.save, options, on_progress=worker.on_progress)

    def reduce(self, sketch: Sketch, chunk: Chunk, worker: Worker) -> Summary:
        """Solve a chunk, which begins on a leaf, and count it into `sketch`."""
        block, stiff = self._block(chunk, worker)
        ok = block[-1] == 0
        part = Summary(len(ok), failures=Counter(block[-1, ~ok].astype(int).tolist()), stiff=stiff)
        for first in range(0, len(ok), self.leaf):
            leaf = slice(first, first + self.leaf)
            good = _where(block[: self.summed, leaf], ok[leaf])
            part.tree.push(Moments.of(chunk.first + first, self.leaf, good))
        if ok.any():
            sketch.add(_where(block[self.sketched], ok))
        if self.first_sent < self.height:
            block[: self.summed, ~ok] = np.nan
            part.columns.append(block[self.first_sent :].copy())
        return part

    def explain(self, failure: float) -> str:
        if not failure:
            return "ok"
        at, status, culprit = map(int, np.unravel_index(int(failure), _FAILURES))
        if status == _NOT_FINITE:
            key = next(key for key, rows in self.rows.items() if rows.start <= culprit < rows.stop)
            at, message = key.scenario, f"{key.name!r} is NaN or infinite at some output time"
        else:
            message = explain(self.scenarios[at].model, status, culprit)
        return f"in {self.scenarios[at].name!r}, {message}" if len(self.scenarios) > 1 else message

    def _block(self, chunk: Chunk, worker: Worker) -> tuple[np.ndarray, int]:
        size = chunk.last - chunk.first
        block, stiff, varied = np.empty((self.height, size)), np.zeros(size, bool), []
        failure = block[-1]
        failure[:] = 0
        for at, (scenario, batch, draws) in enumerate(self.batches(chunk)):
            solved = self.solve(scenario, batch, worker)
            stiff |= solved.stiff
            for name, numbers in _with_sums(scenario.readings.of_batch(solved)):
                block[self.rows[Key(at, name)]] = numbers.reshape(len(numbers), -1).T
            causes = np.ravel_multi_index((at, solved.status, solved.culprit), _FAILURES)
            np.copyto(failure, causes, where=(failure == 0) & (solved.status != 0))
            varied.append(chunk.rows | draws)
        for row, (at, name) in enumerate(self.varied, self.summed):
            block[row] = varied[at][name]
        self._derive(block)
        finite = np.isfinite(block[: self.summed])
        new = (failure == 0) & ~finite.all(0)
        failure[new] = np.ravel_multi_index((0, _NOT_FINITE, finite[:, new].argmin(0)), _FAILURES)
        return block, int(np.sum(stiff & (failure == 0)))

    def _derive(self, block: np.ndarray) -> None:
        for key, rows in self.rows.items():
            if key.difference and key not in self.conditions:
                ours, base = self.rows[Key(key.scenario, key.name)], self.rows[Key(0, key.name)]
                with np.errstate(over="ignore", invalid="ignore"):
                    np.subtract(block[ours], block[base], out=block[rows])
        for key, threshold in self.conditions.items():
            watched = self.rows[key._replace(name=threshold.name)]
            block[self.rows[key]] = threshold.passed(block[watched])


def curve_shapes(model: Model, outputs: Sequence[str], times: int) -> dict[str, Shape]:
    """An output with groups comes with their sum, whose quantiles are not the sum of theirs."""
    shapes = {}
    for name in outputs:
        shape = part_of(model, name).shape(model)
        shapes[name] = (times, *shape)
        shapes |= {f"sum({name})": (times,)} if shape else {}
    return shapes


def _with_sums(quantities: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    for name, numbers in quantities.items():
        yield name, numbers
        if numbers.ndim > 2:
            yield f"sum({name})", numbers.reshape(*numbers.shape[:2], -1).sum(-1)


def _where(block: np.ndarray, ok: np.ndarray) -> np.ndarray:
    return block if ok.all() else block.compress(ok, axis=1)
