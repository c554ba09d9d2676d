"""`js.parameter_map`: R0 or the endemic level over a grid of two values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxseir.analysis.arguments import as_span, as_time
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import TRACE, draw_starts, newton
from jaxseir.analysis.equilibria.system import NEUTRAL, System
from jaxseir.analysis.options import OUTPUT, POINTS
from jaxseir.analysis.reproduction.carriers import carriers_note, with_carriers
from jaxseir.analysis.reproduction.r0 import r0_batch
from jaxseir.analysis.reproduction.resting import TROUBLES
from jaxseir.analysis.stability.local import jacobians_at
from jaxseir.analysis.structure import is_periodic, sliding_notes, time_notes
from jaxseir.core.calendar import Moment
from jaxseir.core.display import number
from jaxseir.core.errors import Code, InputError, in_field, unknown_name
from jaxseir.core.progress import Progress, tracking
from jaxseir.core.results import Result
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.layout import Shape
from jaxseir.model.model import Model
from jaxseir.model.next_generation import check_infections, entry_states
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers
from jaxseir.runtime.batches import Batch, as_batch, as_mapping
from jaxseir.runtime.mapping import Arrays

_STARTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class ParameterMap(Result):
    """A quantity over a grid. Each array has an axis for each of `axes`, in their order.

    Attributes:
        name: The model's name.
        output: What is mapped.
        axes: The two values that vary, and their levels.
        values: The output in each cell. With no endemic equilibrium, the infected are 0 and
            other compartments NaN.
        r0: R0 in each cell, if the model has one.
        unstable: Where the endemic equilibrium is unstable, if that is what is mapped.
        notes: What to know in reading the rest.
    """

    name: str
    output: str
    axes: dict[str, np.ndarray]
    values: np.ndarray
    r0: np.ndarray | None
    unstable: np.ndarray | None
    notes: tuple[str, ...] = ()

    def _table(self) -> Arrays:
        """A row for each cell."""
        table = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        found = {self.output: self.values, "r0": self.r0, "unstable": self.unstable}
        table |= {f"{k}_" if k in table else k: v for k, v in found.items() if v is not None}
        return {name: column.ravel() for name, column in table.items()}

    def summary(self) -> str:
        label = label_of(self.output)
        lines = [f"Map of {label} for {self.name}"]
        for name, grid in self.axes.items():
            lines.append(
                f"  {name}: {len(grid)} values from {number(grid[0])} to {number(grid[-1])}"
            )
        if len(known := self.values[~np.isnan(self.values)]):
            lines.append(f"  {label} is from {number(known.min())} to {number(known.max())}")
        if self.r0 is not None:
            lines.append(f"  R0 is above 1 in {np.mean(self.r0 > 1):.1%} of the cells")
        if self.unstable is not None and self.unstable.any():
            lines.append(
                f"  the equilibrium is unstable in {self.unstable.mean():.1%} of the cells"
            )
        return "\n".join([*lines, *self.notes])


def label_of(output: str) -> str:
    return {"r0": "R0", "endemic": "endemic infected"}.get(output, f"endemic {output}")


def parameter_map(
    model: ModelLike,
    axes: Values,
    values: Values | None = None,
    *,
    output: str = OUTPUT.default,
    points: int = POINTS.default,
    at: Moment | None = None,
    progress: Progress = False,
) -> ParameterMap:
    """R0, or the most infected endemic equilibrium, as two values vary.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        axes: Two names, each with `(low, high)`, or with three or more rising levels.
        values: The other parameters and initial values.
        output: `"r0"`, `"endemic"` for all the infected at equilibrium, or a compartment there.
        points: The levels of an axis that is given as `(low, high)`.
        at: The time whose rates are used, by default 0.
        progress: True for a bar, or a function of `(done, total)`.
    """
    model = load_model(model)
    time = as_time(at, model.start_date)
    if not isinstance(axes, Mapping) or len(axes) != 2:
        message = "axes must name two values, as in {'beta': (0, 1), 'gamma': (0.1, 0.5)}"
        raise InputError(message, code=Code.WRONG_SHAPE, field="axes")
    if output == "R0" and output not in model.compartments:  # As the studies spell it.
        output = "r0"
    if output not in (known := ["r0", "endemic", *model.compartments]):
        raise unknown_name("output", output, known, "output")
    if output == "r0" or not model.infected:
        check_infections(model, "a map")
    if output != "r0" and is_periodic(model):
        message = f"{model.name} is periodic, so it has no endemic equilibrium. Map 'r0'"
        raise InputError(message, code=Code.UNSUPPORTED, field="output")
    points = POINTS.check(points)
    grids = {name: _levels(model, name, given, points) for name, given in axes.items()}
    mesh = np.meshgrid(*grids.values(), indexing="ij")
    cells, shape = dict(zip(grids, map(np.ravel, mesh), strict=True)), mesh[0].shape
    middle = as_mapping(values) | {name: grid[len(grid) // 2] for name, grid in grids.items()}
    notes, r0, unstable = time_notes(model, time), None, None
    with tracking(progress, "mapping", mesh[0].size) as advance:
        if entry_states(model):
            batch = _batch(model, middle, cells)
            whole = with_carriers(model, batch, time)
            notes += carriers_note(model, whole)
            r0, status = r0_batch(whole, batch, time, None, advance if output == "r0" else None)
            r0 = r0.reshape(shape)
            for code in np.unique(status[status > 0]):
                notes.append(f"In {np.sum(status == code):,} cells, {TROUBLES[code]}.")
        level = r0
        if level is None or output != "r0":
            system = System(model, middle, time)
            best, unstable, many = _endemic(system, cells, shape, advance)
            level = _level(system, best, model.infected if output == "endemic" else [output])
            level, sliding = level.reshape(shape), sliding_notes(model)
            if sliding and r0 is not None:  # The infection persists, so 0 would be wrong.
                level = np.where((r0 > 1) & ~best.any(1).reshape(shape), np.nan, level)
            notes += sliding
            if many:
                notes.append(f"In {many:,} cells the equilibrium is one of many, on a continuum.")
    return ParameterMap(model.name, output, grids, level, r0, unstable, tuple(notes))


@in_field("axes")
def _levels(model: Model, name: str, given: object, points: int) -> np.ndarray:
    levels = as_numbers(f"the axis {name}", given, {})
    if levels.ndim != 1 or len(levels) <= 2:
        return np.linspace(*as_span(model, name, given), points)
    if len(levels) > POINTS.high or not np.all(np.diff(levels) > 0):
        message = f"the levels of {name!r} must rise, and number at most {POINTS.high:,}"
        raise InputError(message, code=Code.OUT_OF_RANGE)
    as_span(model, name, levels[[0, -1]])
    return levels


def _batch(model: Model, values: Values, cells: Arrays) -> Batch:
    if as_batch(model, values).size > 1:
        message = "the other values of a map must be one set, not a batch"
        raise InputError(message, code=Code.WRONG_SHAPE, field="values")
    columns = {k: v.reshape(-1, *(1,) * len(layout_of(model).shapes[k])) for k, v in cells.items()}
    return as_batch(model, {**values, **columns}, drawn=cells)


def _endemic(
    system: System, cells: Arrays, shape: Shape, advance: Callable[[int], None]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each cell's equilibrium, whether it is unstable, and how many are not isolated.

    A cell is searched from a few starts, then from its neighbours' answers until none improves.
    """
    settings, size = system.settings(cells), len(system.indices)
    system.survey(settings.take(np.random.default_rng(0).integers(settings.size, size=64)))
    pool = draw_starts(system, Region(system), 512)
    pool = pool[pool[:, system.infected].any(1)]
    best, chunk = np.zeros((settings.size, size)), max(2**21 // size**2, 1)

    def improve(places: np.ndarray, starts: np.ndarray) -> np.ndarray:
        improved = np.zeros(len(best), bool)
        for at in range(0, len(places), chunk):
            part = places[at : at + chunk]
            found = newton(system, starts[at : at + chunk], settings.take(part))
            held = np.maximum(best[part][:, system.infected].sum(1), TRACE * system.size)
            better = found[:, system.infected].sum(1) > held * (1 + 1e-6)
            best[part[better]], improved[part[better]] = found[better], True
        return improved

    random, grid = np.random.default_rng(0), np.arange(len(best)).reshape(shape)
    for _ in range(_STARTS):
        improve(random.permutation(len(best)), random.choice(pool, len(best)))
        advance(len(best) // (2 * _STARTS))
    pairs = [(grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1])]
    pairs = [np.stack([a.ravel(), b.ravel()]) for pair in pairs for a, b in (pair, pair[::-1])]
    fresh = np.flatnonzero(best.any(1))
    while len(fresh):
        moves = [pair[:, np.isin(pair[0], fresh)] for pair in pairs]
        fresh = np.flatnonzero(np.any([improve(to, best[source]) for source, to in moves], axis=0))
    advance(len(best))

    unstable, there, many = np.zeros(len(best), bool), np.flatnonzero(best.any(1)), 0
    for at in range(0, len(there), chunk):
        part = there[at : at + chunk]
        jacobians = jacobians_at(system, best[part], settings.take(part))
        rates = np.linalg.eigvals(system.reduced(jacobians))
        least = NEUTRAL * np.abs(rates).max(1, initial=system.rate_scale)
        unstable[part] = rates.real.max(1) > least
        many += int(np.sum(np.abs(rates).min(1) < 1e-2 * least))
    return best, unstable.reshape(shape), many


def _level(system: System, states: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The sum of these compartments. With no endemic equilibrium, only the infected are known."""
    levels = system.as_values(states)
    total = np.sum([levels[name].reshape(len(states), -1).sum(-1) for name in names], axis=0)
    return np.where(states.any(1) | ({*names} <= {*system.model.infected}), total, np.nan)
