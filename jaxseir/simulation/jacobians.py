"""Batched Jacobians, with each column (or in reverse, each row) as a member of its own.

Every member then carries a single tangent, so its arrays stay flat and fill the vector lanes, and
a program does not grow with the inputs. A trailing axis of tangents costs three times as much.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxseir.model.layout import Shape
from jaxseir.model.parts import State
from jaxseir.runtime.batches import Batch
from jaxseir.runtime.mapping import Arrays

Aux = TypeVar("Aux")

SEED = ".seed"
Entries = Mapping[str, Sequence[int] | None]
"""The entries of each flattened value to differentiate by. None is all, in the value's shape."""


def seeds(shapes: Mapping[str, Shape], entries: Entries) -> np.ndarray:
    """The places of these entries in the vector of `shapes`."""
    places = _places(shapes)
    chosen = [
        np.arange(places[name].start, places[name].stop)[slice(None) if at is None else list(at)]
        for name, at in entries.items()
    ]
    return np.concatenate([[], *chosen])


def seeded(batch: Batch, seeds: np.ndarray) -> Batch:
    """Each member once for each seed. With none, once with a tangent of 0."""
    seeds = seeds if seeds.size else np.array([-1.0])
    repeated = batch.repeated(len(seeds))
    return Batch(repeated.shape, repeated.members | {SEED: np.tile(seeds, batch.size)})


def one_slice(
    function: Callable[[State], tuple[State, Aux]], zeros: State, seed: jax.Array, reverse: bool
) -> tuple[State, State, Aux]:
    """The results at `zeros`, and the column of their Jacobian that `seed` numbers, or the row."""
    if reverse:
        results, pull_back, aux = jax.vjp(function, zeros, has_aux=True)
        return results, pull_back(_unit(results, seed))[0], aux
    return jax.jvp(function, (zeros,), (_unit(zeros, seed),), has_aux=True)


def assembled(
    results: Arrays, slices: Arrays, shapes: Mapping[str, Shape], entries: Entries, reverse: bool
) -> dict[str, Arrays]:
    """`jacobian[of][by]`, with the axes of both. Where a result is NaN, so are its derivatives."""
    count = len(next(iter(results.values())))
    axes = {by: shapes[by] if at is None else (len(at),) for by, at in entries.items()}
    rows = _places({of: array.shape[1:] for of, array in results.items()})
    columns = _places(axes, sort=False)

    def block(of: str, by: str) -> np.ndarray:
        if reverse:
            array = slices[by].reshape(count, -1, math.prod(shapes[by]))[:, rows[of]]
            array = array if (at := entries[by]) is None else array[..., list(at)]
        else:
            array = (
                slices[of].reshape(count, -1, results[of][0].size)[:, columns[by]].swapaxes(1, 2)
            )
        array = array.reshape(*results[of].shape, *axes[by])
        lost = np.isnan(results[of])
        return (
            np.where(lost.reshape(lost.shape + (1,) * len(axes[by])), np.nan, array)
            if lost.any()
            else array
        )

    return {of: {by: block(of, by) for by in entries} for of in results}


def _places(shapes: Mapping[str, Shape], sort: bool = True) -> dict[str, slice]:
    places, end = {}, 0
    for name in sorted(shapes) if sort else shapes:
        places[name] = slice(end, end := end + math.prod(shapes[name]))
    return places


def _unit(like: State, seed: jax.Array) -> State:
    places = _places({name: array.shape for name, array in like.items()})
    return {
        name: (seed == np.arange(at.start, at.stop).reshape(like[name].shape)).astype(seed.dtype)
        for name, at in places.items()
    }
