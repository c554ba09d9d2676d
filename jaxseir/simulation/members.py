"""What `solve` maps over a batch: one member's solve, or one slice of its Jacobian."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.derivatives import solve_for_derivatives
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.integrate.stochastic import sample_member
from jaxseir.model.layout import Shape
from jaxseir.model.parts import State, Values
from jaxseir.model.snapshots import snapshot
from jaxseir.simulation import jacobians, stochastic
from jaxseir.simulation.saving import Reduced

START = ".start"
"""In `wrt`: the start of the run, with any output time that is at the start."""
SHIFT = ".shift"
"""In `wrt`: an amount that is added to every output time after the start."""
TIMES = ".times"
ORIGIN = ".origin"
"""The time that a run's times are counted from, where that is not 0."""


class Shared(NamedTuple):
    """`numbers` holds the start, the stochastic step and the accuracy. `words` is a random key."""

    values: Mapping[str, np.ndarray | jax.Array]
    numbers: np.ndarray
    words: np.ndarray | None


class MemberSolve(NamedTuple):
    """`moved` has the name, the shape and any nudge of each value that is differentiated by."""

    plan: Plan
    reduce: Callable[[Solution, Values, jax.Array], Reduced] | None
    moved: tuple[tuple[str, Shape, str | None], ...]

    def _cache_key(self) -> Hashable | None:
        plan, reduce = self.plan._cache_key(), snapshot(self.reduce).key if self.reduce else "whole"
        return plan and reduce and (plan, reduce, self.moved)

    def for_lanes(self) -> "MemberSolve":
        plan = self.plan
        return self._replace(plan=replace(plan, by_step=plan.dense))

    def __call__(self, own: State, shared: Shared) -> tuple[Solution, State, State | None]:
        """The solution with its results as outputs, their slice of the Jacobian, and any extras."""
        given = {START: shared.numbers[0], **shared.values, **own}

        def solved(moves: State) -> tuple[State, tuple[Solution, State | None]]:
            values = dict(given)
            for name, _, nudge in self.moved:
                values |= {k: given[k] + moves[name] for k in (name, nudge) if k in given}
            times = values[TIMES]
            if START in moves or SHIFT in moves:
                times += jnp.where(times > values[START], moves.get(SHIFT, 0), moves.get(START, 0))
            solution = self._solution(values, times, shared)
            if ORIGIN in values:
                dated = solution.peak_times, solution.reached, times
                peak_times, reached, times = jax.tree.map(values[ORIGIN].__add__, dated)
                solution = solution._replace(peak_times=peak_times, reached=reached)
            reduced = (
                self.reduce(solution, values, times) if self.reduce else Reduced(solution.outputs)
            )
            return reduced.results, (solution._replace(outputs={}), reduced.extra)

        if self.moved:
            zeros = {name: jnp.zeros(shape) for name, shape, _ in self.moved}
            results, slices, rest = jacobians.one_slice(
                solved, zeros, own[jacobians.SEED], self.plan.reverse
            )
        else:
            (results, rest), slices = solved({}), {}
        return rest[0]._replace(outputs=results), slices, rest[1]

    def _solution(self, values: Values, times: jax.Array, shared: Shared) -> Solution:
        _, step, *accuracy = shared.numbers
        arguments = self.plan, values, times, values[START], Accuracy(*accuracy)
        if shared.words is None:
            return (solve_for_derivatives if self.moved else solve_member)(*arguments)
        key = jax.random.wrap_key_data(jnp.asarray(shared.words), impl="threefry2x32")
        key = jax.random.fold_in(key, values[stochastic.INDEX].astype(jnp.uint32))
        return sample_member(*arguments, key, step)
