"""`js.fit_many`: one question of many data sets, as a batch."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from jaxseir.core.display import columns, number
from jaxseir.core.errors import DataError, InputError, SolveError, unknown_name, warn
from jaxseir.core.options import BACKEND, DeviceLike
from jaxseir.core.placement import placing
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.records import Record
from jaxseir.core.results import Result
from jaxseir.formats import ModelLike, load_model
from jaxseir.inference.fitting import ASKED, Settings, as_problem, fit_together
from jaxseir.inference.optimise.search import Point
from jaxseir.inference.options import LEVEL, STARTS_OF_MANY
from jaxseir.inference.problem.problem import Problem, Setup
from jaxseir.inference.result import Fit
from jaxseir.model.model import Model
from jaxseir.runtime.batches import as_mapping
from jaxseir.runtime.clusters import cluster_map, cluster_threads

BATCH = 32
MAX_SETS = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class Fits(Result, Mapping[Hashable, Fit]):
    """A `Fit` for each data set, by its name. `failed` says why any has none."""

    fits: dict[Hashable, Fit]
    failed: dict[Hashable, str]

    def __getitem__(self, name: Hashable) -> Fit:
        if name in self.failed:
            raise SolveError(f"{name} has no fit: {self.failed[name]}")
        if name not in self.fits:
            raise unknown_name("data set", name, map(str, self.fits))
        return self.fits[name]

    def __contains__(self, name: object) -> bool:
        return name in self.fits

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    def summary(self) -> str:
        first = next(iter(self.values()))
        shown = [name for name, value in first.estimates.items() if not value.shape][:8]
        rows = [
            (
                str(name),
                *(float(number(each.estimates[value], 4)) for value in shown),
                each.r0 and float(number(each.r0, 4)),
                round(each.log_likelihood, 2),
                "" if each.converged else "not converged",
            )
            for name, each in self.items()
        ]
        lines = [f"Fits of {first.name} to {len(self)} data sets"]
        lines.append(columns(("", *shown, "R0", "log-likelihood", ""), rows[:100]))
        lines += [f"and {len(rows) - 100:,} more"] * (len(rows) > 100)
        for name, each in islice(self.items(), 100):
            said = [*each.extras._summaries(), *(f"warning: {text}" for text in each.warnings)]
            lines += [f"{name}: {text}" for text in said]
        return "\n".join([*lines, *(f"{name} failed: {why}" for name, why in self.failed.items())])

    def _table(self) -> list[Mapping[str, object]]:
        """A row for each data set and estimate."""
        rows = ((name, each, row) for name, each in self.items() for row in each._table())
        return [{"data": name, **row, "converged": each.converged} for name, each, row in rows]

    def to_dict(self) -> Record:
        fits = {str(name): each.to_dict() for name, each in self.items()}
        return {"fits": fits, "failed": {str(name): why for name, why in self.failed.items()}}

    @classmethod
    def from_dict(cls, data: Record) -> "Fits":
        return cls(
            {name: Fit.from_dict(each) for name, each in data["fits"].items()}, data["failed"]
        )


@placing
def fit_many(
    model: ModelLike,
    data: Mapping[Any, Mapping[str, object]] | Sequence[Mapping[str, object]],
    estimate: str | Iterable[str] = (),
    values: Mapping[str, object] | None = None,
    *,
    each: Mapping[Any, Mapping[str, object]] | None = None,
    guess: Point | None = None,
    starts: int | Sequence[Point] = STARTS_OF_MANY.default,
    level: float = LEVEL.default,
    seed: int | None = 0,
    device: DeviceLike = None,
    backend: str = BACKEND.default,
    client: Any = None,
    progress: Progress = False,
    **options: Any,
) -> Fits:
    """Fit each data set by itself, with all their starts descending in batches.

    One that cannot be fitted is left out, with a warning. Other arguments are those of `fit`.

    Args:
        data: For each name, or in a list, what `fit` takes as its data.
        each: For a data set's name, values of its own, such as its population.
        client: A Dask client, whose workers share the batches.

    Returns:
        A mapping from each name to its `Fit`, with `to_frame()`, `plot()` and `failed`.
    """
    model, sets = load_model(model), data if isinstance(data, Mapping) else dict(enumerate(data))
    if not 0 < len(sets) <= MAX_SETS or not all(isinstance(one, Mapping) for one in sets.values()):
        example = "as in {'Virginia': {'onset': counts}}"
        raise InputError(f"data must hold 1 to {MAX_SETS:,} data sets, {example}", field="data")
    for name in options:
        if name not in ASKED:
            raise unknown_name("option", name, ASKED, name)
    for name in each or ():
        if name not in sets:
            raise unknown_name("data set", name, map(str, sets), "each")
    if each and (lacking := [str(name) for name in sets if name not in each]):
        warn(f"{', '.join(lacking[:8])}{', ...' * (len(lacking) > 8)} had no values in `each`")
    estimate = estimate if isinstance(estimate, str | Mapping) else list(estimate)
    problems, failed = {}, {}
    for name, one in sets.items():
        own = as_mapping(values) | as_mapping((each or {}).get(name))
        try:
            problems[name] = as_problem(model, one, estimate, own, **options)
        except DataError as error:
            failed[name] = str(error)
    size = BATCH if client is None else math.ceil(len(problems) / max(cluster_threads(client), 1))
    batches, found = _batches(problems, max(min(size, BATCH), 1)), {}
    settings = Settings.checked(guess, starts, level, seed)
    with tracking(progress, "fitting", len(problems) * settings.descents) as advance:
        if client is None:
            for names in batches:
                fitted = fit_together([problems[name] for name in names], settings, advance)
                found |= zip(names, fitted, strict=True)
        else:

            def collect(at: int, fitted: list[Fit | SolveError]) -> None:
                for name, one in zip(batches[at], fitted, strict=True):
                    found[name] = (
                        replace(one, _asked=problems[name]) if isinstance(one, Fit) else one
                    )
                advance(len(fitted) * settings.descents)

            setups = ([problems[name].setup for name in names] for names in batches)
            cluster_map(client, _on_worker, setups, (model, settings), collect)
    return _gathered(sets, found, failed)


def _batches(problems: Mapping[Hashable, Problem], size: int) -> list[list[Hashable]]:
    alike: dict[Hashable, list[Hashable]] = {}
    for name, problem in problems.items():
        alike.setdefault(problem.signature, []).append(name)
    return [names[at : at + size] for names in alike.values() for at in range(0, len(names), size)]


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
