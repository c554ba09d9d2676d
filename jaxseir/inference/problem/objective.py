"""The loss of many points at once, with its gradient and curvature."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from jaxseir.core.options import SolveOptions
from jaxseir.inference.observation.expected import stacked, stacked_data
from jaxseir.inference.observation.sensor import Design
from jaxseir.inference.problem.density import SMALL, Compared, Comparison, filled, linearised
from jaxseir.inference.problem.problem import Problem
from jaxseir.model.shapes import output_shape
from jaxseir.model.spec import layout_of
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import SHIFT, START, Solved, first_budget, is_implicit, solve
from jaxseir.stats.families import Family
from jaxseir.stats.scales import Scales

CALL_BYTES = 2**27
ROUGH_SCATTER = 0.3
"""The scatter of log counts that the rough loss supposes. It weighs that against a penalty."""

Which = int | np.ndarray


class Local(NamedTuple):
    """The loss at each point, its gradient, and a curvature that is never negative."""

    loss: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Evaluated(NamedTuple):
    """At each point: the loss, which is inf if the solve failed, and the expected rows."""

    loss: np.ndarray
    gradient: np.ndarray
    means: np.ndarray
    jacobian: np.ndarray
    status: np.ndarray
    culprit: np.ndarray


class Objective:
    """The negative log density of problems that have one signature.

    Methods take points `z` on the unconstrained scales, and `which` problem each is for.
    """

    def __init__(self, problems: Sequence[Problem], options: SolveOptions | None = None) -> None:
        self.problems, self.first, self.density = problems, problems[0], problems[0].density
        # A search passes over stiff trial points, whatever its solver.
        budget = first_budget(replace(self.first.options, solver="auto"))
        options = options or self.first.options
        self.options = replace(options, mode="forward", fallback="never", budget=budget)
        self.scales = Scales.stacked(problem.scales for problem in problems)
        self.fixed = {key: stacked([p.fixed[key] for p in problems]) for key in self.first.fixed}
        self.data = stacked_data([problem.data for problem in problems])
        flat = [_flattened(design, len(problems)) for design in self.data.series]
        ys = [y for y, *_ in flat]
        # In `y`, the middle of its limits stands for a censored value.
        self.y, self.trials, self._most = (np.hstack(each) for each in zip(*flat, strict=True))
        self.parts = [slice(*pair) for pair in pairwise(np.cumsum([0, *(y.shape[1] for y in ys)]))]
        offsets = (_negligible(y, rows.family) for y, rows in zip(ys, self.first.rows, strict=True))
        self.offset = np.concatenate([*offsets], axis=1)
        # Reporting and dispersion leave the outputs alone, so they need no solve of their own.
        self._solved = {*self.first.model_keys, START}
        layout = layout_of(self.first.model)
        states = sum(math.prod(layout.shapes[name]) for name in layout.states)
        self._numbers = states * self.data.grid.shape[1]
        self._columns = {
            k: self.first.columns(k) for k in self.first.free_keys if k in self._solved
        }

    def evaluate(
        self, z: np.ndarray, which: Which = 0, *, derivatives: bool = False, rows: bool = True
    ) -> Evaluated:
        """Without `rows`, the expected rows and their Jacobian are left empty, to save memory."""
        which, parts = np.broadcast_to(which, len(z)), []
        own = sum(array[0].size for array in jax.tree.leaves(self.data.series) if len(array) > 1)
        each = 8 * (own + 4 * self.y.shape[1]) * (z.shape[1] if derivatives else 1)
        for first in range(0, len(z), size := max(CALL_BYTES // each, 1)):
            part = self._evaluate(z[first : first + size], which[first : first + size], derivatives)
            parts.append(part if rows else part._replace(means=z[:0], jacobian=z[:0]))
        return Evaluated(*map(np.concatenate, zip(*parts, strict=True)))

    def local(self, z: np.ndarray, which: Which = 0) -> Local:
        """With the Fisher information as the curvature."""
        which = np.broadcast_to(which, len(z))
        loss, gradient, means, jacobian, *_ = self.evaluate(z, which, derivatives=True)
        scales = self.scales.take(which)
        weights, curvature = np.zeros_like(means), self.penalty(z, which).curvature
        with np.errstate(all="ignore"):
            for part, family, dispersion, columns in self.dispersions(z, which):
                y, mean, most = self.y[which, part], means[:, part], self._most[which, part]
                # A censored value says little until the mean comes near its limit.
                telling = np.where(np.isnan(most), 1, 1 / (1 + (most / mean.clip(1e-9)) ** 2))
                found = family.information(y, mean, dispersion, self.trials[which, part])
                of_mean, of_dispersion = (telling * each for each in found)
                weights[:, part] = np.where(np.isnan(y), 0, of_mean)
                for at in columns:
                    rate = scales.derivative(z)[:, at] / dispersion[:, 0]
                    curvature[:, at, at] += np.where(np.isnan(y), 0, of_dispersion).sum(1) * rate**2
            curvature += (jacobian * weights[:, None]) @ jacobian.swapaxes(1, 2)
        return _sound(loss, gradient, curvature)

    def rough(self, z: np.ndarray, which: Which = 0) -> Local:
        """Least squares of logarithms, which is well behaved far from the optimum."""
        which = np.broadcast_to(which, len(z))
        loss, _, means, jacobian, *_ = self.evaluate(z, which, derivatives=True)
        penalty = self.penalty(z, which)
        with np.errstate(all="ignore"):
            residuals = self.residuals(means, which)
            rate = self._telling(means, which) / np.hypot(means, self.offset[which]) / ROUGH_SCATTER
            jacobian = jacobian * rate[:, None]
            squares = 0.5 * np.sum(residuals**2, 1) + penalty.loss
            gradient = (jacobian @ residuals[..., None])[..., 0] + penalty.gradient
            curvature = jacobian @ jacobian.swapaxes(1, 2) + penalty.curvature
        return _sound(np.where(np.isfinite(loss), squares, np.inf), gradient, curvature)

    def residuals(self, means: np.ndarray, which: Which) -> np.ndarray:
        y, offset = self.y[which], self.offset[which]
        residuals = np.arcsinh(means / offset) - np.arcsinh(y / offset)
        return np.where(self._telling(means, which), residuals, 0) / ROUGH_SCATTER

    def _telling(self, means: np.ndarray, which: Which) -> np.ndarray:
        """The rows that the rough loss counts: a censored one only while its mean is too high."""
        y = self.y[which]
        return ~np.isnan(y) & (np.isnan(self._most[which]) | (means > y))

    def penalty(self, z: np.ndarray, which: Which) -> Local:
        """The part of the loss that is not the likelihood's."""
        scales = self.scales.take(which)
        value, gradient, diagonal = self.density.log_prior(z, scales)
        curvature = self.density.smoothness.curvature(z, scales) + diagonal[:, None] * np.eye(
            z.shape[1]
        )
        return Local(-value, -gradient, curvature)

    def dispersions(
        self, z: np.ndarray, which: np.ndarray
    ) -> Iterator[tuple[slice, Family, np.ndarray, list[int]]]:
        """For each series: its rows, family and dispersion, and the last's place in a point."""
        x = self.scales.take(which).value(z)
        for part, rows in zip(self.parts, self.first.rows, strict=True):
            key = rows.family.dispersion_key(rows.name)
            columns, given = self.first.columns(key), self.fixed.get(key, np.ones(1))
            dispersion = x[:, columns] if columns else given[which % len(given), None]
            yield part, rows.family, dispersion, columns

    def solve(
        self, z: np.ndarray, which: Which, derivatives: bool = False, **changed: object
    ) -> Solved:
        """With `changed` options. Values alone come from the program that gives derivatives."""
        problem, which = self.first, np.broadcast_to(which, len(z))
        values, grid = self._values(z, which), self.data.grid
        save = problem.observer.save(grid if len(grid) == 1 else grid[which], values[START])
        wrt = {
            self._moved(key): [problem.unknowns[at].place for at in columns if derivatives]
            for key, columns in self._columns.items()
        }
        # A start for each member, so that one member and many are the same program.
        save = replace(save, start=np.broadcast_to(save.start, len(z)))
        options = replace(self.options, **changed)
        ways = max(sum(map(len, wrt.values())), 1)
        if len(z) * ways * self._numbers < SMALL and not is_implicit(options):
            options = replace(options, workers=1)
        return solve(problem.model, problem.batch(values), save, options, wrt)

    def compile_comparison(self) -> None:
        """Compile the program that follows the solve, which need not wait for the solve's."""
        z, times = np.zeros((1, len(self.first.unknowns))), self.data.grid.shape[1]
        shapes = {
            name: output_shape(self.first.model, name) for name in self.first.observer.outputs
        }
        outputs = {name: np.ones((1, times * math.prod(shape))) for name, shape in shapes.items()}
        self._compare(z, np.zeros(1, int), z, outputs, outputs)

    def _evaluate(self, z: np.ndarray, which: np.ndarray, derivatives: bool) -> Evaluated:
        solved, scales = self.solve(z, which, derivatives), self.scales.take(which)
        count, ways = len(z), z.shape[1] if derivatives else 1
        dx, outputs, tangents = scales.derivative(z) * derivatives, {}, {}
        for name, output in solved.outputs.items():
            tangent = np.zeros((count, ways, output[0].size))
            for key, columns in self._columns.items() if derivatives else ():
                block = solved.jacobian[name][self._moved(key)].reshape(count, -1, len(columns))
                step = dx[:, columns, None] * (-1 if self._moved(key) == SHIFT else 1)
                tangent[:, columns] = np.where(step == 0, 0, block.swapaxes(1, 2)) * step
            outputs[name] = output.reshape(count, -1).repeat(ways, 0)
            tangents[name] = tangent.reshape(count * ways, -1)
        directions = (dx[:, None] * np.eye(ways, z.shape[1])).reshape(count * ways, -1)
        value, along = self._compare(
            z.repeat(ways, 0), which.repeat(ways), directions, outputs, tangents
        )
        prior, gradient, _ = self.density.log_prior(z, scales)
        loss = -prior - np.asarray(value.log_likelihood[::ways])
        loss = np.where(np.isfinite(loss) & (solved.status == 0), loss, np.inf)
        gradient = -gradient - along.log_likelihood.reshape(count, ways)
        rows = np.asarray(value.means[::ways]), np.reshape(along.means, (count, ways, -1))
        return Evaluated(loss, gradient, *rows, solved.status, solved.culprit)

    def _compare(
        self, z: np.ndarray, which: np.ndarray, dx: np.ndarray, outputs: Arrays, tangents: Arrays
    ) -> tuple[Comparison, Comparison]:
        values = self._values(z, which)
        moves = filled(self.first.unknowns, {k: np.zeros_like(a) for k, a in values.items()}, dx)
        at, along = (
            Compared(solved, {key: a for key, a in own.items() if key not in self._solved})
            for solved, own in ((outputs, values), (tangents, moves))
        )
        return linearised(self.first.observer, self.data.series, which, at, along)

    def _values(self, z: np.ndarray, which: np.ndarray) -> Arrays:
        fixed = {key: a if len(a) == 1 else a[which] for key, a in self.fixed.items()}
        return fixed | filled(self.first.unknowns, fixed, self.scales.take(which).value(z))

    def _moved(self, key: str) -> str:
        """With dates, t is 0 at the start, so a later start makes every output time earlier."""
        return SHIFT if key == START and self.first.observer.dated else key


def _flattened(design: Design, count: int) -> list[np.ndarray]:
    """For each of `count` problems: a series' values, their trials and the most of the censored."""
    y, trials, most = design.y, np.ones(1), np.full(1, np.nan)
    if design.trials is not None:
        trials = design.trials.reshape(len(design.trials), -1)
    if design.censored is not None:
        limits = design.censored.reshape(len(design.censored), -1, 2)
        y, most = np.where(np.isnan(y), limits.mean(-1), y), limits[..., 1]
    return [np.broadcast_to(each, (count, y.shape[1])) for each in (y, trials, most)]


def _sound(loss: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> Local:
    """A point with no usable derivatives counts as failed."""
    sound = np.isfinite(loss) & np.isfinite(gradient).all(1) & np.isfinite(curvature).all((1, 2))
    gradient[~sound], curvature[~sound] = 0, 0
    return Local(np.where(sound, loss, np.inf), gradient, curvature)


def _negligible(y: np.ndarray, family: Family) -> np.ndarray:
    """For each row of `y`, the size below which its values are as good as zero."""
    size = np.where(np.abs(y) > 0, np.abs(y), np.nan)
    least, most = np.fmin.reduce(size, 1), np.fmax.reduce(size, 1)
    # Normal noise does not shrink with the rows, so the logarithms of small ones mean nothing.
    share = 0.2 if family.signed else 1e-6
    offset = np.nan_to_num(np.maximum(least, share * most), nan=1.0)
    return np.broadcast_to(offset[:, None], y.shape)
