"""Minimise from many points as one batch: L-BFGS, preconditioned by the Fisher information.

Each round asks for one trial point of every member that is still going, so a member that has
failed or finished costs nothing. A step stays within a box, which shrinks if it disappoints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxseir.core.options import SolveOptions
from jaxseir.inference.problem.objective import Local
from jaxseir.runtime.mapping import map_members
from jaxseir.stats.scales import Array

MEMORY = 4
WIDEST = 3.0
PERIOD = 5
"""The rounds over which a member's rate of progress is judged."""
NEAR = 1.0
"""Secant pairs are kept once a step predicts less than this. Further out they mislead."""


class Minima(NamedTuple):
    z: np.ndarray
    loss: np.ndarray
    converged: np.ndarray


class Scaling(NamedTuple):
    """Where each unknown is plausible on its scale, and what a moderate step is."""

    centre: np.ndarray
    unit: np.ndarray


def minimise(
    evaluate: Callable[[np.ndarray, np.ndarray], Local],
    z: np.ndarray,
    which: np.ndarray,
    free: np.ndarray,
    scaling: Scaling,
    *,
    rounds: int = 300,
    tolerance: float = 1e-8,
    prune: bool = False,
    on_round: Callable[[int], None] | None = None,
) -> Minima:
    """Minimise from each row of `z`, over the entries that are `free`.

    Args:
        evaluate: Takes points, and `which` problem each belongs to.
        tolerance: A member has converged when a full step predicts less than this.
        prune: Members of one problem compete, so one that cannot catch up is dropped.
        on_round: Told how many more members have finished.
    """
    descent = _Descent(z, evaluate(z, which), free, scaling, tolerance)
    finished = 0
    for turn in range(rounds):
        members, step, predicted = descent.propose()
        if on_round:
            on_round(len(z) - len(members) - finished)
        finished = len(z) - len(members)
        if not len(members):
            break
        descent.judge(members, step, predicted, evaluate(descent.z[members] + step, which[members]))
        if prune and turn % PERIOD == PERIOD - 1:
            # At first those that may end a little worse go on too, to show any other optimum.
            descent.prune(which, min(rounds - turn, 50) / PERIOD, margin=1.0 * (turn < 40))
    if on_round:
        on_round(len(z) - finished)
    return Minima(descent.z, descent.local.loss, descent.converged)


class _Descent:
    def __init__(
        self, z: np.ndarray, local: Local, free: np.ndarray, scaling: Scaling, tolerance: float
    ) -> None:
        self.z, self.local, self.tolerance = z.copy(), local, tolerance
        self.free = np.broadcast_to(free, z.shape) & np.isfinite(z)
        self.centre, self.unit = (np.broadcast_to(part, z.shape) for part in scaling)
        self.radius = np.ones(len(z))
        self.going, self.converged = np.isfinite(local.loss), np.zeros(len(z), bool)
        self.gain, self.earlier = np.full(len(z), np.inf), np.full(len(z), np.inf)
        # The latest steps, and the changes of the gradient over them. Zeros are no memory.
        self.secants = np.zeros((len(z), 2, MEMORY, z.shape[1]))

    def propose(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The members that go on, a step for each, and the fall in loss that it predicts."""
        members = np.flatnonzero(self.going)
        free, unit = self.free[members], self.unit[members]
        gradient = self.local.gradient[members] * free * unit
        mask = (free * unit)[:, None] * (free * unit)[..., None]
        curvature = self.local.curvature[members] * mask
        self.gain[members] = gain = newton(gradient, curvature)[0]
        # Far out on its scale an unknown gains nothing by one step, however much awaits it.
        outward = np.where(free, self.z[members], 0) - self.centre[members]
        wanted = gradient**2 > 0.01 * np.einsum("nii->ni", curvature)
        returning = np.any(wanted & (gradient * outward > 0), axis=1)
        stalled = self.radius[members] < 1e-9
        done = (gain < self.tolerance) & ~returning
        self.converged[members] = done | (stalled & (gain < 1e-3))
        self.going[members] = on = ~done & ~stalled

        members, gradient, curvature, unit = members[on], gradient[on], curvature[on], unit[on]
        step, damped = _boxed(gradient, curvature, self.radius[members])
        predicted = _predicted_reduction(gradient, curvature, step)
        if (near := self.secants[members].any((1, 2, 3))).any():
            secants = self.secants[members[near]] * np.stack([1 / unit, unit], 1)[near, :, None]
            better = lbfgs_step(
                gradient[near], damped[near], secants * self.free[members[near], None, None]
            )
            better *= _shrinkage(better, self.radius[members[near]])
            step[near], predicted[near] = better, -0.5 * np.sum(gradient[near] * better, 1)
        return members, step * unit, predicted

    def judge(
        self, members: np.ndarray, step: np.ndarray, predicted: np.ndarray, new: Local
    ) -> None:
        fall = self.local.loss[members] - new.loss
        rounding = 1e-11 + 1e-13 * np.abs(self.local.loss[members])
        negligible = (predicted < rounding) & (fall > -rounding) & (self.radius[members] > 0.01)
        taken = (fall > 0) | negligible
        length = np.abs(step / self.unit[members]).max(1)
        radius = self.radius[members]
        radius = np.where(
            (fall > 0.5 * predicted) | negligible, np.maximum(radius, 2 * length), radius
        )
        radius = np.where(
            (fall < 0.1 * predicted) & ~negligible, length / np.where(taken, 2, 4), radius
        )
        has_secants = self.secants[members].any((1, 2, 3))
        radius = np.where(
            ~taken & has_secants, np.maximum(radius, self.radius[members] / 2), radius
        )
        # What is left to gain is then below the solver's own error.
        radius = np.where(~taken & ~has_secants & (self.gain[members] < 1e-5), 0, radius)
        self.radius[members] = np.minimum(radius, WIDEST)

        change = new.gradient - self.local.gradient[members]
        useful = taken & (self.gain[members] < NEAR) & (np.sum(step * change, 1) > 0)
        latest = np.stack([step, change], axis=1)[:, :, None]
        secants = np.concatenate([self.secants[members][:, :, 1:], latest], axis=2)
        self.secants[members] = np.where(useful[:, None, None, None], secants, 0)
        self._hold_kinks(members, change, ~taken & np.isfinite(new.loss) & (length < 1e-6))

        self.z[members[taken]] += step[taken]
        for old, fresh in zip(self.local, new, strict=True):
            old[members[taken]] = fresh[taken]

    def prune(self, which: np.ndarray, periods_left: float, margin: float) -> None:
        """Stop those that, at their recent rate, would never reach one that has finished."""
        loss, best = self.local.loss, np.full(which.max() + 1, np.inf)
        np.minimum.at(best, which[self.converged], loss[self.converged])
        with np.errstate(invalid="ignore"):
            reach = loss - (self.earlier - loss) * periods_left
            self.going &= ~(reach > best[which] + margin)
        self.earlier = loss.copy()

    def _hold_kinks(self, members: np.ndarray, change: np.ndarray, failed: np.ndarray) -> None:
        """A switch time's optimum may be a corner, where the gradient jumps. Hold it there."""
        for member, jump in zip(members[failed], change[failed], strict=True):
            gradient = self.local.gradient[member]
            size = np.sqrt(np.diag(self.local.curvature[member])) + 1e-300
            flipped = self.free[member] & (gradient * (gradient + jump) < 0)
            jump = np.where(flipped, np.abs(jump) / size, 0)
            if jump.max() > 0.01:
                self.free[member, jump.argmax()], self.radius[member] = False, 0.1


def newton(gradient: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fall in loss that a moderate Newton step predicts, and the curvature as it was damped."""
    step, damped = _boxed(gradient, curvature, np.ones(len(gradient)))
    return _predicted_reduction(gradient, curvature, step), damped


def _boxed(
    gradient: np.ndarray, curvature: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A Newton step, with each entry damped until it fits the box, and the damped curvature."""
    diagonal, eye = np.einsum("nii->ni", curvature), np.eye(gradient.shape[1])
    damping = 1e-11 * diagonal + 1e-3 * np.abs(gradient) / radius[:, None] + 1e-200
    for turn in range(8):
        damped = curvature + damping[:, None] * eye
        size = np.sqrt(diagonal + damping)
        inverse = np.linalg.inv(damped / size[:, None] / size[..., None])
        step = -(inverse @ (gradient / size)[..., None])[..., 0] / size
        excess = np.maximum(np.abs(step) / radius[:, None] - 1, 0)
        if turn == 7 or not np.any(excess > 0.3):
            break
        # Damping one entry also shortens those tied to it, so the worst go first.
        excess *= excess >= 0.3 * excess.max(1, keepdims=True)
        damping = damping + excess * size**2 / np.einsum("nii->ni", inverse)
    return step * _shrinkage(step, radius), damped  # pyright: ignore[reportPossiblyUnboundVariable]


def _shrinkage(step: np.ndarray, radius: np.ndarray) -> np.ndarray:
    return 1 / np.maximum(np.abs(step).max(1, initial=0) / (1.3 * radius), 1)[:, None]


def _predicted_reduction(
    gradient: np.ndarray, curvature: np.ndarray, step: np.ndarray
) -> np.ndarray:
    return -np.sum(step * (gradient + 0.5 * (curvature @ step[..., None])[..., 0]), 1)


def lbfgs_step(gradient: np.ndarray, curvature: np.ndarray, secants: np.ndarray) -> np.ndarray:
    """optax's direction, in the coordinates in which `curvature` is the identity."""
    size = np.sqrt(np.einsum("nii->ni", curvature))
    root = np.linalg.cholesky(curvature / size[:, None] / size[..., None])
    inverse = np.linalg.inv(root) / size[:, None]
    # The path that led here, told again in those coordinates.
    path = np.cumsum(np.pad(secants, [(0, 0), (0, 0), (1, 0), (0, 0)]), axis=2)
    points = path[:, 0] @ (root * size[..., None])
    gradients = (path[:, 1] - path[:, 1, -1:] + gradient[:, None]) @ inverse.swapaxes(1, 2)
    count = gradient.shape[1]
    told = np.pad(np.stack([points, gradients], 1), [(0, 0)] * 3 + [(0, -count % 8)])
    members = {"path": told.reshape(len(told), -1)}
    direction = map_members(_replayed, members, options=SolveOptions(workers=1))[:, :count]
    return -(direction[:, None] @ inverse)[:, 0]


def _replayed(member: dict[str, jax.Array], _: None) -> jax.Array:
    lbfgs = optax.scale_by_lbfgs(MEMORY, scale_init_precond=False)
    points, gradients = member["path"].reshape(2, MEMORY + 1, -1)

    def visit(state: optax.OptState, seen: Array) -> tuple[optax.OptState, Array]:
        direction, state = lbfgs.update(seen[1], state, seen[0])
        return state, direction

    return jax.lax.scan(visit, lbfgs.init(points[0]), (points, gradients))[1][-1]
