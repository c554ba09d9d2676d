"""Forecasts as the hubverse's tables."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.errors import Code, InputError, in_field, unknown_name
from jaxseir.data.long import as_days, from_days
from jaxseir.inference.forecast.ahead import Ahead
from jaxseir.inference.observation.series import Clock

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]

OUTPUT_TYPES = ("quantile", "sample")


def as_output_types(given: str | Sequence[str]) -> list[str]:
    types = [given] if isinstance(given, str) or not given else list(dict.fromkeys(given))
    for name in types:
        if name not in OUTPUT_TYPES:
            raise unknown_name("output type", name, OUTPUT_TYPES, "output_type")
    return types  # pyright: ignore[reportReturnType]


def series_columns(
    ahead: Ahead,
    levels: np.ndarray,
    output_type: str,
    location: str,
    target: str,
    reference: float,
) -> Columns:
    """One series' rows of one type. With dates, `reference` counts days from 1970."""
    table, ids = ahead.quantiles, levels
    if output_type == "sample":
        if (table := ahead.samples) is None:
            message = "this forecast was saved without its sample trajectories. Make it again"
            raise InputError(message, code=Code.MISSING, field="output_type")
        # A hub takes rows with one id for one trajectory, so places may share none.
        ids = np.array([f"{location}_{at + 1}".lstrip("_") for at in range(len(table))], object)
    values = np.moveaxis(table.reshape(*table.shape[:2], -1), 0, -1)
    row, group, entry = np.indices(values.shape).reshape(3, -1)
    return {
        "reference_date": from_days(np.full(len(row), reference), ahead.times.dtype.kind == "M"),
        "location": np.full(len(row), location, object),
        "horizon": np.round((as_days(ahead.times) - reference) / ahead.period).astype(int)[row],
        "target": np.full(len(row), target, object),
        "target_end_date": ahead.times[row],
        "group": np.array(ahead.groups or [None], object)[group],
        "output_type": np.full(len(row), output_type, object),
        "output_type_id": ids[entry],
        "value": values.ravel(),
    }


@in_field("reference_date")
def reference_day(given: object, origin: np.ndarray, rows: Iterable[tuple[float, float]]) -> float:
    """A reference date as a number, by default the origin. Dates count days from 1970.

    One that is given must be whole periods from each of `rows`, a row's time and its period.
    """
    dated, day = origin.dtype.kind == "M", as_days(origin).item()
    if given is None:
        return day
    clock = Clock(np.datetime64(str(origin)) if dated else None)
    day = day * dated + clock.read(given, "reference_date")
    for time, period in rows:
        horizon = (time - day) / period
        if abs(horizon - round(horizon)) > 1e-6:
            nearest = time - period * np.array([np.ceil(horizon), np.floor(horizon)])
            given, row, before, after = from_days(np.array([day, time, *nearest]), dated)
            raise InputError(
                f"reference_date: {given} would give the row of {row} the horizon {horizon:.3g}, "
                f"as rows come every {period:g}. Give {before} or {after}",
                code=Code.OUT_OF_RANGE,
            )
    return day


def as_table(parts: Sequence[Columns], *, submission: bool) -> "pd.DataFrame":
    """Dates are text. A `submission` has the types that a hub asks of Parquet instead."""
    import pandas as pd

    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if "group" in table and not any(table["group"]):
        del table["group"]
    for name in ("reference_date", "target_end_date"):
        if table[name].dtype.kind == "M":
            table[name] = table[name].astype("M8[D]").astype(object if submission else str)
    if submission or table["output_type_id"].dtype == object:
        table["output_type_id"] = np.array([*map(str, table["output_type_id"].tolist())], object)
    if submission:
        table |= {"horizon": table["horizon"].astype("i4"), "value": table["value"].astype(float)}
    return pd.DataFrame(table)
