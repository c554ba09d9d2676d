"""Minimise with an optax optimiser and reverse gradients, whose cost does not grow with unknowns.

A whole run of steps is one program. The default is L-BFGS in the coordinates in which the Fisher
information is the identity. That costs a solve for each unknown, so it is renewed between runs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxseir.core.errors import Code, InputError
from jaxseir.core.options import Option, SolveOptions
from jaxseir.inference.observation.expected import Data
from jaxseir.inference.optimise.optimiser import Minima, Scaling, newton
from jaxseir.inference.problem.density import LogDensity
from jaxseir.inference.problem.objective import Objective
from jaxseir.model.matrices import choose
from jaxseir.model.model import Model
from jaxseir.model.parts import State
from jaxseir.model.transforms import event_values, template
from jaxseir.runtime.mapping import map_members
from jaxseir.stats.scales import Array, Scales

ITERATIONS = Option("iterations", int, 10_000, "The most steps of optax from a start.", 1, 10**7)
MANY = 40
"""With more unknowns than this, a fit descends by reverse gradients."""
RUNS, RUN_STEPS = 20, 60
REACHED = 1e-6
"""L-BFGS stops where a Newton step promises less log-likelihood than this."""
CLOSE_ENOUGH = 0.01
"""A point from which less than this can be gained has converged."""
PATIENCE = 500
"""A user's optimiser stops after this many steps that gain next to nothing."""

_LBFGS = optax.lbfgs(memory_size=20)


class Method(NamedTuple):
    """A user's optimiser, or None for ours, and its most steps from each start."""

    optimizer: optax.GradientTransformation | None = None
    iterations: int = ITERATIONS.default

    @classmethod
    def checked(cls, optimizer: object, iterations: int) -> "Method":
        if not isinstance(optimizer, optax.GradientTransformation | None):
            raise InputError(
                "optimizer must be an optax optimiser, such as optax.adam(1e-2), not "
                f"{optimizer!r:.40}",
                code=Code.WRONG_TYPE,
                field="optimizer",
            )
        return cls(optimizer, ITERATIONS.check(iterations))


def descend(
    objective: Objective,
    at: int,
    z: np.ndarray,
    free: np.ndarray,
    scaling: Scaling,
    method: Method,
    on_run: Callable[[], None],
) -> Minima:
    """Minimise one of the objective's problems from each row of `z`, over the `free` entries."""
    unit, pytrees = scaling.unit * free, objective.first.pytrees
    if method.optimizer is None and not pytrees:
        return _preconditioned(objective, at, z.copy(), unit, method.iterations, on_run)
    # A user's optimiser sees the point itself, as weight decay needs.
    members = {"origin": np.where(free, 0, z), "root": unit[None], "first": z / scaling.unit}
    patience = PATIENCE if method.optimizer else RUN_STEPS
    limits = method.iterations, patience, CLOSE_ENOUGH * (0.1 if pytrees else 1e-4)
    z, gradient, stalled = _run(objective, at, method.optimizer or _LBFGS, members, *limits)
    loss = objective.evaluate(z, at, rows=False).loss
    if pytrees:
        gain = np.where(stalled, loss - _least_along(objective, at, z, gradient * unit), np.inf)
    else:
        gain = _newton(objective, at, z, unit)[1]
    return Minima(z, loss, np.isfinite(loss) & (gain < CLOSE_ENOUGH))


def _preconditioned(
    objective: Objective,
    at: int,
    z: np.ndarray,
    unit: np.ndarray,
    iterations: int,
    on_run: Callable[[], None],
) -> Minima:
    loss, gain, going = np.full(len(z), np.inf), np.full(len(z), np.inf), np.arange(len(z))
    for steps in [*np.minimum(range(iterations, 0, -RUN_STEPS)[:RUNS], RUN_STEPS), 0]:
        before = loss[going]
        loss[going], gain[going], roots = _newton(objective, at, z[going], unit)
        with np.errstate(invalid="ignore"):
            on = (gain[going] > REACHED) & (before - loss[going] > REACHED)
        if not steps or not (going := going[on]).size:
            break
        members = {"origin": z[going], "root": roots[on], "first": np.zeros((1, len(unit)))}
        z[going] = _run(objective, at, _LBFGS, members, steps, 3, REACHED / 10)[0]
        on_run()
    return Minima(z, loss, np.isfinite(loss) & (gain < CLOSE_ENOUGH / 10))


def _newton(
    objective: Objective, at: int, z: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loss, what a Newton step would gain, and a square root of the inverse curvature."""
    loss, gradient, curvature = objective.local(z, at)
    gain, damped = newton(gradient * unit, curvature * unit * unit[:, None])
    size = np.sqrt(np.einsum("nii->ni", damped))
    strengths, axes = np.linalg.eigh(damped / size[:, None] / size[..., None])
    # No standard deviation is taken to be longer than a moderate step.
    size = np.maximum(size, 1)
    root = axes / np.sqrt(np.maximum(strengths, 1e-12))[:, None] / size[..., None]
    return loss, gain, root * unit[:, None]


def _least_along(objective: Objective, at: int, z: np.ndarray, uphill: np.ndarray) -> np.ndarray:
    """The lowest loss down each gradient, since an optimiser may stall for its short steps."""
    direction = uphill / np.maximum(np.abs(uphill).max(1, keepdims=True), 1e-300)
    tried = z[:, None] - np.logspace(-7, 0, 15)[:, None] * direction[:, None]
    loss = objective.evaluate(tried.reshape(-1, z.shape[1]), at, rows=False).loss
    return loss.reshape(len(z), -1).min(1)


class _Given(NamedTuple):
    """A run ends after `steps`, or after `patience` of them that gain less than `tolerance`."""

    fixed: Mapping[str, Array]
    data: Data
    scales: Scales
    steps: Array
    patience: Array
    tolerance: Array


class _Progress(NamedTuple):
    point: jax.Array
    state: optax.OptState
    best: tuple[jax.Array, jax.Array, jax.Array]
    """The lowest loss so far, its point and its gradient."""
    mark: jax.Array
    marked_at: jax.Array
    step: jax.Array


def _run(
    objective: Objective,
    at: int,
    optimizer: optax.GradientTransformation,
    members: Mapping[str, np.ndarray],
    *limits: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each member's best point, the gradient there, and whether it had stopped gaining."""
    problem = objective.problems[at]
    options = replace(objective.options, mode="reverse")
    # The scales are data, so that other counts are no new program.
    density = replace(problem.density, scales=Scales(*np.zeros((3, 0))))
    program = _Steps(density, template(problem.model), options, optimizer)
    fixed = problem.fixed | event_values(problem.model)
    return map_members(
        program, members, _Given(fixed, problem.data, problem.scales, *map(float, limits))
    )


@dataclass(frozen=True)
class _Steps:
    """The optimiser moves `u` from `first`, and the point is `origin + root @ u`."""

    density: LogDensity
    model: Model
    options: SolveOptions
    optimizer: optax.GradientTransformation

    def __call__(self, member: State, given: _Given) -> tuple[jax.Array, jax.Array, jax.Array]:
        density, root = replace(self.density, scales=given.scales), member["root"]
        log_density = partial(density, self.model, self.options, given.fixed, given.data)

        def point(u: jax.Array) -> jax.Array:
            return member["origin"] + (root @ u if root.ndim == 2 else root * u)

        # One function, so that a line search does not compile the solve again.
        both = jax.jit(jax.value_and_grad(lambda u: -log_density(point(u))))
        loss = jax.custom_jvp(lambda u: both(u)[0])
        loss.defjvp(lambda at, along: ((found := both(*at))[0], found[1] @ along[0]))
        optimizer = optax.with_extra_args_support(self.optimizer)

        def step(old: _Progress) -> _Progress:
            remembers = optax.tree.get(old.state, "grad") is not None
            again = partial(optax.value_and_grad_from_state(loss), state=old.state)
            value, gradient = map(jnp.asarray, (again if remembers else both)(old.point))
            sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
            best = choose(sound & (value < old.best[0]), (value, old.point, gradient), old.best)
            gained = best[0] < old.mark - given.tolerance
            marks = choose(gained, (best[0], old.step), (old.mark, old.marked_at))
            extras = {"value": value, "grad": gradient, "value_fn": loss}
            updates, state = optimizer.update(gradient, old.state, old.point, **extras)
            # Where the solve fails there is no gradient, so the way back is halved.
            moved = jnp.asarray(optax.apply_updates(old.point, updates)), state
            moved = choose(sound, moved, ((old.point + best[1]) / 2, old.state))
            return _Progress(*moved, best, *marks, old.step + 1)

        def stalled(each: _Progress) -> jax.Array:
            return each.step - each.marked_at > given.patience

        first, zero = member["first"], jnp.zeros(())
        best = zero + jnp.inf, first, 0 * first
        begun = _Progress(first, optimizer.init(first), best, best[0], zero, zero)
        ended = jax.lax.while_loop(lambda p: (p.step <= given.steps) & ~stalled(p), step, begun)
        return point(ended.best[1]), ended.best[2], stalled(ended)
