"""Checks of the values that a user gives to a model."""

import math
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxseir.core.errors import Code, InputError, UnknownNameError, suggestion, unknown_name
from jaxseir.model.parts import Quantity
from jaxseir.model.spec import ModelSpec, layout_of


def as_numbers(name: str, value: Quantity, groups: Mapping[str, Sequence[str]]) -> np.ndarray:
    """A value as a float64 array. A mapping, or a series with labels, gives values by group."""
    index = getattr(value, "index", None)
    if groups and getattr(index, "inferred_type", None) in ("string", "categorical"):
        value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
    if isinstance(value, Mapping):
        return _by_label(name, value, groups)
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        if value is None or np.asarray(value).dtype.kind not in "biufO":
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        raise InputError(
            f"{name!r} is being traced by JAX. Under jit, vmap or grad, use js.pure and pass it "
            "in `values`",
            code=Code.UNSUPPORTED,
        ) from None
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name!r} must be a number or an array of numbers, not {value!r:.60}",
            code=Code.WRONG_TYPE,
        ) from None


def check_bounds(model: ModelSpec, name: str, value: float | np.ndarray) -> None:
    low, high = layout_of(model).bounds[name]
    outside = (value < low) | (value > high)
    if np.any(outside):
        rule = f"be between {low:g} and {high:g}" if high < math.inf else f"be at least {low:g}"
        rule = "not be negative" if (low, high) == (0, math.inf) else rule
        raise InputError(
            f"{name!r} must {rule}, but is {np.asarray(value)[outside].flat[0]:g}",
            code=Code.OUT_OF_RANGE,
        )


def check_value_names(model: ModelSpec, names: Iterable[str]) -> None:
    for name in names:
        if name in model.definitions or name in model.flows:
            raise InputError(
                f"{name!r} is computed by the model, so it cannot be set. "
                f"Set one of: {', '.join(layout_of(model).defaults)}",
                code=Code.UNKNOWN_NAME,
            )
        if name not in layout_of(model).defaults:
            raise unknown_value(model, "parameter or compartment", name, layout_of(model).defaults)


def unknown_value(model: ModelSpec, kind: str, name: str, known: Iterable[str]) -> UnknownNameError:
    """As `unknown_name`, but for R0 and N the nearest name, such as R, would only mislead."""
    if name in ("R0", "r0"):
        advice = f"It follows from the parameters, so use those: {', '.join(model.parameters)}"
    elif name == "N" and "S" in model.compartments:
        advice = "The population is the sum of the compartments, so set S"
    else:
        return unknown_name(kind, name, known)
    return UnknownNameError(f"{model.name} has no value {name!r}. {advice}")


def _by_label(name: str, value: Mapping, groups: Mapping[str, Sequence[str]]) -> np.ndarray:
    if not groups:
        raise InputError(
            f"{name!r} is given by label, but the model has no groups", code=Code.WRONG_SHAPE
        )
    given = {str(label): entry for label, entry in value.items()}
    labels = max(groups.values(), key=lambda labels: len(given.keys() & set(labels)))
    for label in given:
        if label not in labels:
            raise InputError(
                f"unknown group {label!r} in {name!r}. {suggestion(label, labels)}",
                code=Code.UNKNOWN_NAME,
            )
    if missing := [label for label in labels if label not in given]:
        raise InputError(f"{name!r} has no value for the group {missing[0]!r}", code=Code.MISSING)
    entries = [as_numbers(name, given[label], groups) for label in labels]
    nested = any(isinstance(entry, Mapping) for entry in given.values())
    try:
        stacked = np.stack(np.broadcast_arrays(*entries), axis=-2 if nested else -1)
    except ValueError:
        raise InputError(
            f"the groups of {name!r} have shapes that do not broadcast", code=Code.WRONG_SHAPE
        ) from None
    if nested or len(groups) == 1:
        return stacked
    shape = [len(each) if each is labels else 1 for each in groups.values()]
    spread = stacked.reshape(*stacked.shape[:-1], *shape)
    return np.broadcast_to(spread, (*stacked.shape[:-1], *map(len, groups.values())))
