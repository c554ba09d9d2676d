"""Find orbits: run the model until it all but repeats itself, and close what it does."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxseir.analysis.equilibria.long_run import solve_held
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.options import MAX_CYCLE_STATES
from jaxseir.analysis.orbits.collocation import better_mesh, closed, most_intervals
from jaxseir.analysis.orbits.floquet import RESOLUTION, floquet
from jaxseir.analysis.orbits.mesh import FEWEST, Mesh
from jaxseir.analysis.orbits.orbit import Face, Family, Orbit
from jaxseir.model.identity import delayed
from jaxseir.model.spec import has_triggers
from jaxseir.simulation.saving import Save

MAX_TURNS = 8
"""The longest orbit of a forced model, in periods of its forcing."""
_SETTLING, _WATCHED, _SAMPLES = 48, 16, 513


class StableCycle(NamedTuple):
    """A flat `state` on the cycle, its `period`, and its Floquet `multipliers` but for the 1."""

    state: np.ndarray
    period: float
    multipliers: np.ndarray


def stable_cycles(system: System, starts: np.ndarray) -> list[StableCycle]:
    """The distinct stable cycles that runs from these flat states come to.

    None is sought with triggers, delays, or more than `MAX_CYCLE_STATES` states.
    """
    if (
        has_triggers(system.model)
        or delayed(system.model)
        or len(system.indices) > MAX_CYCLE_STATES
    ):
        return []
    family, found = Family(system, lambda _: system.batch), []
    for guess in guesses(family, starts, np.zeros(len(starts))):
        if any(alike(guess, other, 0.3) for other in found) or not (orbit := close(guess)):
            continue
        if not any(alike(orbit, other, 1e-3) for other in found):
            found.append(orbit)
    return [
        StableCycle(orbit.state, orbit.period, each.multipliers)
        for orbit in found
        if (each := floquet(orbit)).growth < -RESOLUTION and not orbit.jumps()
    ]


def alike(a: Orbit, b: Orbit, tolerance: float) -> bool:
    same = np.array_equal(a.face.present, b.face.present)
    return same and bool(np.linalg.norm(a.signature - b.signature) < tolerance)


def close(guess: Orbit) -> Orbit | None:
    """The orbit near a guess, once round. None if there is none, or it goes below 0."""
    if (found := closed(guess)) is None or is_negative(orbit := found[0]):
        return None
    forced = orbit.family.forced
    for parts in (2, 3, 5, 7):
        gap = np.abs(orbit.shifted(1 / parts) - orbit.levels).max()
        if not (forced and orbit.mesh.turns % parts) and gap < 1e-4 * (forced or orbit.swing.max()):
            return close(first_part(orbit, parts))
    return orbit


def first_part(orbit: Orbit, parts: int) -> Orbit:
    """The first of so many equal parts of an orbit, as a guess at a whole one."""
    mesh = orbit.mesh
    edges = np.append(parts * mesh.edges[parts * mesh.edges < 1 - 1e-6], 1)
    shorter = Mesh(edges, max(mesh.pieces // parts, 1), max(mesh.turns // parts, 1))
    return orbit.on(shorter, 1 / parts)


def is_negative(orbit: Orbit) -> bool:
    face = orbit.face
    bounded = (face.units > 0) & ~face.system.signed[face.present]
    return bool(np.any(orbit.levels[..., bounded] < -1e-5))


def constant(family: Family, state: np.ndarray, along: float, period: float = 1) -> Orbit:
    """A state that stays, as an orbit."""
    face, mesh = Face(family, state != 0, state), _first_mesh(family, along, 1, FEWEST)
    levels = np.broadcast_to(face.levels(state), (*mesh.phases.shape, len(face.units)))
    return Orbit(face, mesh, levels.copy(), float(np.log(period)), along)


def guesses(
    family: Family,
    starts: np.ndarray,
    along: np.ndarray,
    alive: Callable[[], None] = lambda: None,
) -> Iterator[Orbit]:
    """What each run, at its own place `along` the family, does once it has had time to settle."""
    if not len(starts):
        return
    turns = _turns(family, starts, along)
    for _ in range(1 if family.forced else 3):
        starts = _run(family, starts, along, _SETTLING * turns)[1]
        keep = np.isfinite(starts).all(1)
        if not len(starts := starts[keep]):
            return
        along, turns = along[keep], turns[keep]
        paths, ends = _run(family, starts, along, _WATCHED * turns)
        again, seen = np.zeros(len(starts), bool), []
        for at in np.flatnonzero(np.isfinite(ends).all(1)):
            alive()
            path = _comparable(paths[at], family.system.size)
            outline = np.concatenate([[1e3 * along[at]], path.min(0), path.max(0)])
            if any(len(k) == len(outline) and np.allclose(k, outline, 0, 0.02) for k in seen):
                continue
            seen.append(outline)
            if family.forced:
                yield from _forced(family, ends[at], along[at], _strobed_return(path))
            elif np.ptp(path, axis=0).max(initial=0) > 1e-3:
                period = _first_return(path) * _WATCHED * turns[at] / (_SAMPLES - 1)
                if np.isnan(period):
                    again[at] = True
                elif guess := _traced(family, ends[at], along[at], period, 1):
                    yield guess
        if not again.any():
            return
        starts, along, turns = ends[again], along[again], 6 * turns[again]


def _forced(family: Family, state: np.ndarray, along: float, turns: int) -> Iterator[Orbit]:
    """The run's own orbit, and its means over whole turns, which are near shorter orbits."""
    if (guess := _traced(family, state, along, 1, turns or 4)) is None:
        return
    if turns:
        yield guess
    for shorter in (1, 2):
        count, left = divmod(guess.mesh.turns, shorter)
        if count > 1 and not left:
            mesh = _first_mesh(family, along, shorter, 2 * FEWEST)
            each = [guess.mesh.onto(mesh, guess.levels, 1 / count, k / count) for k in range(count)]
            yield Orbit(guess.face, mesh, np.mean(each, 0), 0.0, along)


def _turns(family: Family, states: np.ndarray, along: np.ndarray) -> np.ndarray:
    """A first idea of the period."""
    if family.forced:
        return np.array([family.schedule(each).period for each in along])
    system = family.system
    jacobians = np.nan_to_num(system.local(states, family.settings(along)).jacobian)
    rates = np.linalg.eigvals(system.reduced(jacobians))
    leading = np.where(np.imag(rates) > 0, np.real(rates), -np.inf).argmax(1)
    pair = rates[np.arange(len(rates)), leading]
    pace = np.where(np.imag(pair) > 0, np.abs(pair), np.median(np.abs(rates), 1))
    return 2 * np.pi / np.where(pace > 0, pace, system.rate_scale)


def _run(
    family: Family, starts: np.ndarray, along: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The compartments at even times, and the last state."""
    system = family.plain.under(family.settings(along))
    times = system.at + spans[:, None] * np.linspace(0, 1, _SAMPLES)
    names = tuple(name for name in system.model.compartments if name not in system.accumulators)
    solved = solve_held(system, system.as_values(starts, 0.0), Save(times, system.at, names), 1e-8)
    paths = np.concatenate([solved.outputs[k].reshape(*times.shape, -1) for k in names], 2)
    return paths, system.from_values(solved.final)


@np.errstate(all="ignore")
def _comparable(path: np.ndarray, size: float) -> np.ndarray:
    """Logarithms where there are any, without what is dying out."""
    path = path[:, np.abs(path[len(path) // 2 :]).max(0) > 1e-14 * size]
    return np.where(path.min(0) > 0, np.log(path), path / np.abs(path).max(0))


def _first_return(path: np.ndarray) -> float:
    """After how many samples a path is back beside a point early on it, or NaN."""
    speeds = np.linalg.norm(np.diff(path[: len(path) // 3], axis=0), axis=1)
    first = np.argsort(speeds)[len(speeds) // 2]
    path = path[first:] - path[first]
    ahead = path @ path[1]
    passes = np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0))
    shares = ahead[passes] / (ahead[passes] - ahead[passes + 1])
    places = path[passes] + shares[:, None] * (path[passes + 1] - path[passes])
    gaps = np.linalg.norm(places, axis=1) / np.linalg.norm(np.ptp(path, axis=0))
    # A doubled cycle comes near after one turn, and far nearer after two.
    near = np.flatnonzero(gaps < min(0.1, 3 * gaps.min(initial=1) + 2e-3))
    return float((passes + shares)[near[0]]) if len(near) else np.nan


def _strobed_return(path: np.ndarray) -> int:
    """After how many periods of its forcing a path repeats, or 0."""
    each = (_SAMPLES - 1) // _WATCHED
    # Not at whole periods, where rounding decides which side of a pulse is seen.
    seen = path[each // 3 + 1 :: each]
    gaps = [np.abs(seen[k:] - seen[:-k]).max(initial=0) for k in range(1, MAX_TURNS + 1)]
    limit = max(0.05 * np.ptp(seen, axis=0).max(initial=0), 0.02)
    return next((turns for turns, gap in enumerate(gaps, 1) if gap < limit), 0)


def _first_mesh(family: Family, along: float, turns: int, count: int) -> Mesh:
    pieces = turns * len(family.schedule(along).comes) if family.forced else 1
    return Mesh.even(turns * count, pieces, turns)


def _traced(
    family: Family, state: np.ndarray, along: float, period: float, turns: int
) -> Orbit | None:
    """One period of the run from `state`, on a mesh that is fine enough to start from."""
    orbit, mesh = constant(family, state, along, period), _first_mesh(family, along, turns, FEWEST)
    for _ in range(4):
        orbit = Orbit(orbit.face, mesh, np.zeros(0), orbit.log_period, along)
        # Outputs sum over stages, so each node is the end of a run of its own.
        spans = orbit.times.ravel().clip(1e-12 * orbit.period)
        states = _run(family, np.tile(state, (len(spans), 1)), np.array([along]), spans)[1]
        if not np.isfinite(states).all():
            return None
        highest = np.abs(states).max(0)
        face = Face(family, highest > 1e-14 * family.system.size, highest)
        if not face.present.any():
            return None
        levels = face.levels(states).reshape(*mesh.phases.shape, -1)
        orbit = Orbit(face, mesh, levels, orbit.log_period, along)
        finer = better_mesh(orbit, 0.03, afresh=False)
        if finer is None or len(mesh := finer) > min(most_intervals(orbit), 100 * turns):
            break
    return orbit
