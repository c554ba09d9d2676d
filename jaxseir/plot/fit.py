"""Data beside a fit, with its forecast and its residuals."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxseir.inference.fits import Fits
from jaxseir.inference.forecast.backtest import Backtest
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.result import Fit
from jaxseir.inference.uncertainty.diagnostics import Fitted
from jaxseir.plot.style import INK, colour, literal, new_figure, panels, styled
from jaxseir.runtime.mapping import Arrays
from jaxseir.stats.families import FLOOR, as_family

if TYPE_CHECKING:
    from jaxseir.inference.filtering.tracks import Tracks

PANELS_DRAWN = 24
FIT, AHEAD, CURVE = colour(0), colour(2), colour(3)


def plot_fit(fit: Fit, forecast: Forecast | None, curves: Mapping[str, Arrays]) -> Figure:
    return plot_series(fit.series, _title(fit), forecast, curves)


def plot_series(
    series: Mapping[str, Fitted],
    title: str,
    forecast: Forecast | None,
    curves: Mapping[str, Arrays],
) -> Figure:
    """A panel for each series with its residuals below, then one for each curve."""
    if len(shown := _columns(series)) > 3:
        return _plot_wide_fit(title, shown, forecast, curves)
    heights = [3, 1.1] * len(shown) + [1.8] * len(curves)
    figure = new_figure(8.5, 1 + 1.05 * sum(heights))
    axes = [
        styled(each) for each in figure.subplots(len(heights), sharex=True, height_ratios=heights)
    ]
    for at, (label, name, seen, column) in enumerate(shown):
        _draw_series(axes[2 * at], seen, column)
        _draw_forecast(axes[2 * at], forecast, name, column)
        _draw_residuals(axes[2 * at + 1], [(seen, column)])
        axes[2 * at].set_ylabel(literal(label))
    for panel, (name, curve) in zip(axes[2 * len(shown) :], curves.items(), strict=True):
        _draw_curve(panel, name, curve)
    axes[0].set_title(literal(title), loc="left")
    axes[0].legend(frameon=False, fontsize=9)
    _time_axis(axes[-1], shown[0][2].times)
    return figure


def plot_forecast(forecast: Forecast) -> Figure:
    figure = _small_multiples(_columns(forecast.history), forecast)
    changed = ", ".join(f"{name} = {value}" for name, value in forecast.changed.items())
    title = f"Forecast of {forecast.name}{f' with {changed}' if changed else ''}"
    figure.suptitle(literal(title), x=0.01, ha="left")
    figure.axes[0].legend(frameon=False, fontsize=9)
    return figure


def plot_fits(fits: "Fits | Tracks") -> Figure:
    shown = [(str(name), *_columns(fit.series)[0][1:]) for name, fit in fits.items()]
    return _small_multiples(shown, None)


def plot_backtest(backtest: Backtest) -> Figure:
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
    title = f"Earlier forecasts and their 95% bands: {score}"
    axes[0].set_title(title, loc="left", fontsize=11)
    _time_axis(axes[-1], rows["time"])
    return figure


_Column = tuple[str, str, Fitted, int]


def _columns(series: Mapping[str, Fitted]) -> list[_Column]:
    """A label, the series' name, the series, and which of its groups."""
    return [
        (f"{name} {group}".strip(), name, seen, at)
        for name, seen in series.items()
        for at, group in enumerate(seen.groups or [""])
    ]


def _plot_wide_fit(
    title: str, shown: list[_Column], forecast: Forecast | None, curves: Mapping[str, Arrays]
) -> Figure:
    """Many series side by side, then all their residuals in one panel, then the curves."""
    figure = _small_multiples(shown, forecast, spare=1 + len(curves))
    residuals, *rest = [axes for axes in figure.axes if not axes.lines and axes.get_visible()]
    _draw_residuals(residuals, [(seen, column) for _, _, seen, column in shown])
    for panel, (name, curve) in zip(rest, curves.items(), strict=True):
        _draw_curve(panel, name, curve)
    for panel in (residuals, *rest):
        _time_axis(panel, shown[0][2].times)
    figure.axes[0].legend(frameon=False, fontsize=8)
    figure.suptitle(literal(title), x=0.01, ha="left")
    return figure


def _small_multiples(shown: list[_Column], forecast: Forecast | None, spare: int = 0) -> Figure:
    """A panel for each column, and `spare` empty ones."""
    shown = shown[:PANELS_DRAWN]
    count = len(shown) + spare
    across = 1 if count < 4 else 2 if count < 7 else 4
    figure, axes = panels(math.ceil(count / across), across)
    for panel, (label, name, seen, column) in zip(axes, shown, strict=False):
        _draw_series(panel, seen, column)
        _draw_forecast(panel, forecast, name, column)
        _time_axis(panel, seen.times)
        panel.set_ylabel(literal(label))
    for panel in axes[count:]:
        panel.set_visible(False)
    return figure


def _draw_series(axes: Axes, seen: Fitted, column: int) -> None:
    observed, mean = (_one(a, column) for a in (seen.observed, seen.expected))
    if seen.bands is None:
        ends, label = _bands(seen, column), "fit, with its 95% band"
    else:
        ends, label = [_one(end, column) for end in seen.bands], "predicted from earlier rows"
    times, (line, *bands) = _broken_at_gaps(seen.times, np.vstack([mean, *ends]))
    axes.fill_between(times, *bands[:2], color=FIT, alpha=0.13, lw=0, label="95% of observations")
    axes.fill_between(times, *bands[2:], color=FIT, alpha=0.28, lw=0)
    axes.plot(times, line, color=FIT, label=label)
    size = 3.5 if len(mean) < 150 else 2
    axes.plot(seen.times, observed, "o", color=INK, markersize=size, label="data")


def _bands(seen: Fitted, column: int) -> list[np.ndarray]:
    """The ends of 95% of the observations, and then of the expected values."""
    mean, error = (_one(a, column) for a in (seen.expected, seen.error))
    family, rng = as_family(seen.likelihood), np.random.default_rng(0)
    draws = np.clip(600_000 // len(mean), 200, 20_000)
    if family.signed:
        means = rng.normal(mean, error, (draws, len(mean)))
    else:
        relative = np.nan_to_num(error / mean).clip(0, 2)
        means = mean * np.exp(relative * rng.normal(size=(draws, 1))) + FLOOR
    drawn = family.sample(rng, means, seen.spread), means
    return [end for each in drawn for end in np.quantile(each, [0.025, 0.975], axis=0)]


def _broken_at_gaps(times: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit is known at the rows alone, so no line may cross a long gap between them."""
    gaps = np.diff(times).astype(float)
    after = 1 + np.flatnonzero(gaps > max(4 * np.median([*gaps, 0]), gaps.sum() / 10))
    return np.insert(times, after, times[after]), np.insert(curves, after, np.nan, axis=1)


def _draw_forecast(axes: Axes, forecast: Forecast | None, name: str, column: int) -> None:
    if forecast is None:
        return
    ahead = forecast[name]

    def at(level: float) -> tuple[float, np.ndarray]:
        nearest = np.abs(forecast.levels - level).argmin()
        return forecast.levels[nearest], _one(ahead.quantiles[nearest], column)

    shares = []
    for tail in (0.25, 0.025):
        (low_level, low), (high_level, high) = at(tail), at(1 - tail)
        axes.fill_between(ahead.times, low, high, color=AHEAD, alpha=0.2, lw=0)
        shares.append(f"{high_level - low_level:.0%}")
    label = f"forecast, with {' and '.join(shares)}"
    axes.plot(
        ahead.times, at(0.5)[1], ".-" if len(ahead.times) < 9 else "-", color=AHEAD, label=label
    )


def _draw_residuals(axes: Axes, columns: list[tuple[Fitted, int]]) -> None:
    axes.axhspan(-1.96, 1.96, color=FIT, alpha=0.08, lw=0)
    axes.axhline(0, color=FIT, linewidth=1)
    for seen, column in columns:
        axes.plot(seen.times, _one(seen.residuals, column), "o", color=INK, markersize=2)
    axes.set_ylabel("residual")


def _draw_curve(axes: Axes, name: str, curve: Arrays) -> None:
    axes.fill_between(curve["time"], curve["low"], curve["high"], color=CURVE, alpha=0.25, lw=0)
    axes.plot(curve["time"], curve["estimate"], color=CURVE)
    axes.set_ylabel(literal(name))
    if name == "Rt":
        axes.axhline(1, color="grey", linestyle=":")


def _one(table: np.ndarray, column: int) -> np.ndarray:
    return table.reshape(len(table), -1)[:, column]


def _time_axis(axes: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("time")


def _title(fit: Fit) -> str:
    title = f"Fit of {fit.name}{'' if fit.converged else ' (not converged)'}"
    if fit.r0 is None or fit.r0_interval is None:
        return title
    return f"{title}: R0 {fit.r0:.3g} ({fit.r0_interval[0]:.3g} to {fit.r0_interval[1]:.3g})"
