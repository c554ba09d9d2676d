"""The look that all figures share. Matplotlib's global settings are left alone."""

import sys
from datetime import date
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxseir.core.calendar import dates_at

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#7A6A00", "#555555")
INK = "#333333"


class _NotebookFigure(Figure):
    """Shows in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := BytesIO(), format="png", dpi=110)
        return image.getvalue()


def new_figure(width: float = 8, height: float = 4.5) -> Figure:
    """A figure that needs no display, and that `pyplot.show()` shows if pyplot is in use."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    make = pyplot.figure if pyplot and "ipykernel" not in sys.modules else _NotebookFigure
    return make(figsize=(width, height), layout="constrained")


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure with styled axes, row by row. `options` go to `Figure.subplots`."""
    figure = new_figure(min(3.4 + 4.3 * columns, 14), 1.7 + 2.7 * rows)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    return figure, [styled(axes) for axes in grid.flat]


def styled(axes: Axes) -> Axes:
    axes.set_prop_cycle(color=COLOURS)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E6E6E6", linewidth=0.6)
    axes.ticklabel_format(useOffset=False)
    axes.set_axisbelow(True)
    axes.tick_params(colors=INK, labelsize=9)
    return axes


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def literal(text: object) -> str:
    """A user's name or label, which Matplotlib must not read as mathematics or hide."""
    return str(text).replace("$", r"\$").replace("_", "\u200b_", str(text).startswith("_"))


def along_time(axes: Axes, start_date: date | None, times: ArrayLike) -> np.ndarray:
    """Where these times lie on the x axis, which shows dates if there is a `start_date`."""
    if start_date is None:
        return np.asarray(times)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return dates_at(start_date, times)


def time_label(start_date: date | None) -> str:
    return "time" if start_date is None else "date"


def fan(
    axes: Axes, x: ArrayLike, quantiles: np.ndarray, shade: str, label: str | None = None
) -> None:
    """Nested bands round a median. `quantiles` has an odd number of rows, from low to high."""
    middle = len(quantiles) // 2
    for low in range(middle):
        axes.fill_between(x, quantiles[low], quantiles[-1 - low], color=shade, alpha=0.18, lw=0)
    axes.plot(x, quantiles[middle], color=shade, label=label)
