"""`js.score`: anyone's forecasts against what came."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from jaxseir.core.errors import DataError, InputError, in_field, unknown_name, warn
from jaxseir.core.progress import Progress
from jaxseir.data.hubverse import Submitted
from jaxseir.data.io.sources import MAX_BYTES
from jaxseir.data.long import as_days, from_days, matched
from jaxseir.data.messages import counted, quoted, some
from jaxseir.data.parse.dates import given_times
from jaxseir.data.truth import Truth, read_truth
from jaxseir.inference.forecast.quantiles import KEYS, OneModel, Quantiles, gathered, read_baseline
from jaxseir.inference.forecast.scores import Scores, about_totals, scored_rows
from jaxseir.stats.scores import flat_quantiles


def score(
    forecasts: object,
    truth: object,
    baseline: object = None,
    *,
    target: str | None = None,
    since: object = None,
    until: object = None,
    horizons: Sequence[float] | None = None,
    exclude: str | Iterable[str] = (),
    max_bytes: int = MAX_BYTES,
    progress: Progress = False,
) -> Scores:
    """Score forecasts by the weighted interval score, on counts and on log(count + 1).

    That score is from Bracher, Ray, Gneiting and Reich (2021).
    Each model is compared with the baseline on the forecasts and the levels that both have.

    Args:
        forecasts: A hubverse table as a data frame, a file or a folder of files; a list of those;
            or a mapping from models' names to them. A column `model_id` tells models apart.
        truth: A table of `date`, `location` and `value`, or what `read_counts` gives.
        baseline: Another such table, or the name of a model in `forecasts`. By default it is
            flat: the last count, give or take the past's changes over as many rows.
        target: Which to score, if there are several.
        since: The first reference date to score, and `until` the last.
        horizons: Those to score, by default all.
        exclude: Locations to leave out, such as `"US"`.
        max_bytes: The most that a file may hold, once unpacked.
    """
    with in_field("forecasts"):
        submitted = Submitted(forecasts, max_bytes, progress)
    target = submitted.choose_target(target)
    with in_field("truth"):
        observed = read_truth(truth, target, max_bytes)
        if observed.dated != submitted.dated:
            raise DataError("of the forecasts and the truth, one has dates and one has numbers")
    target, period, locations = target or observed.target, observed.period, observed.locations
    spelled = {
        own: label for label, own in matched(submitted.rows["location"].unique(), locations).items()
    }
    models, notes = gathered(submitted, period, locations), submitted.notes
    other = _baseline(baseline, models, target, observed, max_bytes)
    first, last = _time(since, "since", observed, -np.inf), _time(until, "until", observed, np.inf)
    unwanted, chosen = _excluded(exclude, models), []
    for own in models.values():
        kept = own.keys["reference"].between(first, last) & ~own.keys["location"].isin(unwanted)
        kept &= own.keys["horizon"].isin(horizons) if horizons is not None else True
        chosen.append(own.where(kept.to_numpy()))
    parts = [_scored(own, other, observed, notes) for own in chosen]
    if not any(map(len, parts)):
        raise DataError(f"there is nothing to score: {_why_none(chosen, observed, notes)}")
    rows = pd.concat([part for part in parts if len(part)], ignore_index=True)
    if len({len(part) for part in parts}) > 1:
        notes.append("the models made different forecasts: compare only their relative scores")
    # A data frame may have lost the zero of 06, in the truth or in the forecasts.
    places = [max(own, spelled.get(own, own), key=len) for own in map(str, rows["location"])]
    notes += about_totals(np.array(places), rows["time"].to_numpy(), rows["observed"].to_numpy())
    labels = tuple(rows["model"].tolist()), tuple(places), tuple(rows["group"].tolist())
    numbers = {"reference_date": rows["reference"], "target_end_date": rows["time"]}
    numbers = {name: from_days(own.to_numpy(), observed.dated) for name, own in numbers.items()}
    rest = rows.drop(columns=["model", "origin", *KEYS])
    numbers |= {str(name): own.to_numpy() for name, own in rest.items()}
    if not (numbers["horizon"] % 1).any():
        numbers["horizon"] = numbers["horizon"].astype(int)
    name = "the flat baseline" if other is None else other.model
    return Scores(target, name, *labels, numbers, tuple(dict.fromkeys(notes)))


def _baseline(
    given: object, models: dict[str, Quantiles], target: str | None, truth: Truth, max_bytes: int
) -> Quantiles | None:
    """One of the `models` is taken from among them, unless it is alone."""
    if isinstance(given, str) and (
        given in models or not (Path(given).suffix or os.path.exists(os.path.expanduser(given)))
    ):
        given = OneModel(given)
    if isinstance(given, OneModel) and given.table is None:
        if given.name not in models:
            raise unknown_name("model", given.name, models, "baseline")
        return models.pop(given.name) if len(models) > 1 else models[given.name]
    if given is None:
        return None
    return read_baseline(given, target, truth.dated, truth.period, truth.locations, max_bytes)


def _scored(
    own: Quantiles, other: Quantiles | None, truth: Truth, notes: list[str]
) -> pd.DataFrame:
    y = np.full(len(own.keys), np.nan)
    for place, at in _places(own).items():
        if place in truth.reports:
            times, values = truth.reports[place].known()
            y[at] = pd.Series(values, times.round(9)).reindex(own.keys["time"].iloc[at])
    if unknown := sorted({*own.keys["location"]} - {*truth.locations}):
        notes.append(f"the truth has no location {some(map(quoted, unknown))}")
    if not (known := np.isfinite(y)).all():
        notes.append(
            f"{own.model}: left out {counted(np.count_nonzero(~known), 'forecast')} with no count"
        )
    own, y = own.where(known), y[known]
    if other is None:
        levels, theirs = own.levels, _flat(own, truth)
        last = "before" if own.like_a_hubs else "of"
        notes.append(f"the flat baseline knows the counts up to the row {last} the reference date")
    else:
        levels = _common_levels(own, other, notes)
        theirs = other.beside(own.keys.loc[:, KEYS], levels)
        if not (known := np.asarray(np.isfinite(theirs).all(0))).all():
            lacking = counted(np.count_nonzero(~known), "forecast")
            notes.append(f"{own.model}: left out {lacking} that the baseline did not make")
        own, y, theirs = own.where(known), y[known], theirs[:, known]
    ours = own.values[np.isin(own.levels, levels)]
    return own.keys.assign(model=own.model, **scored_rows(ours, theirs, levels, y))


def _common_levels(own: Quantiles, other: Quantiles, notes: list[str]) -> np.ndarray:
    levels = np.intersect1d(own.levels, other.levels)
    if not levels.size:
        raise DataError(
            f"{own.model} and the baseline have no quantile in common", field="baseline"
        )
    if len(levels) < max(len(own.levels), len(other.levels)):
        notes.append(f"{own.model} and the baseline are scored on the {len(levels)} shared levels")
    if len(own.keys) and own.like_a_hubs != other.like_a_hubs:
        warn(
            f"only one of {own.model} and the baseline has a horizon 0. If the other's reference "
            "date is its last row of data, it knew a row more, and the comparison is unfair"
        )
    return levels


def _flat(own: Quantiles, truth: Truth) -> np.ndarray:
    quantiles, period = np.full(own.values.shape, np.nan), truth.period
    ends = own.keys["time"].to_numpy()
    # At a horizon of -1 the row itself was known, but a baseline that knew it would be perfect.
    origins = np.minimum(own.keys["origin"].to_numpy(), ends - period)
    for place, at in _places(own).items():
        times, values = truth.reports[place].known()
        flat = flat_quantiles(times, values, period, origins[at], ends[at], own.levels)
        quantiles[:, at] = flat if (values < 0).any() else flat.clip(0)
    return quantiles


def _places(own: Quantiles) -> dict[tuple[str, str], np.ndarray]:
    """Which forecasts are of each location and group."""
    return cast(dict, own.keys.groupby(KEYS[:2]).indices)


def _time(given: object, name: str, truth: Truth, default: float) -> float:
    if given is None:
        return default
    times = given_times([given], name)
    if (times.dtype.kind == "M") != truth.dated:
        wanted = "a date such as 2025-01-11" if truth.dated else "a number, as the times are"
        raise InputError(f"{name} must be {wanted}, not {given!r:.40}", field=name)
    return float(as_days(times)[0])


def _excluded(exclude: str | Iterable[str], models: dict[str, Quantiles]) -> list[str]:
    labels = [exclude] if isinstance(exclude, str) else [str(label) for label in exclude]
    known = {label for own in models.values() for label in own.keys["location"].unique()}
    return list(matched(labels, known).values())


def _why_none(models: list[Quantiles], truth: Truth, notes: list[str]) -> str:
    keys = pd.concat([own.keys for own in models])
    if not len(keys):
        return "no forecast is among those chosen by since, until, horizons and exclude"

    def span(times: np.ndarray, places: Iterable[str]) -> str:
        first, last = from_days(np.array([times.min(), times.max()]), truth.dated)
        return f"{first} to {last} in {some(map(quoted, places), 3)}"

    times = np.concatenate([each.times for each in truth.reports.values()])
    ours = span(keys["time"].to_numpy(), keys["location"].unique())
    spans = f"the forecasts are for {ours}, and the truth has {span(times, truth.locations)}"
    return ". ".join([spans, *(note for note in notes if " forecast" in note)][:3])
