"""Where starts go: runs of the model as it is held at one time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.equilibria.populations import populations
from jaxseir.analysis.equilibria.search import newton
from jaxseir.analysis.equilibria.system import System
from jaxseir.core.options import SolveOptions, StepBudget
from jaxseir.model.dynamics import is_infection
from jaxseir.model.held import AT, held
from jaxseir.model.model import Model
from jaxseir.model.parts import Flow
from jaxseir.model.spec import unchecked
from jaxseir.model.transforms import derived, event_values, template
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import Solved, solve

EXPLICIT_STEPS = 300_000.0
PATH_TIMES = 801
_INTO = "new infections into "
TRICKLE = 1e-280
"""Flows into each infection that a run starts with. After a vast outbreak it would otherwise round
to none, which the equations never do."""


class Outbreak(NamedTuple):
    final_state: Arrays | None = None
    final_size: float | None = None
    attack_rate: float | None = None
    attack_rates: dict[str, float] | None = None


def advance(system: System, starts: Arrays, span: float, rtol: float) -> Solved:
    """Solve for a `span` of time. Every such run counts new infections, to share one program."""
    save = Save(
        np.array([system.at + span]), system.at, tuple(_incidence(system.model)), stops=True
    )
    return solve_held(system, starts, save, rtol)


def paths(system: System, starts: np.ndarray, times: np.ndarray, rtol: float = 1e-7) -> Arrays:
    """The compartments over time, from the initial state and then from each of `starts`."""
    own, others = _initial_values(system), system.as_values(starts, 0.0)
    every = {name: np.concatenate([own[name], others[name]]) for name in own}
    save = Save(system.at + times, system.at, tuple(system.model.compartments))
    return solve_held(system, every, save, rtol).outputs


def outbreak(system: System, rates: np.ndarray) -> Outbreak:
    """The end of an outbreak from the initial state, and how many it infects, if it does end."""
    state, entries = _initial_values(system), _incidence(system.model)
    seed, span = system.initial[system.infected].sum(), _first_span(system, rates)
    groups = [names for names in populations(system) if {*names} & {*entries.values()}]
    groups.sort(key=lambda names: _infected_again(system, names))
    people = np.array([sum(state[k].sum() for k in names) for names in groups])
    cases = np.array(
        [sum(state[k].sum() for k in system.model.infected if k in g) for g in groups], float
    )
    for _ in range(24):
        end = advance(system, state, span, 1e-11)
        state, span = end.final, 2 * span
        for flow, moved in end.outputs.items():
            cases[[entries[flow] in names for names in groups]] += moved.sum()
        # Where people are infected again and again, it is no single outbreak.
        if end.status[0] or np.any(cases[:1] > 2 * people[:1]):
            break
        now = system.from_values(state)[0]
        # A trough is not the end, so the uninfected must be at rest too.
        resting = np.abs(system.local(now[None]).derivative).max() * span <= 1e-9 * system.size
        if resting and now[system.infected].sum() <= 1e-12 * min(seed, now.sum()):
            final = {name: state[name][0] for name in system.layout.states}
            each = zip(map(" + ".join, groups), cases, people, strict=True)
            shares = {label: float(some / whole) for label, some, whole in each if whole}
            if not shares or not people[0]:
                return Outbreak(final)
            return Outbreak(final, float(cases[0]), next(iter(shares.values())), shares)
    return Outbreak()


def resting_place(system: System) -> tuple[np.ndarray, np.ndarray] | None:
    """The equilibrium that the run from the initial state comes to, and its whole state there."""
    values, now, layout = _initial_values(system), system.initial, system.layout
    span = _first_span(system, np.linalg.eigvals(np.nan_to_num(system.local(now[None]).jacobian)))
    for _ in range(24):
        end = advance(system, values, span, 1e-11)
        if end.status[0]:
            break
        values, span, before, now = end.final, 2 * span, now, system.from_values(end.final)[0]
        # A few cases in a trough are no rest, so what is next to nothing must not be growing.
        falling = (np.abs(now) <= np.abs(before)) | (np.abs(now) < 1e-250)
        drained = falling & (np.abs(before) < 1e-14 * system.size)
        if np.all(drained | (np.abs(now - before) <= 1e-10 * np.abs(now))):
            whole = np.concatenate([np.ravel(values[name]) for name in layout.states])
            now = np.where(drained & (now != before), 0, now)
            # The solver's error would give the eigenvalue along a continuum a sign.
            exact = newton(system, np.tile(now, (2, 1)))[1]
            return exact if np.allclose(exact, now, 1e-7, 0) else now, whole
    return None


def _first_span(system: System, rates: np.ndarray) -> float:
    return 100 / np.abs(rates).max(initial=system.rate_scale)


def _infected_again(system: System, names: list[str]) -> bool:
    """Whether a population's susceptibles are replaced, as a vector's are by recovery or birth."""
    layout, flows = system.layout, system.model.flows.values()
    if not system.model.equations:
        sources = {flow.source for flow in flows if is_infection(system.model, flow)}
        return any(flow.target in sources and flow.target in names for flow in flows if flow.target)
    own = layout.mask(system.names, layout.states_of(names)) & ~system.infected
    # Nothing refills an emptied susceptible compartment of a closed outbreak.
    largest = np.arange(len(own)) == np.argmax(np.where(own, system.initial, -1))
    state = np.where(largest, 0, system.size / len(own))
    return not own.any() or bool(system.local(state[None]).derivative[0, largest][0] > 0)


def solve_held(system: System, starts: Arrays, save: Save, rtol: float) -> Solved:
    """Solve from each of `starts`, which are values with one leading axis."""
    events = {name: number[None] for name, number in event_values(system.model).items()}
    members = system.batch.members | events | starts | {AT: np.array([system.at])}
    batch = Batch((len(starts[system.names[0]]),), members)
    options = SolveOptions(rtol, max_steps=20_000, budget=StepBudget(20_000, 4 * EXPLICIT_STEPS))
    return solve(_held(template(system.model)), batch, save, options)


def _held(model: Model) -> Model:
    """The held model with its trickles."""

    def trickle(name: str) -> Flow:
        return Flow(None, name, lambda t, y, p: jnp.where(p[f"{name}(0)"] > 0, TRICKLE, 0))

    def make() -> Model:
        flows = {**model.flows, **{f"trickle into {k}": trickle(k) for k in model.infected}}
        flows |= {_INTO + k: Flow(None, None, rate) for k, rate in model.new_infections.items()}
        return held(unchecked(model, flows=flows))

    return derived(model, "held with trickles", make)


def _incidence(model: Model) -> dict[str, str]:
    """The flows of the held model that infect the uninfected, and where each leads."""
    if model.new_infections:
        return {_INTO + name: name for name in model.new_infections}
    flows = {name: flow for name, flow in model.flows.items() if is_infection(model, flow)}
    return {k: f.target for k, f in flows.items() if f.target and f.source not in model.infected}


def _initial_values(system: System) -> Arrays:
    return system.as_values(system.initial[None], system.whole_initial)
