"""Where starts go: runs of the model as it is held at one time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.equilibria.system import System
from jaxseir.core.options import SolveOptions, StepBudget
from jaxseir.model.dynamics import is_infection
from jaxseir.model.held import AT, held
from jaxseir.model.model import Model
from jaxseir.model.parts import Flow
from jaxseir.model.spec import unchecked
from jaxseir.model.transforms import event_values, template
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import Solved, solve

EXPLICIT_STEPS = 300_000.0
PATH_TIMES = 801
TRICKLE = 1e-280
"""Flows into each infection that a run starts with. After a vast outbreak it would otherwise round
to none, which the equations never do."""


class Outbreak(NamedTuple):
    final_state: Arrays | None = None
    final_size: float | None = None
    attack_rate: float | None = None


def advance(system: System, starts: Arrays, span: float, rtol: float) -> Solved:
    """Solve for a `span` of time. Every such run counts new infections, to share one program."""
    save = Save(np.array([system.at + span]), system.at, _incidence(system), stops=True)
    return _solve_held(system, starts, save, rtol)


def paths(system: System, starts: np.ndarray, times: np.ndarray, rtol: float = 1e-7) -> Arrays:
    """The compartments over time, from the initial state and then from each of `starts`."""
    own, others = _initial_values(system), system.as_values(starts, 0.0)
    every = {name: np.concatenate([own[name], others[name]]) for name in own}
    save = Save(system.at + times, system.at, tuple(system.model.compartments))
    return _solve_held(system, every, save, rtol).outputs


def outbreak(system: System, rates: np.ndarray) -> Outbreak:
    """The end of an outbreak from the initial state, and how many it infects, if it does end."""
    seed, people = system.initial[system.infected].sum(), system.whole_initial.sum()
    state, cases, span = (
        _initial_values(system),
        0.0,
        100 / np.abs(rates).max(initial=system.rate_scale),
    )
    for _ in range(24):
        end = advance(system, state, span, 1e-11)
        state, span = end.final, 2 * span
        cases += sum(float(moved.sum()) for moved in end.outputs.values())
        # Where people are infected again and again, it is no single outbreak.
        if end.status[0] or cases > 2 * people:
            break
        now = system.from_values(state)[0]
        # A trough is not the end, so the uninfected must be at rest too.
        resting = np.abs(system.local(now[None]).derivative).max() * span <= 1e-9 * system.size
        if resting and now[system.infected].sum() <= 1e-12 * min(seed, now.sum()):
            sizes = (seed + cases, (seed + cases) / people) if end.outputs else ()
            return Outbreak({name: state[name][0] for name in system.layout.states}, *sizes)
    return Outbreak()


def _solve_held(system: System, starts: Arrays, save: Save, rtol: float) -> Solved:
    """Solve from each of `starts`, which are values with one leading axis."""
    events = {name: number[None] for name, number in event_values(system.model).items()}
    members = system.batch.members | events | starts | {AT: np.array([system.at])}
    batch = Batch((len(starts[system.names[0]]),), members)
    options = SolveOptions(rtol, max_steps=20_000, budget=StepBudget(20_000, 4 * EXPLICIT_STEPS))
    return solve(_held(template(system.model)), batch, save, options)


def _held(model: Model) -> Model:
    """The held model with its trickles. It is made once, so that a warm call traces nothing."""

    def trickle(name: str) -> Flow:
        return Flow(None, name, lambda t, y, p: jnp.where(p[f"{name}(0)"] > 0, TRICKLE, 0))

    if "_held" not in vars(model):
        flows = {**model.flows, **{f"trickle into {k}": trickle(k) for k in model.infected}}
        vars(model)["_held"] = held(unchecked(model, flows=flows))
    return vars(model)["_held"]


def _incidence(system: System) -> tuple[str, ...]:
    """The flows that infect the uninfected."""
    model = system.model
    if model.new_infections:
        return tuple(name for name in system.layout.flows if name not in model.flows)
    flows = {name: flow for name, flow in model.flows.items() if is_infection(model, flow)}
    return tuple(name for name, flow in flows.items() if flow.source not in model.infected)


def _initial_values(system: System) -> Arrays:
    return system.as_values(system.initial[None], system.whole_initial)
