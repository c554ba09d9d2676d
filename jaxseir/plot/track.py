"""Data beside a track, and the chances of its peak."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxseir.inference.filtering.peak import Peak
from jaxseir.inference.filtering.track import Track
from jaxseir.inference.forecast.forecast import Forecast
from jaxseir.plot.fit import AHEAD, FIT, plot_series
from jaxseir.plot.grid import time_axis
from jaxseir.plot.style import literal, panels
from jaxseir.runtime.mapping import Arrays


def plot_track(track: Track, forecast: Forecast | None, curves: Mapping[str, Arrays]) -> Figure:
    title = f"Track of {track.name}, as known at each time"
    return plot_series(track.series, title, forecast, curves)


def plot_peak(peak: Peak) -> Figure:
    figure, (axes,) = panels()
    width = 0.8 * np.diff(peak.times).astype(float).min() if len(peak.times) > 1 else 0.8
    shades = [FIT if seen else AHEAD for seen in peak.times <= peak.origin]
    axes.bar(peak.times, peak.chances, width, color=shades)
    axes.set_ylabel("chance of being the highest row")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    title = f"Peak of {peak.series}: the chance that it has passed is {peak.passed:.0%}"
    axes.set_title(literal(title), loc="left")
    time_axis(axes, peak.times)
    return figure
