"""Global sensitivity: bars for a measure, and curves for an output over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.plot.style import INK, along_time, colour, literal, panels, time_label
from jaxseir.studies.global_sensitivity.result import Indices, Sobol

INPUTS_DRAWN = 16
_LABELS = {
    "first": "first-order index",
    "total": "total index",
    "prcc": "partial rank correlation",
    "bound": "bound on the total index",
}


def plot_sobol(study: Sobol, *measures: str) -> Figure:
    """A row for each measure, and a column for each method."""
    measures = measures or tuple(study)
    kinds = study[measures[0]]._kinds()
    methods = [("first", "total"), ("prcc",), ("bound",)]
    methods = [method for method in methods if method[0] in kinds]
    figure, axes = panels(len(measures), len(methods))
    for row, name in enumerate(measures):
        own = axes[row * len(methods) : (row + 1) * len(methods)]
        for panel, method in zip(own, methods, strict=True):
            if np.ndim(study[name].sd):
                times = along_time(panel, study.start_date, study._times(name))
                _curves(panel, times, study[name], method)
                panel.set_xlabel(time_label(study.start_date))
            else:
                _bars(panel, study[name], method)
        own[0].set_title(literal(f"{name} of {study.name}"), loc="left")
        if np.ndim(study[name].sd):
            own[-1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        elif "total" in kinds:
            own[0].legend(frameon=False, loc="lower right")
    if study.failed:
        figure.suptitle(f"{study.failed:,} runs failed and are left out", x=0.01, ha="left")
    return figure


def _bars(axes: Axes, indices: Indices, kinds: Sequence[str]) -> None:
    names, height = indices._ranking()[:INPUTS_DRAWN], 0.8 / len(kinds)
    for at, kind in enumerate(kinds):
        values = np.array([getattr(indices, kind)[name] for name in names])
        ends = np.array([getattr(indices, f"{kind}_interval")[name] for name in names])
        places = np.arange(len(names)) + height * (at - (len(kinds) - 1) / 2)
        shade = colour(list(_LABELS).index(kind))
        errors = {"xerr": np.abs(ends.T - values), "ecolor": INK}
        axes.barh(places, values, height, color=shade, label=_LABELS[kind], **errors)
    axes.set_yticks(range(len(names)), [literal(name) for name in names])
    axes.invert_yaxis()
    axes.set_xlabel("share of the variance" if len(kinds) > 1 else _LABELS[kinds[0]])
    if "prcc" in kinds:
        axes.set(xlim=(-1, 1), xticks=np.linspace(-1, 1, 5))


def _curves(axes: Axes, times: np.ndarray, indices: Indices, kinds: Sequence[str]) -> None:
    kind = kinds[-1]
    for at, name in enumerate(indices._ranking()[: INPUTS_DRAWN // 2]):
        low, high = getattr(indices, f"{kind}_interval")[name]
        axes.fill_between(times, low, high, color=colour(at), alpha=0.18, lw=0)
        axes.plot(times, getattr(indices, kind)[name], color=colour(at), label=literal(name))
        if len(kinds) > 1:
            axes.plot(times, indices.first[name], color=colour(at), linestyle=":")
    axes.set_ylabel(_LABELS[kind] + " (first-order dotted)" * (len(kinds) > 1))
    if kind != "bound":
        axes.set_ylim(-1.05 if kind == "prcc" else -0.05, 1.05)
