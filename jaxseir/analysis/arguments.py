"""Checks of the arguments that the analyses and the studies share."""

from typing import Any

import numpy as np

from jaxseir.core.errors import InputError
from jaxseir.core.options import as_count
from jaxseir.model.model import Model
from jaxseir.model.values import as_numbers, check_bounds, check_value_names

MAX_STARTS = 1_000_000


def as_seed(seed: Any) -> int:
    return 0 if seed is None else as_count("seed", seed, 0, 2**64)


def as_finite(name: str, value: Any, noun: str = "number") -> float:
    number = as_numbers(name, value, {})
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{name} must be one finite {noun}, not {value!r:.40}")
    return float(number)


def as_time(at: Any) -> float:
    return 0.0 if at is None else as_finite("at", at, "time")


def as_span(model: Model, name: str, span: Any, *, of_factors: bool = False) -> tuple[float, float]:
    """A range of the value `name`, within its bounds; or a range of factors on it."""
    check_value_names(model, [name])
    ends = as_numbers(f"the span of {name}", span, {})
    if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
        raise InputError(
            f"for {name!r}, the span must be (low, high), finite and rising: {span!r:.60}"
        )
    if not of_factors:
        check_bounds(model, name, ends)
    return float(ends[0]), float(ends[1])
