"""Scores of forecasts against what came, and their reports."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxseir.core.display import columns, number
from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.core.results import Result
from jaxseir.inference.forecast.hubverse import as_table
from jaxseir.stats.scores import LEVELS, at_level, score_rows

if TYPE_CHECKING:
    import pandas as pd

LINES_SHOWN = 12
_HEADER = ("forecasts", "interval score", "relative", "on logs", "in 50%", "in 95%")
_SHOWN = {"low": 0.025, "median": 0.5, "high": 0.975}


def scored_rows(
    quantiles: np.ndarray, baseline: np.ndarray, levels: np.ndarray, y: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns that backtests and scores share. Quantiles are by level, then by forecast."""
    rows = {"observed": y} | {name: at_level(quantiles, levels, q) for name, q in _SHOWN.items()}
    theirs = {f"baseline_{name}": own for name, own in score_rows(baseline, levels, y).items()}
    return rows | score_rows(quantiles, levels, y) | theirs


def totals(rows: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Mean scores, their ratios to the baseline's on the same forecasts, and coverage."""
    found: dict[str, float] = {"forecasts": len(rows["wis"])}
    for name in ("wis", "log_wis"):
        ours, theirs = (rows.get(key, rows["wis"] * np.nan) for key in (name, f"baseline_{name}"))
        both = np.isfinite(theirs)
        with np.errstate(all="ignore"):
            found |= {name: ours.mean(), f"relative_{name}": ours[both].sum() / theirs[both].sum()}
    return found | {f"within_{share}": rows[f"within_{share}"].mean() for share in (50, 95)}


def coverage_of(rows: Mapping[str, np.ndarray], whose: str = "") -> dict[str, float]:
    return {f"{share}%": float(rows[f"{whose}within_{share}"].mean()) for share in (50, 95)}


class _Scored(Result):
    """A row for each forecast that was scored."""

    rows: dict[str, np.ndarray]
    notes: tuple[str, ...]
    _date = "origin"

    @property
    def relative_wis(self) -> float:
        """The score over the baseline's. Below 1, the model beat the baseline."""
        return float(totals(self._of_one_model())["relative_wis"])

    @property
    def relative_log_wis(self) -> float:
        """The same on log(count + 1), where small places weigh as much as large ones."""
        return float(totals(self._of_one_model())["relative_log_wis"])

    def by(self, *names: str) -> "pd.DataFrame":
        """Scores and coverage for each `"horizon"`, `"location"` or `"date"` of the forecast.

        Any other column of `to_frame()` will do, and so will several.
        """
        import pandas as pd

        frame = self.to_frame()
        keys = [self._date if name == "date" else name for name in names or ["horizon"]]
        for key in keys:
            if key not in frame:
                raise unknown_name("column", key, ["date", *map(str, frame)])
        keys = list(dict.fromkeys(["model", *keys] if "model" in frame else keys))
        parts = frame.groupby(keys).indices.values()
        found = [totals({name: own[at] for name, own in self.rows.items()}) for at in parts]
        labels = frame.iloc[[at[0] for at in parts]][keys].reset_index(drop=True)
        return labels.join(pd.DataFrame(found)).sort_values(keys, ignore_index=True)

    def _of_one_model(self) -> dict[str, np.ndarray]:
        return self.rows

    def _report(self, name: str) -> list[str]:
        """A table by this column. A long one keeps the best and the worst."""
        table = self.by(name)
        if len(table) < 2:
            return []
        lines = [
            _line(row[self._date if name == "date" else name], row) for _, row in table.iterrows()
        ]
        if len(lines) > LINES_SHOWN and name == "horizon":
            lines = lines[:: -(-len(lines) // LINES_SHOWN)]
        elif len(lines) > LINES_SHOWN:
            ranked = [lines[at] for at in np.argsort(table["relative_wis"].to_numpy())]
            lines = [*ranked[:3], (f"{len(lines) - 6} more", *[None] * len(_HEADER)), *ranked[-3:]]
        return [columns((name, *_HEADER), lines)]

    def _reports(self) -> list[str]:
        known = self.to_frame().columns
        names = [name for name in ("series", "horizon", "location") if name in known]
        return [table for name in (*names, "date") for table in self._report(name)]


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(_Scored):
    """How forecasts from earlier dates would have done, beside a baseline.

    Attributes:
        horizon: How far ahead each forecast went, as a length of time.
        origins: The times that the forecasts were made from.
        wis: The mean weighted interval score, in the data's units. Lower is better.
        coverage: The share of rows within the `"50%"` and the `"95%"` interval.
        baseline: The baseline's name. `baseline_wis` and `baseline_coverage` are its scores.
        rows: Columns with an entry for each row that was forecast, as in `to_frame()`. Its
            `horizon` counts periods from the origin.
        series: The name of each of those rows' series, and `locations` of its place.
        notes: What was left out.
        quantiles: The forecasts, by the hubs' 23 levels and then by row.
    """

    horizon: float
    origins: np.ndarray
    wis: float
    baseline_wis: float
    coverage: dict[str, float]
    baseline_coverage: dict[str, float]
    series: tuple[str, ...]
    rows: dict[str, np.ndarray]
    locations: tuple[str, ...] = ()
    baseline: str = "flat baseline"
    notes: tuple[str, ...] = ()
    quantiles: np.ndarray | None = None

    def to_hubverse(self, target: str | None = None) -> "pd.DataFrame":
        """The forecasts as they would have been submitted, with horizon 0 after each origin."""
        if self.quantiles is None:
            raise InputError("this backtest was saved without its forecasts. Run it again")
        time, origin, ahead = (self.rows[name] for name in ("time", "origin", "horizon"))
        named = target is None or len(set(self.series)) > 1
        rows = {
            "reference_date": origin + (time - origin) / ahead,
            "location": self.locations or [""] * len(time),
            "horizon": ahead - 1,
            "target": [f"{target or ''} {name * named}".strip() for name in self.series],
            "target_end_date": time,
            "output_type": ["quantile"] * len(time),
        }
        table = {name: np.repeat(column, len(LEVELS)) for name, column in rows.items()}
        table |= {"output_type_id": np.tile(LEVELS, len(time)), "value": self.quantiles.T.ravel()}
        return as_table([table], submission=True)

    def summary(self) -> str:
        theirs = {k[9:]: own for k, own in self.rows.items() if k.startswith("baseline_")}
        both = [_line("model", totals(self.rows)), _line(self.baseline, totals(theirs))]
        places = len(set(self.locations))
        lines = [
            f"Backtest of {len(self.series):,} rows{f' in {places} places' * (places > 1)}, from "
            f"{len(self.origins)} origins and up to {self.horizon:g} ahead. The model's score is "
            f"{self.relative_wis:.2f} times the baseline's\n{columns(('', *_HEADER), both)}",
            *self._reports(),
        ]
        notes = [f"note: {each}" for each in self.notes]
        if self.coverage["95%"] < 0.75:
            notes.append("warning: the 95% bands missed too often, so they are too narrow")
        return "\n".join(["\n\n".join(lines), *notes])

    def _table(self) -> dict[str, object]:
        places = {"location": self.locations} if self.locations else {}
        return {**places, "series": self.series, **self.rows}


@dataclass(frozen=True, repr=False, eq=False)
class Scores(_Scored):
    """What `js.score` gives. With several models, `scores["name"]` gives one's.

    Attributes:
        target: The one that was scored, if the tables name any.
        baseline: The name of what `relative_wis` is relative to.
        rows: Columns with an entry for each forecast, as in `to_frame()`.
        models: The model of each of those rows, and likewise `locations` and `groups`.
        notes: What was left out or assumed.
    """

    target: str | None
    baseline: str
    models: tuple[str, ...]
    locations: tuple[str, ...]
    groups: tuple[str, ...]
    rows: dict[str, np.ndarray]
    notes: tuple[str, ...]

    _date = "reference_date"

    def __getitem__(self, model: str) -> "Scores":
        if not (own := np.flatnonzero(np.array(self.models) == model)).size:
            raise unknown_name("model", model, dict.fromkeys(self.models))
        names = ("models", "locations", "groups")
        labels = {name: tuple(np.array(getattr(self, name))[own].tolist()) for name in names}
        return replace(self, rows={name: a[own] for name, a in self.rows.items()}, **labels)

    @property
    def wis(self) -> float:
        """The mean weighted interval score, in the data's units. Lower is better."""
        return float(self._of_one_model()["wis"].mean())

    @property
    def coverage(self) -> dict[str, float]:
        """The share of rows within the `"50%"` and the `"95%"` interval."""
        return coverage_of(self._of_one_model())

    def summary(self) -> str:
        models = self.by("model").sort_values("relative_wis")
        table = columns(("model", *_HEADER), [_line(r["model"], r) for _, r in models.iterrows()])
        title = f"Scores{f' for {self.target}' * bool(self.target)}, relative to {self.baseline}"
        parts = [f"{title}\n{table}", *(self._reports() if len(models) == 1 else ())]
        return "\n".join(["\n\n".join(parts), *(f"note: {each}" for each in self.notes)])

    def _of_one_model(self) -> dict[str, np.ndarray]:
        if len(set(self.models)) > 1:
            advice = f"Choose one, as in scores[{self.models[0]!r}], or see scores.by('model')"
            raise InputError(f"there are several models. {advice}", code=Code.AMBIGUOUS)
        return self.rows

    def _table(self) -> dict[str, object]:
        groups = {"group": self.groups} if any(self.groups) else {}
        return {"model": self.models, "location": self.locations, **groups, **self.rows}


def _line(label: object, total: "Mapping[str, float] | pd.Series") -> tuple[object, ...]:
    """A line under `_HEADER`. What is not known is left blank."""

    def cell(name: str, form: str, width: int) -> str:
        return "" if np.isnan(total[name]) else format(total[name], form).rjust(width)

    label = number(label) if isinstance(label, float) else str(label).removesuffix(" 00:00:00")
    ratios = cell("relative_wis", ".2f", 8), cell("relative_log_wis", ".2f", 7)
    shares = cell("within_50", ".0%", 6), cell("within_95", ".0%", 6)
    count, wis = np.array([total["forecasts"], total["wis"]], float).tolist()
    return label, int(count), float(number(wis, 4)), *ratios, *shares


def about_totals(locations: np.ndarray, times: np.ndarray, observed: np.ndarray) -> list[str]:
    """A note if one place is the sum of the others, as a nation is of its states."""
    names, place = np.unique(locations, return_inverse=True)
    _, once = np.unique(np.column_stack([place, times]), axis=0, return_index=True)
    sums = np.bincount(place[once], observed[once])
    if len(names) < 6 or not abs(2 * sums.max() - sums.sum()) < 0.02 * sums.sum():
        return []
    return [
        f"{str(names[sums.argmax()])!r} seems to be the sum of the other places, so it weighs as "
        "much as all of them. Hubs leave it out, as --exclude does"
    ]
