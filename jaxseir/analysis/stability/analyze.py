"""`js.analyze`: a model's R0, equilibria and stability, from its vector field alone."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxseir.analysis.arguments import MAX_STARTS, as_seed, as_time
from jaxseir.analysis.equilibria.long_run import PATH_TIMES, outbreak, paths
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import isolated, search
from jaxseir.analysis.equilibria.system import NEUTRAL, System
from jaxseir.analysis.reproduction.disease_free import Rest
from jaxseir.analysis.reproduction.r0 import TROUBLES
from jaxseir.analysis.stability.global_stability import Starts, judge
from jaxseir.analysis.stability.hypotheses import hypotheses
from jaxseir.analysis.stability.local import (
    Equilibrium,
    classify,
    core,
    jacobians_at,
    labelled,
    ordered,
)
from jaxseir.analysis.stability.report import Analysis, DiseaseFreeCycle
from jaxseir.analysis.structure import is_periodic, structure, time_notes
from jaxseir.core.display import number
from jaxseir.core.errors import InputError, SolveError
from jaxseir.core.options import as_count
from jaxseir.core.progress import Progress
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.next_generation import check_infections, infected_states
from jaxseir.model.parts import Values
from jaxseir.model.spec import layout_of

RESOLVED = 1e-9
"""A multiplier below this share of the largest is lost in the solver's error."""


def analyze(
    model: ModelLike,
    values: Values | None = None,
    *,
    at: float | None = None,
    region: Mapping[str, Any] | None = None,
    starts: int = 2048,
    seed: int = 0,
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
        seed: The seed of those starts.
        progress: True for a bar, or a function of `(done, total)`.
    """
    model, time = load_model(model), as_time(at)
    starts, seed = as_count("starts", starts, 0, MAX_STARTS), as_seed(seed)
    system = System(model, values, time)
    where = Region(system, region)
    notes = time_notes(model, time)
    facts = _threshold(system, notes)
    points = (_periodic if is_periodic(model) else _steady)(system, where, facts, notes)
    if facts.get("growth_rate", 0) > NEUTRAL * system.pace:
        facts["doubling_time"] = math.log(2) / facts["growth_rate"]
    trials = Starts(where, starts, seed, progress)
    laws = sorted(system.laws, key=lambda law: law.nonzero()[0][0])
    return Analysis(
        model.name,
        [judge(system, point, points, trials) for point in points],
        tuple(system.labels),
        tuple(np.array(system.labels)[core(system)].tolist()),
        where.describe(),
        {_sum(system, law): float(law @ system.initial) for law in laws},
        at=time if structure(model).timed or model.pulses else None,
        notes=tuple(notes),
        **facts | hypotheses(system),
        _region=lambda: where,
    )


def _threshold(system: System, notes: list[str]) -> dict[str, Any]:
    rest, facts = system.rest, {}
    try:
        check_infections(system.model)
        facts["r0"] = None if np.isnan(rest.r0) else float(rest.r0)
    except InputError as error:
        notes.append(f"{error}.")
    if rest.status and system.model.infected:
        notes.append(f"{TROUBLES[rest.status][0].upper()}{TROUBLES[rest.status][1:]}.")
    if system.model.infected and rest.status in (Rest.SETTLED, Rest.IMPORTED):
        facts["disease_free"] = system.as_values(system.disease_free, rest.state)
    return facts


def _steady(
    system: System, region: Region, facts: dict[str, Any], notes: list[str]
) -> list[Equilibrium]:
    found, first, infected = search(system, region), [], system.infected
    if "disease_free" in facts:
        state = system.disease_free
        block = jacobians_at(system, state[None])[0][np.ix_(infected, infected)]
        facts["growth_rate"] = float(np.linalg.eigvals(block).real.max())
        if facts["growth_rate"] > 1e9 * system.pace:
            facts["growth_rate"] = math.inf
            notes.append(
                "The incidence is infinitely steep at no infection, so that state has no Jacobian. "
                "A vast slope stands in, and only the sign of the first eigenvalue means anything."
            )
    if system.settled and _at_rest(system, notes):
        state = system.disease_free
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
            facts |= outbreak(system, first[0].eigenvalues)
            if "final_size" in facts and (structure(system.model).timed or system.model.pulses):
                notes.append("The final size assumes the same. For the real course, simulate it.")
    region.widen(found)
    points = [classify(system, state, system.tallies_at(state)) for state in found]
    if points and system.tallies:
        notes.append(
            f"Nothing depends on {', '.join(system.tallies)}, so equilibria leave that out. It is "
            "inf where it grows for ever, and NaN where it could be anything."
        )
    return first + sorted(points, key=lambda point: point.kind == "disease-free")


def _at_rest(system: System, notes: list[str]) -> bool:
    """Whether the disease-free state is an equilibrium. One that a model states need not be."""
    state = system.disease_free
    slope, jacobian = system.local(state[None]).slope[0], jacobians_at(system, state[None])[0]
    if np.any(np.abs(slope) > 1e-7 * (np.abs(jacobian) @ (np.abs(state) + 1e-6 * system.size))):
        notes.append("The disease-free state is not an equilibrium, and serves only for R0.")
        return False
    return True


@np.errstate(divide="ignore", over="ignore", invalid="ignore")
def _periodic(
    system: System, region: Region, facts: dict[str, Any], notes: list[str]
) -> list[Equilibrium]:
    """The disease-free cycle. Its multipliers are those of the infected and of the rest."""
    model, rest, state = system.model, system.rest, system.disease_free
    if rest.status >= Rest.RESTLESS:
        raise SolveError(f"{model.name} has no disease-free cycle: {TROUBLES[rest.status]}")
    notes.append("The model is periodic. Cycles with infection are not sought.")
    if rest.status:
        return []
    logs = np.zeros(0, complex)
    if model.infected:
        scaled = np.linalg.eigvals(rest.monodromy).astype(complex)
        if lost := np.sum(faint := np.abs(scaled) < RESOLVED * np.abs(scaled).max()):
            notes.append(f"Multipliers too small to tell beside the largest are left out: {lost}.")
        logs = np.log(scaled[~faint]) + rest.log_scale
        facts["growth_rate"] = float(logs.real.max() / rest.period)
    others = [name for name in layout_of(model).states if name not in infected_states(model)]
    if (kept := layout_of(model).mask(others, system.names)).any():
        changes = np.linalg.eigvals(rest.jacobian[np.ix_(kept, kept)]).astype(complex)
        laws = system.laws[:, ~system.infected]
        conserved = np.linalg.matrix_rank(laws) if laws.size else 0
        logs = np.append(logs, np.log(1 + changes[np.argsort(np.abs(changes))[conserved:]]))
    logs, times = ordered(logs), np.linspace(0, rest.period, PATH_TIMES)
    path = paths(system, state[None], times, 1e-10)
    levels = {name: path[name][1] for name in model.compartments}
    none = np.zeros((PATH_TIMES, *layout_of(model).group_shape))
    visited = system.from_values(dict.fromkeys(layout_of(model).states, none) | levels)
    system.size = max(system.size, np.abs(visited).sum(1).max())
    region.widen(visited)
    facts["cycle"] = DiseaseFreeCycle(float(rest.period), system.at + times, levels, np.exp(logs))
    exponents = np.real(logs) / rest.period + 1j * (np.imag(logs) / rest.period)
    return [labelled(system, state, rest.state, None, exponents, 1e-8 / rest.period)]


def _sum(system: System, law: np.ndarray) -> str:
    def term(weight: float, name: str) -> str:
        factor = "" if abs(weight) == 1 else f"{number(abs(weight))} "
        return f"{'+' if weight > 0 else '-'} {factor}{name}"

    return " ".join(term(law[at], system.labels[at]) for at in law.nonzero()[0]).removeprefix("+ ")
