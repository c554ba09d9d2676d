"""Solve a fitted model for many draws, on past the data and perhaps under other values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxseir.core.errors import Code, InputError, SolveError, in_field, warn
from jaxseir.inference.forecast import unbroken
from jaxseir.inference.problem.problem import Problem
from jaxseir.inference.uncertainty.derived import formula_of
from jaxseir.inference.uncertainty.optimum import Optimum
from jaxseir.model.identity import delayed
from jaxseir.model.parts import TimeVarying
from jaxseir.model.spec import layout_of
from jaxseir.runtime.batches import as_batch
from jaxseir.runtime.mapping import Arrays
from jaxseir.simulation.saving import Save
from jaxseir.simulation.solve import RESUMED, START, Solved, carried, solve


def project(
    optimum: Optimum,
    members: Arrays,
    grid: np.ndarray,
    outputs: tuple[str, ...],
    changed: Mapping[str, object] | None = None,
    drifts: Arrays | None = None,
) -> Arrays:
    """Each member's outputs on the data's clock.

    After the last row, `changed` values hold, and parameters in pieces move by their `drifts`.
    """
    problem = optimum.problem

    def solved(values: Arrays, times: np.ndarray, start: np.ndarray) -> Solved:
        ended = [name for name in values if name.startswith(RESUMED)]
        save = Save(times, start, outputs, resumed=bool(ended))
        return solve(problem.model, problem.batch(values, *ended), save, optimum.options)

    save = problem.observer.save(np.append(grid, problem.last), members[START])
    times, now, start = (
        np.asarray(save.times[:, :-1]),
        np.asarray(save.times[:, -1]),
        np.asarray(save.start),
    )
    if not changed and not drifts:
        return solved(members, times, start).outputs
    # One run up to the last row, and another from where it ends.
    first = solved(members, np.minimum(times, now[:, None]), start)
    values = _continued(problem, members, first.final, changed or {}, drifts or {}, now)
    if delayed(problem.model):
        if any(name in problem.model.compartments for name in changed or ()):
            raise unbroken.refused()
        return _in_one_run(optimum, members, values, Save(times, start, outputs), now)
    values = carried(first) | values
    before, after = first.outputs, solved(values, np.maximum(times, now[:, None]), now).outputs
    joined = {}
    for name in outputs:
        past = (grid <= problem.last).reshape(-1, *[1] * (after[name].ndim - 2))
        flow = name in layout_of(problem.model).flows
        joined[name] = (
            before[name] + after[name] if flow else np.where(past, before[name], after[name])
        )
    return joined


def _in_one_run(
    optimum: Optimum, before: Arrays, after: Arrays, save: Save, now: np.ndarray
) -> Arrays:
    model, batch, probe = unbroken.Unbroken.of(optimum.problem, before, after, now)
    last = replace(save, times=np.asarray(save.times)[-1:], start=np.ravel(save.start)[-1:])
    for old, new in solve(model, probe, last, optimum.options).outputs.values():
        if not np.allclose(old, new, 1e-9, 0, equal_nan=True):
            raise unbroken.refused()
    return solve(model, batch, save, optimum.options).outputs


def solved_members(outputs: Arrays) -> np.ndarray:
    """Which members can be used. Those that cannot are told of."""
    good = np.all([np.isfinite(a).reshape(len(a), -1).all(1) for a in outputs.values()], axis=0)
    if good.sum() < len(good) / 2:
        raise SolveError(
            f"the model could not be solved for {np.sum(~good)} of {len(good)} draws. Check the "
            "changed values, or simulate fit.values to see why"
        )
    if not good.all():
        warn(f"{np.sum(~good)} of {len(good)} draws could not be solved, and are left out")
    return good


@in_field("values")
def _continued(
    problem: Problem,
    members: Arrays,
    state: Arrays,
    changed: Mapping[str, Any],
    drifts: Arrays,
    now: np.ndarray,
) -> Arrays:
    """The values of the second run."""
    model, members = problem.model, dict(members)
    for name in problem.breaks:
        members[name] = members[f"{name}_pieces"][:, len(problem.pieces_seen(name)) - 1]
    new = {}
    for name, value in changed.items():
        if any(
            c.name == name and c.value is not None and not isinstance(c, TimeVarying)
            for c in problem.plain_model.changes
        ):
            warn(f"{name} has a change to a set value, which still holds while it is in force")
        if isinstance(value, str):
            found = formula_of(problem, value, members | state, now)
            found = found.reshape(found.shape + (1,) * (members[name].ndim - found.ndim))
            new[name] = np.broadcast_to(found, (len(found), *members[name].shape[1:]))
        else:
            batch = as_batch(model, {name: value})
            if batch.shape:
                raise InputError(
                    f"{name!r} takes one value here. Make a forecast for each",
                    code=Code.WRONG_SHAPE,
                )
            new[name] = batch.members[name]
    for name in problem.breaks:
        level = new.pop(name, members[name])
        members[name], groups = problem.fixed[name][None], problem.fixed[name].shape
        level = np.broadcast_to(level.T, (*groups[::-1], len(level))).T
        if name in drifts and isinstance(changed.get(name, ""), str):
            new |= _drifting(problem, name, level, drifts[name], now)
        elif name in changed:
            new[f"{name}_pieces"] = level[:, None].repeat(len(problem.breaks[name]) + 1, 1)
    ended = state | {name: level for name, level in new.items() if name in state}
    members |= {name: value for name, value in new.items() if name not in state}
    return members | {RESUMED + name: level for name, level in ended.items()}


def _drifting(
    problem: Problem, name: str, level: np.ndarray, drift: np.ndarray, now: np.ndarray
) -> Arrays:
    """Pieces that carry on from `level`, the first of them from `now`."""
    last, level = problem.pieces_seen(name)[-1], level[:, None]
    walk, (low, high, _) = problem.smoothness.walk.take(last), problem.scales.take(last)
    moved = walk.value(walk.point(level) + np.insert(drift, 0, 0, axis=1))
    # A level that was changed to one past the fit's bounds stays there.
    pieces = np.where((level < low) | (level > high), level, moved.clip(low, high))
    times = now[:, None] + problem.lengths[name] * np.arange(drift.shape[1])
    return {f"{name}_pieces": pieces, f"{name}_times": times}
