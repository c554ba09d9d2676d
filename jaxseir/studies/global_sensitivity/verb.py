"""`js.sobol`."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxseir.analysis.arguments import as_seed
from jaxseir.core.errors import InputError, SolveError, unknown_name, warn
from jaxseir.core.machine import check_memory
from jaxseir.core.options import as_count
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import load_model
from jaxseir.runtime.batches import as_mapping
from jaxseir.runtime.clusters import cluster_map
from jaxseir.runtime.streaming import Worker, WorkerPool, check_cluster_options
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.draws import UnitPoints
from jaxseir.studies.global_sensitivity.estimators import REPLICATES, Design, Part
from jaxseir.studies.global_sensitivity.result import Indices, Sobol
from jaxseir.studies.global_sensitivity.subjects import FunctionSubject, ModelSubject, Subject
from jaxseir.studies.solving import Solving

METHODS = ("sobol", "prcc", "dgsm")
FIRST_POINTS, MOST_POINTS = 2**12, 2**19
PRCC_POINTS, MOST_PRCC_POINTS, DGSM_POINTS = 2**12, 2**16, 2**9


def sobol(
    model: Any,
    values: Any,
    measures: Texts = None,
    *,
    times: Any = None,
    methods: Texts = ("sobol", "prcc"),
    n: float | None = None,
    tolerance: float = 0.01,
    seed: int | None = 0,
    start: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int | None = None,
    device: Any = None,
    workers: int | None = None,
    client: Any = None,
    progress: Progress = False,
) -> Sobol:
    """Share out the variance of measures, and of outputs over time, among uncertain values.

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
    values, wanted = as_mapping(values), as_texts("measures", measures)
    methods = as_texts("methods", methods, at_least_one=True)
    if client is not None:
        check_cluster_options(device, workers)
    if callable(model):
        subject, workers = FunctionSubject(model, values, wanted), workers or 1
    elif not wanted:
        raise InputError("say what to study, such as 'R0', or 'peak(I)' with times")
    else:
        options = start, rtol, atol, solver, max_steps
        solving = None if times is None else Solving.checked(times, *options)
        subject = ModelSubject(load_model(model), values, wanted, solving)
    _check(subject, methods, tolerance)
    fewest = max(64, 4 * len(subject.inputs))
    points = None if n is None else 2 ** (as_count("n", n, fewest, 2**30) - 1).bit_length()
    pool = WorkerPool(device if client is None else "cpu", workers)
    cluster = None if client is None else (client, device)
    runner = _Runner(subject, points, as_seed(seed), pool, cluster)
    most = sum(runner.most_runs(method) for method in methods)
    found: dict[str, np.ndarray] = {}
    with tracking(progress, "sensitivity", most) as runner.advance, np.errstate(all="ignore"):
        found |= runner.bounds() if "dgsm" in methods else {}
        found |= runner.correlations() if "prcc" in methods else {}
        found |= runner.indices(tolerance) if "sobol" in methods else {}
        runner.advance(most)
    return runner.result(found)


def _check(subject: Subject, methods: Sequence[str], tolerance: Any) -> None:
    if not subject.inputs:
        raise InputError("nothing varies. Give a distribution, as in beta = 'uniform(0.2, 0.5)'")
    for method in methods:
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
    if not isinstance(tolerance, int | float) or not 0 < tolerance <= 1:
        raise InputError(f"tolerance must be above 0 and at most 1, not {tolerance!r:.40}")
    for name, each in subject.inputs.items() if "dgsm" in methods else ():
        if not each.continuous:
            raise InputError(f"dgsm needs continuous distributions, and that of {name!r} is not")


class _Runner:
    """Runs the design for each method, and keeps count of the runs and of their failures.

    `cluster` is a Dask client with the kind of device that its workers should use, or None.
    """

    advance: Callable[[int], None]

    def __init__(
        self, subject: Subject, n: int | None, seed: int, pool: WorkerPool, cluster: Any
    ) -> None:
        self.subject, self.n, self.seed = subject, n, seed
        self.pool, self.cluster = pool, cluster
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

    def indices(self, tolerance: float) -> dict[str, np.ndarray]:
        """Doubles the design until the intervals are narrow enough."""
        sums, done, points = np.zeros(()), 0, self.n or FIRST_POINTS
        while True:
            sums = self._through("sobol", Design.index_sums, done, points, np.add, sums)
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

    def correlations(self) -> dict[str, np.ndarray]:
        points = self.most_runs("prcc")
        check_memory(48.0 * points * self.cells, f"the ranks of {points:,} runs")
        parts = self._through("prcc", Design.sample, 0, points, lambda a, b: [*a, b], [])
        return self.design.correlations(np.concatenate(parts, axis=1))

    def bounds(self) -> dict[str, np.ndarray]:
        points = self.most_runs("dgsm")
        return self.design.bounds(self._through("dgsm", Design.gradient_sums, 0, points, np.add, 0))

    def result(self, found: dict[str, np.ndarray]) -> Sobol:
        subject, measures = self.subject, {}
        for name, cells in subject.cells.items():
            own = {
                k: v[..., cells] if subject.shapes[name] else v[..., cells.start]
                for k, v in found.items()
            }
            fields: dict[str, Any] = {key: own.pop(key)[()] for key in ("mean", "sd")}
            for key, array in own.items():
                by_input = np.swapaxes(array, 0, 1) if key.endswith("interval") else array
                fields[key] = dict(zip(subject.inputs, by_input, strict=True))
            measures[name] = Indices(**fields)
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
        self, method: str, step: Any, done: int, points: int, join: Any, total: Any
    ) -> Any:
        """Joins to `total` what `step` gives for the design's points from `done` to `points`."""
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

        dropped = self.dropped
        if self.cluster is None:
            self.pool.map(lambda span, worker: step(self.design, span, worker), spans, take)
        else:
            client, device = self.cluster
            cluster_map(client, _task, spans, (step, self.design, device), take)
        self.points[method] = points
        if self.dropped - dropped > (points - done) / 2:
            raise SolveError(
                "over half of the design holds a failed run, so its indices would mean little. "
                f"The commonest reason: {self.failures.most_common(1)[0][0]}"
            )
        return total

    def _widest(self, found: dict[str, np.ndarray]) -> float:
        """The largest half-width, but for times when an output has under 1% of its top variance."""
        half_width = np.maximum(*(found[f"{k}_interval"][1] - found[k] for k in ("first", "total")))
        sds = [found["sd"][cells] for cells in self.subject.cells.values()]
        matters = np.concatenate([sd >= sd.max() / 10 for sd in sds])
        return float(np.nan_to_num(half_width[:, matters]).max(initial=0))


def _task(span: tuple[int, int], shared: tuple[Any, Design, Any]) -> Part:
    step, design, device = shared
    return step(design, span, Worker(device))
