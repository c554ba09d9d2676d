"""The data beside the rows that the priors, or the posterior, would give."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxseir.inference.sampling.predictive import Predicted, Predictive
from jaxseir.plot.style import INK, colour, fan, literal, panels

PANELS_DRAWN = 24
FEW_ROWS = 6
"""A series with fewer, such as a survey, is not joined up."""


def plot_predictive(check: Predictive) -> Figure:
    shown = [
        (f"{name} {group}".strip(), each, column)
        for name, each in check.series.items()
        for column, group in enumerate(each.groups or [""])
    ][:PANELS_DRAWN]
    across = 1 if len(shown) < 4 else 2 if len(shown) < 7 else 4
    figure, axes = panels(math.ceil(len(shown) / across), across, sharex=True)
    for panel, (label, each, column) in zip(axes, shown, strict=False):
        _draw(panel, each, column, colour(1 if check.source == "prior" else 0))
        panel.set_ylabel(literal(label))
    for panel in axes[len(shown) :]:
        panel.set_visible(False)
    if shown[0][1].times.dtype.kind == "M":
        axes[0].xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes[0].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes[len(shown) - 1].set_xlabel("time")
    axes[0].legend(frameon=False, fontsize=9)
    title = f"{check.source.capitalize()} predictive check of {check.name}"
    figure.suptitle(literal(title), x=0.01, ha="left")
    return figure


def _draw(axes: Axes, rows: Predicted, column: int, shade: str) -> None:
    quantiles = rows.quantiles.reshape(*rows.quantiles.shape[:2], -1)[..., column]
    observed, label = rows.observed.reshape(len(rows.times), -1)[:, column], "median, 50% and 95%"
    if len(rows.times) < FEW_ROWS:
        for low in (0, 1):
            axes.vlines(rows.times, *quantiles[[low, -1 - low]], color=shade, alpha=0.25, lw=9)
        axes.plot(rows.times, quantiles[2], "_", color=shade, markersize=9, label=label)
    else:
        fan(axes, rows.times, quantiles, shade, label)
    axes.plot(rows.times, observed, "o", color=INK, markersize=3, label="data")
    # Priors often span many powers of ten, which would flatten the data.
    if quantiles.min() >= 0 and quantiles.max() > 10 * np.fmax.reduce(observed) > 0:
        axes.set_yscale("symlog", linthresh=observed[observed > 0].min())
        axes.set_ylim(bottom=0)
