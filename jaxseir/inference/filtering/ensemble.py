"""What a bank of filters knows at one time."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxseir.runtime.mapping import Arrays


class Members(NamedTuple):
    """Each array's first axis counts filters, and its second their members.

    Attributes:
        state: Each compartment's total, and its later stages.
        points: The values that have priors, on their unconstrained scales.
        deviations: How far the logarithm of each drifting rate is from its level.
        recent: Each output at the latest times of the grid, which delayed rows still read.
        carried: What the solver needs to go on, such as which triggers hold.
    """

    state: Arrays
    points: Arrays
    deviations: Arrays
    recent: Arrays
    carried: Arrays

    def chosen(self, index: np.ndarray) -> "Members":
        """For each filter, the members in its row of `index`."""
        return jax.tree.map(itemgetter((np.arange(len(index))[:, None], index)), self)


class Ensemble(NamedTuple):
    """A place has one filter for each candidate drift, and those are neighbours.

    Attributes:
        noise: For each series, the log probability of each size that its noise may have.
        evidence: The log predictive likelihood of the rows so far. It is -inf after a failure.
    """

    members: Members
    noise: Arrays
    evidence: np.ndarray

    def of_places(self, places: Sequence[int], candidates: int) -> "Ensemble":
        index = (candidates * np.array(places)[:, None] + np.arange(candidates)).ravel()
        whole = np.array_equal(index, np.arange(len(self.evidence)))
        return self if whole else jax.tree.map(itemgetter(index), self)

    def weights(self, candidates: int) -> np.ndarray:
        """The probability of each candidate drift, by place."""
        with np.errstate(invalid="ignore"):
            weights = special.softmax(self.evidence.reshape(-1, candidates), axis=1)
        return np.where(np.isnan(weights), 1 / candidates, weights)


class Checkpoint(NamedTuple):
    """One place in an ensemble of many."""

    ensemble: Ensemble
    place: int


def gathered(checkpoints: Sequence[Checkpoint], candidates: int) -> Ensemble:
    first = checkpoints[0].ensemble
    if all(each.ensemble is first for each in checkpoints):
        return first.of_places([each.place for each in checkpoints], candidates)
    parts = (each.ensemble.of_places([each.place], candidates) for each in checkpoints)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def strata(rng: np.random.Generator, count: int, shape: tuple[int, ...] = ()) -> np.ndarray:
    """A Latin hypercube of levels, whose first axis counts members."""
    levels = (np.arange(count) + 0.5) / count
    return np.moveaxis(rng.permuted(np.broadcast_to(levels, (*shape, count)), axis=-1), -1, 0)


def uncorrelated(noise: np.ndarray, members: Members) -> np.ndarray:
    """Noise by filter, kind and member, without its regression on what the members hold.

    A chance correlation would pass for information in the next update (Pham, 2001).
    """
    held = [
        array if array.ndim == 2 else array.reshape(*array.shape[:2], -1).sum(2)
        for array in jax.tree.leaves((members.deviations, members.points, members.state))
    ]
    rows = np.stack(held[: noise.shape[2] // 5], 1)
    rows = rows - rows[:, :, :1]  # So that what all members agree on is exactly 0.
    rows -= rows.mean(2, keepdims=True)
    rows[~np.isfinite(rows[:, :, 0])] = 0  # A filter that has failed.
    rows /= np.sqrt(np.vecdot(rows, rows))[..., None] + 1e-300
    products = rows @ rows.mT + 1e-6 * np.eye(rows.shape[1])
    left = noise - np.linalg.solve(products, rows @ noise.mT).mT @ rows
    # The kinds are made uncorrelated with each other too, and of variance 1.
    covariance = left @ left.mT / left.shape[2] + 1e-9 * np.eye(left.shape[1])
    return np.linalg.inv(np.linalg.cholesky(covariance)) @ left


def systematic(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """For each row of weights, `count` places in it, each as often as its weight says."""
    edges = np.cumsum(weights, axis=1)
    levels = (np.arange(count) + offset) / count
    places = [np.searchsorted(row, levels * row[-1], "right") for row in edges]
    return np.minimum(places, weights.shape[1] - 1)
