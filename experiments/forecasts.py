"""Backtests of the built-in `influenza` and `covid`, with their default settings.

Influenza admissions are the US CDC's (NHSN), and the other forecasts are from its FluSight hub.
COVID-19 cases are the Protezione Civile's and the New York Times's.
"""

from pathlib import Path

import pandas as pd

import jaxseir as js
from experiments.outbreaks import find
from jaxseir.inference.filtering.tracks import Tracks
from jaxseir.inference.forecast.scores import Backtest, Scores

# The first row, and the first and the last origin. Before November 2024 reporting was voluntary.
SEASONS = {
    "2022-23": ("2022-09-01", "2022-10-08", "2023-04-29"),
    "2023-24": ("2023-09-01", "2023-10-07", "2024-03-30"),
    "2024-25": ("2024-11-02", "2024-11-16", "2025-04-26"),
}
LATER = {"2025-26": ("2025-09-01", "2025-10-04", "2026-04-25")}
"""A season that had no part in choosing the settings. A second file has it for a few states."""
PUBLISHED = ("2023-24", "2024-25")
COVID_ORIGINS = pd.date_range("2020-08-01", "2022-12-31", freq="7D")
ITALY = 59.6e6


def states(data: Path | None) -> pd.DataFrame:
    """The 50 states, DC and Puerto Rico."""
    return _without_the_nation(pd.read_csv(find(data, "locations.csv"), dtype={"location": str}))


def admissions(data: Path | None, name: str = "target-hospital-admissions.csv") -> pd.DataFrame:
    table = _without_the_nation(pd.read_csv(find(data, name), dtype={"location": str}))
    return table[["date", "location"]].assign(value=table.value.round())


def origins_of(season: str) -> pd.DatetimeIndex:
    return pd.date_range(*(SEASONS | LATER)[season][1:], freq="7D")


def track_states(final: pd.DataFrame, places: pd.DataFrame, season: str | None = None) -> Tracks:
    """Through one season, or through the whole file."""
    since, _, until = (SEASONS | LATER)[season] if season else (None,) * 3
    counts = js.read_counts(final, value="value", by="location", since=since, until=until)
    each = {row.location: {"N": row.population} for row in places.itertuples()}
    data = {name: {"admission": own} for name, own in counts.items()}
    return js.track_many("influenza", data, each={name: each[name] for name in data})


def influenza(data: Path | None) -> dict[tuple[str, str, str], Backtest | Scores]:
    """On final counts against a flat baseline, and as published against the hub's baseline."""
    final, places, found = admissions(data), states(data), {}
    published = _without_the_nation(pd.read_parquet(find(data, "as-published.parquet")))
    hub = pd.read_parquet(find(data, "submitted.parquet"))
    baseline, ensemble = (hub[hub.model == f"FluSight-{name}"] for name in ("baseline", "ensemble"))
    for season in SEASONS:
        tracks, origins = track_states(final, places, season), origins_of(season)
        found["final", season, "influenza"] = tracks.backtest(28, origins, truth=final)
        if season in PUBLISHED:
            ours = tracks.backtest(28, origins, published=published, baseline=baseline, truth=final)
            since, until = origins[[0, -1]] + pd.Timedelta(days=7)
            same = {"since": since, "until": until, "horizons": range(4), "exclude": "US"}
            found["as published", season, "influenza"] = ours
            found["as published", season, "FluSight-ensemble"] = js.score(
                ensemble, final, baseline, **same
            )
    whole = track_states(final, places)
    for season in SEASONS:
        scores = whole.backtest(28, origins_of(season), truth=final)
        found["final, from 2022-02", season, "influenza"] = scores
    few = admissions(data, "flusight_target_hospital_admissions.csv")
    for season in LATER:
        scores = track_states(few, places, season).backtest(28, origins_of(season), truth=few)
        found[f"final, {few.location.nunique()} states", season, "influenza"] = scores
    return dict(sorted(found.items(), key=lambda item: item[0][0]))


def weekly_cases(data: Path | None) -> dict[str, pd.Series]:
    """The weeks that end on a Saturday, from the running totals. A fall counts as no cases."""
    us = pd.read_csv(find(data, "nyt_us_states.csv"), parse_dates=["date"])
    italy = pd.read_csv(find(data, "italy_dpc_andamento_nazionale.csv"), parse_dates=["data"])
    totals = us.pivot(index="date", columns="state", values="cases")
    totals["Italy"] = italy.set_index(italy.data.dt.normalize()).totale_casi
    weeks = totals.reindex(pd.date_range("2020-03-07", "2023-01-21", freq="7D")).diff().clip(0)
    return {str(name): column.dropna() for name, column in weeks.items()}


def covid(data: Path | None) -> Backtest:
    people = states(data).set_index("location_name").population.to_dict() | {"Italy": ITALY}
    cases = {name: {"report": own} for name, own in weekly_cases(data).items()}
    tracks = js.track_many("covid", cases, each={name: {"N": people[name]} for name in cases})
    return tracks.backtest(21, COVID_ORIGINS)


def run(out: Path, data: Path | None) -> None:
    found = influenza(data) | {("final", "2020-22", "covid"): covid(data)}
    print("The weighted interval score over the baseline's, and the intervals' coverage\n")
    print("| data | season | forecaster | on counts | on logarithms | in 50% | in 95% |")
    print("|---" * 7 + "|")
    for labels, scores in found.items():
        ratios = (f"{ratio:.2f}" for ratio in (scores.relative_wis, scores.relative_log_wis))
        shares = (f"{share:.0%}" for share in scores.coverage.values())
        print("|", " | ".join([*labels, *ratios, *shares]), "|")


def _without_the_nation(table: pd.DataFrame) -> pd.DataFrame:
    return table[table.location != "US"]
