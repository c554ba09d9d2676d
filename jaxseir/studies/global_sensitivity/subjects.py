"""What is studied: a model's measures and outputs, or a plain function, of some drawn values."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.engine.batch import Batch, as_outputs
from jaxseir.engine.blocks import precision
from jaxseir.engine.derivatives import solve_for_derivatives
from jaxseir.engine.member import Plan, Solution
from jaxseir.engine.solve import Task
from jaxseir.engine.status import outcomes
from jaxseir.errors import InputError
from jaxseir.inference.distributions import Distribution, as_distribution, is_distribution
from jaxseir.model.model import Model
from jaxseir.studies.draws import fixed_members, split_values, with_draws
from jaxseir.studies.measures import Measure, as_measure, is_measure, measuring_plan
from jaxseir.studies.solving import Solving
from jaxseir.studies.streaming import Place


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

    def values(self, x: np.ndarray, place: Place) -> Runs:
        raise NotImplementedError

    def gradients(self, x: np.ndarray, spreads: np.ndarray, place: Place) -> Runs:
        """The values, then their derivative by each input, along a new first axis."""
        raise NotImplementedError

    def drawn(self, u: np.ndarray) -> np.ndarray:
        return np.array([each.ppf(row) for each, row in zip(self.inputs.values(), u, strict=True)])

    @property
    def cells(self) -> dict[str, slice]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        return dict(zip(self.shapes, map(slice, [0, *ends], ends), strict=False))


class _Slopes(NamedTuple):
    numbers: jax.Array
    status: jax.Array
    culprit: jax.Array


class ModelSubject(Subject):
    def __init__(self, model: Model, values: Any, wanted: Sequence[str], solving: Solving) -> None:
        plain, self._drawn = split_values(model, values)
        self._fixed = fixed_members(model, plain, self._drawn)
        asked = [as_measure(model, w) if is_measure(w) else as_outputs(model, w)[0] for w in wanted]
        self._wanted = tuple(dict.fromkeys(asked))
        measures = [each for each in self._wanted if isinstance(each, Measure)]
        curves = [each for each in self._wanted if isinstance(each, str)]
        self._plan = measuring_plan(model, measures, curves, solving.solver)
        self._solving = solving if curves else solving.for_measures()
        self.name, self.times = model.name, solving.times
        self.inputs = {each.label: each.distribution for each in self._drawn}
        self.shapes = {str(w): (len(self.times),) * isinstance(w, str) for w in self._wanted}
        self.noise = solving.accuracy.rtol

    def values(self, x: np.ndarray, place: Place) -> Runs:
        solution = self._solving.solve(self._plan, self._batch(x), **place.options).result
        return self._runs(np.concatenate(_cells(self._wanted, solution), axis=1), solution)

    def gradients(self, x: np.ndarray, spreads: np.ndarray, place: Place) -> Runs:
        wanted, places = self._wanted, [(each.name, each.where) for each in self._drawn]

        def compute(plan: Plan, values: Any, *rest: Any) -> _Slopes:
            def shifted(shifts: jax.Array) -> tuple[jax.Array, Any]:
                moved = dict(values)
                for (name, where), shift in zip(places, shifts, strict=True):
                    moved[name] = moved[name] + jnp.where(where, shift, 0)
                solution = solve_for_derivatives(plan, moved, *rest)
                numbers = jnp.concatenate(_cells(wanted, solution))
                return numbers, (numbers, solution.status, solution.culprit)

            slopes, (numbers, *end) = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(places)))
            return _Slopes(jnp.column_stack([numbers, slopes]), *end)

        key = "global slopes", wanted, tuple((name, where.tobytes()) for name, where in places)
        task = Task(key, compute)
        slopes = self._solving.solve(self._plan, self._batch(x), task, **place.options).result
        return self._runs(slopes.numbers, slopes)

    def _batch(self, x: np.ndarray) -> Batch:
        return Batch(x.shape[1:], with_draws(self._fixed, self._drawn, list(x)))

    def _runs(self, numbers: np.ndarray, ended: Any) -> Runs:
        places, messages = outcomes(self._plan.model, ended.status, ended.culprit)
        return _checked(numbers.T, np.array(messages, object)[places])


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

    def values(self, x: np.ndarray, place: Place) -> Runs:
        numbers = [array.reshape(len(array), -1).T for array in self._call(x).values()]
        return _checked(np.concatenate(numbers), np.full(x.shape[1], "ok", object))

    def gradients(self, x: np.ndarray, spreads: np.ndarray, place: Place) -> Runs:
        """By central differences, since the function need not be written in JAX."""
        numbers = [self.values(x, place).numbers]
        for row, step in zip(np.eye(len(x)), 1e-5 * spreads, strict=True):
            up, down = (self.values(x + sign * row[:, None] * step, place) for sign in (1, -1))
            numbers.append((up.numbers - down.numbers) / (2 * step))
        return _checked(np.array(numbers), np.full(x.shape[1], "ok", object))

    def _call(self, x: np.ndarray) -> dict[str, np.ndarray]:
        with precision():
            given = self._function(**self._fixed, **dict(zip(self.inputs, x.copy(), strict=True)))
        named = given if isinstance(given, Mapping) else {self.name: given}
        arrays = {str(name): np.asarray(array, float) for name, array in named.items()}
        for name in set(self._wanted).difference(arrays):
            raise InputError(f"the function gives {', '.join(arrays)}, not {name!r}")
        if not arrays or any(a.shape[:1] != x.shape[1:] or a.ndim > 2 for a in arrays.values()):
            raise InputError("the function must give a number, or a row of them, for each member")
        return {name: arrays[name] for name in self._wanted or arrays}


def _cells(wanted: Sequence[Measure | str], solution: Solution) -> list[Any]:
    """For each measure or output, its numbers along a last axis. Groups are summed."""
    batch = solution.status.shape
    return [
        each.value(solution)[..., None]
        if isinstance(each, Measure)
        else (curve := solution.outputs[each]).reshape(*curve.shape[: len(batch) + 1], -1).sum(-1)
        for each in wanted
    ]


def _checked(numbers: np.ndarray, why: np.ndarray) -> Runs:
    numbers, solved = np.array(numbers, float, order="C"), why == "ok"
    finite = np.isfinite(numbers).reshape(-1, len(why)).all(0)
    why[solved & ~finite] = "a result or its derivative is NaN or infinite"
    numbers[..., ~(solved & finite)] = np.nan
    return Runs(numbers, why)
