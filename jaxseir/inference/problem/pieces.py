"""A parameter that is constant by pieces of time."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxseir.core.errors import InputError, in_field, unknown_name
from jaxseir.inference.observation.rows import Clock
from jaxseir.model.model import Model
from jaxseir.model.names import Names
from jaxseir.model.parts import Hidden, PiecewiseConstant
from jaxseir.model.spec import layout_of

MAX_PIECES = 200


def is_length(given: object) -> bool:
    return isinstance(given, int | float | np.number)


@in_field("pieces")
def breaks(name: str, given: Any, clock: Clock, first: float, last: float) -> np.ndarray:
    """Where new pieces begin, from a piece's length or from a list of times."""
    what = f"the pieces of {name!r}"
    if is_length(given):
        if not 0 < given < last - first or (last - first) / given > MAX_PIECES:
            raise InputError(
                f"{what} must be shorter than the data ({last - first:g}) and number at most "
                f"{MAX_PIECES}, but their length is {given:g}"
            )
        # A short last piece would rest on next to no data, and forecasts rest on it.
        return first + given * np.arange(1, max(math.floor((last - first) / given + 0.5), 2))
    if isinstance(given, str) or not hasattr(given, "__len__") or not 0 < len(given) < MAX_PIECES:
        raise InputError(f"{what} need a length, or a list of 1 to {MAX_PIECES - 1} times")
    times = np.array([clock.read(time, what) for time in given])
    if np.any(np.diff(times) <= 0):
        raise InputError(f"the times of {what} must be increasing")
    return times


@in_field("pieces")
def in_pieces(model: Model, name: str, times: np.ndarray) -> Model:
    """`model`, with `name` read from the rows of `name_pieces` and changing at `name_times`."""
    if name not in model.parameters:
        raise unknown_name("parameter to fit in pieces", name, model.parameters)
    layout, pieces, at = layout_of(model), Hidden(f"{name}_pieces"), Hidden(f"{name}_times")
    if {pieces, at} & {*layout.defaults, *model.definitions, *model.flows}:
        raise InputError(f"the pieces of {name!r} need the names {pieces!r} and {at!r} to be free")
    (low, high), default = layout.bounds[name], model.parameters[name]
    level = np.clip(1.0 if callable(default) else default, low, high)
    axes = layout.axes_of(name) if layout.named else None

    def first(p: Names) -> jax.Array:
        return p["grid()"]().line_up(p[pieces][0], axes) if axes else p[pieces][0]

    added = {pieces: np.full((len(times) + 1, *layout.shapes[name]), level), at: times, name: first}
    return replace(
        model,
        parameters={**model.parameters, **added},
        bounds={**model.bounds, pieces: (low, high), at: (None, None)},
        formulas={**model.formulas, name: f"{pieces}[0]"},
        changes=(PiecewiseConstant(name, at, value=pieces), *model.changes),
    )
