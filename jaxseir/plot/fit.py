"""Data beside a fit, with its forecast and its residuals."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.inference.extras import Extras
from jaxseir.inference.fits import Fits
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.result import Fit
from jaxseir.inference.uncertainty.diagnostics import Fitted
from jaxseir.plot.grid import FEW_ROWS, PANELS_DRAWN, Panel, add_legends, grid, time_axis
from jaxseir.plot.predictive import panels_of
from jaxseir.plot.style import INK, colour, literal, new_figure, styled
from jaxseir.runtime.mapping import Arrays
from jaxseir.stats.families import FLOOR, as_family

if TYPE_CHECKING:
    from jaxseir.inference.filtering.tracks import Tracks

FIT, AHEAD, CURVE = colour(0), colour(2), colour(3)


def plot_fit(fit: Fit, forecast: Forecast | None, curves: Mapping[str, Arrays]) -> Figure:
    checks = [panel for check in fit.extras.predictive for panel in panels_of(check)]
    return plot_series(fit.series, _title(fit), forecast, curves, checks)


def plot_series(
    series: Mapping[str, Fitted],
    title: str,
    forecast: Forecast | None,
    curves: Mapping[str, Arrays],
    more: Sequence[Panel] = (),
) -> Figure:
    """A panel for each series with its residuals below, then one for each curve, then `more`."""
    shown, below = _columns(series), [partial(_draw_curve, *each) for each in curves.items()]
    if len(shown) + len(more) > 3:
        # Side by side, with all their residuals in one panel.
        residuals = partial(_draw_residuals, [(seen, column) for _, _, seen, column in shown])
        rest = [residuals, *below, *more]
        return grid([*_panels(shown, forecast)[: max(PANELS_DRAWN - len(rest), 8)], *rest], title)
    drawn = []
    for panel, (_, _, seen, column) in zip(_panels(shown, forecast), shown, strict=True):
        drawn += [panel, partial(_draw_residuals, [(seen, column)])]
    heights = [3, 1.1] * len(shown) + [1.8] * len(curves) + [2.4] * len(more)
    figure = new_figure(8.5, 1 + 1.05 * sum(heights))
    axes = [
        styled(each) for each in figure.subplots(len(heights), sharex=True, height_ratios=heights)
    ]
    for draw, panel in zip([*drawn, *below, *more], axes, strict=True):
        draw(panel)
        panel.label_outer()
    axes[0].set_title(literal(title), loc="left")
    add_legends(axes, 9)
    return figure


def plot_forecast(forecast: Forecast) -> Figure:
    changed = ", ".join(f"{name} = {value}" for name, value in forecast.changed.items())
    title = f"Forecast of {forecast.name}{f' with {changed}' if changed else ''}"
    return grid(_panels(_columns(forecast.history), forecast), title)


def plot_fits(fits: "Fits | Tracks") -> Figure:
    """A row for each data set that has several series or checks. Otherwise, a panel for each."""
    rows = []
    for place, fit in fits.items():
        shown, extras = _columns(fit.series), fit.extras if isinstance(fit, Fit) else Extras()
        shown = [(f"{place} {c[0]}" if shown[1:] else str(place), c[1], c[2], c[3]) for c in shown]
        checks = [panel for check in extras.predictive for panel in panels_of(check, str(place))]
        rows.append(_panels(shown, extras.forecast) + checks)
    across, *others = {len(row) for row in rows}
    title = f"{'Fits' if isinstance(fits, Fits) else 'Tracks'} of {next(iter(fits.values())).name}"
    return grid([*chain(*rows)], title, across if 1 < across <= 4 and not others else None)


_Column = tuple[str, str, Fitted, int]


def _columns(series: Mapping[str, Fitted]) -> list[_Column]:
    """A label, the series' name, the series, and which of its groups."""
    return [
        (f"{name} {group}".strip(), name, seen, at)
        for name, seen in series.items()
        for at, group in enumerate(seen.groups or [""])
    ]


def _panels(shown: Sequence[_Column], forecast: Forecast | None) -> list[Panel]:
    def draw(label: str, name: str, seen: Fitted, column: int, axes: Axes) -> None:
        _draw_series(axes, seen, column)
        _draw_forecast(axes, forecast, name, column)
        time_axis(axes, seen.times)
        axes.set_ylabel(literal(label))

    return [partial(draw, *each) for each in shown]


def _draw_series(axes: Axes, seen: Fitted, column: int) -> None:
    observed, mean = (_one(a, column) for a in (seen.observed, seen.expected))
    if seen.bands is None:
        ends, label = _bands(seen, column), "fit, with its 95% band"
    else:
        ends, label = [_one(end, column) for end in seen.bands], "predicted from earlier rows"
    wide = {"color": FIT, "alpha": 0.13, "label": "95% of observations"}
    if len(mean) < FEW_ROWS:
        axes.vlines(seen.times, ends[0], ends[1], lw=9, **wide)
        axes.vlines(seen.times, ends[2], ends[3], color=FIT, alpha=0.28, lw=9)
        axes.plot(seen.times, mean, "_", color=FIT, markersize=9, label=label)
    else:
        times, (line, *bands) = _broken_at_gaps(seen.times, np.vstack([mean, *ends]))
        axes.fill_between(times, *bands[:2], lw=0, **wide)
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
    trials = None if seen.trials is None else _one(seen.trials, column)
    means = means if trials is None else np.minimum(means, trials)
    drawn = family.sample(rng, means, seen.spread, trials), means
    return [end for each in drawn for end in np.quantile(each, [0.025, 0.975], axis=0)]


def _broken_at_gaps(times: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fit is known at the rows alone, so no line may cross a long gap between them."""
    gaps = np.diff(times).astype(float)
    after = 1 + np.flatnonzero(gaps > max(4 * np.median([*gaps, 0]), gaps.sum() / 10))
    return np.insert(times, after, times[after]), np.insert(curves, after, np.nan, axis=1)


def _draw_forecast(axes: Axes, forecast: Forecast | None, name: str, column: int) -> None:
    if forecast is None or name not in forecast.series:
        return
    ahead = forecast[name]

    def at(level: float) -> tuple[float, np.ndarray]:
        nearest = np.abs(forecast.levels - level).argmin()
        return forecast.levels[nearest], _one(ahead.quantiles[nearest], column)

    shares = []
    for tail in (0.25, 0.025):
        (low_level, low), (high_level, high) = at(tail), at(1 - tail)
        if len(ahead.times) == 1:
            axes.vlines(ahead.times, low, high, color=AHEAD, alpha=0.2, lw=9)
        axes.fill_between(ahead.times, low, high, color=AHEAD, alpha=0.2, lw=0)
        shares.append(f"{high_level - low_level:.0%}")
    label = f"forecast, with {' and '.join(shares)}"
    axes.plot(
        ahead.times, at(0.5)[1], ".-" if len(ahead.times) < 9 else "-", color=AHEAD, label=label
    )


def _draw_residuals(columns: list[tuple[Fitted, int]], axes: Axes) -> None:
    axes.axhspan(-1.96, 1.96, color=FIT, alpha=0.08, lw=0)
    axes.axhline(0, color=FIT, linewidth=1)
    for seen, column in columns:
        axes.plot(seen.times, _one(seen.residuals, column), "o", color=INK, markersize=2)
    axes.set_ylabel("residual")
    time_axis(axes, columns[0][0].times)


def _draw_curve(name: str, curve: Arrays, axes: Axes) -> None:
    axes.fill_between(curve["time"], curve["low"], curve["high"], color=CURVE, alpha=0.25, lw=0)
    axes.plot(curve["time"], curve["estimate"], color=CURVE)
    axes.set_ylabel(literal(name))
    time_axis(axes, np.asarray(curve["time"]))
    if name == "Rt":
        axes.axhline(1, color="grey", linestyle=":")


def _one(table: np.ndarray, column: int) -> np.ndarray:
    return table.reshape(len(table), -1)[:, column]


def _title(fit: Fit) -> str:
    title = f"Fit of {fit.name}{'' if fit.converged else ' (not converged)'}"
    if fit.r0 is None or fit.r0_interval is None:
        return title
    return f"{title}: R0 {fit.r0:.3g} ({fit.r0_interval[0]:.3g} to {fit.r0_interval[1]:.3g})"
