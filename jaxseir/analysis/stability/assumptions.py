"""Checks of what a report rests on. Each failure is a note that names the assumption."""

from dataclasses import replace

import numpy as np

from jaxseir.analysis.equilibria.long_run import resting_place
from jaxseir.analysis.equilibria.search import on_a_continuum
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.stability.local import Equilibrium, describe, jacobians_at
from jaxseir.analysis.stability.report import Analysis
from jaxseir.core.display import number


def threshold_notes(report: Analysis, system: System, free: Equilibrium) -> list[str]:
    """Whether R0, the growth of infection and the disease-free state's stability tell one story."""
    r0, growth = report.r0, report.growth_rate
    if growth is None or system.rest.status != Rest.SETTLED or free.jacobian is None:
        return []
    least, others = 1e-7 * system.rate_scale, ~system.infected
    if r0 is not None and abs(growth) > least and abs(r0 - 1) > 1e-6 and (r0 > 1) != (growth > 0):
        return [
            f"R0 is {number(r0)}, but a few infections {'grow' if growth > 0 else 'die out'}, so "
            "it is no threshold. Check `infected`, and which terms are new infections."
        ]
    rates, modes = np.linalg.eig(free.jacobian)
    if system.delayed or free.stable is not False or np.real(rates).max() <= max(growth, 0) + least:
        return []
    mode = np.abs(modes[:, np.real(rates).argmax()])
    names = ", ".join(np.array(system.labels)[others & (mode > 1e-6 * mode.max())][:6])
    if np.linalg.eigvals(free.jacobian[np.ix_(others, others)]).real.max(initial=0) > least:
        return [
            f"The disease-free state is unstable even without the infection, in {names}. R0 holds "
            "only while the uninfected stay there."
        ]
    return [
        f"The infection grows faster than R0 and the growth rate say, by way of {names}. List "
        "whatever carries it in `infected`."
    ]


@np.errstate(all="ignore")
def without_jumps(system: System, point: Equilibrium, notes: list[str]) -> Equilibrium:
    """Eigenvalues say nothing of an equilibrium at which the rates jump."""
    state = system.from_values(point.state)
    units = np.where(system.signed, np.maximum(np.abs(state), 1e-3 * system.size), state)
    ways = units * np.random.default_rng(0).uniform(-1, 1, (2, len(state)))
    ways = np.vstack([ways, -ways])
    near, nearer = np.split(
        system.local(state + np.vstack([1e-7 * ways, 1e-9 * ways])).derivative, 2
    )
    scale = np.abs(jacobians_at(system, state[None])[0]) @ units
    # What a smooth rate changes by shrinks with the distance.
    if not np.any(
        (np.abs(nearer) > 0.5 * np.abs(near))
        & (np.abs(nearer) > 1e-6 * scale + 1e-12 * system.rate_scale * system.size)
    ):
        return point
    notes.append(
        f"The rates jump at the equilibrium {describe(point.state)}, so its eigenvalues hold on "
        "one side only, and do not decide its stability."
    )
    return replace(point, stability="marginal", stable=None)


def with_the_one_reached(
    system: System, found: np.ndarray, notes: list[str]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each equilibrium and its accumulators. Of a continuum, the one that the run comes to."""
    points = [(state, system.accumulated_at(state)) for state in found]
    many = [at for at, state in enumerate(found) if on_a_continuum(system, state)]
    if not many:
        return points
    end = None if system.delayed else resting_place(system)
    for at in many:
        alike = end and np.array_equal(*(s[system.infected] == 0 for s in (end[0], found[at])))
        if end and alike and on_a_continuum(system, end[0]):
            endless = system.accumulated_at(end[0])
            points[at] = end[0], np.where(np.isinf(endless), endless, end[1])
            how = "It is the one that the run from the initial state reaches"
        else:
            how = (
                "The run from the initial state was not seen to reach any, so it is only an example"
            )
        where = describe(system.as_values(points[at][0]))
        notes.append(f"The equilibrium {where} is one of many, which form a continuum. {how}.")
    return points
