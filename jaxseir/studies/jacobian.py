"""Batched Jacobians, with each column (or in reverse, each row) as a member of its own.

Every member then carries a single tangent, so its arrays stay flat and fill the vector lanes. A
trailing axis of tangents costs three times as much, and separate `jvp`s compile once each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxseir.model.model import Model
from jaxseir.model.parts import State, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.transforms import extended
from jaxseir.runtime.batches import Batch

SEED = "the seed"


class Ending(NamedTuple):
    """How a member ended, as in a `Solution`, and anything else that needs no derivative."""

    status: Any
    culprit: Any = None
    extra: Any = None


Numbers = Callable[[Values], tuple[State, Ending]]
"""From one member's values to its results by name."""


class Slice(NamedTuple):
    """Results, with one column of their Jacobian, or one row."""

    results: Any
    slopes: Any
    status: Any
    culprit: Any
    extra: Any


class Found(NamedTuple):
    """Results, `slopes[of][by]` and a status as text. The first axis of each counts members."""

    results: dict[str, np.ndarray]
    slopes: dict[str, dict[str, np.ndarray]]
    status: np.ndarray


@dataclass(frozen=True)
class _Nudged:
    """A formula plus a parameter that is 0, by which to differentiate it where it stands."""

    formula: Any
    nudge: str

    def __call__(self, p: Any) -> Any:
        return self.formula(p) + p[self.nudge]


def nudgeable(model: Model, batch: Batch, by: tuple[str, ...]) -> tuple[Model, Batch]:
    """Let a value that has a formula be moved, while it still follows what the formula reads."""
    formulas = {
        name: _Nudged(layout_of(model).defaults[name], _nudge(name))
        for name in by
        if callable(layout_of(model).defaults[name])
    }
    if not formulas:
        return model, batch
    zeros = {_nudge(name): np.zeros(layout_of(model).shapes[name]) for name in formulas}
    model = extended(
        model,
        zeros | {name: f for name, f in formulas.items() if name in model.parameters},
        dict.fromkeys(zeros, (None, None)),
        compartments={name: formulas.get(name, f) for name, f in model.compartments.items()},
    )
    return model, Batch(batch.shape, batch.members | {k: v[None] for k, v in zeros.items()})


def seeded(batch: Batch, count: int) -> Batch:
    """Each member `count` times, numbered."""
    repeated = batch.repeated(count)
    seeds = np.tile(np.arange(count, dtype=float), batch.size)
    return Batch(repeated.shape, repeated.members | {SEED: seeds})


def one_slice(numbers: Numbers, by: tuple[str, ...], reverse: bool, values: Values) -> Slice:
    """The column of the Jacobian that the member's seed numbers, or with `reverse` the row."""
    values = dict(values)
    seed = values.pop(SEED)
    if not by:
        results, outcome = numbers(values)
        return Slice(results, {}, *outcome)

    def of_moves(moves: State) -> tuple[State, Ending]:
        moved = {name: values[name] + moves[name] for name in by}
        moved |= {_nudge(name): moves[name] for name in by if _nudge(name) in values}
        return numbers(values | moved)

    still = {name: jnp.zeros_like(values[name]) for name in by}
    if reverse:
        results, pull_back, outcome = jax.vjp(of_moves, still, has_aux=True)
        return Slice(results, pull_back(_unit(results, seed))[0], *outcome)
    results, slopes, outcome = jax.jvp(of_moves, (still,), (_unit(still, seed),), has_aux=True)
    return Slice(results, slopes, *outcome)


def assembled(
    slices: Slice, count: int, shapes: dict[str, tuple[int, ...]], reverse: bool
) -> Slice:
    """Whole Jacobians from `count` slices a member: `slopes[of][by]` has the axes of both."""
    results = {name: array[::count].copy() for name, array in slices.results.items()}
    own = {name: array.shape[1:] for name, array in results.items()}
    places = _places(own if reverse else shapes)

    def block(of: str, by: str) -> np.ndarray:
        held, seeded_by = (by, of) if reverse else (of, by)
        array = slices.slopes[held].reshape(len(results[of]), count, -1)[:, places[seeded_by]]
        array = (array if reverse else array.swapaxes(1, 2)).reshape(-1, *own[of], *shapes[by])
        lost = np.isnan(results[of])
        if lost.any():
            array = np.where(lost.reshape(lost.shape + (1,) * len(shapes[by])), np.nan, array)
        return array

    slopes = {of: {by: block(of, by) for by in shapes} for of in results}
    return Slice(results, slopes, *jax.tree.map(lambda array: array[::count], slices[2:]))


def slow_to_reverse(model: Model) -> bool:
    """Events nest one checkpointed loop in another, which can take a minute to compile."""
    return bool(model.changes or model.pulses)


def width(shapes: dict[str, tuple[int, ...]]) -> int:
    return sum(map(math.prod, shapes.values()))


def _nudge(name: str) -> str:
    return f"the nudge of {name}"


def _places(shapes: dict[str, tuple[int, ...]]) -> dict[str, slice]:
    places, offset = {}, 0
    for name in sorted(shapes):
        places[name] = slice(offset, offset := offset + math.prod(shapes[name]))
    return places


def _unit(like: State, seed: jax.Array) -> State:
    places = _places({name: array.shape for name, array in like.items()})
    return {
        name: (seed == np.arange(at.start, at.stop).reshape(like[name].shape)).astype(seed.dtype)
        for name, at in places.items()
    }
