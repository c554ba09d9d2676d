"""R0 along a diagram, and where the disease-free branch does not tell who can invade."""

from collections.abc import Callable

import numpy as np

from jaxseir.analysis.continuation.equilibria import Axis
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.r0 import r0_batch
from jaxseir.analysis.reproduction.resting import TROUBLES, at_rest
from jaxseir.core.display import number
from jaxseir.model.next_generation import entry_states

LEVELS = 33


def threshold_notes(system: System, axis: Axis) -> list[str]:
    """Each assumption of R0 that fails, with its range, and where R0 on a cycle passes 1."""
    places, model, notes = np.linspace(0, axis.length, LEVELS), system.model, []
    settings = axis.settings(system, places)
    status = at_rest(model, settings, system.at).status
    if np.any(status == Rest.UNSTABLE) and entry_states(model):
        r0, status = r0_batch(model, settings, system.at)
        cycles = status == Rest.CYCLES
        for at in np.flatnonzero(((r0[1:] - 1) * (r0[:-1] - 1) < 0) & (cycles[1:] | cycles[:-1])):
            value = number(_where_one(system, axis, places[at : at + 2], r0[at] < 1))
            notes.append(
                f"The infection's threshold, R0 = 1, is at {axis.name} = {value}. A point on the "
                "unstable disease-free branch is none."
            )
    for code in (Rest.IMPROPER, Rest.JUMPS, Rest.UNSTABLE, Rest.CYCLES):
        if len(values := axis.values(places[status == code])):
            span = f"{axis.name} from about {number(values[0], 3)} to {number(values[-1], 3)}"
            notes.insert(0, f"For {span}, {TROUBLES[code]}.")
    return notes


def thresholds(system: System, axis: Axis) -> list[tuple[float, np.ndarray]]:
    """Each value at which R0 passes 1, with the disease-free state there."""
    places = np.linspace(0, axis.length, LEVELS)
    r0 = at_rest(system.model, axis.settings(system, places), system.at).r0
    passes = np.flatnonzero(np.isfinite(np.diff(r0)) & np.diff(r0 >= 1))
    values = [_where_one(system, axis, places[at : at + 2], r0[at] < 1) for at in passes]
    settings = (system.settings({axis.name: np.array([value])}) for value in values)
    states = [at_rest(system.model, each, system.at).state[0, system.indices] for each in settings]
    return [*zip(values, states, strict=True)]


def _where_one(system: System, axis: Axis, ends: np.ndarray, rising: bool) -> float:
    for _ in range(7):
        places = np.linspace(ends[0], ends[1], 9)
        r0, _ = r0_batch(system.model, axis.settings(system, places), system.at)
        at = max(int(np.argmax((r0 >= 1) == rising)), 1)
        ends = places[at - 1 : at + 1]
    return float(axis.values(ends).mean())


def r0_along(system: System, axis: Axis) -> Callable[[np.ndarray], np.ndarray] | None:
    """R0 as a function of the value, if the model has one. It is NaN where it is no threshold."""

    def r0(values: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(values, return_inverse=True)
        rest = at_rest(system.model, system.settings({axis.name: distinct}), system.at)
        return np.where(rest.status == Rest.UNSTABLE, np.nan, rest.r0)[places]

    return r0 if entry_states(system.model) else None
