"""A sheet with a small panel for each place's forecast."""

import math
from collections.abc import Hashable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.inference.forecast.forecasts import Forecasts
from jaxseir.plot.style import INK, colour, literal, new_figure, styled

PANELS_DRAWN = 120
AHEAD = colour(2)


def plot_forecasts(forecasts: Forecasts) -> Figure:
    """The last rows and the forecast of each place and series. Places that failed are named."""
    shown = [
        (place, each, name, group)
        for place, each in forecasts.items()
        for name, ahead in each.series.items()
        for group in range(len(ahead.groups) or 1)
    ]
    figure, axes = _sheet(min(len(shown), PANELS_DRAWN))
    for panel, each in zip(axes, shown, strict=False):
        _draw(panel, *each)
    first = shown[0][1]
    title = f"Forecasts of {' and '.join(first.series)} by {first.name}, with 50% and 95% bands"
    title += f": the first {PANELS_DRAWN} of {len(shown):,}" * (len(shown) > PANELS_DRAWN)
    if failed := [*map(str, forecasts.failed)]:
        title += f". Left out: {', '.join(failed[:6])}{', ...' * (len(failed) > 6)}"
    figure.suptitle(literal(title), x=0.01, y=1 - 0.1 / figure.get_figheight(), ha="left")
    return figure


def _sheet(count: int) -> tuple[Figure, list[Axes]]:
    """Margins are fixed, since Matplotlib takes seconds to lay out fifty panels."""
    across = min(math.ceil(math.sqrt(count)), 8)
    down = math.ceil(count / across)
    width, height = max(2.4 * across, 8), 0.9 + down * (1.75 if count > 4 else 3)
    figure = new_figure(width, height)
    figure.set_layout_engine("none")
    margins = {"left": 0.6 / width, "right": 1 - 0.2 / width}
    margins |= {"bottom": 0.45 / height, "top": 1 - 0.7 / height}
    grid = figure.add_gridspec(down, across, wspace=0.28, hspace=0.45, **margins)
    return figure, [styled(figure.add_subplot(grid[at])) for at in range(count)]


def _draw(axes: Axes, place: Hashable, forecast: Forecast, name: str, group: int) -> None:
    ahead = forecast[name]
    table = ahead.quantiles.reshape(*ahead.quantiles.shape[:2], -1)[..., group]
    wanted = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    bands = table[np.abs(forecast.levels - wanted[:, None]).argmin(1)]
    for low, high in (bands[[0, 4]], bands[[1, 3]]):
        if len(ahead.times) == 1:
            axes.vlines(ahead.times, low, high, color=AHEAD, alpha=0.3, lw=5)
        axes.fill_between(ahead.times, low, high, color=AHEAD, alpha=0.22, lw=0)
    axes.plot(ahead.times, bands[2], ".-" if len(ahead.times) < 9 else "-", color=AHEAD, ms=4)
    if (seen := forecast.history.get(name)) is not None:
        rows = slice(-max(4 * len(ahead.times), 20), None)
        observed = seen.observed.reshape(len(seen.times), -1)[rows, group]
        axes.plot(seen.times[rows], observed, ".-", color=INK, ms=4, lw=0.6)
    series = f"{name * (len(forecast.series) > 1)} {ahead.groups[group] if ahead.groups else ''}"
    axes.set_title(literal(f"{place} {series}".strip()[:30]), loc="left", fontsize=10, y=1)
    axes.set_ylim(bottom=min(axes.dataLim.y0, 0))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    if axes.dataLim.y1 >= 10_000:
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    if ahead.times.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=4))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    axes.tick_params(labelsize=8)
