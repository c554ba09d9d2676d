"""A control plan over its trajectories."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxseir.core.display import number
from jaxseir.core.errors import unknown_name
from jaxseir.plot.style import COLOURS, INK, along_time, colour, fan, literal, panels, time_label
from jaxseir.studies.control.result import ControlPlan

OUTPUTS_DRAWN = 4
_BESIDE = {"frameon": False, "loc": "upper left", "bbox_to_anchor": (1, 1)}


def plot_plan(plan: ControlPlan, outputs: Sequence[str] = ()) -> Figure:
    """By default the capped outputs, or else the infected. An ensemble shows its whole range."""
    caps = {each.name: each.limit for each in plan.constraints if each.kind == "cap"}
    infected = plan._model.infected if plan._model else ()
    names = list(outputs) or list(caps or infected or plan.trajectories)[:OUTPUTS_DRAWN]
    for name in names:
        if name not in plan.trajectories:
            raise unknown_name("trajectory of this plan", name, plan.trajectories)
    figure, axes = panels(len(plan.levels) + len(names), sharex=True)
    figure.set_figheight(1 + 1.9 * len(axes))
    knots, times = (along_time(axes[-1], plan.start_date, t) for t in (plan.knots, plan.times))
    for panel, (name, levels) in zip(axes, plan.levels.items(), strict=False):
        curves = plan._entries({name: levels})
        for place, (label, curve) in enumerate(curves.items()):
            panel.plot(knots, curve, color=colour(place + 2), label=literal(label))
        for bound in plan.bounds[name]:
            panel.axhline(bound, color="grey", linestyle=":", linewidth=1)
        panel.set_ylabel(literal(name))
        if 1 < len(curves) <= len(COLOURS):
            panel.legend(**_BESIDE)
    for panel, name in zip(axes[len(plan.levels) :], names, strict=True):
        for curves, shade, label in (
            (plan.baseline_trajectories, "#999999", "doing nothing"),
            (plan.trajectories, COLOURS[0], "the plan"),
        ):
            members = curves[name].reshape(-1, len(plan.times))
            fan(panel, times, np.quantile(members, (0, 0.5, 1), axis=0), shade, label)
        if name in caps:
            panel.axhline(caps[name], color=INK, linestyle="--", linewidth=1, label="cap")
        panel.set_ylabel(literal(name))
    axes[len(plan.levels)].legend(**_BESIDE)
    costs = (
        f"cost {number(plan.cost, 5)}, against {number(plan.baseline_cost, 5)} for doing nothing"
    )
    axes[0].set_title(literal(f"{plan.name}: {costs}"), loc="left")
    axes[-1].set_xlabel(time_label(plan.start_date))
    return figure
