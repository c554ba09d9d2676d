"""A run's outputs over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.core.errors import SolveError
from jaxseir.plot.style import along_time, colour, fan, literal, panels, time_label
from jaxseir.simulation.run import Run

LINES_DRAWN = 12
FLAT = 0.03
BANDS = (0.05, 0.25, 0.5, 0.75, 0.95)


def plot_run(run: Run, outputs: Sequence[str] = ()) -> Figure:
    """Levels, incidences and Rt each get panels of their own, since their scales differ."""
    if not run.ok.any():
        raise SolveError("every member failed, so there is nothing to draw")
    names = list(outputs or run.outputs)
    kinds: dict[str, list[str]] = {}
    for name in names:
        kind = (
            "moved since the last time" if name in run.flows else "Rt" if name == "Rt" else "level"
        )
        kinds.setdefault(kind, []).append(name)
    shown = [(kind, part) for kind, alike in kinds.items() for part in _by_size(run, alike)]
    figure, axes = panels(len(shown), sharex=True)
    for panel, (kind, members) in zip(axes, shown, strict=True):
        for name in members:
            _draw(panel, run, name, colour(names.index(name)))
        if kind == "Rt":
            panel.axhline(1, color="grey", linestyle=":")
        panel.set_ylabel(kind)
        panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axes[0].set_title(literal(_title(run)), loc="left")
    axes[-1].set_xlabel(time_label(run.start_date))
    return figure


def _by_size(run: Run, names: list[str]) -> list[list[str]]:
    """Those that would lie flat on the axis beside the largest go in a part of their own."""
    tops = {name: np.abs(run[name][run.ok]).max() for name in names}
    small = [name for name in names if 0 < tops[name] < FLAT * max(tops.values())]
    return [part for part in ([name for name in names if name not in small], small) if part]


def _draw(axes: Axes, run: Run, name: str, shade: str) -> None:
    curves = run[name].reshape(run.ok.size, len(run.times), -1)[np.ravel(run.ok)].sum(-1)
    # A flow's first number covers no time when the run starts there.
    first = int(name in run.flows and len(run.times) > 1 and not curves[:, 0].any())
    times, curves = along_time(axes, run.start_date, run.times[first:]), curves[:, first:]
    if len(curves) > LINES_DRAWN:
        fan(axes, times, np.quantile(curves, BANDS, axis=0), shade, literal(name))
    else:
        lines = axes.plot(times, curves.T, color=shade, linewidth=1.8 if len(curves) == 1 else 1)
        lines[0].set_label(literal(name))


def _title(run: Run) -> str:
    title = f"{run.name}, all groups" if run.groups else run.name
    if run.ok.sum() > LINES_DRAWN:
        return f"{title}: median, 50% and 90% of {run.ok.sum():,} members"
    return title
