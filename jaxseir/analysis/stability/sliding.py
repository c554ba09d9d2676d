"""Equilibria on a threshold, onto which both sides push the state (Filippov's pseudo-equilibria).

The rates are not 0 on either side of one, so Newton's method cannot find it. Runs do.
"""

from dataclasses import replace

import numpy as np

from jaxseir.analysis.equilibria.long_run import advance
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.stability.local import Equilibrium, describe, jacobians_at, labelled, ordered
from jaxseir.model.dependence import dependence

STARTS = 8
ROUNDS = 20
RTOL = 1e-11
NUDGE = 1e-6


def sliding_equilibria(
    region: Region, known: list[Equilibrium], notes: list[str]
) -> list[Equilibrium]:
    """Those that runs come to, from the initial state and from a few others in the region."""
    system, found = region.system, list[Equilibrium]()
    if not dependence(system.model).thresholds:
        return found
    stable = [system.from_values(point.state) for point in known if point.stable]
    for state in _resting_places(system, region, stable):
        others = [system.from_values(point.state) for point in (*known, *found)]
        if any(np.allclose(state, other, 1e-6, 1e-9 * system.size) for other in others):
            continue
        rates, jacobian = system.local(state[None]).derivative[0], jacobians_at(system, state[None])
        if np.all(np.abs(rates) <= 1e-6 * np.abs(jacobian[0]) @ _units(system, state)):
            continue
        found.append(_classified(system, state, jacobian[0]))
        notes.append(
            f"The equilibrium {describe(found[-1].state)} lies on a threshold, onto which both "
            "sides push the state. Its eigenvalues are those of the motion along the threshold, "
            "by finite differences. Such equilibria are found by runs, so only stable ones are."
        )
    return found


def _resting_places(system: System, region: Region, stable: list[np.ndarray]) -> np.ndarray:
    others = region.sample(STARTS - 1, np.random.default_rng(0))
    states = np.vstack([system.initial, system.onto_totals(others, system.laws @ system.initial)])
    span, rested = 100 / system.rate_scale, [states[:0]]
    for _ in range(ROUNDS):
        end = advance(system, system.as_values(states, 0.0), span, RTOL)
        before, states, span = states, system.from_values(end.final), 2 * span
        still = np.all(np.abs(states - before) <= 1e-9 * _units(system, states), axis=1)
        rested.append(states[still & (end.status == 0)])
        for known in stable:
            still |= np.all(np.abs(states - known) <= 1e-3 * _units(system, known), axis=1)
        # Each round is twice as long, so a run that keeps moving is given up once another rests.
        if not len(states := states[~still & (end.status == 0)]) or sum(map(len, rested[:-3])):
            break
    places = np.vstack(rested)
    return np.where(np.abs(places) < 1e-14 * system.size, 0, places)


def _classified(system: System, state: np.ndarray, one_sided: np.ndarray) -> Equilibrium:
    """From what a short run does to nudges. Those off the threshold are undone at once."""
    span = 1 / np.abs(np.linalg.eigvals(one_sided)).max(initial=system.rate_scale)
    steps = NUDGE * _units(system, state)
    starts = state + np.vstack([np.diag(steps), 2 * np.diag(steps)])
    end = advance(system, system.as_values(starts, 0.0), span, RTOL)
    near, far = np.split(system.from_values(end.final), 2)
    same = np.eye(len(state))
    change = system.reduced(np.nan_to_num((far - near).T / steps) - same)
    multipliers = np.linalg.eigvals(change) + 1
    rates = np.log(multipliers[np.abs(multipliers) > 1e-3].astype(complex)) / span
    accumulated = system.accumulated_at(state)
    point = labelled(system, state, accumulated, None, ordered(rates), 10 * NUDGE / span)
    return point if len(rates) else replace(point, stability="stable", stable=True)


def _units(system: System, states: np.ndarray) -> np.ndarray:
    return np.maximum(np.abs(states), 1e-4 * system.size)
