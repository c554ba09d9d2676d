"""The demo's figure: a projection and its estimates, each beside the truth."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxseir.inference.result import Fit
from jaxseir.plot.style import INK, colour, fan, new_figure, styled
from jaxseir.studies.ensembles.result import Ensemble

FITTED, TRUE = colour(0), colour(2)


def plot_demo(
    cases: np.ndarray,
    true_onsets: np.ndarray,
    true_values: Mapping[str, float],
    fit: Fit,
    study: Ensemble,
) -> Figure:
    figure = new_figure(10, 4)
    left, right = map(styled, figure.subplots(1, 2, width_ratios=[2.1, 1]))
    _draw_projection(left, cases, true_onsets, study)
    _draw_estimates(right, true_values, fit)
    return figure


def _draw_projection(axes: Axes, cases: np.ndarray, truth: np.ndarray, study: Ensemble) -> None:
    days, seen = study.times, len(cases)
    bands = study.quantile("onset", [0.025, 0.25, 0.5, 0.75, 0.975])
    axes.axvspan(0, days[seen - 1] + 0.5, color="#F2F2F2", lw=0, zorder=0)
    axes.plot(
        days[:seen], cases, "o", color=INK, markersize=3.2, label="synthetic counts", zorder=3
    )
    fan(axes, days, bands, FITTED, f"{study.n:,} members: median, 50%, 95%")
    axes.plot(days, truth, "--", color=TRUE, linewidth=1.4, label="truth")
    axes.set(xlabel="day", ylabel="new cases a day", xlim=(0, days[-1]), ylim=(0, None))
    axes.set_title(f"An outbreak, projected from its first {seen} days", loc="left")
    axes.legend(frameon=False, fontsize=9)


def _draw_estimates(axes: Axes, truth: Mapping[str, float], fit: Fit) -> None:
    def place(values: Mapping) -> tuple[np.ndarray, np.ndarray]:
        return values["beta"] * 1e6, values["alpha"] * 1e8

    axes.plot(*place(fit.draws(1500)), ".", color=FITTED, alpha=0.16, markersize=4, mew=0)
    axes.plot(*place(fit.estimates), "o", color=FITTED, mec="white", markersize=8)
    axes.plot(*place(truth), "*", color=TRUE, mec="white", markersize=15)
    for label, values, shade in (("estimate", fit.estimates, FITTED), ("truth", truth, TRUE)):
        beside = {"xytext": (9, -3), "textcoords": "offset points"}
        axes.annotate(label, place(values), color=shade, fontweight="bold", **beside)
    axes.set(xlabel="transmission β (×10⁻⁶)", ylabel="intervention α (×10⁻⁸)")
    axes.set_title("What the counts say of β and α", loc="left")
