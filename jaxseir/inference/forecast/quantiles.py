"""A hubverse table's rows, gathered into each model's forecasts."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxseir.core.errors import Code, DataError, in_field, unknown_name, warn
from jaxseir.core.machine import check_memory
from jaxseir.data.hubverse import Submitted
from jaxseir.data.io.sources import MAX_BYTES
from jaxseir.data.long import from_days, matched
from jaxseir.data.messages import counted, moment, quoted, some
from jaxseir.stats.scores import LEVELS

KEYS = ["location", "group", "reference", "time"]


class Quantiles(NamedTuple):
    """One model's forecasts.

    Attributes:
        keys: A row for each, with `KEYS`, `horizon` and `origin`, the last row that it knew.
        values: By level, then by forecast.
        like_a_hubs: Whether it has a horizon 0, and so did not know the row of its reference date.
    """

    model: str
    keys: pd.DataFrame
    levels: np.ndarray
    values: np.ndarray
    like_a_hubs: bool

    def where(self, kept: np.ndarray) -> "Quantiles":
        return self._replace(keys=self.keys.loc[kept], values=self.values[:, kept])

    def beside(self, keys: pd.DataFrame, levels: np.ndarray) -> np.ndarray:
        """The quantiles at some of its levels for each row of `keys`, or NaN where it has none."""
        own = self.keys[keys.columns].assign(at=np.arange(len(self.keys)))
        found = keys.merge(own.drop_duplicates([*keys], keep="last"), how="left")["at"]
        values = np.column_stack([self.values, np.full(len(self.levels), np.nan)])
        return values[np.isin(self.levels, levels)][:, found.fillna(-1).to_numpy(int)]


def gathered(
    submitted: Submitted, period: float, locations: Collection[str]
) -> dict[str, Quantiles]:
    """Each model's forecasts, with its locations spelled as `locations` are."""
    rows = _with_all_times(submitted.rows, period)
    given = list(rows["location"].unique())
    spelled = {label: label for label in given} | matched(given, locations)
    if len(given) == len(locations) == 1 and "" in (*given, *locations):
        spelled = {given[0]: next(iter(locations))}
    rows = rows.assign(location=rows["location"].map(spelled.get))
    return {
        str(model): _of_one_model(str(model), own, period, submitted)
        for model, own in rows.groupby("model")
    }


class OneModel(NamedTuple):
    """A baseline by its name in a table, or with no table among the forecasts that are scored."""

    name: str | None
    table: object = None


@in_field("baseline")
def read_baseline(
    source: object,
    target: str | None,
    dated: bool,
    period: float,
    locations: Collection[str],
    max_bytes: int = MAX_BYTES,
) -> Quantiles:
    """The model that is named, or else a table's only one, or the one that is called a baseline."""
    name, table = source if isinstance(source, OneModel) else (None, source)
    submitted = Submitted(table, max_bytes)
    submitted.choose_target(target)
    if submitted.dated != dated:
        raise DataError("of the baseline and the data, one has dates and one has numbers")
    known = sorted(submitted.rows["model"].unique())
    if name is not None and name not in known:
        raise unknown_name("model", name, known)
    named = [name] if name else [own for own in known if "baseline" in own.lower()] or known
    if len(named) > 1:
        message = f"the baseline's table has several models ({some(known)}). Give the rows of one"
        raise DataError(f"{message}, or --baseline-model", code=Code.AMBIGUOUS)
    submitted.rows = submitted.rows.loc[submitted.rows["model"] == named[0]]
    return gathered(submitted, period, locations)[named[0]]


def _with_all_times(rows: pd.DataFrame, period: float) -> pd.DataFrame:
    reference, time, horizon = (rows[name] for name in ("reference", "time", "horizon"))
    # A hub may date its forecasts on any day of the week, but always on the same.
    offsets = (time - reference - period * horizon).round(6).groupby(rows["model"]).nunique()
    if uneven := [str(name) for name in offsets.index[np.asarray(offsets) > 1]]:
        warn(
            f"the horizons of {some(uneven)} do not count the truth's rows, which come every "
            f"{period:g}. Each forecast is scored against the one row of its target_end_date"
        )
    reference = reference.fillna(time - period * horizon)
    time = time.fillna(reference + period * horizon)
    horizon = horizon.where(horizon.notna(), np.ceil((time - reference) / period - 1e-9))
    return rows.assign(reference=reference.round(9), time=time.round(9), horizon=horizon)


def _of_one_model(model: str, rows: pd.DataFrame, period: float, table: Submitted) -> Quantiles:
    if np.all(sampled := rows["level"].isna()):
        table.notes.append(f"{model} is scored on the quantiles of its samples")
        drawn = rows.groupby([*KEYS, "horizon"])["value"].quantile(np.array(LEVELS))
        rows = drawn.rename_axis([*KEYS, "horizon", "level"]).reset_index()
    else:
        rows = rows.loc[~sampled]
    forecast = rows.groupby(KEYS).ngroup().to_numpy()
    keys = rows.iloc[np.unique(forecast, return_index=True)[1]][[*KEYS, "horizon"]]
    levels, level = np.unique(rows["level"].to_numpy(), return_inverse=True)
    check_memory(24.0 * len(levels) * len(keys), f"the quantiles of {model}")

    def first(wrong: np.ndarray) -> str:
        key = keys.iloc[int(wrong.argmax())]
        made, time = (moment(from_days(key[name], table.dated)[()]) for name in KEYS[2:])
        return f"that of {made} for {time}" + f" in {quoted(key['location'])}" * bool(key.location)

    values, given = np.full((len(levels), len(keys)), np.nan), rows["value"].to_numpy()
    level, forecast, given = (a[~np.isnan(given)] for a in (level, forecast, given))
    values[level, forecast] = given
    if (twice := forecast[values[level, forecast] != given]).size:
        raise DataError(
            f"{model} has several values for one quantile of a forecast, such as "
            f"{first(np.arange(len(keys)) == twice[0])}. If they are of several models, name them "
            "in a column model_id. If they are of several scenarios, keep the rows of one",
            code=Code.CONFLICT,
        )
    has = np.isfinite(values)
    usual = has.sum(1) >= has.sum(1).max() / 2
    whole = np.asarray(has[usual].all(0))
    if not whole.all():
        lacking = counted(np.count_nonzero(~whole), "forecast")
        warn(f"{model}: left out {lacking} with a quantile missing, such as {first(~whole)}")
    if (crossed := np.asarray(whole & (np.diff(values[usual], axis=0) < 0).any(0))).any():
        falling = counted(crossed.sum(), "forecast")
        warn(f"{model}: sorted the crossed quantiles of {falling}, such as {first(crossed)}")
    like_a_hubs = bool((keys["time"] <= keys["reference"]).any())
    steps = np.ceil((keys["time"] - keys["reference"]) / period + 1e-6 * like_a_hubs - 1e-9)
    keys = keys.assign(origin=(keys["time"] - period * steps).round(9))
    ordered = np.sort(values[usual], axis=0)
    return Quantiles(model, keys, levels[usual], ordered, like_a_hubs).where(whole)
