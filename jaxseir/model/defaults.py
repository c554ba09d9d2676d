"""A new model's defaults, each in the shape of its own axes."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxseir.core.calendar import days_since
from jaxseir.core.errors import Code, ModelError, suggestion, warn
from jaxseir.model.axes import Axes, Grid, is_matrix
from jaxseir.model.names import Names
from jaxseir.model.parts import Hidden, Quantity
from jaxseir.model.pytrees import Pytree, as_vectors
from jaxseir.model.spec import ModelSpec
from jaxseir.model.values import as_numbers, axes_by_label


def tidy_defaults(model: ModelSpec) -> dict[str, dict[str, Quantity]]:
    """The compartments, the parameters and `by`.

    Once any axes are named, a parameter that names none takes those of its labels or its length.
    """
    grid, values = Grid(model.groups), {**model.compartments, **model.parameters}
    by = {
        name: as_axes(grid, name, own, name in model.parameters) for name, own in model.by.items()
    }
    for name in by.keys() - values.keys():
        message = f"unknown parameter or compartment {name!r} in `by`. {suggestion(name, values)}"
        raise ModelError(message, code=Code.UNKNOWN_NAME)
    tidy: dict[str, dict[str, Quantity]] = {"compartments": {}, "parameters": {}, "by": by}
    parameters = as_vectors(model.parameters, model.groups)
    for kind, defaults in (("compartments", model.compartments), ("parameters", parameters)):
        for name, given in defaults.items():
            if not callable(given := days_since(model.start_date, given, name)):
                own = by.get(name, grid.axes if kind == "compartments" else None)
                given, own = _numbers(grid, name, given, own, bool(by))
                by |= {name: own} if own and kind == "parameters" else {}
            tidy[kind][name] = given
    return tidy


def as_axes(grid: Grid, name: str, given: object, parameter: bool) -> Axes:
    listed = [given] if isinstance(given, str) else given
    if not isinstance(listed, list | tuple):
        message = f'the axes of {name!r} must be a name or a list, as in by = ["age"]'
        raise ModelError(message, code=Code.WRONG_TYPE)
    own = tuple(map(grid.known, listed))
    if is_matrix(own) and not (parameter and len(own) == 2):
        message = (
            f"{name!r} has an axis twice. Only a parameter can, as a matrix with no other axis"
        )
        raise ModelError(message, code=Code.CONFLICT)
    return own


def warn_if_it_fits_twice(grid: Grid, name: str, shape: tuple[int, ...], own: Axes) -> None:
    if len(shape) == 1 and shape[0] > 1 and len(fits := grid.fitting(shape[0], own)) > 1:
        labels = ", ".join(f"{label} = ..." for label in grid.groups[fits[0]][:2])
        warn(
            f"{name} is a list of {shape[0]}, which fits the axes {' and '.join(fits)}, so it is "
            f"taken to be by {fits[-1]}, the last. Name its axis with `by`, or give it by label, "
            f"as in {{ {labels} }}"
        )


def is_new(given: Quantity) -> bool:
    """Whether numbers come from the user, and not from a model that this one is derived from."""
    return not isinstance(given, np.ndarray) or given.flags.writeable


def frozen(numbers: np.ndarray) -> float | np.ndarray:
    numbers = numbers.copy()
    numbers.flags.writeable = False
    return numbers if numbers.ndim else float(numbers)


@dataclass(frozen=True, eq=False)
class ByLabel:
    """The size of a change, a pulse or a split that was given by label, as a function of `p`."""

    numbers: np.ndarray
    axes: Axes

    def __call__(self, p: Names) -> jax.Array:
        return p["grid()"]().line_up(self.numbers, self.axes)

    @property
    def formula(self) -> str:
        return f"{self.numbers.tolist()} by {' and '.join(self.axes)}"


def _numbers(
    grid: Grid, name: str, given: Quantity, own: Axes | None, named: bool
) -> tuple[float | np.ndarray, Axes | None]:
    named = named and not (isinstance(name, Hidden | Pytree) and own is None)
    labelled = axes_by_label(given, grid.groups) if named else ()
    numbers = as_numbers(name, given, {k: grid.groups[k] for k in labelled} or grid.groups)
    if not np.isfinite(numbers).all():
        raise ModelError(f"the default of {name!r} must be finite", culprit=name)
    if is_new(given) and not labelled and not isinstance(name, Hidden | Pytree):
        warn_if_it_fits_twice(grid, repr(name), numbers.shape, grid.axes if own is None else own)
    if not named:
        return frozen(numbers), None
    if own is None:
        listed = grid.fitting(len(numbers), grid.axes)[-1:] if numbers.ndim == 1 else ()
        own = labelled or listed or None
    return frozen(numbers if own is None else grid.widen(numbers, labelled, own, name)), own
