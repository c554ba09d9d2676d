"""A grid of panels that each draw themselves."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxseir.plot.style import literal, panels

PANELS_DRAWN = 24
FEW_ROWS = 6
"""A series with fewer, such as a survey, is not joined up."""

Panel = Callable[[Axes], None]


def grid(drawn: Sequence[Panel], title: str, across: int | None = None) -> Figure:
    """The title says if there are too many to draw."""
    shown = drawn[:PANELS_DRAWN]
    title += f" (the first {len(shown)} panels of {len(drawn):,})" * (len(drawn) > len(shown))
    across = across or (1 if len(shown) < 4 else 2 if len(shown) < 7 else 4)
    figure, axes = panels(math.ceil(len(shown) / across), across)
    for draw, panel in zip(shown, axes, strict=False):
        draw(panel)
    for panel in axes[len(shown) :]:
        panel.set_visible(False)
    add_legends(axes, 9 if across == 1 else 8)
    figure.suptitle(literal(title), x=0.01, ha="left")
    return figure


def add_legends(axes: Sequence[Axes], size: int) -> None:
    """To each panel that shows a kind of thing for the first time."""
    explained = set()
    for panel in axes:
        if labels := set(panel.get_legend_handles_labels()[1]) - explained:
            panel.legend(frameon=False, fontsize=size)
            explained |= labels


def time_axis(axes: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("time")
