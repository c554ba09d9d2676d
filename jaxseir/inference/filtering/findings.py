"""What a place's filters have found: its rows beside the model, its values, and what is amiss."""

import math
from collections.abc import Iterator

import numpy as np

from jaxseir.core.display import number
from jaxseir.data.series.counts import GraveNote
from jaxseir.inference.filtering.bank import Bank
from jaxseir.inference.filtering.drift import STEADY_RT
from jaxseir.inference.filtering.ensemble import Ensemble, gathered
from jaxseir.inference.filtering.filters import Filter
from jaxseir.inference.filtering.outlook import mixed
from jaxseir.inference.filtering.question import Filters
from jaxseir.inference.observation.expected import WEEKDAYS
from jaxseir.inference.observation.rows import Rows
from jaxseir.inference.uncertainty.diagnostics import Fitted
from jaxseir.model.spec import layout_of
from jaxseir.models import FILES
from jaxseir.runtime.mapping import Arrays

STAND_IN = 1_000_000
"""The population in the built-in model files."""
RECENT_ROWS, FAR, FOLD, FEW = 8, 3.0, 2.0, 10
"""The model has lost the data if half of the recent rows were `FAR` sd from its predictions, or
if, with `FEW` added to each count, they are off by more than `FOLD` times."""


def latest(filter: Filter) -> Ensemble:
    return gathered([filter.kept[filter.last_leg]], len(filter.space.candidates))


def log_likelihood(filters: Filters) -> float:
    """Of all the rows, each predicted from those before, under the mixture of all filters."""
    each = [np.logaddexp.reduce(e := latest(f).evidence) - math.log(len(e)) for f in filters]
    return float(np.logaddexp.reduce(each) - math.log(len(each)))


def history(filters: Filters) -> dict[str, Fitted]:
    found, (first, *_) = {}, filters
    for rows in first.observed.rows:
        parts = [rows.y, *np.mean([each.history[rows.name] for each in filters], axis=0)]
        observed, expected, error, residuals = (a if rows.columns else a[:, 0] for a in parts)
        spread = math.exp(np.mean([_log_size(each, rows.name) for each in filters]))
        found[rows.name] = Fitted(
            output=rows.output,
            likelihood=rows.family.name,
            times=first.observed.clock.shown(rows.ends),
            observed=observed,
            expected=expected,
            error=error,
            residuals=residuals,
            spread=spread if rows.family.dispersion else math.nan,
            level=rows.level,
            groups=rows.columns,
            trials=rows.trials if rows.columns or rows.trials is None else rows.trials[:, 0],
        )
    return found


def drift(filter: Filter) -> dict[str, dict[str, float | None]]:
    """The likeliest of the candidates."""
    best = filter.space.candidates[int(latest(filter).evidence.argmax())]
    return {name: dict(vars(each)) for name, each in best.items()}


def draws(filters: Filters) -> Arrays:
    """The members' latest draws of each number that has a prior, by its label."""
    found: dict[str, list[np.ndarray]] = {}
    for each in filters:
        bank, layout = Bank([each]), layout_of(each.space.model)
        members, _ = mixed(bank, latest(each), each.space.size)
        values = each.space.values(bank.fixed(each.space.size), members)
        for key in each.space.uncertain:
            name, columns = each.observed.name_of(key), values[key].reshape(len(values[key]), -1).T
            if key.endswith(".weekday"):  # Only their ratios to their mean matter.
                columns = columns / columns.mean(0)
            days = [f"{name}[{day}]" for day in WEEKDAYS] if len(columns) > 1 else [name]
            labels = layout.labels(key) if key in layout.defaults else days
            for label, column in zip(labels, columns, strict=True):
                found.setdefault(label, []).append(column)
    return {label: np.concatenate(parts) for label, parts in found.items()}


def notes(filter: Filter) -> Iterator[str]:
    """What was done to the data, and what was assumed."""
    for rows in filter.observed.rows:
        yield from (
            f"{rows.name}: {note}" for note in rows.notes if not isinstance(note, GraveNote)
        )
    if guessed := filter.space.guessed:
        yield (
            f"the model has no priors, so the values of {', '.join(guessed)} were taken as rough "
            "guesses, and all others as exact"
        )
    if latest(filter).evidence.argmax() >= len(filter.space.candidates) - filter.space.steady:
        yield f"the data favour a pull back to where the first Rt would be {STEADY_RT:g}"


def warnings(filters: Filters) -> Iterator[str]:
    observed = filters[0].observed
    model, told = observed.model, {*filters[0].given, *filters[0].space.uncertain}
    if (
        model.name in FILES
        and told.isdisjoint("NS")
        and np.all(model.parameters.get("N") == STAND_IN)
    ):
        yield f"no population was given, so N is {STAND_IN:,}. Give it among the values"
    if observed.model.start_date and observed.clock.origin is None:
        yield (
            f"the data have no dates, so their times are taken as days from the model's "
            f"start_date, {observed.model.start_date}, with a row every {observed.spacing:g}. "
            "If that is wrong, give their dates"
        )
    for rows in observed.rows:
        yield from (f"{rows.name}: {note}" for note in rows.notes if isinstance(note, GraveNote))
        if how := _misses(rows, *np.mean([each.history[rows.name] for each in filters], 0)[::2]):
            yield (
                f"the model has lost the last rows of {rows.name}, which are typically {how}. "
                "Check the population and the share reported, or allow more drift"
            )
    seen = max(rows.ends[rows.seen.any(1)].max(initial=-np.inf) for rows in observed.rows)
    if observed.last - seen > 2.5 * observed.spacing:
        yield f"there is no value after {observed.clock.words(seen)}, so the rest is a forecast"


def _misses(rows: Rows, expected: np.ndarray, residuals: np.ndarray) -> str | None:
    """Residuals alone can miss a lost track, since the noise that is learnt grows to cover it."""
    recent = np.flatnonzero(np.isfinite(residuals).any(1))[-RECENT_ROWS:]
    if len(recent) < RECENT_ROWS / 2:
        return None
    if rows.family.counts:
        ratio = np.nanmedian((rows.y[recent] + FEW) / (expected[recent] + FEW))
        if not 1 / FOLD < ratio < FOLD:
            return f"{number(ratio, 2)} times what it expects"
    if (typical := np.nanmedian(np.abs(residuals[recent]))) > FAR:
        return f"{number(typical, 2)} sd from what it predicted"
    return None


def _log_size(filter: Filter, series: str) -> float:
    ensemble = latest(filter)
    weights = ensemble.weights(len(ensemble.evidence))[0]
    chances = weights @ np.nan_to_num(np.exp(ensemble.noise[series]))
    return float(chances @ np.log(filter.space.noise[series].sizes) / chances.sum())
