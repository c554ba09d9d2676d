"""Find equilibria from the vector field alone, by Newton's method from many starts."""

from typing import NamedTuple

import numpy as np

from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.system import NEUTRAL, System
from jaxseir.runtime.batches import Batch

ITERATIONS = 70
TRACE = 1e-13
"""Fewer infected than this share of the population cannot be told from none."""


class Balance(NamedTuple):
    """What is 0 at an equilibrium, its Jacobian, and the size of the terms that cancel in it."""

    residual: np.ndarray
    jacobian: np.ndarray
    magnitude: np.ndarray


def balance(system: System, states: np.ndarray, settings: Batch | None = None) -> Balance:
    """The derivative, plus a pull towards the conserved totals that makes its Jacobian regular."""
    derivative, jacobian, initial = system.local(states, settings)
    if len(laws := system.laws):
        weights = np.where(system.signed, system.size, states)[:, :, None] * laws.T
        pull = system.rate_scale * weights / (np.sum(weights * laws.T, 1, keepdims=True) + 1e-300)
        derivative = derivative - (pull @ ((states - initial) @ laws.T)[..., None])[..., 0]
        jacobian = jacobian - pull @ laws
        # With all its states empty, nothing can restore a total.
        derivative[np.any(~weights.any(1) & (np.abs(initial @ laws.T) > 0), axis=1)] = np.nan
    # A power below 1 has no derivative at 0, and none is needed there.
    jacobian = np.where((states == 0)[:, None] & ~np.isfinite(jacobian), 0, jacobian)
    return Balance(derivative, jacobian, (np.abs(jacobian) @ np.abs(states)[..., None])[..., 0])


@np.errstate(all="ignore")
def newton(system: System, starts: np.ndarray, settings: Batch | None = None) -> np.ndarray:
    """The equilibrium that each start leads to, or NaN.

    Steps are relative, so units do not matter and nothing goes negative. What is empty stays so
    until something flows in. Starts take turns at four variants. The plain one finds any root.
    Two divide equations by their own state, which removes the roots where it is 0 and so leaves
    those with infection. The last also follows the flow at first, which finds stable states.
    """
    states, found = starts.copy(), np.full_like(starts, np.nan)
    variant = (np.arange(len(starts)) % 4)[:, None]
    per_capita = ~system.signed & np.where(variant % 2 == 0, system.infected, variant == 3)
    active, diagonal = np.arange(len(starts)), np.arange(starts.shape[1])
    for iteration in range(ITERATIONS):
        x = states[active]
        f, jacobian, magnitude = balance(system, x, settings and settings.take(active))
        units = np.where(system.signed, np.maximum(np.abs(x), 1e-3 * system.size), x)
        empty, leaving = units == 0, np.abs(jacobian[:, diagonal, diagonal])
        inertia = (variant[active] == 2) * leaving.max(1, keepdims=True) * 0.5**iteration
        matrix = jacobian * units[:, None]
        matrix[:, diagonal, diagonal] -= per_capita[active] * f + inertia * units
        step = _solve(matrix, -f, empty)
        refilled = empty & (f > 0)
        error = np.max(
            np.where(f == 0, 0, np.abs(f) / (magnitude + system.signed * units * leaving)), 1
        )
        small = (np.abs(step).max(1) < 1e-9) & (error < 1e-7)
        done = small | (error < 2e-15)
        factor = np.where(system.signed, step.clip(-1e3, 1e3), step.clip(-0.9, 9))
        moved = x + units * np.where((done & ~small)[:, None], 0, factor)
        gone = (np.abs(step + 1) < 1e-9) | ((step < -0.4) & (moved < 1e-15 * system.size))
        moved[gone & ~system.signed & ~done[:, None]] = 0
        moved = np.where(refilled, np.minimum(f / leaving, system.size), moved)
        states[active], found[active[done]] = moved, moved[done]
        active = active[~done & (np.abs(moved).max(1) < 1e18 * system.size)]
        if not len(active):
            break
    return found


def draw_starts(system: System, region: Region, count: int, seed: int = 0) -> np.ndarray:
    """States in the region. Some have empty compartments, to find equilibria on its faces."""
    random, infected = np.random.default_rng(seed), system.infected
    starts = region.sample(count, random)
    count = len(starts)
    starts[:, infected] *= 10 ** -(random.uniform(-3, 5, (count, 1)).clip(0))
    owners = [name.split(".")[0] for name in system.names for _ in system.groups_of(name)]
    compartments, groups = (np.unique(k, return_inverse=True)[1] for k in (owners, system.groups))
    chance, by_group = (random.random((count, k.max() + 1))[:, k] for k in (compartments, groups))
    chance = np.where(infected & (random.random((count, 1)) < 0.3), by_group, chance)
    odds = random.choice([0, 0, 0, 0.5, 0.8], (count, 1))
    odds = np.where(infected, odds, odds * (random.random((count, 1)) < 0.5))
    return np.where((chance < odds) & ~system.signed, 0, starts)


def start_count(system: System) -> int:
    wanted = 64 + 32 * min(len(system.model.infected) or len(system.names), 10)
    return min(wanted, max(4 * (1200 // len(system.indices)), 16))


def search(system: System, region: Region) -> np.ndarray:
    """The distinct equilibria in the region, from the least infected to the most."""
    found = distinct(system, newton(system, draw_starts(system, region, start_count(system))))
    return found[region.allows(found)]


def distinct(system: System, found: np.ndarray, setting: Batch | None = None) -> np.ndarray:
    """Each equilibrium once. Of a line of them, one with infection is kept, and none without."""
    found = found[np.isfinite(found).all(1)]
    found = np.where(system.signed & (np.abs(found) < 1e-16 * system.size), 0, found)
    infected = np.abs(found[:, system.infected]).sum(1)
    found = found[(infected == 0) | (infected > TRACE * system.size)]
    chosen: list[np.ndarray] = []
    while len(found):
        state, floor = found[0], 1e-9 * system.size * np.where(system.signed, 1, 1e-6)
        same = np.all(np.abs(found - state) <= 1e-6 * np.abs(state) + floor, axis=1)
        if on_a_line := not isolated(system, state, setting):
            alike = np.all((found[:, system.infected] == 0) == (state[system.infected] == 0), 1)
            same[alike] |= ~_each_isolated(system, found[alike], setting)
        if not on_a_line or state[system.infected].any() or not system.infected.any():
            chosen.append(state)
        found = found[~same]
    chosen.sort(key=lambda state: (state[system.infected].sum(), *state))
    return np.array(chosen).reshape(-1, len(system.indices))


def isolated(system: System, state: np.ndarray, setting: Batch | None = None) -> bool:
    """Whether no other equilibrium with the same infections and totals lies next to this one."""
    return bool(_each_isolated(system, state[None], setting)[0])


def on_a_continuum(system: System, state: np.ndarray) -> bool:
    """Whether there really are others beside it. An eigenvalue of 0 alone does not show that."""
    if isolated(system, state):
        return False
    units = np.where(system.signed, np.maximum(np.abs(state), 1e-3 * system.size), state)
    moves = 0.01 * units * np.random.default_rng(0).uniform(-1, 1, (16, len(state)))
    beside = newton(system, state + moves + (state == 0) * ~system.infected * np.abs(moves).max())
    beside = beside[
        np.abs(beside - state).max(1) > 1e-5 * max(np.abs(units).max(), system.size / 1e3)
    ]
    return bool(len(beside)) and not _each_isolated(system, beside).all()


def _each_isolated(system: System, states: np.ndarray, setting: Batch | None = None) -> np.ndarray:
    """Of states that all have the same infections."""
    inside = ~system.infected | (states[0] != 0)
    jacobians = np.nan_to_num(system.local(states, setting).jacobian)
    rates = np.abs(np.linalg.eigvals(jacobians[:, inside][:, :, inside]))
    fastest = rates.max(1, initial=system.rate_scale, keepdims=True)
    laws = system.laws[:, inside]
    neutral = np.sum(rates <= NEUTRAL * 1e-2 * fastest, 1)
    return neutral <= (np.linalg.matrix_rank(laws) if laws.size else 0)


def _solve(matrices: np.ndarray, sides: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    """Many linear systems, of which some may be singular or not finite."""
    norms = np.abs(matrices).max(2)
    skipped = skipped | (norms == 0)
    norms = np.where(skipped, np.inf, norms)
    matrices, sides = matrices / norms[..., None], sides / norms
    broken = ~(np.isfinite(matrices).all((1, 2)) & np.isfinite(sides).all(1))
    matrices[broken] = np.eye(sides.shape[1])
    matrices -= np.eye(sides.shape[1]) * np.where(skipped, 1, 3e-15)[:, None]
    try:
        steps = np.linalg.solve(matrices, sides[..., None])
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(matrices).sign == 0
        steps = np.empty((*sides.shape, 1))
        steps[singular] = np.linalg.pinv(matrices[singular]) @ sides[singular, :, None]
        steps[~singular] = np.linalg.solve(matrices[~singular], sides[~singular, :, None])
    return np.where(np.expand_dims(broken, 1), np.nan, steps[..., 0])
