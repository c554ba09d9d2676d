"""Global stability, as one of four words with its reason. Sampling is never called proof."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxseir.analysis.equilibria.long_run import EXPLICIT_STEPS, advance
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.equilibria.search import isolated
from jaxseir.analysis.equilibria.system import NEUTRAL, System
from jaxseir.analysis.orbits.search import stable_cycles
from jaxseir.analysis.proofs.certificate import Certificate, from_theorem
from jaxseir.analysis.stability.local import Equilibrium, describe
from jaxseir.analysis.structure import is_periodic
from jaxseir.core.display import number
from jaxseir.core.progress import Progress, tracking
from jaxseir.model.spec import theorems_of
from jaxseir.model.theorems import Theorem
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.solve import Status

ROUNDS = (4, 4, 8, 16, 32, 64)
"""The lengths of the runs, in units of the slowest time of decay."""
STIFF_STARTS = 64
CYCLE_STARTS = 8
PROOF_STATES = 24


class Starts(NamedTuple):
    """The runs that test a state where no proof or witness decides."""

    region: Region
    wanted: int
    seed: int
    progress: Progress


class Verdict(NamedTuple):
    global_stability: str
    reason: str
    witness: Arrays | None = None
    certificate: Certificate | None = None


def judge(
    system: System, point: Equilibrium, points: Sequence[Equilibrium], trials: Starts
) -> Verdict:
    """A start that lacks one of the point's strains need not reach it."""
    if point.stable is False:
        return Verdict("refuted", "it is unstable")
    for theorem in () if system.model.groups else theorems_of(system.model):
        if isinstance(theorem, Theorem) and theorem.kind == point.kind and theorem.holds(system.p):
            certificate = _proof(trials.region, point) or from_theorem(theorem)
            return Verdict("proved", theorem.reason, None, certificate)
    state, others = system.from_values(point.state), [o for o in points if o is not point]
    for other in others:
        if other.stable:
            witness = _beside(system, system.from_values(other.state), state, points)
            return Verdict("refuted", "starts near another stable equilibrium go there", witness)
    # A cycle is most often found round an equilibrium that spirals out.
    spirals = [o for o in others if o.stable is False and np.imag(o.eigenvalues[0])]
    if spirals and trials.wanted:
        near = [_beside(system, system.from_values(o.state), state, points, 0.05) for o in spirals]
        if cycling := _cycling(system, state, np.array([*map(system.from_values, near)])):
            return cycling
    for other in others:
        there = system.from_values(other.state)
        lacking = np.any((there == 0) & (state != 0) & ~system.signed)
        if not lacking or (point.kind, other.kind) == ("disease-free", "endemic"):
            witness = system.as_values(there, 0.0)
            return Verdict("refuted", "a start at another equilibrium stays there", witness)
    if point.stable is None and point.jacobian is not None and not isolated(system, state):
        return Verdict("refuted", "it is one of a line of equilibria, and starts end at others")
    if system.delayed:
        return Verdict("unknown", "with a delay, a start is a whole history, and none is run")
    if certificate := _proof(trials.region, point):
        reason = f"by a {certificate.family} Lyapunov function, which was verified exactly"
        return Verdict("proved", reason, None, certificate)
    if not trials.wanted:
        return Verdict("unknown", "no proof was found, and no starts were run")
    return _sampled(system, point, state, trials)


def _proof(region: Region, point: Equilibrium) -> Certificate | None:
    system = region.system
    if is_periodic(system.model) or system.signed.any() or len(system.indices) > PROOF_STATES:
        return None
    from jaxseir.analysis.proofs.search import prove  # SymPy is slow to import.

    return prove(region, system.from_values(point.state))


def _beside(
    system: System,
    state: np.ndarray,
    towards: np.ndarray,
    points: Sequence[Equilibrium],
    share: float = 1e-3,
) -> Arrays:
    """A start much nearer to `state` than any other equilibrium is, a little `towards` another."""
    way = towards - state
    gaps = np.array([system.from_values(point.state) - state for point in points])
    shares = np.abs(gaps[:, way != 0] / way[way != 0])
    return system.as_values(state + share * shares[shares > 1e-9].min() * way, 0.0)


def _cycling(system: System, target: np.ndarray, starts: np.ndarray) -> Verdict | None:
    """If a run from one of these comes to a stable cycle, and that lacks nothing of the target."""
    for cycle in () if is_periodic(system.model) else stable_cycles(system, starts):
        if not np.any((cycle.state == 0) & (target != 0) & ~system.signed):
            reason = f"starts near a stable cycle, of period {number(cycle.period)}, go there"
            return Verdict("refuted", reason, system.as_values(cycle.state, 0.0))
    return None


def _sampled(system: System, point: Equilibrium, target: np.ndarray, trials: Starts) -> Verdict:
    """Run starts from all over the region, for longer and longer, until each has arrived."""
    rates = point.eigenvalues[np.isfinite(point.eigenvalues)]
    fastest = np.abs(rates).max(initial=system.rate_scale)
    decays = -np.real(rates)
    slowest = np.min(decays, where=decays > NEUTRAL * fastest, initial=fastest)
    stiff = ROUNDS[0] / slowest * fastest / 3 > EXPLICIT_STEPS
    count = min(trials.wanted, STIFF_STARTS) if stiff else trials.wanted
    starts = trials.region.sample(count, np.random.default_rng(trials.seed))
    # The disease-free state of equations can have fewer people than the initial state.
    starts = system.onto_totals(starts, system.laws @ target)
    states, active, left, failed, elapsed = starts, np.arange(len(starts)), 0, 0, 0.0
    near = np.where(target == 0, 1e-7 * system.size, 1e-3 * np.abs(target) + 1e-12 * system.size)
    near = np.where(system.signed, np.maximum(near, 1e-7 * system.size), near)
    with tracking(trials.progress, "running starts", len(starts)) as done:
        for length in ROUNDS:
            span, period = length / slowest, system.period
            span = span if stiff else min(span, 3 * EXPLICIT_STEPS / fastest)
            span = np.ceil(span / period) * period if period else span
            end = advance(system, system.as_values(states, 0.0), span, 1e-7)
            before, states, elapsed = states, system.from_values(end.final), elapsed + span
            arrived = np.all(np.abs(states - target) <= near, axis=1)
            if (elsewhere := _rested(system, before, states) & ~arrived).any():
                at = np.argmax(elsewhere)
                reason = f"a start settles at {describe(system.as_values(states[at]))} instead"
                return Verdict("refuted", reason, system.as_values(starts[active[at]], 0.0))
            left += np.sum(end.status == Status.NEGATIVE)
            failed += np.sum((end.status != 0) & (end.status != Status.NEGATIVE))
            going = (end.status == 0) & ~arrived
            done(int(np.sum(~going)))
            states, active = states[going], active[going]
            if not len(active) or failed > len(starts) / 2:
                break
    if len(active) and (cycling := _cycling(system, target, states[:CYCLE_STARTS])):
        return cycling
    ran = f"{len(starts) - left:,} starts spread over the region"
    dropped = f" ({left:,} more were not feasible, and went below zero)" if left else ""
    if failed or left > 0.9 * len(starts):
        return Verdict(
            "unknown", f"{failed or left:,} of {len(starts):,} starts could not be solved"
        )
    if len(active):
        return Verdict("unknown", f"{len(active):,} of {ran} had not settled by t = {elapsed:.3g}")
    return Verdict("supported", f"all {ran} converged to it{dropped}. That is evidence, not proof")


def _rested(system: System, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    vanishing = (after <= before) & (np.abs(before) < 1e-12 * system.size)
    return np.all(vanishing | (np.abs(after - before) <= 1e-6 * np.abs(before)), axis=1)
