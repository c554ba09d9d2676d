"""What a solve saves: its times, its outputs and their peaks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxseir.core.errors import Code, InputError, in_field, unknown_name, warn
from jaxseir.integrate.member import Solution
from jaxseir.model.dependence import dependence
from jaxseir.model.identity import delayed
from jaxseir.model.model import Model
from jaxseir.model.parts import State, Values
from jaxseir.model.spec import layout_of
from jaxseir.model.values import as_numbers


class Reduced(NamedTuple):
    """A member's `results`, which `wrt` differentiates, and `extra` numbers, which it does not."""

    results: State
    extra: State | None = None


@dataclass(frozen=True, eq=False)
class Save:
    """What is wanted of each member.

    Attributes:
        times: The output times, which never fall. With two axes, a row for each member.
        start: When the run starts. With one axis, for each member.
        outputs: Compartments, definitions, flows or `"Rt"`.
        peaks: The outputs whose highest point is wanted, summed over groups.
        reduce: A traceable function of one member's solution, values and times, whose results
            take the place of the outputs. Its values hold all that the batch does.
        stops: Land on every time, as a field that bends there needs, at the cost of more steps.
        resumed: Go on from the state that the batch holds under `RESUMED`, after its pulses.
        brief: The run is one short leg of many, so it may take as few steps as its error allows.
        events: Log what the model's triggers do.
        since: The start of the first run that is `resumed`. Results hold no past, so a model with
            delays is solved again from there.
    """

    times: np.ndarray | jax.Array
    start: float | np.ndarray | jax.Array
    outputs: tuple[str, ...] = ()
    peaks: tuple[str, ...] = ()
    reduce: Callable[[Solution, Values, jax.Array], Reduced] | None = None
    stops: bool = False
    resumed: bool = False
    brief: bool = False
    events: bool = False
    since: float | None = None


def as_times(times: ArrayLike, start: float | None = None) -> tuple[np.ndarray, float]:
    """The output times and the start of the run."""
    with in_field("times"):
        grid = _as_grid(times, start is not None)
    with in_field("start"):
        first = grid[0] if start is None else as_numbers("start", start, {})
        if first.ndim or not -np.inf < first <= grid[0]:
            raise InputError(
                f"start must be one number, no later than the first time ({grid[0]:g})",
                code=Code.OUT_OF_RANGE,
            )
    return grid, float(first)


@in_field("outputs")
def as_outputs(model: Model, outputs: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names of the outputs, by default all compartments."""
    if outputs is None:
        return tuple(model.compartments)
    names = (outputs,) if isinstance(outputs, str) else tuple(dict.fromkeys(outputs))
    known = [*model.compartments, *layout_of(model).flows, *model.definitions]
    known += ["Rt"] if model.infected else []
    for name in names:
        if name == "Rt" and name not in known:
            raise InputError(
                "Rt needs to know which compartments are `infected`", code=Code.MISSING
            )
        if name not in known:
            raise unknown_name("output", name, known)
    if not names:
        raise InputError(
            "outputs is empty: name a compartment, a flow or a definition", code=Code.MISSING
        )
    if "Rt" in names and "Rt" not in model.definitions and delayed(model):
        raise InputError("Rt is not supported for a model with a delay", code=Code.UNSUPPORTED)
    if "Rt" in names and "Rt" not in model.definitions and dependence(model).may_carry:
        warn(
            "Rt counts only the compartments that `infected` lists, but this model can infect "
            "while they are empty. If another carries the infection, as those who relapse or a "
            "reservoir do, list it too"
        )
    return names


def far_from_zero(start: ArrayLike, end: ArrayLike) -> bool:
    """Whether a run's times, as on a calendar, lose digits to where they are counted from."""
    return bool(np.any(np.abs(start) > 4 * np.subtract(end, start)))


def _as_grid(times: ArrayLike, has_start: bool) -> np.ndarray:
    grid = as_numbers("times", times, {})
    if grid.ndim == 0 and not has_start:
        raise InputError(
            "the run starts at the first of the times, so it would end at once. "
            f"Give them as a list, such as [0, {grid:g}]",
            code=Code.WRONG_SHAPE,
        )
    grid = np.array(grid, ndmin=1)
    if grid.ndim != 1 or grid.size == 0:
        raise InputError(
            f"times must be a list of at least one number, not of shape {grid.shape}",
            code=Code.WRONG_SHAPE,
        )
    if not np.isfinite(grid).all():
        raise InputError("times must be finite, but hold NaN or infinity", code=Code.OUT_OF_RANGE)
    if (backwards := grid[1:] <= grid[:-1]).any():
        at = backwards.argmax()
        raise InputError(
            f"times must be increasing, but {grid[at + 1]:g} follows {grid[at]:g}",
            code=Code.OUT_OF_RANGE,
        )
    return grid
