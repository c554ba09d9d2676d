"""The loss of many points at once, with its gradient and curvature."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxseir.inference.observation.expected import START, Arrays, padded, spread_key
from jaxseir.inference.problem import programs
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.problem.programs import Comparison
from jaxseir.integrate import solvers
from jaxseir.integrate.member import Plan
from jaxseir.model.spec import layout_of
from jaxseir.stats.families import Family
from jaxseir.stats.scales import Scales

CALL_BYTES = 2**27
ROUGH_SCATTER = 0.3
"""The scatter of log counts that the rough loss supposes. It weighs that against a penalty."""


class Local(NamedTuple):
    """The loss at each point, its gradient, and a curvature that is never negative."""

    loss: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Values(NamedTuple):
    """At each point: the loss, which is inf if the solve failed, and the expected rows."""

    loss: np.ndarray
    means: np.ndarray
    status: np.ndarray
    culprit: np.ndarray


class _Done(NamedTuple):
    """At each point: the comparison, its tangent along each direction, and how the solve ended."""

    value: Comparison
    tangents: Comparison
    status: np.ndarray
    culprit: np.ndarray


class Objective:
    """The penalised negative log-likelihood of problems that have one signature.

    Methods take points `z` on the unconstrained scales, and `which` problem each is for.
    """

    def __init__(self, problems: Sequence[Problem], solver: solvers.Solver | None = None) -> None:
        self.problems, self.first = problems, problems[0]
        self.plan = Plan(self.first.model, self.first.observer.outputs, solver or self.first.solver)
        self.accuracy = self.first.accuracy.impatient()
        self.scales = Scales.stacked(problem.scales for problem in problems)
        known = [problem.fixed | problem.arrays for problem in problems]
        self.known = {key: _stacked(key, [each[key] for each in known]) for key in known[0]}
        ys = [self.known[f"{rows.name}/y"] for rows in self.first.rows]
        ys = [np.broadcast_to(y, (len(problems), *y.shape[1:])) for y in ys]
        ys = [y.reshape(len(problems), -1) for y in ys]
        self.y = np.concatenate(ys, axis=1)
        ends = np.cumsum([0, *(y.shape[1] for y in ys)])
        self.parts = [slice(*pair) for pair in pairwise(ends)]
        # Flat, so that the engine never takes one data set for a constant of the program.
        self.known |= {f"{r.name}/y": y for r, y in zip(self.first.rows, ys, strict=True)}
        self.offset = np.concatenate([_smallest(y) for y in ys], axis=1)
        solved = {*layout_of(self.first.model).defaults, START}
        self._moves_the_solve = np.array([each.key in solved for each in self.first.unknowns])

    def use(self, solver: solvers.Solver) -> None:
        self.plan = replace(self.plan, solver=solver)

    def compile_comparison(self) -> None:
        """Compile the program that follows the solve, which need not wait for the solve's."""
        z = np.zeros((2, len(self.first.unknowns)))
        members = self._members(z, np.zeros(2, int), np.zeros(1, int))
        size = 2 * self.known["/grid"].shape[1]
        outputs = {r.output: np.ones((2, size * r.mix.shape[1])) for r in self.first.rows}
        programs.compare(self.first.observer, members, outputs)

    def values(self, z: np.ndarray, which: Any = 0) -> Values:
        done = self._run(z, which, np.zeros(1, int))
        return Values(self._loss(z, done), done.value.means, done.status, done.culprit)

    def slopes(self, z: np.ndarray, which: Any = 0, means: bool = True) -> tuple[Any, ...]:
        """The loss and its gradient, and if wanted the expected rows and their Jacobian."""
        done = self._run(z, which, np.arange(z.shape[1]), means)
        gradient = self._pull(z) - done.tangents.log_likelihood
        return self._loss(z, done), gradient, done.value.means, done.tangents.means

    def local(self, z: np.ndarray, which: Any = 0) -> Local:
        """With the Fisher information as the curvature."""
        which = np.broadcast_to(which, len(z))
        loss, gradient, means, jacobian = self.slopes(z, which)
        scales = self.scales.take(which)
        weights, curvature = np.zeros_like(means), np.tile(self.first.penalty, (len(z), 1, 1))
        with np.errstate(all="ignore"):
            for part, family, spread, columns in self.spreads(z, which):
                y = self.y[which, part]
                of_mean, of_spread = family.information(y, means[:, part], spread)
                weights[:, part] = np.where(np.isnan(y), 0, of_mean)
                for at in columns:
                    rate = scales.slope(z)[:, at] / spread[:, 0]
                    curvature[:, at, at] += np.where(np.isnan(y), 0, of_spread).sum(1) * rate**2
            curvature += (jacobian * weights[:, None]) @ jacobian.swapaxes(1, 2)
        return _sound(loss, gradient, curvature)

    def rough(self, z: np.ndarray, which: Any = 0) -> Local:
        """Least squares of logarithms, which is well behaved far from the optimum."""
        which = np.broadcast_to(which, len(z))
        loss, _, means, jacobian = self.slopes(z, which)
        with np.errstate(all="ignore"):
            misses = self.misses(means, which)
            rate = ~np.isnan(self.y[which]) / np.hypot(means, self.offset[which]) / ROUGH_SCATTER
            jacobian = jacobian * rate[:, None]
            squares = 0.5 * np.sum(misses**2, 1) + self.roughness(z)
            gradient = (jacobian @ misses[..., None])[..., 0] + self._pull(z)
            curvature = jacobian @ jacobian.swapaxes(1, 2) + self.first.penalty
        return _sound(np.where(np.isfinite(loss), squares, np.inf), gradient, curvature)

    def misses(self, means: np.ndarray, which: Any) -> np.ndarray:
        y, offset = self.y[which], self.offset[which]
        misses = np.arcsinh(means / offset) - np.arcsinh(y / offset)
        return np.where(np.isnan(y), 0, misses) / ROUGH_SCATTER

    def roughness(self, z: np.ndarray) -> np.ndarray:
        return 0.5 * np.sum(self._pull(z) * np.where(np.isfinite(z), z, 0), 1)

    def spreads(
        self, z: np.ndarray, which: np.ndarray
    ) -> Iterator[tuple[slice, Family, np.ndarray, list[int]]]:
        """For each series: its rows, family and spread, and the spread's place in a point."""
        x = self.scales.take(which).value(z)
        for part, rows in zip(self.parts, self.first.rows, strict=True):
            key = spread_key(rows.name, rows.family)
            columns, given = self.first.columns(key), self.known.get(key, np.ones(1))
            spread = x[:, columns] if columns else given[which % len(given), None]
            yield part, rows.family, spread, columns

    def _pull(self, z: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(z), z, 0) @ self.first.penalty

    def _loss(self, z: np.ndarray, done: _Done) -> np.ndarray:
        loss = self.roughness(z) - done.value.log_likelihood
        return np.where(np.isfinite(loss) & (done.status == 0), loss, np.inf)

    def _run(self, z: np.ndarray, which: Any, along: np.ndarray, means: bool = True) -> _Done:
        """Both programs at each point, `along` each of these unknowns."""
        which = np.broadcast_to(which, len(z))
        own = sum(array[0].size for array in self.known.values() if len(array) > 1)
        size = max(CALL_BYTES // (8 * (own + 4 * self.y.shape[1]) * len(along)), 1)
        parts = []
        for first in range(0, len(z), size):
            done = self._call(z[first : first + size], which[first : first + size], along)
            if not means:
                value, tangents = (part._replace(means=None) for part in done[:2])
                done = done._replace(value=value, tangents=tangents)
            parts.append(done)
        return jax.tree.map(lambda *some: np.concatenate(some), *parts)

    def _call(self, z: np.ndarray, which: np.ndarray, along: np.ndarray) -> _Done:
        # Reporting and spread leave the outputs alone, so they need no solve of their own.
        solved = np.flatnonzero(self._moves_the_solve[along]).tolist() or [0]
        count, observer = len(z), self.first.observer
        if count * len(solved) == 1:  # The engine would take a lone member's arrays for constants.
            twice = self._call(z[[0, 0]], which[[0, 0]], along)
            return jax.tree.map(lambda array: array[:1], twice)
        members = self._members(z, which, along[solved])
        outputs, ended = programs.solve(self.plan, observer, members, self.accuracy)
        if len(solved) < len(along):
            members = self._members(z, which, along)
            outputs = {name: _spread_over(len(along), solved, a) for name, a in outputs.items()}
        value, tangents = programs.compare(observer, members, outputs)
        return _Done(
            Comparison(*(array[:: len(along)] for array in value)),
            Comparison(*(array.reshape(count, len(along), *array.shape[1:]) for array in tangents)),
            *(array[:: len(solved)] for array in ended),
        )

    def _members(self, z: np.ndarray, which: np.ndarray, along: np.ndarray) -> Arrays:
        """A member for each point and direction, with every value and array."""
        scales, which = self.scales.take(which), which.repeat(len(along))
        x, slope = (each.repeat(len(along), 0) for each in (scales.value(z), scales.slope(z)))
        count, chosen, problem = len(x), np.tile(along, len(z))[:, None], self.first
        members = {key: a if len(a) == 1 else a[which] for key, a in self.known.items()}
        for key in problem.free_keys:
            columns = problem.columns(key)
            places = [problem.unknowns[at].place for at in columns]
            shape = (count, *members[key].shape[1:])
            members[key] = np.broadcast_to(members[key], shape).copy()
            members[key].reshape(count, -1)[:, places] = x[:, columns]
            members[programs.ALONG + key] = direction = np.zeros((count, math.prod(shape[1:])))
            direction[:, places] = np.where(chosen == columns, slope[:, columns], 0)
        return members


def _spread_over(directions: int, solved: list[int], outputs: np.ndarray) -> np.ndarray:
    """Outputs for all directions, from those of the `solved`. The others' tangents are 0."""
    given = outputs.reshape(-1, len(solved), 2, outputs.shape[1] // 2)
    whole = np.zeros((len(given), directions, *given.shape[2:]))
    whole[:, :, 0], whole[:, solved, 1] = given[:, :1, 0], given[:, :, 1]
    return whole.reshape(-1, outputs.shape[1])


def _sound(loss: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> Local:
    """A point with no usable derivatives counts as failed."""
    sound = np.isfinite(loss) & np.isfinite(gradient).all(1) & np.isfinite(curvature).all((1, 2))
    gradient[~sound], curvature[~sound] = 0, 0
    return Local(np.where(sound, loss, np.inf), gradient, curvature)


def _stacked(key: str, arrays: list[np.ndarray]) -> np.ndarray:
    """With a first axis that counts problems, or is 1 if they agree."""
    if all(a is arrays[0] or np.array_equal(a, arrays[0], equal_nan=True) for a in arrays):
        return np.asarray(arrays[0], float)[None]
    shape = tuple(np.max([array.shape for array in arrays], axis=0))
    return np.stack([a if a.shape == shape else padded(key, a, shape) for a in arrays])


def _smallest(y: np.ndarray) -> np.ndarray:
    """For each row of `y`, the size below which its values are as good as zero."""
    size = np.where(np.abs(y) > 0, np.abs(y), np.nan)
    least, most = np.fmin.reduce(size, 1), np.fmax.reduce(size, 1)
    offset = np.nan_to_num(np.maximum(least, 1e-6 * most), nan=1.0)
    return np.broadcast_to(offset[:, None], y.shape)
