"""Where starts go: runs of the model as it is held at one time, from the engine."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.structure import held, variant
from jaxseir.integrate import solvers
from jaxseir.integrate.controller import Accuracy
from jaxseir.integrate.member import Plan, Solution, solve_member
from jaxseir.model.dynamics import as_values, initial_state
from jaxseir.model.next_generation import entry_states
from jaxseir.model.parts import Flow, Values
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.keyed import LANES
from jaxseir.simulation.tasks import Task, solve_batch

EXPLICIT_STEPS = 300_000.0
PATH_TIMES = 801
TRICKLE = 1e-280
"""Flows into each infection that a run starts with. After a vast outbreak it would otherwise round
to none, which the equations never do."""


def _solve_held(plan: Plan, values: Values, times: Any, start: Any, accuracy: Accuracy) -> Solution:
    model = held(plan.model, values, start)
    initial = as_values(model, initial_state(model, values))

    def trickle(name: str) -> Flow:
        return Flow(None, name, lambda *_: jnp.where(initial[name] > 0, TRICKLE, 0))

    flows = {**model.flows, **{f"trickle into {name}": trickle(name) for name in model.infected}}
    plan = replace(plan, model=variant(model, flows=flows))
    return solve_member(plan, values, times, start, accuracy)


_HELD = Task("held", _solve_held)


def run_held(
    system: System,
    starts: Values,
    times: np.ndarray,
    outputs: tuple[str, ...],
    rtol: float = 1e-7,
    stiff: bool = False,
) -> Solution:
    """Solve from each of `starts`, which are values with one leading axis."""
    count = len(next(iter(starts.values())))
    batch = Batch((count,), system.batch.members | dict(starts))
    plan = Plan(system.model, outputs, solvers.IMPLICIT if stiff else solvers.EXPLICIT)
    accuracy = Accuracy(rtol, initial_steps=2e4 if stiff else 4 * EXPLICIT_STEPS)
    return solve_batch(
        plan, batch, system.at + times, system.at, accuracy, auto=False, task=_HELD, lanes=LANES
    ).result


def counted(system: System) -> tuple[str, ...]:
    """The flows that infect the uninfected. Long runs all count them, to share one program."""
    model = system.model
    if model.new_infections:
        return tuple(name for name in layout_of(model).flows if name not in model.flows)

    def infects(flow: Flow) -> bool:
        outside = flow.source not in model.infected and flow.target in entry_states(model)
        return outside and (flow.source is not None if flow.infection is None else flow.infection)

    return tuple(name for name, flow in model.flows.items() if infects(flow))


def advance(system: System, starts: Values, span: float, fastest: float, rtol: float) -> Solution:
    """Solve for a `span` of time, by an implicit solver if the `fastest` rate calls for one."""
    stiff = span * fastest / 3 > EXPLICIT_STEPS
    return run_held(system, starts, np.array([span]), counted(system), rtol, stiff)


def initial_values(system: System) -> dict[str, np.ndarray]:
    return system.as_values(system.initial[None], system.whole_initial)


def paths(system: System, starts: np.ndarray, times: np.ndarray, rtol: float = 1e-7) -> Any:
    """The compartments over time, from the initial state and then from each of `starts`."""
    own, others = initial_values(system), system.as_values(starts, 0.0)
    every = {name: np.concatenate([own[name], others[name]]) for name in own}
    stiff = times[-1] * system.pace / 3 > EXPLICIT_STEPS
    return run_held(system, every, times, tuple(system.model.compartments), rtol, stiff).outputs


def outbreak(system: System, rates: np.ndarray) -> dict[str, Any]:
    """The end of an outbreak from the initial state, and how many it infects, if it does end."""
    model, seed = system.model, system.initial[system.infected].sum()
    fastest, people = np.abs(rates).max(initial=system.pace), system.whole_initial.sum()
    state, cases, span = initial_values(system), 0.0, 100 / fastest
    for _ in range(24):
        end = advance(system, state, span, fastest, 1e-11)
        state, span = end.final, 2 * span
        cases += sum(float(moved.sum()) for moved in end.outputs.values())
        # Where people are infected again and again, it is no single outbreak.
        if end.status[0] or cases > 2 * people:
            break
        now = system.from_values(state)[0]
        # A trough is not the end, so the uninfected must be at rest too.
        resting = np.abs(system.local(now[None]).slope).max() * span <= 1e-9 * system.size
        if resting and now[system.infected].sum() <= 1e-12 * min(seed, now.sum()):
            found = {"final_state": {name: state[name][0] for name in layout_of(model).states}}
            if end.outputs:
                found |= {"final_size": seed + cases, "attack_rate": (seed + cases) / people}
            return found
    return {}
