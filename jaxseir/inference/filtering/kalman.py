"""The ensemble adjustment Kalman filter (Anderson, 2001), with each row's exact likelihood.

A row first updates the logarithm of its own expected value, which is one number, so quadrature
gives its posterior's mean and variance, whatever the likelihood and however small the count.
Regression then carries that move to all else that the members hold.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxseir.inference.filtering.ensemble import Ensemble, Members
from jaxseir.inference.filtering.likelihoods import Observation, Update
from jaxseir.inference.problem.bounds import _joined as joined
from jaxseir.model.model import Model
from jaxseir.model.spec import layout_of
from jaxseir.runtime.mapping import Arrays
from jaxseir.stats.families import FLOOR

SHOCK, OUTLIER = 0.03, 0.02
"""The chances that the epidemic leaps, and that a row is far off although the epidemic is not."""
SHOCK_VARIANCE, OUTLIER_VARIANCE = 9.0, 25.0
"""How many times the usual variance each of those has."""
TRACE = 1e-3
"""Logarithms are taken of a level plus this share of its mean, so that they can hold a 0."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_LOG_WEIGHTS = np.log(_WEIGHTS / math.sqrt(math.tau)) + _NODES**2 / 2


class _Move(NamedTuple):
    """A quantity's product with `slope` is its regression on a row, whose members `shift`."""

    slope: np.ndarray
    shift: np.ndarray


def updated(
    model: Model, ensemble: Ensemble, observations: Sequence[Observation]
) -> tuple[Ensemble, list[Update]]:
    """The ensemble after these observations, taken one by one."""
    noise, evidence, moves, updates = dict(ensemble.noise), ensemble.evidence, [], []
    for each in observations:
        scale = _scale(each)
        members = _moved(np.arcsinh(each.means / scale[:, None]), moves)
        mean = members.mean(1)
        members -= mean[:, None]
        variance = np.maximum(np.vecdot(members, members) / members.shape[1], 1e-14)
        shift, spread, joint = _posterior(each, scale, mean, variance, noise[each.sensor.name])
        shift, spread = np.where(each.seen, shift, 0), np.where(each.seen, spread, variance)
        slope = members / (members.shape[1] * variance[:, None])
        stretch = np.sqrt(spread / variance)[:, None] - 1
        moves.append(_Move(slope, shift[:, None] + stretch * members))
        after = scale * np.sinh(mean + shift), scale * np.cosh(mean + shift) * np.sqrt(spread)
        before = scale * np.sinh(mean), scale * np.cosh(mean) * np.sqrt(variance)
        update, noise[each.sensor.name] = each.concluded(
            noise[each.sensor.name], joint, before, after
        )
        evidence = evidence + update.evidence
        updates.append(update)
    return Ensemble(_adjusted(model, ensemble.members, moves), noise, evidence), updates


def _scale(observation: Observation) -> np.ndarray:
    """Above this an expected value is taken on the log scale, and below it on a linear one."""
    size = np.abs(observation.means).mean(1) + FLOOR
    signed = observation.sensor.family.signed and (observation.means < 0).any(1)
    return size * np.where(signed, 10, TRACE)


def _posterior(
    each: Observation, scale: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shift of the mean, the new variance, and the log density of the row with each size.

    Axes count filters, sizes of the noise, kinds of row (usual, shock and outlier) and nodes.
    """
    scale, mean, variance = (array[:, None, None] for array in (scale, mean, variance))
    y = each.rough[:, None, None]

    def noise_variance(m: np.ndarray) -> np.ndarray:
        return each.variance(m, each.sizes[:, None]) / (m**2 + scale**2)

    usual = variance + noise_variance(scale * np.sinh(mean))
    wild = variance + np.minimum(OUTLIER_VARIANCE * usual, 9)
    leap = variance + np.minimum((SHOCK_VARIANCE - 1) * variance, 9)
    prior = np.concatenate(np.broadcast_arrays(variance, leap, wild), axis=2)
    # The nodes lie where a normal likelihood would put the posterior.
    gain = np.nan_to_num(prior / (prior + noise_variance(y)))
    centre = gain * np.nan_to_num(np.arcsinh(y / scale) - mean)
    width = np.sqrt(prior * np.maximum(1 - gain, 1e-14))
    nodes = centre[..., None] + width[..., None] * _NODES
    means = scale[..., None] * np.sinh(mean[..., None] + nodes)
    log = each.log_density(means.reshape(*means.shape[:2], -1)).reshape(nodes.shape)
    log += _LOG_WEIGHTS - nodes**2 / (2 * prior[..., None])
    chances = np.array([1 - SHOCK - OUTLIER, SHOCK, OUTLIER])
    log += (np.log(chances * width / np.sqrt(prior)) + noise[..., None])[..., None]
    top = log.max((1, 2, 3), keepdims=True)
    weights = np.exp(log - top)
    joint = np.log(weights.sum((2, 3))) + top[:, :, 0, 0]
    weights /= weights.sum((1, 2, 3), keepdims=True)
    # Of an outlier's miss, the epidemic takes only its share.
    share = np.where([False, False, True], variance / prior, 1)[..., None]
    shift = (weights * share * nodes).sum((1, 2, 3))
    squares = (share * nodes - shift[:, None, None, None]) ** 2 + variance[..., None] * (1 - share)
    spread = (weights * squares).sum((1, 2, 3))
    return shift, np.minimum(spread, SHOCK_VARIANCE * variance[:, 0, 0]), joint


def _moved(array: np.ndarray, moves: Sequence[_Move]) -> np.ndarray:
    if array.ndim == 2:  # Several times as fast without an axis of length 1.
        for slope, shift in moves:
            array = array + shift * np.vecdot(slope, array)[:, None]
        return array
    columns = array.reshape(*array.shape[:2], -1)
    for slope, shift in moves:
        columns = columns + shift[:, :, None] * (slope[:, None] @ columns)
    return columns.reshape(array.shape)


def _moved_level(array: np.ndarray, moves: Sequence[_Move]) -> np.ndarray:
    """On the log scale, unless a member is negative."""
    if array.ndim > 2 and array[0, 0].size == 1:
        return _moved_level(array.reshape(array.shape[:2]), moves).reshape(array.shape)
    trace = TRACE * array.mean(1, keepdims=True) + 1e-300
    moved = np.maximum(np.exp(_moved(np.log(array + trace), moves)) - trace, 0)
    if not (array < 0).any():
        return moved
    return np.where((array < 0).any(1, keepdims=True), _moved(array, moves), moved)


def _adjusted(model: Model, members: Members, moves: Sequence[_Move]) -> Members:
    points, deviations = (
        {name: _moved(array, moves) for name, array in arrays.items()}
        for arrays in (members.points, members.deviations)
    )
    recent = {name: _moved_level(array, moves) for name, array in members.recent.items()}
    state = _adjusted_state(model, members.state, moves)
    return Members(state, points, deviations, recent, members.carried)


def _adjusted_state(model: Model, totals: Arrays, moves: Sequence[_Move]) -> Arrays:
    """Each stage moves by itself. Then each population is put back to its own, moved, total."""
    layout, before = layout_of(model), dict(totals)
    for first, *later in filter(lambda stages: len(stages) > 1, layout.stages.values()):
        before[first] = np.maximum(totals[first] - sum(totals[name] for name in later), 0)
    after = {
        name: (_moved if layout.bounds[name][0] < 0 else _moved_level)(array, moves)
        for name, array in before.items()
    }
    for summed in _populations(model):
        was, now = (
            sum(_summed(state[name], axes) for name, axes in summed.items())
            for state in (before, after)
        )
        ratio = np.where(now > 0, _moved_level(np.asarray(was), moves) / now, 1)
        for name, axes in summed.items():
            after[name] = after[name] * np.expand_dims(ratio, axes)
    for first, *later in layout.stages.values():
        after[first] = sum((after[name] for name in later), after[first])
        if layout.bounds[first] != (0, math.inf):
            after[first] = after[first].clip(*layout.bounds[first])
    return after


def _summed(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return array.sum(axes) if axes else array


def _populations(model: Model) -> Iterator[dict[str, tuple[int, ...]]]:
    """States that exchange people, with the axes to sum: those that some lack, and then all."""
    layout = layout_of(model)
    counted = {name for name in model.compartments if layout.bounds[name][0] >= 0}
    linked = (layout.states_of(joined(model, name) & counted) for name in model.compartments)
    for states in dict.fromkeys(linked):
        if len(states) > 1 or layout.size(states) > 1:
            shared = frozenset.intersection(*(frozenset(layout.axes[name]) for name in states))
            for kept in dict.fromkeys([shared, frozenset()]):
                yield {
                    name: tuple(at for at, k in enumerate(layout.axes[name], 2) if k not in kept)
                    for name in states
                }
