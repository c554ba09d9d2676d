"""The data beside the rows that the priors, or the posterior, would give."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.inference.sampling.predictive import Predicted, Predictive
from jaxseir.plot.grid import FEW_ROWS, Panel, grid, time_axis
from jaxseir.plot.style import INK, colour, fan, literal


def plot_predictive(check: Predictive) -> Figure:
    return grid(panels_of(check), f"{check.source.capitalize()} predictive check of {check.name}")


def panels_of(check: Predictive, place: str = "") -> list[Panel]:
    return [
        partial(_draw, check.source, f"{place} {name} {group}".strip(), rows, column)
        for name, rows in check.series.items()
        for column, group in enumerate(rows.groups or [""])
    ]


def _draw(source: str, name: str, rows: Predicted, column: int, axes: Axes) -> None:
    quantiles = rows.quantiles.reshape(*rows.quantiles.shape[:2], -1)[..., column]
    observed = rows.observed.reshape(len(rows.times), -1)[:, column]
    shade, label = colour(1 if source == "prior" else 5), f"{source} predictive, with 50% and 95%"
    if len(rows.times) < FEW_ROWS:
        for low in (0, 1):
            axes.vlines(rows.times, *quantiles[[low, -1 - low]], color=shade, alpha=0.25, lw=9)
        axes.plot(rows.times, quantiles[2], "_", color=shade, markersize=9, label=label)
    else:
        fan(axes, rows.times, quantiles, shade, label)
    axes.plot(rows.times, observed, "o", color=INK, markersize=3, label="data")
    axes.set_ylabel(literal(name))
    time_axis(axes, rows.times)
    # Priors often span many powers of ten, which would flatten the data.
    if quantiles.min() >= 0 and quantiles.max() > 10 * np.fmax.reduce(observed) > 0:
        axes.set_yscale("symlog", linthresh=observed[observed > 0].min())
        axes.set_ylim(bottom=0)
