"""Checks of the values that a user gives to a model."""

import math
from collections.abc import Iterable, Mapping

import jax
import numpy as np

from jaxseir.core.errors import Code, InputError, UnknownNameError, suggestion, unknown_name
from jaxseir.model.axes import Axes, Groups, is_matrix
from jaxseir.model.parts import Quantity
from jaxseir.model.spec import ModelSpec, layout_of


def as_numbers(name: str, value: Quantity, groups: Groups) -> np.ndarray:
    """A value as a float64 array. A mapping, or a series with labels, gives values by group."""
    value = _as_mapping(value) if groups else value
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


def axes_by_label(value: Quantity, groups: Groups) -> Axes:
    """The axes that a value's labels name, in the groups' order. A matrix has its one twice."""
    value = _as_mapping(value)
    if not isinstance(value, Mapping) or not groups:
        return ()
    outer = axis_of_labels(value, groups)
    others = {axis: labels for axis, labels in groups.items() if axis != outer}
    inner = {
        k for entry in value.values() for k in axes_by_label(entry, others | {outer: groups[outer]})
    }
    return (outer, outer) if outer in inner else tuple(k for k in groups if k in {outer, *inner})


def axis_of_labels(labels: Iterable[object], groups: Groups) -> str:
    """The first axis that has the most of them."""
    given = set(map(str, labels))
    return max(groups, key=lambda axis: len(given & set(groups[axis])))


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


def _as_mapping(value: Quantity) -> Quantity:
    """A series or a data frame with labels, as a mapping."""
    if getattr(getattr(value, "index", None), "inferred_type", None) in ("string", "categorical"):
        return value.to_dict("index") if value.ndim == 2 else value.to_dict()
    return value


def _by_label(name: str, value: Mapping, groups: Groups) -> np.ndarray:
    if not groups:
        raise InputError(
            f"{name!r} is given by label, but the model has no groups", code=Code.WRONG_SHAPE
        )
    given = {str(label): entry for label, entry in value.items()}
    labels = groups[axis := axis_of_labels(given, groups)]
    for label in given:
        if label not in labels:
            raise InputError(
                f"unknown group {label!r} in {name!r}. {suggestion(label, labels)}",
                code=Code.UNKNOWN_NAME,
            )
    if missing := [label for label in labels if label not in given]:
        raise InputError(f"{name!r} has no value for the group {missing[0]!r}", code=Code.MISSING)
    matrix = is_matrix(axes_by_label(given, groups))
    others = {axis: labels} if matrix else {k: each for k, each in groups.items() if k != axis}
    entries = [
        as_numbers(name, entry, others)
        if isinstance(entry := _as_mapping(given[label]), Mapping)
        else as_numbers(name, entry, {})[..., *[None] * len(others)]
        for label in labels
    ]
    try:
        *entries, _ = np.broadcast_arrays(*entries, np.empty([*map(len, others.values())]))
    except ValueError:
        raise InputError(
            f"the groups of {name!r} have shapes that do not broadcast", code=Code.WRONG_SHAPE
        ) from None
    return np.stack(entries, -2 if matrix else [*groups].index(axis) - len(groups))
