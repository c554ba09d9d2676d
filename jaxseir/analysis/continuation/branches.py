"""`js.bifurcation`: the branches of equilibria and cycles as one value varies, and their points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxseir.analysis.arguments import as_span, as_time
from jaxseir.analysis.continuation.branch_set import SEARCHES, BranchSet, MovingRegion
from jaxseir.analysis.continuation.crossings import Crossing
from jaxseir.analysis.continuation.cycle_reading import CycleReader
from jaxseir.analysis.continuation.cycle_results import CycleBranch
from jaxseir.analysis.continuation.cycle_set import RUNS, CycleSet
from jaxseir.analysis.continuation.diagram import Branch, Diagram, Point
from jaxseir.analysis.continuation.equilibria import Axis
from jaxseir.analysis.continuation.normal_forms import (
    Expansion,
    centre_manifold,
    lyapunov_coefficient,
)
from jaxseir.analysis.continuation.thresholds import r0_along, threshold_notes, thresholds
from jaxseir.analysis.equilibria.system import System
from jaxseir.analysis.options import CYCLES, MAX_CYCLE_STATES
from jaxseir.analysis.reproduction.carriers import carriers_note
from jaxseir.analysis.structure import accumulators, is_periodic, sliding_notes, time_notes
from jaxseir.core.calendar import Moment
from jaxseir.core.errors import Code, InputError
from jaxseir.core.progress import Progress, tracking
from jaxseir.formats import ModelLike, load_model
from jaxseir.model.identity import delayed
from jaxseir.model.model import Model
from jaxseir.model.parts import Values
from jaxseir.model.spec import has_triggers, layout_of
from jaxseir.runtime.batches import as_mapping

Line = TypeVar("Line", Branch, CycleBranch)

_A_RUN = 8
"""A stage of the search for cycles takes about as long as this many searches for equilibria."""


def bifurcation(
    model: ModelLike,
    parameter: str,
    span: Sequence[float],
    values: Values | None = None,
    *,
    cycles: bool = CYCLES.default,
    at: Moment | None = None,
    region: Values | None = None,
    progress: Progress = False,
) -> Diagram:
    """Follow every equilibrium as `parameter`, or an initial value, runs over `span`.

    Equilibria are sought at 32 values, spread on a log scale, and followed by pseudo-arclength
    steps. So a branch need not meet the disease-free one, but one that lies wholly between two of
    those values can be missed. A change of stability that would need a negative compartment is not
    reported. The other arguments are those of `analyze`.

    With delays, stability is that of the rightmost roots, and points have no normal forms.

    With `cycles`, periodic orbits are followed too, by collocation on an adaptive mesh: from Hopf
    points, from runs of the model at 9 values, and from each other's bifurcations. An unstable
    cycle that is joined to none of these within the span is missed. At most 32 branches are
    followed, and cycles of at most 8 turns. Beside a multiplier above 1e8, no other is seen to
    cross. A model with seasons or repeating pulses needs
    `cycles`. One with triggers, delays or more than 64 states is refused it.
    """
    model = load_model(model)
    time = as_time(at, model.start_date)
    axis = Axis(parameter, *as_span(model, parameter, span))
    if not isinstance(cycles, bool | np.bool_):
        message = f"cycles must be True or False, not {cycles!r:.40}"
        raise InputError(message, code=Code.WRONG_TYPE, field="cycles")
    if cycles:
        refuse_unless_smooth(model, "cycles", "cycles")
    elif is_periodic(model):
        raise InputError(
            f"{model.name} is periodic, so it has cycles and no equilibria to follow. Ask for "
            "them with cycles=True, or --cycles",
            code=Code.UNSUPPORTED,
            field="model",
        )
    system = system_along(model, [axis], values, time)
    limits, forced = MovingRegion(system, axis, region), is_periodic(model)
    notes = time_notes(model, time) + carriers_note(model, system.model)
    resting, reader = BranchSet(limits), None
    total = SEARCHES * (not forced) + _A_RUN * (RUNS + 1) * cycles
    with tracking(progress, "following branches", total) as advance:
        if not forced:
            resting.explore(advance)
        crossings = resting.points()
        if cycles:
            (orbits := CycleSet(limits)).explore(crossings, lambda done: advance(_A_RUN * done))
            reader, resting.notes = (
                CycleReader(orbits, model.infected),
                resting.notes + orbits.notes,
            )
    notes += resting.notes
    if system.model.infected and (resting.curves or forced):
        notes += threshold_notes(system, axis)
    points = [_point(system, axis, each) for each in crossings] + (
        reader.points() if reader else []
    )
    r0 = r0_along(system, axis)
    if forced and r0 and reader and not reader.has_disease_free:
        notes.append("No disease-free cycle is isolated, so a threshold is where R0 passes 1.")
        found = thresholds(system, axis)
        points += [Point("transcritical", value, system.as_values(state)) for value, state in found]

    def with_r0(lines: list[Line]) -> list[Line]:
        return [replace(line, r0=r0 and r0(line.values)) for line in lines]

    return Diagram(
        name=model.name,
        parameter=parameter,
        span=(axis.low, axis.high),
        infected=tuple(model.infected),
        branches=with_r0(resting.branches() + (reader.equilibria() if reader else [])),
        points=[
            replace(point, r0=r0 and float(r0(np.array([point.value]))[0]))
            for point in sorted(points, key=lambda point: point.value)
        ],
        notes=tuple(dict.fromkeys(notes + sliding_notes(model))),
        cycles=reader and with_r0(reader.cycles()),
        _solve=reader and reader.at,
    )


def system_along(model: Model, axes: Sequence[Axis], values: Values | None, time: float) -> System:
    """The system in the midst of these axes, with what holds all along them."""
    middle = {
        k.name: k.values(np.array(k.length * (0.5 if k.low * k.high > 0 else 0.9))) for k in axes
    }
    system, shares = (
        System(model, as_mapping(values) | middle, time, delays=True),
        np.linspace(0.02, 0.98, SEARCHES),
    )
    system.survey(system.settings({k.name: k.values(shares * k.length) for k in axes}))
    return system


def refuse_unless_smooth(model: Model, what: str, field: str) -> None:
    """Cycles and curves need a small system of ordinary differential equations."""
    if has_triggers(model) or delayed(model):
        raise InputError(
            f"{what} are not followed for a model with a {'delay' if delayed(model) else 'trigger'}"
            f", as {model.name} is. js.simulate shows what it does",
            code=Code.UNSUPPORTED,
            field=field,
        )
    layout = layout_of(model)
    if (size := np.sum(~layout.mask(layout.states, accumulators(model)))) > MAX_CYCLE_STATES:
        raise InputError(
            f"{model.name} has {size:,} states, and {what} are followed for at most "
            f"{MAX_CYCLE_STATES}",
            code=Code.TOO_LARGE,
            field="model",
        )


def _point(system: System, axis: Axis, crossing: Crossing) -> Point:
    kind, sample, frequency, direction, _, curve = crossing
    point = Point(kind, sample.value, system.as_values(sample.state), direction, frequency)
    if system.delayed:  # These normal forms are those of ordinary differential equations.
        return point
    if frequency:
        setting = axis.settings(system, sample.place[-1:])
        first = lyapunov_coefficient(Expansion(system, sample.state, setting), frequency)
        return replace(point, lyapunov_coefficient=float(first) if np.isfinite(first) else None)
    if kind != "fold" and curve:
        a, b = centre_manifold(curve, sample)
        return replace(point, a=a, b=b)
    return point
