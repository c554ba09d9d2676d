"""Fan charts of an ensemble's outputs, and the distributions of its measures."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxseir.plot.style import along_time, colour, fan, literal, panels, time_label
from jaxseir.studies.ensembles.comparison import Comparison
from jaxseir.studies.ensembles.result import Ensemble

BANDS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
OVERLAID_BANDS = (0.05, 0.5, 0.95)
PANELS_DRAWN = 12


def plot_ensemble(study: Ensemble, *names: str) -> Figure:
    return _overlaid([study], names)


def plot_comparison(comparison: Comparison, *names: str) -> Figure:
    return _overlaid(list(comparison.scenarios.values()), names)


def _overlaid(studies: Sequence[Ensemble], names: Sequence[str]) -> Figure:
    """A panel for each output or measure, in which each study has its colour."""
    base, alone = studies[0], len(studies) == 1
    flat = [name for name, mean in base.means.items() if np.ndim(mean) <= 1]
    names = [n if np.ndim(base.mean(n)) <= 1 else f"sum({n})" for n in names] or flat[:PANELS_DRAWN]
    figure, axes = wrapped_panels(len(names))
    for place, (panel, name) in enumerate(zip(axes, names, strict=True)):
        for at, study in enumerate(studies):
            draw = _fan if np.ndim(study.mean(name)) else _distribution
            draw(panel, study, name, colour(place if alone else at), alone)
    bands = "50%, 80% and 95%" if alone else "90%"
    title = f"{base.name}: " * alone + f"median and {bands} of {base.n - base.failed:,} members"
    title = title if base.n > 1 else "One run" + " of each" * (not alone)
    title += f" ({base.failed:,} failed and are left out)" * bool(base.failed)
    figure.suptitle(literal(title), x=0.01, ha="left")
    if not alone:
        lines = [Line2D([], [], color=colour(at)) for at in range(len(studies))]
        labels = [literal(study.name) for study in studies]
        figure.legend(lines, labels, frameon=False, loc="outside lower center", ncols=4)
    return figure


def wrapped_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Up to three across."""
    across = 1 if count == 1 else 2 if count in (2, 4) else 3
    figure, axes = panels(math.ceil(count / across), across)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def _fan(axes: Axes, study: Ensemble, name: str, shade: str, alone: bool) -> None:
    bands = study.quantile(name, BANDS if alone else OVERLAID_BANDS)
    flow = any(name in (each, f"sum({each})") for each in study.flows)
    # A flow's first number covers no time when the run starts there.
    first = int(flow and len(study.times) > 1 and not bands[:, 0].any())
    fan(axes, along_time(axes, study.start_date, study.times[first:]), bands[:, first:], shade)
    axes.set(
        xlabel=time_label(study.start_date), ylabel=literal(name) + " since the last time" * flow
    )


def _distribution(axes: Axes, study: Ensemble, name: str, shade: str, alone: bool) -> None:
    levels = np.linspace(0, 1, 201) if study._ranked else study.levels
    x = study.quantile(name, levels)
    if name.startswith("peak_time(") and not study.difference:
        x = along_time(axes, study.start_date, x)
    axes.plot(x, 100 * (1 - levels), color=shade)
    axes.set(xlabel=literal(name), ylabel="% of members above")
