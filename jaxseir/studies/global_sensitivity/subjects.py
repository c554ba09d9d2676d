"""What is studied: a model's measures and outputs, or a plain function, of some drawn values."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np

from jaxseir.core.calendar import Moment, Times, run_times
from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.core.options import SolveOptions
from jaxseir.formats.distributions import as_distribution, is_distribution
from jaxseir.model.axes import split_index
from jaxseir.model.layout import Shape
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.transforms import lifted
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.runtime.programs import precision
from jaxseir.runtime.streaming import Worker
from jaxseir.simulation.outcomes import outcomes
from jaxseir.simulation.saving import as_times
from jaxseir.simulation.solve import solve
from jaxseir.stats.distributions import Distribution
from jaxseir.studies.draws import fixed_members, split_values, with_draws
from jaxseir.studies.local_sensitivity.long_run import DIES_OUT, Found
from jaxseir.studies.local_sensitivity.study import Asked, Study
from jaxseir.studies.measures import as_measures, measuring


class Runs(NamedTuple):
    """`numbers` has an axis of cells and then one of runs, and is NaN where `why` is not "ok"."""

    numbers: np.ndarray
    why: np.ndarray


class Subject:
    """Takes `x` with a row for each of `inputs`. `noise` is the relative error of a number."""

    name: str
    inputs: dict[str, Distribution]
    shapes: dict[str, Shape]
    times: np.ndarray | None = None
    start_date: date | None = None
    noise: float

    def values(self, x: np.ndarray, worker: Worker) -> Runs:
        raise NotImplementedError

    def gradients(self, x: np.ndarray, scales: np.ndarray, worker: Worker) -> Runs:
        """The values, then their derivative by each input, along a new first axis."""
        raise NotImplementedError

    def drawn(self, u: np.ndarray) -> np.ndarray:
        return np.array([each.ppf(row) for each, row in zip(self.inputs.values(), u, strict=True)])

    @property
    def cells(self) -> dict[str, slice]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        return dict(zip(self.shapes, map(slice, [0, *ends], ends), strict=False))


class ModelSubject(Subject):
    """Any result that `js.sensitivity` offers, summed over groups."""

    def __init__(
        self,
        model: Model,
        values: Values,
        wanted: Sequence[str],
        times: Times | None,
        start: Moment | None,
        options: SolveOptions,
    ) -> None:
        model = lifted(model, values)
        plain, self._drawn = split_values(model, values)
        fixed = Batch((), fixed_members(model, plain, self._drawn))
        self.start_date = model.start_date
        self.times, start = (
            (None, 0.0) if times is None else as_times(*run_times(model.start_date, times, start))
        )
        self._study = study = Study(model, fixed, (), options, self.times, start)
        with in_field("measures"):
            names = list(map(study.spelled, wanted))
        self._asked = asked = study.sort(names)
        self.name, self.inputs = model.name, {d.label: d.distribution for d in self._drawn}
        curve = () if self.times is None else self.times.shape
        self.shapes = {name: curve if name in asked.outputs else () for name in names}
        self.noise, self._run = 1e-10, None
        if self.times is not None and (asked.outputs or asked.measures):
            measures = as_measures(model, asked.measures)
            model, save, readings = measuring(model, measures, self.times, start, asked.outputs)
            save = replace(save, reduce=readings._replace(summed=True))
            self.noise, self._run = options.rtol, (model, save)

    def values(self, x: np.ndarray, worker: Worker) -> Runs:
        found = self._find(x, (), worker)
        return _checked(self._cells(found.results), found.status)

    def gradients(self, x: np.ndarray, scales: np.ndarray, worker: Worker) -> Runs:
        found = self._find(x, tuple(dict.fromkeys(each.name for each in self._drawn)), worker)
        rows = [found.results]
        for d in self._drawn:
            rows.append({of: found.derivatives[of][d.name][..., d.where] for of in self.shapes})
        return _checked(np.array([self._cells(row) for row in rows]), found.status)

    def _find(self, x: np.ndarray, by: tuple[str, ...], worker: Worker) -> Found:
        study, (_, _, r0, endemic) = self._study, self._asked
        batch = Batch(x.shape[1:], with_draws(study.batch.members, self._drawn, x))
        options = worker.placed(study.options)
        found = replace(study, batch=batch, by=by, options=options).find(Asked((), (), r0, endemic))
        # Over a range of values, an infection that dies out has the level 0. It has not failed.
        levels = {split_index(name.removeprefix("endemic(")[:-1])[0] for name in endemic}
        if endemic and levels <= {*study.model.infected}:
            gone = found.status == DIES_OUT
            found.status[gone] = "ok"
            for name in endemic:
                for array in (found.results[name], *found.derivatives.get(name, {}).values()):
                    array[gone] = 0
        if self._run is None:
            return found
        model, save = self._run
        solved = solve(model, batch, save, options, by, on_progress=worker.on_progress)
        places, messages = outcomes(model, solved.status, solved.culprit)
        status = np.array(messages, object)[places]
        return found.joined(Found(solved.outputs, solved.jacobian, status))

    def _cells(self, arrays: Arrays) -> np.ndarray:
        """A row for each cell, and a column for each run."""
        return np.concatenate(
            [
                arrays[name].reshape(len(arrays[name]), math.prod(shape), -1).sum(-1).T
                for name, shape in self.shapes.items()
            ]
        )


class FunctionSubject(Subject):
    """Called with an array for each value, by keyword. It gives an array, or a mapping of them."""

    noise = 1e-14

    def __init__(
        self, function: Callable[..., object], values: Values, wanted: Sequence[str]
    ) -> None:
        self._function, self._wanted = function, wanted
        self.name = getattr(function, "__name__", "function").strip("<>")
        with in_field("values"):
            drawn = {k: v for k, v in values.items() if is_distribution(v)}
            self.inputs = {k: as_distribution(v, k) for k, v in drawn.items()}
        self._fixed = {name: value for name, value in values.items() if name not in self.inputs}
        if self.inputs:
            levels = np.tile([0.3, 0.5, 0.7], (len(self.inputs), 1))
            self.shapes = {k: v.shape[1:] for k, v in self._call(self.drawn(levels)).items()}

    def values(self, x: np.ndarray, worker: Worker) -> Runs:
        numbers = [array.reshape(len(array), -1).T for array in self._call(x).values()]
        return _checked(np.concatenate(numbers), np.full(x.shape[1], "ok", object))

    def gradients(self, x: np.ndarray, scales: np.ndarray, worker: Worker) -> Runs:
        """By central differences, since the function need not be written in JAX."""
        numbers = [self.values(x, worker).numbers]
        for row, step in zip(np.eye(len(x)), 1e-5 * scales, strict=True):
            up, down = (self.values(x + sign * row[:, None] * step, worker) for sign in (1, -1))
            numbers.append((up.numbers - down.numbers) / (2 * step))
        return _checked(np.array(numbers), np.full(x.shape[1], "ok", object))

    def _call(self, x: np.ndarray) -> Arrays:
        with precision():
            given = self._function(**self._fixed, **dict(zip(self.inputs, x.copy(), strict=True)))
        named = given if isinstance(given, Mapping) else {self.name: given}
        arrays = {str(name): np.asarray(array, float) for name, array in named.items()}
        if unknown := set(self._wanted).difference(arrays):
            message = f"the function gives {', '.join(arrays)}, not {min(unknown)!r}"
            raise InputError(message, code=Code.UNKNOWN_NAME, field="measures")
        if not arrays or any(a.shape[:1] != x.shape[1:] or a.ndim > 2 for a in arrays.values()):
            message = "the function must give a number, or a row of them, for each member"
            raise InputError(message, code=Code.WRONG_SHAPE, field="model")
        return {name: arrays[name] for name in self._wanted or arrays}


def _checked(numbers: np.ndarray, why: np.ndarray) -> Runs:
    numbers, solved = np.array(numbers, float, order="C"), why == "ok"
    finite = np.isfinite(numbers).reshape(-1, len(why)).all(0)
    why[solved & ~finite] = "a result or its derivative is NaN or infinite"
    numbers[..., ~(solved & finite)] = np.nan
    return Runs(numbers, why)
