"""Checks of the arguments that the analyses and the studies share."""

from datetime import date

import numpy as np

from jaxseir.analysis.options import AT
from jaxseir.analysis.structure import is_periodic
from jaxseir.core.calendar import days_since
from jaxseir.core.errors import Code, InputError, in_field
from jaxseir.model.model import Model
from jaxseir.model.values import as_numbers, check_bounds, check_value_names


@in_field("at")
def as_time(at: object, start_date: date | None = None) -> float:
    return AT.check(days_since(start_date, at, "at")) or 0.0


def refuse_periodic(model: Model, what: str) -> None:
    if is_periodic(model):
        message = f"{what} is not supported for a model with seasons or repeating pulses"
        raise InputError(message, code=Code.UNSUPPORTED, field="model")


def as_span(
    model: Model, name: str, span: object, *, of_factors: bool = False
) -> tuple[float, float]:
    """A range of the value `name`, within its bounds; or a range of factors on it."""
    with in_field("parameter"):
        check_value_names(model, [name])
    with in_field("span"):
        ends = as_numbers(f"the span of {name}", span, {})
        if ends.shape != (2,) or not np.isfinite(ends).all() or not ends[0] < ends[1]:
            message = f"for {name!r}, the span must be (low, high), finite and rising: {span!r:.60}"
            raise InputError(message, code=Code.OUT_OF_RANGE)
        if not of_factors:
            check_bounds(model, name, ends)
    return float(ends[0]), float(ends[1])
