"""What is studied: a model's measures and outputs, or a plain function, of some drawn values."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxseir.core.errors import InputError
from jaxseir.formats.distributions import as_distribution, is_distribution
from jaxseir.model.model import Model
from jaxseir.model.transforms import lifted
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.programs import precision
from jaxseir.runtime.streaming import Worker
from jaxseir.stats.distributions import Distribution
from jaxseir.studies.draws import fixed_members, split_values, with_draws
from jaxseir.studies.jacobian import Found
from jaxseir.studies.local_sensitivity.long_run import DIES_OUT
from jaxseir.studies.local_sensitivity.study import Study
from jaxseir.studies.solving import Solving


class Runs(NamedTuple):
    """`numbers` has an axis of cells and then one of runs, and is NaN where `why` is not "ok"."""

    numbers: np.ndarray
    why: np.ndarray


class Subject:
    """Takes `x` with a row for each of `inputs`. `noise` is the relative error of a number."""

    name: str
    inputs: dict[str, Distribution]
    shapes: dict[str, tuple[int, ...]]
    times: np.ndarray | None = None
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
        self, model: Model, values: Any, wanted: Sequence[str], solving: Solving | None
    ) -> None:
        model = lifted(model, values)
        plain, self._drawn = split_values(model, values)
        fixed = Batch((), fixed_members(model, plain, self._drawn))
        self._study = study = Study(model, fixed, (), solving)
        self._asked, self.name, self.times = study.sort(wanted), model.name, study.times
        self.inputs = {each.label: each.distribution for each in self._drawn}
        curves = dict.fromkeys(self._asked.outputs, solving.times.shape) if solving else {}
        self.shapes = {name: curves.get(name, ()) for name in map(study.spelled, wanted)}
        solved = self._asked.outputs or self._asked.measures
        self.noise = solving.accuracy.rtol if solving and solved else 1e-10

    def values(self, x: np.ndarray, worker: Worker) -> Runs:
        found = self._find(x, (), worker)
        return _checked(self._cells(found.results), found.status)

    def gradients(self, x: np.ndarray, scales: np.ndarray, worker: Worker) -> Runs:
        found = self._find(x, tuple(dict.fromkeys(each.name for each in self._drawn)), worker)
        rows = [found.results]
        for each in self._drawn:
            slopes = {of: found.slopes[of][each.name] for of in self.shapes}
            rows.append({of: slope[..., each.where] for of, slope in slopes.items()})
        return _checked(np.array([self._cells(row) for row in rows]), found.status)

    def _find(self, x: np.ndarray, by: tuple[str, ...], worker: Worker) -> Found:
        batch = Batch(x.shape[1:], with_draws(self._study.batch.members, self._drawn, list(x)))
        found = replace(self._study, batch=batch, by=by, placement=worker.options).find(self._asked)
        # Over a range of values, an infection that dies out has the level 0. It has not failed.
        infected = {f"endemic({name})" for name in self._study.model.infected}
        if self._asked.endemic and infected.issuperset(self._asked.endemic):
            gone = found.status == DIES_OUT
            found.status[gone] = "ok"
            for name in self._asked.endemic:
                for array in (found.results[name], *found.slopes[name].values()):
                    array[gone] = 0
        return found

    def _cells(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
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

    def __init__(self, function: Callable[..., Any], values: Any, wanted: Sequence[str]) -> None:
        self._function, self._wanted = function, wanted
        self.name = getattr(function, "__name__", "function").strip("<>")
        self.inputs = {k: as_distribution(v, k) for k, v in values.items() if is_distribution(v)}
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

    def _call(self, x: np.ndarray) -> dict[str, np.ndarray]:
        with precision():
            given = self._function(**self._fixed, **dict(zip(self.inputs, x.copy(), strict=True)))
        named = given if isinstance(given, Mapping) else {self.name: given}
        arrays = {str(name): np.asarray(array, float) for name, array in named.items()}
        if unknown := set(self._wanted).difference(arrays):
            raise InputError(f"the function gives {', '.join(arrays)}, not {min(unknown)!r}")
        if not arrays or any(a.shape[:1] != x.shape[1:] or a.ndim > 2 for a in arrays.values()):
            raise InputError("the function must give a number, or a row of them, for each member")
        return {name: arrays[name] for name in self._wanted or arrays}


def _checked(numbers: np.ndarray, why: np.ndarray) -> Runs:
    numbers, solved = np.array(numbers, float, order="C"), why == "ok"
    finite = np.isfinite(numbers).reshape(-1, len(why)).all(0)
    why[solved & ~finite] = "a result or its derivative is NaN or infinite"
    numbers[..., ~(solved & finite)] = np.nan
    return Runs(numbers, why)
