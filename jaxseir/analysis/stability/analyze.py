"""`js.analyze`: a model's R0, equilibria and stability, from its vector field alone."""

import math
from dataclasses import replace

import numpy as np

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.equilibria.long_run import PATH_TIMES, outbreak, paths
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import isolated, search
from jaxseir.analysis.equilibria.system import NEUTRAL, System
from jaxseir.analysis.options import STARTS
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.r0 import TROUBLES
from jaxseir.analysis.stability.global_stability import Starts, judge
from jaxseir.analysis.stability.hypotheses import hypotheses
from jaxseir.analysis.stability.local import classify, core, jacobians_at, labelled, ordered
from jaxseir.analysis.stability.report import Analysis, DiseaseFreeCycle
from jaxseir.analysis.structure import is_periodic, time_notes
from jaxseir.core.display import number
from jaxseir.core.errors import InputError, SolveError
from jaxseir.core.options import SEED, as_seed
from jaxseir.core.progress import Progress
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.dependence import dependence
from jaxseir.model.next_generation import check_infections, infected_states
from jaxseir.model.parts import Values

RESOLVED = 1e-9
"""A multiplier below this share of the largest is lost in the solver's error."""


def analyze(
    model: ModelLike,
    values: Values | None = None,
    *,
    at: float | None = None,
    region: Values | None = None,
    starts: int = STARTS.default,
    seed: int | None = SEED.default,
    progress: Progress = False,
) -> Analysis:
    """R0, and every equilibrium that can be found, with its local and global stability.

    Args:
        model: A `Model`, or anything that `load_model` takes.
        values: One set of parameters and initial values.
        at: The time whose rates are used, by default 0, or at which a cycle begins.
        region: In place of the model's: a limit or `(low, high)` for a compartment, a sum such as
            `"S + I"`, or `"total"`.
        starts: How many starts are run where no theorem or witness decides global stability. With
            0 none is, and the word is then `"unknown"`.
        seed: The seed of those starts. None draws a fresh one.
        progress: True for a bar, or a function of `(done, total)`.
    """
    model, time = load_model(model), as_time(at)
    starts, seed = STARTS.check(starts), as_seed(seed)
    system = System(model, values, time)
    where, notes = Region(system, region), time_notes(model, time)
    laws = sorted(system.laws, key=lambda law: law.nonzero()[0][0])
    report = Analysis(
        model.name,
        [],
        tuple(system.labels),
        tuple(np.array(system.labels)[core(system)].tolist()),
        {},
        {_sum(system, law): float(law @ system.initial) for law in laws},
        at=time if dependence(model).timed or model.pulses else None,
        _region=lambda: where,
    )
    report = _with_threshold(report, system, notes)
    report = (_with_cycle if is_periodic(model) else _with_equilibria)(report, where, notes)
    if report.growth_rate and report.growth_rate > NEUTRAL * system.rate_scale:
        report = replace(report, doubling_time=math.log(2) / report.growth_rate)
    points, trials = report.equilibria, Starts(where, starts, seed, progress)
    judged = [replace(each, **judge(system, each, points, trials)._asdict()) for each in points]
    report = replace(report, equilibria=judged, region=where.describe(), notes=tuple(notes))
    holding, zeta = hypotheses(system)
    return replace(report, hypotheses=holding, zeta=zeta)


def _with_threshold(report: Analysis, system: System, notes: list[str]) -> Analysis:
    rest = system.rest
    try:
        check_infections(system.model)
        report = replace(report, r0=None if np.isnan(rest.r0) else float(rest.r0))
    except InputError as error:
        notes.append(f"{error}.")
    if rest.status and system.model.infected:
        trouble = TROUBLES[int(rest.status)]
        notes.append(f"{trouble[0].upper()}{trouble[1:]}.")
    if system.model.infected and rest.status in (Rest.SETTLED, Rest.IMPORTED):
        report = replace(report, disease_free=system.as_values(system.disease_free, rest.state))
    return report


def _with_equilibria(report: Analysis, region: Region, notes: list[str]) -> Analysis:
    system, state = region.system, region.system.disease_free
    found, first, infected = search(system, region), [], system.infected
    if report.disease_free:
        block = jacobians_at(system, state[None])[0][np.ix_(infected, infected)]
        growth = float(np.linalg.eigvals(block).real.max())
        if growth > 1e9 * system.rate_scale:
            growth = math.inf
            notes.append(
                "The incidence is infinitely steep at no infection, so that state has no Jacobian. "
                "A vast slope stands in, and only the sign of the first eigenvalue means anything."
            )
        report = replace(report, growth_rate=growth)
    if system.settled and _at_rest(system, notes):
        first = [classify(system, state, system.rest.state)]
        same = np.all(np.abs(found - state) <= 1e-6 * np.abs(state) + 1e-9 * system.size, axis=1)
        if np.any(np.abs(system.laws @ (state - system.initial)) > 1e-9 * system.size):
            same[:] = True
            notes.append(
                "Equations do not say whom the first cases came from, so the disease-free state "
                "leaves them out. Endemic states keep the whole initial total."
            )
        found = found[~same | found[:, infected].any(1)]
        closed = not len(found) and not isolated(system, state)
        if closed and system.initial[infected].any():
            report = replace(report, **outbreak(system, first[0].eigenvalues)._asdict())
            if report.final_size is not None and report.at is not None:
                notes.append("The final size assumes the same. For the real course, simulate it.")
    region.widen(found)
    points = [classify(system, state, system.accumulated_at(state)) for state in found]
    if points and system.accumulators:
        notes.append(
            f"Nothing depends on {', '.join(system.accumulators)}, so equilibria leave that out. "
            "It is inf where it grows for ever, and NaN where it could be anything."
        )
    points.sort(key=lambda point: point.kind == "disease-free")
    return replace(report, equilibria=first + points)


def _at_rest(system: System, notes: list[str]) -> bool:
    """Whether the disease-free state is an equilibrium. One that a model states need not be."""
    state = system.disease_free
    derivative, jacobian = (
        system.local(state[None]).derivative[0],
        jacobians_at(system, state[None])[0],
    )
    if np.any(
        np.abs(derivative) > 1e-7 * (np.abs(jacobian) @ (np.abs(state) + 1e-6 * system.size))
    ):
        notes.append("The disease-free state is not an equilibrium, and serves only for R0.")
        return False
    return True


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _with_cycle(report: Analysis, region: Region, notes: list[str]) -> Analysis:
    """The disease-free cycle. Its multipliers are those of the infected and of the rest."""
    system = region.system
    model, rest, state = system.model, system.rest, system.disease_free
    period, jacobian, monodromy, log_scale = rest.cycle
    if rest.status >= Rest.RESTLESS:
        raise SolveError(f"{model.name} has no disease-free cycle: {TROUBLES[int(rest.status)]}")
    notes.append("The model is periodic. Cycles with infection are not sought.")
    if rest.status:
        return report
    logs = np.zeros(0, complex)
    if model.infected:
        scaled = np.linalg.eigvals(monodromy).astype(complex)
        if lost := np.sum(faint := np.abs(scaled) < RESOLVED * np.abs(scaled).max()):
            notes.append(f"Multipliers too small to tell beside the largest are left out: {lost}.")
        logs = np.log(scaled[~faint]) + log_scale
        report = replace(report, growth_rate=float(np.real(logs).max() / period))
    others = [name for name in system.layout.states if name not in infected_states(model)]
    if (free := system.layout.mask(others, system.names)).any():
        changes = np.linalg.eigvals(jacobian[np.ix_(free, free)]).astype(complex)
        laws = system.laws[:, ~system.infected]
        conserved = np.linalg.matrix_rank(laws) if laws.size else 0
        logs = np.append(logs, np.log(1 + changes[np.argsort(np.abs(changes))[conserved:]]))
    logs, times = ordered(logs), np.linspace(0, period, PATH_TIMES)
    path = paths(system, state[None], times, 1e-10)
    levels = {name: path[name][1] for name in model.compartments}
    visited = system.from_values(levels)
    system.size = max(system.size, np.abs(visited).sum(1).max())
    region.widen(visited)
    cycle = DiseaseFreeCycle(float(period), system.at + times, levels, np.exp(logs))
    exponents = np.real(logs) / period + 1j * (np.imag(logs) / period)
    point = labelled(system, state, rest.state, None, exponents, 1e-8 / float(period))
    return replace(report, equilibria=[point], cycle=cycle)


def _sum(system: System, law: np.ndarray) -> str:
    def term(weight: float, name: str) -> str:
        factor = "" if abs(weight) == 1 else f"{number(abs(weight))} "
        return f"{'+' if weight > 0 else '-'} {factor}{name}"

    return " ".join(term(law[at], system.labels[at]) for at in law.nonzero()[0]).removeprefix("+ ")
