"""`js.ensemble` and `js.compare`."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

from numpy.typing import DTypeLike

from jaxseir.core import options as o
from jaxseir.core.calendar import Moment, Times, run_times
from jaxseir.core.errors import Code, InputError, in_field, unknown_name
from jaxseir.core.files import claim_output, protecting_inputs
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress
from jaxseir.core.results import Summarised
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.transforms import lifted
from jaxseir.runtime.batches import as_mapping, check_float32
from jaxseir.simulation.parts import as_parts, axes_by_name
from jaxseir.simulation.saving import as_times
from jaxseir.studies.arguments import Texts, as_texts
from jaxseir.studies.ensembles.checkpoints import Checkpoint, saved_seed
from jaxseir.studies.ensembles.comparison import Comparison
from jaxseir.studies.ensembles.conditions import Condition
from jaxseir.studies.ensembles.fits import FitLike, FitSource
from jaxseir.studies.ensembles.gathering import gather
from jaxseir.studies.ensembles.options import CHUNK_SIZE, MAX_SCENARIOS, SAMPLING
from jaxseir.studies.ensembles.result import LEVELS, Ensemble, as_levels
from jaxseir.studies.ensembles.running import run
from jaxseir.studies.ensembles.sources import Source, Table
from jaxseir.studies.ensembles.work import Scenario, Work, curve_shapes
from jaxseir.studies.measures import Measure, as_measures, is_measure, measuring

if TYPE_CHECKING:
    from distributed import Client

BASELINE = "baseline"

File: TypeAlias = str | os.PathLike[str] | None
ScenarioLike: TypeAlias = Values | ModelLike | tuple[ModelLike, Values] | None
_Result = TypeVar("_Result", Ensemble, Comparison)


@placing
def ensemble(
    model: "ModelLike | FitLike",
    values: "Values | FitLike | None" = None,
    *,
    times: Times,
    n: float | None = None,
    grid: Values | None = None,
    table: "Table | None" = None,
    fit: "FitLike | None" = None,
    outputs: Texts = None,
    measures: Texts = None,
    thresholds: Texts = None,
    quantiles: Iterable[float] | None = None,
    sampling: str = SAMPLING.default,
    seed: int | None = o.SEED.default,
    members: File = None,
    checkpoint: File = None,
    start: Moment | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: o.SolverLike = o.SOLVER.default,
    max_steps: int | None = None,
    dtype: DTypeLike = o.DTYPE.default,
    device: o.DeviceLike = None,
    backend: str = o.BACKEND.default,
    workers: int | None = None,
    chunk_size: int | None = None,
    client: "Client | None" = None,
    progress: Progress = False,
) -> Ensemble:
    """Solve any number of members in bounded memory, and summarise them.

    One seed gives one answer, whatever `chunk_size`, `workers` and `client` are. Members that
    fail are counted and left out, with a warning. Options not listed here are `simulate`'s.

    With groups, one distribution is one draw for all, and a list or a mapping of them is a draw for
    each. `normal` is not truncated. The numbers in changes and pulses vary by names such as
    `change1_at`. Each point of a grid gets an equal share of `n`. A fit's members start when its
    run does, and give the model's own outputs, without the noise of reporting.

    If `members` or `checkpoint` cannot be written, the run goes on without it, and ends with an
    `InputError` whose `result` is the ensemble.

    Args:
        model: A `Model`, or anything that `load_model` takes. A fit stands for its model too.
        values: Numbers, distributions such as `"uniform(0.2, 0.5)"`, and batches; or a fit.
        n: The number of members, up to 4e9: by default all that are listed, or else 1,024.
        grid: A list for each name. Every combination is run.
        table: A row for each member: a data frame, columns, rows, or a CSV or Parquet file.
        fit: A fit, a posterior or a bootstrap, to give the values that are not given here.
        outputs: What to give bands for, by default all compartments. It may be empty.
        measures: Numbers for each member, such as `"peak(I)"` and `"total(onset)"`.
        thresholds: Chances to count exactly, such as `"peak(I) > 300"`.
        quantiles: Levels to store and tabulate beside the usual ones.
        sampling: `"sobol"` for scrambled Sobol points, or `"random"`.
        seed: The seed of the draws. None is a fresh one, or that of the checkpoint.
        members: A Parquet file to stream every member to: `member`, `ok`, `status`, the varied
            values that are single numbers, the measures, and each output as a list, `I(t)`.
        checkpoint: A file to save progress in, and to go on from if it exists. Threads, chunks and
            the cluster may then differ. That of another job is refused, and left as it is.
        workers: Threads, by default one for each core.
        chunk_size: Members to solve at a time, by default set from the device's memory.
        client: A Dask client, to spread the work over its workers. `device` then names theirs.
            Only the caller reads and writes files. With no worker left, it waits for another.
    """
    return _run(_Arguments(**locals()), {}, itemgetter(0))


@placing
def compare(
    model: "ModelLike | FitLike",
    values: "Values | FitLike | None" = None,
    *,
    scenarios: Mapping[str, ScenarioLike],
    times: Times,
    **options: object,
) -> Comparison:
    """Run scenarios beside a baseline on the same draws, and summarise the paired differences.

    Where a scenario gives a value another distribution, each member keeps its quantile. A member
    that fails in one scenario is left out of all. One named `"baseline"` takes that place.

    Args:
        model: The baseline, as for `ensemble`.
        values: What all scenarios share. Each takes the names that its model has. If nothing
            varies, each scenario is run once.
        scenarios: For each name, the values that differ, a model, or a pair of a model and values.
        options: Those of `ensemble`.
    """
    if not isinstance(scenarios, Mapping) or not 0 < len(scenarios) <= MAX_SCENARIOS:
        raise InputError(
            f"scenarios must map 1 to {MAX_SCENARIOS} names to values or models, as in "
            "{'masks': {'beta': 0.2}}",
            field="scenarios",
        )
    defaults = ensemble.__kwdefaults__ or {}
    if unknown := options.keys() - defaults:
        raise unknown_name("option", min(unknown), defaults, min(unknown))
    named = {str(name): scenario for name, scenario in scenarios.items()}
    names = list(dict.fromkeys([BASELINE, *named]))
    if len(names) == 1:
        raise InputError(
            "scenarios needs one beside the baseline", code=Code.MISSING, field="scenarios"
        )

    def compared(studies: list[Ensemble]) -> Comparison:
        differences = zip(names[1:], studies[len(names) :], strict=True)
        return Comparison(dict(zip(names, studies, strict=False)), dict(differences))

    return _run(_Arguments(model, values, times, **defaults | options), named, compared)  # pyright: ignore[reportArgumentType]


class _Arguments(NamedTuple):
    """Those of `ensemble`, which `compare` takes too."""

    model: "ModelLike | FitLike"
    values: "Values | FitLike | None"
    times: Times
    n: float | None
    grid: Values | None
    table: "Table | None"
    fit: "FitLike | None"
    outputs: Texts
    measures: Texts
    thresholds: Texts
    quantiles: Iterable[float] | None
    sampling: str
    seed: int | None
    members: File
    checkpoint: File
    start: Moment | None
    rtol: float | None
    atol: float | None
    solver: o.SolverLike
    max_steps: int | None
    dtype: DTypeLike
    device: o.DeviceLike
    backend: str
    workers: int | None
    chunk_size: int | None
    client: "Client | None"
    progress: Progress


@protecting_inputs()
def _run(
    asked: _Arguments,
    scenarios: Mapping[str, ScenarioLike],
    finish: Callable[[list[Ensemble]], _Result],
) -> _Result:
    accuracy = asked.rtol, asked.atol, asked.solver, asked.max_steps
    options = o.SolveOptions.checked(
        *accuracy, dtype=asked.dtype, device=asked.device, workers=asked.workers
    )
    with in_field("checkpoint"):
        path = None if asked.checkpoint is None else claim_output(asked.checkpoint, "checkpoint")
    seed = o.as_seed(saved_seed(path) if path and asked.seed is None else asked.seed)
    work, source = _prepare(asked, scenarios, options, seed)
    with in_field("quantiles"):
        levels = {*LEVELS, *as_levels([] if asked.quantiles is None else asked.quantiles).flat}
    size = CHUNK_SIZE.check(asked.chunk_size)
    checkpoint, members = path and Checkpoint(path, work, source), None
    if asked.members is not None:
        from jaxseir.studies.ensembles.members import MemberFile  # Arrow is slow to import.

        members = MemberFile(asked.members, work, checkpoint)
    if options.dtype == "float32":
        # The first members and the last, where a grid has its extremes.
        for first in sorted({0, max(work.n - 2048, 0)}):
            for scenario, batch, _ in work.batches(source.chunk(first, 2048)):
                check_float32(scenario.model, batch, options.dtype)
    total = run(work, source, asked.client, size, members, checkpoint, asked.progress)
    result = finish(gather(work, total, sorted(levels)))
    if failure := (members and members.failure) or (checkpoint and checkpoint.failure):
        failure.result = result
        raise failure
    return result


def _prepare(
    asked: _Arguments, scenarios: Mapping[str, ScenarioLike], options: o.SolveOptions, seed: int
) -> tuple[Work, Source]:
    model, values, fit = _without_fit(asked)
    cases = {BASELINE if scenarios else model.name: (model, {})}
    cases |= {name: _as_case(model, scenario) for name, scenario in scenarios.items()}
    with in_field("grid"):
        grid = as_mapping(asked.grid)
    cases = {k: (lifted(each, [*values, *grid, *own]), own) for k, (each, own) in cases.items()}
    models = [each for each, _ in cases.values()]
    source = Source(models, values, grid, asked.table, fit, seed)
    start = fit.start if fit and asked.start is None else asked.start
    times, start = as_times(*run_times(model.start_date, asked.times, start))
    outputs, measures, thresholds = _wanted(models[0], asked)
    shapes = _shapes(models[0], outputs)
    prepared = []
    for name, (model, changed) in cases.items():
        try:
            if model.start_date not in (None, models[0].start_date):
                message = "its start_date is not the baseline's, so their times would differ"
                raise InputError(message, code=Code.CONFLICT)
            as_measures(model, map(str, measures))
            if outputs and as_parts(model, outputs) and _shapes(model, outputs) != shapes:
                message = "its outputs have other groups than the baseline's"
                raise InputError(message, code=Code.WRONG_SHAPE)
            measured = measuring(model, measures, times, start, outputs)
            prepared.append(Scenario(name, *measured, source.inputs(model, changed)))
        except InputError as error:
            if not scenarios:
                raise
            message = f"in the scenario {name!r}: {error}"
            field = "scenarios" if name in scenarios else error.field
            raise InputError(message, code=error.code, field=field) from None
    n = source.count(asked.n, any(each.inputs.drawn for each in prepared), bool(scenarios))
    how = n, seed, SAMPLING.given(asked.sampling), asked.members is not None
    return Work(prepared, outputs, measures, thresholds, times, options, *how), source


def _shapes(model: Model, outputs: Sequence[str]) -> object:
    """What must agree for one scenario's outputs to be taken from another's."""
    labels = [[*map(model.groups.get, own)] for own in axes_by_name(model, outputs).values() if own]
    return curve_shapes(model, outputs, 1), labels


def _without_fit(asked: _Arguments) -> tuple[Model, Values, FitSource | None]:
    """A result in place of the model or of the values is meant as a fit."""
    model, values = asked.model, asked.values
    fits = [each for each in (model, values) if isinstance(each, Summarised)]
    fits += [] if asked.fit is None else [asked.fit]
    if len(fits) > 1:
        message = "give one fit: in place of the model, or of the values, or as `fit`"
        raise InputError(message, code=Code.CONFLICT, field="fit")
    fit = FitSource(fits[0]) if fits else None
    model = fit.model if fit and isinstance(model, Summarised) else load_model(model)  # pyright: ignore[reportArgumentType]
    return model, {} if isinstance(values, Summarised) else as_mapping(values), fit


def _wanted(
    model: Model, asked: _Arguments
) -> tuple[tuple[str, ...], tuple[Measure, ...], list[Condition]]:
    """The outputs, measures and thresholds. A threshold brings in what it is a threshold of."""
    names = as_texts(
        "outputs", list(model.compartments) if asked.outputs is None else asked.outputs
    )
    with in_field("measures"):
        measures = as_measures(model, as_texts("measures", asked.measures))
    outputs: tuple[str, ...] = ()

    def take(names: Sequence[str]) -> None:
        nonlocal measures, outputs
        measures += as_measures(model, filter(is_measure, names))
        outputs += tuple(as_parts(model, name)[0].text for name in names if not is_measure(name))

    with in_field("outputs"):
        take(names)
    with in_field("thresholds"):
        thresholds = [
            Condition.read(text, model.start_date)
            for text in as_texts("thresholds", asked.thresholds)
        ]
        watched = [threshold.name for threshold in thresholds]
        take([k[4:-1] if k.startswith("sum(") and model.groups else k for k in watched])
    outputs = (
        tuple(part.text for part in as_parts(model, outputs)) if outputs or not measures else ()
    )
    known = [*curve_shapes(model, outputs, 1), *map(str, measures)]
    if unknown := set(watched).difference(known):
        raise unknown_name("output or measure", min(unknown), known, "thresholds")
    return outputs, tuple(dict.fromkeys(measures)), thresholds


@in_field("scenarios")
def _as_case(baseline: Model, scenario: ScenarioLike) -> tuple[Model, Values]:
    if isinstance(scenario, tuple | list):
        if len(scenario) != 2:
            raise InputError("a scenario is values, a model, or a pair of a model and values")
        return load_model(scenario[0]), as_mapping(scenario[1])
    if scenario is None or isinstance(scenario, Mapping):
        return baseline, as_mapping(scenario)
    return load_model(scenario), {}
