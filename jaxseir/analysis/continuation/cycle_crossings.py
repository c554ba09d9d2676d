"""Where along a branch of cycles a multiplier crosses the unit circle, and what is born there."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxseir.analysis.continuation.cycles import FAINT, Sample, between, faintest, leaving
from jaxseir.analysis.continuation.detection import refined, root, sign_changes
from jaxseir.analysis.orbits.collocation import closed
from jaxseir.analysis.orbits.floquet import invader, mode
from jaxseir.analysis.orbits.orbit import Face, Orbit

Switch: TypeAlias = tuple[Orbit, np.ndarray]
"""The first orbit of a branch that leaves a point, and its tangent."""

_FIRST_CASES = 1e-8
_TOO_UNSTABLE = np.log(1e8)


class CycleCrossing(NamedTuple):
    """`kind` is empty where a multiplier passes 1 for no reason that could be found."""

    kind: str
    sample: Sample
    frequency: float | None = None
    direction: str | None = None
    switches: tuple[Switch, ...] = ()


def crossings(samples: list[Sample]) -> tuple[list[Sample], list[CycleCrossing]]:
    """The branch with its points among its samples, and those points."""
    samples, found = refined(between, samples, _table), []
    for column, before, after in sign_changes(_table(samples)):
        if point := _locate(samples, column, before, after):
            found.append((before, point))

    def order(pair: tuple[int, CycleCrossing]) -> tuple[int, float]:
        gap = pair[1].sample.orbit.signature - samples[pair[0]].orbit.signature
        return pair[0], float(np.linalg.norm(gap))

    for before, point in sorted(found, key=order, reverse=True):
        samples.insert(before + 1, point.sample)
    return samples, [point for _, point in found]


def doubled(orbit: Orbit) -> Orbit:
    return orbit.on(orbit.mesh.doubled(orbit.family.forced), 2)


def _growth(sample: Sample) -> np.ndarray:
    return np.append(np.real(sample.floquet.inside), sample.floquet.invasion).clip(-50, 50)


def _table(samples: list[Sample]) -> np.ndarray:
    table = np.nan_to_num([_growth(sample) for sample in samples])
    table *= np.abs(table) > np.array([[sample.resolution] for sample in samples])
    # Beside a vast multiplier, one near 1 is lost in rounding.
    count = len(samples[0].floquet.inside)
    table[:, 1:count] *= table[:, :1] < _TOO_UNSTABLE
    return table


def _locate(samples: list[Sample], column: int, before: int, after: int) -> CycleCrossing | None:
    a, b, count = samples[before], samples[after], len(samples[before].floquet.inside)
    # States that feed each other share their multiplier.
    first, rates = column - count, [each.floquet.invasion for each in (a, b)]
    if first > 0 and all(each[first] in each[:first] for each in rates):
        return None
    if first < 0 and any(_growth(each)[0] > _TOO_UNSTABLE for each in samples[before + 1 : after]):
        return None
    point = root(between, a, b, lambda sample: _growth(sample)[column], 1e-9)
    orbit, rise = point.orbit, _growth(b)[column] - _growth(a)[column]
    made = partial(_with_direction, point, rise * (b.orbit.along - a.orbit.along))
    if first >= 0:
        return made("transcritical", _entering(orbit, first))
    angle = np.imag(point.floquet.inside[column])
    if abs(np.sin(angle)) > 1e-5:
        return CycleCrossing("torus", point, angle / orbit.period) if angle > 0 else None
    if np.cos(angle) < 0:
        twice, way = doubled(orbit), mode(orbit, -1)
        return made("period-doubling", leaving(twice, np.append([way, -way], [0, 0])))
    # A corner in the rates blurs the multiplier, so the point need only be near the turn.
    around = np.array([each.orbit.along for each in samples[max(before - 1, 0) : after + 2]])
    steps, ends = np.diff(around), np.array([around.min(), around.max()])
    turns = (orbit.along - a.orbit.along) * (b.orbit.along - orbit.along) < -1e-14
    beside = np.abs(ends - orbit.along).min() < 0.01 * np.ptp(ends)
    if turns or (beside and steps.min() < 0 < steps.max()):
        return CycleCrossing("fold-of-cycles", point)
    if faintest(orbit) < FAINT * 1e-2:
        return None
    # A plane that lies along this branch meets only the other.
    chord = b.orbit.on(orbit.mesh).vector - a.orbit.on(orbit.mesh).vector
    way, weighted = np.append(mode(orbit, 1), [0, 0]), chord * orbit.metric**2
    way -= chord * (way @ weighted) / (chord @ weighted)
    sides = [*filter(None, (leaving(orbit, sign * way) for sign in (1, -1)))]
    if len(sides) < 2:
        return CycleCrossing("", point)
    if np.prod([side.along - orbit.along for side, _ in sides]) > 0:
        return made("pitchfork", *sides)
    return CycleCrossing("transcritical", point, switches=tuple(sides))


def _with_direction(point: Sample, rise: float, kind: str, *found: Switch | None) -> CycleCrossing:
    """Forward is towards the side on which this branch has lost stability."""
    if not (switches := tuple(filter(None, found))):
        return CycleCrossing(kind, point)
    # The tangent tells the side even while the value has hardly moved.
    first, tangent = switches[0]
    lead = tangent[-1] / np.linalg.norm(tangent * first.metric)
    direction = None if abs(lead) < 1e-13 else "forward" if lead * rise > 0 else "backward"
    return CycleCrossing(kind, point, direction=direction, switches=switches)


def _entering(orbit: Orbit, first: int) -> Switch | None:
    """The orbit with a few cases of what can just invade this one."""
    entering, logs = invader(orbit, first)
    states, present = orbit.states.copy(), orbit.face.present.copy()
    states[..., entering] = _FIRST_CASES * orbit.face.system.size * np.exp(logs)
    present[entering] = True
    face = Face(orbit.family, present, np.abs(states).max((0, 1)))
    guess = replace(orbit, face=face, levels=face.levels(states))
    way = np.broadcast_to(np.isin(np.flatnonzero(face.present), entering), guess.levels.shape)
    return closed(guess, np.append(way, [0.0, 0.0]))
