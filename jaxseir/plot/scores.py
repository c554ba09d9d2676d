"""Earlier forecasts beside what came, and their scores."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxseir.inference.forecast.scores import Backtest, Scores
from jaxseir.plot.grid import time_axis
from jaxseir.plot.style import INK, colour, literal, panels

MODELS_DRAWN = 8
PLACES_NAMED = 60


def plot_backtest(backtest: Backtest) -> Figure:
    """One place's forecasts, or many places' scores."""
    if len(set(backtest.locations)) > 1:
        title = f"Backtest: {backtest.relative_wis:.2f} of the score of the {backtest.baseline}"
        return _report({"model": backtest}, title)
    names, rows = list(dict.fromkeys(backtest.series))[:4], backtest.rows
    figure, axes = panels(len(names), sharex=True)
    for panel, name in zip(axes, names, strict=True):
        own = np.array(backtest.series) == name
        for at, origin in enumerate(backtest.origins):
            time, low, median, high = (
                rows[part][own & (rows["origin"] == origin)]
                for part in ("time", "low", "median", "high")
            )
            panel.fill_between(time, low, high, color=colour(at), alpha=0.2, lw=0)
            panel.plot(time, median, ".-", color=colour(at), markersize=3)
        panel.plot(rows["time"][own], rows["observed"][own], "o", color=INK, markersize=3)
        panel.set_ylabel(literal(name))
    score = f"{backtest.relative_wis:.2f} of the baseline's score"
    axes[0].set_title(f"Earlier forecasts and their 95% bands: {score}", loc="left", fontsize=11)
    time_axis(axes[-1], rows["time"])
    axes[-1].set_xlabel("time")
    return figure


def plot_scores(scores: Scores) -> Figure:
    ranked = scores.by("model").sort_values("relative_wis")["model"].tolist()
    title = f"Scores relative to {scores.baseline}"
    title += f": the best {MODELS_DRAWN} of {len(ranked)}" * (len(ranked) > MODELS_DRAWN)
    return _report({name: scores[name] for name in ranked[:MODELS_DRAWN]}, title)


def _report(models: dict[str, Backtest] | dict[str, Scores], title: str) -> Figure:
    """Relative scores by horizon, date and place, and coverage by horizon."""
    figure, (horizons, coverage, dates, places) = panels(2, 2)
    order: dict[str, int] = {}
    for at, (name, own) in enumerate(models.items()):
        style: dict[str, Any] = {"color": colour(at), "marker": "."}
        table = own.by("horizon")
        label = f"{name} ({own.relative_wis:.2f})"
        horizons.plot(table["horizon"], table["relative_wis"], label=literal(label), **style)
        coverage.plot(table["horizon"], table[["within_50", "within_95"]], **style)
        table = own.by("date")
        dates.plot(times := table[own._date].to_numpy(), table["relative_wis"], **style)
        time_axis(dates, times)
        dates.set_xlabel("date of the forecast")
        table = own.by("location").sort_values("relative_wis")
        ranks = [order.setdefault(place, len(order)) for place in table["location"]]
        places.plot(ranks, table["relative_wis"], linestyle="", **style)
    for axes in (horizons, dates, places):
        axes.axhline(1, color="grey", linestyle=":")
        axes.set(ylabel="relative score", ylim=(0, 1.08 * max(axes.dataLim.y1, 1)))
    for axes in (horizons, coverage):
        axes.set_xlabel("horizon")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    for share in (0.5, 0.95):
        coverage.axhline(share, color="grey", linestyle=":")
    coverage.set(ylabel="in the 50% and the 95% interval", ylim=(0, 1.02))
    coverage.yaxis.set_major_formatter(PercentFormatter(1))
    named = [literal(place[:14]) for place in order] if len(order) <= PLACES_NAMED else []
    places.set_xticks(range(len(named)), named, rotation=90, fontsize=9 if len(named) < 30 else 6)
    places.set_xlabel("place")
    horizons.legend(frameon=False, fontsize=9)
    figure.suptitle(literal(title), x=0.01, ha="left")
    return figure
