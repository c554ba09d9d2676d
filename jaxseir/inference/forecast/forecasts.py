"""Forecasts of many places, and a hub's submission from them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError, SolveError, unknown_name, warn
from jaxseir.core.results import Result
from jaxseir.data.long import as_days
from jaxseir.data.messages import counted, moment, some
from jaxseir.data.series.counts import LOOKS_CUMULATIVE
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.forecast.hubverse import as_table

if TYPE_CHECKING:
    import pandas as pd

PLACES_SHOWN = 100
CDC_TARGETS = {"influenza": "wk inc flu hosp", "covid": "wk inc covid hosp"}
"""What the hubs of the US CDC call the built-ins' weekly admissions."""
CDC_HORIZONS = (-1, 3)


@dataclass(frozen=True, repr=False, eq=False)
class Forecasts(Result, Mapping[Hashable, Forecast]):
    """A `Forecast` for each place, by its name. `failed` says why any has none."""

    forecasts: dict[Hashable, Forecast]
    failed: dict[Hashable, str] = field(default_factory=dict)

    def __getitem__(self, name: Hashable) -> Forecast:
        if name in self.failed:
            raise SolveError(f"{name} has no forecast: {self.failed[name]}")
        if name not in self.forecasts:
            raise unknown_name("place", name, map(str, self.forecasts))
        return self.forecasts[name]

    def __contains__(self, name: object) -> bool:
        return name in self.forecasts

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.forecasts)

    def __len__(self) -> int:
        return len(self.forecasts)

    def to_hubverse(
        self,
        target: str | None = None,
        reference_date: object = None,
        *,
        output_type: str | Sequence[str] = "quantile",
    ) -> "pd.DataFrame":
        """A hub's submission, with the types that it asks for in both CSV and Parquet.

        Args:
            target: By default the series' name, or for the built-ins' weekly admissions the
                CDC's. With one of those, only the horizons -1 to 3 are kept.
            reference_date: Horizon 0, by default the period after the last row.
            output_type: `"quantile"`, `"sample"` for whole trajectories, or a list of both.
        """
        latest = max(self.values(), key=lambda each: as_days(each.origin).item())
        ahead, dated = min(latest.series.values(), key=lambda a: a.period), latest._dated
        if target is None and dated and ahead.period == 7 and [*latest.series] == ["admission"]:
            target = CDC_TARGETS.get(latest.name)
        reference = ahead.times[0] if reference_date is None else reference_date
        parts = [
            part
            for name, each in self.items()
            for part in each._columns(str(name), target, reference, output_type)
        ]
        table = as_table(parts, submission=True)
        return _for_the_cdc(table, ahead.period) if target in CDC_TARGETS.values() else table

    def _table(self) -> "pd.DataFrame":
        return self.to_hubverse()

    def summary(self) -> str:
        first = next(iter(self.values()))
        last = moment(max(each.origin[()] for each in self.values()))
        name, ahead = next(iter(first.series.items()))
        rows = [(str(place), *_outline(each)) for place, each in self.items()]
        header = (
            "",
            "last row",
            *(f"50% at {moment(t)}" for t in ahead.times[[0, -1]]),
            "2.5%",
            "97.5%",
        )
        places = counted(len(self), "place")
        lines = [f"Forecasts of {name} by {first.name} for {places}, from {last}"]
        lines.append(columns(header, rows[:PLACES_SHOWN]))
        lines += [f"and {len(rows) - PLACES_SHOWN:,} more"] * (len(rows) > PLACES_SHOWN)
        warned = by_warning({place: each.warnings for place, each in self.items()})
        lines += [f"{some(own)}: warning: {text}" for text, own in warned.items()][:PLACES_SHOWN]
        return "\n".join([*lines, *(f"{k} failed: {why}" for k, why in self.failed.items())])


def by_warning(warnings: Mapping[Hashable, Sequence[str]]) -> dict[str, list[Hashable]]:
    """The places that have each warning.

    Early in a season many places only rise. If the file were cumulative, nearly all would.
    """
    places: dict[str, list[Hashable]] = {}
    for place, texts in warnings.items():
        for text in texts:
            places.setdefault(text, []).append(place)
    few = 0.8 * len(warnings)
    return {k: own for k, own in places.items() if LOOKS_CUMULATIVE not in k or len(own) >= few}


def _outline(forecast: Forecast) -> list[float | None]:
    """Of the first series: its last count, the next row's median, and the final row's 95% band."""
    name, ahead = next(iter(forecast.series.items()))
    seen = forecast.history[name].observed if name in forecast.history else np.zeros(0)
    known = [row.sum() for row in seen if np.isfinite(row).all()]
    wanted = ((0.5, 0), (0.5, -1), (0.025, -1), (0.975, -1))
    found = [ahead.quantiles[np.abs(forecast.levels - q).argmin(), row].sum() for q, row in wanted]
    return [float(known[-1]) if known else None, *(float(number(x, 4)) for x in found)]


def _for_the_cdc(table: "pd.DataFrame", period: float) -> "pd.DataFrame":
    reference = table["reference_date"].iloc[0]
    if period != 7 or not hasattr(reference, "weekday") or reference.weekday() != 5:
        warn(
            f"{table['target'].iloc[0]!r} counts weeks that end on Saturdays, and these rows do "
            "not, so the hub will not take them. For another use, give another target"
        )
        return table
    kept = table["horizon"].between(*CDC_HORIZONS)
    if not kept.any():
        message = f"reference_date: no row lies within -1 to 3 weeks of {reference}"
        raise InputError(message, code=Code.OUT_OF_RANGE, field="reference_date")
    if not kept.all():
        others = some(np.unique(table["horizon"][~kept]).tolist())
        warn(f"the hub takes the horizons -1 to 3, so the table leaves out {others}")
    return table.loc[kept].reset_index(drop=True)
