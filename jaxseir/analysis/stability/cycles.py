"""The disease-free cycle of a report: that of the seasons, or the model's own."""

from dataclasses import replace

import numpy as np

from jaxseir.analysis.equilibria.long_run import PATH_TIMES, paths
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.oscillation import own_cycles
from jaxseir.analysis.reproduction.resting import TROUBLES
from jaxseir.analysis.stability.local import labelled, ordered
from jaxseir.analysis.stability.report import Analysis, DiseaseFreeCycle
from jaxseir.core.errors import SolveError
from jaxseir.model.next_generation import infected_states

RESOLVED = 1e-9
"""A multiplier below this share of the largest is lost in the solver's error."""


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def with_forced_cycle(report: Analysis, region: Region, notes: list[str]) -> Analysis:
    """The cycle of a periodic model. Its multipliers are those of the infected and of the rest."""
    system = region.system
    model, rest, state = system.model, system.rest, system.disease_free
    period, jacobian, monodromy, log_scale = rest.cycle
    if rest.status >= Rest.RESTLESS:
        raise SolveError(f"{model.name} has no disease-free cycle: {TROUBLES[int(rest.status)]}")
    notes.append("The model is periodic. Cycles with infection are not sought.")
    if rest.status not in (Rest.SETTLED, Rest.UNSTABLE):
        return report
    logs = np.zeros(0, complex)
    if model.infected:
        logs = _logs_of_infection(monodromy, log_scale, notes)
        report = replace(report, growth_rate=float(np.real(logs).max() / period))
    others = [name for name in system.layout.states if name not in infected_states(model)]
    if (free := system.layout.mask(others, system.names)).any():
        changes = np.linalg.eigvals(jacobian[np.ix_(free, free)]).astype(complex)
        laws = system.laws[:, ~system.infected]
        conserved = np.linalg.matrix_rank(laws) if laws.size else 0
        logs = np.append(logs, np.log(1 + changes[np.argsort(np.abs(changes))[conserved:]]))
    logs = ordered(logs)
    cycle = _followed(region, state, float(period), logs)
    exponents = np.real(logs) / period + 1j * (np.imag(logs) / period)
    point = labelled(system, state, rest.state, None, exponents, 1e-8 / float(period))
    return replace(report, equilibria=[point], cycle=cycle)


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def with_own_cycle(report: Analysis, region: Region, notes: list[str]) -> Analysis:
    """R0 and the growth rate on the cycle round an unstable disease-free state, if it has one."""
    system = region.system
    found = own_cycles(system.model, system.batch, system.at)
    whole, period, multipliers, r0, monodromy, log_scale = (each[0] for each in found)
    if np.isnan(r0):
        return report
    state, logs = whole[system.indices], _logs_of_infection(monodromy, log_scale, notes)
    return replace(
        report,
        r0=None if report.r0 is None else float(r0),
        growth_rate=float(np.real(logs).max() / period),
        disease_free=system.as_values(state),
        cycle=_followed(
            region, state, float(period), ordered(np.append(logs, np.log(multipliers)))
        ),
    )


def _logs_of_infection(
    monodromy: np.ndarray, log_scale: np.ndarray, notes: list[str]
) -> np.ndarray:
    scaled = np.linalg.eigvals(monodromy).astype(complex)
    if lost := np.sum(faint := np.abs(scaled) < RESOLVED * np.abs(scaled).max()):
        notes.append(f"Multipliers too small to tell beside the largest are left out: {lost}.")
    return np.log(scaled[~faint]) + log_scale


def _followed(
    region: Region, state: np.ndarray, period: float, logs: np.ndarray
) -> DiseaseFreeCycle:
    """One period from `state`. The region is widened to hold it."""
    system, times = region.system, np.linspace(0, period, PATH_TIMES)
    path = paths(system, state[None], times, 1e-10)
    levels = {name: path[name][1] for name in system.model.compartments}
    visited = system.from_values(levels)
    system.size = max(system.size, np.abs(visited).sum(1).max())
    region.widen(visited)
    return DiseaseFreeCycle(period, system.at + times, levels, np.exp(logs))
