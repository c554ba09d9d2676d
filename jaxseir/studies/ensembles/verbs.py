"""`js.ensemble` and `js.compare`."""

import os
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

from jaxseir.analysis.arguments import as_seed
from jaxseir.core.errors import InputError, unknown_name
from jaxseir.core.options import as_count
from jaxseir.core.progress import Progress
from jaxseir.formats import load_model
from jaxseir.model.model import Model
from jaxseir.model.transforms import lifted
from jaxseir.runtime.batches import as_mapping, check_float32
from jaxseir.simulation.saving import as_outputs
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.ensembles.checkpoints import Checkpoint
from jaxseir.studies.ensembles.comparison import Comparison
from jaxseir.studies.ensembles.conditions import Condition
from jaxseir.studies.ensembles.fits import FitSource, is_fit
from jaxseir.studies.ensembles.gathering import gather
from jaxseir.studies.ensembles.members import MemberFile
from jaxseir.studies.ensembles.result import LEVELS, Ensemble, as_levels
from jaxseir.studies.ensembles.running import Placement, run
from jaxseir.studies.ensembles.sources import Source
from jaxseir.studies.ensembles.work import Chunk, Scenario, Work, curve_shapes
from jaxseir.studies.measures import Measure, as_measures, is_measure, measuring_plan
from jaxseir.studies.solving import Solving

BASELINE = "baseline"
MAX_SCENARIOS = 100

File = str | os.PathLike[str] | None


def ensemble(
    model: Any,
    values: Any = None,
    *,
    times: Any,
    n: float | None = None,
    grid: Mapping[str, Any] | None = None,
    table: Any = None,
    fit: Any = None,
    outputs: Texts = None,
    measures: Texts = None,
    thresholds: Texts = None,
    quantiles: Iterable[float] | None = None,
    sampling: str = "sobol",
    seed: int | None = 0,
    members: File = None,
    checkpoint: File = None,
    start: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: Any = "auto",
    max_steps: int | None = None,
    dtype: Any = "float64",
    device: Any = None,
    workers: int | None = None,
    chunk_size: int | None = None,
    client: Any = None,
    progress: Progress = False,
) -> Ensemble:
    """Solve any number of members in bounded memory, and summarise them.

    One seed gives one answer, whatever `chunk_size`, `workers` and `client` are. Members that
    fail are counted and left out, with a warning. Options not listed here are `simulate`'s.

    Args:
        model: A `Model`, or anything that `load_model` takes. A fit stands for its model too.
        values: Numbers, distributions such as `"uniform(0.2, 0.5)"`, and batches; or a fit.
        n: The number of members: by default all that are listed, or else 1,024.
        grid: A list for each name. Every combination is run.
        table: A row for each member: a data frame, columns, rows, or a CSV or Parquet file.
        fit: A fit, a posterior or a bootstrap, to give the values that are not given here.
        outputs: What to give bands for, by default all compartments. It may be empty.
        measures: Numbers for each member, such as `"peak(I)"` and `"total(onset)"`.
        thresholds: Chances to count exactly, such as `"peak(I) > 300"`.
        quantiles: Levels to store and tabulate beside the usual ones.
        sampling: `"sobol"` for scrambled Sobol points, or `"random"`.
        seed: The seed of the draws.
        members: A Parquet file to stream every member to.
        checkpoint: A file to save progress in, and to go on from if it exists.
        workers: Threads, by default one for each core.
        chunk_size: Members to solve at a time, by default set from the device's memory.
        client: A Dask client, to spread the work over its workers.
    """
    return _run(SimpleNamespace(**locals()), {})[0]


def compare(
    model: Any, values: Any = None, *, scenarios: Mapping[str, Any], times: Any, **options: Any
) -> Comparison:
    """Run scenarios beside a baseline on the same draws, and summarise the paired differences.

    Args:
        model: The baseline, as for `ensemble`.
        values: What all scenarios share. Each takes the names that its model has.
        scenarios: For each name, the values that differ, a model, or a pair of a model and values.
        options: Those of `ensemble`.
    """
    if not isinstance(scenarios, Mapping) or not 0 < len(scenarios) <= MAX_SCENARIOS:
        raise InputError(
            f"scenarios must map 1 to {MAX_SCENARIOS} names to values or models, as in "
            "{'masks': {'beta': 0.2}}"
        )
    defaults = ensemble.__kwdefaults__ or {}
    if unknown := options.keys() - defaults:
        raise unknown_name("option", min(unknown), defaults)
    named = {str(name): scenario for name, scenario in scenarios.items()}
    names = list(dict.fromkeys([BASELINE, *named]))
    if len(names) == 1:
        raise InputError("scenarios needs one beside the baseline")
    asked = SimpleNamespace(model=model, values=values, times=times, **defaults | options)
    studies = _run(asked, named)
    differences = zip(names[1:], studies[len(names) :], strict=True)
    return Comparison(dict(zip(names, studies, strict=False)), dict(differences))


def _run(asked: SimpleNamespace, scenarios: Mapping[str, Any]) -> list[Ensemble]:
    """`asked` holds the arguments of `ensemble`."""
    work, source = _prepare(asked, scenarios)
    levels = sorted({*LEVELS, *as_levels([] if asked.quantiles is None else asked.quantiles).flat})
    size = None if asked.chunk_size is None else as_count("chunk_size", asked.chunk_size, 1, 1e10)
    checkpoint = None if asked.checkpoint is None else Checkpoint(asked.checkpoint, work, source)
    members = None if asked.members is None else MemberFile(asked.members, work, checkpoint)
    _check_float32(work, source)
    placement = Placement(asked.client, asked.device, asked.workers, size)
    return gather(work, run(work, source, placement, members, checkpoint, asked.progress), levels)


def _prepare(asked: SimpleNamespace, scenarios: Mapping[str, Any]) -> tuple[Work, Source]:
    fits = [each for each in (asked.model, asked.values) if is_fit(each)]
    fits += [] if asked.fit is None else [asked.fit]
    if len(fits) > 1:
        raise InputError("give one fit: in place of the model, or of the values, or as `fit`")
    fit = FitSource(fits[0]) if fits else None
    model = fit.model if fit and is_fit(asked.model) else load_model(asked.model)
    cases = {BASELINE if scenarios else model.name: (model, {})}
    cases |= {name: _as_case(model, scenario) for name, scenario in scenarios.items()}
    values, seed = None if is_fit(asked.values) else asked.values, as_seed(asked.seed)
    given = [*as_mapping(values), *as_mapping(asked.grid)]
    cases = {k: (lifted(each, [*given, *own]), own) for k, (each, own) in cases.items()}
    models = [each for each, _ in cases.values()]
    source = Source(models, values, asked.grid, asked.table, fit, seed)
    options = asked.rtol, asked.atol, asked.solver, asked.max_steps, asked.dtype
    start = fit.start if fit and asked.start is None else asked.start
    solving = Solving.checked(asked.times, start, *options)
    outputs, measures, thresholds = _wanted(models[0], asked)
    shapes = curve_shapes(models[0], outputs, 1)
    prepared = []
    for name, (model, changed) in cases.items():
        try:
            as_measures(model, map(str, measures))
            if outputs and curve_shapes(model, as_outputs(model, outputs), 1) != shapes:
                raise InputError("its outputs have other groups than the baseline's")
            plan = measuring_plan(model, measures, outputs, solving.solver)
            prepared.append(Scenario(name, plan, source.inputs(model, changed)))
        except InputError as error:
            if not scenarios:
                raise
            raise InputError(f"in the scenario {name!r}: {error}") from None
    n = source.count(asked.n, any(each.inputs.drawn for each in prepared))
    how = n, seed, asked.sampling, asked.members is not None
    return Work(prepared, outputs, measures, thresholds, solving, *how), source


def _wanted(
    model: Model, asked: SimpleNamespace
) -> tuple[tuple[str, ...], tuple[Measure, ...], list[Condition]]:
    """The outputs, measures and thresholds. A threshold brings in what it is a threshold of."""
    thresholds = [Condition.read(text) for text in as_texts("thresholds", asked.thresholds)]
    outputs = list(model.compartments) if asked.outputs is None else asked.outputs
    names = list(as_texts("outputs", outputs))
    for threshold in thresholds:
        summed = threshold.name.startswith("sum(") and bool(model.groups)
        names.append(threshold.name[4:-1] if summed else threshold.name)
    named = as_texts("measures", asked.measures)
    measures = as_measures(model, [*named, *filter(is_measure, names)])
    curves = [name for name in names if not is_measure(name)]
    outputs = as_outputs(model, curves) if curves or not measures else ()
    known = [*curve_shapes(model, outputs, 1), *map(str, measures)]
    if unknown := {threshold.name for threshold in thresholds}.difference(known):
        raise unknown_name("output or measure", min(unknown), known)
    return outputs, measures, thresholds


def _as_case(baseline: Model, scenario: Any) -> tuple[Model, dict[str, Any]]:
    if isinstance(scenario, tuple | list):
        if len(scenario) != 2:
            raise InputError("a scenario is values, a model, or a pair of a model and values")
        return load_model(scenario[0]), as_mapping(scenario[1])
    if scenario is None or isinstance(scenario, Mapping):
        return baseline, as_mapping(scenario)
    return load_model(scenario), {}


def _check_float32(work: Work, source: Source) -> None:
    """Looks at the first members and the last, where a grid has its extremes."""
    size = min(work.n, 2048)
    for first in sorted({0, work.n - size}) if work.solving.dtype.itemsize == 4 else ():
        chunk = Chunk(first, first + size, source.rows(first, first + size, work.n))
        for scenario, (batch, _) in zip(work.scenarios, work.batches(chunk), strict=True):
            check_float32(scenario.plan.model, batch, work.solving.dtype)
