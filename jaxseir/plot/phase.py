"""Time series and phase portraits of an analysed model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.analysis.equilibria.long_run import PATH_TIMES, paths
from jaxseir.analysis.equilibria.region import Region
from jaxseir.analysis.stability.report import Analysis
from jaxseir.core.display import number
from jaxseir.core.errors import Code, InputError, unknown_name
from jaxseir.plot.style import INK, colour, literal, new_figure, panels

STARTS_DRAWN = 14
_FACES = {"stable": INK, "unstable": "white", "marginal": "#AAAAAA"}


def plot_analysis(report: Analysis, region: Region, names: Sequence[str] = ()) -> Figure:
    system = region.system
    known = list(system.model.compartments)
    for name in names:
        if name not in known:
            raise unknown_name("compartment", name, known)
    if len(names) not in (0, 2, 3):
        raise InputError("a phase portrait needs two or three compartments", code=Code.WRONG_SHAPE)
    spacing = np.linspace(0, 1, PATH_TIMES) ** (1 if report.cycle else 2)
    times = _horizon(report, system.rate_scale) * spacing
    solved = paths(system, _far_apart(region), times)
    curves = {k: solved[k].reshape(len(solved[k]), len(times), -1).sum(-1) for k in known}
    title = report.name + ("" if report.r0 is None else f", R0 = {number(report.r0, 4)}")
    if len(names) == 3:
        figure = new_figure(6.5, 5.5)
        axes: list[Any] = [figure.add_subplot(projection="3d", computed_zorder=False)]
        axes[0].set_box_aspect(None, zoom=0.88)
    else:
        figure, axes = panels(1, 1 if names or len(known) < 2 else 2)
    if not names:
        shown = len(times)
        if report.final_state:
            infected = np.sum([curves[name][0] for name in system.model.infected], axis=0)
            shown = np.flatnonzero(infected > 1e-3 * infected.max()).max(initial=0) + 2
        for name in (
            name for name in known if name not in system.accumulators or report.final_state
        ):
            axes[0].plot(system.at + times[:shown], curves[name][0, :shown], label=literal(name))
        axes[0].set(xlabel="time", ylabel="level, from the initial state")
        axes[0].legend(frameon=False, ncols=1 + len(known) // 8)
        last = (system.model.infected or known)[-1]
        names = [*[name for name in known if name != last][:1], last]
    if len(names) > 1:
        _portrait(axes[-1], report, names, np.stack([curves[name] for name in names], axis=1))
    axes[0].set_title(literal(title), loc="left")
    return figure


def _portrait(axes: Axes, report: Analysis, names: Sequence[str], curves: np.ndarray) -> None:
    for curve in curves[1:]:
        axes.plot(*curve, color=colour(5), linewidth=0.8)
        axes.plot(*curve[:, :1], ".", color=colour(5))
    axes.plot(*curves[0], color=colour(2), linewidth=1.6, label="from the initial state")
    if report.cycle:
        cycle = [report.cycle.states[name].reshape(PATH_TIMES, -1).sum(-1) for name in names]
        axes.plot(*cycle, color=INK, linewidth=2.5, label="disease-free cycle")
    for word, face in _FACES.items():
        chosen = [point for point in report.equilibria if point.stability == word]
        if chosen and not report.cycle:
            places = [[np.sum(point.state[name]) for point in chosen] for name in names]
            axes.plot(*places, "o", color=INK, markerfacecolor=face, label=word, zorder=5)
    axes.set(**{f"{axis}label": literal(name) for axis, name in zip("xyz", names, strict=False)})
    axes.legend(frameon=False, fontsize=9, loc="upper right")


def _far_apart(region: Region) -> np.ndarray:
    """Starts that lie far from each other."""
    pool = region.sample(512, np.random.default_rng(0))
    scaled, chosen = pool / (np.ptp(pool, axis=0) + 1e-300), [0]
    while len(chosen) < min(STARTS_DRAWN, len(pool)):
        gaps = np.linalg.norm(scaled[:, None] - scaled[chosen], axis=-1)
        chosen.append(int(gaps.min(1).argmax()))
    return pool[chosen]


def _horizon(report: Analysis, rate_scale: float) -> float:
    """Long enough to settle, and short enough to tell the swings apart."""
    if report.cycle:
        return 10 * report.cycle.period
    stable = [point for point in report.equilibria if point.stable]
    rates = np.concatenate([[0j], *(point.eigenvalues for point in stable or report.equilibria)])
    decays, turns = np.abs(np.real(rates)), np.imag(rates)
    slowest, swings = (
        decays[decays > 1e-9 * rate_scale].min(initial=rate_scale),
        turns[turns > decays],
    )
    return min(
        (8 if stable else 50 if report.final_state else 16) / slowest,
        80 / swings.min() if len(swings) else np.inf,
    )
