"""`js.sobol`."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar, get_args

import numpy as np

from jaxseir.core import options as o
from jaxseir.core.calendar import Moment, Times
from jaxseir.core.errors import Code, InputError, SolveError, unknown_name, warn
from jaxseir.core.machine import check_memory
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.parts import Values
from jaxseir.runtime.batches import as_mapping
from jaxseir.runtime.clusters import cluster_map
from jaxseir.runtime.mapping import Arrays
from jaxseir.runtime.streaming import Worker, WorkerPool, check_cluster_options
from jaxseir.stats.draws import UnitPoints
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.global_sensitivity.estimators import REPLICATES, Design, Part, Span
from jaxseir.studies.global_sensitivity.options import (
    DEFAULT_METHODS,
    MOST_POINTS,
    POINTS,
    TOLERANCE,
    Method,
)
from jaxseir.studies.global_sensitivity.result import Indices, Sobol
from jaxseir.studies.global_sensitivity.subjects import FunctionSubject, ModelSubject, Subject

if TYPE_CHECKING:
    from distributed import Client

FIRST_POINTS = 2**12
PRCC_POINTS, MOST_PRCC_POINTS, DGSM_POINTS = 2**12, 2**16, 2**9

Total = TypeVar("Total")
_STEPS = {"sobol": Design.index_sums, "prcc": Design.sample, "dgsm": Design.gradient_sums}


@placing
def sobol(
    model: ModelLike | Callable[..., object],
    values: Values,
    measures: Texts = None,
    *,
    times: Times | None = None,
    methods: Texts = DEFAULT_METHODS,
    n: float | None = None,
    tolerance: float = TOLERANCE.default,
    seed: int | None = o.SEED.default,
    start: Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: o.SolverLike = o.SOLVER.default,
    max_steps: int | None = None,
    device: o.DeviceLike = None,
    backend: str = o.BACKEND.default,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: Progress = False,
) -> Sobol:
    """Share out the variance of measures, and of outputs over time, among uncertain values.

    The indices use Saltelli's and Jansen's estimators on 16 scrambles of Sobol's sequence, whose
    spread gives the intervals. The design doubles from 4,096 points, and warns if 524,288 are not
    enough; times with under 1% of an output's greatest variance do not count in that. PRCC takes
    4,096 runs, and DGSM 512. A point is left out if any of its runs fails, and if over half are,
    this raises. Where the infection dies out, an infected compartment's endemic level is 0.

    Args:
        model: A `Model`, anything that `load_model` takes, or a vectorised function of `values`.
        values: Independent distributions for what is uncertain, and numbers for what is fixed.
        measures: `"R0"`, `"endemic(I)"`, or measures of a run such as `"peak(I)"`. A bare output,
            such as `"I"`, is studied over time.
        times: The output times, which R0 and endemic levels do not need. Options not listed here
            are those of `ensemble`.
        methods: `"sobol"` for first-order and total indices, `"prcc"` for partial rank
            correlations, and `"dgsm"` for derivative-based bounds on the total indices.
        n: Points in the design, rounded up to a power of 2. For the indices, each takes two runs
            and one for each input. By default, points are added until `tolerance` is met.
        tolerance: The half-width wanted of the indices' 95% intervals.
    """
    options = o.SolveOptions.checked(rtol, atol, solver, max_steps, device=device, workers=workers)
    values, wanted = as_mapping(values), as_texts("measures", measures)
    methods, tolerance = as_texts("methods", methods, at_least_one=True), TOLERANCE.given(tolerance)
    if client is not None:
        check_cluster_options(options)
    if callable(model):
        subject = FunctionSubject(model, values, wanted)
        options = replace(options, workers=options.workers or 1)
    elif not wanted:
        message = "say what to study, such as 'R0', or 'peak(I)' with times"
        raise InputError(message, code=Code.MISSING, field="measures")
    else:
        subject = ModelSubject(load_model(model), values, wanted, times, start, options)
    _check(subject, methods)
    points = replace(POINTS, low=max(POINTS.low, 4 * len(subject.inputs))).check(n)
    points = points and 2 ** (points - 1).bit_length()
    runner = _Runner(subject, points, o.as_seed(seed), options, client)
    most = sum(runner.most_runs(method) for method in methods)
    found: Arrays = {}
    with tracking(progress, "sensitivity", most) as runner.advance, np.errstate(all="ignore"):
        found |= runner.bounds() if "dgsm" in methods else {}
        found |= runner.correlations() if "prcc" in methods else {}
        found |= runner.indices(tolerance) if "sobol" in methods else {}
        runner.advance(most)
    return runner.result(found)


def _check(subject: Subject, methods: Sequence[str]) -> None:
    if not subject.inputs:
        message = "nothing varies. Give a distribution, as in beta = 'uniform(0.2, 0.5)'"
        raise InputError(message, code=Code.MISSING, field="values")
    if unknown := set(methods).difference(get_args(Method)):
        raise unknown_name("method", min(unknown), get_args(Method), "methods")
    for name, each in subject.inputs.items() if "dgsm" in methods else ():
        if not each.continuous:
            message = f"dgsm needs continuous distributions, and that of {name!r} is not"
            raise InputError(message, code=Code.UNSUPPORTED, field="methods")


class _Runner:
    """Runs the design for each method, and keeps count of the runs and of their failures."""

    advance: Callable[[int], None]

    def __init__(
        self,
        subject: Subject,
        n: int | None,
        seed: int,
        options: o.SolveOptions,
        client: "Client | None",
    ) -> None:
        self.subject, self.n, self.seed = subject, n, seed
        self.client, self.device = client, options.device
        self.pool = pool = WorkerPool.on(self.device if client is None else "cpu", options.workers)
        self.inputs, self.cells = len(subject.inputs), sum(map(math.prod, subject.shapes.values()))
        self.points: dict[str, int] = {}
        self.runs = self.dropped = 0
        self.failures: Counter[str] = Counter()
        per_replicate = 8.0 * REPLICATES * self.cells * (self.inputs + 2)
        check_memory(per_replicate * 12 * pool.threads, f"indices of {self.cells:,} numbers")
        self.design = Design(subject, (n or MOST_POINTS) // REPLICATES, seed, *self._scales())

    def most_runs(self, method: str) -> int:
        return {
            "sobol": (self.n or MOST_POINTS) * (self.inputs + 2),
            "prcc": min(self.n or PRCC_POINTS, MOST_PRCC_POINTS),
            "dgsm": self.n or DGSM_POINTS,
        }[method]

    def indices(self, tolerance: float) -> Arrays:
        """Doubles the design until the intervals are narrow enough."""
        sums, done, points = np.zeros(()), 0, self.n or FIRST_POINTS
        while True:
            sums = self._through("sobol", done, points, np.add, sums)
            found = self.design.indices(sums)
            widest = self._widest(found)
            if self.n or widest <= tolerance:
                return found
            if points == MOST_POINTS:
                warn(
                    f"after {points:,} points the indices are good to {widest:.2g}, not to "
                    f"{tolerance:g}. A few extreme runs may hold most of the variance. "
                    "Give a larger n, or narrower distributions"
                )
                return found
            done, points = points, 2 * points

    def correlations(self) -> Arrays:
        points = self.most_runs("prcc")
        check_memory(48.0 * points * self.cells, f"the ranks of {points:,} runs")
        parts = self._through("prcc", 0, points, lambda a, b: [*a, b], [])
        return self.design.correlations(np.concatenate(parts, axis=1))

    def bounds(self) -> Arrays:
        points = self.most_runs("dgsm")
        return self.design.bounds(self._through("dgsm", 0, points, np.add, np.zeros(())))

    def result(self, found: Arrays) -> Sobol:
        subject, measures = self.subject, {}
        for name, cells in subject.cells.items():
            own = {
                k: v[..., cells] if subject.shapes[name] else v[..., cells.start]
                for k, v in found.items()
            }
            mean, sd = own.pop("mean")[()], own.pop("sd")[()]
            rows = {k: v.swapaxes(0, 1) if k.endswith("interval") else v for k, v in own.items()}
            fields = {k: dict(zip(subject.inputs, v, strict=True)) for k, v in rows.items()}
            measures[name] = Indices(mean, sd, **fields)
            if all(np.isnan(own[key]).all() for key in {"total", "prcc", "bound"} & set(own)):
                warn(f"{name} does not vary beyond rounding and the solver's error: no indices")
        study = Sobol(
            name=subject.name,
            times=subject.times,
            varied={name: str(each) for name, each in subject.inputs.items()},
            seed=self.seed,
            points=self.points,
            runs=self.runs,
            failed=self.failures.total(),
            failures=dict(self.failures.most_common()),
            dropped=self.dropped,
            measures=measures,
            start_date=subject.start_date,
        )
        if self.failures:
            warn(" ".join(study._notes()))
        return study

    def _scales(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre and a unit for each cell, from a few runs. They compile the program too."""
        u = UnitPoints(self.inputs, 64, self.seed).between(0, 64)
        runs = self.subject.values(self.subject.drawn(u), Worker(self.pool.devices[0]))
        solved = runs.numbers[:, runs.why == "ok"]
        if not solved.size:
            raise SolveError(f"none of the first 64 runs could be solved: {runs.why[0]}")
        centre = np.median(solved, axis=1)
        unit = np.abs(solved - centre[:, None]).max(1)
        return centre, np.where(unit > 0, unit, 1)

    def _through(
        self,
        method: str,
        done: int,
        points: int,
        join: Callable[[Total, np.ndarray], Total],
        total: Total,
    ) -> Total:
        """Joins to `total` what the method gives for the points from `done` to `points`."""
        runs = self.inputs + 2 if method == "sobol" else 1
        room = 2 * self.pool.chunk_size(16 * self.cells * (1 + self.inputs * (method == "dgsm")))
        size, last = max(min(room // runs, points // 4) // REPLICATES, 1), points // REPLICATES
        spans = [(at, min(at + size, last)) for at in range(done // REPLICATES, last, size)]

        def take(index: int, part: Part) -> None:
            nonlocal total
            total = join(total, part.numbers)
            count = (spans[index][1] - spans[index][0]) * REPLICATES
            self.failures += part.failures
            self.runs, self.dropped = self.runs + count * runs, self.dropped + part.dropped
            self.advance(count * runs)

        step, dropped = partial(_STEPS[method], self.design), self.dropped
        if self.client is None:
            self.pool.map(step, spans, take)
        else:
            cluster_map(self.client, _task, spans, (step, self.device), take)
        self.points[method] = points
        if self.dropped - dropped > (points - done) / 2:
            raise SolveError(
                "over half of the design holds a failed run, so its indices would mean little. "
                f"The commonest reason: {self.failures.most_common(1)[0][0]}"
            )
        return total

    def _widest(self, found: Arrays) -> float:
        """The largest half-width, but for times when an output has under 1% of its top variance."""
        half_width = np.maximum(*(found[f"{k}_interval"][1] - found[k] for k in ("first", "total")))
        sds = [found["sd"][cells] for cells in self.subject.cells.values()]
        matters = np.concatenate([sd >= sd.max() / 10 for sd in sds])
        return float(np.nan_to_num(half_width[:, matters]).max(initial=0))


def _task(span: Span, shared: tuple[Callable[[Span, Worker], Part], o.DeviceLike]) -> Part:
    step, device = shared
    return step(span, Worker(device))
