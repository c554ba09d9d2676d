"""`js.fit_many`: one question of many data sets, as a batch."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxseir.core.errors import DataError, SolveError, warn
from jaxseir.core.options import BACKEND, DeviceLike
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.fits import Fits
from jaxseir.inference.fitting import Settings, fit_together
from jaxseir.inference.optimise.descent import ITERATIONS, Method
from jaxseir.inference.optimise.search import Point
from jaxseir.inference.options import LEVEL, STARTS_OF_MANY
from jaxseir.inference.pooling.fitting import descents, fit_pooled
from jaxseir.inference.pooling.posing import pose
from jaxseir.inference.pooling.search import BATCH, batches
from jaxseir.inference.pooling.ties import Problems
from jaxseir.inference.problem.others import unsupported
from jaxseir.inference.problem.problem import Problem, Setup
from jaxseir.inference.result import Fit
from jaxseir.model.model import Model
from jaxseir.runtime.clusters import cluster_map, cluster_threads


@placing
def fit_many(
    model: ModelLike,
    data: Mapping[Any, Mapping[str, object]] | Sequence[Mapping[str, object]],
    estimate: str | Iterable[str] = (),
    values: Mapping[str, object] | None = None,
    *,
    each: Mapping[Any, Mapping[str, object]] | None = None,
    shared: str | Iterable[str] = (),
    pooled: str | Iterable[str] = (),
    guess: Point | None = None,
    starts: int | Sequence[Point] = STARTS_OF_MANY.default,
    level: float = LEVEL.default,
    seed: int | None = 0,
    optimizer: object = None,
    iterations: int = ITERATIONS.default,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    client: Any = None,
    progress: Progress = False,
    **options: Any,
) -> Fits:
    """Fit each data set, by itself or with values in common. All their starts descend in batches.

    One that cannot be fitted is left out, with a warning. Other arguments are those of `fit`.

    Args:
        data: For each name, or in a list, what `fit` takes as its data.
        each: For a data set's name, values of its own, such as its population.
        shared: Estimates that have one value for all the data sets.
        pooled: Estimates whose logarithms are normal over the data sets, with a median and a spread
            that are estimated. A prior on the name is the median's, and `"sd(beta)"` the spread's.
        client: A Dask client, whose workers share the batches if nothing is shared or pooled.

    Returns:
        A mapping from each name to its `Fit`, with `shared`, `pooled` and `failed`.
    """
    model, sets = load_model(model), data if isinstance(data, Mapping) else dict(enumerate(data))
    problems, failed, ties = pose(model, sets, estimate, values, each, shared, pooled, **options)
    settings = Settings.checked(guess, starts, level, seed)
    settings = settings._replace(method=Method.checked(optimizer, iterations))
    if ties is None:
        with tracking(progress, "fitting", len(problems) * settings.descents) as advance:
            return _gathered(sets, _apart(model, problems, settings, client, advance), failed)
    if optimizer is not None:
        raise unsupported("a fit by your own optimizer", "which have their own")
    with tracking(progress, "fitting", len(problems) * descents(ties, settings)) as advance:
        found, one, partly = fit_pooled(ties, problems, settings, advance)
    fits, priors = _gathered(sets, found, failed), {k: str(p) for k, p in ties.priors.items()}
    return Fits(fits.fits, fits.failed, one, partly, priors)


def _apart(
    model: Model,
    problems: Problems,
    settings: Settings,
    client: Any,
    advance: Callable[[int], None],
) -> dict[Hashable, Fit | SolveError]:
    size = BATCH if client is None else math.ceil(len(problems) / max(cluster_threads(client), 1))
    groups, found = batches(problems, max(min(size, BATCH), 1)), {}
    if client is None:
        for names in groups:
            fitted = fit_together([problems[name] for name in names], settings, advance)
            found |= zip(names, fitted, strict=True)
        return found

    def collect(at: int, fitted: list[Fit | SolveError]) -> None:
        for name, one in zip(groups[at], fitted, strict=True):
            found[name] = replace(one, _asked=problems[name]) if isinstance(one, Fit) else one
        advance(len(fitted) * settings.descents)

    setups = ([problems[name].setup for name in names] for names in groups)
    cluster_map(client, _on_worker, setups, (model, settings), collect)
    return found


def _on_worker(setups: list[Setup], shared: tuple[Model, Settings]) -> list[Fit | SolveError]:
    problems = [Problem(shared[0], setup) for setup in setups]
    fitted = fit_together(problems, shared[1], advance=lambda _: None)
    return [replace(one, _asked={}) if isinstance(one, Fit) else one for one in fitted]


def _gathered(
    names: Iterable[Hashable],
    found: Mapping[Hashable, Fit | SolveError],
    failed: dict[Hashable, str],
) -> Fits:
    fits = {name: one for name in names if isinstance(one := found.get(name), Fit)}
    failed |= {name: str(error) for name, error in found.items() if name not in fits}
    if failed:
        name, why = next(iter(failed.items()))
        if not fits:
            raise (SolveError if found else DataError)(
                f"no data set could be fitted. {name}: {why}"
            )
        warn(f"{len(failed)} data sets could not be fitted. See `failed`. {name}: {why}")
    if stuck := [str(name) for name, one in fits.items() if not one.converged]:
        warn(f"{len(stuck)} fits have not converged: {', '.join(stuck[:8])}")
    return Fits(fits, failed)
