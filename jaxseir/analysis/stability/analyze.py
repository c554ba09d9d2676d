"""`js.analyze`: a model's R0, equilibria and stability, from its vector field alone."""

import math
from dataclasses import replace

import numpy as np

from jaxseir.analysis.arguments import as_time
from jaxseir.analysis.equilibria.long_run import outbreak
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import isolated, search
from jaxseir.analysis.equilibria.system import NEUTRAL, System
from jaxseir.analysis.options import STARTS
from jaxseir.analysis.reproduction.carriers import carriers_note
from jaxseir.analysis.reproduction.disease_free import AT_REST, Rest
from jaxseir.analysis.reproduction.resting import TROUBLES
from jaxseir.analysis.stability.assumptions import (
    threshold_notes,
    with_the_one_reached,
    without_jumps,
)
from jaxseir.analysis.stability.cycles import with_forced_cycle, with_own_cycle
from jaxseir.analysis.stability.delays import roots_of
from jaxseir.analysis.stability.global_stability import Starts, judge
from jaxseir.analysis.stability.hypotheses import hypotheses
from jaxseir.analysis.stability.local import STEEP, classify, core, jacobians_at
from jaxseir.analysis.stability.report import Analysis
from jaxseir.analysis.stability.sliding import sliding_equilibria
from jaxseir.analysis.structure import is_periodic, time_notes
from jaxseir.core.calendar import Moment
from jaxseir.core.display import number
from jaxseir.core.errors import InputError
from jaxseir.core.options import SEED, as_seed
from jaxseir.core.progress import Progress
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.dependence import dependence
from jaxseir.model.next_generation import check_infections
from jaxseir.model.parts import Values


def analyze(
    model: ModelLike,
    values: Values | None = None,
    *,
    at: Moment | None = None,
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
        starts: How many starts are run where no proof or witness decides global stability. With
            0 none is, and the word is then `"unknown"`.
        seed: The seed of those starts. None draws a fresh one.
        progress: True for a bar, or a function of `(done, total)`.
    """
    model = load_model(model)
    time = as_time(at, model.start_date)
    starts, seed = STARTS.check(starts), as_seed(seed)
    system = System(model, values, time, delays=True)
    where, notes = Region(system, region), time_notes(model, time)
    notes += carriers_note(model, system.model)
    if system.delayed:
        notes.append(
            "The model has a delay, so the eigenvalues are the rightmost of endlessly many "
            "characteristic roots. The Jacobian takes the past as the present."
        )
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
    report = (with_forced_cycle if is_periodic(model) else _with_equilibria)(report, where, notes)
    status = int(system.rest.status)
    if status == Rest.UNSTABLE and model.infected and not (is_periodic(model) or system.delayed):
        report = with_own_cycle(report, where, notes)
        status = Rest.CYCLES if report.cycle else status
    if status and model.infected:
        notes.insert(0, f"{TROUBLES[status][0].upper()}{TROUBLES[status][1:]}.")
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
    if system.model.infected and rest.status in (*AT_REST, Rest.IMPORTED):
        report = replace(report, disease_free=system.as_values(system.disease_free, rest.state))
    return report


def _with_equilibria(report: Analysis, region: Region, notes: list[str]) -> Analysis:
    system, state = region.system, region.system.disease_free
    found, first, infected = search(system, region), [], system.infected
    if report.disease_free:
        block = jacobians_at(system, state[None])[0][np.ix_(infected, infected)]
        growth = float(np.linalg.eigvals(block).real.max())
        if system.delayed:
            lags, *slopes = (each[0] for each in system.by_delay(state[None]))
            growth = float(
                roots_of(lags, *(x[..., infected, :][..., infected] for x in slopes))[0].real
            )
        if system.rest.status == Rest.JUMPS:
            growth = growth * math.inf if abs(growth) > STEEP / 1e3 * system.rate_scale else growth
            notes.append(
                "In the eigenvalues of such a state, a steep slope stands in for the jump."
            )
        elif growth > 1e9 * system.rate_scale:
            growth = math.inf
            notes.append(
                "The incidence is infinitely steep at no infection, so that state has no Jacobian. "
                "A vast slope stands in, and only the sign of the first eigenvalue means anything."
            )
        report = replace(report, growth_rate=growth)
    if system.settled and _at_rest(system, notes):
        first = [classify(system, state, system.rest.state)]
        notes += threshold_notes(report, system, first[0])
        same = np.all(np.abs(found - state) <= 1e-6 * np.abs(state) + 1e-9 * system.size, axis=1)
        if np.any(np.abs(system.laws @ (state - system.initial)) > 1e-9 * system.size):
            same[:] = True
            notes.append(
                "Equations do not say whom the first cases came from, so the disease-free state "
                "leaves them out. Endemic states keep the whole initial total."
            )
        found = found[~same | found[:, infected].any(1)]
        closed = not len(found) and not isolated(system, state)
        if closed and system.initial[infected].any() and not system.delayed:
            report = replace(report, **outbreak(system, first[0].eigenvalues)._asdict())
            if len(shares := [*(report.attack_rates or ())]) > 1:
                notes.append(
                    f"The final size and the attack rate are those of {shares[0]}. Where "
                    "individuals are infected again or replaced, infections per person can pass 1."
                )
            if report.final_size is not None and report.at is not None:
                notes.append("The final size assumes the same. For the real course, simulate it.")
    chosen = with_the_one_reached(system, found, notes)
    region.widen(np.reshape([state for state, _ in chosen], found.shape))
    points = [without_jumps(system, classify(system, *each), notes) for each in chosen]
    first = [without_jumps(system, point, notes) for point in first]
    points += sliding_equilibria(region, first + points, notes)
    if not all(np.isfinite(p.state[name]).all() for p in points for name in system.accumulators):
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


def _sum(system: System, law: np.ndarray) -> str:
    def term(weight: float, name: str) -> str:
        factor = "" if abs(weight) == 1 else f"{number(abs(weight))} "
        return f"{'+' if weight > 0 else '-'} {factor}{name}"

    return " ".join(term(law[at], system.labels[at]) for at in law.nonzero()[0]).removeprefix("+ ")
