"""Backtests of any forecaster: forecast from each origin, and score against what came."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxseir.core.errors import Code, DataError, Error, InputError, warn
from jaxseir.data.long import as_days, from_days
from jaxseir.data.messages import counted, moment, some
from jaxseir.data.series.counts import Counts, has_value
from jaxseir.data.truth import ends_of, groups_of
from jaxseir.inference.forecast.ahead import Ahead
from jaxseir.inference.forecast.origins import Case, as_origins, cases_of, is_repaired, wait_of
from jaxseir.inference.forecast.quantiles import Quantiles, read_baseline
from jaxseir.inference.forecast.scores import Backtest, about_totals, coverage_of, scored_rows
from jaxseir.inference.forecast.tables import Places, Tables, on_times
from jaxseir.inference.observation.series import Series
from jaxseir.inference.options import HORIZON
from jaxseir.stats.families import as_family
from jaxseir.stats.scores import LEVELS, flat_quantiles

MAX_CASES = 100_000

Forecaster = Callable[[list[Case]], Sequence[Mapping[str, Ahead] | Error]]
"""For each case, its series' quantiles at `LEVELS`, or the error that stopped it."""


class _Observed(NamedTuple):
    """When each row ends, in days from 1970 if dated, and its value in each group."""

    ends: np.ndarray
    y: np.ndarray


def run_backtest(
    places: Places,
    horizon: float,
    origins: object,
    forecaster: Forecaster,
    *,
    published: object = None,
    baseline: object = None,
    truth: object = None,
) -> Backtest:
    """Score a forecaster on each place's data, cut at each origin. A lone place is named `""`.

    Args:
        published: A table of `as_of`, `date`, `location` and `value`. Each forecast sees the
            version that ends with its origin, and origins with none are left out.
        baseline: Another forecaster's hubverse table. By default the baseline is flat.
        truth: The final counts, if they are not the data: a table of `date`, `location` and
            `value`. Its earlier rows lengthen the past of the flat baseline.
    """
    horizon = HORIZON.given(horizon)
    cuts = as_origins(places, horizon, origins, to_the_end=truth is not None)
    if len(cuts) * len(places) > MAX_CASES:
        message = f"a backtest makes at most {MAX_CASES:,} forecasts. Give fewer origins or places"
        raise InputError(message, code=Code.TOO_LARGE, field="origins")
    first = next(iter(next(iter(places.values())).values())).counts
    final = _final(places, Tables(truth, places, "truth"))
    other = None if baseline is None else _other(baseline, places, first)
    cases, notes = cases_of(places, cuts, Tables(published, places, "published")), []
    if other is not None:
        cases = _with_a_baseline(cases, other, notes)
    # Forecasts that knew the first rows of one series share the work on its baseline.
    alike: dict[tuple[Hashable, str, Case | None], list[tuple[Case, Ahead]]] = {}
    for case, answer in _answered(cases, forecaster):
        for name in answer:
            if name in case.known and (case.place, name) in final:
                key = case.place, name, case if case.revised else None
                alike.setdefault(key, []).append((case, answer[name]))
    parts = [
        part
        for (place, name, _), made in alike.items()
        for part in _parts(made, name, final[place, name], horizon)
    ]
    if not parts:
        message = "no series that had begun has a row within the horizon of any origin"
        raise InputError(message, field="origins")
    rows = {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
    _, first_rows, place = np.unique(rows["location"], return_index=True, return_inverse=True)
    order, levels = np.lexsort([rows["origin"], first_rows[place]]), np.array(LEVELS)
    rows = {name: column[..., order] for name, column in rows.items()}
    if other is not None:
        rows, levels = _against(rows, other, notes)
    ours = rows["quantiles"][np.isin(LEVELS, levels)]
    scored = {name: from_days(rows[name], first.dated) for name in ("time", "origin")}
    scored |= {"horizon": rows["horizon"]} | scored_rows(ours, rows["flat"], levels, rows["y"])
    return Backtest(
        horizon=float(horizon),
        origins=np.unique(scored["origin"]),
        wis=float(scored["wis"].mean()),
        baseline_wis=float(scored["baseline_wis"].mean()),
        coverage=coverage_of(scored),
        baseline_coverage=coverage_of(scored, "baseline_"),
        series=tuple(rows["series"].tolist()),
        rows=scored,
        locations=() if [*places] == [""] else tuple(rows["location"].tolist()),
        baseline="flat baseline" if other is None else other.model,
        notes=(*notes, *about_totals(rows["location"], rows["time"], rows["y"])),
        quantiles=rows["quantiles"],
    )


def _observed(series: Series, counts: Counts, wait: float) -> _Observed:
    """Rows within `wait` of the last are incomplete, and so left out."""
    ends, y = counts.periods()[1:3] if is_repaired(series) else (ends_of(counts), counts.values)
    complete = as_days(ends) + wait <= as_days(ends_of(counts)[-1])
    return _Observed(as_days(ends)[complete], y.reshape(len(y), -1)[complete])


def _final(places: Places, truth: Tables) -> dict[tuple[Hashable, str], _Observed]:
    final, lacking = {}, []
    for place, data in places.items():
        for name, series in data.items():
            counts = truth.final(place, name, series.counts)
            if has_value(counts).any():
                final[place, name] = _observed(
                    series, counts, wait_of(series) * (name not in truth.tables)
                )
            else:
                lacking.append(str(place) or name)
    if lacking:
        warn(f"left out {some(lacking)}, with no final counts")
    return final


def _other(baseline: object, places: Places, first: Counts) -> Quantiles:
    if len({name for data in places.values() for name in data}) > 1:
        message = "a baseline's table is of one series, and these data have several"
        raise InputError(message, code=Code.CONFLICT, field="baseline")
    return read_baseline(baseline, None, first.dated, first.spacing, [*map(str, places)])


def _with_a_baseline(cases: list[Case], other: Quantiles, notes: list[str]) -> list[Case]:
    """Forecasts that could not be compared are not made."""
    made = set(zip(other.keys["location"], other.keys["origin"], strict=True))
    kept = [c for c in cases if (str(c.place), round(as_days(c.origin).item(), 9)) in made]  # pyright: ignore
    if not kept:
        places = some(map(repr, other.keys["location"].unique().tolist()))
        message = (
            f"{other.model} made no forecast from these origins in these places. It has {places}"
        )
        raise DataError(message, field="baseline")
    if lacking := sorted({case.origin for case in cases} - {case.origin for case in kept}):
        notes.append(f"left out the origins with no baseline: {some(map(moment, lacking))}")
    return kept


def _answered(cases: list[Case], forecaster: Forecaster) -> list[tuple[Case, Mapping[str, Ahead]]]:
    """One place's failure does not stop the others'."""
    pairs = list(zip(cases, forecaster(cases) if cases else (), strict=True))
    good = [(case, answer) for case, answer in pairs if not isinstance(answer, Error)]
    if failed := [(case, answer) for case, answer in pairs if isinstance(answer, Error)]:
        case, error = failed[0]
        if not good or case.place == "":
            raise error
        names = some(dict.fromkeys(str(each.place) for each, _ in failed))
        why = f"For {case.place} from {moment(case.origin)}: {error}"
        warn(f"left out {counted(len(failed), 'forecast')} that failed, in {names}. {why}")
    return good


def _parts(
    made: list[tuple[Case, Ahead]], name: str, final: _Observed, horizon: float
) -> Iterator[dict[str, np.ndarray]]:
    """For each group of one place's series, the rows that were forecast and then observed."""
    (case, last), aheads = made[-1], [ahead for _, ahead in made]
    series, times = case.data[name], as_days(np.concatenate([a.times for a in aheads]))
    origins = as_days(np.array([c.origin for c, _ in made])).repeat([len(a.times) for a in aheads])
    quantiles = np.concatenate([a.quantiles for a in aheads], 1).reshape(
        len(LEVELS), len(times), -1
    )
    known, came = _observed(series, series.counts, wait_of(series)), on_times(*final, times)
    earlier = final.ends < as_days(ends_of(series.counts)[0])
    ends, past = (np.concatenate([a[earlier], b]) for a, b in zip(final, known, strict=True))
    whole, trials = case.known[name][0], np.ones_like(came)
    if whole.trials is not None:  # It is the share of positives that stays flat.
        tested = as_days(ends_of(whole.counts)), whole.trials.reshape(len(whole.trials), -1)
        with np.errstate(invalid="ignore"):
            past, trials = past / on_times(*tested, ends), on_times(*tested, times)
    for at, group in enumerate(last.groups or groups_of(series.counts)):
        flat = flat_quantiles(ends, past[:, at], last.period, origins, times, np.array(LEVELS))
        flat = flat if whole.trials is None else flat.clip(max=1) * trials[:, at]
        kept = np.isfinite(came[:, at] + flat[0]) & (times <= origins + horizon + 1e-9)
        same = {"location": str(case.place), "group": group, "series": f"{name} {group}".strip()}
        rows = {key: np.full(len(times), value) for key, value in same.items()}
        rows |= {
            "origin": origins,
            "time": times,
            "y": came[:, at],
            "quantiles": quantiles[..., at],
        }
        rows["horizon"] = np.round((times - origins) / last.period).clip(1).astype(int)
        rows["flat"] = flat if as_family(series.likelihood).signed else flat.clip(0)
        if kept.any():
            yield {key: column[..., kept] for key, column in rows.items()}


def _against(
    rows: dict[str, np.ndarray], other: Quantiles, notes: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The rows that the other forecaster has too, with its quantiles for the flat ones."""
    import pandas as pd

    levels = np.intersect1d(LEVELS, other.levels)
    keys = pd.DataFrame({name: rows[name] for name in ("location", "group", "origin", "time")})
    theirs = other.beside(keys.round(9), levels)
    if not levels.size or not (kept := np.isfinite(theirs).all(0)).any():
        message = f"{other.model} has none of the rows and the quantiles that were forecast"
        raise DataError(message, field="baseline")
    if len(levels) < len(LEVELS):
        notes.append(f"the scores are on the baseline's {len(levels)} levels")
    if not kept.all():
        notes.append(
            f"left out {counted(int(np.sum(~kept)), 'row')} that the baseline did not forecast"
        )
    return {name: own[..., kept] for name, own in (rows | {"flat": theirs}).items()}, levels
