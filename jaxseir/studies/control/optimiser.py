"""Minimise over a box, under constraints: optax's L-BFGS inside an augmented Lagrangian.

The steps are taken from Python, so that the solve and its gradient are compiled just once.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import optax

from jaxseir.model.parts import State
from jaxseir.runtime.mapping import map_members

TARGET_GAP = 1e-7
"""The gap at which a search with no constraints stops, unless it stalls first."""

CONSTRAINED_TARGET_GAP = 1e-4
CONVERGED = 1e-3
FEASIBLE = 2e-4
MET = 1e-3
"""A constraint is met if it is passed by no more than this share of its limit."""

MAX_PENALTY = 1e6
ROUNDS = 100
ROUND_ITERATIONS = 100
MEMORY = 60
STALL = 10


class Weights(NamedTuple):
    """Make the merit: cost / scale + the penalty on each excess, shifted by its multiplier."""

    scale: float
    penalty: float
    multipliers: np.ndarray


class Trial(NamedTuple):
    """A plan, as `shares` of each control's range. A plan that cannot be solved has the merit inf.

    `excess` is above 0 where a constraint is broken, as a share of its limit.
    """

    shares: np.ndarray
    merit: float
    gradient: np.ndarray
    cost: float
    excess: np.ndarray


class Search:
    """Keeps the multipliers and the curvature from one `minimise` to the next.

    `noise` is the relative error of a merit, below which only gradients can be trusted.
    `blocked` says that the last step met plans that could not be solved.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray, Weights], Trial],
        constraints: tuple[int, int],
        noise: float,
        max_iterations: int,
        advance: Callable[[int], None],
    ) -> None:
        self.evaluate, self.noise, self.advance = evaluate, noise, advance
        self.weights = Weights(1.0, 30.0, np.zeros(constraints))
        self.max_iterations, self.iterations = max_iterations, 0
        self.rounds, self.converged, self.blocked = 0, False, False
        self.history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)

    def begin(self, guesses: Sequence[np.ndarray]) -> Trial:
        """The best of these plans. Their costs set the scale."""
        costs = np.abs([self.evaluate(shares, self.weights).cost for shares in guesses])
        costs = costs[costs > 0]
        self.weights = self.weights._replace(scale=float(costs.min()) if costs.size else 1.0)
        trials = (self.evaluate(shares, self.weights) for shares in guesses)
        best = min(trials, key=lambda trial: trial.merit)
        if abs(best.cost) > self.weights.scale:
            self.weights = self.weights._replace(scale=abs(best.cost))
        return best

    def gap(self, trial: Trial) -> float:
        """The share of the cost that could still be saved within the box, to first order."""
        room = np.where(trial.gradient > 0, trial.shares, 1 - trial.shares)
        return float(np.sum(np.abs(trial.gradient) * room)) / self._size(trial)

    def minimise(self, trial: Trial) -> Trial:
        """Descend, move the multipliers, and go round again. Sets `converged`."""
        violation = 10 * FEASIBLE if self.rounds else 1.0
        goal = CONSTRAINED_TARGET_GAP if trial.excess.size else TARGET_GAP
        while True:
            target = float(np.clip(0.3 * violation, goal, 0.01)) if trial.excess.size else goal
            before, trial = trial, self._descend(trial.shares, target)
            _, penalty, multipliers = self.weights
            # Counts a constraint that pushes while it is slack, as well as one that is broken.
            moved = np.maximum(trial.excess, -multipliers / penalty)
            previous, violation = violation, float(np.abs(moved).max(initial=0))
            # Along a cap the gap overstates what is left, so a cost that has stopped moving counts.
            change = abs(trial.cost - before.cost) / self.weights.scale / self._size(trial)
            spent = self.iterations >= self.max_iterations
            settled = change <= goal and target <= goal and not spent and self.gap(trial) <= 0.05
            # Constraints that are nearly one and the same can hold the last digit up for ever.
            allowed = FEASIBLE if penalty < MAX_PENALTY else MET
            self.converged = violation <= allowed and (self.gap(trial) <= CONVERGED or settled)
            infeasible = penalty >= MAX_PENALTY and violation > max(0.9 * previous, MET)
            self.rounds += 1
            if self.converged or infeasible or spent or self.rounds >= ROUNDS:
                return trial
            slow = violation > max(0.6 * previous, FEASIBLE)
            self.weights = self.weights._replace(
                penalty=min(3 * penalty, MAX_PENALTY) if slow else penalty,
                multipliers=multipliers + penalty * moved,
            )

    def _size(self, trial: Trial) -> float:
        """The cost on the merit's scale, but not so small that a cost of 0 is out of reach."""
        return max(abs(trial.cost) / self.weights.scale, 1e-3)

    def _descend(self, shares: np.ndarray, target: float) -> Trial:
        """Projected L-BFGS: shares that press on a bound stay there, and the rest take its step."""
        trial = self.evaluate(shares, self.weights)
        merits = [trial.merit]
        for _ in range(min(ROUND_ITERATIONS, self.max_iterations - self.iterations)):
            gain = merits[-STALL] - merits[-1] if len(merits) > STALL else np.inf
            if not self.gap(trial) > target or gain < 1e-5 * target * self._size(trial):
                break
            new = self._step(trial)
            if new is None and self.history:
                self.history.clear()
                new = self._step(trial)
            if new is None:
                break
            self.history.append((new.shares - trial.shares, new.gradient - trial.gradient))
            trial = new
            merits.append(trial.merit)
            self.iterations += 1
            self.advance(1)
        return trial

    def _step(self, trial: Trial) -> Trial | None:
        """A step along the projected path that lowers the merit, and goes far enough to bend it."""
        shares, gradient = trial.shares, trial.gradient
        free = np.where(gradient > 0, shares > 0, shares < 1)
        direction = -_preconditioned(gradient, free, self.history)
        short, long, step, found = 0.0, np.inf, min(1.0, 1 / np.abs(direction).max()), None
        self.blocked = False
        for _ in range(20):
            move = np.clip(shares + step * direction, 0, 1) - shares
            descent = gradient @ move
            if descent < 0:
                new = self.evaluate(np.clip(shares + move, 0, 1), self.weights)
                self.blocked |= not np.isfinite(new.merit)
                rise, new_descent = new.merit - trial.merit, new.gradient @ move
                in_noise = rise <= self.noise * self._size(trial) and new_descent <= -0.8 * descent
                if rise <= 1e-4 * descent or in_noise:
                    same = found is not None and np.array_equal(found.shares, new.shares)
                    if new_descent >= 0.9 * descent or same or long < np.inf:
                        return new
                    found, short, step = new, step, 4 * step
                    continue
            long, step = step, (short + step) / 2 if short else step / 3
            if found is not None:
                break
        return found


def _preconditioned(
    gradient: np.ndarray, free: np.ndarray, history: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """L-BFGS's inverse Hessian times the gradient, within the `free` shares.

    Those differ from step to step, so optax's memory is filled afresh from their own history.
    """
    gradient = gradient * free
    pairs = [(s * free, y * free) for s, y in history]
    pairs = [(s, y) for s, y in pairs if s @ y > 1e-8 * np.linalg.norm(s) * np.linalg.norm(y)]
    if not pairs:
        return 0.1 * gradient / np.abs(gradient).max()
    moves, changes = np.zeros((2, MEMORY, gradient.size))
    moves[: len(pairs)], changes[: len(pairs)] = zip(*pairs, strict=True)
    curvatures = np.sum(moves * changes, axis=1)
    weights = 1 / np.where(curvatures > 0, curvatures, np.inf)
    move, change = pairs[-1]
    state = optax.ScaleByLBFGSState(
        np.int32(len(pairs)), -move, gradient - change, moves, changes, weights
    )
    return map_members(_two_loops, {"gradient": gradient[None]}, state)[0]


def _two_loops(member: State, state: optax.ScaleByLBFGSState) -> optax.Updates:
    gradient = member["gradient"]
    return optax.scale_by_lbfgs(MEMORY).update(gradient, state, 0 * gradient)[0]
