"""A run's outputs over time, and what was triggered in it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.core.errors import SolveError, unknown_name
from jaxseir.plot.style import along_time, colour, fan, literal, panels, time_label
from jaxseir.simulation.run import Run
from jaxseir.simulation.run_events import Log

LINES_DRAWN = 12
FLAT = 0.03
BANDS = (0.05, 0.25, 0.5, 0.75, 0.95)
EDGES_DRAWN = 400
_SHADES = ("#555555", "#CC79A7", "#7A6A00", "#56B4E9")


def plot_run(run: Run, outputs: Sequence[str] = (), by: str | None = None) -> Figure:
    """Levels, incidences and Rt each get panels of their own, since their scales differ.

    With `by` each output gets one, with a line for each group of that axis.
    """
    if not run.ok.any():
        raise SolveError("every member failed, so there is nothing to draw")
    if by is not None and by not in run.groups:
        raise unknown_name("axis of groups", by, run.groups)
    names = list(outputs or run.outputs)
    kinds: dict[str, list[str]] = {}
    for name in names:
        flow = "moved since the last time" * _is_flow(run, name)
        kind = flow or ("Rt" if name == "Rt" else "level")
        kinds.setdefault(kind if by is None else f"{name} {flow}".strip(), []).append(name)
    shown = [(kind, part) for kind, alike in kinds.items() for part in _by_size(run, alike)]
    figure, axes = panels(len(shown), sharex=True)
    for panel, (kind, members) in zip(axes, shown, strict=True):
        for name in members:
            for at, (label, curves) in enumerate(_curves(run, name, by).items()):
                shade = colour(names.index(name) if by is None else at if label != name else -1)
                _draw(panel, run, curves, _is_flow(run, name), shade, literal(label))
        if kind == "Rt":
            panel.axhline(1, color="grey", linestyle=":")
        if run._log is not None:
            _mark_events(panel, run, run._log, labelled=panel is axes[0])
        panel.set_ylabel(literal(kind))
        panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axes[0].set_title(literal(_title(run, by)), loc="left")
    axes[-1].set_xlabel(time_label(run.start_date))
    return figure


def _is_flow(run: Run, name: str) -> bool:
    return run._part(name).name in run.flows


def _by_size(run: Run, names: list[str]) -> list[list[str]]:
    """Those that would lie flat on the axis beside the largest go in a part of their own."""
    tops = {name: np.abs(_curves(run, name, None)[name]).max() for name in names}
    small = [name for name in names if 0 < tops[name] < FLAT * max(tops.values())]
    return [part for part in ([name for name in names if name not in small], small) if part]


def _curves(run: Run, name: str, by: str | None) -> dict[str, np.ndarray]:
    """By member and time, for each group of `by` or else for the whole."""
    array, labels, shape = run[name], run._labels(name), (run.ok.size, len(run.times), -1)
    parts = {name: array}
    if by is not None and by in labels:
        axis = run.ok.ndim + 1 + [*labels].index(by)
        parts = dict(zip(labels[by], np.moveaxis(array, axis, 0), strict=True))
    return {label: part.reshape(shape)[np.ravel(run.ok)].sum(-1) for label, part in parts.items()}


def _draw(axes: Axes, run: Run, curves: np.ndarray, flow: bool, shade: str, label: str) -> None:
    # A flow's first number covers no time when the run starts there.
    first = int(flow and len(run.times) > 1 and not curves[:, 0].any())
    times, curves = along_time(axes, run.start_date, run.times[first:]), curves[:, first:]
    if len(curves) > LINES_DRAWN:
        fan(axes, times, np.quantile(curves, BANDS, axis=0), shade, label)
    else:
        lines = axes.plot(times, curves.T, color=shade, linewidth=1.8 if len(curves) == 1 else 1)
        lines[0].set_label(label)


def _mark_events(axes: Axes, run: Run, log: Log, labelled: bool) -> None:
    """A change is shaded, the darker the more members have it in force. A pulse is a tick."""
    limits, height = axes.get_xlim(), axes.get_xaxis_transform()
    for at, name in enumerate(dict.fromkeys(log["name"])):
        own = {key: column[log["name"] == name] for key, column in log.items()}
        style = {"color": _SHADES[at % len(_SHADES)], "transform": height}
        label = literal(name) if labelled else None
        if (own["kind"] == "pulse").all():
            times = own["time"][:: -(-len(own["time"]) // EDGES_DRAWN)]
            x = along_time(axes, run.start_date, times)
            axes.plot(x, np.full(len(x), 0.98), "|", markersize=8, label=label, **style)
            continue
        edges, shares = _in_force(run, own)
        x = along_time(axes, run.start_date, edges)
        for place in np.flatnonzero(shares):
            shade = {"alpha": 0.18 * shares[place], "lw": 0, "zorder": 0, "antialiased": False}
            named = label if place == shares.argmax() else None
            axes.fill_between(x[place : place + 2], 0, 1, label=named, **shade, **style)
    axes.set_xlim(limits)


def _in_force(run: Run, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """Times, and between each two the share of members in which a change is on."""
    edges = np.union1d(log["time"], run.times[[0, -1]])
    if len(edges) > EDGES_DRAWN:
        edges = np.linspace(edges[0], edges[-1], EDGES_DRAWN)
    middles = (edges[1:] + edges[:-1]) / 2
    starts, ends = (np.sort(log["time"][log["kind"] == kind]) for kind in ("start", "end"))
    # A resumed run may begin with the change on, and then its first event is an end.
    firsts = {}
    for *who, kind in zip(*(log[k] for k in ("member", "group", "kind") if k in log), strict=True):
        firsts.setdefault(tuple(who), kind)
    count = (
        [*firsts.values()].count("end") + starts.searchsorted(middles) - ends.searchsorted(middles)
    )
    return edges, count / max(count.max(initial=0), run.ok.size)


def _title(run: Run, by: str | None) -> str:
    groups = f", by {by}" if by else ", all groups" if run.groups else ""
    if run.ok.sum() > LINES_DRAWN:
        return f"{run.name}{groups}: median, 50% and 90% of {run.ok.sum():,} members"
    return run.name + groups
