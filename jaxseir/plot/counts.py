"""Observations over time."""

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxseir.data import Counts
from jaxseir.data.series.periods import absent_rows
from jaxseir.plot.style import literal, panels

GROUPS_NAMED = 16


def plot_counts(counts: Counts) -> Figure:
    """Cumulative data get a second panel, of what each row added. Lines break at missing rows."""
    shown = {counts.name: counts.values if counts.kind == "cumulative" else counts.per_period}
    if counts.kind == "cumulative":
        shown["added since the row before"] = counts.per_period
    figure, axes = panels(len(shown), sharex=True)
    gaps = 1 + np.flatnonzero(absent_rows(counts))
    times = np.insert(counts.times, gaps, counts.times[gaps])
    for panel, (label, values) in zip(axes, shown.items(), strict=True):
        table = np.insert(values.reshape(len(counts), -1), gaps, np.nan, axis=0)
        lines = panel.plot(
            times, table, ".-", linewidth=1, markersize=5 if len(counts) < 150 else 2
        )
        panel.set_ylabel(literal(label))
        if not (table < 0).any():
            panel.set_ylim(bottom=0)
        if panel is axes[0] and 0 < len(counts.groups) <= GROUPS_NAMED:
            labels = [literal(group) for group in counts.groups]
            panel.legend(lines, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    if counts.dated:
        axes[-1].xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes[-1].set_xlabel("time")
    if counts.reading:
        axes[0].set_title(literal(counts.reading.file), loc="left")
    return figure
